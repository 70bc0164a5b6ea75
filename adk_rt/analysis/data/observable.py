"""What an analysis measures of each bin, and the table of analyses."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from adk_rt.base.arrays import Bools, Floats, Floats32, Ints
from adk_rt.base.caching import cached_property
from adk_rt.optics.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Observable:
    """Independent linear combinations of a bin's stored values.

    Those are its Fourier phases, which a source changes by an odd function of its place; and then
    perhaps its log amplitudes, less the log of the flux, which it changes by an even one.
    """

    geometry: Geometry
    #: (n_values, n_baselines), or (n_values, 2·n_baselines) with the amplitudes. It must be blind
    #: to a shift of the image, since signals are not recentred.
    matrix: Floats
    of_means: bool = False  #: the values are those of the frames' mean, not the mean of theirs

    @staticmethod
    @functools.lru_cache(maxsize=2)
    def kernel_phases(geometry: Geometry) -> "Observable":
        """Return the paper's observable."""
        return Observable(geometry, geometry.model.kernel_matrix)

    @property
    def n_values(self) -> int:
        return len(self.matrix)

    @property
    def has_amplitudes(self) -> bool:
        return self.matrix.shape[1] > self.geometry.model.n_baselines

    @cached_property
    def is_phase(self) -> Bools:
        """Which of the values hold any phase."""
        return np.count_nonzero(self.matrix[:, : self.geometry.model.n_baselines], axis=1) > 0

    @cached_property
    def matrix32(self) -> Floats32:
        """The matrix in single precision, for signals that need no more."""
        return self.matrix.astype(np.float32)

    def combined(self, rows: Floats) -> "Observable":
        """Return the observable `rows @ values`."""
        return Observable(self.geometry, rows @ self.matrix, self.of_means)

    def of_factors(self, visibilities: np.ndarray, flux: np.ndarray) -> Floats:
        """Return what the values gain when the visibilities and the flux are multiplied so.

        The factors have shapes (..., n_baselines) and (..., 1), and the result (..., n_values).
        """
        logs = np.log(np.abs(visibilities / flux) + 1e-30) if self.has_amplitudes else None
        return self._of_stored(np.angle(visibilities), logs)

    def of_changes(self, visibilities: np.ndarray, flux: np.ndarray) -> Floats:
        """As `of_factors`, to first order in relative changes of the visibilities and the flux."""
        logs = (visibilities - flux).real if self.has_amplitudes else None
        return self._of_stored(visibilities.imag, logs)

    def _of_stored(self, phases: np.ndarray, logs: np.ndarray | None) -> Floats:
        flat = np.ascontiguousarray(phases).reshape(-1, phases.shape[-1])
        if logs is None:
            values = flat @ (self.matrix32 if flat.dtype == np.float32 else self.matrix).T
        else:  # Half of the matrix is empty.
            values = np.zeros((len(flat), self.n_values), np.float32)
            for part, (rows, block) in zip((flat, logs), self._blocks, strict=True):
                values[:, rows] += part.reshape(flat.shape).astype(np.float32) @ block.T
        return values.reshape(*phases.shape[:-1], self.n_values).astype(np.float64)

    @cached_property
    def _blocks(self) -> list[tuple[Ints, Floats32]]:
        """The rows that hold phases, with their part of the matrix; then likewise amplitudes."""
        halves = np.hsplit(self.matrix32, 2)
        rows = [np.flatnonzero(half.any(axis=1)) for half in halves]
        return [(own, half[own]) for own, half in zip(rows, halves, strict=True)]


class Method(NamedTuple):
    """What one analysis measures, and how it is rid of the instrument's static bias."""

    observable: Literal["kernel phases", "visibilities"]
    calibration: Literal["none", "calibrator", "rotation"]


#: The analyses, in rising order of preference.
METHODS = {
    "raw": Method("kernel phases", "none"),
    "classical": Method("kernel phases", "calibrator"),
    "adk": Method("kernel phases", "rotation"),
    "adv": Method("visibilities", "rotation"),
}
