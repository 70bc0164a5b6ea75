"""The paper's noise models, `per-bin` and `paper`, without its (n_kernels·n_bins)² matrices.

Projecting out a static bias and whitening equals least squares with the bias as a free parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.data.field import Field
from adk_rt.analysis.data.observable import Observable
from adk_rt.analysis.noise.covariance import FrameCovariance
from adk_rt.analysis.noise.whitener import MatchedFilter, RingNoise
from adk_rt.analysis.sources.templates import PixelTemplates
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property

_ENOUGH_SPARE_BINS = 4


@dataclass(frozen=True, eq=False)
class BinNoise:
    """Each bin's own covariance, optionally re-evaluated from the spread between the bins."""

    series: Series
    frames: FrameCovariance
    observable: Observable  #: of phases alone
    field: Field
    reevaluate: bool
    rough_whiteners: Sequence[
        MatchedFilter
    ]  #: of the pooled scatter, whose maps cost a hundredth of these

    @cached_property
    def _per_bin(self) -> "BinWhitener":
        return BinWhitener(self, np.zeros(self.observable.n_values))

    def fit(self, residual: Floats, fitted_mas: Sequence[float] = ()) -> "BinWhitener":
        if not self.reevaluate:
            return self._per_bin
        bias = self.series.bias if self.series.bias.size else np.ones((len(residual), 1))
        spread = residual - bias @ np.linalg.lstsq(bias, residual)[0]
        variance, expected = np.mean(spread**2, axis=0), np.diagonal(self.frames.matrix)
        # From a few bins a kernel's own variance can be near zero by chance, and rule the fit.
        trust = min(1.0, (len(bias) - bias.shape[1]) / _ENOUGH_SPARE_BINS)
        typical = expected * np.mean(variance / expected)
        return BinWhitener(self, trust * variance + (1 - trust) * typical)


@dataclass(frozen=True, eq=False)
class BinWhitener:
    """Whitens each bin about the least-squares bias: the paper's L₂·W_s."""

    noise: BinNoise
    added_variance: Floats  #: (n_kernels,) on the diagonal of every bin's covariance [rad²]

    @property
    def _subtracts_calibrator(self) -> bool:
        # The paper treats a calibrator's error as independent from bin to bin.
        return self.noise.reevaluate and self.noise.series.calibrated

    @cached_property
    def _bias(self) -> Floats:
        bias = self.noise.series.bias
        return bias[:-1, :0] if self._subtracts_calibrator else bias

    @cached_property
    def _roots(self) -> list[Floats]:
        """W_i, with W_iᵀW_i the inverse of bin i's covariance."""
        frames, epochs = self.noise.frames, self.noise.series.epochs
        common = np.diag(self.added_variance)
        if self._subtracts_calibrator:
            common, epochs = common + frames.of_mean(epochs[-1]), epochs[:-1]
        return [_inverse_root(frames.of_mean(epoch) + common) for epoch in epochs]

    @cached_property
    def _biases(self) -> list[tuple[list[int], Floats]]:
        """For each bias, its epochs and the inverse root of their summed precision."""
        biases = []
        for column in self._bias.T:
            rows, precision = np.flatnonzero(column).tolist(), np.zeros_like(self._roots[0])
            for row in rows:
                precision += self._roots[row].T @ self._roots[row]
            biases.append((rows, _inverse_root(precision)))
        return biases

    @property
    def freedom(self) -> int:
        return (len(self._bias) - self._bias.shape[1]) * len(self.added_variance)

    @cached_property
    def rings(self) -> RingNoise:
        return RingNoise.as_modelled(self.noise.field)

    def apply(self, kernels: Floats) -> Floats:
        if self._subtracts_calibrator:
            kernels = kernels[:-1] - kernels[-1]
        whitened = np.array([x @ root.T for x, root in zip(kernels, self._roots, strict=True)])
        for rows, root in self._biases:
            bias = sum(whitened[i] @ self._roots[i] for i in rows) @ root.T @ root
            whitened[rows] -= np.array([bias @ self._roots[i].T for i in rows])
        return whitened

    def correlate(self, whitened: Floats) -> Floats:
        # The data are already free of the bias, so the templates need no projection.
        kernel_matrix = self.noise.observable.matrix
        weights = [z @ root @ kernel_matrix for z, root in zip(whitened, self._roots, strict=True)]
        return np.sum([self._templates(row).correlate(w) for row, w in enumerate(weights)], axis=0)

    @cached_property
    def norms(self) -> Floats:
        kernel_matrix = self.noise.observable.matrix
        half = np.zeros(len(self.noise.field.polar[0]) // 2)
        absorbed = np.zeros((len(self._biases), len(half), len(kernel_matrix)))
        for row, root in enumerate(self._roots):
            whitened = self._templates(row).first_half().T @ (root @ kernel_matrix).T
            half += np.vecdot(whitened, whitened)
            for bias in np.flatnonzero(self._bias[row]):
                absorbed[bias] += whitened @ root
        for weighted, (_, root) in zip(absorbed, self._biases, strict=True):
            half -= np.sum((weighted @ root.T) ** 2, axis=1)
        return np.concatenate([half, np.flip(half)])

    def follow(self, series: Series) -> "BinWhitener":
        # Weights that lag a few seconds behind the counts cost nothing that shows.
        if [e.key for e in series.epochs] == [e.key for e in self.noise.series.epochs]:
            return self
        return BinWhitener(replace(self.noise, series=series), self.added_variance)

    def _templates(self, row: int) -> PixelTemplates:
        noise = self.noise
        return PixelTemplates.build(noise.series, row, noise.observable.geometry, noise.field)


def _inverse_root(covariance: Floats) -> Floats:
    lower = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
    return scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
