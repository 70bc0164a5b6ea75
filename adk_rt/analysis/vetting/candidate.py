"""One place on the sky, and the flux that the data put there beside whatever else is allowed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtr

from adk_rt.analysis.noise.whitener import MatchedFilter, Whitener
from adk_rt.analysis.search.companions import Search
from adk_rt.analysis.search.fit import MAX_FLUX_RATIO
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.sources.binary import Source
from adk_rt.base.arrays import Bools, Floats
from adk_rt.base.caching import cached_property

# A source this faint changes the data in proportion to its flux, to 0.1 %.
FAINT = 1e-3
_MAX_STEPS = 12
_SETTLED_SIGMA = 0.05


@dataclass(frozen=True)
class Flux:
    """A flux ratio of either sign, companion over star."""

    ratio: float
    noise: float  #: as measured, from few samples: the miss over this follows Student's law
    freedom: float  #: of that law

    @property
    def snr(self) -> float:
        return self.ratio / self.noise

    @property
    def error(self) -> float:
        """The standard deviation, which also allows for how poorly the noise is known."""
        return self.noise * float(np.sqrt(1 / (1 - 2 / max(self.freedom, 3))))

    @property
    def probability(self) -> float:
        """The chance that noise alone gives as much, at a place that was chosen beforehand."""
        return float(stdtr(self.freedom, -self.snr))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point at one place, with the other companions and the noise that they all leave."""

    search: Search
    whitener: MatchedFilter
    sky_mas: complex  #: north + i·east
    others: tuple[Source, ...]
    values: Floats  #: (n_epochs, n_values) the data less the others
    #: (n_epochs, n_values) the point's signal, over the flux at which it was worked out
    signal: Floats
    #: (n_epochs, 3, n_values) its derivatives by separation, angle and flux
    slopes: Floats
    others_slopes: Floats  #: (n_epochs, 3·n_others, n_values) which every fit leaves free

    @classmethod
    def of(cls, found: Solution, source: Source, others: Sequence[Source]) -> Self:
        """Take a source as it is, under the noise of a solution."""
        search = found.search
        whole, slopes = search.data.measured_and_slopes([source, *others])
        rest = search.data.measured(others)
        return cls(
            search,
            found.whitener,
            source.sky_mas,
            tuple(others),
            search.series.means - rest,
            # Beside a bright companion, rounding would swamp the difference of two scenes.
            slopes[:, 2] if source.contrast * FAINT >= 1 else (whole - rest) * source.contrast,
            slopes[:, :3],
            slopes[:, 3:],
        )

    @classmethod
    def fixed(cls, found: Solution, start: Source, others: Sequence[Source]) -> tuple[Self, Flux]:
        """Fit the flux alone, by Newton's method: a bright source's signal is not linear in it."""
        for _ in range(_MAX_STEPS):
            candidate, ratio = cls.of(found, start, others), 1 / start.contrast
            left = candidate.values - ratio * candidate.signal
            step = replace(candidate, values=left, signal=candidate.slopes[:, 2]).flux()
            contrast = 1 / float(np.clip(ratio + step.ratio, FAINT, MAX_FLUX_RATIO))
            if abs(step.snr) < _SETTLED_SIGMA or contrast == start.contrast:
                break
            start = replace(start, contrast=contrast)
        return candidate, replace(step, ratio=ratio + step.ratio)

    @property
    def separation_mas(self) -> float:
        return abs(self.sky_mas)

    @cached_property
    def held(self) -> Flux:
        """The flux with nothing else allowed, and the place held."""
        return self.flux()

    def flux(self, beside: Floats | None = None) -> Flux:
        """Return the point's flux, with any amounts of some signals, (n_epochs, n, n_values)."""
        return self.amounts(self._with_point(beside))[0]

    def amounts(self, signals: Floats) -> list[Flux]:
        """Fit n signals, shape (n_epochs, n, n_values), and then the other companions' slopes."""
        signals = np.concatenate([signals, self.others_slopes], axis=1)
        rows = whitened_rows(self.whitener, np.concatenate([self.values[:, None], signals], axis=1))
        norms = np.maximum(np.linalg.norm(rows[1:], axis=1), 1e-150)
        # What rounding leaves of a signal that the bias absorbs whole is no signal.
        gains = norms / np.maximum(np.sqrt(np.sum(signals**2, axis=(0, 2))), 1e-150)
        units = rows[1:] * ((gains > 1e-5 * gains.max()) / norms)[:, None]
        # The ridge turns a direction that the data leave free into a huge error, not a failure.
        inverse = np.linalg.inv(units @ units.T + 1e-10 * np.eye(len(units)))
        rings = self.whitener.rings
        noises = np.sqrt(np.diagonal(inverse)) / norms * rings.excess_at(self.separation_mas)
        freedom = float(rings.freedom_at(self.separation_mas))
        pairs = np.column_stack([inverse @ (units @ rows[0]) / norms, noises]).tolist()
        return [Flux(amount, noise, freedom) for amount, noise in pairs]

    def with_noise_beside(self, beside: Floats | None = None) -> Self:
        """Fit the noise again, to what the point and some more signals leave.

        Whatever is not taken out first passes for noise, and would hide itself.
        """
        signals = self._with_point(beside)
        amounts = np.array([flux.ratio for flux in self.amounts(signals)])
        model = amounts @ np.concatenate([signals, self.others_slopes], axis=1)
        fitted_mas = [self.separation_mas, *(other.separation_mas for other in self.others)]
        fitted_mas += [self.separation_mas] * (beside is not None)
        return replace(self, whitener=self.search.noise.fit(self.values - model, fitted_mas))

    def only(self, rows: Bools) -> Self | None:
        """Return it as some of the epochs show it, or None if they cannot be analysed."""
        if (data := self.search.data.only(rows)) is None:
            return None
        search, values, signal = replace(self.search, data=data), self.values, self.signal
        left = (values - self.held.ratio * signal)[rows]
        return replace(
            self,
            search=search,
            whitener=search.noise.fit(left),
            values=values[rows],
            signal=signal[rows],
            slopes=self.slopes[rows],
            others_slopes=self.others_slopes[rows],
        )

    def _with_point(self, beside: Floats | None) -> Floats:
        more = [] if beside is None else [beside]
        return np.concatenate([self.signal[:, None], *more], axis=1)


def whitened_rows(whitener: Whitener, signals: Floats) -> Floats:
    """Whiten n signals, shape (n_epochs, n, n_values), into n flat rows."""
    return np.moveaxis(whitener.apply(signals), 1, 0).reshape(signals.shape[1], -1)
