"""The covariance of the kernel phases from frame to frame, also from fewer frames than kernels."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from adk_rt.analysis.data.epochs import Epoch, diagonal_of
from adk_rt.analysis.data.observable import Observable
from adk_rt.base.arrays import Floats, Floats32
from adk_rt.base.caching import cached_property
from adk_rt.base.eigen import eigh_in_place
from adk_rt.observation import Scatter
from adk_rt.optics.model import KernelModel

#: The paper trusts a sample covariance from this many frames for each kernel.
FRAMES_PER_KERNEL = 3

_MIN_SHRINKAGE = 0.01
_ROUNDING_RAD2 = 1e-14  # What float32 extraction leaves of frames that are all alike.
_STATED_COUNT = 10**6
_LEVEL_PRIOR_FRAMES = 10
# A variance from this many values is good to a third. From two frames, one mode's own can be near
# zero by chance, and would then rule the fit.
_SPECTRUM_SAMPLES = 20
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class FrameCovariance:
    """The covariance of one frame, pooled over the epochs."""

    #: (n_kernels, n_kernels) columns that make it white, the noisiest direction first
    basis: Floats32
    variances: Floats  #: (n_kernels,) along those directions, against white visibilities [rad²]
    _diagonal: Floats
    _whole: Callable[[], Floats]  # Few analyses need the matrix itself, which is large.
    n_apart: int = 0  #: the first directions, if they are of another kind than the rest

    @cached_property
    def matrix(self) -> Floats:
        """The covariance, shape (n_kernels, n_kernels) [rad²]."""
        return self._whole()

    def variance_of_mean(self, epoch: Epoch) -> float:
        """Return the epoch's noise as a multiple of this matrix: 1/count, in average seeing."""
        if epoch.scatter is None:
            return 1 / epoch.count
        power = np.mean(diagonal_of(epoch.scatter) / self._diagonal)
        level = (power + _LEVEL_PRIOR_FRAMES) / (epoch.count - 1 + _LEVEL_PRIOR_FRAMES)
        return float(level) / epoch.count

    def of_mean(self, epoch: Epoch) -> Floats:
        """Return an epoch's own covariance, leaning on the pooled one as far as it lacks frames."""
        pooled = self.matrix * self.variance_of_mean(epoch)
        if epoch.scatter is None or epoch.scatter.ndim == 1 or epoch.count < 2:
            return pooled
        trust = min(1.0, epoch.count / (FRAMES_PER_KERNEL * len(self.matrix)))
        own = epoch.scatter / ((epoch.count - 1) * epoch.count)
        # The last term keeps a stated or noise-free matrix of low rank invertible.
        return trust * own + (1 - trust + 1e-12) * pooled


def as_sampled(epoch: Epoch) -> Epoch:
    """Express a stated covariance as the scatter of many frames, so that all epochs look alike."""
    if epoch.covariance is None:
        return epoch
    scatter = np.nan_to_num(epoch.covariance) * (_STATED_COUNT * (_STATED_COUNT - 1.0))
    return replace(epoch, count=_STATED_COUNT, scatter=scatter, covariance=None)


def pool_covariance(
    epochs: Sequence[Epoch], observable: Observable, pooled_scatter: Scatter | None = None
) -> FrameCovariance:
    """Pool the epochs' scatter, and shrink it towards noise that depends on radius alone.

    `pooled_scatter` gives the correlations for epochs that hold only their diagonals.
    """
    n_kernels = observable.n_values
    freedom = max(1, sum(epoch.count - 1 for epoch in epochs))
    modes, inverse = radial_modes(observable)
    sample = _summed_scatter(epochs, n_kernels, pooled_scatter)
    diagonal = sample.diagonal() / freedom
    # Ranking the directions against white noise on the visibilities frees them of K's basis.
    in_modes = np.matmul(modes.T @ sample, modes, out=sample)
    shrinkage = max(_MIN_SHRINKAGE, n_kernels / (n_kernels + FRAMES_PER_KERNEL * freedom))
    target = shrinkage * smooth_spectrum(in_modes.diagonal() / freedom, freedom)
    in_modes *= (1 - shrinkage) / freedom
    in_modes[np.diag_indices(n_kernels)] += target
    variances, vectors = eigh_in_place(in_modes)
    variances = np.maximum(variances[::-1], target.min())
    basis = modes @ vectors[:, ::-1].astype(np.float32)
    basis /= np.sqrt(variances).astype(np.float32)

    def whole() -> Floats:
        root = np.sqrt(target)[:, None] * inverse
        summed = _summed_scatter(epochs, n_kernels, pooled_scatter)
        return (1 - shrinkage) / freedom * summed + root.T @ root

    diagonal = (1 - shrinkage) * diagonal + target @ inverse**2
    return FrameCovariance(basis, variances, diagonal, whole)


def smooth_spectrum(variances: Floats | Floats32, freedom: int) -> Floats:
    """Average the variances of neighbouring radial modes, and keep them above rounding."""
    reach = max(len(variances) // 100, _SPECTRUM_SAMPLES // (2 * max(freedom, 1)))
    spectrum = uniform_filter1d(variances.astype(np.float64), 1 + 2 * reach, mode="nearest")
    return np.maximum(spectrum, max(1e-9 * spectrum.max(), _ROUNDING_RAD2))


def _summed_scatter(epochs: Sequence[Epoch], n_kernels: int, pooled: Scatter | None) -> Floats:
    total, diagonal = np.zeros((n_kernels, n_kernels)), np.zeros(n_kernels)
    for epoch in epochs:
        if epoch.scatter is not None:
            summed = diagonal if epoch.scatter.ndim == 1 else total
            summed += epoch.scatter
    if pooled is None:
        total[np.diag_indices(n_kernels)] += diagonal
    else:  # The pool also holds bins that are left out, so only its shape is taken.
        shape = pooled.matrix()
        shape *= diagonal.sum() / max(np.trace(shape, dtype=float), _ROUNDING_RAD2)
        total += shape
    return total


@functools.lru_cache(maxsize=2)
def radial_modes(observable: Observable) -> tuple[Floats32, Floats32]:
    """Return combinations of kernels ordered by the radius that they see, and their inverse.

    They diagonalise both white noise on the visibilities, and pixel noise that falls off from the
    star as a Gaussian, whose covariance between baselines u and u′ is g(u − u′) − g(u + u′) in
    phase, and g(u − u′) + g(u + u′) in amplitude.
    """
    parities = (-1, 1) if observable.has_amplitudes else (-1,)
    modes, inverse = by_radius(observable.matrix, observable.geometry.model, parities)
    return modes.astype(np.float32), inverse.astype(np.float32)


def by_radius(matrix: Floats, model: KernelModel, parities: Sequence[int]) -> tuple[Floats, Floats]:
    """As `radial_modes`, for a matrix on phases (parity −1), amplitudes (1), or both in turn."""
    moduli = np.tile(model.redundancy / model.redundancy.mean(), len(parities))
    root = _root_of_gram(matrix / moduli)
    # The order of the modes needs no more than single precision.
    rows = scipy.linalg.solve_triangular(
        root.astype(np.float32), (matrix / moduli).astype(np.float32), lower=True
    )
    parts = zip(np.split(rows, len(parities), axis=1), parities, strict=True)
    near_star = functools.reduce(np.add, (p @ _overlaps(model, sign) @ p.T for p, sign in parts))
    del rows, parts
    vectors = eigh_in_place(near_star)[1]
    return scipy.linalg.solve_triangular(root, vectors, "T", lower=True), (root @ vectors).T


def _root_of_gram(rows: Floats) -> Floats:
    gram = rows @ rows.T
    gram[np.diag_indices_from(gram)] += 1e-12 * np.trace(gram) / len(gram)
    return scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True)


def _overlaps(model: KernelModel, parity: int) -> Floats32:
    """Return g(u − u′) ± g(u + u′) for each pair of baselines."""
    spacings = model.baselines_m / model.shortest_m
    overlaps = np.zeros((len(spacings),) * 2, np.float32)
    for first in range(0, len(spacings), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        for way, sign in ((1, 1), (-1, parity)):
            squares = np.minimum(cdist(spacings[rows], way * spacings, "sqeuclidean"), 50)
            overlaps[rows] += sign * np.exp(-0.5 * squares, dtype=np.float32)
    return overlaps
