"""Extraction, from raw frames to moments, beside xara's fastest path that recentres."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xara

from adk_rt.camera.frames import FrameBlock
from adk_rt.extract.engines import add_outer_products
from adk_rt.extract.jit import aligned
from adk_rt.reduction import Reducer
from adk_rt.simulate.night import Night
from adk_rt.store.encoding import encode
from benchmarks.measure import Row, best_cpu_s, best_of_each

CAMERA_HZ = 3193
#: A 96-pixel window and 740 baselines.
PAPER_MODEL = {"pupil": {"max_baseline_m": 7.6}, "frames": {"size_px": 96}}
KERNELS_ALONE = {"visibilities": False}
AS_USED = {"visibilities": True, "keep_fraction": "auto"}
TURN_DEG = 7.0  # SCExAO's pupil

_DISTINCT_FRAMES = 256
_XARA_FRAMES = 256  # As long a run as ours: the best of short ones would find the quietest moments.


class Camera:
    """Simulated frames, shown again and again with new stamps at the camera's rate."""

    def __init__(self, side_px: int, night: Night | None = None, **overrides: dict) -> None:
        size = {"n_frames": _DISTINCT_FRAMES, "shape": (side_px, side_px)}
        self.night = replace(night or Night(), **size).with_detector_faults()
        sections = {
            name: PAPER_MODEL.get(name, {}) | overrides.get(name, {})
            for name in PAPER_MODEL | overrides
        }
        self.settings, self.geometry = (
            self.night.settings(**sections),
            self.night.geometry(**sections),
        )
        self._block = next(self.night.blocks(_DISTINCT_FRAMES))
        self._sent = 0

    def reducer(self) -> Reducer:
        """Return a reducer that is past its first stretch."""
        reducer = Reducer(self.settings, self.geometry, self.night.dark(), self.night.flat())
        reducer.add(self.block(_DISTINCT_FRAMES))
        return reducer

    def block(self, size: int) -> FrameBlock:
        """Return the next frames; `size` divides 256."""
        first = self._sent % _DISTINCT_FRAMES
        ids = np.arange(self._sent, self._sent + size)
        self._sent += size
        return replace(
            self._block,
            pixels=self._block.pixels[first : first + size],
            times_s=self.night.start_s + ids / CAMERA_HZ,
            frame_ids=ids,
        )


class Xara:
    """xara's LDFT2 extraction with recentring, on frames that we have calibrated and cut."""

    def __init__(self, camera: Camera) -> None:
        self._geometry = geometry = camera.geometry
        cut_m = camera.settings.pupil.max_baseline_m
        self._kpo = xara.KPO(array=geometry.model.apertures, bmax=cut_m)
        night = replace(camera.night, hot_pixels=0, dark_adu=0.0, tagged=False, star_px=None)
        first = (night.shape[0] - geometry.size_px) // 2
        box = slice(first, first + geometry.size_px)
        self._cube = next(night.blocks(_XARA_FRAMES)).pixels[:, box, box].astype(np.float64)

    def __len__(self) -> int:
        return len(self._cube)

    def __call__(self) -> None:
        geometry = self._geometry
        self._kpo.extract_KPD_single_cube(
            self._cube,
            geometry.plate_scale_mas,
            geometry.wavelength_m,
            recenter=True,
            wrad=geometry.window_radius_px,
            method="LDFT2",
        )


def _feeder(
    camera: Camera, n_frames: int, block_size: int = _DISTINCT_FRAMES
) -> Callable[[], None]:
    """Return a task that reduces so many more frames, through to a checkpoint."""
    reducer = camera.reducer()

    def task() -> None:
        for _ in range(n_frames // block_size):
            reducer.add(camera.block(block_size))
        reducer.checkpoint()

    return task


def _frame_us(camera: Camera, n_frames: int) -> float:
    return best_cpu_s(_feeder(camera, n_frames), 2) / n_frames * 1e6


def _arithmetic_limit_s(camera: Camera) -> float:
    """Return the time of a frame's folded transform and scatter, at a product's best rate."""
    square = np.ones((1000, 1000), np.float32)
    sums = aligned(np.zeros((1008, 1008)))
    blas_s, ours_s = best_of_each(
        [lambda: square @ square, lambda: add_outer_products(square, 1, sums)], 20
    )
    flop_s = min(blas_s / 2, ours_s) / len(square) ** 3
    geometry = camera.geometry
    side, n_waves = geometry.size_px, len(np.unique(np.abs(geometry.cycles_per_px).round(9)))
    transform = 2 * n_waves * side * (side + 2 * n_waves)
    return flop_s * (transform + geometry.model.n_baselines**2)


def _beside_xara() -> list[Row]:
    n_frames = 49152  # Fifteen seconds of the camera; a bin takes minutes.
    turned = Night(pupil_rotation_deg=TURN_DEG)
    cameras = [
        plain := Camera(96, frames=KERNELS_ALONE),
        Camera(96, frames=AS_USED),
        Camera(128, frames=KERNELS_ALONE),
        Camera(96, turned, frames=KERNELS_ALONE, pupil={"lattice": "detector"}),
        Camera(96, turned, frames=KERNELS_ALONE),
    ]
    reference = Xara(plain)
    xara_s, *times_s = best_of_each([reference, *(_feeder(c, n_frames) for c in cameras)], 3)
    plain_s, used_s, whole_s, sampled_s, given_s = np.divide(times_s, n_frames)
    xara_s /= len(reference)
    return [
        Row("xara, LDFT2 with recentring: 96² window, 740 baselines", xara_s * 1e6, "µs a frame"),
        Row("Raw 96² frames to moments, kernel phases alone", plain_s * 1e6, "µs a frame"),
        Row("… beside xara", xara_s / plain_s, "×", "≥ 140"),
        Row('… with `adv` and `"auto"`, beside xara', xara_s / used_s, "×", "≥ 90"),
        Row("… finding the star in 128² frames, beside xara", xara_s / whole_s, "×"),
        Row("Time over the arithmetic limit", plain_s / _arithmetic_limit_s(plain), "×"),
        Row('Time for a turned pupil, `lattice = "detector"`', sampled_s / plain_s, "×", "≤ 1.1"),
        Row("Time for a turned pupil, a given model", given_s / plain_s, "×", "≤ 1.8"),
    ]


def _live_load() -> list[Row]:
    palila = Night().on_palila()
    camera = Camera(128, palila, frames={"coadd": 2, **AS_USED}, pupil={"max_baseline_m": 7.3})
    reducer, sizes_mb = camera.reducer(), []
    stored = reducer.checkpoint()

    def stream(seconds: int, commits_hz: int) -> None:
        nonlocal stored
        for _ in range(commits_hz * seconds):
            for _ in range(24 // commits_hz):  # Sources gather 50 ms, or 160 frames.
                reducer.add(camera.block(128))
            before, stored = stored, reducer.checkpoint()
            records = encode(stored, before).values()
            sizes_mb.append(sum(a.nbytes for r in records for a in r.arrays.values()) / 1e6)

    stream(14, 1)  # The first frames are summed in ones and twos, at a greater cost.
    sizes_mb.clear()
    seldom, often = best_of_each([lambda: stream(4, 1), lambda: stream(4, 4)], 3)
    percent = 100 * CAMERA_HZ / (4 * 24 * 128)
    name = 'Load at 3,193 Hz: 128², coadd 2, `adv` and `"auto"`, a commit each second'
    return [
        Row(name, percent * seldom, "% of a core", "< 15"),
        Row("… with four commits a second, as ingest makes", percent * often, "% of a core"),
        Row("The largest commit", max(sizes_mb), "MB", "< 20"),
    ]


def _growth() -> list[Row]:
    cases = [
        ("a 0.7 m model", Camera(96, pupil={"step_m": 0.7})),
        ("256² frames", Camera(256)),
        (
            "a 0.18 m model, 192² window",
            Camera(192, pupil={"step_m": 0.18}, frames={"size_px": 192}),
        ),
    ]
    return [
        Row(
            f"With {name}: {camera.geometry.model.n_kernels} kernels",
            _frame_us(camera, 4096),
            "µs a frame",
        )
        for name, camera in cases
    ]


def run() -> list[Row]:
    return [*_beside_xara(), *_live_load(), *_growth()]
