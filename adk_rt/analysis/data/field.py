"""The searched field: an annulus on the sky, as pixels for maps and as rings for statistics."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.ndimage import maximum_filter, median
from scipy.sparse import csr_array

from adk_rt.base.arrays import Bools, Floats, Ints
from adk_rt.base.caching import cached_property
from adk_rt.optics.geometry import Geometry

_PIXELS_PER_RESOLUTION = 4
# A template's norm has detail down to half a resolution element.
_RINGS_PER_RESOLUTION = 6
_SPLINE_ORDER, _SPLINE_MARGIN = 5, 3


@dataclass(frozen=True, eq=False)
class Field:
    """Where companions are looked for. Values on it are flat arrays, one entry a searched pixel.

    Reversing such an array turns the sky by 180°.
    """

    resolution_mas: float
    inner_mas: float
    outer_mas: float

    @classmethod
    def of(
        cls, geometry: Geometry, max_separation_mas: float | None = None, rotation_deg: float = 0.0
    ) -> "Field":
        """Return the field out to some separation, by default to where the map starts to repeat."""
        resolution, repeat = geometry.resolution_mas, geometry.repeat_mas
        default = repeat / 2
        if np.radians(rotation_deg) > resolution / repeat:
            # The lattice turns against the sky and smears the repeats. What is left is the star's
            # own, at which a companion has no phase at all.
            default = repeat - resolution / 3
        # Closure phases stay linear in position further in than a full pupil's kernels do.
        inner = (0.5 if geometry.model.is_mask else 0.9) * resolution
        outer = min(max_separation_mas or default, geometry.field_radius_mas)
        return _shared(resolution, inner, max(outer, 1.2 * resolution))

    @property
    def fit_range_mas(self) -> tuple[float, float]:
        """Where a fit may end. One at the inner edge must not be pushed outwards by it."""
        return 0.8 * self.inner_mas, self.outer_mas

    @property
    def step_mas(self) -> float:
        return self.resolution_mas / _PIXELS_PER_RESOLUTION

    @property
    def area_resolutions(self) -> float:
        """The area, in units of (λ/B)²."""
        return np.pi * (self.outer_mas**2 - self.inner_mas**2) / self.resolution_mas**2

    @cached_property
    def offsets_mas(self) -> Floats:
        """The axis of the maps: rows run north, columns west."""
        half = int(np.ceil(self.outer_mas / self.step_mas))
        return np.arange(-half, half + 1, dtype=np.float64) * self.step_mas

    @cached_property
    def searched(self) -> Bools:
        """Which pixels of the square map lie in the field."""
        radius = np.hypot(self.offsets_mas[:, None], self.offsets_mas)
        return (radius >= self.inner_mas) & (radius <= self.outer_mas)

    @cached_property
    def polar(self) -> tuple[Floats, Floats]:
        """Each pixel's separation [mas] and position angle, east of north [rad]."""
        north, west = (self.offsets_mas[index] for index in np.nonzero(self.searched))
        return np.hypot(north, west), np.arctan2(-west, north) % (2 * np.pi)

    @cached_property
    def rings_mas(self) -> Floats:
        """Radii at which smooth functions are sampled, with a margin on both sides."""
        step_mas = self.resolution_mas / _RINGS_PER_RESOLUTION
        first = max(1, int(self.inner_mas / step_mas) - 2)
        last = int(np.ceil(self.outer_mas / step_mas)) + _SPLINE_MARGIN
        return np.arange(first, last + 1, dtype=np.float64) * step_mas

    @cached_property
    def spokes_rad(self) -> Floats:
        """Position angles at which the rings are sampled: a whole turn, with a margin."""
        count = max(
            64, int(2 * np.pi * _RINGS_PER_RESOLUTION * self.outer_mas / self.resolution_mas)
        )
        steps = np.arange(-_SPLINE_MARGIN, count + _SPLINE_MARGIN + 1, dtype=np.float64)
        return steps * (2 * np.pi / count)

    def from_rings(self, samples: Floats) -> Floats:
        """Interpolate samples of shape (n_rings, n_spokes) to the pixels."""
        outwards, around, weights = self._spline
        return weights @ (outwards @ samples @ around.T).ravel()

    @cached_property
    def _spline(self) -> tuple[Floats, Floats, csr_array]:
        """What takes samples to a spline's coefficients along each axis, and those to pixels."""
        splines = [
            make_interp_spline(axis, np.eye(len(axis)), _SPLINE_ORDER)
            for axis in (self.rings_mas, self.spokes_rad)
        ]
        rings, spokes = (
            BSpline.design_matrix(places, spline.t, _SPLINE_ORDER, extrapolate=True)
            for places, spline in zip(self.polar, splines, strict=True)
        )
        n, n_spokes = _SPLINE_ORDER + 1, len(self.spokes_rad)
        weights = rings.data.reshape(-1, n, 1) * spokes.data.reshape(-1, 1, n)
        columns = rings.indices.reshape(-1, n, 1) * n_spokes + spokes.indices.reshape(-1, 1, n)
        rows = np.arange(0, weights.size + 1, n * n)
        shape = len(weights), len(self.rings_mas) * n_spokes
        return (
            splines[0].c,
            splines[1].c,
            csr_array((weights.ravel(), columns.ravel(), rows), shape),
        )

    def image(self, values: Floats) -> Floats:
        """Lay values out as a square map, NaN outside the field."""
        image = np.full(self.searched.shape, np.nan)
        image[self.searched] = values
        return image

    def peaks(self, values: Floats) -> Ints:
        """Return the pixels that are positive local maxima, highest first."""
        image = np.nan_to_num(self.image(values), nan=-np.inf)
        tops = maximum_filter(image, size=3, mode="nearest")[self.searched]
        found = np.flatnonzero((values == tops) & (values > 0))
        return found[np.argsort(-values[found])]

    def profile(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the radii [mas] of rings half a resolution wide, and the median in each."""
        separation = self.polar[0]
        rings = ((separation - self.inner_mas) / (self.resolution_mas / 2)).astype(int) + 1
        index = np.unique(rings)
        return np.array(median(separation, rings, index)), np.array(median(values, rings, index))


# One object for equal fields, so that each fit need not make the pixels' tables again.
_shared = lru_cache(maxsize=4)(Field)
