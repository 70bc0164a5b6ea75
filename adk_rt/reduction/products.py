"""A large scatter matrix, gathered from rows."""

import numpy as np
from scipy.linalg.lapack import strttp

from adk_rt.base.arrays import Floats, Floats32
from adk_rt.extract.engines import SIDE_MULTIPLE, add_outer_products
from adk_rt.extract.jit import empty_aligned
from adk_rt.observation import MAX_UPDATES, Scatter, signed_rows

# Each multiplication passes over the whole matrix, so fewer rows wait for more.
_BATCH = 192
# Products are added up in float32 for so many rows, which loses under 1e-6 of them.
_ROWS_IN_FLOAT32 = 4096


class Products:
    """A sum of rows' outer products of either sign, as a lower triangle."""

    def __init__(self, width: int) -> None:
        self._total: Floats = np.zeros(width * (width + 1) // 2)
        self._waiting: dict[int, list[Floats32]] = {1: [], -1: []}
        self._recent = empty_aligned((width + -width % SIDE_MULTIPLE,) * 2)
        self._n_recent = 0
        self._given: Scatter | None = None  # As last given out, while it is worth adding to.
        self._new_rows: list[Floats32] = []

    def add(self, rows: Floats | Floats32, sign: int = 1) -> None:
        """Add the products of some rows, shape (n, width), which must not change afterwards."""
        if self._given is not None:
            self._new_rows.append(signed_rows(rows, sign))
            if sum(p.size for p in (*self._given.updates, *self._new_rows)) > len(self._total):
                self._given, self._new_rows = None, []
        self._waiting[sign].append(rows.astype(np.float32, copy=False))
        if sum(map(len, self._waiting[sign])) >= _BATCH:
            self._multiply(sign)
        if self._n_recent >= _ROWS_IN_FLOAT32:
            self.triangle()

    def add_triangle(self, triangle: Floats | Floats32) -> None:
        """Add a matrix, given as `Scatter.triangle` is."""
        self._total += triangle
        self._given, self._new_rows = None, []

    def in_parts(self) -> Scatter:
        """Return an earlier triangle and the updates since, unless a new triangle is as small."""
        given = self._given
        if given is not None and self._new_rows:
            given = Scatter(given.base, updates=(*given.updates, np.concatenate(self._new_rows)))
        if given is None or len(given.updates) > MAX_UPDATES:
            given = Scatter(self.triangle().astype(np.float32))
        self._given, self._new_rows = given, []
        return given

    def triangle(self) -> Floats:
        """Return the sum so far. The next rows will change it in place."""
        for sign in self._waiting:
            self._multiply(sign)
        if self._n_recent:
            # LAPACK's upper triangle by columns is our lower one by rows.
            self._total += strttp(self._recent.T)[0][: len(self._total)]
            self._n_recent = 0
        return self._total

    def _multiply(self, sign: int) -> None:
        if waiting := self._waiting[sign]:
            if not self._n_recent:
                self._recent[:] = 0
            rows = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
            add_outer_products(rows, sign, self._recent)
            self._waiting[sign], self._n_recent = [], self._n_recent + len(rows)
