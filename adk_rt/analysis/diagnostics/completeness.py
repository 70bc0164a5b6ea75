"""Count how often the search finds a fake companion."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from adk_rt.analysis.data.epochs import Epoch
from adk_rt.analysis.search.solution import Solution
from adk_rt.analysis.search.workspace import Options, Workspace, arrange
from adk_rt.analysis.sources.binary import Source
from adk_rt.analysis.sources.injection import inject_epochs
from adk_rt.base.arrays import Floats
from adk_rt.base.errors import InputError
from adk_rt.observation import Scatter
from adk_rt.optics.geometry import Geometry


def completeness(
    epochs: Sequence[Epoch],
    geometry: Geometry,
    options: Options,
    separations_mas: ArrayLike,
    contrasts: ArrayLike,
    trials: int = 8,
    pooled_scatter: Scatter | None = None,
    analysis: str | None = None,
) -> Floats:
    """Return the share of injected companions that an analysis detects in their place.

    `contrasts` is a list, or a table with a row for each separation. The result has shape
    (n_separations, n_contrasts); the trials are evenly spread in position angle.
    """
    names = list(arrange(epochs, options))
    if not names:
        raise InputError("there is no valid bin to inject into; lower bins.min_frames")
    name = analysis or names[-1]
    plain = Workspace.of(epochs, geometry, options, pooled_scatter)
    workspace = plain.by_analysis(epochs, options)[name]

    def search_with(source: Source) -> Solution:
        series = arrange(inject_epochs(epochs, [source], geometry), options)[name]
        return workspace.search(series, options.noise).run()

    return shares_found(search_with, options, separations_mas, contrasts, trials)


def shares_found(
    search_with: Callable[[Source], Solution],
    options: Options,
    separations_mas: ArrayLike,
    contrasts: ArrayLike,
    trials: int,
) -> Floats:
    """As `completeness`, given a search of the data with one more source."""

    def is_found(source: Source) -> bool:
        found = search_with(source)
        reach_mas = found.search.field.resolution_mas / 2
        return found.is_detected_at(options.limit_false_alarm_probability) and any(
            abs(s.sky_mas - source.sky_mas) < reach_mas for s in found.sources
        )

    angles_deg = (np.arange(trials) + 0.5) * 360 / trials
    grid = np.broadcast(np.reshape(separations_mas, (-1, 1)), contrasts)
    shares = [np.mean([is_found(Source(r, angle, c)) for angle in angles_deg]) for r, c in grid]
    return np.reshape(shares, grid.shape)
