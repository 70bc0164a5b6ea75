"""The bins that an analysis works on: those in view, joined where one is too short alone.

The stored bins have one width, fixed before the first frame came. They are joined here and not
in the reduction, so that a live result and a batch one rest on the same bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adk_rt.analysis.data.field import Field
from adk_rt.analysis.data.visibilities import less_motion
from adk_rt.analysis.strata import Weights, cut_weights, measured_weights, weighed, weighed_wraps
from adk_rt.analysis.view import View
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property
from adk_rt.observation import Bin, Observation, Slices
from adk_rt.settings.schema import Settings

# Dropping this share of the frames costs 5 % of the depth, which is not worth other bins.
_NEGLIGIBLE_SHARE = 0.1
# How far a source at the field's edge may move within one bin, in λ/B. Templates average a bin's
# rotation over three angles, and up to here that gives the longest baseline's fringe to within
# 0.17 of its height, and that of a baseline half as long to within 0.005.
_MAX_MOTION = 1.5


@dataclass(frozen=True, eq=False)
class Rebinned:
    """One visit's bins, in the runs of neighbours that each make a bin of the analysis."""

    stored: Observation
    runs: tuple[tuple[Bin, ...], ...]  #: in time order; together they are all the bins in view
    min_frames: int
    chosen: bool  #: whether the user set the bins' width
    weights: Weights | None = None  #: of the strata, if the stored bins have any

    @classmethod
    def of(
        cls,
        stored: Observation,
        view: View,
        settings: Settings | None = None,
        weights: Weights | None = None,
    ) -> Self:
        """Apply a view. `settings` replace the observation's own, and `weights` its strata's."""
        settings, shown = settings or stored.settings, tuple(filter(view.shows, stored.bins))
        if shown and shown[0].strata:
            is_cut = view.keep is not None
            weights = cut_weights(view.keep) if view.keep else weights
            weights = weights or measured_weights(stored, shown)
            shown = weighed(stored, shown, weights, level=not is_cut)
            stored = replace(stored, wraps=weighed_wraps(stored, weights))
        else:
            weights = None
        least, free = settings.bins.min_frames, view.merge_sparse
        chosen = view.merge > 1 or not (settings.bins.width_deg is None if free is None else free)
        if not chosen and _is_sparse(shown, least):
            field = Field.of(stored.geometry, settings.search.max_separation_mas)
            widest_deg = np.degrees(_MAX_MOTION * field.resolution_mas / field.outer_mas)
            runs = _filled_runs(shown, least, widest_deg)
        else:
            runs = [shown[first : first + view.merge] for first in range(0, len(shown), view.merge)]
        return cls(stored, tuple(runs), least, chosen, weights)

    @property
    def used(self) -> list[Bin]:
        """The stored bins that lie in runs with enough frames."""
        keys = {part.key for run in self._valid_runs for part in run}
        return [part for part in self.stored.bins if part.key in keys]

    @property
    def _valid_runs(self) -> list[tuple[Bin, ...]]:
        return [run for run in self.runs if _count(run) >= self.min_frames]

    @cached_property
    def observation(self) -> Observation:
        """The observation as it would be, had it been reduced into a bin for each run."""
        stored, bins, pooled = self.stored, [], self.stored.pooled_scatter
        for run in self.runs:
            joined = run[0]
            if len(run) > 1:
                joined, between = _joined(run, stored.geometry.model.kernel_matrix)
                pooled = pooled and pooled.plus(between)
            bins.append(joined)
        settings = stored.settings.changed(bins={"min_frames": self.min_frames})
        return replace(
            stored,
            bins=tuple(bins),
            pooled_scatter=pooled,
            visibility_scatter=less_motion(stored),
            settings=settings,
        )

    def warnings(self) -> tuple[str, ...]:
        """Say why frames are not analysed, if many are not, and how to have them back."""
        shown = [part for run in self.runs for part in run]
        total, used, least = _count(shown), sum(map(_count, self._valid_runs)), self.min_frames
        if not shown or (used and not _is_sparse(self.observation.bins, least)):
            return ()
        lost = f"{total - used} of {total} frames are unused" if used else "no bin is valid"
        most = max(count for run in self.runs if (count := _count(run)) < least)
        cause = f"{most} frame{'s' * (most > 1)} at most, and bins.min_frames is {least}"
        if total < least:
            return (f"{lost}: there are {total} kept frames, and bins.min_frames is {least}; "
                    "give more frames, or lower it",)  # fmt: skip
        if self.chosen:
            fix = "lower it, or raise or unset bins.width_deg or --merge"
            return (f"{lost}: the bins hold {cause}; {fix}",)
        return (
            f"{lost}: the field turns so far between frames that a bin can hold {cause}; "
            "lower it, or search.max_separation_mas",
        )


def _count(bins: Sequence[Bin]) -> int:
    return sum(part.count for part in bins)


def _is_sparse(bins: Sequence[Bin], min_frames: int) -> bool:
    """Whether short bins are the rule. The first and the last are cut short on any night."""
    short = _count([part for part in bins[1:-1] if part.count < min_frames])
    return short > _NEGLIGIBLE_SHARE * _count(bins) or all(b.count < min_frames for b in bins)


def _filled_runs(bins: Sequence[Bin], min_frames: int, widest_deg: float) -> list[tuple[Bin, ...]]:
    """Join each short run with the next bin; one that is still short goes to the run before."""

    def fits(run: tuple[Bin, ...]) -> bool:
        # Angles spread evenly over a range have a standard deviation of 1/√12 of it.
        return bool(np.sqrt(12) * _angles_deg(run)[1] <= widest_deg)

    filled: list[tuple[Bin, ...]] = []
    for part in bins:
        if filled and _count(filled[-1]) < min_frames and fits((*filled[-1], part)):
            filled[-1] += (part,)
        else:
            filled.append((part,))
    runs: list[tuple[Bin, ...]] = []
    for run in filled:
        if runs and _count(run) < min_frames and fits(runs[-1] + run):
            runs[-1] += run
        else:
            runs.append(run)
    return runs


def _angles_deg(run: Sequence[Bin]) -> tuple[float, float]:
    """Return the mean and the standard deviation of the field angle, over a run's frames."""
    counts, angles, spreads = np.array([(b.count, b.angle_deg, b.spread_deg) for b in run]).T
    mean = np.average(angles, weights=counts)
    return float(mean), float(np.average(spreads**2 + (angles - mean) ** 2, weights=counts) ** 0.5)


def _joined(run: Sequence[Bin], kernel_matrix: Floats) -> tuple[Bin, Floats]:
    """Return the bin of a run's frames, and rows whose products are the scatter between the parts.

    Bins of a single frame have no scatter but that (Chan, Golub & LeVeque 1979).
    """
    counts, phases = np.array([b.count for b in run]), np.array([b.mean_phases for b in run])
    mean = np.average(phases, 0, counts)
    offsets = np.sqrt(counts)[:, None] * ((phases - mean) @ kernel_matrix.T)
    scatters = [b.scatter for b in run if b.scatter is not None]
    angle_deg, spread_deg = _angles_deg(run)
    slices = [b.slices for b in run if b.slices is not None]
    joined = replace(
        run[0],
        count=_count(run),
        mean_phases=mean,
        scatter_diagonal=sum((b.scatter_diagonal for b in run), np.sum(offsets**2, axis=0)),
        scatter=sum(scatters, offsets.T @ offsets) if scatters else None,
        angle_deg=angle_deg,
        spread_deg=spread_deg,
        time_s=float(np.average([b.time_s for b in run], weights=counts)),
        start_s=min(b.start_s for b in run),
        end_s=max(b.end_s for b in run),
        image=np.average([b.image for b in run], 0, counts).astype(np.float32),
        slices=Slices.joined(slices) if len(slices) == len(run) else None,
    )
    return joined, offsets
