"""What a search is given: one channel, or several that see the same sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import scipy.linalg

from adk_rt.analysis.data.epochs import Series, stacked
from adk_rt.analysis.data.observable import Observable
from adk_rt.analysis.noise.drift import DriftNoise
from adk_rt.analysis.noise.joint import JointNoise
from adk_rt.analysis.noise.whitener import NoiseModel
from adk_rt.analysis.search.mean_images import MeanImages
from adk_rt.analysis.sources.binary import (
    Source,
    measured_signal,
    measured_signal_and_slopes,
    source_signals,
    textbook_signal,
)
from adk_rt.base.arrays import Bools, Complexes, Floats
from adk_rt.base.caching import cached_property
from adk_rt.optics.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Channel:
    """A series in one observable, with its noise: one wavelength, at one plate scale."""

    series: Series
    observable: Observable
    noise: NoiseModel

    @property
    def geometry(self) -> Geometry:
        return self.observable.geometry

    @cached_property
    def images(self) -> MeanImages | None:
        """The bins' mean images, if they have any and these can be calibrated."""
        return MeanImages.of(self.series, self.geometry)

    def textbook(self, sources: Sequence[Source]) -> tuple[Floats, Floats]:
        """Return the signal of point sources and its derivatives, as `textbook_signal` does."""
        return self._textbook(tuple(sources))

    @cached_property
    def _textbook(self) -> Callable[[tuple[Source, ...]], tuple[Floats, Floats]]:
        """A fit's last sources are asked for again, for their noise, their S/N and their errors."""
        model = partial(textbook_signal, series=self.series, observable=self.observable)
        return lru_cache(maxsize=1)(model)

    def measured(self, sources: Sequence[Source]) -> Floats:
        """Return the sources' share of the data, as `measured_signal` does."""
        return measured_signal(sources, self.series, self.observable)

    def measured_and_slopes(self, sources: Sequence[Source]) -> tuple[Floats, Floats]:
        return measured_signal_and_slopes(sources, self.series, self.observable)

    def signals(self, sky_mas: Complexes, flux_ratios: Floats, fwhm_mas: float = 0.0) -> Floats:
        """Return the signal of each of some sources by itself, as `source_signals` does."""
        return source_signals(sky_mas, flux_ratios, self.series, self.observable, fwhm_mas)

    def turned(self, rate: float) -> "Channel":
        """Return the same data as if the field angles were `rate` times what they are."""
        return self.with_series(self.series.turned(rate))

    def only(self, rows: Bools) -> "Channel | None":
        """Return some of the epochs, or None if they cannot be analysed."""
        series = self.series.only(rows)
        return None if series is None else self.with_series(series)

    def with_series(self, series: Series) -> "Channel":
        """Return other values of the same observable, with the same frame covariance."""
        assert isinstance(self.noise, DriftNoise)
        return Channel(series, self.observable, replace(self.noise, series=series, earlier=None))


@dataclass(frozen=True, eq=False)
class Joint:
    """Channels under `drift` noise, on one field, in which a source has one place and one contrast.

    It offers what a `Channel` does. Its epochs are those of each channel in turn, and their values
    are filled up with zeros to the longest.
    """

    channels: tuple[Channel, ...]
    images = None  # Each channel's images speak for that channel alone.

    @cached_property
    def series(self) -> Series:
        parts = [channel.series for channel in self.channels]
        bias = scipy.linalg.block_diag(*(part.bias for part in parts))
        return Series(tuple(epoch for part in parts for epoch in part.epochs), bias)

    @cached_property
    def noise(self) -> JointNoise:
        parts = [c.noise for c in self.channels if isinstance(c.noise, DriftNoise)]
        assert len(parts) == len(self.channels)
        return JointNoise(tuple(parts))

    @property
    def geometry(self) -> Geometry:
        """That of the sharpest channel."""
        return min((c.geometry for c in self.channels), key=lambda each: each.resolution_mas)

    def textbook(self, sources: Sequence[Source]) -> tuple[Floats, Floats]:
        signals, slopes = zip(*(c.textbook(sources) for c in self.channels), strict=True)
        return stacked(signals), stacked(slopes)

    def measured(self, sources: Sequence[Source]) -> Floats:
        return stacked([channel.measured(sources) for channel in self.channels])

    def measured_and_slopes(self, sources: Sequence[Source]) -> tuple[Floats, Floats]:
        signals, slopes = zip(*(c.measured_and_slopes(sources) for c in self.channels), strict=True)
        return stacked(signals), stacked(slopes)

    def signals(self, sky_mas: Complexes, flux_ratios: Floats, fwhm_mas: float = 0.0) -> Floats:
        return stacked([c.signals(sky_mas, flux_ratios, fwhm_mas) for c in self.channels])

    def turned(self, rate: float) -> "Joint":
        return Joint(tuple(channel.turned(rate) for channel in self.channels))

    def only(self, rows: Bools) -> "Joint | None":
        shares = np.split(rows, np.cumsum([len(channel.series) for channel in self.channels]))
        parts = [channel.only(own) for channel, own in zip(self.channels, shares, strict=False)]
        return None if None in parts else Joint(tuple(filter(None, parts)))
