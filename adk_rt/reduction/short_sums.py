"""The pooled scatter of the visibilities, from short sums of frames.

A frame's outer product would cost more than its extraction. A sum of a few frames needs one
product for them all, and also takes in their correlation. The camera's counter says which frames
are summed, so the sums do not depend on how the frames arrive.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats, Ints
from adk_rt.observation import Bin, VisibilityScatter
from adk_rt.reduction.moments import between_means
from adk_rt.reduction.products import Products

Cell = tuple[int, int, int]  #: a bin's index and passage, and a stratum

# From each of these coadded frames on, a sum takes so many. A matrix needs several times as many
# samples as it has rows, so a short observation cannot spare any, and a long one has plenty.
_FROM_FRAME, _FRAMES_IN_SUM = np.array([(0, 1), (4096, 2), (8192, 8), (16384, 32)]).T
_ENDS = "short_sum_ends"


def sum_numbers(numbers: Ints) -> Ints:
    """Name the sum that each coadded frame belongs to, by the number of its first frame."""
    return numbers - numbers % _FRAMES_IN_SUM[np.searchsorted(_FROM_FRAME[1:], numbers, "right")]


class _Sum(NamedTuple):
    number: int
    n_frames: int
    total: Floats  #: (2·n_baselines,)


@dataclass
class _Running:
    """One cell's frames. Their products are about `origin`, so a static bias costs no digits."""

    origin: Floats
    excess: Floats  #: the sum of the frames less the origin
    count: int = 0
    #: Only these can have frames elsewhere: in a later block, or with another worker.
    first: _Sum | None = None
    last: _Sum | None = None

    def row(self, n_frames: int, total: Floats) -> Floats:
        return (total - n_frames * self.origin)[None] / np.sqrt(n_frames)


class ShortSums:
    """Counts each sum as it stands, and takes it back if more of its frames come."""

    def __init__(self, n_baselines: int) -> None:
        self._cells: dict[Cell, _Running] = {}
        self._n_sums = 0
        self._products = Products(2 * n_baselines)
        self._result: VisibilityScatter | None = None

    def add(self, cell: Cell, numbers: Ints, counts: Ints, totals: Floats) -> None:
        """Add the next sums of a cell, shape (n, 2·n_baselines), with their numbers and counts."""
        running = self._running(cell, int(counts.sum()), totals.sum(axis=0))
        rows = totals - counts[:, None] * running.origin
        self._products.add(np.divide(rows, np.sqrt(counts)[:, None], out=rows), 1)
        self._n_sums += len(counts)
        self._link(running, *(_Sum(numbers[n], counts[n], totals[n].copy()) for n in (0, -1)))

    def absorb(
        self,
        scatter: VisibilityScatter,
        cells: Iterable[tuple[Cell, Bin]],
        state: Mapping[str, NDArray[Any]],
    ) -> None:
        """Add the `result` and the `state` of the frames that follow, given their cells' bins."""
        self._products.add_triangle(scatter.triangle)
        self._n_sums += scatter.freedom
        for cell, part in cells:
            mean = part.mean_visibilities
            assert mean is not None
            total = part.count * np.concatenate([mean.real, mean.imag])
            self._products.add(self._running(cell, part.count, total).row(part.count, total), 1)
            self._n_sums += 1
        for pair in state.get(_ENDS, ()):
            index, passage, stratum = pair[0, :3].astype(int).tolist()
            ends = (_Sum(int(end[3]), int(end[4]), end[5:]) for end in pair)
            self._link(self._cells[index, passage, stratum], *ends)

    def result(self) -> VisibilityScatter:
        """Return the scatter so far. It is the same object until more frames come."""
        if self._result is None:
            for running in self._cells.values():
                if running.excess.any():  # From here on, the origin is the mean.
                    self._products.add(running.excess[None] / np.sqrt(running.count), -1)
                    running.origin = running.origin + running.excess / running.count
                    running.excess = np.zeros_like(running.excess)
            parts, freedom = self._products.in_parts(), self._n_sums - len(self._cells)
            self._result = VisibilityScatter(parts.base, freedom, updates=parts.updates)
        return self._result

    def state(self) -> dict[str, NDArray[Any]]:
        """Return the sums that may have more frames, before these or after them."""
        ends = {cell: (r.first, r.last) for cell, r in self._cells.items() if r.first and r.last}
        numbers = [end.number for pair in ends.values() for end in pair]
        earliest, latest = min(numbers, default=0), max(numbers, default=0)
        pairs = [
            [np.r_[cell, end.number, end.n_frames, end.total] for end in (first, last)]
            for cell, (first, last) in ends.items()
            if first.number == earliest or last.number == latest
        ]
        return {_ENDS: np.array(pairs)} if pairs else {}

    def _running(self, cell: Cell, count: int, total: Floats) -> _Running:
        self._result = None
        running = self._cells.setdefault(cell, _Running(total / count, np.zeros_like(total)))
        running.count += count
        running.excess = running.excess + (total - count * running.origin)
        return running

    def _link(self, running: _Running, first: _Sum, last: _Sum) -> None:
        """Take the ends of a cell's new sums. If the first goes on from the latest, join them."""
        if (before := running.last) is not None and before.number == first.number:
            whole = _Sum(first.number, before.n_frames + first.n_frames, before.total + first.total)
            shift = before.total / before.n_frames - first.total / first.n_frames
            self._products.add(between_means(shift, before.n_frames, first.n_frames)[None], -1)
            self._n_sums -= 1
            first, last = whole, whole if last.number == whole.number else last
        if running.first is None or running.first.number == first.number:
            running.first = first
        running.last = last
