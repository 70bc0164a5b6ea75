"""All that a reduction has found so far. Tallies of consecutive stretches of frames add up."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats, Floats32
from adk_rt.camera.frames import FrameBlock, Keywords
from adk_rt.extract.screening import Fate, Stars
from adk_rt.extract.sequence import Intake
from adk_rt.observation import FrameCounts, Monitor, Observation
from adk_rt.optics import sky
from adk_rt.optics.geometry import Geometry
from adk_rt.reduction.bins import BinSet
from adk_rt.reduction.health import Symptoms, health_warnings, horizon_checks, horizon_warnings
from adk_rt.reduction.samples import Samples
from adk_rt.reduction.timeline import Timeline
from adk_rt.settings.geometry import is_large, keeps_visibilities
from adk_rt.settings.schema import Settings

# For one block's frames, NumPy's calls would cost more than the arithmetic.
_MAX_POSTPONED, _MAX_POSTPONED_BYTES = 16, 2**18


class Tally:
    """Counts, bins and the monitor, with no memory of where the stream stands."""

    def __init__(self, settings: Settings, geometry: Geometry) -> None:
        self._settings, self._geometry = settings, geometry
        self.keywords: Keywords = {}
        self.span_s: tuple[float, float] | None = None
        self._images: dict[str, Floats32] = {}
        self._images_to_make: dict[str, Callable[[], Floats32]] = {}
        self._postponed: dict[Callable[..., None], list[tuple[NDArray[Any], ...]]] = {}
        self._timed, self._simulated, self._given_angles = True, False, False
        self._read = 0
        self._dropped: Counter[str] = Counter()
        self._gaps = 0  # frames that the counter skipped, whether or not the source said why
        self._fates = np.zeros(len(Fate), np.int64)
        model, n_strata = geometry.model, settings.frames.n_strata
        self.symptoms = Symptoms(model.n_baselines, n_strata)
        kept = keeps_visibilities(settings, geometry), is_large(settings, geometry)
        self.bins = BinSet(model.kernel_matrix, n_strata, *kept)
        self._timeline = Timeline()
        self.samples = Samples()

    def count_block(self, block: FrameBlock, intake: Intake) -> None:
        """Count camera frames."""
        self._dropped.update(
            duplicate=intake.duplicates, damaged=intake.damaged, incomplete_coadd=intake.incomplete
        )
        if len(block) and intake.duplicates == len(block):
            return
        self._dropped.update(block.lost)
        times_s = intake.read_times_s
        if not len(times_s):
            return
        self._read += len(times_s)
        self._note(block.keywords, (times_s.min(), times_s.max()), block.timed, block.simulated)
        self._given_angles |= block.angles_deg is not None
        if block.throttled:
            self._dropped.update(throttled=int(intake.gaps.sum()))
        else:
            self._gaps += int(intake.gaps.sum())
        self._timeline.add(times_s, read=1, lost=0 if block.throttled else intake.gaps)

    def count_stars(self, times_s: Floats, stars: Stars, thresholds: Floats32) -> None:
        """Count coadded frames, as screening and selection judged them."""
        fates = stars["fate"]
        self._fates += np.bincount(fates, minlength=len(Fate))
        self.symptoms.saturation.count(stars)
        judged = (fates <= Fate.STREHL.value) & np.isfinite(thresholds)
        self._timeline.add(
            times_s,
            kept=fates == Fate.KEPT.value,
            usable=stars["strehl"] > 0,
            strehl=stars["strehl"],
            judged=judged,
            threshold=np.where(judged, thresholds, 0),
        )

    def do_later(self, work: Callable[..., None], *columns: NDArray[Any]) -> None:
        """Call `work(self, *columns)` once more frames have joined these, or anyone looks."""
        parts = self._postponed.setdefault(work, [])
        parts.append(columns)
        if len(parts) == _MAX_POSTPONED or sum(c.nbytes for c in columns) > _MAX_POSTPONED_BYTES:
            self._catch_up()

    def _catch_up(self) -> None:
        while self._postponed:
            work, parts = self._postponed.popitem()
            work(self, *map(np.concatenate, zip(*parts, strict=True)))

    def show_later(self, name: str, make_image: Callable[[], Floats32]) -> None:
        """Replace one of the monitor's images. Most are replaced again before anyone looks."""
        self._images_to_make[name] = make_image

    def absorb(self, later: Observation) -> None:
        """Add the `snapshot` of the frames that follow."""
        self._catch_up()
        self._read += later.counts.read
        self._dropped.update({k: n for k, n in later.counts.dropped.items() if k != "missing"})
        self._gaps += int(later.resume["gaps"][0])
        self._fates[Fate.KEPT] += later.counts.kept
        for reason, count in later.counts.rejected.items():
            self._fates[Fate[reason.upper()]] += count
        if later.first_frame_s is not None and later.last_frame_s is not None:
            span_s = (later.first_frame_s, later.last_frame_s)
            self._note(later.keywords, span_s, later.timed, later.simulated)
        self._given_angles |= later.given_angles
        self.symptoms.absorb(later.resume)
        self._timeline.absorb(later.resume)
        self.samples.absorb(later.monitor.samples)
        self.bins.absorb(later)
        for name in ("kept_image", "rejected_image"):
            if (image := getattr(later.monitor, name)) is not None:
                self._images[name] = image

    def snapshot(self) -> Observation:
        """Return the observation so far, named after its target and its first frame's time."""
        self._catch_up()
        bins, pooled_scatter = self.bins.settle()
        self._images |= {name: make() for name, make in self._images_to_make.items()}
        self._images_to_make.clear()
        first_s, last_s = self.span_s or (None, None)
        counts = self._counts()
        state = {"gaps": np.array([self._gaps])} | self.symptoms.state() | self._timeline.state()
        short_sums = self.bins.short_sums if bins else None
        state |= short_sums.state() if short_sums else {}
        warnings = health_warnings(
            self._settings, self._geometry, counts, self.symptoms, self.keywords
        )
        saturation = self.symptoms.saturation.check(counts, bins, self._settings, self._geometry)
        checks = [saturation] if saturation else []
        if bins and self._timed and not self._given_angles:
            warnings += horizon_warnings(self._settings, bins[0].time_s)
            checks += horizon_checks(self._settings, bins[0].time_s, self._simulated)
        return Observation(
            id=observation_id(self._settings.target.name, first_s),
            settings=self._settings,
            geometry=self._geometry,
            bins=bins,
            pooled_scatter=pooled_scatter,
            counts=counts,
            first_frame_s=first_s,
            last_frame_s=last_s,
            timed=self._timed,
            given_angles=self._given_angles,
            keywords=self.keywords,
            simulated=self._simulated,
            warnings=warnings,
            checks=tuple(checks),
            wraps=state["wraps"].sum(axis=0),
            stratum_wraps=state["wraps"] if len(state["wraps"]) > 1 else None,
            visibility_scatter=short_sums.result() if short_sums else None,
            monitor=Monitor(self._timeline.table(), samples=self.samples.table(), **self._images),
            resume=state,
        )

    def closed(self, n_waiting: int) -> Observation:
        """Return the final observation, less the frames that still wait for their coadd."""
        final = Tally(self._settings, self._geometry)
        final.absorb(self.snapshot())
        final._dropped.update(incomplete_coadd=n_waiting)
        return replace(final.snapshot(), state="closed", resume={})

    def _note(
        self, keywords: Keywords, span_s: tuple[float, float], timed: bool, simulated: bool
    ) -> None:
        first_s, last_s = self.span_s or span_s
        self.span_s = (float(min(first_s, span_s[0])), float(max(last_s, span_s[1])))
        self.keywords = self.keywords or dict(keywords)
        self._timed &= timed
        self._simulated |= simulated

    def _counts(self) -> FrameCounts:
        unused = ("duplicate", "incomplete_coadd", "throttled")
        explained = sum(count for reason, count in self._dropped.items() if reason not in unused)
        dropped = self._dropped + Counter(missing=max(0, self._gaps - explained))
        rejected = {f.name.lower(): int(self._fates[f]) for f in Fate if f and self._fates[f]}
        kept = int(self._fates[Fate.KEPT])
        return FrameCounts(self._read, kept, dict(sorted(dropped.items())), rejected)


def observation_id(target_name: str, first_frame_s: float | None) -> str:
    """Return an observation's name, in letters, digits and hyphens."""
    name = re.sub(r"[^A-Za-z0-9]+", "-", target_name)[:40].strip("-") or "target"
    if first_frame_s is None:
        return name
    return f"{name}-{re.sub('[-:]', '', sky.format_utc(first_frame_s))}"
