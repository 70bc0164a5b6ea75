"""What an analysis finds."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from adk_rt.analysis.data.derotation import Derotated
from adk_rt.analysis.data.observable import METHODS
from adk_rt.analysis.data.origin import Origin
from adk_rt.analysis.sources.astrometry import Astrometry, VisitFit
from adk_rt.analysis.sources.injection import Injection
from adk_rt.analysis.view import View
from adk_rt.base.arrays import Floats
from adk_rt.observation import Bin, Check
from adk_rt.settings.schema import Goal

ANALYSES = tuple(METHODS)
MAP_KINDS = ("colinearity", "snr", "residual", "limit", "energy_limit", "detection_limit")

#: `doubtful`: a check failed, so neither of the first two can be claimed. `waiting`: too few data.
Outcome = Literal["detection", "nothing", "doubtful", "waiting"]
#: `unknown`: there is no limit or no forecast to judge by, or the forecast is too close to call.
GoalState = Literal["met", "in_reach", "out_of_reach", "unknown"]

#: The signal-to-noise ratio that defines the `limit` map and the contrast curve.
LIMIT_SNR = 5.0


@dataclass(frozen=True)
class SpectralFlux:
    """A companion's flux over the star's at one wavelength. Noise can make it negative."""

    wavelength_um: float
    flux_ratio: float
    flux_ratio_err: float

    @property
    def contrast(self) -> float | None:
        """Star flux over companion flux, if that is positive."""
        return 1 / self.flux_ratio if self.flux_ratio > 0 else None

    @property
    def contrast_err(self) -> float | None:
        return self.flux_ratio_err / self.flux_ratio**2 if self.flux_ratio > 0 else None


@dataclass(frozen=True)
class Companion:
    """A fitted point source, with 68 % errors."""

    separation_mas: float
    separation_mas_err: float
    position_angle_deg: float  #: east of north
    position_angle_deg_err: float
    contrast: float  #: star flux over companion flux
    contrast_err: float
    snr: float
    false_alarm_probability: float  #: for one look at the whole field
    #: The errors above are statistical. These add those of the model and of the calibration.
    separation_mas_total_err: float = math.inf
    position_angle_deg_total_err: float = math.inf
    contrast_total_err: float = math.inf
    spectrum: tuple[SpectralFlux, ...] = ()  #: with several wavelengths, shortest first
    known: bool = False  #: whether it lies within λ/2B of one that was declared


@dataclass(frozen=True, eq=False)
class Forecast:
    """The depth to expect if the observation goes on."""

    separation_mas: Floats  #: (n_rings,)
    minutes: tuple[float, ...]
    contrast: Floats  #: (len(minutes), n_rings) that gives S/N 5
    detection_contrast: Floats  #: (len(minutes), n_rings) the detection limit


@dataclass(frozen=True, eq=False)
class Analysis:
    """One way of calibrating the kernel phases, and what it shows."""

    name: str  #: one of ANALYSES
    noise: str  #: the noise model
    chi2_reduced: float  #: after the detected companions are removed
    detected: bool
    best: Companion | None  #: the strongest candidate, detected or not; None if no peak is positive
    companions: tuple[Companion, ...]  #: those detected, strongest first
    #: (n,) offsets of the pixels, rising, with 0 in the middle. Row j of a map lies offsets_mas[j]
    #: north of the star, and column i lies offsets_mas[i] west: with origin="lower", east is left.
    offsets_mas: Floats
    maps: Mapping[str, Floats]  #: (n, n) for each of MAP_KINDS; NaN outside the searched field
    curve_separation_mas: Floats  #: (n_rings,)
    curve_contrast: Floats  #: (n_rings,) the median of the limit map in each ring
    detection_contrast: Floats  #: (n_rings,) likewise of the detection limit; 0 if there is none
    limit_false_alarm_probability: float  #: at which the detection limit holds
    limit_completeness: float  #: how often a companion at the detection limit is detected
    whitened_data: Floats  #: (n_values,) the correlogram's one axis [σ]
    whitened_model: Floats  #: (n_values,) and its other: the best fit [σ]
    residual_rms_rad: float  #: of the kernel phases after calibration and the fit
    residual_kurtosis: float  #: excess, of the whitened residuals: 0 if they are Gaussian
    warnings: tuple[str, ...] = ()
    forecast: Forecast | None = None  #: for ADK and the basis, if the frames carry times

    def detection_limit_at(self, separation_mas: float) -> float:
        """Return the detection limit's median around the star; 0 outside the searched field."""
        limits, offsets = self.maps["detection_limit"], self.offsets_mas
        distance_mas = np.abs(np.hypot(offsets[:, None], offsets) - separation_mas)
        near = np.isfinite(limits) & (distance_mas < (offsets[1] - offsets[0]) / 2)
        return float(np.median(limits[near])) if near.any() else 0.0


@dataclass(frozen=True, eq=False)
class Stability:
    """How alike the bias is in each pair of bins."""

    lag_s: Floats  #: (n_pairs,)
    correlation: Floats  #: (n_pairs,) the paper's C: 1 for a static bias


@dataclass(frozen=True, eq=False)
class Growth:
    """How much of a companion's signal survives ADK, against the field's rotation."""

    separation_mas: Floats  #: (n_separations,)
    rotation_deg: Floats  #: (n_bins - 1,) from the first bin to each later one
    pair: Floats  #: (n_separations, n_bins - 1) S/N at contrast 100, from those two bins
    series: Floats  #: (n_separations, n_bins - 1) likewise, from all the bins so far


@dataclass(frozen=True)
class Strata:
    """What was made of the strata of Strehl ratio, best first."""

    frames: tuple[int, ...]  #: in the bins in view
    weights: tuple[float, ...]  #: what one frame counts for

    @property
    def effective_share(self) -> float:
        """The share of the frames that is used, each one counted by its weight."""
        return sum(map(operator.mul, self.frames, self.weights)) / sum(self.frames)


@dataclass(frozen=True)
class KnownCompanion:
    """A companion that was declared, and the flux that the basis finds for it."""

    separation_mas: float  #: as declared
    position_angle_deg: float
    detected: bool
    #: Over the star's. It is the fit's if detected, else that at the declared place, of either
    #: sign; NaN if there is no basis, or the place is not searched.
    flux_ratio: float = math.nan
    flux_ratio_err: float = math.nan


@dataclass(frozen=True)
class Progress:
    """How an observation stands to its goal, which is a detection limit at one separation."""

    contrast: float
    separation_mas: float
    state: GoalState
    text: str
    minutes_left: float | None = None  #: 0 once met; None unless it is in reach
    reached: float | None = None  #: the detection limit there, as a contrast

    @property
    def met(self) -> bool:
        return self.state == "met"

    @classmethod
    def unknown(cls, goal: "Goal | Progress", why: str) -> "Progress":
        text = f"The goal, {describe_goal(goal)}, cannot be judged: {why}."
        return cls(goal.contrast, goal.separation_mas, "unknown", text)


def describe_goal(goal: Goal | Progress) -> str:
    """Name a goal in a few words."""
    return f"contrast {goal.contrast:,g} at {goal.separation_mas:g} mas"


@dataclass(frozen=True, eq=False)
class Result:
    """All the analyses that the data allow."""

    analyses: Mapping[str, Analysis] = field(default_factory=dict)  #: empty until a bin is valid
    alert: bool = False  #: a detection that allows for repeated looks
    bins: int = 0  #: valid bins of the target that were used
    stability: Stability | None = None
    growth: Growth | None = None
    forecast: Forecast | None = None
    derotated: Derotated | None = None  #: None without images to compare
    strata: Strata | None = None  #: None unless `keep_fraction` was "auto"
    goal: Progress | None = None
    known: tuple[KnownCompanion, ...] = ()
    warnings: tuple[str, ...] = ()
    outcome: Outcome = "waiting"
    basis: str | None = None  #: the analysis on which the outcome, verdict and alert all rest
    checks: tuple[Check, ...] = ()
    verdict: str = "No bin has enough frames yet."
    settled: bool = True  #: False for a quick update, which starts from an earlier fit
    lags: bool = False  #: True if the maps hold frames that the verdict has not answered for
    has_new_peak: bool = False  #: it lags because they belie its "no other companion"
    view: View = field(default_factory=View)  #: the choices that it was made with
    #: While there are any, the analyses hold them, but not the outcome, basis, checks or alert.
    injected: tuple[Injection, ...] = ()
    used: frozenset[tuple[str, float]] = frozenset()  #: the key and time of each bin analysed
    origin: Origin | None = None
    epoch_s: float | None = None  #: the mean time of the frames analysed, if they carry times
    astrometry: tuple[Astrometry, ...] = ()  #: of the basis's companions, if they may be claimed
    visits: tuple[VisitFit, ...] = ()  #: empty unless there are several
    wavelengths_um: tuple[float, ...] = ()  #: those of a joint analysis, shortest first

    def uses(self, part: Bin) -> bool:
        """Whether one of the target's bins was analysed, alone or merged with its neighbours."""
        return (part.key, part.time_s) in self.used

    @property
    def preferred(self) -> Analysis | None:
        """The analysis to read first: the basis, else ADV, else ADK, else classical, else raw."""
        names = (self.basis or "", *reversed(ANALYSES))
        return next((self.analyses[name] for name in names if name in self.analyses), None)
