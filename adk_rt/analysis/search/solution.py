"""Some sources with the noise that they leave: how significant each is, and how good the whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from adk_rt.analysis.noise.whitener import MatchedFilter
from adk_rt.analysis.search.fit import source_covariance, whitened_model
from adk_rt.analysis.search.significance import DETECTION_PROBABILITY, level_for, log_false_alarms
from adk_rt.analysis.sources.binary import Source
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property

if TYPE_CHECKING:
    from adk_rt.analysis.search.companions import Search

# Of two scenes, noise makes the wrong one better by Δχ² = n² no more often than it reaches n σ.
_DECISIVE_SIGMAS = 3.5
# The share of a signal by which the point-source model can be wrong, as it is at 270 mas.
MODEL_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """Sources, and the noise of what they leave."""

    search: "Search"
    sources: tuple[Source, ...]
    signal: Floats  #: (n_epochs, n_kernels) [rad]
    whitener: MatchedFilter
    #: For each source that is ambiguous, the places that fit as well, innermost first
    aliases: tuple[tuple[Source, ...], ...] = ()
    remnants: tuple[Source, ...] = ()  #: too faint beside the sources to be claimed

    @cached_property
    def residual(self) -> Floats:
        """The whitened data less the sources, flat."""
        return self.whitener.apply(self.search.series.means - self.signal).ravel()

    @cached_property
    def snrs(self) -> list[float]:
        """Each source's signal-to-noise ratio, from the signal that the others cannot mimic."""
        snrs = []
        for n, source in enumerate(self.sources):
            model = self.whitener.apply(self.share_of(n)).ravel()
            if others := self.sources[:n] + self.sources[n + 1 :]:
                slopes = whitened_model(others, self.search.textbook, self.whitener)[1]
                model = orthogonal_part(model, slopes)
            norm = max(float(np.linalg.norm(model)), 1e-150)
            excess = self.whitener.rings.excess_at(source.separation_mas)
            snrs.append(float((norm + model @ self.residual / norm) / excess))
        return snrs

    def share_of(self, n: int) -> Floats:
        """Return what one source adds to the others' kernel phases, shape (n_epochs, n_kernels)."""
        others = [source for source in self.sources if source is not self.sources[n]]
        return self._textbook - (self.search.textbook(others)[0] if others else 0)

    @cached_property
    def _textbook(self) -> Floats:
        return self.search.textbook(self.sources)[0]

    @cached_property
    def errors(self) -> Floats:
        """The 68 % errors of separation [mas], angle [rad] and flux ratio, shape (n_sources, 3)."""
        variances = np.diagonal(self._covariance)
        scale = self.whitener.rings.error_at([source.separation_mas for source in self.sources])
        return np.sqrt(np.abs(variances)).reshape(-1, 3) * scale[:, None]

    @property
    def correlations(self) -> Floats:
        """Those of each source's three `errors`, shape (n_sources, 3, 3)."""
        scales = np.sqrt(np.abs(np.diagonal(self._covariance)))
        n = len(self.sources)
        whole = (self._covariance / np.outer(scales, scales)).reshape(n, 3, n, 3)
        return whole[range(n), :, range(n)]

    @cached_property
    def _covariance(self) -> Floats:
        return source_covariance(self.sources, self.search.model_for(self.sources), self.whitener)

    @cached_property
    def log_false_alarms(self) -> list[float]:
        separations_mas = [source.separation_mas for source in self.sources]
        return log_false_alarms(self.snrs, separations_mas, self.whitener.rings).tolist()

    @property
    def false_alarm_probabilities(self) -> list[float]:
        """For each source, the chance that one look at a single star shows as high a peak."""
        return (-np.expm1(-np.exp(self.log_false_alarms))).tolist()

    @property
    def false_alarm_probability(self) -> float:
        """The lowest of the sources' probabilities."""
        return min(self.false_alarm_probabilities, default=1.0)

    @property
    def detected(self) -> bool:
        """Whether there are sources, and every one is significant."""
        return self.is_detected_at(DETECTION_PROBABILITY)

    def is_detected_at(self, probability: float) -> bool:
        """Whether there are sources, and every one passes at this false-alarm probability."""
        level = level_for(len(self.sources), probability)
        return max(self.false_alarm_probabilities, default=1.0) < level

    @property
    def companions(self) -> tuple[Source, ...]:
        """The sources, if they are detected."""
        return self.sources if self.detected else ()

    @property
    def clearest(self) -> int:
        """The place in `sources` of the one with the highest signal-to-noise ratio."""
        return int(np.argmax(self.snrs))

    def flux_of(self, source: Source, scene: Sequence[Source] = ()) -> tuple[float, float]:
        """Return how much of another solution's source these data hold, and its error.

        The rest of its `scene` is taken out first; by default, the companions that lie elsewhere.
        """
        search, whitener = self.search, self.whitener
        apart_mas = search.field.resolution_mas / 2
        others = [
            s for s in scene or self.companions if abs(s.sky_mas - source.sky_mas) > apart_mas
        ]
        rest, whole = (search.textbook(some)[0] for some in (others, [*others, source]))
        model = whitener.apply(whole - rest).ravel()
        data = whitener.apply(search.series.means - rest).ravel()
        norm = max(float(np.linalg.norm(model)), 1e-150)
        scale = whitener.rings.error_at(source.separation_mas)
        return float(model @ data / norm**2), float(scale / norm)

    def beats(self, other: "Solution", about: int | None = None) -> bool:
        """Whether this explains the same data decisively better than another solution does.

        They are taken to differ about one of these sources, by default the clearest.
        """
        if not self.sources:
            return False
        n = self.clearest if about is None else about
        theirs = self.whitener.apply(self.search.series.means - other.signal).ravel()
        separations_mas = [s.separation_mas for s in (self.sources[n], *other.sources)]
        excess = self.whitener.rings.excess_at(separations_mas).max()
        gain = (theirs @ theirs - self.residual @ self.residual) / excess**2
        return bool(gain > _DECISIVE_SIGMAS**2 + (MODEL_ERROR * self.snrs[n]) ** 2)


def orthogonal_part(vector: Floats, columns: Floats) -> Floats:
    """Return what is left of a vector, shape (n,), once some columns, (n, m), are fitted to it."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-150)
    return vector - columns @ np.linalg.lstsq(columns.T @ columns, vector @ columns, 1e-10)[0]
