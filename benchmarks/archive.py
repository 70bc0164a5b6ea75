"""`adk-rt reduce` as a process, file reading included, on archives of two lengths."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from adk_rt.archive.files import write_cube
from adk_rt.reduction import warm_up
from adk_rt.simulate.files import write_settings
from adk_rt.simulate.night import Night
from benchmarks.extraction import PAPER_MODEL, Camera, Xara
from benchmarks.measure import Row, best_cpu_s, process_cost

_CUBE_FRAMES = 8192
_SHORT_CUBES, _LONG_CUBES = 3, 15


def _write_cubes(camera: Camera, folder: Path) -> list[Path]:
    """Write consecutive cubes with their timing files. No two frames are the same."""
    paths = [folder / f"cube{number}.fits" for number in range(_LONG_CUBES)]
    noise = np.random.default_rng(0).integers(-3, 4, (997, *camera.night.shape), np.int16)
    for path in paths:
        blocks = [camera.block(256) for _ in range(_CUBE_FRAMES // 256)]
        joined = {
            name: np.concatenate([getattr(block, name) for block in blocks])
            for name in ("pixels", "times_s", "frame_ids")
        }
        joined["pixels"][:, 1:] += noise[joined["frame_ids"] % len(noise), 1:]
        write_cube(path, replace(blocks[0], **joined))
    return paths


def _reduce(paths: list[Path], config: Path) -> tuple[float, float]:
    """Return the processor time [s] and the peak memory [MB]."""
    options = ["--config", config, "--out", config.with_name("results")]
    command = [sys.executable, "-m", "adk_services", "reduce", *paths, *options, "--no-report"]
    return process_cost(command)


def run() -> list[Row]:
    warm_up()
    camera = Camera(128, replace(Night().on_palila(), star_px=(71.3, 55.6)))
    xara = Xara(Camera(96))
    with tempfile.TemporaryDirectory() as name:
        paths = _write_cubes(camera, Path(name))
        # One bin for both lengths, so that the analysis costs them the same.
        config = write_settings(camera.night, Path(name), **PAPER_MODEL, bins={"width_deg": 90.0})
        turns = [
            (*_reduce(paths[:_SHORT_CUBES], config), best_cpu_s(xara, 1), *_reduce(paths, config))
            for _ in range(5)
        ]
    # One run's start-up varies by as much as a tenth of the difference.
    short_s, short_mb, xara_s, long_s, long_mb = np.median(turns, axis=0)
    xara_s /= len(xara)
    frame_s = (long_s - short_s) / ((_LONG_CUBES - _SHORT_CUBES) * _CUBE_FRAMES)
    return [
        Row("`reduce` with `scexao-palila`, each further 128² frame", frame_s * 1e6, "µs"),
        Row("… beside xara", xara_s / frame_s, "×", "≥ 65"),
        Row("Peak memory", long_mb, "MB"),
        Row("Peak memory for five times the frames", long_mb / short_mb, "×", "about 1"),
    ]
