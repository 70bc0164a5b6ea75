"""One file of an archive: its frames, their times and their counters."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from adk_rt.archive.fits_image import FitsImage, find_frames
from adk_rt.archive.times.cards import DAY_S, TIME_CARDS
from adk_rt.archive.times.doubt import Doubt
from adk_rt.archive.times.headers import header_timing, why_untimed
from adk_rt.archive.times.logger import format_timing, header_doubts, header_time_cards, read_timing
from adk_rt.archive.times.stamps import STAMP, Stamps, StampSpool
from adk_rt.base.arrays import Floats, Ints
from adk_rt.base.errors import InputError, thread_warnings
from adk_rt.base.fitsfile import FITS_SUFFIX, header_text
from adk_rt.camera.frames import FrameBlock, Keywords
from adk_rt.camera.keywords import (
    SIMULATED,
    as_logged,
    exposure_card,
    exposure_s,
    frame_period_s,
    is_result,
    is_simulated,
    object_name,
)
from adk_rt.extract.glitches import DAMAGED
from adk_rt.settings.schema import Settings

_BLOCK_PIXELS = 2**22
_MAX_BLOCK_FRAMES = 1024


@dataclass(frozen=True, eq=False)
class Cube:
    """A run of frames in one file. It is small: pixels and time stamps are read on demand."""

    image: FitsImage
    rows: range  #: which of the file's frames
    keywords: Keywords
    simulated: bool
    timed: bool
    start_s: float  #: of the first of these frames
    end_s: float  #: of the last
    logged: Stamps | None = None  #: what the timing file, or each extension, says of them
    #: Without a timing file, frame i of the file was taken at origin_s + i·period_s.
    origin_s: float = 0.0
    period_s: float = 1.0
    first_id: int = 0  #: of the file's first frame, where no counter was logged
    last_logged_id: int | None = None  #: None where no counter was logged
    angles_deg: Floats | None = None  #: one for each of these frames
    doubts: tuple[Doubt, ...] = ()  #: about the times
    #: The header's exposure was the whole cube's, and `keywords` has a frame's.
    exposure_mended: bool = False
    #: How many frames of other files were dropped as copies of each of these.
    n_copies: int = 0
    copy_of: Path | None = None  #: a file that holds these frames too, with other times

    @property
    def path(self) -> Path:
        return self.image.path

    @property
    def n_frames(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        """The frames' (rows, columns)."""
        return self.image.shape

    def stamps(self) -> tuple[Floats, Ints]:
        """Return each frame's time [s] and counter."""
        index = np.arange(self.rows.start, self.rows.stop)
        frame_ids = self.first_id + index
        if self.logged is None:
            return self.origin_s + index * self.period_s, frame_ids
        logged = np.asarray(self.logged)
        if self.last_logged_id is not None:
            frame_ids = logged["frame_id"].copy()
        return logged["time_s"].copy(), frame_ids

    def blocks(self) -> Iterator[FrameBlock]:
        """Yield the frames, a few megabytes at a time; `InputError` if the data are damaged."""
        times_s, frame_ids = self.stamps()
        step = min(max(1, _BLOCK_PIXELS // (self.shape[0] * self.shape[1])), _MAX_BLOCK_FRAMES)
        parts = [slice(first, first + step) for first in range(0, self.n_frames, step)]
        frames = self.image.read(self.rows[part] for part in parts)
        for pixels, part in zip(frames, parts, strict=True):
            yield FrameBlock(
                pixels,
                times_s[part],
                frame_ids[part],
                keywords=self.keywords,
                angles_deg=None if self.angles_deg is None else self.angles_deg[part],
                timed=self.timed,
                simulated=self.simulated,
            )

    def between(self, start_s: float, end_s: float) -> Self | None:
        """Return the frames taken from `start_s` until just before `end_s`, if there are any."""
        first_s, last_s = sorted((self.start_s, self.end_s))
        if last_s < start_s or first_s >= end_s:
            return None
        if start_s <= first_s and last_s < end_s:
            return self
        times_s, _ = self.stamps()
        inside = np.flatnonzero((times_s >= start_s) & (times_s < end_s))
        if not len(inside):
            return None
        return self.part(int(inside[0]), int(inside[-1]) + 1)

    def part(self, first: int, stop: int) -> Self:
        """Return the frames from `first` up to `stop`."""
        if stop - first == self.n_frames:
            return self
        part = replace(
            self,
            rows=self.rows[first:stop],
            logged=None if self.logged is None else self.logged[first:stop],
            angles_deg=None if self.angles_deg is None else self.angles_deg[first:stop],
        )
        start_s, end_s = part.stamps()[0][[0, -1]].tolist()
        return replace(part, start_s=start_s, end_s=end_s)


def timing_path(path: Path) -> Path:
    """Return where the logger puts a cube's timing file."""
    return path.with_name(FITS_SUFFIX.sub("", path.name) + ".txt")


def open_cube(
    path: Path, spool: StampSpool | None = None, settings: Settings | None = None
) -> tuple[Cube, tuple[str, ...]]:
    """Check a file and find its times; return it with any warnings.

    Its timing file is read only if there is a `spool` to keep the stamps in. `settings` are as
    for `find_frames`.
    """
    image, headers, notes = find_frames(path, settings)
    if is_result(headers[0]):
        raise InputError(f"{path} holds results, not frames; `adk-rt analyse` reads observations")
    _require_one_setup(path, headers)
    n_frames, keywords = image.n_frames, as_logged(headers[0])
    simulated = is_simulated(headers[0])
    cube = Cube(image, range(n_frames), keywords, simulated, False, 0.0, n_frames - 1.0)
    if len({tuple(map(header.get, TIME_CARDS)) for header in headers}) > 1:
        from_header = _with_extension_times(cube, headers)
    else:
        from_header = with_header_times(cube)
    if spool is not None and timing_path(path).exists():
        try:
            timing = read_timing(timing_path(path), n_frames, frame_period_s(keywords))
        except InputError as error:
            if not from_header.timed:
                raise
            notes.append(f"{error} (the header's times are used instead)")
        else:
            cube = _stamped(cube, timing.times_s, timing.frame_ids, spool)
            doubts = header_doubts(timing, keywords) if len(headers) == 1 else ()
            return replace(cube, doubts=doubts), (*notes, *timing.warnings)
    return from_header, tuple(notes)


def with_header_times(cube: Cube, next_file_s: float = math.inf) -> Cube:
    """Date a whole file by its header. `next_file_s` is as for `header_timing`."""
    if cube.exposure_mended:
        return cube
    timing = header_timing(cube.keywords, cube.n_frames, next_file_s)
    if timing is None:
        return replace(cube, doubts=tuple(filter(None, [why_untimed(cube.keywords)])))
    first_s, period_s, doubts, mended_s = timing
    if mended_s is not None and (card := exposure_card(cube.keywords)):
        # A dark must suit the frames, and a shorter last cube is no other observation.
        cube = replace(cube, keywords={**cube.keywords, card: mended_s}, exposure_mended=True)
    end_s = first_s + (cube.n_frames - 1) * period_s
    cube = replace(cube, timed=True, start_s=first_s, end_s=end_s, doubts=doubts)
    return replace(cube, origin_s=first_s, period_s=period_s)


def _require_one_setup(path: Path, headers: Sequence[Keywords]) -> None:
    for what, read in (("stars", object_name), ("exposures", exposure_s)):
        values: list[Any] = [value for value in map(read, headers) if value]
        if len(set(values)) > 1 and (what == "stars" or max(values) > 1.01 * min(values)):
            raise InputError(f"{path} has extensions of different {what}; save each by itself")


def _with_extension_times(cube: Cube, headers: Sequence[Keywords]) -> Cube:
    times_s: list[Floats] = []
    doubts: dict[str, Doubt] = {}
    for stack, header in zip(cube.image.stacks, headers, strict=True):
        if (timing := header_timing(header, stack.n_frames)) is None:
            doubt = why_untimed(header) or Doubt("there is no time", math.inf, kind="unread")
            return replace(
                cube, doubts=(replace(doubt, cause=f"in HDU {stack.hdu}, {doubt.cause}"),)
            )
        own_s = timing.first_s + np.arange(stack.n_frames) * timing.period_s
        # Clocks that share the primary's date start again at midnight.
        is_next_day = bool(times_s) and 0.5 < (times_s[-1][-1] - own_s[0]) / DAY_S < 1
        times_s.append(own_s + DAY_S * is_next_day)
        doubts |= {doubt.kind: doubt for doubt in timing.doubts}
    cube = _stamped(cube, np.concatenate(times_s), None, None)
    return replace(cube, doubts=tuple(doubts.values()))


def _stamped(cube: Cube, times_s: Floats, ids: Ints | None, spool: StampSpool | None) -> Cube:
    stamps = np.empty(cube.n_frames, STAMP)
    stamps["time_s"], stamps["frame_id"] = times_s, 0 if ids is None else ids
    return replace(
        cube,
        timed=True,
        start_s=float(times_s[0]),
        end_s=float(times_s[-1]),
        logged=stamps if spool is None else spool.keep(stamps),
        last_logged_id=None if ids is None else int(ids[ids != DAMAGED][-1]),
    )


def write_cube(path: Path, block: FrameBlock) -> None:
    """Write frames as the milk logger does: a FITS cube, and a timing file beside it."""
    cards = dict(block.keywords)
    if block.timed:
        cards = {name: value for name, value in cards.items() if name not in TIME_CARDS}
        cards |= header_time_cards(float(block.times_s[0]), float(block.times_s[-1]))
        timing_path(path).write_text(format_timing(block.times_s, block.frame_ids), "ascii")
    write_image(path, block.pixels, cards, simulated=block.simulated)


def write_image(path: Path, pixels: NDArray[Any], keywords: Keywords, *, simulated: bool) -> None:
    """Write an image or a cube with its keywords; a reader never sees it half-written."""
    hdu = fits.PrimaryHDU(pixels)
    with thread_warnings("ignore"):  # Long names become HIERARCH cards.
        for name, value in as_logged(keywords).items():
            if re.fullmatch(r"[\w-]{1,40}", name, re.ASCII) and name not in hdu.header:
                hdu.header[name] = header_text(value) if isinstance(value, str) else value
        if simulated:
            hdu.header[SIMULATED] = (True, "these frames are simulated")
        partial = path.with_name(f".{path.name}")
        hdu.writeto(partial, overwrite=True, output_verify="silentfix")
    partial.replace(path)
