"""The frames of a FITS file, read a few at a time however they are stored."""

import bisect
import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from adk_rt.archive.fits_keywords import keywords_of, over_primary
from adk_rt.archive.times.cards import TIME_CARDS
from adk_rt.archive.wavelengths import Channels, find_channels
from adk_rt.base.errors import InputError, thread_warnings
from adk_rt.base.fitsfile import Unit, open_stream, open_surveyed, reading, survey
from adk_rt.base.sizes import MAX_FRAME_SIDE_PX
from adk_rt.camera.frames import Keywords
from adk_rt.settings.schema import HeaderSettings, Settings

_MAX_DECODED_BYTES = 2**29
_CACHED_BYTES = 2**18  # Bytes are swapped in pieces that stay in the processor's cache.
_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
#: Extensions that describe the frames, and hold none.
_ANCILLARY = re.compile(
    r"(ERR(ORS?)?|I?VAR(IANCE)?|(PIXEL|GROUP)?DQ|QUAL(ITY)?|WHT|WEIGHTS?|MASK|BPM|UNCERT(AINTY)?"
    r"|SIGMA|NOISE|STAT|FLAGS?|AREA|CON|SAMP|TIME|ZEROFRAME|REFOUT)(?![A-Z]).*"
)
_DETECTOR_PART = re.compile(r"CHIP|CCD|DET|AMP|CAM|QUAD|CHAN")
_MAX_UNNAMED_PLANES = 3  # An image, its errors and its flags.

_Reader = Callable[["Stack", range], NDArray[Any]]


class Stack(NamedTuple):
    """The frames of one HDU."""

    hdu: int
    n_frames: int
    offset: int  #: of the data, in the file once it is unpacked [bytes]
    plain_type: str | None  #: None if the values are scaled, have blanks or lie in tiles
    unsigned: bool  #: stored as signed integers, less half their range
    #: How many planes lie between one frame and the next, and between one channel and the next
    strides: tuple[int, int] = (1, 0)


@dataclass(frozen=True)
class FitsImage:
    """Where and how a file holds its frames."""

    path: Path
    shape: tuple[int, int]  #: (rows, columns)
    stacks: tuple[Stack, ...]
    channels_um: tuple[float, ...] = ()  #: the wavelengths of a spectral cube
    channel: int = 0  #: the one that is read
    quality: "FitsImage | None" = None  #: flags or weights, for each frame or one for all
    bad_flags: int | None = None  #: the bits of `quality` that spoil a pixel; None for weights

    @property
    def n_frames(self) -> int:
        return sum(stack.n_frames for stack in self.stacks)

    def read(self, spans: Iterable[range]) -> Iterator[NDArray[Any]]:
        """Yield the frames of each span, shape (n, rows, columns), in native byte order.

        Pixels that the file marks as bad are NaN.
        """
        spans = list(spans)
        if self.quality is None:
            yield from self._read(spans)
            return
        is_shared = self.quality.n_frames == 1
        marks = replace(self.quality, channel=self.channel).read(
            range(1) if is_shared else span for span in spans
        )
        for pixels, mark in zip(self._read(spans), marks, strict=True):
            if self.bad_flags is None:
                is_bad = ~(mark > 0)
            else:
                is_bad = np.nan_to_num(mark, nan=-1).astype(np.int64) & self.bad_flags != 0
            yield np.where(is_bad, np.float32(np.nan), pixels)

    def _planes(self, stack: Stack, rows: range) -> range:
        step, first = stack.strides[0], self.channel * stack.strides[1]
        return range(first + rows.start * step, first + rows.stop * step, step)

    def _read(self, spans: Sequence[range]) -> Iterator[NDArray[Any]]:
        edges = [0, *itertools.accumulate(stack.n_frames for stack in self.stacks)]
        is_plain = all(stack.plain_type for stack in self.stacks)
        reader = self._plain() if is_plain else self._by_astropy(sum(map(len, spans)) / edges[-1])
        with reading(str(self.path)), reader as read:
            for span in spans:
                parts = []
                for i in range(bisect.bisect(edges, span[0]) - 1, bisect.bisect(edges, span[-1])):
                    first, stop = max(span.start, edges[i]), min(span.stop, edges[i + 1])
                    parts.append(read(self.stacks[i], range(first - edges[i], stop - edges[i])))
                yield parts[0] if len(parts) == 1 else np.concatenate(parts)

    @contextlib.contextmanager
    def _plain(self) -> Iterator[_Reader]:
        """Read values that need only their bytes swapped.

        Astropy is as quick on long runs of signed values, but takes four times as long over
        unsigned ones, and eight times to open a file for one frame. Reading, unlike mapping,
        keeps the resident size flat and survives a shrinking file.
        """

        def read(stack: Stack, rows: range) -> NDArray[Any]:
            kind = np.dtype(stack.plain_type)
            pixels = np.empty((len(rows), *self.shape), kind.newbyteorder("="))
            planes, frame_bytes = self._planes(stack, rows), pixels[0].nbytes
            step = max(1, _CACHED_BYTES // frame_bytes) if planes.step == 1 else 1
            stored = np.empty((min(step, len(rows)), *self.shape), kind)
            for first in range(0, len(rows), step):
                run = stored[: len(rows) - first]
                file.seek(stack.offset + planes[first] * frame_bytes)
                if file.readinto(run.data.cast("B")) < run.nbytes:
                    raise EOFError
                pixels[first : first + step] = run
            if stack.unsigned:
                pixels = pixels.view(f"u{pixels.itemsize}")
                pixels ^= 1 << (8 * pixels.itemsize - 1)
            return pixels

        with open_stream(self.path) as file:
            yield read

    @contextlib.contextmanager
    def _by_astropy(self, share_wanted: float) -> Iterator[_Reader]:
        decoded: dict[int, Any] = {}

        def read(stack: Stack, rows: range) -> NDArray[Any]:
            with thread_warnings("ignore"):
                hdu = hdus[stack.hdu]
                if stack.hdu not in decoded:
                    decoded.clear()
                    # Astropy decodes all the tiles several times faster than a section at a time.
                    n_bytes = math.prod(hdu.shape) * abs(hdu.header["BITPIX"]) // 8
                    whole = share_wanted > 1 / 3 and n_bytes <= _MAX_DECODED_BYTES
                    whole &= isinstance(hdu, fits.CompImageHDU)
                    decoded[stack.hdu] = hdu.section[...] if whole else hdu.section
                planes = self._planes(stack, rows)
                ends = np.unravel_index([planes[0], planes[-1]], hdu.shape[:-2] or (1,))
                index = [slice(int(a), int(b) + 1) for a, b in ends[: len(hdu.shape) - 2]]
                pixels = decoded[stack.hdu][(*index, ...)].reshape(len(rows), *self.shape)
            return pixels.astype(pixels.dtype.newbyteorder("="))

        # Astropy leaves BLANK unmarked in what it returns as unsigned integers.
        uint = any(stack.unsigned for stack in self.stacks)
        with open_surveyed(self.path, uint=uint) as hdus:
            yield read


class Contents(NamedTuple):
    """What a file holds."""

    image: FitsImage
    headers: list[Keywords]  #: each stack's keywords, over those of the primary header
    warnings: list[str]


def find_frames(path: Path, settings: Settings | None = None) -> Contents:
    """Check a file, and find the HDUs that hold its frames.

    Only with `settings`, which say what its extensions mean, may it be a spectral cube.
    """
    meaning = settings.headers if settings else HeaderSettings()
    with reading(str(path)), thread_warnings("ignore"):
        units = survey(path)
        images = [u for u in units if len(u.image_shape) > 1 and 0 not in u.image_shape]
        if not images:
            raise InputError(f"{path} holds no image; give a FITS cube of frames")
        wanted = meaning.weights if meaning.flags is None else meaning.flags
        wanted = wanted.upper() if isinstance(wanted, str) else wanted
        marks = [unit for unit in images[1:] if wanted in (unit.index, _name(unit))]
        images = [unit for unit in images if all(unit is not mark for mark in marks)]
        images = [unit for unit in images if not _ANCILLARY.fullmatch(_name(unit))] or images[:1]
        chosen = _frames_among(images)
        rows, columns = chosen[0].image_shape[-2:]
        if max(rows, columns) > MAX_FRAME_SIDE_PX:
            raise InputError(
                f"{path} has frames of {rows} × {columns} pixels, over the limit of "
                f"{MAX_FRAME_SIDE_PX} a side; crop them"
            )
        primary = keywords_of(units[0].header)
        headers = over_primary(
            primary, [keywords_of(u.header) if u.index else primary for u in chosen]
        )
        channels = _channels(path, chosen, headers, settings)
        image, warnings = _image(path, chosen, channels), list(_warnings(path, images, chosen))
        if marks:
            bad_flags = None if meaning.flags is None else meaning.bad_flags or -1
            image = replace(image, quality=_quality(image, marks, channels), bad_flags=bad_flags)
        elif wanted is not None:
            warnings.append(f"a file has no extension {wanted}, so its bad pixels are not marked")
        return Contents(image, headers, warnings)


def _channels(
    path: Path, chosen: Sequence[Unit], headers: Sequence[Keywords], settings: Settings | None
) -> Channels | None:
    listed_um = settings.instrument.channels_um if settings else ()
    try:
        pairs = zip(chosen, headers, strict=True)
        found = {find_channels(unit.image_shape, own, listed_um) for unit, own in pairs}
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    if len(found) > 1:
        raise InputError(f"{path} has extensions of different channels; save each by itself")
    if (channels := found.pop()) and settings is None:
        raise InputError(
            f"{path} has an axis of wavelength, not time, which only `adk-rt reduce` reads; save "
            "one channel's frames apart"
        )
    return channels


def _image(path: Path, units: Sequence[Unit], channels: Channels | None) -> FitsImage:
    rows, columns = units[0].image_shape[-2:]
    stacks = tuple(_stack(path, unit, channels) for unit in units)
    wavelengths_um = channels.wavelengths_um if channels else ()
    return FitsImage(path, (rows, columns), stacks, wavelengths_um, len(wavelengths_um) // 2)


def _quality(image: FitsImage, marks: Sequence[Unit], channels: Channels | None) -> FitsImage:
    quality = _image(image.path, marks, channels if len(marks[0].image_shape) > 2 else None)
    if quality.shape != image.shape or quality.n_frames not in (1, image.n_frames):
        raise InputError(
            f"{image.path} has flags or weights of another shape than its frames, in HDU "
            f"{marks[0].index}; check headers.flags and headers.weights"
        )
    return quality


def _name(unit: Unit) -> str:
    with contextlib.suppress(fits.VerifyError):
        name = str(unit.header.get("EXTNAME", "")).strip().upper()
        return "" if name in ("PRIMARY", "COMPRESSED_IMAGE") else name
    return ""


def _frames_among(images: Sequence[Unit]) -> list[Unit]:
    """Return the first image, or the first named SCI, and those that continue its sequence."""
    first = next((unit for unit in images if _name(unit) == "SCI"), images[0])
    alike = [unit for unit in images if unit.image_shape[-2:] == first.image_shape[-2:]]
    if len(alike) == 1:
        return alike
    times = {tuple(map(keywords_of(unit.header).get, TIME_CARDS)) for unit in alike}
    if len(times) == len(alike) and all(any(cards) for cards in times):
        return alike
    if first.index == 0 and not _name(first) and len(alike) > _MAX_UNNAMED_PLANES:
        first = alike[1]  # The primary cannot be named as the extensions that follow it are.
    stem = _name(first).rstrip("0123456789")
    named = [unit for unit in alike if _name(unit).rstrip("0123456789") == stem]
    is_sequence = not _DETECTOR_PART.match(stem) if stem else len(named) > _MAX_UNNAMED_PLANES
    if is_sequence and (len(named) > 1 or stem == "SCI"):
        return named
    return alike[:1]


def _stack(path: Path, unit: Unit, channels: Channels | None) -> Stack:
    outer, header, strides = list(unit.image_shape[:-2]), unit.header, (1, 0)
    if channels:
        axis, n_channels = channels.axis, outer.pop(channels.axis)
        strides = (n_channels if math.prod(outer[:axis]) > 1 else 1, math.prod(outer[axis:]))
    if sum(length > 1 for length in outer) > 1:
        raise InputError(f"{path} has shape {unit.image_shape}; save it as (frames, rows, columns)")
    bitpix = header["ZBITPIX" if unit.tiled else "BITPIX"]
    if unit.tiled:
        tiles = (header.get(f"ZTILE{i}", 0) for i in itertools.count(1))
        counts = (math.ceil(n / t) for n, t in zip(unit.image_shape[::-1], tiles, strict=False))
        if "ZTILE1" in header and math.prod(counts) != header["NAXIS2"]:
            raise ValueError("its tiles do not make up its image")
    elif header.get("PCOUNT", 0) or header.get("GCOUNT", 1) != 1:
        raise ValueError("an image has PCOUNT or GCOUNT of a table")
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    is_whole = scale == 1 and not (bitpix > 0 and "BLANK" in header)
    unsigned = is_whole and bitpix > 8 and zero == 2 ** (bitpix - 1)
    is_plain = is_whole and (unsigned or zero == 0) and not unit.tiled
    plain_type = _STORED_TYPES[bitpix] if is_plain else None
    return Stack(unit.index, math.prod(outer), unit.offset, plain_type, unsigned, strides)


def _warnings(path: Path, images: Sequence[Unit], chosen: Sequence[Unit]) -> Iterator[str]:
    used = {unit.index for unit in chosen}
    if others := [unit for unit in images if unit.index not in used]:
        names = [f"{unit.index} {_name(unit)}".strip() for unit in others[:3]]
        yield (
            f"{path} has images that are not read as frames (HDU {', '.join(names)}"
            f"{' and more' * (len(others) > 3)}); if they are, name every extension of frames SCI"
        )
    if any(unit.fails_datasum for unit in chosen):
        yield f"{path} fails its DATASUM; unless its pixels were edited since, copy it again"
