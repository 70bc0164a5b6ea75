"""The values that companions add to a star's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from adk_rt.analysis.data.epochs import Epoch, Series
from adk_rt.analysis.data.observable import Observable
from adk_rt.base.arrays import Complexes, Floats, Floats32
from adk_rt.base.errors import InputError
from adk_rt.extract.phases import visibilities
from adk_rt.optics.geometry import Geometry
from adk_rt.optics.sky import to_detector

_CACHED_VALUES = 2**15


@dataclass(frozen=True)
class Source:
    """A point source beside the star."""

    separation_mas: float
    position_angle_deg: float  #: east of north
    contrast: float  #: star flux over the source's

    def __post_init__(self) -> None:
        numbers = (self.separation_mas, self.position_angle_deg, self.contrast)
        if not np.isfinite(numbers).all() or self.separation_mas <= 0 or self.contrast < 1:
            raise InputError(
                "a companion needs a separation above 0 mas, a position angle in degrees "
                f"and a contrast of 1 or more, not {numbers}"
            )

    @property
    def sky_mas(self) -> complex:
        """The offset from the star, as north + i·east."""
        return self.separation_mas * np.exp(1j * np.radians(self.position_angle_deg))

    @classmethod
    def at(cls, sky_mas: complex, contrast: float) -> "Source":
        """Return the source at an offset of north + i·east."""
        return cls(abs(sky_mas), float(np.degrees(np.angle(sky_mas)) % 360), max(contrast, 1.0))

    def __str__(self) -> str:
        contrast = f"{self.contrast:.{1 if self.contrast < 10 else 0}f}"
        return f"{self.separation_mas:.0f} mas, {self.position_angle_deg:.0f}°, contrast {contrast}"

    def on_detector_mas(self, angles_rad: Floats, mirrored: bool) -> Floats:
        """Return the offsets (x, y) at some field angles, shape (*angles.shape, 2)."""
        offset = self.sky_mas
        return np.stack(to_detector(offset.imag, offset.real, np.degrees(angles_rad), mirrored), -1)


def source_signals(
    sky_mas: Complexes,
    flux_ratios: Floats,
    series: Series,
    observable: Observable,
    fwhm_mas: float = 0.0,
) -> Floats:
    """Return the signal of each of n sources by itself, shape (n_epochs, n, n_values) [rad].

    Places are north + i·east. A flux may be negative, and a source may be a Gaussian blob.
    """
    geometry, (angles, weights) = observable.geometry, series.sweep
    cycles, turns_deg = geometry.cycles_per_mas, np.degrees(angles)[:, :, None]
    offsets = np.stack(to_detector(sky_mas.imag, sky_mas.real, turns_deg, geometry.mirrored), -1)
    offsets, frequencies = offsets.astype(np.float32), (2 * np.pi * cycles.T).astype(np.float32)
    fluxes = flux_ratios * geometry.transmission(np.abs(sky_mas) / geometry.plate_scale_mas)
    shares = (weights[:, :, None] * fluxes)[..., None].astype(np.float32)
    blur = np.exp(-((np.pi * fwhm_mas) ** 2) * np.sum(cycles**2, 1) / np.log(16), dtype="f4")
    waves = np.empty((len(series), len(sky_mas), len(cycles)), np.complex64)
    for rows in _in_cache(len(series), angles.shape[1] * len(sky_mas) * len(cycles)):
        delays = offsets[rows] @ frequencies
        waves[rows].real = np.sum(shares[rows] * np.cos(delays), 1)
        waves[rows].imag = -np.sum(shares[rows] * np.sin(delays), 1)
    return observable.of_factors(1 + blur * waves, 1 + shares.sum(axis=1))


def textbook_signal(
    sources: Sequence[Source], series: Series, observable: Observable
) -> tuple[Floats, Floats]:
    """Return the signal of point sources dimmed by the window, and its derivatives.

    The signal has shape (n_epochs, n_values) [rad]. The derivatives have shape (n_epochs,
    3·n_sources, n_values), by each source's separation [mas], position angle [rad] and flux ratio.
    """
    geometry, shape = observable.geometry, (len(series), 0, observable.n_values)
    if not sources:
        return np.zeros(shape[::2]), np.zeros(shape)
    scene = np.ones((len(series), 1, geometry.model.n_baselines + 1), np.complex64)
    fringes = [_fringes(source, series, geometry) for source in sources]
    for source, fringe in zip(sources, fringes, strict=True):
        scene += fringe[:, -1:] / np.float32(source.contrast)
    changes = np.concatenate([scene[:, :0], *fringes], axis=1) * (1 / scene)
    signal = observable.of_factors(scene[:, 0, :-1], scene[:, 0, -1:])
    return signal, observable.of_changes(changes[..., :-1], changes[..., -1:])


def _fringes(source: Source, series: Series, geometry: Geometry) -> NDArray[np.complex64]:
    """Return the visibility's three derivatives, and last the flux's: (n_epochs, 3, n + 1)."""
    angles, weights = series.sweep
    radius_px = source.separation_mas / geometry.plate_scale_mas
    dimming = geometry.transmission(np.array(radius_px))
    dimming_slope = float(-4 * (radius_px / geometry.window_radius_px) ** 4)
    # Single precision makes the sines ten times quicker, and errs by 1e-6 of the signal.
    frequencies = np.vstack([2 * np.pi * geometry.cycles_per_mas, [0, 0]]).T.astype(np.float32)
    offsets_mas, motions_mas = (
        source.on_detector_mas(turn, geometry.mirrored).astype(np.float32)
        for turn in (angles, angles - np.pi / 2)
    )
    shares, flux = (dimming * weights[:, :, None]).astype(np.float32), 1 / float(source.contrast)
    fringes = np.empty((len(series), 3, frequencies.shape[1]), np.complex64)
    for rows in _in_cache(len(series), angles.shape[1] * frequencies.shape[1]):
        delay, turning = offsets_mas[rows] @ frequencies, motions_mas[rows] @ frequencies
        waves = np.empty(delay.shape, np.complex64)
        waves.real, waves.imag = shares[rows] * np.cos(delay), -shares[rows] * np.sin(delay)
        fringes[rows, 2] = by_flux = waves.sum(axis=1)
        outwards = dimming_slope * by_flux - 1j * (waves * delay).sum(axis=1)
        fringes[rows, 0] = outwards * (flux / float(source.separation_mas))
        fringes[rows, 1] = -1j * flux * (waves * turning).sum(axis=1)
    return fringes


def _in_cache(n_epochs: int, values_each: int) -> list[slice]:
    """Part the epochs into runs whose work stays in the processor's cache."""
    step = max(1, _CACHED_VALUES // max(1, values_each))
    return [slice(first, first + step) for first in range(0, n_epochs, step)]


def measured_signal(sources: Sequence[Source], series: Series, observable: Observable) -> Floats:
    """Return the sources' share of the measured values, shape (n_epochs, n_values) [rad].

    The window cuts into a companion's halo unevenly, which the textbook model misses. So the
    share is the values of each mean image, less those of that image without the sources.
    """
    geometry = observable.geometry
    factors = {
        row: _relative_to(
            filter_image(image, sources, series, row, geometry, remove=True), [image], geometry
        )
        for row, image in (_target_images(series) if sources else ())
    }
    signal = np.empty((len(series), observable.n_values))
    if len(factors) < len(series):
        signal = textbook_signal(sources, series, observable)[0]
    if factors:
        ratios, fluxes = map(np.vstack, zip(*factors.values(), strict=True))
        signal[list(factors)] = observable.of_factors(ratios, fluxes)
    return signal + sweep_excess(sources, series, observable)


def measured_signal_and_slopes(
    sources: Sequence[Source], series: Series, observable: Observable
) -> tuple[Floats, Floats]:
    """As `textbook_signal`, for the measured model."""
    geometry, (signal, slopes) = observable.geometry, textbook_signal(sources, series, observable)
    for row, image in _target_images(series):
        padded = _padded(image.shape)
        transfer, changes = _transfer_and_slopes(sources, series, row, geometry, padded)
        star = scipy.fft.rfft2(image, padded) / transfer
        stack = scipy.fft.irfft2(np.concatenate([star[None], changes * (star / transfer)]), padded)
        alone, *others = stack[:, : image.shape[0], : image.shape[1]]
        ratios, fluxes = _relative_to(alone, [image, *others], geometry)
        signal[row] = observable.of_factors(ratios[0], fluxes[0])
        slopes[row] = observable.of_changes(ratios[1:], fluxes[1:])
    return signal + sweep_excess(sources, series, observable), slopes


def sweep_excess(sources: Sequence[Source], series: Series, observable: Observable) -> Floats:
    """Return the mean of the frames' phases less the phase of their mean, (n_epochs, n_values).

    Kernel phases are measured frame by frame, while the models above take a bin's mean image. The
    two differ by the square of a source's flux, times that of its motion within the bin.
    """
    if observable.of_means or not sources:
        return np.zeros((len(series), observable.n_values))
    geometry, (angles, weights) = observable.geometry, series.sweep
    excess = np.empty((len(series), geometry.model.n_baselines))
    radii_px = np.array([source.separation_mas for source in sources]) / geometry.plate_scale_mas
    fluxes = geometry.transmission(radii_px) / [source.contrast for source in sources]
    offsets_mas = np.array([s.on_detector_mas(angles, geometry.mirrored) for s in sources])
    for rows in _in_cache(len(series), len(sources) * angles.shape[1] * excess.shape[1]):
        waves = np.exp(-2j * np.pi * (offsets_mas[:, rows] @ geometry.cycles_per_mas.T))
        scene = 1 + np.einsum("s,senb->enb", fluxes, waves)
        mean = np.einsum("en,enb->eb", weights[rows], scene)
        turns = np.angle(scene * mean[:, None].conj())
        excess[rows] = np.einsum("en,enb->eb", weights[rows], turns)
    return excess @ observable.matrix.T


def _target_images(series: Series) -> list[tuple[int, Floats32]]:
    rows = enumerate(series.epochs)
    return [(row, e.image) for row, e in rows if e.image is not None and e.role == "target"]


def _transfer_and_slopes(
    sources: Sequence[Source], series: Series, row: int, geometry: Geometry, padded: tuple[int, ...]
) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    """Return the scene's transform, and its derivatives in the order of `textbook_signal`."""
    angles, weights = (part[row] for part in series.sweep)
    ramp_y, ramp_x = _ramps(padded)
    transfer, changes = np.complex64(1), []
    for source in sources:
        shifts_px, turning_px = (
            source.on_detector_mas(turn, geometry.mirrored) / geometry.plate_scale_mas
            for turn in (angles, angles - np.pi / 2)
        )
        along_y, along_x = _waves(shifts_px, padded)
        along_y = along_y * weights.astype(np.float32)
        for motion_px in (shifts_px / source.separation_mas, turning_px):
            dx, dy = (motion_px / source.contrast).T.astype(np.float32)
            changes.append((along_y * dy * ramp_y) @ along_x + (along_y * dx) @ (along_x * ramp_x))
        changes.append(along_y @ along_x)
        transfer = transfer + changes[-1] / np.float32(source.contrast)
    return np.asarray(transfer), np.array(changes)


def filter_image(
    image: np.ndarray,
    sources: Sequence[Source],
    series: Series,
    row: int,
    geometry: Geometry,
    *,
    remove: bool = False,
) -> np.ndarray:
    """Convolve the image of one epoch with the star and its sources, or deconvolve it."""
    angles, weights = (part[row] for part in series.sweep)
    shifts_px = np.concatenate([s.on_detector_mas(angles, geometry.mirrored) for s in sources])
    fluxes = np.concatenate([weights / source.contrast for source in sources])
    return add_copies(image, shifts_px / geometry.plate_scale_mas, fluxes, remove=remove)


def add_copies(
    image: np.ndarray, shifts_px: Floats, fluxes: Floats, *, remove: bool = False
) -> np.ndarray:
    """Add shifted copies of an image to it, or undo that. Shifts are (x, y), shape (n, 2)."""
    padded = _padded(image.shape)
    along_y, along_x = _waves(shifts_px, padded)
    transfer = 1 + (along_y * fluxes.astype(np.float32)) @ along_x
    spectrum = scipy.fft.rfft2(image.astype(np.float32), padded)
    spectrum = spectrum / transfer if remove else spectrum * transfer
    return scipy.fft.irfft2(spectrum, padded)[: image.shape[0], : image.shape[1]]


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Padding keeps what leaves on one side from coming back on the other."""
    return tuple(scipy.fft.next_fast_len(2 * n, True) for n in shape)


def _ramps(padded: tuple[int, ...]) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    """Return −2πi times the frequencies of a real transform: a column for y, a row for x."""
    along_y = (-2j * np.pi * np.fft.fftfreq(padded[0])).astype(np.complex64)
    return along_y[:, None], (-2j * np.pi * np.fft.rfftfreq(padded[1])).astype(np.complex64)


def _waves(
    shifts_px: Floats, padded: tuple[int, ...]
) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    """Return the transforms of n shifts along y, shape (rows, n), and along x, (n, columns)."""
    ramp_y, ramp_x = _ramps(padded)
    along_y, along_x = np.exp(ramp_y * shifts_px[:, 1]), np.exp(shifts_px[:, :1] * ramp_x)
    return along_y.astype(np.complex64), along_x.astype(np.complex64)


def change_between(before: np.ndarray, after: np.ndarray, observable: Observable) -> Floats:
    """Return the difference of two centred images' values, shape (n_values,) [rad]."""
    return observable.of_factors(*_relative_to(before, [after], observable.geometry))[0]


def with_image(epoch: Epoch, image: Floats32, geometry: Geometry) -> Epoch:
    """Return an epoch with another image, and its whole visibilities changed to match."""
    if epoch.image is None or epoch.visibilities is None:
        return replace(epoch, image=image)
    ratios, fluxes = _relative_to(epoch.image, [image], geometry)
    return replace(epoch, image=image, visibilities=epoch.visibilities.times(ratios[0] / fluxes[0]))


def _relative_to(
    reference: np.ndarray, images: Sequence[np.ndarray], geometry: Geometry
) -> tuple[Complexes, Floats]:
    """Return n images' visibilities, (n, n_baselines), and fluxes, (n, 1), over a reference's."""
    windowed = np.stack([reference, *images]) * geometry.window
    spectra, fluxes = visibilities(windowed, geometry), windowed.sum(axis=(1, 2))[:, None]
    inverse = spectra[0].conj() / np.maximum(np.abs(spectra[0]) ** 2, 1e-300)
    return spectra[1:] * inverse, fluxes[1:] / (fluxes[0] or 1.0)
