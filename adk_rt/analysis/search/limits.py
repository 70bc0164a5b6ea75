"""How bright a companion must be for the search to detect it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, chndtrinc, ndtri

from adk_rt.analysis.noise.whitener import RingNoise
from adk_rt.analysis.search.significance import level_for, log_false_alarms
from adk_rt.analysis.search.solution import Solution
from adk_rt.base.arrays import Floats

_ENERGY_DETECTION, _ENERGY_FALSE_ALARM = 0.95, 0.01
_BISECTIONS = 14
_HIGHEST_SNR = 1e5
_NOISE_QUANTILES = ndtri((np.arange(200) + 0.5) / 200)
# Near the star, a companion's signal falls short of a faint one's by about four times its flux
# ratio: by 2 % at the first of these. It is greatest at the last, and falls from there.
_BRIGHT_FLUXES = np.geomspace(0.005, 0.27, 5)
_BRIGHT_RESOLUTIONS = np.array([0.9, 1.2, 1.5, 2.0, 3.0])


def detection_limit(found: Solution, probability: float, completeness: float) -> Floats:
    """Return the contrast at which one more companion would be detected so often, for each pixel.

    `probability` is that of a false alarm in the whole field. The result is 0 where no companion
    would be.
    """
    probability = level_for(len(found.companions) + 1, probability)
    if not found.detected:  # A candidate that is not detected is part of the noise.
        found = found.search.no_sources
    whitener, field = found.whitener, found.search.field
    separation_mas = field.polar[0]
    needed = whitener.rings.excess * detectable_snr(whitener.rings, probability, completeness)
    norms = np.sqrt(np.maximum(whitener.norms, 1e-300))
    return 1 / _true_fluxes(found, np.interp(separation_mas, field.rings_mas, needed) / norms)


def detectable_snr(rings: RingNoise, probability: float, completeness: float) -> Floats:
    """Return the S/N that a companion must have by itself in each ring, to be detected so often.

    The noise at its place, z, adds to it. The fit also takes up the two slopes of the noise there,
    whose squares sum to a χ² g. Both then go missing from the ring's measured noise.
    """
    radii_mas, absorbed = rings.field.rings_mas, rings.absorbed[:, None]
    fitted = replace(rings, freedom=np.maximum(rings.freedom * (1 - rings.absorbed), 1))
    allowed = np.log(-np.log1p(-probability))
    threshold = _lowest(lambda snr: log_false_alarms(snr, radii_mas, fitted) < allowed, radii_mas)
    # Detection needs (snr + z)² + g > needed·(1 − absorbed·(z² + g)/3).
    needed, z = threshold[:, None] ** 2 / (1 - absorbed), _NOISE_QUANTILES

    def is_enough(snr: Floats) -> Floats:
        lacking = needed * (1 - absorbed * z**2 / 3) - np.maximum(snr[:, None] + z, 0) ** 2
        chance = np.exp(-np.maximum(lacking, 0) / (1 + needed * absorbed / 3) / 2)
        return chance.mean(axis=1) >= completeness

    return _lowest(is_enough, radii_mas)


def _lowest(holds: Callable[[Floats], np.ndarray], like: Floats) -> Floats:
    """Return the lowest S/N, from 1, at which each of some conditions holds."""
    low, high = np.ones_like(like), np.full_like(like, _HIGHEST_SNR)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = np.where(holds(middle), (low, middle), (middle, high))
    return high


def _true_fluxes(found: Solution, faint: Floats) -> Floats:
    """Correct each pixel's flux ratio, `faint`, for a signal that is not linear in it."""
    field, whitener = found.search.field, found.whitener
    radii_mas = _BRIGHT_RESOLUTIONS * field.resolution_mas
    if faint[field.polar[0] < radii_mas[-1]].max() < 2 * _BRIGHT_FLUXES[0]:
        return faint
    fluxes = np.append(_BRIGHT_FLUXES[0] / 10, _BRIGHT_FLUXES)
    norms = np.empty((len(radii_mas), len(fluxes)))
    for radius_mas, out in zip(radii_mas, norms, strict=True):
        places = np.full(len(fluxes), radius_mas * np.exp(1j))
        signals = whitener.apply(found.search.data.signals(places, fluxes))
        out[:] = np.sqrt(np.sum(signals**2, axis=(0, 2)) + 1e-300)
    linear = np.maximum.accumulate(norms / norms[:, :1] * fluxes[0], axis=1)
    gains = [np.interp(faint, row, row / fluxes, right=1e-9) for row in linear]
    # Each pixel takes its gain from the radii on either side of it, and none far out.
    shares = [np.interp(field.polar[0], radii_mas, row) for row in np.eye(len(radii_mas))]
    gain = sum(share * each for share, each in zip(shares, [*gains[:-1], 1.0], strict=True))
    fluxes = faint / gain
    return np.where(fluxes < 1, fluxes, np.inf)


def energy_needed(freedom: int) -> float:
    """Return the |signal|² that the paper's energy detector needs (P_D 0.95, P_FA 0.01)."""
    threshold = chdtri(freedom, _ENERGY_FALSE_ALARM)
    return float(chndtrinc(threshold, freedom, 1 - _ENERGY_DETECTION))
