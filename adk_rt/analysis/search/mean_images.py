"""Point sources in the bins' mean images: a second witness, which shares nothing with the kernels.

Phases see only the odd part of an image, and only within the window. So they cannot tell light on
one side from a lack of it on the other, nor a star outside from its alias inside. Images can.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter

from adk_rt.analysis.data.derotation import (
    ZOOM,
    edge_px,
    north_up,
    on_finer_pixels,
    star_centres,
)
from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.sources.binary import Source, filter_image
from adk_rt.base.arrays import Complexes, Floats, Floats32
from adk_rt.base.caching import cached_property
from adk_rt.extract.detector import SIGMA_PER_MEDIAN_DEVIATION
from adk_rt.optics.geometry import Geometry

#: What a point must reach. Speckles are far from Gaussian, and a ring holds few of them.
CLEAR_SNR = 8.0

# In λ/B: a Gaussian as wide as the core, less one that takes out the halo.
_CORE_SIGMA, _HALO_SIGMA = 0.35, 1.0
_MIN_THROUGHPUT = 0.02
# Below this throughput any flicker looks like a bright point, which the plain images must confirm.
_LOW_THROUGHPUT = 0.25
#: Ghosts, speckles and bad pixels stay below this share of the star.
PLAIN_FLUX_RATIO = 0.05
# A source's rings, and what is left where its halo was cut off, stay below this share of it.
_REMNANT = 0.05
# In λ/B: aberrations make the first ring lopsided. Further out, a point that has moved this far
# changes by more than this share wherever it passes.
_FIXED_INNER, _FIXED_MOTION, _FIXED_SHARE = 2.0, 1.3, 0.7


@dataclass(frozen=True, eq=False)
class MeanImages:
    """A series' images, less its calibrator's or else their own mean over the rotation."""

    series: Series
    geometry: Geometry

    @classmethod
    def of(cls, series: Series, geometry: Geometry) -> "MeanImages | None":
        """Return None if there are no images, or nothing to compare them with."""
        has_light = all(e.image is not None and e.image.max() > 0 for e in series.epochs)
        return cls(series, geometry) if has_light and series.bias.size else None

    def without(self, sources: Sequence[Source]) -> "FluxMap":
        """Return what is left on the sky once some sources are taken out of the images."""
        return _latest_map(self, tuple(sources))

    @property
    def resolution_px(self) -> float:
        return self.geometry.resolution_mas / self.geometry.plate_scale_mas

    @cached_property
    def weights(self) -> Floats:
        """Each epoch's share of the target's frames."""
        counts = np.array([epoch.count for epoch in self.series.epochs]) * self.series.on_target
        return counts / counts.sum()

    @cached_property
    def references(self) -> Floats:
        """Which epochs' images make up each one's reference, shape (n_epochs, n_epochs)."""
        if self.series.calibrated:
            return np.tile(~self.series.on_target, (len(self.series), 1)).astype(float)
        together = self.series.bias @ self.series.bias.T * self.weights
        return together / together.sum(axis=1, keepdims=True)

    def sharpened(self, sources: Sequence[Source]) -> Floats32:
        """Return the images filtered for points, on finer pixels, with the star's peak at 1."""
        images = np.array(
            [
                filter_image(e.image, sources, self.series, row, self.geometry, remove=True)
                if sources and e.image is not None and e.role == "target"
                else e.image
                for row, e in enumerate(self.series.epochs)
            ],
            np.float32,
        )
        size = self.geometry.size_px
        rows = np.fft.fftfreq(size)
        squares = (rows[:, None] ** 2 + np.fft.rfftfreq(size) ** 2) * (
            np.pi * self.resolution_px
        ) ** 2
        response = np.exp(-2 * _CORE_SIGMA**2 * squares) - np.exp(-2 * _HALO_SIGMA**2 * squares)
        return on_finer_pixels(images, response)


def forget_maps() -> None:
    """Free the memory of the latest map."""
    _latest_map.cache_clear()


@lru_cache(maxsize=1)  # For all the searches together, since a map can take 30 MB.
def _latest_map(images: MeanImages, sources: tuple[Source, ...]) -> "FluxMap":
    return FluxMap(images, sources)


@dataclass(frozen=True, eq=False)
class FluxMap:
    """The flux ratio of a point at any place on the sky, with its noise in rings."""

    images: MeanImages
    removed: tuple[Source, ...]

    @property
    def _sharp(self) -> Floats32:
        """Shape (n_epochs, n, n). They are large, and seldom needed twice."""
        return self.images.sharpened(self.removed)

    def flux_at(self, sky_mas: Complexes) -> Floats:
        """Return the flux ratio at offsets of north + i·east; NaN where the images do not reach."""
        return self._on_sky(self._centres_and_residuals[1], sky_mas) / self._throughput_at(
            np.abs(sky_mas)
        )

    def noise_at(self, separation_mas: Floats | float) -> Floats:
        """Return the scatter of the flux ratio around the star, which a few points do not raise."""
        return np.interp(np.asarray(separation_mas), self._radii_mas, self._noise)

    def points_beside(self, removed: Sequence[Source]) -> list[Source]:
        """Return the points that are no remnant of a source taken out, nor a ring of another."""
        brightest = min((s.contrast for s in (*removed, *self._points[:1])), default=np.inf)
        return [point for point in self._points if point.contrast * _REMNANT < brightest]

    def fixed_point(self) -> Source | None:
        """Return a bright point that keeps its place on the detector while the field turns.

        It stands out from the other side of the star, alike in all the target's images.
        """
        series, geometry = self.images.series, self.images.geometry
        steps = np.arange(-geometry.size_px, geometry.size_px + 1)
        grid = np.array(np.meshgrid(steps, steps, indexing="ij"))

        sharp = self._sharp
        centres = star_centres(sharp)

        def centred(row: int) -> Floats32:
            return map_coordinates(sharp[row], grid + centres[row, :, None, None], order=1)

        rows, calibrator = np.flatnonzero(series.on_target), series.calibrated * centred(-1)
        lopsided = np.empty((len(rows), *calibrator.shape), np.float32)
        for row, out in zip(rows.tolist(), lopsided, strict=True):
            own = centred(row) - calibrator
            out[:] = own - np.abs(own[::-1, ::-1])
        low, high = np.quantile(lopsided, [0.1, 0.9], axis=0, overwrite_input=True)
        radii = np.hypot(*grid) / ZOOM / self.images.resolution_px
        has_moved = radii * np.radians(series.rotation_deg) > _FIXED_MOTION
        flux = np.where(has_moved & (radii > _FIXED_INNER) & (low > _FIXED_SHARE * high), low, 0)
        if flux.max() < PLAIN_FLUX_RATIO:
            return None
        return Source.at(radii.flat[flux.argmax()] * geometry.resolution_mas, 1 / flux.max())

    def _on_sky(self, stack: Floats32, sky_mas: Complexes) -> Floats:
        """Turn some images north up, and return their mean at some offsets."""
        images = self.images
        epochs, geometry = images.series.epochs, images.geometry
        return north_up(
            stack, self._centres_and_residuals[0], epochs, images.weights, sky_mas, geometry
        )

    @cached_property
    def _points(self) -> list[Source]:
        """The points that stand clear of the noise, brightest first."""
        flux, sky, geometry = np.nan_to_num(self._flux), self._sky_mas, self.images.geometry
        clear = (flux > CLEAR_SNR * self.noise_at(np.abs(sky))) & (flux == maximum_filter(flux, 3))
        clear &= np.abs(sky) > geometry.resolution_mas
        # The rings of a star outside the images come and go in their corners.
        is_inside = np.abs(sky) < edge_px(geometry) * geometry.plate_scale_mas
        clear &= is_inside | (flux > PLAIN_FLUX_RATIO)
        flux, sky = flux[clear], sky[clear]
        is_real = self._throughput_at(np.abs(sky)) > _LOW_THROUGHPUT
        if not is_real.all():
            is_real |= self._on_sky(self._sharp, sky) > flux / 2
        steps = np.linspace(-0.5, 0.5, 7) * geometry.plate_scale_mas
        points = []
        for peak in sky[is_real][np.argsort(-flux[is_real])][:4]:
            around = (peak + steps[:, None] + 1j * steps).ravel()
            fine = np.nan_to_num(self.flux_at(around))
            points.append(Source.at(around[fine.argmax()], 1 / fine.max()))
        return points

    @cached_property
    def _centres_and_residuals(self) -> tuple[Floats, Floats32]:
        """The stars' places; and the images less their references, and a shift or blur of those."""
        images, references = self._sharp, self.images.references.astype(np.float32)
        centres, star = star_centres(images), np.tensordot(references.mean(axis=0), images, 1)
        for row in np.moveaxis(images, 1, 0):  # In place, to spare memory.
            row -= references @ row
        residuals = images.reshape(len(images), -1)
        by_y, by_x = np.gradient(star)
        shapes = np.array([star, by_y, by_x, *np.gradient(by_y), np.gradient(by_x, axis=1)])
        shapes = shapes.reshape(len(shapes), -1)
        amounts = np.linalg.lstsq(shapes @ shapes.T, shapes @ residuals.T)[0]
        for residual, own in zip(residuals, amounts.T, strict=True):
            residual -= own @ shapes
        return centres, images

    @cached_property
    def _radii_mas(self) -> Floats:
        geometry = self.images.geometry
        return np.arange(geometry.size_px // np.sqrt(2), dtype=float) * geometry.plate_scale_mas

    def _throughput_at(self, separation_mas: Floats) -> Floats:
        return np.interp(separation_mas, self._radii_mas, self._throughput)

    @cached_property
    def _throughput(self) -> Floats:
        """The share of a point's peak that the references leave, at each radius."""
        images, series = self.images, self.images.series
        chords = 2 * np.sin(np.abs(series.angles_rad[:, None] - series.angles_rad) / 2)
        shares = images.weights[:, None] * images.references * series.on_target
        distances = self._radii_mas[:, None] / images.geometry.resolution_mas * chords.ravel()
        # A core of the filter's own width, seen through the filter.
        widths2 = _CORE_SIGMA**2 + np.array([_CORE_SIGMA, _HALO_SIGMA])[:, None, None] ** 2
        core, halo = np.exp(-0.5 * distances**2 / widths2) / widths2
        profile = (core - halo) / (1 / widths2[0] - 1 / widths2[1])
        return np.maximum(1 - profile @ shares.ravel(), _MIN_THROUGHPUT)

    @cached_property
    def _sky_mas(self) -> Complexes:
        axis = np.concatenate([-self._radii_mas[:0:-1], self._radii_mas])
        return axis[:, None] + 1j * axis

    @cached_property
    def _flux(self) -> Floats:
        flux = np.full(self._sky_mas.shape, np.nan)
        inside = np.abs(self._sky_mas) < self._radii_mas[-1]
        flux[inside] = self.flux_at(self._sky_mas[inside])
        return flux

    @cached_property
    def _noise(self) -> Floats:
        seen = np.isfinite(self._flux)
        order = np.argsort(np.abs(self._sky_mas[seen]))
        radii, sizes = np.abs(self._sky_mas[seen])[order], np.abs(self._flux[seen])[order]
        half_mas = self.images.geometry.resolution_mas / 2
        starts, ends = (
            np.searchsorted(radii, self._radii_mas + way) for way in (-half_mas, half_mas)
        )
        medians = [
            np.median(sizes[a:b]) if b > a else np.inf for a, b in zip(starts, ends, strict=True)
        ]
        return np.clip(SIGMA_PER_MEDIAN_DEVIATION * np.array(medians), 1e-6, 1.0)
