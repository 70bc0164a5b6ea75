import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from adk_rt.reduction.bins import BinSet, Kept


def fill(bins, key, phases, rows):
    image_sum = np.full((4, 4), rows.sum(), np.float32)
    stamps = np.ones((len(rows), 4)), 1.6e9 + rows / 1000, 179 + rows * 1e-5, rows
    bins.add((*key, 0), Kept(phases[rows], np.ones_like(phases[rows]), image_sum, *stamps))


def kernel_scatter(phases, kernels):
    return np.cov(phases.astype(float) @ kernels.T, rowvar=False) * (len(phases) - 1)


@pytest.mark.parametrize(("n_blocks", "settles"), [(1, False), (70, False), (2, True), (70, True)])
def test_a_bin_holds_the_plain_statistics_of_its_frames(n_blocks, settles):
    rng = np.random.default_rng(0)
    kernels, rows = rng.normal(size=(5, 12)), np.arange(3000)
    # The noise is tiny beside the offset, so that a plain sum of squares would fail.
    phases = rng.normal(2.0, 1e-4, (3000, 12)).astype(np.float32)
    bins = BinSet(kernels)

    for part in np.array_split(rows, n_blocks):
        fill(bins, (99, 0), phases, part)
        if settles:
            bins.settle()
    (only,), pooled = bins.settle()

    scatter = kernel_scatter(phases, kernels)
    assert (only.key, only.count, pooled) == ("99.0", 3000, None)
    assert_allclose(only.mean_phases, phases.mean(axis=0, dtype=float), rtol=0, atol=1e-10)
    assert_allclose(only.scatter, scatter, rtol=0, atol=1e-5 * scatter.max())
    assert_allclose(only.scatter_diagonal, scatter.diagonal(), rtol=1e-5)
    assert_allclose(
        [only.angle_deg - 179, only.spread_deg], [1e-5 * rows.mean(), 1e-5 * rows.std()]
    )
    times_s = np.array([only.start_s, only.time_s, only.end_s]) - 1.6e9
    assert_allclose(times_s, [0, 1.4995, 2.999], rtol=0, atol=1e-5)
    assert_allclose(only.image, rows.mean(), rtol=1e-5)


def test_large_phases_that_the_kernels_do_not_see_leave_their_scatter_alone():
    rng, rows = np.random.default_rng(0), np.arange(20_000)
    kernels, unseen = np.split(np.linalg.qr(rng.normal(size=(200, 200)))[0], [130])
    phases = 0.3 * rng.normal(size=(len(rows), 70)) @ unseen
    phases = (phases + rng.normal(0, 1e-3, phases.shape)).astype(np.float32)
    bins = BinSet(kernels)

    for part in np.array_split(rows, 40):
        fill(bins, (0, 0), phases, part)

    ratios = scipy.linalg.eigvalsh(bins.settle()[0][0].scatter, kernel_scatter(phases, kernels))
    assert_allclose(ratios, 1, atol=0.01)


def test_a_large_model_pools_the_scatter_about_each_bins_own_mean():
    rng = np.random.default_rng(0)
    kernels = rng.normal(size=(12, 8))
    phases = (rng.normal(size=(40, 8)) + np.arange(40)[:, None] // 20).astype(np.float32)
    bins = BinSet(kernels, pools=True)

    for start in range(0, 40, 10):
        fill(bins, (start // 20, 0), phases, np.arange(start, start + 10))
        settled, pooled = bins.settle()

    scatters = [kernel_scatter(half, kernels) for half in np.split(phases, 2)]
    assert [b.scatter for b in settled] == [None, None]
    assert_allclose(pooled.matrix(), sum(scatters), rtol=0, atol=1e-5 * pooled.triangle.max())
    assert_allclose(settled[1].scatter_diagonal, scatters[1].diagonal(), rtol=1e-4)


def test_new_frames_leave_other_bins_and_earlier_results_alone():
    phases = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
    bins = BinSet(np.eye(4))
    fill(bins, (5, 0), phases, np.arange(10))
    fill(bins, (4, 0), phases, np.arange(10, 20))
    (first, second), _ = bins.settle()
    scatter = second.scatter.copy()

    fill(bins, (4, 0), phases, np.arange(20, 30))
    (still_first, grown), _ = bins.settle()

    assert still_first is first
    assert (second.count, grown.count) == (10, 20)
    assert (second.scatter == scatter).all()
