"""Compiled steps that mend one calibrated frame in place: bad pixels, NaN and cosmic rays.

`row_peaks`, shape (rows,), holds an upper bound on each row, so that most rows need no second
look. `mended` lists flat indices of pixels, and functions return how many it holds.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats32, Ints
from adk_rt.extract.ideal_image import Optics
from adk_rt.extract.jit import compiled_step

#: Stands for a pixel with no value. It is finite, so that loops over it can be vectorised.
BLANK = np.float32(3e38)
#: The sky is measured in so many rows at the top of a box, and as many at its bottom.
SKY_ROWS = 4

# Sums over a frame of larger values would overflow.
_LARGEST_VALUE = np.float32(1e25)
_SPIKE_SIGMAS = 8.0
# A fainter spike may be photon noise, and does less harm than the star's own.
_SPIKE_SHARE_OF_PEAK = 0.03
_SKY_CLIP_DEVIATIONS = np.float32(5)
_SIGMA_PER_DEVIATION = np.sqrt(np.pi / 2)
_STARLIGHT_SIGMAS = 2.0
_SWEEPS = 6


@compiled_step
def calibrate(
    pixels: NDArray[Any], dark: Floats32, gain: Floats32, frame: Floats32, row_peaks: Floats32
) -> None:
    """Apply the dark and the flat to a camera frame, and blank what has no finite value."""
    # Floats that are not negative sort as their bits do, and that search vectorises.
    peak_bits = row_peaks.view(np.int32)
    for y in range(frame.shape[0]):
        peak = np.int32(0)
        for x in range(frame.shape[1]):
            value = (np.float32(pixels[y, x]) - dark[y, x]) * gain[y, x]
            if isinstance(pixels[y, x], np.float32):
                value = value if abs(value) < _LARGEST_VALUE else BLANK
            frame[y, x] = value
            peak = max(peak, np.float32(value).view(np.int32))
        peak_bits[y] = peak


@compiled_step
def fill_blanks(frame: Floats32, row_peaks: Floats32, bad: Ints, mended: Ints) -> int:
    """Give known bad pixels, and those with no value, the mean of their neighbours."""
    rows, columns = frame.shape
    count = 0
    for y in range(rows):
        if row_peaks[y] == BLANK:
            row_peaks[y] = -BLANK
            for x in range(columns):
                if frame[y, x] == BLANK:
                    mended[count] = y * columns + x
                    count += 1
                else:
                    row_peaks[y] = max(row_peaks[y], frame[y, x])
    for pixel in bad:
        y, x = divmod(pixel, columns)
        if frame[y, x] != BLANK:
            frame[y, x] = BLANK
            mended[count] = pixel
            count += 1
    for pixel in mended[:count]:
        y, x = divmod(pixel, columns)
        total, known = 0.0, 0
        for j in range(max(y - 1, 0), min(y + 2, rows)):
            for value in frame[j, max(x - 1, 0) : x + 2]:
                total += float(value) if value < BLANK else 0.0
                known += value < BLANK
        frame[y, x] = total / max(known, 1)
        row_peaks[y] = max(row_peaks[y], frame[y, x])
    return count


@compiled_step
def measure_sky(
    frame: Floats32, top: int, bottom: int, left: int, right: int, spare: Floats32
) -> tuple[float, float]:
    """Return the level and the noise of the first and last rows of a box, outliers aside."""
    depth, width = max(1, min(SKY_ROWS, (bottom - top) // 16)), right - left
    for k in range(2 * depth):  # One long row fills the vectors better than several short ones.
        row, copy = (
            frame[top + k if k < depth else bottom - 1 - (k - depth), left:],
            spare[k * width :],
        )
        for x in range(width):
            copy[x] = row[x]
    level, limit, deviation = np.float32(0), BLANK, np.float32(0)
    # The first pass finds a level, the second the scatter about it, and the last two clip.
    for sweep in range(4):
        total, spread, count = np.float32(0), np.float32(0), np.float32(0)
        for x in range(2 * depth * width):
            excess = spare[x] - level
            weight = np.float32(1) if abs(excess) <= limit else np.float32(0)
            total += weight * excess
            spread += weight * abs(excess)
            count += weight
        level += total / max(count, np.float32(1))
        deviation = spread / max(count, np.float32(1))
        limit = _SKY_CLIP_DEVIATIONS * deviation if sweep else BLANK
    return float(level), _SIGMA_PER_DEVIATION * deviation


@compiled_step
def brightest(frame: Floats32, row_peaks: Floats32) -> tuple[int, int]:
    """Return the row and column of the brightest pixel."""
    while True:
        y = _highest(row_peaks)
        x = _highest(frame[y])
        if not frame[y, x] < row_peaks[y]:
            return y, x
        row_peaks[y] = frame[y, x]


@compiled_step
def _highest(values: Floats32) -> int:
    """Return the first place of the highest value, by two loops that vectorise."""
    highest, place = np.int32(-(2**31)), np.int32(len(values))
    for i in range(len(values)):
        highest = max(highest, _rank(values[i]))
    for i in range(len(values)):
        place = min(place, np.int32(i if _rank(values[i]) == highest else len(values)))
    return int(np.int64(place))


@compiled_step
def _rank(value: float) -> np.int32:
    """Return an integer that sorts as a float32 does."""
    bits = np.float32(value).view(np.int32)
    return np.int32(bits ^ (bits >> 31) & 0x7FFFFFFF)


@compiled_step
def remove_spikes(
    frame: Floats32,
    row_peaks: Floats32,
    sky: tuple[float, float],
    optics: Optics,
    mended: Ints,
    count: int,
) -> int:
    """Flatten pixels that are sharper than the optics can make them."""
    rows, columns = frame.shape
    level, noise = sky
    floor = _SPIKE_SIGMAS * noise
    y, x = brightest(frame, row_peaks)
    while count < len(mended) and _flatten(frame, y, x, level, floor, optics.min_neighbours):
        mended[count] = y * columns + x
        count += 1
        y, x = brightest(frame, row_peaks)
    floor = max(floor, _SPIKE_SHARE_OF_PEAK * (frame[y, x] - level))
    for y in range(rows):
        if row_peaks[y] > level + floor and _may_hold_spike(frame, y, level, floor, optics):
            for x in range(columns):
                if count < len(mended) and _flatten(
                    frame, y, x, level, floor, optics.min_neighbours
                ):
                    mended[count] = y * columns + x
                    count += 1
    return count


@compiled_step
def _may_hold_spike(frame: Floats32, y: int, level: float, floor: float, optics: Optics) -> bool:
    """Apply `_flatten`'s test to a whole row at once."""
    rows, columns = frame.shape
    least, base = np.float32(level + floor), np.float32(4 * level)
    if y == 0 or y == rows - 1 or frame[y, 0] > least or frame[y, -1] > least:
        return True
    # The row's ends take a neighbour from the next row, since whole rows fill whole vectors.
    pixels, start = frame.reshape(-1), y * columns
    before, after = pixels[start - 1 :], pixels[start + 1 :]
    row, above, below = frame[y], frame[y - 1], frame[y + 1]
    factor, hits = np.float32(4 * optics.min_neighbours), np.int32(0)
    for x in range(columns):
        around = before[x] + after[x] + above[x] + below[x] - base
        hits = np.int32(hits | np.int32(factor * (row[x] - least) > max(around, np.float32(0))))
    return hits != 0


@compiled_step
def _flatten(frame: Floats32, y: int, x: int, level: float, floor: float, share: float) -> bool:
    """If a pixel is a spike, give it the median of its four neighbours and return True."""
    excess = frame[y, x] - level - floor
    if excess <= 0:
        return False
    rows, columns = frame.shape
    a, b = frame[abs(y - 1), x], frame[_next(y, rows), x]
    c, d = frame[y, abs(x - 1)], frame[y, _next(x, columns)]
    if share * excess <= max((a + b + c + d) / 4 - level, 0.0):
        return False
    frame[y, x] = (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) / 2
    return True


@compiled_step
def _next(index: int, length: int) -> int:
    return index + 1 if index + 1 < length else index - 1


@compiled_step
def interpolate(
    frame: Floats32, row_peaks: Floats32, sky: tuple[float, float], stencil: Floats32, mended: Ints
) -> None:
    """Refine the mended pixels that lie in starlight, where a mean of neighbours is too crude."""
    rows, columns = frame.shape
    level, noise = sky
    radius = len(stencil) // 2
    count = 0
    for pixel in mended:
        y, x = divmod(pixel, columns)
        is_inside = radius <= y < rows - radius and radius <= x < columns - radius
        if is_inside and frame[y, x] - level > _STARLIGHT_SIGMAS * noise:
            mended[count] = pixel
            count += 1
    # Pixels that lie in each other's stencil settle over a few sweeps.
    for _ in range(_SWEEPS if count > 1 else 1):
        for pixel in mended[:count]:
            y, x = divmod(pixel, columns)
            value = 0.0
            for j in range(len(stencil)):
                for i in range(len(stencil)):
                    value += stencil[j, i] * (frame[y + j - radius, x + i - radius] - level)
            frame[y, x] = level + max(value, 0.0)
            row_peaks[y] = max(row_peaks[y], frame[y, x])
