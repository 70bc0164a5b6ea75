"""The scatter of kernel phases, from Fourier phases frame by frame."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtpttr

from adk_rt.base.arrays import Floats, Floats32
from adk_rt.observation import lower_triangle
from adk_rt.reduction.products import Products

_ROWS_IN_CACHE = 64
_FEW_FRAMES = 1024


def between_means(shift: Floats, first_count: int, second_count: int) -> Floats:
    """Scale a shift between two sets' means, so that its outer product adds to their scatter.

    The rule is that of Chan, Golub & LeVeque (1979).
    """
    return shift * np.sqrt(first_count * second_count / (first_count + second_count))


def with_outer(scatter: NDArray[Any], vector: Floats) -> NDArray[Any]:
    """Add a vector's outer product to a matrix, in place and in the matrix's own precision."""
    vector = vector.astype(scatter.dtype)
    for rows in range(0, len(vector), _ROWS_IN_CACHE):
        part = slice(rows, rows + _ROWS_IN_CACHE)
        scatter[part] += vector[part, None] * vector
    return scatter


class PhaseScatter:
    """The scatter of one cell's new frames about their mean, in kernel phases.

    Many frames add to the scatter of the Fourier phases, and K is applied once to the sum. That is
    about a provisional mean, so a static bias costs no digits. Few frames would not repay it, so K
    is applied to each.
    """

    def __init__(self, kernel_matrix: Floats, in_float32: Floats32) -> None:
        self._kernel_matrix, self._in_float32 = kernel_matrix, in_float32
        self._few: list[Floats32] = []
        self._count = 0
        self._origin = np.zeros(kernel_matrix.shape[1], np.float32)
        self._products: Products | None = None

    def add(self, phases: Floats32) -> None:
        """Add the Fourier phases of some frames, shape (n, n_baselines) [rad]."""
        self._count += len(phases)
        if self._products is None:
            self._few.append(phases)
            if self._count < max(2 * len(self._origin), _FEW_FRAMES):
                return
            phases, self._few = np.concatenate(self._few), []
            self._origin, self._products = phases.mean(axis=0), Products(len(self._origin))
        self._products.add(phases - self._origin)

    def about(self, mean_phases: Floats) -> NDArray[Any]:
        """Return the scatter, shape (n_kernels, n_kernels), given the frames' mean. Ask once."""
        if self._products is None:
            rows = self._rows(mean_phases)
            return rows.T @ rows
        # In float64, since K takes out phases that can be a thousand times those that it leaves.
        kernels = self._kernel_matrix
        upper = dtpttr(len(mean_phases), self._products.triangle())[0]
        upper[np.diag_indices_from(upper)] /= 2
        half = kernels @ dtrmm(1.0, upper, kernels.T)
        shift = kernels @ (mean_phases - self._origin)
        scatter = half + half.T - self._count * np.outer(shift, shift)
        # Where frames are all alike, rounding must not leave a negative variance.
        np.fill_diagonal(scatter, np.maximum(scatter.diagonal(), 0))
        return scatter

    def pool_about(self, mean_phases: Floats, pool: Products) -> Floats:
        """Add the scatter to a pool, in place of `about`, and return its diagonal."""
        if self._products is None:
            pool.add(rows := self._rows(mean_phases))
            return np.square(rows).sum(axis=0, dtype=np.float64)
        pool.add_triangle(lower_triangle(scatter := self.about(mean_phases)))
        return scatter.diagonal().astype(np.float64)

    def _rows(self, mean_phases: Floats) -> Floats32:
        residuals = np.concatenate(self._few)
        residuals -= mean_phases.astype(np.float32)
        return residuals @ self._in_float32.T
