"""Sums of frames' phases and complex visibilities, once the wedge is out of their phases."""

from collections.abc import Callable

import numpy as np

from adk_rt.base.arrays import Floats, Floats32, Ints
from adk_rt.extract.jit import compiled


def _in_squares(function: Callable[[Floats], Floats], degree: int) -> Floats32:
    """Return an even function on [−π, π] as a polynomial in t², highest power first."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: function(square**0.5), degree, domain=(0, np.pi**2)
    )
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(np.float32)


# Both are good to the rounding of float32.
_COS = _in_squares(np.cos, 7)
_SIN_OVER_T = _in_squares(lambda t: np.sin(t) / t, 7)


def sum_phases(phases: Floats32, starts: Ints) -> Floats:
    """Sum frames, shape (n, n_baselines), over the runs that begin at `starts`."""
    sums = np.zeros((len(starts), phases.shape[1]))
    _sum_phases(phases, np.append(starts, len(phases)), sums)
    return sums


@compiled
def _sum_phases(phases: Floats32, edges: Ints, sums: Floats) -> None:
    for run in range(len(sums)):
        for n in range(edges[run], edges[run + 1]):
            for b in range(phases.shape[1]):
                sums[run, b] += phases[n, b]


def sum_visibilities(phases: Floats32, moduli: Floats32, starts: Ints) -> Floats:
    """Sum frames, shape (n, n_baselines), over the runs that begin at `starts`.

    Returns the real parts and then the imaginary parts, shape (len(starts), 2·n_baselines).
    """
    sums = np.zeros((len(starts), 2, phases.shape[1]))
    _sum_runs(phases, moduli, np.append(starts, len(phases)), sums)
    return sums.reshape(len(starts), -1)


@compiled
def _sum_runs(phases: Floats32, moduli: Floats32, edges: Ints, sums: Floats) -> None:
    for run in range(len(sums)):
        real, imaginary = sums[run, 0], sums[run, 1]
        for n in range(edges[run], edges[run + 1]):
            angles, lengths = phases[n], moduli[n]
            # With no call to a sine, this loop vectorises.
            for b in range(len(real)):
                square = angles[b] * angles[b]
                cos, sin = _COS[0], _SIN_OVER_T[0]
                for power in range(1, len(_COS)):
                    cos, sin = cos * square + _COS[power], sin * square + _SIN_OVER_T[power]
                real[b] += lengths[b] * cos
                imaginary[b] += lengths[b] * angles[b] * sin
