"""An observation: all that the store and an observation file hold about one star's frames."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Bools, Complexes, Floats, Floats32, Ints
from adk_rt.camera.frames import Keywords
from adk_rt.optics.geometry import Geometry
from adk_rt.settings.schema import STRATA, Settings

#: A `Scatter` has no more updates than this.
MAX_UPDATES = 40
#: That of the visibilities holds so many strata. The worst would swamp it just when it is no use.
POOLED_STRATA = len(STRATA) - 1

TIMELINE_COLUMNS = ("time_s", "read", "kept", "lost", "strehl", "threshold")
#: The star's place is its column and row in the camera's frame; with a mask, to the nearest pixel.
STAR_COLUMNS = ("strehl", "flux_adu", "x_px", "y_px")
SAMPLE_COLUMNS = ("time_s", "length_s", "count", *STAR_COLUMNS)
#: For so long, the monitor's samples stay in their shortest stretches.
RECENT_S = 10.0

#: A bin is cut into slices of this length, which double while it spans more than _MAX_SLICES.
SLICE_S = 20.0
_MAX_SLICES = 32
# Transports round time stamps differently, so no slice's edge lies on a round time.
_SLICE_ORIGIN_S = 1 / math.pi


@dataclass(frozen=True)
class Check:
    """One assumption that was put to the test. It fails only if it could change the answer."""

    name: str
    passed: bool
    message: str  #: a lower-case clause; if the check failed, the cause and then the fix


class Input(NamedTuple):
    """Something that went into a reduction."""

    role: str  #: "frames", "angles", "dark", "flat", "model", "model file" or "data"
    name: str
    sha256: str = ""  #: empty where none was taken


def slice_numbers(times_s: Floats, length_s: float = SLICE_S) -> Ints:
    """Return the number of the slice in which each time lies."""
    return np.floor((times_s - _SLICE_ORIGIN_S) / length_s).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Slices:
    """The means of a bin's frames over short times, in time order. They show how it drifts."""

    count: Ints | Floats  #: (n,) frames; once strata are weighed, the sum of their weights
    time_s: Floats  #: (n,)
    angle_deg: Floats  #: (n,)
    star: Floats  #: (n, 4) in the order of STAR_COLUMNS
    phases: Floats  #: (n, n_baselines) Fourier phases, wedge removed [rad]
    #: (n, n_baselines) complex visibilities over the star's flux, wedge removed; None if not kept
    visibilities: Complexes | None = None
    length_s: float = SLICE_S

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the slices of all the parts' frames together."""
        counts, times_s = (stacked(parts, name) for name in ("count", "time_s"))
        length_s = max(part.length_s for part in parts)
        while np.ptp(numbers := slice_numbers(times_s, length_s)) >= _MAX_SLICES:
            length_s *= 2
        members = (np.unique(numbers)[:, None] == numbers) * counts
        shares = members / members.sum(axis=1, keepdims=True)
        is_whole = all(part.visibilities is not None for part in parts)
        return cls(
            members.sum(axis=1),
            times_s[0] + shares @ (times_s - times_s[0]),
            shares @ stacked(parts, "angle_deg"),
            shares @ stacked(parts, "star"),
            shares @ stacked(parts, "phases"),
            shares @ stacked(parts, "visibilities") if is_whole else None,
            length_s,
        )


def stacked(parts: Sequence[Slices], name: str) -> NDArray[Any]:
    """Return a field of some slices, one part after another."""
    return np.concatenate([getattr(part, name) for part in parts])


@dataclass(frozen=True, eq=False)
class Scatter:
    """A large sum of outer products, in parts, so that a commit need not hold all of it."""

    base: Floats32 | Floats  #: the matrix's lower triangle, row by row, before the updates
    #: What later checkpoints added, which is far less to store than the matrix. Each row is a sign
    #: and then a vector, whose outer product counts with that sign.
    updates: tuple[Floats32, ...] = field(default=(), kw_only=True)

    @property
    def triangle(self) -> NDArray[Any]:
        """The matrix's lower triangle, row by row."""
        if not self.updates:
            return self.base
        signs, rows = np.hsplit(np.concatenate(self.updates), [1])
        return self.base + lower_triangle((signs * rows).T @ rows)

    def matrix(self) -> NDArray[Any]:
        """Return the whole matrix."""
        return symmetric_matrix(self.triangle)

    def projected(self, rows: Floats) -> "Scatter":
        """Return the scatter of `rows @ vector`."""
        return Scatter(lower_triangle(rows @ self.matrix() @ rows.T))

    def plus(self, rows: Floats, sign: int = 1) -> Self:
        """Return it with the outer products of some rows added, or taken away."""
        return replace(self, updates=(*self.updates, signed_rows(rows, sign)))


def signed_rows(rows: Floats | Floats32, sign: int) -> Floats32:
    """Return rows as an update of a `Scatter`."""
    return np.insert(rows.astype(np.float32, copy=False), 0, sign, axis=1)


@dataclass(frozen=True, eq=False)
class VisibilityScatter(Scatter):
    """How the visibilities scatter, pooled over the bins, from short sums of frames.

    It is Σ n·(m − μ)(m − μ)ᵀ over the sums, each of n frames with mean m, in a bin (or stratum)
    with mean μ. A vector holds the visibilities' real parts, then their imaginary parts. Divided
    by `freedom`, it is the covariance of a long mean, times the count of its frames.
    """

    freedom: int

    @classmethod
    def of(cls, matrix: Floats | Floats32, freedom: int) -> Self:
        """Take the whole matrix, shape (2·n_baselines, 2·n_baselines)."""
        return cls(lower_triangle(matrix).astype(np.float32), freedom)


def lower_triangle(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return a symmetric matrix's lower triangle, row by row."""
    return matrix[_lower(len(matrix))]


@lru_cache(maxsize=4)
def _lower(size: int) -> Bools:
    return np.tri(size, dtype=bool)


def symmetric_matrix(triangle: NDArray[Any]) -> NDArray[Any]:
    """Undo `lower_triangle`."""
    lower = _lower(math.isqrt(2 * len(triangle)))
    matrix = np.empty(lower.shape, triangle.dtype)
    matrix[lower] = matrix.T[lower] = triangle
    return matrix


@dataclass(frozen=True, eq=False)
class Bin:
    """Statistics of the frames kept during one pass through one range of field angle.

    A bin never changes: more frames make a new one, so `is` tells which bins are news.
    """

    index: int  #: floor(field angle / width)
    passage: int  #: how many times the field angle had entered this range before
    count: int
    mean_phases: Floats  #: (n_baselines,) Fourier phases, wedge removed [rad]
    scatter_diagonal: Floats  #: (n_kernels,) summed squares of kernel phases about their mean
    #: (n_kernels, n_kernels) likewise; None if the observation pools it, or the strata hold it
    scatter: Floats | None
    angle_deg: float  #: mean field angle
    spread_deg: float  #: standard deviation of the field angle
    time_s: float  #: mean time
    start_s: float
    end_s: float
    image: Floats32  #: (size_px, size_px) mean of the recentred frames, with no window [ADU]
    slices: Slices | None = None  #: None in what format 1 stored
    #: With `keep_fraction = "auto"`, the same frames as a bin for each of `STRATA`, or None for one
    #: that has no frame. Their scatter is in single precision.
    strata: "tuple[Bin | None, ...]" = ()

    @property
    def key(self) -> str:
        """The bin's name in the store, in routes and on the command line."""
        return f"{self.index}.{self.passage}"

    @property
    def mean_visibilities(self) -> Complexes | None:
        """The mean of the frames' complex visibilities, shape (n_baselines,), if they were kept."""
        if self.slices is None or self.slices.visibilities is None:
            return None
        return self.slices.count / self.slices.count.sum() @ self.slices.visibilities

    def turned(self, turn_deg: float) -> Self:
        """Return the bin with something added to all its field angles."""
        slices = self.slices and replace(self.slices, angle_deg=self.slices.angle_deg + turn_deg)
        strata = tuple(part and part.turned(turn_deg) for part in self.strata)
        return replace(self, angle_deg=self.angle_deg + turn_deg, slices=slices, strata=strata)


@dataclass(frozen=True)
class FrameCounts:
    """The fate of every frame."""

    read: int = 0  #: camera frames, each once
    kept: int = 0  #: coadded frames that reached a bin
    #: Camera frames by reason: never seen ("missing", "overrun", "torn", "damaged"), or unused
    #: ("duplicate", "incomplete_coadd").
    dropped: Mapping[str, int] = field(default_factory=dict)
    #: Coadded frames by reason: "strehl", "no_star", "near_edge" and so on.
    rejected: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Monitor:
    """What shows the observer whether the data are good."""

    #: (n, 6), a row for each stretch of frame time, in the order of TIMELINE_COLUMNS: its start,
    #: its counts, and its mean Strehl and selection threshold (NaN if none). It is bounded.
    timeline: Floats = field(default_factory=lambda: np.empty((0, len(TIMELINE_COLUMNS))))
    kept_image: Floats32 | None = None  #: (size_px, size_px) the latest kept frame
    rejected_image: Floats32 | None = None  #: (size_px, size_px) the latest rejected frame
    #: A bounded table of a few usable frames a second, kept or not, with each stretch's means:
    #: SAMPLE_COLUMNS, then the real and the imaginary parts of `geometry.coarse`'s visibilities.
    samples: Floats | None = None


@dataclass(frozen=True, eq=False)
class Observation:
    """One star's frames, reduced to bins. Readers need nothing else."""

    id: str  #: letters, digits, "-" and "_" only
    settings: Settings
    geometry: Geometry
    bins: tuple[Bin, ...] = ()  #: in time order, valid or not
    pooled_scatter: Scatter | None = None  #: sum of all bins' scatter, if they keep none
    counts: FrameCounts = field(default_factory=FrameCounts)
    first_frame_s: float | None = None
    last_frame_s: float | None = None
    timed: bool = True  #: False if the frames carried no times
    given_angles: bool = False  #: the field angles came with the frames, not from their times
    keywords: Keywords = field(default_factory=dict)  #: the camera's
    state: Literal["running", "closed"] = "running"
    revision: int = 0  #: rises with each commit
    simulated: bool = False
    warnings: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()  #: those that only the reading or the reduction can make
    #: (n_baselines,) how many kept frames had each phase near ±π; None if that was not recorded
    wraps: Ints | None = None
    stratum_wraps: Ints | None = None  #: (n_strata, n_baselines) likewise, if there are strata
    #: None unless every bin's visibilities were kept. Of strata, it leaves out the worst.
    visibility_scatter: VisibilityScatter | None = None
    inputs: tuple[Input, ...] = ()  #: empty if an early release reduced it
    monitor: Monitor = field(default_factory=Monitor)
    #: What the reducer needs to go on where it stopped; nothing else reads it.
    resume: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def valid_bins(self) -> tuple[Bin, ...]:
        """The bins with enough frames to be analysed."""
        return tuple(b for b in self.bins if b.count >= self.settings.bins.min_frames)
