"""Bins of field angle, and the statistics of the frames kept in each."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adk_rt.base.arrays import Floats, Floats32, Ints
from adk_rt.extract.sums import sum_phases, sum_visibilities
from adk_rt.observation import POOLED_STRATA, Bin, Observation, Scatter, Slices, slice_numbers
from adk_rt.reduction.moments import PhaseScatter, between_means, with_outer
from adk_rt.reduction.products import Products
from adk_rt.reduction.short_sums import Cell, ShortSums, sum_numbers

# Angles from a file may alternate between a few bins, and settling each turn would be slow.
_MAX_OPEN_BINS = 3
# Fewer frames wait for more: NumPy's calls would cost more than the arithmetic.
_MIN_FRAMES, _MAX_PARTS = 192, 8


@dataclass(frozen=True, eq=False)
class Kept:
    """Frames of one bin and one stratum, extracted."""

    phases: Floats32  #: (n, n_baselines) [rad]
    moduli: Floats32  #: (n, n_baselines) over the star's flux
    image_sum: Floats32
    star: Floats  #: (n, 4) in the order of STAR_COLUMNS
    times_s: Floats  #: (n,)
    angles_deg: Floats  #: (n,)
    numbers: Ints  #: (n,) as the camera's counter has them, from the observation's start

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the frames of all the parts, in turn."""
        if len(parts) == 1:
            return parts[0]
        columns = {name: [vars(part)[name] for part in parts] for name in vars(parts[0])}
        image_sum = functools.reduce(np.add, columns.pop("image_sum"))
        return cls(image_sum=image_sum, **{k: np.concatenate(v) for k, v in columns.items()})


class BinSet:
    """An observation's bins. New frames gather in open bins until `settle` merges them in.

    Each stratum of a bin is a cell of its own. With no strata, a bin is one cell.
    """

    def __init__(
        self,
        kernel_matrix: Floats,
        n_strata: int = 1,
        visibilities: bool = False,
        pools: bool = False,
    ) -> None:
        self._n_strata = n_strata
        self._kernel_matrix, self._in_float32 = kernel_matrix, kernel_matrix.astype(np.float32)
        # With a pool, bins share one scatter matrix, and keep only their own diagonals.
        self._pool = Products(len(kernel_matrix)) if pools else None
        #: None if visibilities are not kept
        self.short_sums = ShortSums(kernel_matrix.shape[1]) if visibilities else None
        self._cells: dict[Cell, Bin] = {}
        self._bins: dict[tuple[int, int], Bin | None] = {}  # None once a cell of it has changed.
        self._open: dict[Cell, _OpenBin] = {}

    def add(self, cell: Cell, frames: Kept) -> None:
        """Add the next frames of a cell."""
        if cell not in self._open:
            if len(self._open) == _MAX_OPEN_BINS * self._n_strata:
                self._close(next(iter(self._open)))
            self._open[cell] = _OpenBin(PhaseScatter(self._kernel_matrix, self._in_float32), frames)
        waiting = self._open[cell].waiting
        waiting.append(frames)
        if sum(len(part.times_s) for part in waiting) >= _MIN_FRAMES or len(waiting) == _MAX_PARTS:
            self._take_waiting(cell)

    def _take_waiting(self, cell: Cell) -> None:
        if not (waiting := self._open[cell].waiting):
            return
        frames = Kept.joined(waiting)
        waiting.clear()
        slices = slice_numbers(frames.times_s)
        if self.short_sums is None:
            self._open[cell].add(frames, _run_starts(slices), None)
            return
        # A short sum may cross from one slice to the next, so both are made of shorter pieces.
        sums = sum_numbers(frames.numbers)
        pieces = _run_starts(sums, slices)
        totals = sum_visibilities(frames.phases, frames.moduli, pieces)
        by_slice, by_sum = _run_starts(slices[pieces]), _run_starts(sums[pieces])
        self._open[cell].add(frames, pieces[by_slice], _run_sums(totals, by_slice))
        if cell[2] < POOLED_STRATA:
            starts = pieces[by_sum]
            counts = np.diff(starts, append=len(sums))
            self.short_sums.add(cell, sums[starts], counts, _run_sums(totals, by_sum))

    def absorb(self, later: Observation) -> None:
        """Merge in the bins of the frames that follow."""
        for cell in self._open:
            self._take_waiting(cell)
        cells = list(_cells_of(later.bins))
        if later.visibility_scatter is not None and self.short_sums is not None:
            pooled = [(cell, part) for cell, part in cells if cell[2] < POOLED_STRATA]
            self.short_sums.absorb(later.visibility_scatter, pooled, later.resume)
        elif cells:  # Frames that were stored with no visibilities cannot be given any.
            self.short_sums = None
        if later.pooled_scatter is not None:
            self._pool = self._pool or Products(len(self._in_float32))
            self._pool.add_triangle(later.pooled_scatter.triangle)
        for cell, part in cells:
            self._merge(cell, part)

    def settle(self) -> tuple[tuple[Bin, ...], Scatter | None]:
        """Return the bins in time order, and their pooled scatter if they keep none themselves."""
        for cell in list(self._open):
            self._close(cell)
        bins = {key: known or self._whole(*key) for key, known in self._bins.items()}
        self._bins.update(bins)
        pooled = self._pool.in_parts() if self._pool and bins else None
        return tuple(sorted(bins.values(), key=lambda b: b.start_s)), pooled

    def _whole(self, index: int, passage: int) -> Bin:
        strata = tuple(self._cells.get((index, passage, n)) for n in range(self._n_strata))
        if len(strata) == 1:
            return self._cells[index, passage, 0]
        parts = (replace(part, scatter=None) for part in strata if part)
        return replace(functools.reduce(lambda a, b: self._merged(a, b)[0], parts), strata=strata)

    def _close(self, cell: Cell) -> None:
        self._take_waiting(cell)
        precision = np.float32 if self._n_strata > 1 else np.float64
        self._merge(cell, self._open.pop(cell).to_bin(cell, self._pool, precision))

    def _merge(self, cell: Cell, new: Bin) -> None:
        if (old := self._cells.get(cell)) is not None:
            merged, shift = self._merged(old, new)
            if old.scatter is not None and new.scatter is not None:
                merged = replace(merged, scatter=with_outer(old.scatter + new.scatter, shift))
            elif self._pool is not None:
                self._pool.add(shift[None])
            new = merged
        self._cells[cell], self._bins[cell[:2]] = new, None

    def _merged(self, old: Bin, new: Bin) -> tuple[Bin, Floats]:
        """Return both as one but for the scatter, to which a vector's outer product must add."""
        count = old.count + new.count
        share = new.count / count
        shift = new.mean_phases - old.mean_phases
        in_kernels = self._in_float32 @ shift.astype(np.float32)
        between = between_means(in_kernels.astype(np.float64), old.count, new.count)
        turn_deg = new.angle_deg - old.angle_deg
        variance = (1 - share) * (
            old.spread_deg**2 + share * turn_deg**2
        ) + share * new.spread_deg**2
        merged = replace(
            old,
            count=count,
            mean_phases=old.mean_phases + share * shift,
            scatter_diagonal=old.scatter_diagonal + new.scatter_diagonal + between**2,
            angle_deg=old.angle_deg + share * turn_deg,
            spread_deg=float(np.sqrt(variance)),
            time_s=old.time_s + share * (new.time_s - old.time_s),
            start_s=min(old.start_s, new.start_s),
            end_s=max(old.end_s, new.end_s),
            image=old.image + np.float32(share) * (new.image - old.image),
            slices=old.slices and new.slices and Slices.joined([old.slices, new.slices]),
        )
        return merged, between


def _cells_of(bins: Iterable[Bin]) -> Iterator[tuple[Cell, Bin]]:
    for whole in bins:
        for stratum, part in enumerate(whole.strata or (whole,)):
            if part is not None:
                yield (whole.index, whole.passage, stratum), part


def _run_starts(*labels: Ints) -> Ints:
    """Return where each run begins over which no label changes."""
    is_first = np.zeros(len(labels[0]), bool)
    is_first[0] = True
    for each in labels:
        is_first[1:] |= each[1:] != each[:-1]
    return np.flatnonzero(is_first)


def _run_sums(rows: Floats, starts: Ints) -> Floats:
    """Return the sums of the rows over some runs. `reduceat` is slow, and most cases are plain."""
    if len(starts) == len(rows):
        return rows
    if len(starts) == 1:
        return rows.sum(axis=0, keepdims=True)
    return np.add.reduceat(rows, starts)


class _OpenBin:
    """Running sums, taken about the first frame's time and angle so that they keep their digits."""

    def __init__(self, scatter: PhaseScatter, first: Kept) -> None:
        self.waiting: list[Kept] = []  #: frames that are not in the sums yet
        self._scatter, self._n_baselines = scatter, first.phases.shape[1]
        self._first_s, self._first_deg = float(first.times_s[0]), float(first.angles_deg[0])
        self._start_s = self._end_s = self._first_s
        self._sum_deg2 = 0.0
        self._image_sum: Floats = np.zeros(())
        # By slice: the sums of 1, time, angle, the star's columns, phases and any visibilities.
        self._sums: dict[int, Floats] = {}

    def add(self, frames: Kept, starts: Ints, visibilities: Floats | None) -> None:
        """Add frames, given where each slice starts and the sums of its visibilities."""
        self._scatter.add(frames.phases)
        self._image_sum = self._image_sum + frames.image_sum
        times_s, turns_deg = frames.times_s, frames.angles_deg - self._first_deg
        self._start_s = min(self._start_s, float(times_s.min()))
        self._end_s = max(self._end_s, float(times_s.max()))
        self._sum_deg2 += float(turns_deg @ turns_deg)
        ones = np.ones(len(times_s))
        stamps = np.column_stack([ones, times_s - self._first_s, turns_deg, frames.star])
        sums = [_run_sums(stamps, starts), sum_phases(frames.phases, starts)]
        rows = np.hstack(sums if visibilities is None else [*sums, visibilities])
        for number, row in zip(slice_numbers(times_s[starts]).tolist(), rows, strict=True):
            self._sums[number] = self._sums.get(number, 0) + row

    def to_bin(self, cell: Cell, pool: Products | None, precision: type) -> Bin:
        """Return the bin. Given a pool, its scatter goes there."""
        sums = np.array(list(self._sums.values()))
        count = int(sums[:, 0].sum())
        edges = np.cumsum([1, 1, 1, 4, self._n_baselines, self._n_baselines])
        _, (lapse_s,), (turn_deg,), _, mean_phases, *_ = np.split(sums.sum(axis=0) / count, edges)
        scatter: Floats | None = None
        if pool is None:
            scatter = self._scatter.about(mean_phases).astype(precision, copy=False)
            diagonal = scatter.diagonal().astype(np.float64)
        else:
            diagonal = self._scatter.pool_about(mean_phases, pool)
        _, times_s, turns_deg, star, phases, real, imaginary = np.hsplit(sums / sums[:, :1], edges)
        slices = Slices(
            sums[:, 0].astype(np.int64),
            self._first_s + times_s[:, 0],
            self._first_deg + turns_deg[:, 0],
            star,
            phases,
            real + 1j * imaginary if real.size else None,
        )
        return Bin(
            *cell[:2],
            count=count,
            mean_phases=mean_phases,
            scatter_diagonal=diagonal,
            scatter=scatter,
            angle_deg=float(self._first_deg + turn_deg),
            spread_deg=float(np.sqrt(max(self._sum_deg2 / count - turn_deg**2, 0))),
            time_s=float(self._first_s + lapse_s),
            start_s=self._start_s,
            end_s=self._end_s,
            image=(self._image_sum / count).astype(np.float32),
            slices=Slices.joined([slices]),
        )
