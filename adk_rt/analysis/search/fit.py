"""The Levenberg-Marquardt fit of one or more companions, and its errors."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares

from adk_rt.analysis.noise.whitener import Whitener
from adk_rt.analysis.sources.binary import Source
from adk_rt.base.arrays import Floats

#: At a flux ratio of 1 the visibility can vanish, and its phase has no meaning.
MAX_FLUX_RATIO = 0.95
_MIN_FLUX_RATIO = 1e-12
#: How often a fit may evaluate its model, the start included.
MAX_STEPS = 30

#: Gives the sources' signal and its derivatives, as `textbook_signal` does.
Model = Callable[[Sequence[Source]], tuple[Floats, Floats]]


def fit_sources(
    start: Sequence[Source],
    kernels: Floats,
    model: Model,
    range_mas: tuple[float, float],
    whitener: Whitener,
    max_steps: int = MAX_STEPS,
) -> tuple[Source, ...]:
    """Fit a model to kernel phases, shape (n_epochs, n_kernels), within a range of separation."""
    data = whitener.apply(kernels).ravel()
    if len(data) < 3 * len(start):
        return tuple(start)
    bounds = _Bounds(*range_mas)

    @functools.lru_cache(maxsize=1)
    def evaluate(free: tuple[float, ...]) -> tuple[Floats, Floats]:
        sources, slopes = bounds.sources(np.array(free))
        signal, jacobian = whitened_model(sources, model, whitener)
        return signal - data, jacobian * slopes

    solution = least_squares(
        lambda free: evaluate(tuple(free))[0],
        bounds.free(start),
        lambda free: evaluate(tuple(free))[1],
        method="lm",
        x_scale="jac",
        ftol=1e-3 / len(data),
        max_nfev=max_steps,
    )
    return bounds.sources(solution.x)[0]


def source_covariance(sources: Sequence[Source], model: Model, whitener: Whitener) -> Floats:
    """Return the covariance of each source's separation [mas], angle [rad] and flux ratio."""
    jacobian = whitened_model(sources, model, whitener)[1]
    scale = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    correlation = (jacobian / scale).T @ (jacobian / scale)
    # The ridge turns a direction that the data leave free into a huge error, not a failure.
    return np.linalg.inv(correlation + 1e-12 * np.eye(len(scale))) / np.outer(scale, scale)


def whitened_model(
    sources: Sequence[Source], model: Model, whitener: Whitener
) -> tuple[Floats, Floats]:
    """Return the model, shape (n_values,), and its Jacobian, shape (n_values, 3·n_sources)."""
    signal, slopes = model(sources)
    both = whitener.apply(np.concatenate([signal[:, None], slopes], axis=1))
    columns = np.moveaxis(both, 1, -1).reshape(-1, both.shape[1])
    return columns[:, 0], columns[:, 1:]


class _Bounds:
    """Keeps separation and flux in range by writing each as the squared sine of a free number."""

    def __init__(self, nearest_mas: float, furthest_mas: float) -> None:
        self._low = np.array([nearest_mas, 0, _MIN_FLUX_RATIO])
        self._span = np.array([furthest_mas, 1, MAX_FLUX_RATIO]) - self._low
        self._bounded = np.array([True, False, True])

    def free(self, sources: Sequence[Source]) -> Floats:
        values = np.array(
            [(s.separation_mas, np.radians(s.position_angle_deg), 1 / s.contrast) for s in sources]
        )
        share = np.clip((values - self._low) / self._span, [1e-4, 0, 1e-15], 1 - 1e-4)
        return np.where(self._bounded, np.arcsin(np.sqrt(share)), values).ravel()

    def sources(self, free: Floats) -> tuple[tuple[Source, ...], Floats]:
        """Return the sources, and the derivative of each parameter by its free number."""
        free = free.reshape(-1, 3)
        values = np.where(self._bounded, self._low + self._span * np.sin(free) ** 2, free)
        slopes = np.where(self._bounded, self._span * np.sin(2 * free), 1)
        sources = (
            Source(r, np.degrees(angle) % 360, 1 / flux) for r, angle, flux in values.tolist()
        )
        return tuple(sources), slopes.ravel()
