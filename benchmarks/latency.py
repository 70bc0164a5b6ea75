"""From a frame's leaving the camera to a client's holding a verdict that answers for it.

`adk-rt up` is fed over ZeroMQ. Most of a transit is sent in a rush; then frames come at the
camera's rate, while clients follow the events. Each frame and each client gives one latency, so
the wait for the next commit is counted too.
"""

import asyncio
import functools
import json
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np

from adk_rt.analysis.sources.binary import Source, add_copies
from adk_rt.camera.frames import FrameBlock
from adk_rt.live.address import TcpAddress
from adk_rt.live.zeromq.sender import ZmqSender
from adk_rt.simulate.files import write_settings
from adk_rt.simulate.night import Night
from benchmarks.analysis import WIDE, WIDE_TABLES
from benchmarks.measure import Row
from tests.processes import Command, free_port, get_json, wait_for

RATE_HZ = 3193
BLOCK_FRAMES = 64
RUSH_FRAMES = 600 * BLOCK_FRAMES
RUSH_S = 2000.0
#: Long enough to hold a whole analysis in the background, and the rest that comes before it.
WATCH_S, WIDE_WATCH_S = 40.0, 150.0
CURRENT = "/api/v1/observations/current"
EVENTS = f"{CURRENT}/events"
_LEVELS = 32

#: With a companion that takes a transit to find. Each analysis has more to do than with none.
USUAL = Night(companions=((267, 273, 1000),), shape=(128, 128), n_frames=1200).on_palila()
AS_USED = {"coadd": 2, "keep_fraction": "auto"}


class Camera:
    """Sends frames, and notes when. No simulator keeps up, so it draws on a simulated pool.

    The pool holds the star alone, and each frame is drawn at random and gets new read noise. So a
    mean improves with its frames as on the sky, where a pool played in order would fail the checks.
    """

    def __init__(self, sender: ZmqSender, night: Night) -> None:
        self.n_sent = 0
        self._sender, self._night = sender, night
        self._pool = next(replace(night, companions=()).blocks(night.n_frames)).pixels
        self._star = self._pool.mean(axis=0)
        self._rng = np.random.default_rng(0)
        self._noise = self._rng.normal(0, 15, 500 * self._star.size).astype(self._pool.dtype)
        self._pointing, self._clock_s = night.settings().pointing(), night.start_s
        # A real camera takes no time from the pipeline's cores, so this one must take little.
        self._block = np.empty_like(self._pool[:BLOCK_FRAMES])
        self._companions = functools.lru_cache(maxsize=1)(self._light_at)

    def send(self, period_s: float) -> None:
        """Send one block."""
        times_s = self._clock_s + period_s * np.arange(1, BLOCK_FRAMES + 1)
        pixels, rows = self._block, self._rng.integers(len(self._pool), size=BLOCK_FRAMES)
        self._pool.take(rows, axis=0, out=pixels, mode="clip")
        start = self._rng.integers(self._noise.size - pixels.size)
        pixels += self._noise[start : start + pixels.size].reshape(pixels.shape)
        pixels.reshape(-1, _LEVELS, *self._star.shape)[:] += self._companions(round(times_s.mean()))
        frame_ids = self.n_sent + np.arange(BLOCK_FRAMES)
        self._sender.send(FrameBlock(pixels, times_s, frame_ids, simulated=True))
        self._clock_s, self.n_sent = times_s[-1], self.n_sent + BLOCK_FRAMES

    def _light_at(self, time_s: float) -> np.ndarray:
        night = self._night
        sources = [Source(*each) for each in night.companions]
        angle_rad = np.radians(self._pointing.parallactic_angle_deg(np.array(time_s)))
        shifts_mas = [source.on_detector_mas(angle_rad, night.mirrored) for source in sources]
        shifts_px = np.reshape(shifts_mas, (-1, 2)) / night.plate_scale_mas
        fluxes = np.array([1 / source.contrast for source in sources])
        light = add_copies(self._star, shifts_px, fluxes) - self._star
        # Each frame is rounded from another level, so that light of under one count is not lost.
        levels = (np.arange(_LEVELS)[:, None, None] + 0.5) / _LEVELS
        return np.floor(light + levels).astype(self._pool.dtype)

    def stream(self, stop: threading.Event, started_s: float) -> None:
        """Send each block when its last frame is due."""
        due_s = started_s
        while not stop.wait(max(0.0, (due_s := due_s + BLOCK_FRAMES / RATE_HZ) - time.monotonic())):
            self.send(1 / RATE_HZ)


@contextmanager
def _pipeline(night: Night, tables: dict) -> Iterator[tuple[str, Camera, Command]]:
    source, port = TcpAddress("127.0.0.1", free_port()), free_port()
    with tempfile.TemporaryDirectory() as name, ZmqSender(source, threading.Event()) as sender:
        config = write_settings(night, Path(name), **tables)
        options = ["--config", config, "--source", source, "--port", port, "--data", name]
        with redirect_stdout(sys.stderr), Command("up", *options) as up:
            camera = Camera(sender, night)
            up.wait_for(sender.has_reader, "ingest to listen")
            while camera.n_sent < RUSH_FRAMES:
                camera.send(RUSH_S / RUSH_FRAMES)
            yield f"http://127.0.0.1:{port}", camera, up


async def _watch(url: str, n_frames: int) -> list[tuple[int, float]]:
    """Return how many frames each verdict answered for, and when this client had it."""
    seen = []
    # `verify` only spares each client the loading of certificates: this is plain HTTP.
    client = httpx.AsyncClient(base_url=url, timeout=600, trust_env=False, verify=False)
    async with asyncio.timeout(600), client, client.stream("GET", EVENTS) as events:
        async for line in events.aiter_lines():
            if line.startswith("data:") and not (result := json.loads(line[5:]))["lags"]:
                seen.append((result["frames"]["read"], time.monotonic()))
                if seen[-1][0] >= n_frames:
                    break
    return seen


async def _watch_together(url: str, n_clients: int, n_frames: int) -> list[list[tuple[int, float]]]:
    return await asyncio.gather(*(_watch(url, n_frames) for _ in range(n_clients)))


def _latencies_s(url: str, camera: Camera, n_clients: int, watch_s: float = WATCH_S) -> np.ndarray:
    def caught_up() -> bool:
        result = get_json(f"{url}{CURRENT}/result")
        return result is not None and result["frames"]["read"] == camera.n_sent

    wait_for(caught_up, "the result to hold every frame", timeout_s=600)
    # The first seconds, in which the clients connect, do not count.
    counted = np.arange(2 * RATE_HZ, int(watch_s * RATE_HZ))
    first, stop, started_s = camera.n_sent, threading.Event(), time.monotonic()
    streaming = threading.Thread(target=camera.stream, args=(stop, started_s))
    streaming.start()
    try:
        clients = asyncio.run(_watch_together(url, n_clients, first + counted[-1] + 1))
    finally:
        stop.set()
        streaming.join()
    latencies = []
    for seen in clients:
        read, when_s = np.transpose(seen)
        served_s = when_s[np.searchsorted(read, first + counted, side="right")]
        latencies.append(served_s - (started_s + counted / RATE_HZ))
    return np.concatenate(latencies)


def _rows(latencies_s: np.ndarray, case: str, target: str = "") -> list[Row]:
    median_s, slow_s = np.quantile(latencies_s, [0.5, 0.95])
    return [
        Row(f"Frame to served verdict, {case}: median", median_s, "s"),
        Row("… 95th percentile", slow_s, "s", target),
    ]


def run() -> list[Row]:
    with _pipeline(USUAL, {"frames": AS_USED}) as (url, camera, _):
        rows = _rows(_latencies_s(url, camera, 1), "default model", "≤ 1")
        return rows + _rows(_latencies_s(url, camera, 50), "50 clients")


def wide_field() -> list[Row]:
    tables = WIDE_TABLES | {"frames": WIDE_TABLES["frames"] | {"coadd": 8}}
    night = replace(WIDE, companions=((750, 40, 1000),), rotation_deg=None)  # As faint as USUAL's.
    with _pipeline(night, tables) as (url, camera, up):
        rows = _rows(_latencies_s(url, camera, 1, WIDE_WATCH_S), "20 λ/D", "≤ 5")
        status = Path(f"/proc/{up.child('api').pid}/status").read_text()
        peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return [*rows, Row("The api's peak memory at 20 λ/D", peak_mb, "MB", "≤ 700")]
