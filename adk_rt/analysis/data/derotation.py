"""The bins' mean images turned north up: a look at the sky that shares nothing with the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import center_of_mass, fourier_shift, map_coordinates

from adk_rt.analysis.data.epochs import Epoch
from adk_rt.base.arrays import Complexes, Floats, Floats32
from adk_rt.optics.geometry import Geometry
from adk_rt.optics.sky import to_detector

#: Images are resampled on pixels this many times finer, between which straight lines will do.
ZOOM = 2


@dataclass(frozen=True, eq=False)
class Derotated:
    """What turns with the sky, as a share of the star's peak."""

    offsets_mas: Floats  #: (n,) as those of a map, but one detector pixel apart
    image: Floats  #: (n, n) NaN where most of the frames do not reach


def derotate(epochs: Sequence[Epoch], geometry: Geometry) -> Derotated | None:
    """Take the star out of the target's images, turn them north up and average them.

    The star is each visit's median image, which a moving companion hardly enters. If the field
    turns too little for that, it is the calibrators' median. None if there is neither.
    """
    lit = [epoch for epoch in epochs if epoch.image is not None and epoch.image.max() > 0]
    is_target = np.array([epoch.role == "target" for epoch in lit], bool)
    if not is_target.any():
        return None
    fine = _centred(on_finer_pixels(np.array([epoch.image for epoch in lit], np.float32)))
    groups = np.array([epoch.group for epoch in lit])
    turns_rad, radius_mas = np.radians([e.angle_deg for e in lit]), _reach_mas(geometry)
    counts = np.array([epoch.count for epoch in lit], float) * is_target
    for visit in (is_target & (groups == group) for group in np.unique(groups[is_target])):
        # Half way out, a companion must move by its own width.
        has_moved = np.ptp(turns_rad[visit]) * radius_mas / 2 > geometry.resolution_mas
        stars = visit if has_moved or is_target.all() else ~is_target
        star = np.median(fine[stars], axis=0, overwrite_input=True)
        np.subtract(fine, star, out=fine, where=visit[:, None, None])
        if stars is visit and visit.sum() == 1:  # It is its own median.
            counts[visit] = 0
    if not counts.any():
        return None
    half = int(radius_mas / geometry.plate_scale_mas)
    offsets_mas = np.arange(-half, half + 1, dtype=np.float64) * geometry.plate_scale_mas
    sky_mas = offsets_mas[:, None] - 1j * offsets_mas
    centres = np.full((len(lit), 2), ZOOM * (geometry.size_px // 2))
    image = north_up(fine, centres, lit, counts / counts.sum(), sky_mas, geometry)
    return Derotated(offsets_mas, image)


def on_finer_pixels(images: Floats32, response: Floats | float = 1.0) -> Floats32:
    """Resample square images, shape (n, size, size), and scale the star's peak to 1.

    `response` multiplies their real transforms, shape (size, size // 2 + 1).
    """
    size = images.shape[-1]
    fine = np.empty((len(images), ZOOM * size, ZOOM * size), np.float32)
    spectrum = np.zeros((ZOOM * size, size // 2 + 1), np.complex64)
    rows = np.rint(np.fft.fftfreq(size) * size).astype(int)
    core = slice(ZOOM * (size // 2 - 1), ZOOM * (size // 2 + 1) + 1)
    for image, out in zip(images, fine, strict=True):  # One by one, to spare memory.
        spectrum[rows] = scipy.fft.rfft2(image) * response
        out[:] = scipy.fft.irfft2(spectrum, out.shape)
        out /= max(out[core, core].max(), 1e-30)
    return fine


def star_centres(fine: Floats32) -> Floats:
    """Return where each star lies (y, x), since frames are recentred by whole pixels only."""
    first = ZOOM * (fine.shape[-1] // ZOOM // 2 - 2)
    core = fine[:, first : first + 4 * ZOOM + 1, first : first + 4 * ZOOM + 1]
    return first + np.array([center_of_mass(top) for top in np.maximum(core - 0.5, 1e-9)])


def north_up(
    fine: Floats32,
    centres: Floats,
    epochs: Sequence[Epoch],
    weights: Floats,
    sky_mas: Complexes,
    geometry: Geometry,
) -> Floats:
    """Return the weighted mean of some finer images at offsets of north + i·east."""
    total, seen = np.zeros(sky_mas.shape), np.zeros(sky_mas.shape)
    for image, centre, epoch, weight in zip(fine, centres, epochs, weights, strict=True):
        x, y = to_detector(sky_mas.imag, sky_mas.real, epoch.angle_deg, geometry.mirrored)
        place_px = np.array([y, x]) / geometry.plate_scale_mas
        share = weight * (np.abs(place_px).max(axis=0) < edge_px(geometry))
        total += share * map_coordinates(image, (ZOOM * place_px.T + centre).T, order=1)
        seen += share
    return np.where(seen > 0.5, total / np.maximum(seen, 0.5), np.nan)


def edge_px(geometry: Geometry) -> float:
    """Return how far from the middle the images hold, since transforms wrap round at their edge."""
    return geometry.size_px / 2 - geometry.resolution_mas / geometry.plate_scale_mas


def _reach_mas(geometry: Geometry) -> float:
    return max(edge_px(geometry), 1.0) * geometry.plate_scale_mas


def _centred(fine: Floats32) -> Floats32:
    """Move each star to the phase centre, in place, so that the images share their pixels."""
    size = fine.shape[-1]
    middle = ZOOM * (size // ZOOM // 2)
    for image, centre in zip(fine, star_centres(fine), strict=True):
        spectrum = fourier_shift(scipy.fft.rfft2(image), middle - centre, size)
        image[:] = scipy.fft.irfft2(spectrum, image.shape)
        image /= max(image[middle, middle], 0.5)
    return fine
