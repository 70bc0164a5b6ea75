"""The `drift` noise model: the frames' own noise, plus a bias that wanders, plus what is left.

Time is split into modes from slow to fast, and kernel space into the modes of the frame covariance.
Each pair of modes gets a variance, fitted to the residuals; see docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.ndimage import convolve1d
from scipy.special import softmax

from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.noise.covariance import FrameCovariance
from adk_rt.analysis.noise.rings import RingSamples, measure_rings
from adk_rt.analysis.noise.whitener import RingNoise
from adk_rt.analysis.sources.templates import Grams, RingTemplates
from adk_rt.base.arrays import Complexes, Floats
from adk_rt.base.caching import cached_property

_MEMORY_IN_SPANS = 0.75
_DRIFT_RATIOS = np.logspace(-2, 4, 19)
_SLOPES = (0.5, 1.0, 1.5, 2.0)
_SHARED_VALUES = 40
_MIN_SHARED_KERNELS = 6
_MIN_VARIANCE = 1e-3
# Held products that fit each ring's mean norm this well move a pixel's S/N by about 1 %.
_MAX_HELD_MISFIT = 0.1


@dataclass(frozen=True, eq=False)
class TimeModes:
    """Combinations of epochs in which the frames' noise is white and a drift is uncorrelated."""

    #: (n_modes, n_epochs) first those free of a static bias, slowest first; then, unless the
    #: analysis is ADK, the mean of the target less any calibrator
    mixing: Floats
    slowness: Floats  #: (n_free,) how much of a drift each bias-free mode takes up

    @classmethod
    def of(cls, series: Series, noise: "DriftNoise") -> "TimeModes":
        variances = np.array([noise.frames.variance_of_mean(e) for e in series.epochs])
        target = series.on_target
        is_adk = series.bias.size > 0 and not series.calibrated
        bias = series.bias if is_adk else np.column_stack([target, ~target]).astype(float)
        contrasts = scipy.linalg.null_space(bias.T).T
        mixing, slowness = np.empty((0, len(series))), np.empty(0)
        if len(contrasts):
            lags = np.abs(series.times_s[:, None] - series.times_s)
            drift = np.exp(-lags / noise.memory_s) * noise.typical_variance
            slowness, vectors = scipy.linalg.eigh(
                contrasts @ drift @ contrasts.T, contrasts * variances @ contrasts.T
            )
            mixing, slowness = (vectors.T @ contrasts)[::-1], np.maximum(slowness[::-1], 1e-9)
            mixing = mixing * np.copysign(1, mixing[:, :1])  # Channels must agree on the signs.
        if not is_adk:
            mean = np.where(target, 1 / variances / np.sum(1 / variances[target]), -1.0)
            mixing = np.vstack([mixing, mean / np.sqrt(mean**2 @ variances)])
        return cls(mixing, slowness)


@dataclass(frozen=True, eq=False)
class Levels:
    """The variance of each kernel mode against slowness: white·(1 + ratio·slowness^slope)."""

    slope: float
    log_white: Floats  #: (n_kernels,)
    odds: Floats  #: (n_ratios, n_kernels) the probability of each of the tried ratios

    @classmethod
    def fit(cls, power: Floats, slowness: Floats, n_apart: int = 0) -> "Levels":
        """Fit squared residuals, shape (n_free, n_kernels), sharing between like kernel modes."""
        kinds = (_share(each) for each in np.hsplit(power, [n_apart]) if each.size)
        shared, samples = map(np.hstack, zip(*kinds, strict=True))
        fits = []
        for slope in _SLOPES:
            shapes = 1 + np.outer(_DRIFT_RATIOS, slowness**slope)
            log_white = np.log(np.maximum((1 / shapes) @ shared / len(slowness), _MIN_VARIANCE))
            cost = log_white + np.log(shapes).mean(axis=1, keepdims=True)
            # Averaging over the ratios, unlike picking one, is smooth in the data.
            odds = softmax(-0.5 * samples * cost, axis=0)
            fits.append((np.sum(odds * cost), cls(slope, np.sum(odds * log_white, axis=0), odds)))
        return min(fits, key=lambda fit: round(fit[0], 6))[1]

    def variances(self, slowness: Floats) -> Floats:
        """Return the variances, shape (len(slowness), n_kernels)."""
        shapes = np.log1p(np.outer(slowness**self.slope, _DRIFT_RATIOS))
        return np.exp(self.log_white + shapes @ self.odds)


def _share(power: Floats) -> tuple[Floats, Floats]:
    """Average over neighbouring kernel modes; also return how many values each average holds."""
    box = np.ones(1 + 2 * max(_MIN_SHARED_KERNELS, _SHARED_VALUES // len(power)))
    counts = convolve1d(np.ones(power.shape[1]), box, mode="constant")
    return convolve1d(power, box, axis=1, mode="constant") / counts, counts * len(power)


@dataclass(frozen=True, eq=False)
class DriftNoise:
    """The noise of one series. What is slow to build is shared, and held between refits."""

    series: Series
    frames: FrameCovariance
    templates: RingTemplates  #: in the basis of `frames`
    memory_s: float  #: the drift's assumed time scale
    typical_variance: float  #: of an epoch's mean, as a multiple of the frame covariance
    #: The whitener of the same series with fewer frames, if this noise follows one
    earlier: "DriftWhitener | None" = None

    @classmethod
    def of(cls, series: Series, frames: FrameCovariance, templates: RingTemplates) -> "DriftNoise":
        targets = [epoch for epoch in series.epochs if epoch.role == "target"]
        span_s = max(
            np.ptp([epoch.time_s for epoch in targets if epoch.group == visit])
            for visit in {epoch.group for epoch in targets}
        )
        typical = 1 / np.mean([1 / frames.variance_of_mean(epoch) for epoch in targets])
        return cls(series, frames, templates, max(_MEMORY_IN_SPANS * span_s, 1e-3), float(typical))

    @cached_property
    def modes(self) -> TimeModes:
        return TimeModes.of(self.series, self)

    @cached_property
    def rotations(self) -> Complexes:
        """What each time mode does to the templates' harmonics, shape (n_modes, n_harmonics)."""
        return self.modes.mixing @ self.templates.rotations(self.series)

    def to_modes(self, kernels: Floats) -> Floats:
        """Take values of shape (n_epochs, ..., n_kernels) to the modes of time and of kernels."""
        mixed = np.tensordot(self.modes.mixing, kernels, axes=1)
        # With the bias gone, single precision is ample.
        rotated = mixed.reshape(-1, mixed.shape[-1]).astype(np.float32) @ self.frames.basis
        return rotated.reshape(mixed.shape).astype(np.float64)

    @property
    def rough_whiteners(self) -> list["DriftWhitener"]:
        """The frames' scatter alone; and equal weights, as a companion's motion enters that too."""
        unweighted = self.frames.variances.mean() / self.frames.variances
        rings = RingNoise.as_modelled(self.templates.field)
        return [DriftWhitener(self, rings), DriftWhitener(self, rings, unfitted=unweighted)]

    def fit(self, residual: Floats, fitted_mas: Sequence[float] = ()) -> "DriftWhitener":
        fitted, samples = self.sampled(residual)
        return replace(fitted, rings=measure_rings(samples, fitted_mas))

    def sampled(self, residual: Floats) -> tuple["DriftWhitener", RingSamples]:
        """Fit the modes' variances, and sample the noise that they leave in the map."""
        values, slowness = self.to_modes(residual), self.modes.slowness
        power = values[: len(slowness)] ** 2
        levels = Levels.fit(power, slowness, self.frames.n_apart) if len(slowness) else None
        # Nothing but this one difference tells how unlike the calibrator's bias is the target's.
        mismatch = _share(values[-1:] ** 2)[0][0] if self.series.calibrated else None
        fitted = DriftWhitener(self, RingNoise.as_modelled(self.templates.field), levels, mismatch)
        samples = RingSamples.of(self.templates, self.rotations, values, fitted.variances, slowness)
        return fitted, samples


@dataclass(frozen=True, eq=False)
class DriftWhitener:
    """Divides each mode by its fitted noise."""

    noise: DriftNoise
    rings: RingNoise
    levels: Levels | None = None
    mismatch: Floats | None = None  #: (n_kernels,) the variance of target less calibrator
    unfitted: Floats | float = 1.0  #: (n_kernels,) the variances if there are no levels

    @cached_property
    def variances(self) -> Floats:
        """The variance of each pair of modes, shape (n_modes, n_kernels)."""
        modes = self.noise.modes
        variances = np.full((len(modes.mixing), len(self.noise.frames.basis)), self.unfitted)
        if self.levels is not None:
            # A mean over the night drifts at least as much as the slowest change within it.
            slowness = np.append(modes.slowness, modes.slowness[0])
            variances = self.levels.variances(slowness[: len(variances)])
        if self.mismatch is not None:
            variances[-1] = np.maximum(self.mismatch, _MIN_VARIANCE)
        return variances

    @property
    def freedom(self) -> int:
        return self.variances.size

    @cached_property
    def norms(self) -> Floats:
        earlier = self.noise.earlier
        if earlier is not None:
            norms, misfit = self._norms_from(earlier._grams)
            if misfit < _MAX_HELD_MISFIT:
                return norms
        return self._norms_from(self.noise.templates.grams(1 / self.variances))[0]

    def _norms_from(self, grams: Grams) -> tuple[Floats, float]:
        """Take each ring's shape from some products. Also return how far they miss its mean."""
        templates, rotations = self.noise.templates, self.noise.rotations
        by_mode, field = grams.nearest(1 / self.variances), templates.field
        means = templates.ring_norms(rotations, by_mode.T @ grams.by_kernel) + 1e-300
        gains = self.mean_norms() / means
        shapes = templates.norms(rotations, by_mode, grams)
        return shapes * np.interp(field.polar[0], field.rings_mas, gains), np.abs(gains - 1).max()

    @cached_property
    def _grams(self) -> Grams:
        """These are large, so only a whitener that is followed keeps them."""
        return self.noise.templates.grams(1 / self.variances)

    def mean_norms(self, variances: Floats | None = None) -> Floats:
        """Return |x|² averaged around each of the field's rings, under this noise or another."""
        weights = 1 / (self.variances if variances is None else variances)
        return self.noise.templates.ring_norms(self.noise.rotations, weights) + 1e-300

    def apply(self, kernels: Floats) -> Floats:
        sigma = np.expand_dims(np.sqrt(self.variances), tuple(range(1, kernels.ndim - 1)))
        return self.noise.to_modes(kernels) / sigma

    def correlate(self, whitened: Floats) -> Floats:
        weighted = whitened / np.sqrt(self.variances)
        return self.noise.templates.correlate(self.noise.rotations, weighted)

    def follow(self, series: Series) -> "DriftWhitener":
        noise, mismatch = replace(self.noise, series=series, earlier=self), self.mismatch
        if mismatch is not None:
            # A difference in bias stays the same in radians while the mean grows more precise.
            mismatch = (
                mismatch * (noise.modes.mixing[-1, -1] / self.noise.modes.mixing[-1, -1]) ** 2
            )
        return replace(self, noise=noise, mismatch=mismatch)
