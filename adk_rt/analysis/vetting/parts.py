"""A companion shines all the time: its flux in parts of the data, and without them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from adk_rt.analysis.data.epochs import DAYTIME_S, Series
from adk_rt.analysis.vetting.candidate import Candidate, Flux
from adk_rt.analysis.vetting.rivals import Trial, challenge
from adk_rt.base.arrays import Bools, Ints
from adk_rt.base.caching import cached_property

# Each part costs a fit of the noise, so more bins than this are taken a few at a time.
_MAX_PARTS = 32
# Stretches of two and of three sixths: any third of a visit lies within one of the longer.
_SIXTHS, _STRETCHES = 6, (2, 3)


@dataclass(frozen=True, eq=False)
class Timetable:
    """Which epochs belong together in time. Channels of one exposure are one bin."""

    series: Series

    @cached_property
    def bins(self) -> Ints:
        """Each epoch's bin, counted in order of time; −1 for a calibrator."""
        names = [(e.time_s, e.group, e.angle_deg) for e in self.series.epochs]
        order = sorted({name for name, on in zip(names, self.series.on_target, strict=True) if on})
        numbers = {name: n for n, name in enumerate(order)}
        return np.where(self.series.on_target, [numbers.get(name, -1) for name in names], -1)

    def each_bin(self) -> dict[str, Bools]:
        numbers = np.arange(self.bins.max() + 1)
        return self._named(np.array_split(numbers, min(len(numbers), _MAX_PARTS)))

    def halves(self) -> dict[str, Bools]:
        """Return the first halves of all visits, and the second."""
        first = np.isin(self.bins, np.concatenate([v[: len(v) // 2] for v in self._visits]))
        second = ~first & self.series.on_target
        return {"the first half": first, "the second half": second} if first.any() else {}

    def visits(self) -> dict[str, Bools]:
        return {f"visit {n}": np.isin(self.bins, own) for n, own in enumerate(self._visits, 1)}

    def stretches(self) -> dict[str, Bools]:
        """Return runs of a third and of a half of each visit."""
        runs = []
        for own in self._visits:
            edges = np.linspace(0, len(own), _SIXTHS + 1).round().astype(int)
            runs += [own[a:b] for n in _STRETCHES for a, b in zip(edges, edges[n:], strict=False)]
        return self._named([run for run in runs if len(run) > 1])

    @cached_property
    def _visits(self) -> list[Ints]:
        """Each visit's bins. Epochs that share a bias are two visits if a day lies between."""
        epochs = [self.series.epochs[row] for row in self._first_rows]
        days = np.cumsum(np.diff([e.time_s for e in epochs], prepend=epochs[0].time_s) > DAYTIME_S)
        labels = [(day, epoch.group) for day, epoch in zip(days, epochs, strict=True)]
        return [np.flatnonzero([own == one for own in labels]) for one in dict.fromkeys(labels)]

    @cached_property
    def _first_rows(self) -> Ints:
        numbers, rows = np.unique(self.bins, return_index=True)
        return rows[numbers >= 0]

    def _named(self, runs: list[Ints]) -> dict[str, Bools]:
        named = {}
        for run in runs:
            first, last = (self.series.epochs[row].key for row in self._first_rows[run[[0, -1]]])
            label = f"bin {first}" if len(run) == 1 else f"bins {first} to {last}"
            if len(self._visits) > 1:
                visit = next(n for n, own in enumerate(self._visits, 1) if run[0] in own)
                label += f" of visit {visit}"
            named[label] = np.isin(self.bins, run)
        return named


def in_parts(
    candidate: Candidate, parts: Mapping[str, Bools]
) -> tuple[dict[str, Flux], list[Trial]]:
    """Return the flux in each part, and a trial of each as a source that shines only there.

    A part is some epochs, shape (n_epochs,), or some values, shape (n_epochs, n_values). All still
    share their bias: a half alone would have little rotation, and so hardly any signal.
    """
    signals = np.stack([candidate.signal * p.reshape(len(p), -1) for p in parts.values()], axis=1)
    rivals = dict(zip(parts, np.split(signals, len(parts), axis=1), strict=True))
    fluxes = dict(zip(parts, candidate.amounts(signals), strict=False))
    return fluxes, challenge(candidate, rivals)


def jackknife(candidate: Candidate, parts: Mapping[str, Bools]) -> Iterator[Trial]:
    """Leave each part out altogether, which rids the rest of a speckle of any shape in it."""
    for label, part in parts.items():
        if (rest := candidate.only(~part)) is not None:
            yield Trial(label, rest.with_noise_beside().held, candidate.held, shares_noise=False)
