"""How a companion's signal grows with the field's rotation, for pairs and for series of bins."""

import numpy as np

from adk_rt.analysis.noise.drift import DriftWhitener
from adk_rt.analysis.result import Growth

_CONTRAST = 100.0
_SEPARATIONS = 4


def signal_growth(whitener: DriftWhitener) -> Growth:
    """Return the whitened norm of an injected companion's ADK signal, averaged around the star.

    As in the paper, the noise is the frames' scatter alone, so that only rotation and time count.
    """
    noise = whitener.noise
    series, templates, field = noise.series, noise.templates, noise.templates.field
    wanted_mas = np.geomspace(field.resolution_mas, 0.8 * field.outer_mas, _SEPARATIONS)
    rings = np.unique(np.abs(field.rings_mas[:, None] - wanted_mas).argmin(axis=0))
    power = np.zeros((len(templates.orders), len(rings)))
    for column, ring in enumerate(rings):
        by_harmonic = 2 * np.sum(templates.coefficients[ring] ** 2, axis=(0, 2))
        power[: len(by_harmonic), column] = by_harmonic

    turns = templates.rotations(series)
    weights = np.array([[1 / noise.frames.variance_of_mean(epoch)] for epoch in series.epochs])
    pair = np.abs(turns[1:] - turns[0]) ** 2 / (1 / weights[1:] + 1 / weights[0])
    absorbed = np.abs(np.cumsum(weights * turns, 0)) ** 2 / np.cumsum(weights, 0)
    so_far = np.maximum(np.cumsum(weights * np.abs(turns) ** 2, 0) - absorbed, 0)[1:]
    return Growth(
        separation_mas=field.rings_mas[rings],
        rotation_deg=np.abs(np.degrees(series.angles_rad[1:] - series.angles_rad[0])),
        pair=np.sqrt(pair @ power).T / _CONTRAST,
        series=np.sqrt(so_far @ power).T / _CONTRAST,
    )
