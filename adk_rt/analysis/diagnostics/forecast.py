"""What more frames and more rotation will bring."""

import numpy as np
from numpy.typing import ArrayLike

from adk_rt.analysis.data.coming import Future
from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.noise.drift import DriftWhitener
from adk_rt.analysis.result import Analysis, Forecast
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.sources.templates import faint_source_phases
from adk_rt.base.arrays import Floats
from adk_rt.optics.geometry import Geometry

FORECAST_MINUTES = (5.0, 10.0, 20.0)

_POSITION_ANGLES = 6


def forecast_depth(analysis: Analysis, found: Solution, future: Future) -> Forecast:
    """Return an analysis's curves after some more minutes, if the weather holds."""
    gains = np.array([depth_gain(analysis, found, future, each) for each in FORECAST_MINUTES])
    curves = (analysis.curve_contrast * gains, analysis.detection_contrast * gains)
    return Forecast(analysis.curve_separation_mas, FORECAST_MINUTES, *curves)


def held_forecast(analysis: Analysis, before: Analysis) -> Forecast | None:
    """Return an analysis's forecast, with the gains of one that was made some seconds before."""
    if before.forecast is None:
        return None
    gains = before.forecast.contrast / np.maximum(before.curve_contrast, 1e-300)
    curves = (analysis.curve_contrast * gains, analysis.detection_contrast * gains)
    return Forecast(analysis.curve_separation_mas, FORECAST_MINUTES, *curves)


def depth_gain(analysis: Analysis, found: Solution, future: Future, minutes: float) -> Floats:
    """Return the factor by which more minutes deepen each ring of an analysis's curves."""
    # A candidate that is not detected is part of the noise.
    now = (found if found.detected else found.search.no_sources).whitener
    assert isinstance(now, DriftWhitener)
    later = now.follow(_continued(now.noise.series, future, minutes))
    variance = now.mean_norms() / later.mean_norms(_later_variances(now, later))
    if now.levels is not None and not now.noise.series.calibrated:
        # What a ring holds beyond the modelled noise is drift that looks like a companion. More
        # frames do not average it down, and only rotation tells the two apart.
        walks = [
            w.mean_norms(np.outer(w.noise.modes.slowness, now.variances[0])) for w in (now, later)
        ]
        unmodelled = np.maximum(1 - now.rings.excess**-2, 0)
        variance += unmodelled * np.maximum(walks[0] / walks[1] - variance, 0)
    rings_mas = now.noise.templates.field.rings_mas
    return np.interp(analysis.curve_separation_mas, rings_mas, np.minimum(variance, 1) ** -0.5)


def _continued(series: Series, future: Future, minutes: float) -> Series:
    """Add the coming bins to the last visit. A calibrator stays the last epoch."""
    n = int(series.on_target.sum())
    coming = future.epochs(minutes, series.epochs[n - 1])
    bias = np.insert(series.bias, [n] * len(coming), series.bias[n - 1], axis=0)
    return Series((*series.epochs[:n], *coming, *series.epochs[n:]), bias)


def _later_variances(now: DriftWhitener, later: DriftWhitener) -> Floats:
    """Return the variance of each pair of modes in a longer series, as `variances` does."""
    variances, slowness = later.variances.copy(), later.noise.modes.slowness
    if now.levels is not None:
        # The fitted slope rests on the one or two slowest modes, and is too unsure to carry on.
        # Beyond them, the drift goes on as a random walk.
        slowest = now.noise.modes.slowness[0]
        beyond = np.maximum(slowness / slowest, 1) ** (1 / now.levels.slope)
        variances[: len(slowness)] = now.levels.variances(np.minimum(slowness, slowest) * beyond)
    if now.mismatch is not None:
        # A calibrator's mismatch stays, but for the frames' own noise in it, which is 1.
        before = now.variances[-1]
        variances[-1] -= (variances[-1] / before - 1) * np.minimum(before, 1)
    return variances


def adk_throughput(geometry: Geometry, angles_deg: ArrayLike, separations_mas: ArrayLike) -> Floats:
    """Return the share of a companion's signal that survives ADK over equally long bins."""
    angles, shares = np.radians(np.asarray(angles_deg, float)), []
    turns = (np.arange(_POSITION_ANGLES)[:, None] * np.pi / _POSITION_ANGLES - angles).ravel()
    for separation in np.asarray(separations_mas, float):
        phases = faint_source_phases(np.full(len(turns), separation), turns, geometry)
        signal = (phases @ geometry.model.kernel_matrix.T).reshape(
            _POSITION_ANGLES, len(angles), -1
        )
        shares.append(
            np.sqrt(signal.var(axis=1).sum() / max(np.mean(signal**2, axis=1).sum(), 1e-300))
        )
    return np.array(shares)
