"""A night of any length, drawn a slice of 20 s at a time instead of frame by frame.

A slice's mean image is that of its slow optics, blurred as the turbulence blurs it on average.
The noise of a mean of so many frames is then added, from `frame_noise.py`.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.fft
from scipy.special import ndtr

from adk_rt.base.arrays import Complexes, Floats, Floats32, Ints
from adk_rt.base.errors import InputError
from adk_rt.extract.ideal_image import optics_of
from adk_rt.extract.wedge import remove_wedge
from adk_rt.observation import (
    Bin,
    FrameCounts,
    Observation,
    Scatter,
    Slices,
    VisibilityScatter,
    lower_triangle,
    slice_numbers,
)
from adk_rt.optics.geometry import Geometry
from adk_rt.reduction.rotation import RotationTracker
from adk_rt.reduction.short_sums import sum_numbers
from adk_rt.reduction.tally import observation_id
from adk_rt.settings.geometry import bin_width_deg, is_large, keeps_visibilities
from adk_rt.settings.schema import Settings
from adk_rt.simulate import frame_noise
from adk_rt.simulate.atmosphere import BATCH, RIPPLES
from adk_rt.simulate.frame_noise import FrameNoise, boxes, filtered, measure
from adk_rt.simulate.gaussian import gaussian
from adk_rt.simulate.optics import Spectra
from adk_rt.simulate.scatter import sum_variance, visibility_scatter, wishart_root
from adk_rt.simulate.scene import Scene, Tables
from adk_rt.simulate.telescope import Telescope, Turbulence

_KEPT_STARS = 2  # A target and its calibrator.
# The halo's power holds the harmonics 0 to 4 of the wind's direction, so nine directions give all.
_WIND_HARMONICS = np.arange(-4, 5)
# One object for equal geometries, since that is how the caches know them, here and in the analysis.
_shared_geometry = functools.lru_cache(maxsize=16)(Geometry)


@dataclass(frozen=True, eq=False)
class Cuts:
    """The runs of frames that share a slice and a bin. Each array has shape (n,)."""

    keys: Ints  #: (n, 2) the bin's index and passage
    first: Ints  #: the first frame's index
    count: Ints
    angle_deg: Floats
    spread_deg: Floats

    @classmethod
    def of(cls, scene: Scene, width_deg: float) -> Self:
        """Cut a night for bins of some width."""
        indices = np.arange(scene.n_frames)
        times_s, angles_deg = scene.times_s(indices), scene.field_angles_deg(indices)
        keys = RotationTracker(width_deg).keys(times_s, angles_deg)
        is_new = (np.diff(slice_numbers(times_s)) != 0) | (np.diff(keys[:, 0]) != 0)
        first = np.concatenate([[0], 1 + np.flatnonzero(is_new)])
        count = np.diff(first, append=scene.n_frames)
        mean_deg = np.add.reduceat(angles_deg, first) / count
        squares = np.add.reduceat((angles_deg - np.repeat(mean_deg, count)) ** 2, first)
        return cls(keys[first], first, count, mean_deg, np.sqrt(squares / count))

    @property
    def middle(self) -> Floats:
        """The frames' mean index."""
        return self.first + (self.count - 1) / 2


class LongNight:
    """The observation that a scene's frames would give, with the settings `overrides` changes.

    Sources do not change the noise, so a night can be compared with and without them.
    """

    def __init__(self, scene: Scene, **overrides: Tables) -> None:
        self._scene, self._settings = scene, scene.settings(**overrides)
        _require_drawable(scene, self._settings)
        made = scene.geometry(**overrides)
        self._geometry = geometry = _shared_geometry(
            made.model, made.wavelength_m, made.plate_scale_mas, made.size_px,
            made.window_radius_px, made.mirrored,
        )  # fmt: skip
        self._kernels = geometry.model.kernel_matrix.astype(np.float32)
        self._noise = FrameNoise.of(scene, geometry)
        telescope = Telescope(scene)
        alone = replace(scene, companions=(), impostors=(), keywords=None)
        self._cuts, spectra = _star(alone, bin_width_deg(self._settings, geometry), telescope)
        self._seeing = telescope.weather.seeing(self._cuts.middle).ravel().astype(np.float64)
        self._keeps_visibilities = keeps_visibilities(self._settings, geometry)
        self._draw(*self._light(telescope, spectra))
        keys, rng = self._cuts.keys, scene.random("scatter")
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        self._rows = [np.flatnonzero(places == n) for n in np.argsort(firsts)]
        self._bins = [self._bin(rows, rng) for rows in self._rows]

    def observation(self, n_bins: int | None = None) -> Observation:
        """Return the whole night, or the night as it stands after its first bins."""
        bins, pooled = self._bins[:n_bins], None
        rows, count = np.concatenate(self._rows[:n_bins]), sum(each.count for each in bins)
        if is_large(self._settings, self._geometry):
            own = [each.scatter for each in bins if each.scatter is not None]
            pooled = Scatter(lower_triangle(np.sum(own, axis=0)))
            bins = [replace(each, scatter=None) for each in bins]
        return Observation(
            id=observation_id(self._settings.target.name, self._scene.start_s),
            settings=self._settings,
            geometry=self._geometry,
            bins=tuple(bins),
            pooled_scatter=pooled,
            counts=FrameCounts(read=count, kept=count),
            first_frame_s=bins[0].start_s,
            last_frame_s=bins[-1].end_s,
            given_angles=self._scene.rotation_deg is not None,
            keywords=self._scene.camera_keywords(),
            state="closed" if len(bins) == len(self._bins) else "running",
            revision=len(bins),
            simulated=True,
            warnings=tuple(self._geometry.warnings()),
            wraps=np.rint(self._cuts.count[rows] @ self._wraps[rows]).astype(np.int64),
            visibility_scatter=self._scatter(self._rows[:n_bins]),
        )

    def looks(self) -> Iterator[Observation]:
        """Yield the observation after each bin; the last is whole."""
        return map(self.observation, range(1, len(self._bins) + 1))

    def _light(self, telescope: Telescope, spectra: Spectra) -> tuple[Floats32, Floats]:
        """Return each slice's noiseless box, and the background that was taken from it [ADU]."""
        scene, cuts, size = self._scene, self._cuts, self._geometry.size_px
        # Two places, a standard deviation to each side, smear a source as the rotation does.
        halves = [cuts.angle_deg + way * cuts.spread_deg for way in (-1, 1)]
        sources = np.concatenate([telescope.sources(cuts.middle, deg) for deg in halves], axis=-1)
        sources[2] /= 2
        light = telescope.light(spectra, cuts.middle, sources)
        if light.max() > min(
            scene.full_scale_adu, self._settings.instrument.saturation_adu or 1e99
        ):
            raise InputError("a long night cannot saturate; lower the flux, or draw its frames")
        sky_adu = light[:, frame_noise.sky_rows(scene.shape[0])].mean(axis=(1, 2), dtype="f8")
        # The box follows the brightest pixel, which hops as the star jitters across an edge.
        offsets_px = (telescope.star_px - telescope.star_px.round())[:, None] + sources[:2, :, 0]
        edges_px = np.arange(-size // 2, size // 2) + 0.5
        jitter_px = max(scene.jitter_mas / scene.plate_scale_mas, 1e-3)
        x_px, y_px = ndtr((offsets_px[..., None] - edges_px) / jitter_px).sum(-1) + -size // 2
        along_x = np.exp(2j * np.pi * np.outer(x_px, scipy.fft.rfftfreq(size))).astype("c8")
        along_y = np.exp(2j * np.pi * np.outer(y_px, scipy.fft.fftfreq(size))).astype("c8")
        images = boxes(light, telescope.star_px, size)
        peaks = images.max(axis=(1, 2)) / (fluxes_adu := images.sum(axis=(1, 2)))
        places_px = telescope.star_px[:, None] + sources[:2, :, 0]
        self._star = np.column_stack(
            [peaks / optics_of(self._geometry).ideal_peak, fluxes_adu, *places_px]
        )
        return filtered(images, along_y[:, :, None] * along_x[:, None]), sky_adu

    def _draw(self, light: Floats32, sky_adu: Floats) -> None:
        """Give each slice its noise, and so its mean phases, visibilities and image."""
        scene, geometry, noise, count = self._scene, self._geometry, self._noise, self._cuts.count
        rng, n_baselines = scene.random("slices"), geometry.model.n_baselines
        clean, self._flux_adu = measure(light, geometry)
        clean /= self._flux_adu[:, None]
        floor_adu2 = np.maximum(sky_adu, 0) / scene.gain_e_per_adu
        floor_adu2 += (scene.read_noise_e / scene.gain_e_per_adu) ** 2
        self._photons = 1 / (scene.gain_e_per_adu * self._flux_adu)
        self._readout = floor_adu2 / self._flux_adu**2
        self._dimming = np.abs(noise.visibilities / clean)
        variance = np.outer(self._photons, noise.photons.diagonal()[n_baselines:])
        variance += np.outer(self._readout, noise.readout.diagonal()[n_baselines:])
        self._slope, self._excess, self._wraps = frame_noise.faint_phases(
            variance * self._dimming**2
        )

        floor = (floor_adu2 / count).astype(np.float32)[:, None, None]
        shot = np.maximum(light, 0) / (scene.gain_e_per_adu * count).astype("f4")[:, None, None]
        grain = np.sqrt(shot + floor) * gaussian(light.shape, rng)
        n_sky = len(frame_noise.sky_rows(scene.shape[0])) * scene.shape[1]
        grain += np.sqrt(floor / n_sky) * gaussian(floor.shape, rng)
        self._images = light + grain
        by_pixels, more_flux = measure(grain, geometry)
        change = (by_pixels / clean - more_flux[:, None]) / self._flux_adu[:, None]

        self._speckle = np.zeros((len(count), 2 * n_baselines), np.float32)
        for order, root in enumerate(noise.roots, 1):
            rms = self._seeing**order * np.sqrt(sum_variance(scene.ao_memory**order, count)) / count
            self._speckle += rms[:, None] * (gaussian(self._speckle.shape, rng) @ root)
        change += self._speckle[:, :n_baselines] + 1j * self._speckle[:, n_baselines:]
        change.imag = change.imag @ noise.less_wedge

        level, square = np.angle(clean), self._seeing[:, None] ** 2
        remove_wedge(level, geometry.model)
        excess = noise.log_excess.real + 1j * noise.log_excess.imag @ noise.less_wedge
        #: (n_slices, n_baselines) the mean of the frames' visibilities over their flux
        self.visibilities: Complexes = np.abs(clean) * np.exp(1j * level + square * excess)
        self.visibilities *= 1 + change
        phases = self._slope * (level + square * noise.phase_excess + change.imag)
        phases += np.sqrt(self._excess / count[:, None]) * gaussian(phases.shape, rng)
        self._phases = phases @ noise.less_wedge

    def _bin(self, rows: Ints, rng: np.random.Generator) -> Bin:
        scene, cuts, geometry = self._scene, self._cuts, self._geometry
        counts, kernels = cuts.count[rows], self._kernels
        shares = counts / counts.sum()
        mean_phases, angle_deg = shares @ self._phases[rows], shares @ cuts.angle_deg[rows]
        between = np.sqrt(counts)[:, None] * (self._phases[rows] - mean_phases) @ kernels.T
        covariance = kernels @ self._phase_covariance(rows, shares) @ kernels.T
        within = wishart_root(covariance, int(counts.sum()) - len(rows), rng)
        root = np.vstack([between.astype(np.float32), within])
        scatter = (root.T @ root).astype(np.float64)

        speckle = (shares * self._flux_adu[rows]).astype(np.float32) @ self._speckle[rows]
        image = np.tensordot(shares.astype(np.float32), self._images[rows], 1)
        image += (speckle @ self._noise.to_image).reshape(image.shape)
        size, blur_px = geometry.size_px, frame_noise.residual_jitter_px(scene)
        squares = scipy.fft.fftfreq(size)[:, None] ** 2 + scipy.fft.rfftfreq(size) ** 2
        turns = (cuts.angle_deg[rows] - angle_deg) ** 2 + cuts.spread_deg[rows] ** 2
        span_s = scene.times_s(
            np.array([cuts.first[rows[0]], cuts.first[rows[-1]] + counts[-1] - 1])
        )
        slices = Slices(
            counts,
            scene.times_s(cuts.middle[rows]),
            cuts.angle_deg[rows],
            self._star[rows],
            self._phases[rows],
            self.visibilities[rows] if self._keeps_visibilities else None,
        )
        return Bin(
            index=int(cuts.keys[rows[0], 0]),
            passage=int(cuts.keys[rows[0], 1]),
            count=int(counts.sum()),
            mean_phases=mean_phases,
            scatter_diagonal=scatter.diagonal().copy(),
            scatter=scatter,
            angle_deg=float(angle_deg),
            spread_deg=float(np.sqrt(shares @ turns)),
            time_s=float(scene.times_s(shares @ cuts.middle[rows])),
            start_s=float(span_s[0]),
            end_s=float(span_s[1]),
            image=filtered(image[None], np.exp(-2 * (np.pi * blur_px) ** 2 * squares))[0],
            slices=Slices.joined([slices]),
        )

    def _scatter(self, by_bin: list[Ints]) -> VisibilityScatter | None:
        """Return the scatter of the short sums in some bins, given each one's slices."""
        if not self._keeps_visibilities:
            return None
        noise, scene, count, rows = self._noise, self._scene, self._cuts.count, np.hstack(by_bin)
        lengths = np.unique(sum_numbers(np.arange(count[rows].sum())), return_counts=True)[1]
        shares = count[rows] / count[rows].sum()
        gains = np.tile(shares @ self._dimming[rows], 2).astype(np.float32)
        covariance = float(shares @ self._photons[rows]) * noise.photons
        covariance += float(shares @ self._readout[rows]) * noise.readout
        covariance *= np.outer(gains, gains)
        for order, turbulence in enumerate(noise.turbulence, 1):
            lasting = np.mean(sum_variance(scene.ao_memory**order, lengths) / lengths)
            covariance += float(lasting * shares @ self._seeing[rows] ** (2 * order)) * turbulence
        between = np.vstack([
            np.sqrt(count[own, None]) * (mine - np.average(mine, 0, count[own]))
            for own, mine in ((own, self.visibilities[own]) for own in by_bin)
        ])  # fmt: skip
        freedoms = len(lengths) - len(rows), len(rows) - len(by_bin)
        mean, rng = shares @ self.visibilities[rows], scene.random("short sums")
        return visibility_scatter(covariance, mean, between, freedoms, noise.less_wedge, rng)

    def _phase_covariance(self, rows: Ints, shares: Floats) -> Floats32:
        """Return that of one frame's phases in some slices, shape (n_baselines, n_baselines)."""
        noise, slope = self._noise, self._slope[rows]
        phases = (slice(slope.shape[1], None),) * 2
        total = np.diag((shares @ self._excess[rows]).astype(np.float32))
        for covariance, levels, gains in (
            (noise.turbulence[0], self._seeing**2, slope),
            (noise.turbulence[1], self._seeing**4, slope),
            (noise.photons, self._photons, slope * self._dimming[rows]),
            (noise.readout, self._readout, slope * self._dimming[rows]),
        ):
            scaled = (np.sqrt(shares * levels[rows])[:, None] * gains).astype(np.float32)
            total += covariance[phases] * (scaled.T @ scaled)
        return total


def _require_drawable(scene: Scene, settings: Settings) -> None:
    needs_frames = {
        "frame selection": bool(settings.frames.cuts),
        "coadding": settings.frames.coadd != 1,
        "low-wind episodes": scene.low_wind_fraction > 0,
        "several reads": scene.reads > 1,
        "missing frames": bool(scene.missing_frames),
        "darks": scene.flux_adu <= 0,
    }
    if unfit := [name for name, is_asked in needs_frames.items() if is_asked]:
        raise InputError(f"a long night is drawn without {unfit[0]}; draw its frames instead")


_latest: dict[tuple[Scene, float, int], tuple[Cuts, Spectra]] = {}


def _star(scene: Scene, width_deg: float, telescope: Telescope) -> tuple[Cuts, Spectra]:
    """Return the slices, and the star's mean `spectra` in each. The latest are kept."""
    key = (scene, width_deg, telescope.patch_px)
    if key in _latest:
        return _latest[key]
    cuts, camera = Cuts.of(scene, width_deg), telescope.camera
    # The mean square of a log-normal amplitude is exp(2σ²).
    power_rad2 = scene.ao_rad**2 * np.exp(2 * scene.ao_tail**2) * telescope.boiling.power
    blur = camera.coherence(power_rad2, RIPPLES)
    if scene.halo_rad:
        winds_rad = 2 * np.pi * _WIND_HARMONICS / len(_WIND_HARMONICS)
        halos = camera.coherence(
            (scene.halo_rad * telescope.halo.amplitudes(winds_rad)) ** 2, RIPPLES
        )
        turns_rad = telescope.wind_rad(cuts.angle_deg)[:, None] - winds_rad
        weights = np.cos(turns_rad[..., None] * _WIND_HARMONICS).mean(axis=-1)
        blur = blur + np.tensordot(weights.astype(np.float32), halos, 1)
    blur = telescope.weather.seeing(cuts.middle) ** 2 * blur
    batches = np.array_split(cuts.middle, -(-len(cuts.count) // BATCH))
    spectra = np.concatenate(
        [telescope.spectra(b, telescope.drift(b), Turbulence()) for b in batches]
    )
    spectra *= np.exp(blur.real) * (np.cos(blur.imag) + 1j * np.sin(blur.imag))
    if len(_latest) == _KEPT_STARS:
        del _latest[next(iter(_latest))]
    return _latest.setdefault(key, (cuts, spectra))
