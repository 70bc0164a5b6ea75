"""Screening: calibrate and mend each frame, find its star, and say whether it can be used."""

from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats32, Ints
from adk_rt.extract import core, repair, star
from adk_rt.extract.detector import Detector
from adk_rt.extract.ideal_image import WELL_SAMPLED_NEIGHBOURS, Optics, optics_of
from adk_rt.extract.jit import aligned, announced, compiled, compiled_step, empty_aligned
from adk_rt.extract.pixels import Pixels, as_pixels
from adk_rt.extract.wedge import hole_pairs
from adk_rt.optics.geometry import Geometry
from adk_rt.settings.schema import Settings

#: What screening measures on a frame. Flux and background are in ADU.
STAR = np.dtype(
    [
        ("y", np.int64),
        ("x", np.int64),
        ("background", np.float64),
        ("flux", np.float64),
        ("strehl", np.float32),
        ("fate", np.uint8),
        ("stratum", np.uint8),  # how many cuts its Strehl ratio falls short of
        ("saturated", np.bool_),  # usable, though clipped or past the stated level
        ("filled", np.bool_),  # usable, with a hole at its summit interpolated
        ("clear", np.bool_),  # far above the noise
        ("lost_share", np.float32),  # of its light, to clipping that was not mended
    ],
    align=True,
)
Stars = NDArray[np.void]

#: The share of a star's light that saturation may take. In simulated nights a contrast is off by
#: 3.5 times that share, and companions are invented from 4 % on.
HARMFUL_LOSS = 0.02
#: The share of the frames that may be rejected as saturated. With more, the depth is halved.
MAX_REJECTED_SHARE = 0.75

# The nine pixels about the highest of pure noise all but never pass this.
_CORE_SIGMAS = 6.0
# No star is this much sharper than a perfect image, but a cosmic ray's blot is.
_MAX_STREHL = 1.8
# Seeing-limited speckles stay below this, and any closed loop is well above.
_DEFAULT_MIN_STREHL = 0.1
_EDGE_SHARE_OF_WINDOW = 0.8
# A hole that does not touch the brightest pixel left has taken over half of the Strehl ratio.
_HOLED_STREHL = 0.5


class Fate(IntEnum):
    """Why a coadded frame is rejected. The names, in lower case, are the reasons in the counts."""

    KEPT = 0
    STREHL = 1  #: usable, but not among the best
    NO_STAR = 2
    NEAR_EDGE = 3
    COSMIC_RAY = 4
    LOW_FLUX = 5
    LOW_STREHL = 6
    SATURATED = 7


class Cuts(NamedTuple):
    """What parts some frames into strata."""

    strehl: Floats32  #: (n, n_cuts) each frame's thresholds
    n_strata: int  #: how many of the best strata are kept

    @classmethod
    def none(cls, n_frames: int, n_strata: int = 1) -> Self:
        """Return the cuts that put every frame into the best stratum."""
        return cls(np.empty((n_frames, 0), np.float32), n_strata)


class _Rules(NamedTuple):
    min_strehl: float
    max_strehl: float
    min_flux_adu: float
    saturation_adu: float
    keeps_clipped: bool
    can_mend: bool  #: whether pixels are fine enough for a core to be interpolated
    has_pits: bool  #: whether a dark pixel among bright ones must be a fault, as for no mask
    edge_px: float
    envelope_radius_px: int  #: 0 centres on the brightest speckle


class Buffers(NamedTuple):
    """All that `screen_frame` reads, and the space in which it works."""

    dark: Floats32
    gain: Floats32
    bad: Ints
    optics: Optics
    rules: _Rules
    frame: Floats32  #: (rows, columns) the latest frame, calibrated and mended
    row_peaks: Floats32
    mended: Ints
    spoilt: Ints  #: the saturated pixels of the latest frame, as far as they could be mended
    sky_pixels: Floats32


class Screener:
    """Judges each frame by itself alone, so that any worker comes to the same verdict."""

    def __init__(
        self,
        settings: Settings,
        geometry: Geometry,
        detector: Detector,
        *,
        keeps_clipped: bool = False,
    ) -> None:
        self._geometry = geometry
        self.buffers = Buffers(
            dark=aligned(detector.dark),
            gain=aligned(detector.gain),
            bad=detector.bad,
            optics=optics_of(geometry),
            rules=_rules(settings, geometry, detector.dark.shape, keeps_clipped),
            frame=aligned(detector.dark),
            row_peaks=np.empty(len(detector.dark), np.float32),
            mended=np.empty(detector.dark.size, np.int64),
            spoilt=np.empty(core.MAX_MENDED, np.int64),
            sky_pixels=empty_aligned((2 * repair.SKY_ROWS * detector.dark.shape[1],)),
        )

    def screen(self, pixels: NDArray[Any]) -> Stars:
        """Return a STAR for each of some frames, whose shape is (n, rows, columns)."""
        stars = np.zeros(len(pixels), STAR)
        _screen(as_pixels(pixels), self.buffers, stars)
        return stars

    def recentre(self, pixels: NDArray[Any]) -> Floats32:
        """Return the box about each frame's star, less the background, with zeros past the edge."""
        size = self._geometry.size_px
        images = np.zeros((len(pixels), size, size), np.float32)
        for n, image in enumerate(images):
            found = self.screen(pixels[n : n + 1])[0]
            top, left = int(found["y"]) - size // 2, int(found["x"]) - size // 2
            part = self.buffers.frame[max(top, 0) : top + size, max(left, 0) : left + size]
            target = image[max(-top, 0) :, max(-left, 0) :]
            target[: part.shape[0], : part.shape[1]] = part - np.float32(found["background"])
        return images


def _rules(
    settings: Settings, geometry: Geometry, shape: tuple[int, ...], keeps_clipped: bool
) -> _Rules:
    frames = settings.frames
    can_mend = optics_of(geometry).min_neighbours > WELL_SAMPLED_NEIGHBOURS
    reach_px = min(geometry.window_radius_px, min(geometry.size_px, *shape) / 2)
    return _Rules(
        min_strehl=float(_DEFAULT_MIN_STREHL if frames.min_strehl is None else frames.min_strehl),
        # A mask's model knows nothing of the holes' size, so its Strehl ratio has no scale.
        max_strehl=np.inf if geometry.model.is_mask else _MAX_STREHL,
        min_flux_adu=float(frames.min_flux_adu),
        saturation_adu=float(settings.instrument.saturation_adu or np.inf),
        keeps_clipped=bool(keeps_clipped),
        can_mend=can_mend,
        has_pits=can_mend and not geometry.model.is_mask,
        edge_px=float(_EDGE_SHARE_OF_WINDOW * reach_px),
        envelope_radius_px=0 if hole_pairs(geometry.model) is None else round(reach_px),
    )


@compiled
def _screen(pixels: Pixels, buffers: Buffers, stars: Stars) -> None:
    for n in range(len(stars)):
        screen_frame(pixels, n, buffers, stars[n])


@announced
@compiled_step
def screen_frame(pixels: Pixels, n: int, buffers: Buffers, found: Any) -> None:
    """Leave frame n, calibrated and mended, in the buffers, and fill in its STAR."""
    optics, rules, spoilt = buffers.optics, buffers.rules, buffers.spoilt
    # A literal argument would have its function compiled once more.
    seen = _measure(pixels, n, buffers, spoilt[: np.int64(0)], found)
    found["saturated"], found["filled"], found["lost_share"] = False, False, 0
    found["clear"] = core.is_clear(seen)
    is_sharp = found["fate"] == Fate.KEPT.value and found["strehl"] > _HOLED_STREHL
    clipped = 0
    if found["fate"] == Fate.KEPT.value or found["fate"] == Fate.LOW_STREHL.value:
        clipped = core.find_clipped(seen, optics.flux_radius_px, rules.saturation_adu, spoilt)
    # Beside a flat top or a cosmic ray's blot, a sound pixel can look like a pit.
    has_pits = rules.has_pits and clipped <= 1 and found["fate"] != Fate.COSMIC_RAY.value
    radius = np.int64(2) if is_sharp else optics.flux_radius_px
    rim = core.GENTLE_RIM if rules.can_mend else core.STEEP_RIM
    holes = core.find_holes(seen, radius, has_pits, rim, spoilt)
    count = holes if holes else clipped
    if rules.can_mend and 0 < count <= len(spoilt):
        mended = _measure(pixels, n, buffers, spoilt[:count], found)
        if found["fate"] != Fate.KEPT.value:
            return
        if core.is_smooth(mended, optics.stencil):
            # A dead pixel beside the summit is mended like a hole, but is none.
            summit = mended.y * buffers.frame.shape[1] + mended.x
            found["filled"] = holes > 0 and (summit == spoilt[0] or summit == spoilt[count - 1])
            found["saturated"] = not holes
            return
        _measure(pixels, n, buffers, spoilt[: np.int64(0)], found)
    lost_share = core.clipped_share(count, optics.ideal_peak)
    is_usable = found["fate"] == Fate.KEPT.value
    if holes or (lost_share > HARMFUL_LOSS and not (rules.keeps_clipped and is_usable)):
        found["fate"], found["strehl"] = Fate.SATURATED.value, 0  # Its peak says nothing.
    elif is_usable:
        found["saturated"] = count > 0 or core.reaches(seen, rules.saturation_adu)
        found["lost_share"] = lost_share


@compiled_step
def _measure(pixels: Pixels, n: int, buffers: Buffers, spoilt: Ints, found: Any) -> core.Core:
    """Calibrate and mend frame n, as if some of its pixels had no value, and judge its star."""
    dark, gain, bad, optics, rules, frame, peaks, mended, _, spare = buffers
    if len(pixels.signed):
        repair.calibrate(pixels.signed[n], dark, gain, frame, peaks)
    elif len(pixels.unsigned):
        repair.calibrate(pixels.unsigned[n], dark, gain, frame, peaks)
    else:
        repair.calibrate(pixels.real[n], dark, gain, frame, peaks)
    rows, columns = frame.shape
    for pixel in spoilt:
        frame[pixel // columns, pixel % columns] = peaks[pixel // columns] = repair.BLANK
    listed = repair.fill_blanks(frame, peaks, bad, mended)
    sky = repair.measure_sky(frame, np.int64(0), rows, np.int64(0), columns, spare)
    listed = repair.remove_spikes(frame, peaks, sky, optics, mended, listed)
    repair.interpolate(frame, peaks, sky, optics.stencil, mended[:listed])
    y, x = repair.brightest(frame, peaks)
    reach = optics.sky_radius_px
    if max(rows, columns) > 3 * reach:  # The frame's edge is too far away to speak for the star.
        top, left = max(y - reach, 0), max(x - reach, 0)
        bottom, right = min(y + reach, rows), min(x + reach, columns)
        sky = repair.measure_sky(frame, top, bottom, left, right, spare)
    found["y"], found["x"], found["background"] = y, x, sky[0]
    found["fate"] = _judge(frame, sky, optics, rules, found)
    return core.Core(pixels, n, dark, gain, frame, y, x, sky[0], sky[1])


@compiled_step
def _judge(
    frame: Floats32, sky: tuple[float, float], optics: Optics, rules: _Rules, found: Any
) -> int:
    """Fill in a star's flux, Strehl ratio and centre, and return its frame's fate."""
    level, noise = sky
    y, x = found["y"], found["x"]
    middle = star.box_sum(frame, y, x, np.int64(1), level)
    if middle <= 3 * _CORE_SIGMAS * noise + 9 * core.ROUNDING * abs(level):
        return Fate.NO_STAR.value
    flux = max(middle, star.box_sum(frame, y, x, optics.flux_radius_px, level))
    perfect_flux = star.peak_height(frame, y, x, level) / optics.ideal_peak
    found["flux"], found["strehl"] = flux, perfect_flux / flux
    if rules.envelope_radius_px:
        y, x = star.envelope_centre(frame, y, x, rules.envelope_radius_px, level)
        found["y"], found["x"] = y, x
    if min(y + 1, x + 1, frame.shape[0] - y, frame.shape[1] - x) < rules.edge_px:
        return Fate.NEAR_EDGE.value
    # The background's error weighs about as much as the noise of the pixels in the box.
    flux_error = 2 * noise * (2 * optics.flux_radius_px + 1)
    if perfect_flux > rules.max_strehl * (flux + _CORE_SIGMAS * flux_error):
        return Fate.COSMIC_RAY.value
    if flux < rules.min_flux_adu:
        return Fate.LOW_FLUX.value
    if found["strehl"] < rules.min_strehl:
        return Fate.LOW_STREHL.value
    return Fate.KEPT.value
