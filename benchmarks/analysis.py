"""Maps and fits, beside the paper's dense form and xara's colinearity map."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import xara

from adk_rt.analysis import operators
from adk_rt.analysis.data.epochs import Epoch
from adk_rt.analysis.interpret import LiveInterpreter, epochs_of
from adk_rt.analysis.pipeline import fit_epochs
from adk_rt.analysis.search.workspace import Options, arrange
from adk_rt.analysis.sources.templates import PixelTemplates
from adk_rt.analysis.verdict.held import HeldMaps
from adk_rt.analysis.view import View
from adk_rt.observation import Observation
from adk_rt.optics.geometry import Geometry
from adk_rt.reduction import Reducer
from adk_rt.simulate.night import THREE_SER_B, Night
from adk_rt.store.file import write_observation
from benchmarks.measure import Row, best_cpu_s, process_cost
from tests.commands import COARSE, SMALL_BINARY

#: 16 bins of 538 kernels, and 65² pixels.
_PAPER = Night(companions=(THREE_SER_B,), n_frames=640, rotation_deg=28.8)
_PAPER_TABLES = {"pupil": {"max_baseline_m": 7.6}, "search": {"max_separation_mas": 345}}
#: 60 bins of about 2,000 kernels, out to 20 λ/D.
WIDE = Night(companions=((750, 40, 100),), shape=(192, 192), n_frames=600, rotation_deg=36)
WIDE_TABLES = {
    "pupil": {"step_m": 0.18, "max_baseline_m": 7.6},
    "frames": {"size_px": 192},
    "bins": {"width_deg": 0.6},
    "search": {"max_separation_mas": 835},
}


def _observe(night: Night, tables: dict) -> tuple[Observation, Observation]:
    """Return an observation before and after its last block."""
    reducer = Reducer(night.settings(**tables), night.geometry(**tables))
    *blocks, last = night.blocks(4)
    for block in blocks:
        reducer.add(block)
    before = reducer.checkpoint()
    reducer.add(last)
    return before, reducer.checkpoint()


def _adk_update_s(before: Observation, after: Observation) -> float:
    options = Options.of(after.settings)
    fitted = fit_epochs(epochs_of([before]), before.geometry, options)
    given = fitted.solutions["adk"], fitted.inquiry.spaces["adk"]
    maps = fitted.result.analyses["adk"].maps
    return best_cpu_s(
        lambda: HeldMaps(*given, arrange(epochs_of([after]), options)["adk"], maps)["snr"]
    )


def _dense_s(epochs: list[Epoch], geometry: Geometry, options: Options) -> float:
    """Time the colinearity map through L′ and W_L, with the covariances and templates given."""
    fitted = fit_epochs(epochs, geometry, options)
    series, space = fitted.solutions["adk"].search.series, fitted.inquiry.spaces["adk"]
    covariances = [space.frames.of_mean(epoch) for epoch in epochs]
    phases = (PixelTemplates.build(series, n, geometry, space.field) for n in range(len(epochs)))
    templates = np.vstack([geometry.model.kernel_matrix @ p.first_half() for p in phases])

    def colinearity() -> np.ndarray:
        reduced = operators.reduced_projection(geometry.model.n_kernels, len(epochs))
        whitening = operators.post_whitening(covariances) @ reduced
        whitened = whitening @ templates
        return whitening @ series.means.ravel() @ whitened / np.linalg.norm(whitened, axis=0)

    return best_cpu_s(colinearity, 1)


def _xara_s(epochs: list[Epoch], geometry: Geometry) -> float:
    """Time xara's map of each bin, which neither weighs nor projects."""
    kpo = xara.KPO(array=geometry.model.apertures, bmax=7.6)
    signal = np.ones(kpo.kpi.nbkp)
    one_bin_s = best_cpu_s(lambda: kpo.kpd_binary_match_map(64, 10.8, signal, 1.6e-6), 2)
    return one_bin_s * len(epochs)


def _paper_size() -> list[Row]:
    before, after = _observe(_PAPER, _PAPER_TABLES)
    epochs, options = epochs_of([after]), Options.of(after.settings)
    update_s, dense_s = _adk_update_s(before, after), _dense_s(epochs, after.geometry, options)
    fewer = [replace(o, bins=o.bins[-4:]) for o in (before, after)]
    closer = after.settings.changed(search={"max_separation_mas": 172.0})
    smaller = [replace(o, settings=closer) for o in (before, after)]
    live = LiveInterpreter()
    refit_s = best_cpu_s(lambda: live.refit(before, (), View()), 1)
    quick_s = best_cpu_s(lambda: live.update(after, (), View()), 2)
    return [
        Row("Dense form, one ADK map: 16 bins, 538 kernels, 65² pixels", dense_s, "s"),
        Row("All five ADK maps, updated for a new block", 1e3 * update_s, "ms"),
        Row("Speed beside the dense form", dense_s / update_s, "×", "≥ 1,000"),
        Row("Speed beside xara's map of each bin", _xara_s(epochs, after.geometry) / update_s, "×"),
        Row("The update with 4 bins", 1e3 * _adk_update_s(*fewer), "ms"),
        Row("The update with 33² pixels", 1e3 * _adk_update_s(*smaller), "ms"),
        Row("Full analysis with `adv`: search, checks and maps", refit_s, "s"),
        Row("A provisional verdict", quick_s, "s"),
    ]


def _wide_field() -> list[Row]:
    before, after = _observe(WIDE, WIDE_TABLES)
    live = LiveInterpreter()
    refit_s = best_cpu_s(lambda: live.refit(before, (), View()), 1)
    update_s = best_cpu_s(lambda: live.update(after, (), View()), 2)
    with tempfile.TemporaryDirectory() as folder:
        write_observation(file := Path(folder) / "observation.fits", after)
        command = [sys.executable, "-m", "adk_services", "analyse", file, "--out", f"{folder}/out"]
        _, peak_mb = process_cost([*command, "--no-report"])
    size = f"{len(after.bins)} bins, {after.geometry.model.n_kernels:,} kernels, 20 λ/D"
    return [
        Row(f"Wide field, a provisional verdict: {size}", update_s, "s", "< 5"),
        Row("Wide field, first full analysis", refit_s, "s"),
        Row("Wide field, peak memory of `analyse`", peak_mb, "MB", "< 2,000"),
    ]


def _small_command() -> Row:
    star = _observe(SMALL_BINARY, COARSE)[1]
    imports = [sys.executable, "-c", "import numpy, scipy.linalg, astropy.io.fits"]
    with tempfile.TemporaryDirectory() as folder:
        write_observation(file := Path(folder) / "observation.fits", star)
        command = [sys.executable, "-m", "adk_services", "analyse", file, "--out", f"{folder}/out"]
        turns = [[process_cost(each)[0] for each in (command, imports)] for _ in range(5)]
    ours_s, least_s = np.median(turns, axis=0)
    name = "A small `analyse` with its report, over importing NumPy, SciPy and astropy"
    return Row(name, ours_s / least_s, "×", "≤ 5")


def run() -> list[Row]:
    return [*_paper_size(), *_wide_field(), _small_command()]
