"""Calibrate a map on itself: how noisy each ring really is, and how well that is known.

There is only one map, and it may hold a companion, so more are made. The template of one time mode,
matched with the residuals of another, gives the same kind of noise, in which no companion can add
up. docs/explanation/mathematics.md derives what follows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from adk_rt.analysis.data.field import Field
from adk_rt.analysis.noise.whitener import RingNoise
from adk_rt.analysis.sources.templates import RingTemplates
from adk_rt.base.arrays import Complexes, Floats

# These two trade the number of samples against their likeness. The count of samples follows them.
_STAND_INS = 3
_RINGS_AVERAGED = 5
# The noise at one place differs from that of its ring, however many samples measure that: by
# √(2/70), or 17 %, in variance, mostly along the wind. This alone is calibrated on simulations.
_MAX_FREEDOM = 70
_FITTED = 3  # A source's flux, angle and separation.
_MAX_ABSORBED = 0.9  # With no more values than a fit has parameters, nothing can be claimed anyway.


@dataclass(frozen=True, eq=False)
class RingSamples:
    """Maps that can hold no companion, ring by ring and harmonic by harmonic."""

    field: Field
    orders: Floats  #: (n_harmonics,)
    probes: NDArray[np.complex64]  #: (n_rings, n_harmonics, n_modes, _STAND_INS)
    power: Floats  #: (n_rings, n_harmonics, n_modes) what the model expects of their squares
    overlap: Floats  #: (n_rings − 1,) and of the product of each ring's map with the next one's
    shares: Floats  #: (n_modes, n_modes) how much each mode (row) borrows from each other
    n_values: int  #: in each mode

    @classmethod
    def of(
        cls,
        templates: RingTemplates,
        rotations: Complexes,
        residual: Floats,
        variances: Floats,
        slowness: Floats,
    ) -> "RingSamples":
        """Take the samples. `residual` and `variances` have shape (n_modes, n_values)."""
        shares = _stand_ins(slowness, len(residual))
        stand_in = np.argsort(-shares, axis=1, kind="stable")[:, :_STAND_INS]
        mode, stand_in = np.repeat(np.arange(len(shares)), stand_in.shape[1]), stand_in.ravel()
        values = residual[stand_in] / np.sqrt(variances[stand_in] * variances[mode])
        probes = templates.probe(rotations[mode] * np.sqrt(shares[mode, stand_in])[:, None], values)
        power = templates.ring_power(rotations, 1 / variances)
        return cls(
            templates.field,
            templates.orders,
            probes.reshape(*power.shape, -1),
            power,
            templates.ring_overlap(rotations, 1 / variances),
            shares,
            residual.shape[1],
        )

    @classmethod
    def sum(cls, parts: Sequence["RingSamples"]) -> "RingSamples":
        """Return those of a sum of maps. Probes keep their signs, so shared noise adds up."""
        longest = max(parts, key=lambda part: len(part.shares))
        orders = np.unique(np.concatenate([part.orders for part in parts]))
        probes = np.zeros((len(longest.power), len(orders), *longest.probes.shape[2:]), "c8")
        power = np.zeros(probes.shape[:3])
        for part in parts:
            rows, (n_modes, n_slots) = np.searchsorted(orders, part.orders), part.probes.shape[2:]
            probes[:, rows, :n_modes, :n_slots] += part.probes
            power[:, rows, :n_modes] += part.power
        overlap = np.sum([part.overlap for part in parts], axis=0)
        return replace(longest, orders=orders, probes=probes, power=power, overlap=overlap)


def measure_rings(samples: RingSamples, fitted_mas: Sequence[float] = ()) -> RingNoise:
    """Measure the noise of the map, from which sources were fitted at some separations."""
    radii_mas = samples.field.rings_mas
    step_mas = radii_mas[1] - radii_mas[0]
    expected = samples.power.sum(axis=(1, 2)) + 1e-300
    measured = (
        np.array([np.sum(np.abs(ring, dtype=float) ** 2) for ring in samples.probes]) / expected
    )

    # Each harmonic of each mode is two numbers. These are their weights in a template, in its
    # slope around the ring, and in the measurement.
    template = samples.power / expected[:, None, None] + 1e-300
    slope = template * samples.orders[:, None] ** 2
    weights = template @ samples.shares
    around = slope.sum(axis=(1, 2))
    # The map's correlation between rings d apart is exp(−outwards·d²/2).
    alike = np.clip(samples.overlap / np.sqrt(expected[1:]) / np.sqrt(expected[:-1]), 0.1, 1 - 1e-6)
    outwards = np.interp(radii_mas, radii_mas[1:] - step_mas / 2, -2 * np.log(alike))

    # Satterthwaite's (1946) rule counts the samples in a weighted sum of squares. Neighbouring
    # rings are alike, and the harmonics of a mode of n values overlap by 1/n, as on a mask.
    lags = np.arange(_RINGS_AVERAGED) - _RINGS_AVERAGED // 2
    between = np.exp(-outwards[:, None, None] * (lags[:, None] - lags) ** 2).mean(axis=(1, 2))
    by_mode = weights.sum(axis=1) / samples.n_values
    crowding = np.sum(by_mode * weights.sum(axis=1), axis=1)
    count = 1 / (np.sum(weights**2, axis=(1, 2)) / 2 * between + crowding)

    by_flux = np.sum(weights * template, axis=(1, 2)) / 2
    by_angle = np.sum(weights * slope, axis=(1, 2)) / 2 / around
    anywhere = _FITTED * np.sum(by_mode * template.sum(axis=1), axis=1)

    def absorbed(rings_away: Floats) -> Floats:
        """Return the share of each ring's noise that a fit so far from it takes for signal."""
        far = outwards[:, None] * (rings_away[:, None] + lags) ** 2
        near = np.mean(np.exp(-far) * (by_flux[:, None] * (1 + far) + by_angle[:, None]), axis=1)
        return np.minimum(near + anywhere * (1 - near), _MAX_ABSORBED)

    left = np.ones(len(radii_mas))
    for separation_mas in fitted_mas:
        left *= 1 - absorbed((radii_mas - separation_mas) / step_mas)
    ratio = uniform_filter1d(measured, _RINGS_AVERAGED, mode="nearest") / left
    return RingNoise(
        samples.field,
        excess=np.sqrt(np.maximum(ratio, 1e-6)),
        freedom=np.maximum(1 / (1 / (count * left) + 1 / _MAX_FREEDOM), 1),
        slopes=(np.sqrt(outwards), np.sqrt(around)),
        absorbed=absorbed(np.zeros_like(radii_mas)),
    )


def _stand_ins(slowness: Floats, n_modes: int) -> Floats:
    """Return how much each mode (row) borrows from each other; a mean has only itself."""
    shares = np.eye(n_modes)
    logs = np.log(slowness)
    for mode, log in enumerate(logs):
        distance = np.abs(logs - log) + 1e-6 * np.abs(np.arange(len(logs)) - mode)
        nearest = np.argsort(distance)[:_STAND_INS]
        shares[mode, nearest] = 1 / len(nearest)
    return shares
