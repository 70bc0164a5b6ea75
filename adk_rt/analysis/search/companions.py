"""Find the companions in a series, and the noise that is left without them.

The two cannot be had one after the other: a companion inflates any noise that is fitted to the
data, to the point of hiding itself. So each candidate is judged by the noise that it leaves.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from adk_rt.analysis.data.epochs import Series
from adk_rt.analysis.data.field import Field
from adk_rt.analysis.noise.whitener import MatchedFilter, NoiseModel
from adk_rt.analysis.search.aliases import innermost
from adk_rt.analysis.search.channels import Channel, Joint
from adk_rt.analysis.search.fit import MAX_FLUX_RATIO, MAX_STEPS, Model, fit_sources
from adk_rt.analysis.search.mean_images import FluxMap, MeanImages
from adk_rt.analysis.search.significance import log_false_alarms
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.sources.binary import Source
from adk_rt.base.arrays import Bools, Floats
from adk_rt.base.caching import cached_property
from adk_rt.optics.geometry import Geometry

MAX_COMPANIONS = 3
#: Below this, a candidate is not what keeps another from showing.
WORTH_REMOVING_SNR = 4.5
#: With no images a star is taken for a point, which leaves false ones of up to 3 % of its flux.
POINT_MODEL_ERROR = 0.04

_PEAKS_PER_MAP = 2
_RIVAL_HEIGHT = 0.85
_SCREENING_STEPS = 3
_REFINEMENTS = 8
_SETTLED_SIGMA = 0.3
_ROUNDING_SIGMA = 0.05  # Single precision alone can move a clear source this far.
# A brighter companion's own motion within the bins shapes the noise, and no shortcut holds.
_BRIGHT_CONTRAST = 15.0
# In λ/B: two sources pull at each other's fit within the first; within the second they are one.
_NEAR, _MERGED = 1.5, 0.3

#: Sources to hold, sources to fit from there, and the whitener to fit them under.
_Start = tuple[tuple[Source, ...], tuple[Source, ...], MatchedFilter]


@dataclass(frozen=True, eq=False)
class Search:
    """Some data, and where to look in them."""

    data: Channel | Joint
    field: Field

    @property
    def series(self) -> Series:
        return self.data.series

    @property
    def geometry(self) -> Geometry:
        return self.data.geometry

    @property
    def noise(self) -> NoiseModel:
        return self.data.noise

    @property
    def images(self) -> MeanImages | None:
        return self.data.images

    def left_in_images(self, sources: Sequence[Source]) -> FluxMap | None:
        """Return what the images hold besides some sources, if there are images."""
        return self.images.without(sources) if self.images else None

    @cached_property
    def rough_whiteners(self) -> Sequence[MatchedFilter]:
        """The noise model's rough whiteners, which remember their maps' norms."""
        return self.noise.rough_whiteners

    @cached_property
    def no_sources(self) -> Solution:
        """The data as a single star's, with all that they hold taken for noise."""
        return self.solve(())

    def run(self, max_companions: int = MAX_COMPANIONS + 1) -> Solution:
        """Return all the detected companions or, failing any, the best candidate.

        One more than can be reported is tried, since it may show an earlier one to be a phantom.
        """
        best = self._grown(self.no_sources, max_companions)
        # Two companions of like brightness can hide each other, each as the other's noise.
        seen = self._seen(best.companions)[: max_companions - len(best.companions)]
        if seen and max_companions > 1 and not any(map(self.on_bound, best.companions)):
            both = self._pruned(self.refine(self.solve((*best.companions, *seen))))
            if both.detected and both.beats(best):
                return self._grown(both, max_companions)
        return best if self.series.has_images else self._without_remnants(best)

    def _without_remnants(self, found: Solution) -> Solution:
        """Claim no source that the point model's own error could have made."""
        brightest = min((source.contrast for source in found.companions), default=np.inf)
        faint = tuple(s for s in found.sources if s.contrast * POINT_MODEL_ERROR > brightest)
        if not faint:
            return found
        kept = self.refine(self.solve([s for s in found.sources if s not in faint]))
        return replace(kept, aliases=found.aliases, remnants=faint)

    def _grown(self, start: Solution, max_companions: int) -> Solution:
        best = latest = start
        for _ in range(max_companions + 1):
            if len(latest.sources) == max_companions or not (candidate := self.add_source(latest)):
                break
            if latest.sources and candidate.snrs[-1] < WORTH_REMOVING_SNR:
                break
            latest = replace(self._pruned(self.refine(candidate)), aliases=latest.aliases)
            if latest.snrs[-1] >= WORTH_REMOVING_SNR:
                latest = innermost(latest)
            if latest.detected or not best.sources:
                best = latest
            # With no images to show a second companion, the first peak is always given one.
            is_hopeful = self.images is None and len(latest.sources) == 1
            if min(latest.snrs) < WORTH_REMOVING_SNR and not is_hopeful:
                break
            if any(map(self.on_bound, best.companions)):
                break
        return best

    def _seen(self, known: tuple[Source, ...]) -> list[Source]:
        """Return the points that the images show in the field, besides some sources."""
        left = self.left_in_images(known)
        points = left.points_beside(known) if left else []
        return [point for point in points if point.separation_mas < self.field.outer_mas]

    def solve(self, sources: Sequence[Source], signal: Floats | None = None) -> Solution:
        """Return some sources as they are, with the noise that their signal leaves."""
        if signal is None:
            signal = self.data.measured(sources)
        whitener = self.noise.fit(self.series.means - signal, [s.separation_mas for s in sources])
        return Solution(self, tuple(sources), signal, whitener)

    def refine(
        self, solution: Solution, furthest_mas: float | None = None, *, one_step: bool = False
    ) -> Solution:
        """Alternate between the sources and the noise, moving on to the measured model.

        `one_step` is enough for sources that were fitted to nearly the same data.
        """
        steps = 2 if one_step else MAX_STEPS
        nearest_mas, edge_mas = self.field.fit_range_mas
        range_mas = nearest_mas, furthest_mas or edge_mas
        for _ in range(_REFINEMENTS):
            model, excess = self.model_for(solution.sources), None
            if model == self.textbook:
                # It stands in, with its difference from the measured model held.
                excess = solution.signal - model(solution.sources)[0]
            kernels = self.series.means if excess is None else self.series.means - excess
            sources = fit_sources(
                solution.sources, kernels, model, range_mas, solution.whitener, steps
            )
            if one_step and excess is not None:
                signal = excess + model(sources)[0]
            else:
                signal = self.data.measured(sources)
            change = np.linalg.norm(solution.whitener.apply(signal - solution.signal))
            if one_step and change < _ROUNDING_SIGMA:
                sources, signal = solution.sources, solution.signal
            solution = self.solve(sources, signal)
            if one_step or change < _SETTLED_SIGMA or max(solution.snrs) < WORTH_REMOVING_SNR:
                break
        return solution

    def model_for(self, sources: Sequence[Source]) -> Model:
        """Return the model whose derivatives a fit of these sources needs."""
        if any(_is_bright(s) or s.separation_mas > self.field.outer_mas for s in sources):
            return self.data.measured_and_slopes
        return self.textbook

    def textbook(self, sources: Sequence[Source]) -> tuple[Floats, Floats]:
        """Return the signal of point sources and its derivatives, as `textbook_signal` does."""
        return self.data.textbook(sources)

    def on_bound(self, source: Source) -> bool:
        """Whether a fit ended against the limit of its separation or its flux."""
        nearest_mas, furthest_mas = self.field.fit_range_mas
        margin_mas = 0.01 * self.field.resolution_mas
        is_free = nearest_mas + margin_mas < source.separation_mas < furthest_mas - margin_mas
        return not is_free or source.contrast * MAX_FLUX_RATIO < 1.01

    def add_source(self, known: Solution) -> Solution | None:
        """Try each start about the known scene, and keep the one that noise explains least."""
        # What the measured model adds to the textbook's is held.
        offset = known.signal - self.textbook(known.sources)[0]
        kernels, trials = self.series.means - offset, []
        for held, free, whitener in self._starts(known):
            steps, model = _SCREENING_STEPS * len(free) ** 2, partial(self._beside, held)
            free = fit_sources(free, kernels, model, self.field.fit_range_mas, whitener, steps)
            sources = (*held, *free)
            if not any(self._near(a, b, _MERGED) for a, b in itertools.combinations(sources, 2)):
                trials.append(self.solve(sources, offset + self.textbook(sources)[0]))
        trials.sort(key=lambda trial: (trial.log_false_alarms[-1], -trial.snrs[-1]))
        best = trials[0] if trials else None
        # Few samples measure the noise near the star, so a true source there can rank below its
        # own echo further out. It still leaves less behind.
        for trial in trials[1:] if known.sources else ():
            if best and trial.beats(best, -1) and not best.beats(trial, -1):
                best = trial
        return best

    def _beside(self, held: Sequence[Source], free: Sequence[Source]) -> tuple[Floats, Floats]:
        signal, slopes = self.textbook([*held, *free])
        return signal, slopes[:, 3 * len(held) :]

    def _starts(self, known: Solution) -> Iterator[_Start]:
        """Yield the places where one more source may be, each with the neighbours to fit too."""
        peaks, tried = list(self._peaks(known)), list[Source]()
        guesses = [(source, known.whitener) for source in self._guesses(known, peaks[:1])]
        for start, whitener in peaks + guesses:
            # Whiteners can agree on the place and still differ tenfold on the flux.
            alike = [other for other in tried if 0.5 < other.contrast / start.contrast < 2]
            if not any(self._near(start, other, 0.4) for other in (*alike, *known.sources)):
                tried.append(start)
                near = tuple(s for s in known.sources if self._near(s, start, _NEAR))
                yield tuple(s for s in known.sources if s not in near), (*near, start), whitener
        yield from self._splits(known, [peak for peak, _ in peaks[:1]])

    def _peaks(self, known: Solution) -> Iterator[tuple[Source, MatchedFilter]]:
        """Yield the residual's highest peaks as sources, with the whitener that showed each."""
        for whitener in [known.whitener, *self.rough_whiteners]:
            yield from ((source, whitener) for source in self._tops(known, whitener))

    def _tops(
        self, known: Solution, whitener: MatchedFilter, where: Bools | bool = True
    ) -> list[Source]:
        (separation, angle), sources = self.field.polar, []
        norms = np.sqrt(np.maximum(whitener.norms, 1e-300))
        residual = whitener.apply(self.series.means - known.signal)
        colinearity = where * whitener.correlate(residual) / norms
        snr = colinearity / whitener.rings.excess_at(separation)
        # Near the star a lower peak is as significant as a higher one further out.
        significance = np.logaddexp(0, -log_false_alarms(snr, separation, whitener.rings))
        peaks = self.field.peaks(colinearity)
        for score in (np.sqrt(significance[peaks]), colinearity[peaks]):
            best = np.argsort(-score)[:_PEAKS_PER_MAP]
            for pixel in peaks[best[score[best] >= _RIVAL_HEIGHT * score.max(initial=0)]]:
                contrast = max(norms[pixel] / colinearity[pixel], 2 / MAX_FLUX_RATIO)
                sources.append(Source(separation[pixel], np.degrees(angle[pixel]), contrast))
        return sources

    def _guesses(
        self, known: Solution, peaks: Sequence[tuple[Source, MatchedFilter]]
    ) -> list[Source]:
        """Return the sources that a single star's templates would misplace beside a bright one.

        A source at q beside one of flux f at p echoes in the phases at −(q + p), f times as
        strongly, and at q + 2p, f² times. The images have no such echoes.
        """
        bright = [source for source in known.sources if _is_bright(source)]
        guesses = [
            Source.at(place, max(peak.contrast / source.contrast**order, 2.0))
            for source, (peak, _) in itertools.product(bright, peaks)
            for order in (1, 2)
            if (place := (-1) ** order * peak.sky_mas - order * source.sky_mas)
        ]
        if bright:
            guesses += self._seen(known.sources)[:1]
            # What rotation leaves of a source at the inner edge is less than its echoes.
            close = self.field.polar[0] < self.field.inner_mas + self.field.step_mas
            guesses += self._tops(known, known.whitener, close)[:1]
        return [
            s for s in guesses if self.field.inner_mas <= s.separation_mas < self.field.outer_mas
        ]

    def _splits(self, known: Solution, peaks: Sequence[Source]) -> Iterator[_Start]:
        """Try a source as two, if what it leaves peaks beside it or, being negative, opposite."""
        for source, peak in itertools.product(known.sources, peaks):
            opposite = Source.at(-peak.sky_mas, peak.contrast)
            if self._near(source, peak, _NEAR) or self._near(source, opposite, _NEAR):
                others = tuple(s for s in known.sources if s is not source)
                outwards = _MERGED * self.field.resolution_mas * source.sky_mas
                for step in np.array([1, 1j]) * outwards / source.separation_mas:
                    halves = (
                        Source.at(source.sky_mas + way, 2 * source.contrast)
                        for way in (step, -step)
                    )
                    yield others, tuple(halves), known.whitener

    def _pruned(self, solution: Solution) -> Solution:
        """Drop the sources that the others have explained away."""
        kept = np.greater_equal(solution.snrs, WORTH_REMOVING_SNR)
        if kept.all() or not kept.any():
            return solution
        return self.refine(self.solve(list(itertools.compress(solution.sources, kept))))

    def _near(self, one: Source, other: Source, resolutions: float) -> bool:
        return abs(one.sky_mas - other.sky_mas) <= resolutions * self.field.resolution_mas


def _is_bright(source: Source) -> bool:
    return source.contrast < _BRIGHT_CONTRAST
