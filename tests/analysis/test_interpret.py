from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adk_rt.analysis.interpret import LiveInterpreter, epochs_of, interpret
from adk_rt.analysis.sources.binary import Source
from adk_rt.analysis.view import View
from adk_rt.base.errors import InputError
from adk_rt.simulate.night import Night
from tests.qualification.nights import looks_at, reduced
from tests.serving import briefed

NIGHT = Night(companions=((150.0, 40.0, 50.0),), n_frames=240, shape=(48, 48))
TABLES = {"pupil": {"step_m": 0.7}, "bins": {"width_deg": 5.0}}


@pytest.fixture(scope="module")
def looks():
    return list(looks_at(NIGHT, 4, **TABLES))


@pytest.fixture(scope="module")
def calibrator():
    return reduced(replace(NIGHT, companions=(), seed=1, n_frames=60, duration_s=60), **TABLES)


def test_updates_follow_the_frames_and_a_refit_equals_the_batch_result(looks):
    live = LiveInterpreter()

    peaks = [np.nanmax(live.update(o, (), View()).analyses["adk"].maps["snr"]) for o in looks]

    assert peaks == sorted(peaks)
    final = live.refit(looks[-1], (), View())
    assert final.analyses["adk"].best == interpret(looks[-1:]).analyses["adk"].best


def test_a_quick_update_brings_the_verdict_up_to_date_while_the_outcome_stands(looks):
    live = LiveInterpreter()
    before = live.refit(looks[-2], (), View())

    quick, cold = live.update(looks[-1], (), View()), interpret(looks[-1:])

    assert (quick.settled, quick.lags, quick.outcome) == (False, False, "detection")
    ours, theirs = quick.preferred.best, cold.analyses[quick.basis].best
    assert ours.snr == pytest.approx(theirs.snr, rel=0.2) and ours.snr > before.preferred.best.snr
    assert ours.separation_mas == pytest.approx(theirs.separation_mas, abs=ours.separation_mas_err)
    assert quick.astrometry[0].separation_mas == ours.separation_mas


def test_a_quick_update_draws_the_other_maps_and_scales_the_forecast(looks):
    live, less = LiveInterpreter(), replace(looks[-1], bins=looks[-1].bins[:-1])
    before = live.refit(less, (), View())

    quick, cold = live.update(looks[-1], (), View()), interpret(looks[-1:])

    for name in quick.analyses.keys() - {quick.basis}:
        ours, theirs, old = (r.analyses[name].maps for r in (quick, cold, before))
        assert list(ours) == list(theirs)
        seen = np.isfinite(ours["snr"])
        assert np.corrcoef(ours["snr"][seen], theirs["snr"][seen])[0, 1] > 0.95
        assert not np.allclose(ours["limit"][seen], old["limit"][seen])
    new, old = quick.preferred, before.preferred
    gains = old.forecast.contrast / old.curve_contrast
    assert_allclose(new.forecast.contrast, gains * new.curve_contrast)


def test_only_a_full_analysis_says_that_a_goal_is_met(looks):
    def with_goal(star, contrast):
        return briefed(star, goal={"contrast": contrast, "separation_mas": 100})

    live, contrast = LiveInterpreter(), 1.05 * interpret([with_goal(looks[1], 2)]).goal.reached
    live.refit(with_goal(looks[1], contrast), (), View())

    quick = live.update(last := with_goal(looks[-1], contrast), (), View())

    assert (quick.lags, quick.goal.met, interpret([last]).goal.met) == (True, False, True)


def test_a_quick_update_makes_no_new_claim(looks):
    live, single = LiveInterpreter(), reduced(replace(NIGHT, companions=()), **TABLES)
    live.refit(single, (), View())

    quick = live.update(replace(single, bins=looks[-1].bins), (), View())

    assert (quick.lags, quick.outcome, quick.alert) == (True, "nothing", False)


def test_another_view_is_never_served_from_the_held_fit(looks):
    live = LiveInterpreter()
    live.refit(looks[-1], (), View())

    result = live.update(looks[-1], (), View(injected=(Source(120, 200, 30),)))

    assert len(result.analyses["adk"].companions) == 2
    assert "injected" in result.warnings[0]


def test_a_calibrator_stored_in_another_basis_gives_the_same_epochs(looks, calibrator):
    model = calibrator.geometry.model
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(model.n_kernels,) * 2))[0]
    geometry = replace(
        calibrator.geometry, model=replace(model, kernel_matrix=turn @ model.kernel_matrix)
    )
    bins = tuple(replace(b, scatter=turn @ b.scatter @ turn.T) for b in calibrator.bins)
    turned = replace(calibrator, geometry=geometry, bins=bins)

    ours, theirs = (epochs_of(looks[-1:], [star])[-1] for star in (calibrator, turned))

    assert_allclose(theirs.mean, ours.mean, atol=1e-12)
    assert_allclose(theirs.scatter, ours.scatter, atol=1e-12)


def test_a_calibrator_in_another_filter_is_refused(looks, calibrator):
    other = replace(calibrator, geometry=replace(calibrator.geometry, wavelength_m=1.25e-6))

    with pytest.raises(InputError, match="another filter"):
        interpret(looks[-1:], [other])


def test_a_calibrator_with_too_few_frames_is_left_out_with_a_warning(looks, calibrator):
    short = replace(calibrator, bins=(replace(calibrator.bins[0], count=2),))

    result = interpret(looks[-1:], [short])

    assert "classical" not in result.analyses
    assert any("too few frames" in warning for warning in result.warnings)


def test_bins_below_min_frames_are_not_analysed(looks):
    least = min(b.count for b in looks[-1].bins) + 1
    settings = looks[-1].settings.changed(bins={"min_frames": least})

    expected = sum(b.count >= least for b in looks[-1].bins)
    assert interpret(looks[-1:], settings=settings).bins == expected < len(looks[-1].bins)
