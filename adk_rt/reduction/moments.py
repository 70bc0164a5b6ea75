"""The scatter of kernel phases, from Fourier phases frame by frame."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import strmm
from scipy.linalg.lapack import stpttr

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

    def __init__(self, kernel_matrix: Floats32) -> None:
        self._kernel_matrix = kernel_matrix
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

    def about(self, mean_phases: Floats) -> Floats32:
        """Return the scatter, shape (n_kernels, n_kernels), given the frames' mean. Ask once."""
        if self._products is None:
            rows = self._rows(mean_phases)
            return rows.T @ rows
        kernels = self._kernel_matrix
        upper = stpttr(len(mean_phases), self._products.triangle().astype(np.float32))[0]
        upper[np.diag_indices_from(upper)] /= 2
        half = kernels @ strmm(1.0, upper, kernels.T)
        shift = kernels @ (mean_phases - self._origin).astype(np.float32)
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
        return residuals @ self._kernel_matrix.T
