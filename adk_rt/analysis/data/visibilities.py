"""Whole visibilities: what an epoch holds of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adk_rt.analysis.data.observable import Observable
from adk_rt.base.arrays import Complexes, Floats
from adk_rt.observation import POOLED_STRATA, Bin, Observation, Slices, VisibilityScatter, stacked

# Visibilities are over the star's flux. This small a one is zero, and must not divide.
_LEAST_MODULUS = 1e-9
#: A change may hold this share of a companion's signal: at S/N 1,000, still less than its noise.
LEAK = 0.01


@dataclass(frozen=True, eq=False)
class Visibilities:
    """One bin's complex visibilities, and what tells their noise."""

    mean: Complexes  #: (n_baselines,) over the star's flux
    slices: Slices  #: as measured: no source is added to these, or taken from them
    scatter: VisibilityScatter  #: shared by the bins of a visit

    @classmethod
    def of(cls, part: Bin, observation: Observation) -> Self | None:
        """Return those of one of an observation's bins, if they were kept."""
        scatter = observation.visibility_scatter
        if scatter is None or part.slices is None or (mean := part.mean_visibilities) is None:
            return None
        return cls(mean, part.slices, scatter)

    def times(self, factors: Complexes) -> Self:
        """Return them with the mean multiplied, baseline by baseline."""
        return replace(self, mean=self.mean * factors)


def harmonics(angles_deg: Floats, resolutions: float) -> Floats:
    """Return every way in which a source within so many λ/B can vary, shape (n_angles, n_ways)."""
    # A source at r λ/B has the harmonics of the field angle up to 2πr.
    turns = np.outer(np.radians(angles_deg), np.arange(2 * np.pi * resolutions + 1))
    return np.hstack([np.cos(turns), np.sin(turns)])


def less_motion(observation: Observation) -> VisibilityScatter | None:
    """Return the visibilities' scatter without what a companion's motion may have put into it.

    A companion moves within a bin, and the instrument drifts meanwhile. Left in, the two would
    seem to go together, and the drift between the bins would be taken out of the companion's flux.
    """
    scatter, geometry = observation.visibility_scatter, observation.geometry
    cells = [
        cell.slices
        for part in observation.bins
        for cell in part.strata[:POOLED_STRATA] or (part,)
        if cell and cell.slices
    ]
    if scatter is None or not scatter.freedom or not cells:
        return scatter
    ways = []
    for cell in cells:
        own = harmonics(cell.angle_deg, geometry.field_radius_mas / geometry.resolution_mas)
        ways.append(np.sqrt(cell.count)[:, None] * (own - np.average(own, 0, cell.count)))
    mixing, sizes, _ = np.linalg.svd(np.vstack(ways), full_matrices=False)
    roots = np.sqrt(stacked(cells, "count"))
    is_needed = sizes > max(LEAK * sizes[0], _LEAST_MODULUS * np.linalg.norm(roots))
    # Most of the frames must be left to measure the noise.
    mixing = mixing[:, is_needed][:, : scatter.freedom // 3]
    rows = (roots * mixing.T) @ stacked(cells, "visibilities")
    less = scatter.plus(np.hstack([rows.real, rows.imag]), -1)
    return replace(less, freedom=scatter.freedom - len(rows))


def values_of(visibilities: Complexes, reference: Complexes, observable: Observable) -> Floats:
    """Return the observable's values, (..., n_values), less those of a reference.

    Phases are taken from the reference's, so those of a static aberration do not wrap.
    """
    return observable.of_factors(visibilities / nonzero(reference), np.ones(1))


def nonzero(visibilities: Complexes) -> Complexes:
    """Return visibilities that can be divided by."""
    return np.where(np.abs(visibilities) < _LEAST_MODULUS, _LEAST_MODULUS, visibilities)
