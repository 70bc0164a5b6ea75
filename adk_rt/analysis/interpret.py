"""From stored observations to results: the same for a file, the store and a live stream."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adk_rt.analysis.data.calibrators import change_basis
from adk_rt.analysis.data.coming import Future
from adk_rt.analysis.data.context import Context
from adk_rt.analysis.data.epochs import Epoch
from adk_rt.analysis.data.field import Field
from adk_rt.analysis.data.origin import Origin
from adk_rt.analysis.data.visibilities import Visibilities
from adk_rt.analysis.joint import by_kind, fit_jointly, shared_field
from adk_rt.analysis.pipeline import Fitted, fit_epochs
from adk_rt.analysis.rebinning import Rebinned
from adk_rt.analysis.result import Result, Strata
from adk_rt.analysis.search.workspace import Options
from adk_rt.analysis.sources.injection import inject_epochs
from adk_rt.analysis.strata import Weights, frames_by_stratum
from adk_rt.analysis.verdict.injected import tests_named_in, with_tests, without_real_data
from adk_rt.analysis.verdict.published import published
from adk_rt.analysis.view import View
from adk_rt.base.arrays import Floats
from adk_rt.base.errors import InputError
from adk_rt.base.sizes import MAX_CHANNELS
from adk_rt.observation import Bin, Observation, Scatter, VisibilityScatter
from adk_rt.optics.geometry import Geometry
from adk_rt.optics.model import KernelModel
from adk_rt.settings.schema import Settings

# A frame's edge that cuts the window below this height takes no light that a fit would miss.
_FAINT_EDGE = 0.05
_NO_SCATTER = VisibilityScatter(np.empty(0, np.float32), freedom=0)


@dataclass(frozen=True, eq=False)
class DataSet:
    """All that one fit is given: the bins in view as epochs, in the kernels of the first visit."""

    epochs: tuple[Epoch, ...]
    geometry: Geometry
    options: Options
    context: Context
    pooled_scatter: Scatter | None = None
    future: Future | None = None
    used: frozenset[tuple[str, float]] = frozenset()  #: as `Result.used`
    warnings: tuple[str, ...] = ()
    strata: Strata | None = None  #: the first visit's that has any
    #: Data of other wavelengths, scales or pupils, which are analysed jointly with these
    others: tuple["DataSet", ...] = ()

    @classmethod
    def of(
        cls,
        visits: Sequence[Observation],
        calibrators: Sequence[Observation] = (),
        view: View | None = None,
        settings: Settings | None = None,
    ) -> Self:
        """Gather it, with no test companion. `settings` replace the first visit's own."""
        view, settings = view or View(), settings or visits[0].settings
        first, *others = (
            cls._of_one(*each, view, settings) for each in by_geometry(visits, calibrators)
        )
        return replace(first, others=tuple(others))

    @classmethod
    def _of_one(
        cls,
        visits: Sequence[Observation],
        calibrators: Sequence[Observation],
        view: View,
        settings: Settings,
    ) -> Self:
        first = visits[0]
        rebinned: list[Rebinned] = []
        weights, strata = None, None
        for visit in visits:
            # The bias goes with the weights, so bins that share the one must share the other.
            is_shared = settings.analysis.visit_bias == "shared"
            rebinned.append(Rebinned.of(visit, view, settings, weights if is_shared else None))
            if strata is None and (weights := rebinned[-1].weights):
                strata = Strata(frames_by_stratum([*filter(view.shows, visit.bins)]), weights)
        warnings = view.warnings([part for visit in visits for part in visit.bins])
        targets, references = [], []
        for group, (visit, bins) in enumerate(zip(visits, rebinned, strict=True)):
            own = _epochs(bins.observation, first)
            targets += [replace(e, group=group) for e in own if e.count >= bins.min_frames]
            warnings += bins.warnings() + _edge_warnings(first, visit)
        for group, calibrator in enumerate(calibrators):
            own, notes = _calibrator_epochs(first, calibrator, view, settings, weights)
            references += [replace(epoch, group=group, role="calibrator") for epoch in own]
            warnings += tuple(f"calibrator {calibrator.settings.target.name}: {n}" for n in notes)
        shown = [bins.observation for bins in rebinned]
        return cls(
            (*targets, *references),
            first.geometry,
            Options.of(settings),
            Context.of(shown, calibrators),
            pooled_scatter_of(shown),
            Future.of(visits[-1], shown[-1].bins, view.end_s),
            frozenset((part.key, part.time_s) for bins in rebinned for part in bins.used),
            warnings,
            strata,
        )

    @property
    def sets(self) -> tuple["DataSet", ...]:
        """Each geometry's data by itself."""
        return replace(self, others=()), *self.others

    @property
    def field(self) -> Field:
        """Where companions are looked for."""
        return shared_field(self.sets)

    def with_tests(self, view: View) -> Self:
        """Return the data with the view's test companions added to the bins."""
        epochs = tuple(inject_epochs(self.epochs, view.injected, self.geometry))
        return replace(self, epochs=epochs, others=tuple(o.with_tests(view) for o in self.others))

    def fit(self) -> Fitted:
        """Analyse in full."""
        fitted = fit_jointly(self.sets) if self.others else self.fit_alone()
        notes = by_kind((each.context.wavelength_um, each.notes()) for each in self.sets)
        result = replace(
            fitted.result,
            warnings=(*notes, *fitted.result.warnings),
            used=frozenset().union(*(each.used for each in self.sets)),
            strata=self.strata,
        )
        return replace(fitted, result=result)

    def fit_alone(self) -> Fitted:
        """Analyse the epochs of this one geometry."""
        return fit_epochs(
            self.epochs, self.geometry, self.options, self.pooled_scatter, self.future, self.context
        )

    def notes(self) -> tuple[str, ...]:
        """Return the warnings that need no fit."""
        return *self.warnings, *self._idle_options()

    def _idle_options(self) -> Iterator[str]:
        """Name the settings of the analysis that these data give no effect."""
        options = self.options
        n_visits = len({epoch.group for epoch in self.epochs if epoch.role == "target"})
        if options.calibration == "kl" and all(epoch.role == "target" for epoch in self.epochs):
            yield "ignored analysis.calibration: there is no calibrator"
        if options.kl_modes is not None and options.calibration != "kl":
            yield 'ignored analysis.kl_modes: analysis.calibration is not "kl"'
        if options.visit_bias == "shared" and n_visits == 1:
            yield "ignored analysis.visit_bias: these data are of one visit"


def interpret(
    visits: Sequence[Observation],
    calibrators: Sequence[Observation] = (),
    view: View | None = None,
    settings: Settings | None = None,
    tested: Sequence[Observation] = (),
) -> Result:
    """Analyse one or more visits to a star. `settings` replace the first visit's own.

    `tested` are the same visits, reduced with the view's `in_frames` added to their frames.
    """
    return fit_visits(visits, calibrators, view or View(), settings, tested).result


def fit_in_view(data: DataSet, view: View, tested: DataSet | None = None) -> Fitted:
    """Analyse some data and, if a test is in force, the same data with its companions.

    The view's `in_frames` are in `tested` or, if there is none, in the data themselves.
    """
    fitted = data.fit()
    if view.tests:
        real, field = fitted.result, data.field
        if view.in_frames and tested is None:
            real = without_real_data(real)
        fitted = (tested or data).with_tests(view).fit()
        result = with_tests(real, fitted.result, view.tests, field)
        fitted = replace(fitted, result=replace(result, used=real.used))
    return replace(fitted, result=replace(_published(fitted, data), view=view))


def _published(fitted: Fitted, data: DataSet) -> Result:
    if origins := [each.context.origin for each in data.sets if each.context.origin]:
        return published(fitted.result, fitted.solutions, fitted.inquiry, Origin.joined(origins))
    return fitted.result


class LiveInterpreter:
    """Follows a growing observation. `refit` may run in one thread, and `update` in another."""

    def __init__(self) -> None:
        self._latest: tuple[object, Fitted] | None = None

    def update(
        self, observation: Observation, calibrators: Sequence[Observation], view: View
    ) -> Result:
        """Follow the latest fit, as `Fitted.follow` does, or refit if none applies."""
        latest = self._latest
        if latest is not None and latest[0] == _subject(observation, calibrators, view):
            is_held = observation.settings.analysis.noise == "drift"
            means = _without_matrices(observation) if is_held else observation
            data = DataSet.of([means], calibrators, view).with_tests(view)
            if (quick := latest[1].follow(data.epochs, data.future)) is not None:
                result = quick.result if quick.result.lags else _published(quick, data)
                warnings = latest[1].result.warnings  # They go with the checks, which are held.
                return replace(result, warnings=warnings, used=data.used, strata=data.strata)
        return self.refit(observation, calibrators, view)

    def refit(
        self, observation: Observation, calibrators: Sequence[Observation], view: View
    ) -> Result:
        """Analyse in full, as `interpret` does."""
        fitted = fit_visits([observation], calibrators, view)
        self._latest = _subject(observation, calibrators, view), fitted
        return fitted.result


def by_geometry(
    visits: Sequence[Observation], calibrators: Sequence[Observation] = ()
) -> list[tuple[list[Observation], list[Observation]]]:
    """Group the visits that can share a bias, each group with the calibrators that can too."""
    groups: list[tuple[list[Observation], list[Observation]]] = []

    def group_of(star: Observation) -> tuple[list[Observation], list[Observation]] | None:
        return next((g for g in groups if not difference(g[0][0].geometry, star.geometry)), None)

    for visit in visits:
        if group := group_of(visit):
            group[0].append(visit)
        else:
            groups.append(([visit], []))
    if len(groups) > MAX_CHANNELS:
        raise InputError(f"there are {len(groups)} channels; give {MAX_CHANNELS} at most")
    of_use = {star.settings.target.name for star in calibrators if group_of(star)}
    for star in calibrators:
        if group := group_of(star):
            group[1].append(star)
        elif star.settings.target.name not in of_use or not star.settings.headers.filter:
            check_calibrator(visits[0], star)
    return groups


def check_calibrator(target: Observation, calibrator: Observation) -> None:
    """Refuse a calibrator whose kernel phases do not mean what the target's do."""
    if fault := difference(target.geometry, calibrator.geometry):
        raise InputError(
            f"{calibrator.settings.target.name!r} cannot calibrate {target.settings.target.name!r}:"
            f" it has another {fault}; choose one reduced with the target's settings"
        )


def difference(ours: Geometry, theirs: Geometry) -> str | None:
    """Name what keeps two geometries' kernel phases from being compared."""
    if (
        not ours.model.same_baselines(theirs.model)
        or ours.model.n_kernels != theirs.model.n_kernels
        or not np.allclose(ours.model.redundancy, theirs.model.redundancy, rtol=0.01)
    ):
        return "pupil model or baseline cut"
    if not np.isclose(ours.wavelength_m, theirs.wavelength_m, rtol=1e-3, atol=0):
        # A plate scale that is corrected after the reduction stretches the wavelength.
        return "filter, or plate scale at reduction"
    if not np.isclose(ours.plate_scale_mas, theirs.plate_scale_mas, rtol=1e-3):
        return "plate scale"
    # The window dims a companion, and shapes the bias: at r0, 1 % of radius is 4 % of flux.
    if not np.isclose(ours.window_radius_px, theirs.window_radius_px, rtol=0.01):
        radii = f"{ours.window_radius_px:.3g} against {theirs.window_radius_px:.3g}"
        return f"window (frames.window_radius_px: {radii})"
    return "mirror setting" if ours.mirrored != theirs.mirrored else None


def in_kernels_of(target: KernelModel, source: KernelModel, epochs: Sequence[Epoch]) -> list[Epoch]:
    """Return epochs, which are in one model's kernels, in another basis of the same kernels."""
    matrix = _conversion(source, target)
    return [epoch if matrix is None else change_basis(epoch, matrix) for epoch in epochs]


def epochs_of(
    visits: Sequence[Observation],
    calibrators: Sequence[Observation] = (),
    view: View | None = None,
    settings: Settings | None = None,
) -> list[Epoch]:
    """Return the valid bins as the view shows them, all in the kernels of the first visit."""
    return list(DataSet.of(visits, calibrators, view, settings).with_tests(view or View()).epochs)


def pooled_scatter_of(visits: Sequence[Observation]) -> Scatter | None:
    """Return the scatter that the visits' bins share, in the kernels of the first visit."""
    total = None
    for visit in visits:
        if (pooled := visit.pooled_scatter) is not None:
            matrix = _conversion(visit.geometry.model, visits[0].geometry.model)
            pooled = pooled if matrix is None else pooled.projected(matrix)
            total = pooled if total is None else Scatter(total.triangle + pooled.triangle)
    return total


def fit_visits(
    visits: Sequence[Observation],
    calibrators: Sequence[Observation],
    view: View,
    settings: Settings | None = None,
    tested: Sequence[Observation] = (),
) -> Fitted:
    """As `interpret`, but keep the noise and the companions that the result was drawn from."""
    gather = functools.partial(DataSet.of, calibrators=calibrators, view=view, settings=settings)
    if inside := tests_named_in(text for visit in visits for text in visit.warnings):
        return fit_in_view(gather(visits), replace(view, in_frames=inside))
    return fit_in_view(gather(visits), view, gather(tested) if tested else None)


def _subject(observation: Observation, calibrators: Sequence[Observation], view: View) -> object:
    return observation.id, observation.settings, [each.id for each in calibrators], view


def _without_matrices(observation: Observation) -> Observation:
    """Spare an update that holds the frames' covariance the work of gathering their scatter."""

    def bare(part: Bin) -> Bin:
        return replace(part, scatter=None, strata=tuple(s and bare(s) for s in part.strata))

    return replace(
        observation,
        bins=tuple(map(bare, observation.bins)),
        pooled_scatter=None,
        visibility_scatter=observation.visibility_scatter and _NO_SCATTER,
    )


def _calibrator_epochs(
    target: Observation,
    calibrator: Observation,
    view: View,
    settings: Settings,
    weights: Weights | None,
) -> tuple[list[Epoch], tuple[str, ...]]:
    """Return a calibrator's bins in view, short ones too, and what there is to say of them."""
    check_calibrator(target, calibrator)
    view, least = view.of_calibrator(calibrator.id), settings.bins.min_frames
    kernels_alone = replace(calibrator, visibility_scatter=None)  # `adv` takes no calibrator.
    shown = Rebinned.of(kernels_alone, view, settings, weights).observation
    warnings = view.warnings(calibrator.bins)
    if sum(part.count for part in shown.bins) < least:
        return [], (*warnings, f"too few frames to be used, since bins.min_frames is {least}")
    warnings += calibrator.warnings + _edge_warnings(target, calibrator)
    return _epochs(shown, target), warnings


def _edge_warnings(first: Observation, other: Observation) -> tuple[str, ...]:
    """Say so if two observations' frames cut the same window off at different heights."""
    small, large = sorted(each.geometry.size_px for each in (first, other))
    if small == large or first.geometry.transmission(np.array(small / 2)) < _FAINT_EDGE:
        return ()
    return (
        f"the window is cut off at {other.geometry.size_px} px in {other.id} and at "
        f"{first.geometry.size_px} px in {first.id}, which can bias the fit; reduce both with "
        "one frames.size_px",
    )


def _epochs(observation: Observation, reference: Observation) -> list[Epoch]:
    model = observation.geometry.model
    same_window = observation.geometry.size_px == reference.geometry.size_px
    phases = np.reshape([part.mean_phases for part in observation.bins], (-1, model.n_baselines))
    epochs = [
        Epoch(
            count=part.count,
            mean=mean,
            time_s=part.time_s,
            angle_deg=part.angle_deg,
            spread_deg=part.spread_deg,
            image=part.image if same_window else None,
            scatter=part.scatter_diagonal if part.scatter is None else part.scatter,
            key=part.key,
            visibilities=Visibilities.of(part, observation) if same_window else None,
        )
        for part, mean in zip(observation.bins, phases @ model.kernel_matrix.T, strict=True)
    ]
    return in_kernels_of(reference.geometry.model, model, epochs)


@functools.lru_cache(maxsize=8)
def _conversion(source: KernelModel, target: KernelModel) -> Floats | None:
    """Return the matrix between two bases of the same kernels, or None if they are one basis."""
    if np.array_equal(source.kernel_matrix, target.kernel_matrix):
        return None
    return target.kernel_matrix @ np.linalg.pinv(source.kernel_matrix)
