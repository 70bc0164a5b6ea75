"""Mend what can be mended, search what is left, and put the assumptions to the test."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from adk_rt.analysis.checks import Remark
from adk_rt.analysis.checks.amplitudes import amplitude_fault
from adk_rt.analysis.checks.calibrators import calibration_fault, odd_one_out, single_stars
from adk_rt.analysis.checks.frames import check_enough, check_independent, repeated
from adk_rt.analysis.checks.pupil import check_pupil
from adk_rt.analysis.checks.rotation import check_rate, check_sense, check_turning, check_twins_turn
from adk_rt.analysis.checks.scene import (
    check_bounds,
    check_point_model,
    check_scene,
    check_twins_place,
)
from adk_rt.analysis.checks.visits import check_visits
from adk_rt.analysis.checks.wraps import leave_out_wraps
from adk_rt.analysis.data.context import Context
from adk_rt.analysis.data.epochs import DAYTIME_S, Epoch, Series
from adk_rt.analysis.search.outer_stars import find_outer_star, refitted, without
from adk_rt.analysis.search.significance import MULTIPLE_PROBABILITY
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.search.twins import Twins, find_twins
from adk_rt.analysis.search.workspace import Options, VisibilitySpace, Workspace, arrange
from adk_rt.analysis.sources.binary import Source
from adk_rt.base.caching import cached_property
from adk_rt.observation import Check, Scatter
from adk_rt.optics.geometry import Geometry

# Enough to find three stars beyond the search, and to fit each again.
_MAX_ROUNDS = 7


@dataclass(frozen=True, eq=False)
class Inquiry:
    """Epochs made fit for analysis, and what the calibrated analyses find in them under `drift`."""

    epochs: tuple[Epoch, ...]  #: mended: without repeats, outer stars and calibrators' companions
    options: Options
    context: Context
    plain: Workspace  #: of the observation's own kernels
    spaces: Mapping[str, Workspace]
    solutions: Mapping[str, Solution]
    outer_stars: tuple[Source, ...] = ()  #: stars beyond the search, which were taken out
    twins: Twins | None = None  #: set if the kernel phases cannot measure them
    first_checks: tuple[Check | None, ...] = ()  #: those that need no solution
    calibrator_notes: tuple[str, ...] = ()
    calibration_fault: str | None = None  #: why `classical` is not to be believed
    amplitude_fault: str | None = None  #: why `adv` does without its amplitudes
    held_checks: tuple[Check, ...] = ()  #: an earlier fit's, which stand for a quick one's own

    def arranged(self, epochs: Sequence[Epoch] | None = None) -> dict[str, Series]:
        """Return each analysis's series: of the mended epochs, or of later ones mended alike."""
        if epochs is None:
            return arrange(self.epochs, self.options)
        repeats = repeated(epochs)
        targets = [epoch for epoch in epochs if epoch.role == "target" and epoch not in repeats]
        calibrators = [epoch for epoch in self.epochs if epoch.role == "calibrator"]
        targets = without(targets, self.outer_stars, self.plain.geometry)
        return arrange(targets + calibrators, self.options)

    def rotating(self, basis: str | None) -> Solution | None:
        """Return the solution on which to test the rotation: one as deep as the basis, if any."""
        return self.solutions.get("adv" if basis == "adv" else "adk")

    def checks(self, basis: str | None) -> Iterator[Check | None]:
        """Yield the checks of one analysis, each cause before the faults that it would lead to."""
        yield from sorted(self.context.checks, key=lambda check: not check.passed)
        yield from self.first_checks
        if self.twins is not None and basis is not None:
            yield check_twins_turn(self.twins, self.plain.geometry)
            yield check_twins_place(self.twins, self.plain.field)
            return
        adk, found = self.rotating(basis), self.solutions.get(basis or "")
        yield check_point_model(found, self.outer_stars) if found else None
        if adk is not None:
            yield check_turning(adk, self.solutions.get("classical", adk))
            yield check_sense(adk)
        yield self._check_calibrators(is_needed=found is None)
        if found is None or basis is None:
            return
        if self.amplitude_fault:
            yield Remark("amplitudes", True, self.amplitude_fault)
        yield check_visits(self.by_visit(basis))
        yield check_rate(adk) if adk else None
        yield check_bounds(found)
        yield check_enough(found, self.context)
        yield check_scene(found, self.outer_stars)

    def _check_calibrators(self, is_needed: bool) -> Check | None:
        """Calibrators that mislead spoil the verdict only if there is no analysis without them."""
        fault, notes = self.calibration_fault, list(self.calibrator_notes)
        has_any = any(epoch.role == "calibrator" for epoch in self.epochs)
        if is_needed and (fault or (notes and not has_any)):
            return Check("calibrators", False, fault or f"{notes[0]}; use another calibrator")
        if notes := notes + [f"classical calibration is set aside: {fault}"] * bool(fault):
            return Remark("calibrators", True, "; ".join(notes))
        return Check("calibrators", True, "no calibrator shows a companion") if has_any else None

    @cached_property
    def by_visit(self) -> Callable[[str], list[Solution]]:
        """Gives an analysis's solution for each visit alone; none if there is only one visit."""
        return cache(self._by_visit)

    def _by_visit(self, name: str) -> list[Solution]:
        """Search each visit alone. Epochs that share a bias are two if a day lies between."""
        calibrators, visits = [e for e in self.epochs if e.role != "target"], list[list[Epoch]]()
        for epoch in sorted(self.epochs, key=lambda e: (e.group, e.time_s)):
            if epoch.role == "target":
                last = visits[-1][-1] if visits else None
                if not last or last.group != epoch.group or epoch.time_s - last.time_s > DAYTIME_S:
                    visits.append([])
                visits[-1].append(epoch)
        parts = (arrange(visit + calibrators, self.options) for visit in visits if len(visits) > 1)
        return [self.spaces[name].search(p[name], "drift").run() for p in parts if name in p]


def inquire(
    epochs: Sequence[Epoch],
    geometry: Geometry,
    options: Options,
    pooled_scatter: Scatter | None = None,
    context: Context | None = None,
) -> Inquiry:
    """Search epochs, of which at least one is the target's."""
    context, repeats = context or Context(), repeated(epochs)
    targets = [epoch for epoch in epochs if epoch.role == "target" and epoch not in repeats]
    given = [epoch for epoch in epochs if epoch.role == "calibrator"]
    calibrators, notes = single_stars(given, geometry, options, context, _own_companions)
    pupil = _check_pupil(targets, geometry, context)
    plain = Workspace.of(targets, geometry, options, pooled_scatter)
    twins = find_twins(targets, geometry)
    space, wrapping = leave_out_wraps(plain, None if twins else context.wrap_shares)
    while True:
        mended = (*targets, *calibrators)
        spaces = space.by_analysis(mended, options)
        found = _search(Inquiry(mended, options, context, plain, spaces, {}, twins=twins))
        classical = None if found.twins else found.solutions.get("classical")
        odd = odd_one_out(classical, calibrators, spaces["classical"]) if classical else None
        if odd is None:
            break
        calibrators = [epoch for epoch in calibrators if epoch.group != odd]
        notes.append(
            f"calibrator {context.calibrator(odd).name} differs from the others as a companion of "
            "its own would, and is left out"
        )
    groups = sorted({epoch.group for epoch in calibrators})
    return replace(
        _with_sound_amplitudes(found),
        first_checks=(pupil, wrapping, check_independent(found.epochs, plain.frames, len(repeats))),
        calibrator_notes=tuple(notes),
        calibration_fault=calibration_fault(found.solutions, groups, context)
        if classical
        else None,
    )


def _with_sound_amplitudes(inquiry: Inquiry) -> Inquiry:
    """Search the phases alone, if the amplitudes mislead."""
    adv, space = inquiry.solutions.get("adv"), inquiry.spaces.get("adv")
    fault = adv and not inquiry.twins and amplitude_fault(adv, inquiry.solutions["adk"])
    if not fault:
        return inquiry
    assert isinstance(space, VisibilitySpace)
    space = VisibilitySpace.beside(space.kernels, amplitudes=False)
    found = space.search(inquiry.arranged()["adv"], "drift").run()
    spaces, solutions = {**inquiry.spaces, "adv": space}, {**inquiry.solutions, "adv": found}
    return replace(inquiry, spaces=spaces, solutions=solutions, amplitude_fault=fault)


def _check_pupil(targets: Sequence[Epoch], geometry: Geometry, context: Context) -> Check | None:
    images = [epoch.image for epoch in targets if epoch.image is not None]
    if len(images) < len(targets):
        return None
    mean = np.average(np.array(images, np.float64), 0, [epoch.count for epoch in targets])
    return check_pupil(mean, geometry, context.band_share)


def _search(inquiry: Inquiry) -> Inquiry:
    """Solve each calibrated analysis, starting again whenever a star turns up beyond the search."""
    whole, twins = inquiry.arranged(), inquiry.twins
    epochs, names = inquiry.epochs, [name for name in whole if name != "raw"]
    solutions: dict[str, Solution] = {}
    rounds, is_settled = 0, True
    # The surest goes first, and the one that costs most to start again goes last.
    order = [name for name in ("adk", "classical", "adv") if name in names]
    while len(solutions) < len(names):
        name = order[len(solutions)]
        space, known, series = inquiry.spaces[name], inquiry.outer_stars, inquiry.arranged()[name]
        search = space.search(series, "drift")
        solutions[name] = found = search.no_sources if twins and twins.are_alike else search.run()
        if twins is not None or (rounds := rounds + 1) > _MAX_ROUNDS:
            continue
        if not is_settled and found.detected:  # The outer stars were fitted without these.
            stars, is_settled = refitted(known, found, space.search(whole[name], "drift")), True
        elif star := find_outer_star(found, space, series, known):
            stars, is_settled = (*known, star), False
            if known:
                stars = refitted(stars, found, space.search(whole[name], "drift"))
        else:
            continue
        cleaned = tuple(without(epochs, stars, inquiry.plain.geometry))
        inquiry, solutions = replace(inquiry, epochs=cleaned, outer_stars=stars), {}
    inquiry = replace(inquiry, solutions={name: solutions[name] for name in names})
    if twins is None or twins.are_alike:
        return inquiry
    if any(twins.include(s) for found in solutions.values() for s in found.companions):
        return _search(replace(inquiry, twins=None))
    return inquiry


def _own_companions(
    epochs: Sequence[Epoch], geometry: Geometry, options: Options
) -> tuple[Source, ...] | None:
    """Search a calibrator as if it were a target. What is only likely is left alone."""
    inquiry = inquire(epochs, geometry, replace(options, precalibrated=False))
    found = inquiry.solutions.get("adk")
    if found is None or not found.detected or found.false_alarm_probability > MULTIPLE_PROBABILITY:
        return inquiry.outer_stars
    is_sound = all(check.passed for check in inquiry.checks("adk") if check)
    return (*found.sources, *inquiry.outer_stars) if is_sound else None
