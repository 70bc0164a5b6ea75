"""The choice of engine. The fast one rests on numba's internals, so a plain one stands by."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats32
from adk_rt.extract.detector import Detector
from adk_rt.extract.jit import warn_of_plain_code
from adk_rt.extract.phases import Extracted, Transform, visibilities
from adk_rt.extract.screening import Cuts, Fate, Screener, Stars
from adk_rt.extract.xara_engine import xara_transform
from adk_rt.optics.geometry import Geometry
from adk_rt.settings.schema import Settings

#: What the side of a sum of outer products must be a multiple of.
SIDE_MULTIPLE = 48

# A compilation that fails takes as long as one that works, so a process tries only once.
_fast_has_failed = False


class Engine(Protocol):
    """A `Screener` that also turns frames into visibilities."""

    def screen(self, pixels: NDArray[Any]) -> Stars:
        """Do as `Screener.screen` does."""

    def recentre(self, pixels: NDArray[Any]) -> Floats32:
        """Do as `Screener.recentre` does."""

    def extract(self, pixels: NDArray[Any], stars: Stars, cuts: Cuts) -> Extracted:
        """Do as `FastEngine.extract` does."""


def open_engine(
    settings: Settings, geometry: Geometry, detector: Detector, *, keeps_clipped: bool = False
) -> Engine:
    """Return the engine that `frames.engine` names, or the plain one, with a warning."""
    if settings.frames.engine != "xara" and not _fast_has_failed:
        with _unless_it_fails():
            from adk_rt.extract.transform import FastEngine

            engine = FastEngine(settings, geometry, detector, keeps_clipped=keeps_clipped)
            engine.screen(np.empty((0, 0, 0), np.float32))  # Compiles it.
            return engine
    return PlainEngine(settings, geometry, detector, keeps_clipped=keeps_clipped)


def add_outer_products(rows: Floats32, sign: int, out: Floats32) -> None:
    """Add `sign * rows.T @ rows` to the lower triangle of a matrix, which may be wider.

    What lies above the diagonal is left with no meaning.
    """
    if not _fast_has_failed:
        with _unless_it_fails():
            from adk_rt.extract import outer_products

            outer_products.add_outer_products(rows, sign, out)
            return
    out[: rows.shape[1], : rows.shape[1]] += sign * (rows.T @ rows)


@contextmanager
def _unless_it_fails() -> Iterator[None]:
    """Give the fast code up for good, with a warning, if it cannot be compiled."""
    global _fast_has_failed
    try:
        yield
    except MemoryError:
        raise
    except Exception as fault:  # Internals that have changed can raise anything.
        _fast_has_failed = True
        warn_of_plain_code(fault)


class PlainEngine(Screener):
    """The reference: NumPy on whole blocks, with a transform in float64, which may be xara's."""

    def __init__(
        self, settings: Settings, geometry: Geometry, detector: Detector, **rules: bool
    ) -> None:
        super().__init__(settings, geometry, detector, **rules)
        self._transform: Transform = functools.partial(visibilities, geometry=geometry)
        if settings.frames.engine == "xara":
            self._transform = xara_transform(geometry)

    def extract(self, pixels: NDArray[Any], stars: Stars, cuts: Cuts) -> Extracted:
        """Do as `FastEngine.extract` does."""
        pending = stars["fate"] == Fate.KEPT.value
        stars[pending] = self.screen(pixels[pending])
        stars["stratum"] = np.sum(stars["strehl"][:, None] < cuts.strehl, axis=1)
        is_cut = (stars["fate"] == Fate.KEPT.value) & (stars["stratum"] >= cuts.n_strata)
        stars["fate"][is_cut] = Fate.STREHL.value
        kept = stars["fate"] == Fate.KEPT.value
        images, found = self.recentre(pixels[kept]), stars[kept]
        measured = self._transform(images * self._geometry.window)
        moduli = (np.abs(measured) / found["flux"][:, None]).astype(np.float32)
        sums = np.array([images[found["stratum"] == n].sum(axis=0) for n in range(cuts.n_strata)])
        return Extracted.of_phases(np.angle(measured), moduli, sums, self._geometry)
