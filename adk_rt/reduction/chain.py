"""The second half of the reduction: screen, select, extract and accumulate coadded frames."""

import functools
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Bools, Floats, Floats32
from adk_rt.extract.screening import STAR, Cuts, Fate, Stars
from adk_rt.extract.selection import Selector
from adk_rt.optics.geometry import Geometry
from adk_rt.reduction.bins import Kept
from adk_rt.reduction.feed import Coadds
from adk_rt.reduction.response import Response
from adk_rt.reduction.rotation import equal_runs
from adk_rt.reduction.tally import Tally
from adk_rt.settings.schema import Settings

# This bounds the memory for phases, and the rounding in a float32 sum of images.
_MAX_BATCH = 1024


class Chain:
    """The steps that every coadded frame goes through, once the bad pixels are known."""

    def __init__(self, settings: Settings, geometry: Geometry, response: Response) -> None:
        self.response = response
        self._frames = settings.frames
        self._engine = response.engine(settings, geometry)
        with_moduli = settings.changed(frames={"visibilities": True})
        self._coarse_engine = response.engine(with_moduli, geometry.coarse)

    def survey(self, coadds: Coadds) -> tuple[Floats, Floats32]:
        """Return the times and Strehl ratios of the usable frames, as selection will see them."""
        stars = self._engine.screen(coadds.pixels)
        usable = stars["fate"] == Fate.KEPT.value
        return coadds.times_s[usable], stars["strehl"][usable]

    def reduce(self, coadds: Coadds, selector: Selector, tally: Tally) -> None:
        """Add coadded frames to a tally."""
        frames = self._frames
        foreseen = selector.foreseen(coadds.times_s) if frames.cuts else ()
        stars = np.zeros(len(coadds), STAR)
        cuts = np.zeros((len(coadds), len(frames.cuts)), np.float32)
        if foreseen is None:  # Then the frames that are kept must be screened twice.
            stars = self._engine.screen(coadds.pixels)
            _select(coadds.times_s, stars, selector, cuts)
            if frames.n_strata == 1:
                stars["fate"][stars["strehl"] < cuts[:, 0]] = Fate.STREHL.value
        else:
            cuts[:] = foreseen
        for run in equal_runs(coadds.keys[:, 0]):
            for start in range(run.start, run.stop, _MAX_BATCH):
                rows = slice(start, min(start + _MAX_BATCH, run.stop))
                own_cuts = Cuts(cuts[rows], frames.n_strata)
                self._accumulate(coadds.take(rows), stars[rows], own_cuts, tally)
        if frames.cuts and foreseen is not None:
            _select(coadds.times_s, stars, selector, cuts)
        needed = cuts[:, -1] if len(frames.cuts) == frames.n_strata else np.zeros(len(coadds), "f4")
        tally.do_later(Tally.count_stars, coadds.times_s, stars, needed)
        if len(sampled := coadds.is_sample.nonzero()[0]):
            tally.do_later(self._sample, coadds.times_s[sampled], coadds.pixels[sampled])
        tally.symptoms.dark_is_wrong |= self.response.dark_is_wrong
        is_kept = stars["fate"] == Fate.KEPT.value
        for name, which in (("kept_image", is_kept), ("rejected_image", ~is_kept)):
            if len(last := np.flatnonzero(which)[-1:]):
                tally.show_later(name, functools.partial(self._recentre, coadds.pixels[last]))

    def _sample(self, tally: Tally, times_s: Floats, pixels: NDArray[Any]) -> None:
        """Extract the monitor's few frames by themselves, whatever selection made of them."""
        stars = np.zeros(len(pixels), STAR)
        frames = self._coarse_engine.extract(pixels, stars, Cuts.none(len(pixels)))
        usable = stars["fate"] == Fate.KEPT.value
        tally.samples.add(times_s[usable], _star_columns(stars, usable, frames.offsets_px), frames)

    def _recentre(self, pixels: NDArray[Any]) -> Floats32:
        return self._engine.recentre(pixels)[0]

    def _accumulate(self, batch: Coadds, stars: Stars, cuts: Cuts, tally: Tally) -> None:
        """Extract frames that share a bin, and add each to its stratum."""
        index, passage = batch.keys[0].tolist()
        phases, moduli, offsets_px, image_sums = self._engine.extract(batch.pixels, stars, cuts)
        kept = stars["fate"] == Fate.KEPT.value
        star = _star_columns(stars, kept, offsets_px)
        stamps = batch.times_s[kept], batch.angles_deg[kept], batch.numbers[kept]
        strata = stars["stratum"][kept]
        tally.symptoms.count_wraps(phases, strata)
        columns: tuple[NDArray[Any], ...] = phases, moduli, star, *stamps
        if cuts.n_strata > 1:
            order = strata.argsort(kind="stable")
            columns = tuple(each.take(order, axis=0) for each in columns)
        ends = np.bincount(strata, minlength=cuts.n_strata).cumsum().tolist()
        for stratum, (start, end) in enumerate(pairwise([0, *ends])):
            if end > start:
                own = [each[start:end] for each in columns]
                frames = Kept(own[0], own[1], image_sums[stratum], *own[2:])
                tally.bins.add((index, passage, stratum), frames)


def _star_columns(stars: Stars, extracted: Bools, offsets_px: Floats) -> Floats:
    """Return the STAR_COLUMNS of the frames that were extracted."""
    columns = np.column_stack([stars[name] for name in ("strehl", "flux", "x", "y")])[extracted]
    columns[:, 2:] += offsets_px
    return columns


def _select(times_s: Floats, stars: Stars, selector: Selector, cuts: Floats32) -> None:
    """Show the selector the usable frames, and fill in their thresholds."""
    usable = stars["fate"] <= Fate.STREHL.value
    cuts[usable] = selector.thresholds(times_s[usable], stars["strehl"][usable])
