"""What every writer starts from: the valid bins, less the calibrators' bias.

ADK's residuals are correlated between bins, which no format can say. So files hold raw values or,
with calibrators, classically calibrated ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adk_rt import __version__
from adk_rt.analysis.data.observable import Observable
from adk_rt.analysis.interpret import DataSet, epochs_of, pooled_scatter_of
from adk_rt.analysis.noise.covariance import pool_covariance
from adk_rt.analysis.rebinning import Rebinned
from adk_rt.analysis.view import View
from adk_rt.base.arrays import Floats, Floats32
from adk_rt.base.errors import InputError
from adk_rt.base.fitsfile import header_text
from adk_rt.camera.keywords import SIMULATED
from adk_rt.extract.phases import visibilities
from adk_rt.observation import Bin, Observation

_ANY_BIN = {"min_frames": 1}


@dataclass(frozen=True, eq=False)
class Exported:
    """The valid bins that are in view, with no test companion, and merged only if short."""

    observation: Observation
    calibrators: tuple[Observation, ...]  #: those that the analysis uses
    kernel_phases: Floats  #: (n_bins, n_kernels) [rad]
    frame_covariance: Floats
    bias_covariance: Floats

    @classmethod
    def of(cls, observation: Observation, calibrators: Sequence[Observation], view: View) -> Self:
        data = DataSet.of([observation], calibrators, _unmerged(view))
        rebinned = Rebinned.of(observation, _unmerged(view))
        observation, settings, weights = (
            rebinned.observation,
            observation.settings,
            rebinned.weights,
        )
        if not observation.valid_bins:
            raise InputError(
                "there is no valid bin to write; wait for more frames, or leave fewer out"
            )
        used = sorted({epoch.group for epoch in data.epochs if epoch.role == "calibrator"})
        calibrators = tuple(
            Rebinned.of(each, view.of_calibrator(each.id), settings, weights).observation
            for each in (calibrators[group] for group in used)
        )
        kernels = observation.geometry.model.kernel_matrix
        bias, bias_covariance = _bias(calibrators, kernels)
        phases = np.array([part.mean_phases for part in observation.valid_bins]) - bias
        covariance = _frame_covariance(observation)
        return cls(observation, calibrators, phases @ kernels.T, covariance, bias_covariance)

    @property
    def bins(self) -> tuple[Bin, ...]:
        return self.observation.valid_bins

    def covariance(self, part: Bin) -> Floats:
        """Return that of one bin's kernel phases [rad²]."""
        return self.frame_covariance / part.count + self.bias_covariance


def our_cards(observation: Observation, calibrated: bool) -> dict[str, object]:
    """Return the cards from which our own readers learn what was applied already."""
    geometry, settings = observation.geometry, observation.settings
    radius_px = geometry.window_radius_px
    return {
        "PROCSOFT": f"adk-rt {__version__}",
        "INSTRUME": header_text(settings.instrument.name),
        "OBJECT": header_text(settings.target.name),
        "PSCALE": (geometry.plate_scale_mas, "[mas/px]"),
        "WRAD": (radius_px if np.isfinite(radius_px) else "NONE", "[px] exp(-(r/WRAD)**4)"),
        "WSIZE": (geometry.size_px, "[px] the window's side"),
        "CALFLAG": str(calibrated),
        "NORTH": ("ICRS", "angles count from this north"),
        "NORTHCAL": (settings.instrument.angle_offset_deg is not None, "F: north is assumed"),
        "ANGLEOFF": (settings.instrument.north_deg, "[deg] included in the angles"),
        "FLIPPED": (geometry.mirrored, "the camera's mirror was undone"),
        SIMULATED: (bool(observation.simulated), "whether the frames were simulated"),
    }


def has_bins(observation: Observation, view: View) -> bool:
    """Whether there is a bin to write."""
    return bool(Rebinned.of(observation, _unmerged(view)).used)


def _unmerged(view: View) -> View:
    return replace(view, merge=1, merge_sparse=view.merge > 1 or view.merge_sparse)


def _frame_covariance(observation: Observation) -> Floats:
    """Return one frame's covariance, pooled over bins and shrunk so that it can be inverted."""
    epochs = epochs_of([observation], view=View(merge_sparse=False))
    kernels = Observable.kernel_phases(observation.geometry)
    return pool_covariance(epochs, kernels, pooled_scatter_of([observation])).matrix


def _bias(calibrators: Sequence[Observation], kernels: Floats) -> tuple[Floats, Floats]:
    """Return the calibrators' mean Fourier phases, and the covariance of its kernel phases.

    As in the analysis, each star has the same weight, and every one of its frames counts.
    """
    phases, covariance = np.zeros(kernels.shape[1]), np.zeros((len(kernels),) * 2)
    for star in calibrators:
        counts, weight = [b.count for b in star.bins], 1 / len(calibrators)
        phases += weight * np.average([b.mean_phases for b in star.bins], 0, counts)
        rebase = kernels @ np.linalg.pinv(star.geometry.model.kernel_matrix)
        frame = _frame_covariance(replace(star, settings=star.settings.changed(bins=_ANY_BIN)))
        covariance += rebase @ frame @ rebase.T * weight**2 / sum(counts)
    return phases, covariance


def amplitudes(observation: Observation, images: Floats32) -> Floats:
    """Return the moduli of the visibilities, scaled as xara's: near the redundancy if perfect."""
    geometry = observation.geometry
    windowed = images * geometry.window
    fluxes = np.maximum(windowed.sum(axis=(1, 2)), np.finfo(np.float32).tiny)
    scales = geometry.model.apertures[:, 2].sum() / fluxes
    return np.abs(visibilities(windowed, geometry)) * scales[:, None]
