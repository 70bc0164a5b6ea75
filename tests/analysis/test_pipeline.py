from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adk_rt.analysis.data.epochs import adk_series, merge_epochs
from adk_rt.analysis.data.observable import Observable
from adk_rt.analysis.diagnostics.completeness import completeness
from adk_rt.analysis.diagnostics.forecast import adk_throughput
from adk_rt.analysis.pipeline import fit_epochs
from adk_rt.analysis.search.workspace import Options
from adk_rt.analysis.sources.binary import Source, source_signals
from adk_rt.analysis.sources.injection import inject_epochs
from adk_rt.analysis.view import View, apply_view
from adk_rt.base.errors import InputError
from adk_rt.observation import Scatter, lower_triangle
from tests.epochs import analyse, binary_kernels, covariance_of, made_up_epochs

ANGLES_DEG = np.linspace(-20, 20, 8)
COMPANION = (130.0, 272.6, 80.0)


def assert_recovered(found, truth):
    for name, value in zip(
        ("separation_mas", "position_angle_deg", "contrast"), truth, strict=True
    ):
        assert getattr(found, name) == pytest.approx(value, abs=4 * getattr(found, f"{name}_err"))


def test_only_the_analyses_that_the_data_allow_are_made(geometry, rng):
    targets = made_up_epochs(geometry, rng, [0.0, 10.0])
    star = made_up_epochs(geometry, rng, [0.0], role="calibrator")
    unturned = [replace(epoch, angle_deg=3.0) for epoch in targets]

    assert list(analyse(star, geometry).analyses) == []
    assert list(analyse(targets[:1], geometry).analyses) == ["raw"]
    assert list(analyse(unturned + star, geometry).analyses) == ["raw", "classical"]
    assert list(analyse(targets + star, geometry).analyses) == ["raw", "classical", "adk"]


def test_raw_kernel_phases_never_raise_the_alert(geometry, rng):
    result = analyse(made_up_epochs(geometry, rng, [0.0], [COMPANION], bias=0.0), geometry)

    assert_recovered(result.analyses["raw"].best, COMPANION)
    assert not result.alert
    assert any("cannot be trusted" in warning for warning in result.warnings)


def test_a_companion_in_the_west_peaks_right_of_the_star_and_leaves_no_residual(geometry, rng):
    result = analyse(made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION]), geometry)

    adk = result.analyses["adk"]
    row, column = np.unravel_index(np.nanargmax(adk.maps["snr"]), adk.maps["snr"].shape)
    assert_allclose(adk.offsets_mas[[column, row]], [130, 6], atol=geometry.resolution_mas / 4)
    assert_recovered(adk.best, COMPANION)
    assert result.alert and len(adk.companions) == 1
    assert np.nanmax(adk.maps["residual"]) < 5


@pytest.mark.parametrize("inside", [[], [(75.0, 40.0, 60.0)]])
def test_a_companion_beyond_the_radius_is_named_and_mimics_none_inside(geometry, rng, inside):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [(150.0, 272.6, 20.0), *inside])

    fitted = fit_epochs(epochs, geometry, Options(max_separation_mas=135.0))

    adk = fitted.result.analyses["adk"]
    assert len(adk.companions) == len(inside)
    for found, truth in zip(adk.companions, inside, strict=True):
        assert_recovered(found, truth)
    assert "at 150 mas, 273°, contrast 20 lies beyond" in fitted.result.warnings[0]
    assert_allclose(
        fitted.follow(epochs).result.analyses["adk"].maps["snr"], adk.maps["snr"], atol=1e-3
    )


def test_limits_are_those_of_the_star_without_its_companion(geometry):
    curves = [
        analyse(made_up_epochs(geometry, np.random.default_rng(3), ANGLES_DEG, sources), geometry)
        .analyses["adk"]
        .curve_contrast
        for sources in ([], [COMPANION])
    ]

    assert_allclose(*curves, rtol=0.15)


def test_a_reversed_rotation_is_pointed_out(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION])
    backwards = [replace(epoch, angle_deg=-epoch.angle_deg) for epoch in epochs]

    assert any("reversed" in warning for warning in analyse(backwards, geometry).warnings)
    assert analyse(epochs, geometry).warnings == ()


def adk_depth(epochs, geometry, **options):
    return np.median(analyse(epochs, geometry, Options(**options)).analyses["adk"].curve_contrast)


def test_visits_with_a_bias_each_add_in_quadrature(geometry, rng):
    first, second = (made_up_epochs(geometry, rng, ANGLES_DEG, group=n) for n in (0, 1))

    apart = np.hypot(adk_depth(first, geometry), adk_depth(second, geometry))
    assert adk_depth(first + second, geometry) == pytest.approx(apart, rel=0.2)


@pytest.mark.parametrize("same_bias", [True, False])
def test_a_shared_bias_gains_the_turn_between_visits_only_if_it_is_true(geometry, rng, same_bias):
    bias = rng.normal(0, 0.1, geometry.model.n_kernels) if same_bias else None
    epochs = [
        epoch
        for n in (0, 1)
        for epoch in made_up_epochs(geometry, rng, ANGLES_DEG / 10 + 40 * n, bias=bias, group=n)
    ]

    gain = adk_depth(epochs, geometry, visit_bias="shared") / adk_depth(epochs, geometry)
    assert gain > 2 if same_bias else gain < 0.5


def test_stated_covariances_serve_as_well_as_frames(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION])
    stated = [
        replace(e, count=1, scatter=None, covariance=np.diag(covariance_of(e))) for e in epochs
    ]

    assert_recovered(analyse(stated, geometry).analyses["adk"].best, COMPANION)


def test_a_pooled_scatter_gives_what_the_bins_own_do(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION])
    diagonals = [replace(epoch, scatter=np.diag(epoch.scatter)) for epoch in epochs]

    pool = Scatter(lower_triangle(sum(e.scatter for e in epochs)))
    pooled = analyse(diagonals, geometry, pooled_scatter=pool)

    own = analyse(epochs, geometry).analyses["adk"]
    assert_allclose(pooled.analyses["adk"].maps["snr"], own.maps["snr"], atol=1e-3 * own.best.snr)


def test_data_with_no_noise_at_all_give_finite_numbers(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG[:3], bias=0.0, noise_rad=0.0)

    for analysis in analyse(epochs, geometry).analyses.values():
        assert not analysis.detected
        assert np.isfinite(analysis.curve_contrast).all()


@pytest.mark.parametrize("noise", ["drift", "per-bin"])
def test_following_new_bins_comes_close_to_a_new_fit(geometry, rng, noise):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION])
    earlier = fit_epochs(epochs[:6], geometry, Options(noise))

    followed, fresh = earlier.follow(epochs).result, analyse(epochs, geometry, Options(noise))

    ours, theirs = (np.nanmax(r.analyses["adk"].maps["snr"]) for r in (followed, fresh))
    assert followed.bins == 8
    assert ours == pytest.approx(theirs, rel=0.15)
    assert ours > 1.2 * np.nanmax(earlier.result.analyses["adk"].maps["snr"])
    assert earlier.follow(epochs[:1]) is None


def test_a_peak_that_the_search_let_stand_is_not_new(geometry):
    def night(*sources):
        rng = np.random.default_rng(0)
        return made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION, *sources], noise_rad=2e-4)

    remnant = (120.0, 130.0, 40 * COMPANION[2])
    fitted = fit_epochs(night(remnant), geometry, Options())
    adk = fitted.result.analyses["adk"]
    assert len(adk.companions) == 1 and np.nanmax(adk.maps["residual"]) > 5

    same = fitted.follow(night(remnant)).result
    more = fitted.follow(night(remnant, (150.0, 20.0, 10 * COMPANION[2]))).result

    assert (same.lags, same.has_new_peak) == (False, False)
    assert (more.lags, more.has_new_peak) == (True, True)


def test_followed_norms_are_those_of_a_plain_sum_over_the_templates(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION])
    whitener = fit_epochs(epochs[:6], geometry, Options()).solutions["adk"].whitener
    series, field = adk_series(epochs), whitener.rings.field

    followed = whitener.follow(series)

    pixels = rng.choice(len(field.polar[0]), 40)
    places = field.polar[0][pixels] * np.exp(1j * field.polar[1][pixels])
    faint = source_signals(places, np.full(40, 1e-4), series, Observable.kernel_phases(geometry))
    expected = np.sum((followed.apply(faint) / 1e-4) ** 2, axis=(0, 2))
    assert_allclose(followed.norms[pixels], expected, rtol=0.02)
    assert "_grams" in vars(whitener)


def test_a_large_table_of_templates_gives_the_maps_of_a_plain_one(geometry, rng, monkeypatch):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG)
    plain = analyse(epochs, geometry).analyses["adk"]
    monkeypatch.setattr("adk_rt.analysis.sources.ring_table._MAX_PLAIN_VALUES", 0)

    packed = analyse(epochs, geometry).analyses["adk"]

    assert 0 < np.nanmax(np.abs(packed.maps["snr"] - plain.maps["snr"])) < 1e-3
    assert_allclose(packed.detection_contrast, plain.detection_contrast, rtol=2e-3)


def test_stability_is_one_for_a_static_bias_and_falls_as_it_changes(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG, [COMPANION], noise_rad=1e-3)
    fading = [
        replace(e, mean=e.mean * 0.9**n)
        for n, e in enumerate(made_up_epochs(geometry, rng, ANGLES_DEG))
    ]

    assert_allclose(analyse(epochs, geometry).stability.correlation, 1, atol=0.01)
    stability = analyse(fading, geometry).stability
    assert_allclose(stability.correlation, 0.9 ** (stability.lag_s / 100), atol=0.02)


def test_signal_grows_with_rotation_as_the_whitened_differences_do(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG)
    growth = analyse(epochs, geometry).growth
    pooled = sum(e.scatter for e in epochs) / sum(e.count - 1 for e in epochs)
    precision = np.linalg.inv(pooled * (1 / epochs[0].count + 1 / epochs[3].count))
    differences = [
        np.subtract(
            *(
                binary_kernels(geometry, (growth.separation_mas[1], angle, 100), turn, True)
                for turn in ANGLES_DEG[[0, 3]]
            )
        )
        for angle in range(0, 180, 5)
    ]

    expected = np.sqrt(np.mean([d @ precision @ d for d in differences]))
    assert growth.pair[1, 2] == pytest.approx(expected, rel=0.05)
    assert_allclose(growth.series[:, 0], growth.pair[:, 0])
    assert (np.diff(growth.series) > 0).all()


def test_throughput_rises_from_nothing_to_most_of_the_signal(geometry):
    assert_allclose(adk_throughput(geometry, [5.0, 5.0], [100.0]), 0, atol=1e-9)
    near, far = adk_throughput(geometry, np.linspace(0, 90, 20), [50.0, 200.0])
    assert 0.3 < near < far < 1


def test_merged_bins_equal_one_bin_of_all_their_frames(geometry, rng):
    first, second = made_up_epochs(geometry, rng, [0.0, 4.0], spread_deg=1.0)
    second = replace(second, count=first.count)

    merged = merge_epochs([first, second])

    assert (merged.count, merged.angle_deg, merged.time_s) == (2 * first.count, 2.0, 50.0)
    assert merged.spread_deg == pytest.approx(np.hypot(1, 2))
    assert_allclose(merged.mean, (first.mean + second.mean) / 2)


def test_a_view_selects_merges_and_injects_without_touching_calibrators(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG)
    star = made_up_epochs(geometry, rng, [0.0], role="calibrator")

    shown = apply_view(epochs + star, View(("2.0", "x"), 100, 700, merge=2))
    injected = inject_epochs(epochs + star, [Source(*COMPANION)], geometry)

    assert [epoch.key for epoch in shown[:-1]] == ["1.0", "4.0", "6.0"]
    assert shown[-1] is injected[-1] is star[0]
    assert_recovered(analyse(injected[:-1], geometry).analyses["adk"].best, COMPANION)


def test_completeness_falls_across_the_limit(geometry, rng):
    epochs = made_up_epochs(geometry, rng, ANGLES_DEG)
    adk = analyse(epochs, geometry).analyses["adk"]
    limit = np.interp(120, adk.curve_separation_mas, adk.curve_contrast)

    shares = completeness(epochs, geometry, Options(), [120], [limit / 3, limit * 3], trials=4)

    assert shares.tolist() == [[1, 0]]


@pytest.mark.parametrize("numbers", [(0, 0, 10), (100, 0, 0.5), (100, np.nan, 10)])
def test_an_impossible_companion_is_refused(numbers):
    with pytest.raises(InputError, match="a companion needs"):
        Source(*numbers)
