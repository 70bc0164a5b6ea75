"""Epochs: the measurements that every analysis starts from."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from adk_rt.analysis.data.visibilities import Visibilities
from adk_rt.base.arrays import Bools, Floats, Floats32
from adk_rt.base.caching import cached_property

#: With less rotation than this, a companion's signal is as static as the bias.
MIN_ROTATION_DEG = 1e-3
#: Epochs that lie this far apart are of different nights.
DAYTIME_S = 6 * 3600


@dataclass(frozen=True, eq=False)
class Epoch:
    """Mean kernel phases at one field angle: a bin, a calibrator, or a frame of a KPFITS file."""

    count: int  #: frames in the mean
    mean: Floats  #: (n_kernels,) [rad]
    time_s: float
    angle_deg: float
    spread_deg: float = 0.0  #: standard deviation of the field angle
    image: Floats32 | None = None  #: (size_px, size_px) mean recentred frame, with no window
    #: (n_kernels, n_kernels) summed outer products of the frames about the mean, or only their
    #: diagonal, shape (n_kernels,) [rad²]
    scatter: Floats | None = None
    #: The covariance of the mean, or its diagonal, where a file states it instead [rad²]
    covariance: Floats | None = None
    role: Literal["target", "calibrator"] = "target"
    group: int = 0  #: which visit to the target, or which calibrator
    key: str = ""  #: the bin's name
    #: (n_baselines,) a mask's |V|, where a file gives these in place of an image; NaN if flagged
    moduli: Floats | None = None
    visibilities: Visibilities | None = None  #: of a target's bin, if they were kept


@dataclass(frozen=True, eq=False)
class Series:
    """The epochs of one analysis, as arrays. A calibrator is an epoch that shows no companion."""

    epochs: tuple[Epoch, ...]
    #: (n_epochs, n_biases) which epochs share each unknown static bias; no column for raw phases
    bias: Floats

    def __len__(self) -> int:
        return len(self.epochs)

    @cached_property
    def means(self) -> Floats:
        """The measured values, shape (n_epochs, n_values) [rad]."""
        return stacked([epoch.mean[None] for epoch in self.epochs])

    @cached_property
    def times_s(self) -> Floats:
        return np.array([epoch.time_s for epoch in self.epochs])

    @cached_property
    def angles_rad(self) -> Floats:
        return np.radians([epoch.angle_deg for epoch in self.epochs])

    @cached_property
    def on_target(self) -> Bools:
        return np.array([epoch.role == "target" for epoch in self.epochs])

    @property
    def has_images(self) -> bool:
        """Whether any of the target's epochs has one, as those of KPFITS have not."""
        return any(e.image is not None and e.role == "target" for e in self.epochs)

    @property
    def calibrated(self) -> bool:
        """Whether a calibrator, always the last epoch, measures the bias."""
        return not self.on_target[-1]

    @property
    def rotation_deg(self) -> float:
        """The widest range of field angle among the target's epochs that share a bias."""
        groups = self.bias.T.astype(bool) if self.bias.size else [self.on_target]
        return max(float(np.ptp(np.degrees(self.angles_rad[g & self.on_target]))) for g in groups)

    @cached_property
    def sweep(self) -> tuple[Floats, Floats]:
        """Field angles [rad] and weights that average over each epoch's own rotation.

        Both have shape (n_epochs, 3). A calibrator's weights are zero.
        """
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half_widths = np.sqrt(3) * np.radians([epoch.spread_deg for epoch in self.epochs])
        angles = self.angles_rad[:, None] + np.outer(half_widths, nodes)
        return angles, np.outer(self.on_target, weights / 2)

    def calibrated_rms_rad(self, kernels: Floats) -> float:
        """Return the rms of kernel phases less their calibrator's, or their own mean in ADK."""
        if self.calibrated:
            differences = kernels - self.bias @ kernels[~self.on_target]
            return float(np.sqrt(np.mean(differences[self.on_target] ** 2)))
        left = kernels - self.bias @ np.linalg.pinv(self.bias) @ kernels
        freedom = (len(self) - self.bias.shape[1]) * left.shape[1]
        return float(np.sqrt(np.sum(left**2) / freedom))

    def only(self, rows: Bools) -> "Series | None":
        """Return some of the epochs, or None if no companion can be told from their bias."""
        if not (rows & self.on_target).any():
            return None
        bias = self.bias[rows]
        part = Series(tuple(itertools.compress(self.epochs, rows)), bias[:, bias.any(axis=0)])
        return part if part.calibrated or part.rotation_deg > MIN_ROTATION_DEG else None

    def turned(self, rate: float) -> "Series":
        """Return the same data as if the field angles were `rate` times what they are."""
        epochs = (
            replace(e, angle_deg=rate * e.angle_deg, spread_deg=abs(rate) * e.spread_deg)
            for e in self.epochs
        )
        return Series(tuple(epochs), self.bias)


def stacked(parts: Sequence[Floats]) -> Floats:
    """Join arrays along their first axis, filling their last with zeros up to the longest."""
    width = max(part.shape[-1] for part in parts)
    whole, start = np.zeros((sum(map(len, parts)), *parts[0].shape[1:-1], width)), 0
    for part in parts:
        whole[start : start + len(part), ..., : part.shape[-1]] = part
        start += len(part)
    return whole


def raw_series(targets: Sequence[Epoch]) -> Series:
    """Take the kernel phases as they are."""
    return Series(tuple(targets), np.empty((len(targets), 0)))


def classical_series(targets: Sequence[Epoch], calibrator: Epoch) -> Series:
    """Let the target share one bias with a calibrator."""
    return Series((*targets, calibrator), np.ones((len(targets) + 1, 1)))


def adk_series(targets: Sequence[Epoch], shared_bias: bool = False) -> Series:
    """Let the epochs of each visit, or of all visits, share a bias."""
    visits = np.array([0 if shared_bias else epoch.group for epoch in targets])
    return Series(tuple(targets), (visits[:, None] == np.unique(visits)).astype(np.float64))


def merge_epochs(epochs: Sequence[Epoch]) -> Epoch:
    """Combine epochs of one star into a longer one. Its scatter stays that within each."""
    counts = np.array([epoch.count for epoch in epochs])
    weights = counts / counts.sum()
    angles = np.array([epoch.angle_deg for epoch in epochs])
    spreads = np.array([epoch.spread_deg for epoch in epochs])
    angle_deg = float(weights @ angles)
    return replace(
        average_epochs(epochs, weights),
        count=int(counts.sum()),
        angle_deg=angle_deg,
        spread_deg=float(np.sqrt(weights @ (spreads**2 + (angles - angle_deg) ** 2))),
    )


def average_epochs(epochs: Sequence[Epoch], weights: Floats) -> Epoch:
    """Return a weighted mean, with the count of frames that would give it the same noise."""
    count = round(1 / sum(w**2 / epoch.count for w, epoch in zip(weights, epochs, strict=True)))
    freedom = max(1, sum(epoch.count - 1 for epoch in epochs))
    images = [epoch.image for epoch in epochs if epoch.image is not None]
    all_have_images = len(images) == len(epochs)
    moduli = [epoch.moduli for epoch in epochs if epoch.moduli is not None]
    return replace(
        epochs[0],
        moduli=np.mean(moduli, axis=0) if moduli else None,
        count=count,
        mean=weights @ np.array([epoch.mean for epoch in epochs]),
        time_s=float(weights @ np.array([epoch.time_s for epoch in epochs])),
        image=np.average(images, 0, weights).astype(np.float32) if all_have_images else None,
        scatter=_combine([e.scatter for e in epochs], np.full(len(epochs), (count - 1) / freedom)),
        covariance=_combine([epoch.covariance for epoch in epochs], weights**2),
        visibilities=None,
    )


def _combine(matrices: Sequence[Floats | None], weights: Floats) -> Floats | None:
    """Return a weighted sum of matrices, or of their diagonals if one of them has no more."""
    given = [matrix for matrix in matrices if matrix is not None]
    if len(given) < len(matrices):
        return None
    if any(matrix.ndim == 1 for matrix in given):
        given = [diagonal_of(matrix) for matrix in given]
    return sum((w * m for w, m in zip(weights, given, strict=True)), np.zeros_like(given[0]))


def diagonal_of(matrix: Floats) -> Floats:
    """Return the diagonal of a matrix that may be held as its diagonal alone."""
    return matrix if matrix.ndim == 1 else np.diagonal(matrix)
