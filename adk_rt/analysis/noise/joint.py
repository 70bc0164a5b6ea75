"""The noise of several channels. Each is whitened by itself, and their maps are added.

Channels of one exposure share their aberrations, so the noise of the sum is measured on the sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from adk_rt.analysis.data.epochs import stacked
from adk_rt.analysis.noise.drift import DriftNoise, DriftWhitener
from adk_rt.analysis.noise.rings import RingSamples, measure_rings
from adk_rt.analysis.noise.whitener import RingNoise
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property


@dataclass(frozen=True, eq=False)
class JointNoise:
    """The `drift` noise of each channel, with templates on one field."""

    parts: tuple[DriftNoise, ...]

    @property
    def rough_whiteners(self) -> list["JointWhitener"]:
        return [
            JointWhitener(self, each, each[0].rings)
            for each in zip(*(part.rough_whiteners for part in self.parts), strict=True)
        ]

    def fit(self, residual: Floats, fitted_mas: Sequence[float] = ()) -> "JointWhitener":
        fits = [
            part.sampled(own) for part, own in zip(self.parts, self.split(residual), strict=True)
        ]
        whiteners, samples = zip(*fits, strict=True)
        return JointWhitener(self, whiteners, measure_rings(RingSamples.sum(samples), fitted_mas))

    def split(self, values: Floats) -> Iterator[Floats]:
        """Yield each channel's part of values of shape (n_epochs, ..., n_values)."""
        return _split(values, [(len(p.series), len(p.frames.basis)) for p in self.parts])


@dataclass(frozen=True, eq=False)
class JointWhitener:
    """Whitens each channel's rows. Numerators and denominators of the maps are then sums."""

    noise: JointNoise
    parts: tuple[DriftWhitener, ...]
    rings: RingNoise

    @property
    def freedom(self) -> int:
        return sum(part.freedom for part in self.parts)

    @cached_property
    def norms(self) -> Floats:
        return np.sum([part.norms for part in self.parts], axis=0)

    def apply(self, values: Floats) -> Floats:
        own = self.noise.split(values)
        return stacked([part.apply(each) for part, each in zip(self.parts, own, strict=True)])

    def correlate(self, whitened: Floats) -> Floats:
        own = _split(whitened, [part.variances.shape for part in self.parts])
        return np.sum([p.correlate(each) for p, each in zip(self.parts, own, strict=True)], axis=0)


def _split(values: Floats, shapes: Sequence[tuple[int, ...]]) -> Iterator[Floats]:
    """Undo `stacked`, given each part's number of rows and of values."""
    start = 0
    for n_rows, n_values in shapes:
        yield values[start : start + n_rows, ..., :n_values]
        start += n_rows
