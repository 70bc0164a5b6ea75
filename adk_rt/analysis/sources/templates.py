"""The signal of a faint source, for each unit of flux ratio, all over the field."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.data.field import Field
from adk_rt.analysis.data.observable import Observable
from adk_rt.analysis.sources.ring_table import RingTable
from adk_rt.base.arrays import Complexes, Floats, Floats32
from adk_rt.optics.geometry import Geometry
from adk_rt.optics.sky import to_detector

# Harmonic m of a ring is a Bessel function J_m(z), which dies out once m passes z.
_SPARE_HARMONICS = 4
_MIN_NORM = 0.01  # Of a ring's mean: where a template all but vanishes, the spline can go negative.


def faint_source_phases(separation_mas: Floats, turn_rad: Floats, geometry: Geometry) -> Floats:
    """Return Fourier phases, shape (n, n_baselines), for sources at θ − ψ = `turn_rad`."""
    dimming, delays = _dimming_and_delays(separation_mas, turn_rad, geometry)
    return -dimming * np.sin(delays)


def faint_source_amplitudes(separation_mas: Floats, turn_rad: Floats, geometry: Geometry) -> Floats:
    """As `faint_source_phases`, for the log amplitudes less the log of the flux."""
    dimming, delays = _dimming_and_delays(separation_mas, turn_rad, geometry)
    return dimming * (np.cos(delays) - 1)


def _dimming_and_delays(
    separation_mas: Floats, turn_rad: Floats, geometry: Geometry
) -> tuple[Floats, Floats]:
    offsets = to_detector(0.0, separation_mas, -np.degrees(turn_rad), geometry.mirrored)
    dimming = geometry.transmission(separation_mas / geometry.plate_scale_mas)
    return dimming[:, None], np.column_stack(offsets) @ (2 * np.pi * geometry.cycles_per_mas.T)


@dataclass(frozen=True, eq=False)
class PixelTemplates:
    """One epoch's Fourier phases at the pixels, as products of waves along the two axes."""

    field: Field
    dimming: Floats  #: (n_pixels,) the window
    north: Floats  #: (n_baselines, side, n_terms)
    west: Floats  #: (n_baselines, n_terms, side)

    @classmethod
    def build(cls, series: Series, row: int, geometry: Geometry, field: Field) -> "PixelTemplates":
        angles, weights = (part[row] for part in series.sweep)

        def delays(east: float, north: float) -> Floats:
            unit = np.array(to_detector(east, north, np.degrees(angles), geometry.mirrored))
            return 2 * np.pi * (geometry.cycles_per_mas @ unit)[:, :, None] * field.offsets_mas

        a, b, shares = delays(0, 1), delays(-1, 0), -weights[:, None]
        # −sin(a + b) = −sin a·cos b − cos a·sin b, summed over the epoch's angles.
        north = np.concatenate([shares * np.sin(a), shares * np.cos(a)], axis=1)
        west = np.concatenate([np.cos(b), np.sin(b)], axis=1)
        dimming = geometry.transmission(field.polar[0] / geometry.plate_scale_mas)
        return cls(field, dimming, north.transpose(0, 2, 1), west)

    def correlate(self, weights: Floats) -> Floats:
        """Return the weighted sum over the baselines, for each pixel."""
        square = np.tensordot(self.north * weights[:, None, None], self.west, ([0, 2], [0, 1]))
        return square[self.field.searched] * self.dimming

    def first_half(self) -> Floats:
        """Return shape (n_baselines, n_pixels // 2); the other pixels' phases are opposite."""
        half, rows = len(self.dimming) // 2, len(self.field.searched) // 2 + 1
        square = (self.north[:, :rows] @ self.west).reshape(len(self.west), -1)
        return square.take(np.flatnonzero(self.field.searched)[:half], 1) * self.dimming[:half]


@dataclass(frozen=True, eq=False)
class RingTemplates:
    """Templates as Fourier series in angle, ring by ring.

    The field's rotation then only multiplies each harmonic by a phase, so that one set of
    templates serves every bin: t(r, θ − ψ) = 2·Re Σ_m c[r][m]·exp(im(θ − ψ)). Phases have the
    odd m, and amplitudes the even.
    """

    field: Field
    coefficients: RingTable
    orders: Floats  #: (n_harmonics,) m, rising as far as the outermost ring needs
    waves: Complexes  #: (n_harmonics, n_spokes) exp(imθ)

    @classmethod
    def build(cls, observable: Observable, field: Field, basis: Floats32) -> "RingTemplates":
        """Expand the templates, in a basis of the observable's values given as columns."""
        geometry = observable.geometry
        counts = (np.pi * field.rings_mas / field.resolution_mas).astype(int) + _SPARE_HARMONICS
        by_parity = np.split(observable.matrix32.T @ basis, 1 + observable.has_amplitudes)
        kinds = list(zip((faint_source_phases, faint_source_amplitudes), by_parity, strict=False))
        coefficients = RingTable(2 * len(kinds) * counts.sum() * basis.shape[1])
        for radius_mas, count in zip(field.rings_mas, counts, strict=True):
            orders = np.arange(2.0 * count)[slice(None) if len(kinds) > 1 else slice(1, None, 2)]
            # Half a turn is enough, as the other half is the same or its opposite.
            turns = np.linspace(0, np.pi, 2 * count, endpoint=False)
            ring = np.empty((2, len(orders), basis.shape[1]), np.float32)
            for parity, (signal, projection) in zip((1, 0), kinds, strict=False):
                own = orders % 2 == parity
                angles = np.outer(orders[own], turns)
                analysis = np.vstack([np.cos(angles), -np.sin(angles)]) / len(turns)
                values = signal(np.full(len(turns), radius_mas), turns, geometry)
                parts = analysis.astype(np.float32) @ values.astype(np.float32) @ projection
                ring[:, own] = parts.reshape(2, count, -1)
            ring[:, orders == 0] /= 2  # It is its own conjugate.
            coefficients.append(ring)
        waves = np.exp(1j * np.outer(orders, field.spokes_rad))
        return cls(field, coefficients, orders, waves)

    def rotations(self, series: Series) -> Complexes:
        """Return what each epoch does to each harmonic, shape (n_epochs, n_harmonics)."""
        angles, weights = series.sweep
        return np.einsum("en,enm->em", weights, np.exp(-1j * angles[:, :, None] * self.orders))

    def correlate(self, rotations: Complexes, values: Floats) -> Floats:
        """Return Σ_a t_a(p)·values[a] for each pixel; `rotations` has a row for each mode a."""
        return self.field.from_rings(self.correlate_rings(rotations, values))

    def correlate_rings(self, rotations: Complexes, values: Floats) -> Floats:
        """As `correlate`, at the field's rings and spokes: shape (n_rings, n_spokes)."""
        weights = rotations.T @ values
        weights = np.array([weights.real, weights.imag], np.float32)
        series = np.zeros((len(self.coefficients), len(self.orders)), complex)
        for ring, c in zip(series, self.coefficients, strict=True):
            (rr, ri), (ir, ii) = np.vecdot(c[:, None], weights[:, : c.shape[1]])
            ring[: len(rr)] = rr - ii + 1j * (ir + ri)
        return 2 * (series @ self.waves).real

    def grams(self, weights: Floats) -> "Grams":
        """Return the products of each ring's harmonics, under weights of (n_modes, n_kernels)."""
        by_kernel, rings = _terms_of(weights), []
        for c in self.coefficients:
            n, parts = c.shape[1], c.reshape(-1, c.shape[2])
            gram = (parts * by_kernel[:, None]).reshape(-1, c.shape[2]) @ parts.T
            (rr, ri), (ir, ii) = gram.reshape(-1, 2, n, 2, n).transpose(1, 3, 0, 2, 4)
            rings.append((rr - ii + 1j * (ir + ri), rr + ii + 1j * (ir - ri)))
        return Grams(by_kernel, rings)

    def norms(self, rotations: Complexes, by_mode: Floats, grams: "Grams") -> Floats:
        """Return Σ_a Σ_k w[a, k]·t_ak(p)² for each pixel, where w = by_mode.T @ grams.by_kernel."""
        weighted = rotations.T * by_mode[:, None]
        alike, opposed = (
            (weighted @ each).astype(np.complex64) for each in (rotations, rotations.conj())
        )
        waves, samples = self.waves.astype(np.complex64), []
        for plain, conjugate in grams.rings:
            n = plain.shape[1]
            inner = (plain * alike[:, :n, :n]).sum(0) @ waves[:n]
            inner += (conjugate * opposed[:, :n, :n]).sum(0) @ waves[:n].conj()
            samples.append(2.0 * np.sum((waves[:n] * inner).real, axis=0, dtype=np.float64))
        floor = np.interp(self.field.polar[0], self.field.rings_mas, np.mean(samples, axis=1))
        return np.maximum(self.field.from_rings(np.array(samples)), _MIN_NORM * floor)

    def ring_power(self, rotations: Complexes, weights: Floats) -> Floats:
        """Split each ring's mean norm, shape (n_rings, n_harmonics, n_modes)."""
        power = np.zeros((len(self.coefficients), len(self.orders), len(weights)))
        weights32 = weights.T.astype(np.float32)
        for ring, squares in zip(power, self.coefficients.powers(), strict=True):
            ring[: len(squares)] = squares @ weights32
        return power * np.abs(self._in_rms(rotations)) ** 2

    def ring_norms(self, rotations: Complexes, weights: Floats) -> Floats:
        """Return the mean of `norms` around each ring, shape (n_rings,)."""
        gains = self._gains(rotations, weights)
        return np.array(
            [np.vdot(p, gains[: len(p)]) for p in self.coefficients.powers()], np.float64
        )

    def ring_overlap(self, rotations: Complexes, weights: Floats) -> Floats:
        """Return the mean product of each ring's templates with the next ring's, (n_rings − 1,)."""
        gains, overlaps = self._gains(rotations, weights), []
        for inner, outer in itertools.pairwise(self.coefficients):
            n = inner.shape[1]
            overlaps.append(np.vecdot(inner * gains[:n], outer[:, :n]).sum(dtype=np.float64))
        return np.array(overlaps)

    def _gains(self, rotations: Complexes, weights: Floats) -> Floats32:
        """Return what each squared coefficient counts for, shape (n_harmonics, n_kernels)."""
        return (np.abs(self._in_rms(rotations)) ** 2 @ weights).astype(np.float32)

    def probe(self, rotations: Complexes, values: Floats) -> NDArray[np.complex64]:
        """Return the harmonics of each t_a·values[a], shape (n_rings, n_harmonics, n_modes).

        They are scaled so that their squared moduli add up to the mean square around the ring.
        """
        shape = len(self.coefficients), len(self.orders), len(values)
        probes, values32 = np.zeros(shape, np.complex64), values.T.astype(np.float32)
        for probe, c in zip(probes, self.coefficients, strict=True):
            n = c.shape[1]
            probe.real[:n], probe.imag[:n] = (c.reshape(2 * n, -1) @ values32).reshape(2, n, -1)
        probes *= self._in_rms(rotations)
        return probes

    def _in_rms(self, rotations: Complexes) -> Complexes:
        return rotations.T * np.where(self.orders == 0, 2, np.sqrt(2))[:, None]


class Grams(NamedTuple):
    """The slow part of the templates' norms, which neither the bins nor their angles change."""

    by_kernel: Floats32  #: (n_terms, n_kernels) of which each mode's weights are a sum
    #: Of each harmonic with each other, and with its conjugate: (n_terms, n, n) for each ring
    rings: list[tuple[NDArray[np.complex64], NDArray[np.complex64]]]

    def nearest(self, weights: Floats) -> Floats:
        """Return the `by_mode` that comes nearest to some weights, shape (n_modes, n_kernels)."""
        return np.linalg.pinv(self.by_kernel / weights[:, None]).sum(axis=1).T


def _terms_of(weights: Floats, tolerance: float = 0.02) -> Floats32:
    """Return a few rows whose sums give each row of positive weights, to a relative error."""
    by_kernel = weights.mean(axis=0)
    by_mode = (weights / by_kernel).mean(axis=1, keepdims=True)
    scaled = weights / by_kernel / by_mode
    left = np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1]
    right = left.T @ scaled
    error = scaled.copy()
    for rank in range(1, len(right) + 1):
        error -= np.outer(left[:, rank - 1], right[rank - 1])
        if np.all(np.abs(error) <= tolerance * scaled):
            break
    return (right[:rank] * by_kernel).astype(np.float32)
