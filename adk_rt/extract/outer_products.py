"""The sum of rows' outer products, which is a third of a frame's arithmetic.

BLAS is slower at this shape, and by half on a processor that is newer than the library.
"""

from typing import Any

import numpy as np

from adk_rt.base.arrays import Floats32
from adk_rt.extract.jit import compiled, compiled_step, empty_aligned
from adk_rt.extract.vectors import LANES, load, load_clipped, spread, store

# A tile of sums takes three quarters of the registers: 12 of AVX2's, or 24 of AVX-512's.
_TILE_ROWS, _PANEL = LANES // 2, 3 * LANES
# So many rows of one panel stay in the first cache, while the other panels pass by.
_CHUNK = 128

_Row = tuple[Any, Any, Any]


def add_outer_products(rows: Floats32, sign: int, out: Floats32) -> None:
    """Do as `engines.add_outer_products` does."""
    panels = empty_aligned((-(-rows.shape[1] // _PANEL), _CHUNK, _PANEL))
    _add_products(np.ascontiguousarray(rows), np.float32(sign), panels, out)


@compiled
def _add_products(rows: Floats32, sign: float, panels: Floats32, out: Floats32) -> None:
    width = rows.shape[1]
    for first in range(0, len(rows), _CHUNK):
        depth = min(_CHUNK, len(rows) - first)
        for k in range(depth):
            for x in range(0, len(panels) * _PANEL, LANES):
                values = load_clipped(rows, (first + k) * width + x, x, width, spread(0.0))
                store(panels, (x // _PANEL * _CHUNK + k) * _PANEL + x % _PANEL, values)
        for x in range(0, width, _PANEL):
            for y in range(x, width, _TILE_ROWS):
                _add_tile(panels, depth, y, x, sign, out)


@compiled_step
def _add_tile(panels: Floats32, depth: int, y: int, x: int, sign: float, out: Floats32) -> None:
    left, right = panels[y // _PANEL], panels[x // _PANEL]
    i = np.uint64(y % _PANEL)
    # With four rows to a tile, the compiler drops the other four.
    a = b = c = d = e = f = g = h = (spread(0.0), spread(0.0), spread(0.0))
    for k in range(depth):
        row, factors = _load(right, k * _PANEL), left[k, i:]
        a, b = _plus(a, factors[0], row), _plus(b, factors[1], row)
        c, d = _plus(c, factors[2], row), _plus(d, factors[3], row)
        if _TILE_ROWS == 8:
            e, f = _plus(e, factors[4], row), _plus(f, factors[5], row)
            g, h = _plus(g, factors[6], row), _plus(h, factors[7], row)
    at, side = y * out.shape[1] + x, out.shape[1]
    _add_rows(out, at, sign, a, b)
    _add_rows(out, at + 2 * side, sign, c, d)
    if _TILE_ROWS == 8:
        _add_rows(out, at + 4 * side, sign, e, f)
        _add_rows(out, at + 6 * side, sign, g, h)


@compiled_step
def _load(array: Floats32, at: int) -> _Row:
    return load(array, at), load(array, at + LANES), load(array, at + 2 * LANES)


@compiled_step
def _plus(sums: _Row, value: float, row: _Row) -> _Row:
    factor = spread(value)
    return sums[0] + factor * row[0], sums[1] + factor * row[1], sums[2] + factor * row[2]


@compiled_step
def _add_rows(out: Floats32, at: int, sign: float, row: _Row, next_row: _Row) -> None:
    below, factor = at + out.shape[1], spread(sign)
    for i in range(3):
        store(out, at + i * LANES, load(out, at + i * LANES) + factor * row[i])
        store(out, below + i * LANES, load(out, below + i * LANES) + factor * next_row[i])
