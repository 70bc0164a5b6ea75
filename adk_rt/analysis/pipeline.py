"""Every analysis that some epochs allow: in full, or brought up to date with the noise held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from adk_rt.analysis.checks import Remark
from adk_rt.analysis.checks.calibrators import classical_remnant
from adk_rt.analysis.data.coming import Future
from adk_rt.analysis.data.context import Context
from adk_rt.analysis.data.derotation import derotate
from adk_rt.analysis.data.epochs import Epoch, Series
from adk_rt.analysis.diagnostics.forecast import forecast_depth, held_forecast
from adk_rt.analysis.diagnostics.goal import with_goal
from adk_rt.analysis.diagnostics.growth import signal_growth
from adk_rt.analysis.diagnostics.stability import bias_stability
from adk_rt.analysis.noise.drift import DriftWhitener
from adk_rt.analysis.result import Analysis, Result
from adk_rt.analysis.search.mean_images import forget_maps
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.search.workspace import Options
from adk_rt.analysis.sources.binary import measured_signal
from adk_rt.analysis.verdict.caveats import ambiguities, field_caveats, outer_star_caveats
from adk_rt.analysis.verdict.held import HeldMaps, has_new_peak, held
from adk_rt.analysis.verdict.inquiry import Inquiry, inquire
from adk_rt.analysis.verdict.known import measure_known, with_known
from adk_rt.analysis.verdict.maps import describe, with_twins
from adk_rt.analysis.verdict.outcome import Scene, choose_basis, judge, until_one_fails
from adk_rt.observation import Scatter
from adk_rt.optics.geometry import Geometry
from adk_rt.settings.schema import NoiseName

_TWINS = "The two stars are twins, so the angle is ambiguous by 180°."
_OTHER_NOISE = (
    'analysis.noise = "{}" has no effect on ADV or on the verdict, and overstates significance in '
    'the other analyses; publish from noise = "drift"'
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A result, with the noise and the companions that it was drawn from."""

    result: Result
    solutions: Mapping[str, Solution]
    inquiry: Inquiry | None = None  #: None until there is a valid bin

    def follow(self, epochs: Sequence[Epoch], future: Future | None = None) -> "Fitted | None":
        """Take in more frames quickly; None if these epochs call for a new fit.

        The basis's companions and noise levels are fitted again, under its frame covariance. If the
        outcome stands, the verdict is then that of all the frames. A new claim needs a whole search
        and every check, so until then the maps alone are new, and the result `lags`.
        """
        inquiry = self.inquiry
        arranged = inquiry.arranged(epochs) if inquiry else {}
        if inquiry is None or arranged.keys() != self.solutions.keys():
            return None
        confirmed = self._confirmed(inquiry, arranged, future)
        fitted = confirmed or self
        analyses = dict(fitted.result.analyses)
        for name in arranged.keys() - {confirmed and confirmed.result.basis}:
            given = self.solutions[name], inquiry.spaces[name], arranged[name]
            analyses[name] = replace(analyses[name], maps=HeldMaps(*given, analyses[name].maps))
        result = replace(fitted.result, analyses=analyses, bins=len(arranged["raw"]), settled=False)
        is_new = has_new_peak(result, self.result)
        result = replace(result, lags=is_new or not confirmed, has_new_peak=is_new)
        return replace(fitted, result=result)

    def _confirmed(
        self, inquiry: Inquiry, arranged: Mapping[str, Series], future: Future | None
    ) -> "Fitted | None":
        """Return the basis's scene, fitted to new data, if they bear its outcome out."""
        before, name = self.result, self.result.basis
        if name is None or before.injected or inquiry.twins or inquiry.options.noise != "drift":
            return None
        old = self.solutions[name]
        start = held(old, inquiry.spaces[name].project(arranged[name]))
        search = start.search
        if old.detected:
            found = search.refine(start, one_step=True)
        else:
            found = search.solve(start.sources, start.signal)
        if found.detected != old.detected or any(map(search.on_bound, found.companions)):
            return None
        found = replace(found, aliases=old.aliases, remnants=old.remnants)
        solutions = {**inquiry.solutions, name: found}
        inquiry = replace(inquiry, solutions=solutions, held_checks=before.checks)
        basis = described(inquiry, name, "drift", found)
        if future is not None:
            basis = replace(basis, forecast=held_forecast(basis, before.analyses[name]))
        analyses = {**before.analyses, name: basis}
        result = replace(before, analyses=analyses, bins=len(arranged["raw"]))
        result = judged(result, inquiry, {each: analyses[each] for each in solutions}, future)
        if _claims(result) != _claims(before):
            return None
        return Fitted(result, {**self.solutions, name: found}, inquiry)


def _claims(result: Result) -> tuple[object, ...]:
    """Return what a script may act on."""
    goal = result.goal.state if result.goal else None
    return result.outcome, result.basis, result.alert, goal == "met", goal == "out_of_reach"


def fit_epochs(
    epochs: Sequence[Epoch],
    geometry: Geometry,
    options: Options,
    pooled_scatter: Scatter | None = None,
    future: Future | None = None,
    context: Context | None = None,
) -> Fitted:
    """Analyse in full, and keep what it takes to follow more frames.

    `pooled_scatter` gives the correlations for epochs that hold only their scatter's diagonal.
    """
    if not any(epoch.role == "target" for epoch in epochs):
        # A fault that leaves no frame to analyse is no reason to wait.
        context = context or Context()
        result = judge(Result(), None, context.checks, Scene())
        return Fitted(with_goal(result, context.brief.goal, {}, future), {})
    derotated = derotate(epochs, geometry)  # First, while there is memory to spare.
    inquiry = inquire(epochs, geometry, options, pooled_scatter, context)
    arranged, spaces = inquiry.arranged(), inquiry.spaces
    # Only `drift` gives probabilities that hold, so the verdict rests on it whatever the maps show.
    trusted = {name: described(inquiry, name, "drift", s) for name, s in inquiry.solutions.items()}
    raw = spaces["raw"].search(arranged["raw"], options.noise).run(max_companions=1)
    solutions = {"raw": raw, **inquiry.solutions}
    analyses = {"raw": describe("raw", options, raw, sound=False), **trusted}
    for name, found in inquiry.solutions.items() if options.noise != "drift" else ():
        if name == "adv":  # The paper's noise models need each bin's own covariance.
            continue
        search = spaces[name].search(arranged[name], options.noise)
        solutions[name] = search.run(len(found.sources) or 1)
        analyses[name] = described(inquiry, name, options.noise, solutions[name])

    result = judged(Result(analyses, bins=len(arranged["raw"])), inquiry, trusted, future)
    forget_maps()
    if "adv" in trusted and options.noise != "drift":
        result = replace(result, warnings=(_OTHER_NOISE.format(options.noise), *result.warnings))
    if "adk" in trusted:
        result = _with_diagnostics(result, inquiry)
    if future is not None and future.can_be_told(result.bins):
        result = _with_forecasts(result, inquiry, future)
    return Fitted(replace(result, derotated=derotated), solutions, inquiry)


def described(inquiry: Inquiry, name: str, noise: NoiseName, solution: Solution) -> Analysis:
    """Return the analysis of a solution, given what the inquiry found of calibrators and twins."""
    fault = inquiry.calibration_fault if name == "classical" else None
    analysis = describe(name, replace(inquiry.options, noise=noise), solution, sound=fault is None)
    twins, field = inquiry.twins, inquiry.plain.field
    if twins is not None and twins.source.separation_mas <= field.outer_mas:
        return with_twins(analysis, twins, field)
    return replace(analysis, warnings=(fault, *analysis.warnings)) if fault else analysis


def judged(
    result: Result, inquiry: Inquiry, trusted: Mapping[str, Analysis], future: Future | None = None
) -> Result:
    """Return a result with its checks, verdict, goal and warnings."""
    fault, field = inquiry.calibration_fault, inquiry.plain.field
    brief = inquiry.context.brief
    shown, trusted = (
        {name: with_known(each, brief.known, field) for name, each in analyses.items()}
        for analyses in (result.analyses, trusted)
    )
    unmeasured = classical_remnant(inquiry.solutions)
    is_sound = not (fault or unmeasured)
    sound = {name: each for name, each in trusted.items() if name != "classical" or is_sound}
    name = choose_basis(sound)
    unsure = (_TWINS,) if inquiry.twins else ambiguities(inquiry.solutions[name]) if name else ()
    checks = inquiry.held_checks or until_one_fails(inquiry.checks(name))
    is_trusted = all(check.passed for check in checks)
    basis = (trusted[name], inquiry.solutions[name]) if name and is_trusted else None
    result = replace(result, analyses=shown, known=measure_known(brief.known, field, basis))
    scene = Scene(field, inquiry.outer_stars, unsure, result.known, len(sound))
    result = judge(result, trusted[name] if name else None, checks, scene)
    solved = {name: (each, inquiry.solutions[name]) for name, each in sound.items()}
    result = with_goal(result, brief.goal, solved, future)
    assert result.preferred is not None
    warnings = (
        *(check.message for check in checks if isinstance(check, Remark) or not check.passed),
        *filter(None, [unmeasured]),
        *outer_star_caveats(inquiry.outer_stars),
        *field_caveats(field, inquiry.options),
        *result.preferred.warnings,
    )
    return replace(result, warnings=tuple(dict.fromkeys(warnings)))


def _with_diagnostics(result: Result, inquiry: Inquiry) -> Result:
    """Add what only a rotating field can show."""
    adk, raw, plain = inquiry.solutions["adk"], inquiry.arranged()["raw"], inquiry.plain
    assert isinstance(adk.whitener, DriftWhitener)
    signal = measured_signal(adk.companions, raw, plain.observable)
    return replace(
        result,
        stability=bias_stability(raw, signal, plain.frames),
        growth=signal_growth(adk.whitener),
    )


def _with_forecasts(result: Result, inquiry: Inquiry, future: Future) -> Result:
    """Add that of the basis, and that of ADK, which is the result's own."""
    analyses = dict(result.analyses)
    for name in inquiry.solutions.keys() & {"adk", result.basis}:
        forecast = forecast_depth(analyses[name], inquiry.solutions[name], future)
        analyses[name] = replace(analyses[name], forecast=forecast)
    own = analyses["adk"].forecast if "adk" in analyses else None
    return replace(result, analyses=analyses, forecast=own)
