"""What `adv` measures, and how noisy it is. docs/explanation/mathematics.md says why."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from adk_rt.analysis.data.epochs import Epoch
from adk_rt.analysis.data.field import Field
from adk_rt.analysis.data.observable import Observable
from adk_rt.analysis.data.visibilities import Visibilities, nonzero, values_of
from adk_rt.analysis.noise.covariance import FrameCovariance, by_radius, smooth_spectrum
from adk_rt.analysis.noise.learned import fast_changes, without_drift
from adk_rt.base.arrays import Complexes, Floats, Floats32
from adk_rt.base.eigen import eigh_in_place
from adk_rt.extract.wedge import hole_pairs
from adk_rt.observation import stacked
from adk_rt.optics.geometry import Geometry

# The stored scatter has seven digits, and speckles outweigh the quietest directions by four.
_MIN_SHRINKAGE = 1e-3
# Smooth patterns take one amplitude in so many at most, which only a mask's few baselines feel.
_AMPLITUDES_PER_PATTERN = 3


@functools.lru_cache(maxsize=2)
def whole_visibilities(geometry: Geometry, *, amplitudes: bool = True) -> Observable:
    """Return the phases that kernels leave out, the log amplitudes, and last the kernel phases.

    Each part is in radial modes. None sees a shift of the image, or the star's flux.
    """
    model = geometry.model
    weights = model.redundancy / model.redundancy.mean()
    kernels = model.kernel_matrix / weights
    # Extraction takes each hole's piston out of a mask's phases, and leaves the closure phases.
    seen = np.vstack([kernels, model.baselines_m.T * weights])
    others = kernels[:0] if hole_pairs(model) else _complement(seen)
    moduli = _complement(_smooth_patterns(geometry) * weights) if amplitudes else kernels[:0]
    others, moduli, kernels = (
        by_radius(rows * weights, model, (parity,))[0].T @ rows * weights if len(rows) else rows
        for rows, parity in ((others, -1), (moduli, 1), (kernels, -1))
    )
    matrix = np.vstack([others, np.zeros_like(moduli), kernels])
    if amplitudes:
        matrix = np.hstack([matrix, np.pad(moduli, ((len(others), len(kernels)), (0, 0)))])
    return Observable(geometry, matrix, of_means=True)


def _smooth_patterns(geometry: Geometry) -> Floats:
    """Return what clouds, seeing, jitter, dispersion and the wind's halo add to log amplitudes.

    Each is a smooth function of the baseline, whereas a companion makes ripples. The halo is fixed
    on the sky, so rotation would not remove it. The shape is (n_patterns, n_baselines).
    """
    model = geometry.model
    length, angle = model.lengths_m / model.longest_m, np.arctan2(*model.baselines_m.T[::-1])
    # A blur goes as the baseline's square. What a lagging loop leaves of Kolmogorov turbulence has
    # a spectrum k^(−5/3)·cos², and so a correlation that falls as its cube root.
    profiles = np.ones_like(length), length**2, length ** (-1 / 3)
    stretched = [each * wave(2 * angle) for each in profiles for wave in (np.cos, np.sin)]
    most = max(1, model.n_baselines // _AMPLITUDES_PER_PATTERN)
    return np.array([*profiles, np.log(length), *stretched][:most])


def _complement(rows: Floats) -> Floats:
    """Return orthonormal rows that are orthogonal to some others."""
    return scipy.linalg.qr(rows.T)[0].T[len(rows) :]


def visibility_covariance(
    epochs: Sequence[Epoch], observable: Observable, field: Field, kernels: FrameCovariance
) -> FrameCovariance:
    """Return the frames' covariance in `whole_visibilities`, with the learned drift weighed in.

    Bins keep no scatter of their own in these values, so their levels stay those of `kernels`.
    """
    by_visit: dict[int, list[Visibilities]] = {}
    for epoch in epochs:
        assert epoch.visibilities is not None
        by_visit.setdefault(epoch.group, []).append(epoch.visibilities)
    width, freedom, changes = observable.matrix.shape[1], 0, []
    sample = np.zeros((width, width), np.float32)
    for visit in by_visit.values():
        counts, times_s, angles_deg, series = (
            stacked([part.slices for part in visit], name)
            for name in ("count", "time_s", "angle_deg", "visibilities")
        )
        mean, scatter = counts @ series / counts.sum(), visit[0].scatter
        relative = _relative(_relative(scatter.matrix(), mean).T, mean)
        sample += relative[:width, :width]
        freedom += scatter.freedom
        mixing = fast_changes(counts, times_s, angles_deg, field)
        changes.append(mixing @ values_of(series, mean, observable))
    sample /= max(freedom, 1)
    # The logarithm of a faint baseline's mean has noise of the second order too, of its own.
    second = np.minimum(sample.diagonal() / np.median([epoch.count for epoch in epochs]), 1)
    sample[np.diag_indices(width)] *= 1 + second
    sample = observable.matrix32 @ sample @ observable.matrix32.T
    n_first = observable.n_values - observable.geometry.model.n_kernels
    basis, variances = _whitening(sample, freedom, n_first)
    basis = without_drift(basis, np.vstack(changes))
    return replace(kernels, basis=basis, variances=variances, n_apart=n_first)


def _whitening(sample: Floats32, freedom: int, n_first: int) -> tuple[Floats32, Floats]:
    """Whiten the first values, and then what they do not foretell of the kernel phases.

    Aberrations drift mostly in the first. Modes that mixed the two would all drift, where photon
    noise hides that difference from the frames' scatter.
    """
    n = len(sample)
    # Little is needed, since each mode's level is fitted again to the bins. Of the powers 1, 2 and
    # 4, this went deepest near the star. It sets the depth alone, and no probability.
    shrinkage = max(_MIN_SHRINKAGE, (n / (n + freedom)) ** 4)
    target = shrinkage * smooth_spectrum(sample.diagonal(), freedom)
    shrunk = (1 - shrinkage) * sample + np.diag(target.astype(np.float32))
    basis, variances = np.zeros((n, n), np.float32), np.empty(n)
    for part in (slice(0, n_first), slice(n_first, n))[n_first == 0 :]:
        before = slice(0, part.start)
        foretold = basis[before, before].T @ shrunk[before, part]
        foretold *= _real_share(foretold / np.sqrt(shrunk.diagonal()[part]), freedom)
        own, vectors = eigh_in_place(shrunk[part, part] - foretold.T @ foretold)
        variances[part] = np.maximum(own[::-1], max(target[part].min(), np.spacing(own[-1])))
        basis[part, part] = vectors[:, ::-1] / np.sqrt(variances[part])
        basis[before, part] = -basis[before, before] @ (foretold @ basis[part, part])
    return basis, variances


def _real_share(correlations: Floats32, freedom: int) -> Floats32:
    """Return how much of each row's power is more than chance gives so many samples, (n, 1).

    Each correlation that is used costs 1/freedom of the variance, and most are chance alone.
    """
    power = freedom * np.mean(correlations**2, axis=1, keepdims=True)
    return 1 - 1 / np.maximum(power, 1)


def _relative(rows: Floats32, mean: Complexes) -> Floats32:
    """Take rows of real and imaginary parts to changes of phase and of log amplitude."""
    (real, imaginary), inverse = np.hsplit(rows, 2), (1 / nonzero(mean)).astype(np.complex64)
    phases = real * inverse.imag + imaginary * inverse.real
    return np.hstack([phases, real * inverse.real - imaginary * inverse.imag])
