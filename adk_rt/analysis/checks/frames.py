"""Is the evidence what it seems: each frame once, and enough of them behind the result?"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import chdtr

from adk_rt.analysis.checks import Remark
from adk_rt.analysis.data.context import Context
from adk_rt.analysis.data.epochs import Epoch, diagonal_of
from adk_rt.analysis.noise.covariance import FrameCovariance, as_sampled
from adk_rt.analysis.search.solution import Solution, orthogonal_part
from adk_rt.observation import Check

_MIN_SHARE_USED = 0.2
# A companion this clear is there, whatever became of the other frames.
_PLAIN_SNR = 10.0
_MIN_BINS = 5
_OUTLIER_SIGMAS = 4.0
# Bins of independent frames differ by 1 in these units, and those that share half by 1/2.
_SHARED_DISTANCE = 0.4
_BY_CHANCE = 1e-9


def repeated(epochs: Sequence[Epoch]) -> list[Epoch]:
    """Return the target's epochs that repeat an earlier one to the last digit."""
    first: dict[bytes, Epoch] = {}
    targets = [epoch for epoch in epochs if epoch.role == "target" and epoch.mean.any()]
    return [
        epoch for epoch in targets if first.setdefault(epoch.mean.tobytes(), epoch) is not epoch
    ]


def check_independent(
    epochs: Sequence[Epoch], frames: FrameCovariance, n_repeats: int
) -> Check | None:
    """Look for bins of different observations that agree better than their noise allows."""
    labels = np.array([f"{epoch.role} {epoch.group}" for epoch in epochs])
    is_target = np.array([epoch.role == "target" for epoch in epochs])
    apart = (labels[:, None] != labels) & (is_target[:, None] | is_target)
    mended = f"{n_repeats} bins repeat others exactly, and are left out"
    remark = Remark("repeats", True, mended) if n_repeats else None
    if not apart.any():
        return remark
    variances = np.array([frames.variance_of_mean(as_sampled(epoch)) for epoch in epochs])
    whitened = np.array([epoch.mean for epoch in epochs]) @ frames.basis
    n_kernels = whitened.shape[1]
    distances = squareform(pdist(whitened, "sqeuclidean")) / (variances[:, None] + variances)
    # Stated errors can be too large, and a shrunk covariance is; the other pairs show by how much.
    others = distances[np.triu_indices(len(epochs), 1)]
    scale = min(1.0, np.median(others) / n_kernels) if len(others) > 2 else 0.1
    distances /= max(scale, 1e-6)
    close = (distances < _SHARED_DISTANCE * n_kernels) & (chdtr(n_kernels, distances) < _BY_CHANCE)
    if not any(_scatter_alike(epochs[i], epochs[j]) for i, j in np.argwhere(apart & close)):
        return remark or Check("repeats", True, "no two observations share their frames")
    message = (
        "two of the observations hold the same frames, so their noise is counted as evidence "
        "twice; give each visit and each calibrator once"
    )
    return Check("repeats", False, message)


def _scatter_alike(one: Epoch, other: Epoch) -> bool:
    """Whether the kernels' variances agree too well also: wild frames can make means agree."""
    if one.scatter is None or other.scatter is None or min(one.count, other.count) < 2:
        return True
    variances = np.maximum([diagonal_of(one.scatter), diagonal_of(other.scatter)], 1e-300)
    by_chance = 2 / (one.count - 1) + 2 / (other.count - 1)
    return bool(np.var(np.log(variances[0] / variances[1])) < _SHARED_DISTANCE * by_chance)


def check_enough(found: Solution, context: Context) -> Check:
    """Doubt a result from a small part of the frames, or a companion that one bin alone holds."""
    is_plain = found.detected and max(found.snrs) > _PLAIN_SNR
    if context.share_used < _MIN_SHARE_USED and not is_plain:
        message = (
            f"the result rests on {context.share_used:.1%} of the frames; {context.loss_advice}"
        )
        return Check("frames", False, message)
    for n, source in enumerate(found.companions):
        if (key := sole_witness(found, n)) is not None:
            message = (
                f"the source at {source} rests on the frames of one bin, {key}; look at its image, "
                "and leave it out"
            )
            return Check("frames", False, message)
    return Check("frames", True, "the result does not rest on a few of the frames")


def sole_witness(found: Solution, n: int) -> str | None:
    """Return the bin without which a source clearly has less than a third of its flux."""
    series, whitener, signal = found.search.series, found.whitener, found.share_of(n)
    if series.on_target.sum() < _MIN_BINS:
        return None
    model = whitener.apply(signal * series.on_target[:, None]).ravel()
    excess = whitener.rings.excess_at(found.sources[n].separation_mas)
    for row in np.flatnonzero(series.on_target):
        part = whitener.apply(signal * (np.arange(len(series)) == row)[:, None])
        rest = orthogonal_part(model, part.reshape(-1, 1))
        power = max(float(rest @ rest), 1e-300)
        missing = -rest @ found.residual / power
        error = excess * np.sqrt(max(1 / power - 1 / float(model @ model), 0))
        if missing > max(2 / 3, _OUTLIER_SIGMAS * error):
            return series.epochs[row].key
    return None
