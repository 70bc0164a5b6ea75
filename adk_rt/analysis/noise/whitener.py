"""What maps, fits and limits know about the noise: nothing but these interfaces."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, stdtrit

from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.data.field import Field
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property

# The mean square slope of a map of unit variance, for each λ/B, if each baseline of a round pupil
# counts by its redundancy: along one axis, the baselines then have a variance of B²/8.
_ROUND_PUPIL_SLOPE2 = (2 * np.pi) ** 2 / 8
# An edge of length L has as many peaks above u as an area of L·√(π/2)/u, and u is about 3.
_EDGE_WIDTH = np.sqrt(np.pi / 2) / 3


@dataclass(frozen=True, eq=False)
class RingNoise:
    """What the map's own residuals say about its noise, at each of the field's rings."""

    field: Field
    excess: Floats  #: (n_rings,) the true noise of the map over the modelled one
    freedom: Floats  #: (n_rings,) degrees of freedom behind that estimate
    #: (n_rings,) the rms slopes of the map of unit variance: for each ring outwards, and for each
    #: radian around
    slopes: tuple[Floats, Floats]
    absorbed: Floats  #: (n_rings,) the share of the measured noise that a fit there takes away

    @classmethod
    def as_modelled(cls, field: Field) -> "RingNoise":
        """Trust the noise model exactly."""
        radii, one = field.rings_mas / field.resolution_mas, np.ones(len(field.rings_mas))
        slope = np.sqrt(_ROUND_PUPIL_SLOPE2)
        return cls(field, one, 1e9 * one, (slope * np.gradient(radii), slope * radii), 0 * one)

    def excess_at(self, separation_mas: ArrayLike) -> Floats:
        return self._at(separation_mas, self.excess)

    def freedom_at(self, separation_mas: ArrayLike) -> Floats:
        return self._at(separation_mas, self.freedom)

    def error_at(self, separation_mas: ArrayLike) -> Floats:
        """Return the factor that takes a modelled error to one that covers 68 %: Student's."""
        return self.excess_at(separation_mas) * stdtrit(self.freedom_at(separation_mas), ndtr(1))

    def trials_at(self, separation_mas: ArrayLike) -> Floats:
        """Return the area against which a peak is judged, in squared lengths of unit slope.

        That is the area M nearer the star, times ∫dM/M over the field. So each doubling of M gets
        the same share of the false alarms, and the inner rings do not pay for the outer ones.
        """
        return self._at(separation_mas, self._trials)

    @cached_property
    def _trials(self) -> Floats:
        outwards, around = self.slopes
        nearer = 2 * np.pi * (np.cumsum(outwards * around) - outwards * around / 2)
        first, last = self._at(self.field.fit_range_mas, nearer)
        edge = _EDGE_WIDTH * 2 * np.pi * self._at(self.field.inner_mas, around)
        return (edge + np.maximum(nearer - first, 0)) * (1 + np.log1p((last - first) / edge))

    def _at(self, separation_mas: ArrayLike, values: Floats) -> Floats:
        return np.interp(np.asarray(separation_mas, float), self.field.rings_mas, values)


class Whitener(Protocol):
    """Removes the bias from a series and makes the rest white. It knows of no kind of source."""

    @property
    def freedom(self) -> int:
        """How many independent values the whitened data hold."""

    def apply(self, values: Floats, /) -> Floats:
        """Whiten values of shape (n_epochs, ..., n_values) into (n_modes, ..., n_values)."""


class MatchedFilter(Whitener, Protocol):
    """A whitener that can also make maps of point sources.

    Below, x(p) is the whitened signal of a faint source at pixel p, for each unit of flux ratio.
    """

    @property
    def norms(self) -> Floats:
        """|x(p)|² for each pixel of the field."""

    @property
    def rings(self) -> RingNoise:
        """The noise that is left over in the map."""

    def correlate(self, whitened: Floats) -> Floats:
        """Return x(p)·z for each pixel, given z of shape (n_modes, n_values)."""


@runtime_checkable
class Follower(Protocol):
    """A matched filter that can keep up with a live series."""

    def follow(self, series: Series) -> MatchedFilter:
        """Return one for the same series after more frames, with the noise held."""


class NoiseModel(Protocol):
    """A way to estimate the noise of one series."""

    @property
    def rough_whiteners(self) -> Sequence[MatchedFilter]:
        """Ones that are not fitted to the bins, under which a bright companion cannot hide."""

    def fit(self, residual: Floats, fitted_mas: Sequence[float] = ()) -> MatchedFilter:
        """Fit the noise to the data less any companions, which were fitted at these separations."""
