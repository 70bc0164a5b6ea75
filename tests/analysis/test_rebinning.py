"""Sparse sequences get bins that suit them."""

from dataclasses import replace

import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from adk_rt import offline
from adk_rt.analysis.interpret import LiveInterpreter, interpret
from adk_rt.analysis.rebinning import Rebinned
from adk_rt.analysis.view import View
from adk_rt.observation import Scatter, lower_triangle
from adk_rt.offline.findings import Findings
from tests.commands import SMALL_BINARY, assert_found, result_in
from tests.qualification.nights import reduced

SPARSE = replace(SMALL_BINARY, n_frames=60)
PUPIL = {"step_m": 0.7}


@pytest.fixture(scope="module")
def sparse():
    return reduced(SPARSE, pupil=PUPIL)


def test_sixty_frames_over_35_degrees_give_the_companion_live_and_in_every_file(sparse, tmp_path):
    assert not sparse.valid_bins
    findings = Findings.of([sparse])

    findings.write(tmp_path, report=False)

    result = result_in(tmp_path)
    assert result["outcome"] == "detection"
    assert_found(result["analyses"]["adk"])
    assert fits.getdata(tmp_path / "kpfits.fits", "ADK-BINS")["COUNT"].sum() == 60
    live = LiveInterpreter().refit(sparse, (), View())
    assert live.analyses["adk"].best == findings.result.analyses["adk"].best
    narrower = offline.analyse(
        tmp_path / "observation.fits", {"search": {"max_separation_mas": 200.0}}
    )
    assert narrower.result.outcome == "detection"


@pytest.mark.parametrize("pooled", [False, True])
def test_joined_bins_are_those_of_a_reduction_into_wider_ones(pooled):
    night = replace(SPARSE, n_frames=12, duration_s=600.0)
    single, whole = (reduced(night, pupil=PUPIL, bins={"width_deg": w}) for w in (0.01, 90.0))
    (whole,) = whole.bins
    assert {part.count for part in single.bins} == {1}
    if pooled:
        bins = tuple(replace(part, scatter=None) for part in single.bins)
        single = replace(
            single, bins=bins, pooled_scatter=Scatter(0 * lower_triangle(whole.scatter))
        )

    joined = Rebinned.of(single, View(merge=12)).observation

    (ours,) = joined.bins
    for name in ("count", "angle_deg", "spread_deg", "time_s", "mean_phases", "scatter_diagonal"):
        assert_allclose(getattr(ours, name), getattr(whole, name), rtol=1e-4, atol=1e-7)
    scatter = joined.pooled_scatter.matrix() if pooled else ours.scatter
    assert_allclose(scatter, whole.scatter, atol=1e-4 * whole.scatter.max())
    assert_allclose(ours.image, whole.image, atol=1e-5 * whole.image.max())


def test_a_dense_night_keeps_its_bins_though_its_ends_are_short():
    dense = reduced(replace(SPARSE, n_frames=90, duration_s=600.0), pupil=PUPIL)
    first, *inner, last = dense.bins
    dense = replace(dense, bins=(replace(first, count=2), *inner, replace(last, count=4)))

    rebinned = Rebinned.of(dense, View())

    assert rebinned.observation.bins == dense.bins
    assert rebinned.warnings() == ()


def test_with_no_valid_bin_a_warning_gives_the_cause_and_the_fix(sparse):
    chosen = sparse.settings.changed(bins={"width_deg": 1.8})
    for cause, result in {
        "raise or unset bins.width_deg": interpret([sparse], settings=chosen),
        "the field turns so far": interpret([replace(sparse, bins=sparse.bins[::8])]),
        "give more frames": interpret([replace(sparse, bins=sparse.bins[:1])]),
    }.items():
        (warning,) = result.warnings
        assert result.outcome == "waiting"
        assert cause in warning
        assert "bins.min_frames is 5" in warning
