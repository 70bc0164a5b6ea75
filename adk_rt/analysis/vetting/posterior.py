"""What the data allow of a companion's place and flux, sampled with emcee.

The sampler asks for χ² some 10⁵ times, and one signal takes milliseconds. But at any one place χ²
is a parabola in the flux. So its three coefficients are worked out on a grid of places, and the
sampler reads them from splines.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import RectBivariateSpline

from adk_rt.analysis.sources.binary import Source
from adk_rt.analysis.vetting.candidate import Candidate, whitened_rows
from adk_rt.base.arrays import Floats

# The grid reaches this many errors each way, but in λ/B no further than the peak's first trough.
_REACH_SIGMAS, _REACH_RESOLUTIONS = 8.0, 0.7
# Fringes are then sampled ten times a period, on which a quintic spline errs by 1e-5.
_GRID = 15
# A chain forgets its past in under 20 steps, so these give some 3,000 independent samples.
_WALKERS, _BURN_IN, _STEPS, _THIN = 256, 100, 240, 8


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally likely companions."""

    #: (n, 3) separation [mas], position angle [deg] and flux ratio. So that they lie together, the
    #: angles may pass below 0 or above 360.
    samples: Floats

    @classmethod
    def gaussian(cls, source: Source, errors: Floats) -> Self:
        """Draw it from independent errors of separation [mas], angle [rad] and flux ratio."""
        best = source.separation_mas, source.position_angle_deg, 1 / source.contrast
        return cls(np.tile(best, (_WALKERS * _STEPS // _THIN, 1))).widened(errors)

    def widened(self, errors: Floats) -> Self:
        """Add independent errors of separation [mas], angle [rad] and flux ratio."""
        draws = np.random.default_rng(0).normal(0, errors, self.samples.shape)
        draws[:, 1] = np.degrees(draws[:, 1])
        return type(self)(self.samples + draws)


def sample_posterior(candidate: Candidate, source: Source, errors: Floats) -> Posterior:
    """Sample about a fitted source, given its rough errors [mas, rad, flux ratio].

    The prior is flat in separation, in angle and in the signal's size, so that it favours no place
    for being one where more flux can hide. The noise's level is unknown too. Integrating it out,
    given its ν samples, turns exp(−Δχ²/2) into Student's (1 + Δχ²/ν)^(−(ν + 3)/2).
    """
    import emcee

    field, rings = candidate.search.field, candidate.whitener.rings
    radius_mas = source.separation_mas
    widest = _REACH_RESOLUTIONS * field.resolution_mas / np.array([1, radius_mas])
    reach = np.minimum(_REACH_SIGMAS * errors[:2], widest)
    # Still further in, a companion's signal is all but gone, and any flux would do.
    low, high = np.maximum(-reach, [field.inner_mas / 2 - radius_mas, -np.pi]), reach
    axes = np.linspace(low, high, _GRID).T
    table = _parabolas(candidate, source, *axes)
    splines = [RectBivariateSpline(*axes, each, kx=5, ky=5) for each in table]
    fine = np.linspace(low, high, 8 * _GRID).T
    least = min(splines[0](*fine).min(), table[0, _GRID // 2, _GRID // 2])
    freedom = rings.freedom_at(radius_mas)

    def flux_ratios(walkers: Floats) -> Floats:
        best, noise = (spline.ev(*walkers.T[:2]) for spline in splines[1:])
        return best + walkers[:, 2] * noise

    def log_density(walkers: Floats) -> Floats:
        """Each walker is two offsets from the fit, and the flux's miss there in σ."""
        chi2 = np.maximum(splines[0].ev(*walkers.T[:2]) - least, 0) + walkers[:, 2] ** 2
        flux = flux_ratios(walkers)
        is_allowed = np.all((walkers[:, :2] > low) & (walkers[:, :2] < high), axis=1)
        is_allowed &= (flux > 0) & (flux <= 1)
        return np.where(is_allowed, -(freedom + 3) / 2 * np.log1p(chi2 / freedom), -np.inf)

    # Differential evolution (ter Braak 2006) forgets faster than emcee's default move.
    sampler = emcee.EnsembleSampler(
        _WALKERS, 3, log_density, moves=emcee.moves.DEMove(), vectorize=True
    )
    random = np.random.RandomState(0)
    start = random.normal(0, [*reach / _REACH_SIGMAS, 1], (4 * _WALKERS, 3))
    start = start[np.argsort(np.isinf(log_density(start)), kind="stable")[:_WALKERS]]
    state = emcee.State(start, random_state=random.get_state())
    sampler.run_mcmc(state, _BURN_IN + _STEPS, skip_initial_state_check=True)
    chain = sampler.get_chain(discard=_BURN_IN, thin=_THIN, flat=True)
    angles_deg = source.position_angle_deg + np.degrees(chain[:, 1])
    return Posterior(np.column_stack([radius_mas + chain[:, 0], angles_deg, flux_ratios(chain)]))


def _parabolas(
    candidate: Candidate, source: Source, steps_mas: Floats, turns_rad: Floats
) -> Floats:
    """Return the least χ², the flux that gives it and its error: shape (3, n_steps, n_turns).

    The measured model is too slow for a grid. It gives the signal and the slopes at the fit, and
    the textbook's gives the curvature from there.
    """
    search, whitener, others = candidate.search, candidate.whitener, candidate.others
    ratio = 1 / source.contrast
    excess = whitener.rings.excess_at(source.separation_mas)
    signal, slopes = search.textbook([source, *others])
    left = candidate.values - ratio * candidate.signal + signal
    mending = candidate.slopes - slopes[:, :3]
    free = np.linalg.qr(whitened_rows(whitener, slopes)[3:].T)[0]
    table = []
    for step_mas, turn_rad in itertools.product(steps_mas, turns_rad):
        angle_deg = source.position_angle_deg + np.degrees(turn_rad)
        moved = Source(source.separation_mas + step_mas, angle_deg, source.contrast)
        signal, slopes = search.textbook([moved, *others])
        mended = step_mas * mending[:, 0] + turn_rad * mending[:, 1]
        both = left - signal - mended, slopes[:, 2] + mending[:, 2] + mended / ratio
        rows = whitened_rows(whitener, np.stack(both, axis=1)) / excess
        residual, by_flux = rows - rows @ free @ free.T
        power = max(by_flux @ by_flux, 1e-300)
        change = by_flux @ residual / power
        table.append((residual @ residual - change**2 * power, ratio + change, power**-0.5))
    return np.transpose(table).reshape(3, len(steps_mas), len(turns_rad))
