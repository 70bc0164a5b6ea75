"""A solution carried over to more frames, with its sources and its noise as they were."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from adk_rt.analysis.data.epochs import Series, raw_series
from adk_rt.analysis.noise.drift import DriftWhitener
from adk_rt.analysis.noise.whitener import Follower
from adk_rt.analysis.result import LIMIT_SNR, Result
from adk_rt.analysis.search.channels import Channel
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.search.workspace import Workspace
from adk_rt.analysis.sources.binary import measured_signal
from adk_rt.analysis.verdict.maps import draw_maps
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property

_HELD_ERROR_SNR = 0.2  # Held norms move a peak of 5σ by up to about this much.


def held(solution: Solution, series: Series) -> Solution:
    """Return the same sources and noise levels, in a series that has grown."""
    search, whitener = solution.search, solution.whitener
    assert isinstance(search.data, Channel) and isinstance(whitener, Follower)
    known = {
        (epoch.group, epoch.key, epoch.count): signal
        for epoch, signal in zip(search.series.epochs, solution.signal, strict=True)
    }
    signal, observable, grown = np.zeros_like(series.means), search.data.observable, {}
    for row, epoch in enumerate(series.epochs):
        if (held := known.get((epoch.group, epoch.key, epoch.count))) is None:
            grown[row] = epoch
        else:
            signal[row] = held
    if grown:
        news = raw_series(list(grown.values()))
        signal[list(grown)] = measured_signal(solution.sources, news, observable)
    whitener = whitener.follow(series)
    noise = whitener.noise if isinstance(whitener, DriftWhitener) else search.data.noise
    return Solution(
        replace(search, data=Channel(series, observable, noise)), solution.sources, signal, whitener
    )


def has_new_peak(result: Result, searched: Result) -> bool:
    """Whether a result's maps show more than the search of an earlier one has answered for."""
    if (analysis := result.preferred) is None:
        return False
    kind = "residual" if analysis.detected else "snr"
    # The search lets high peaks stand near the star, and among a bright companion's remnants.
    seen_snr = searched.analyses[analysis.name].maps[kind] + _HELD_ERROR_SNR
    # One σ above the search's own peak is more than a few more frames of noise would add.
    fitted_snr = analysis.best.snr + 1 if analysis.best and not analysis.detected else 0.0
    return bool(np.any(analysis.maps[kind] > np.maximum(seen_snr, max(LIMIT_SNR, fitted_snr))))


@dataclass(frozen=True, eq=False)
class HeldMaps(Mapping[str, Floats]):
    """The maps of a series that has grown. No verdict waits for them: they are drawn when read."""

    solution: Solution
    space: Workspace
    series: Series
    before: Mapping[str, Floats]  #: the solution's own maps

    def __getitem__(self, kind: str) -> Floats:
        return self._drawn[kind]

    def __iter__(self) -> Iterator[str]:
        return iter(self.before)

    def __len__(self) -> int:
        return len(self.before)

    @cached_property
    def _drawn(self) -> dict[str, Floats]:
        found, field = held(self.solution, self.space.project(self.series)), self.space.field
        flat = draw_maps(field, found.whitener, found.search.series.means, found.signal)
        maps = {kind: field.image(values) for kind, values in flat.items()}
        gain = maps["limit"] / self.before["limit"]
        return maps | {"detection_limit": gain * self.before["detection_limit"]}
