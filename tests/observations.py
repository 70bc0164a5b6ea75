"""Made-up observations with every field filled, and ways to compare two."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from adk_rt.batch.jobs import reduce_archives
from adk_rt.observation import Bin, FrameCounts, Monitor, Observation, Scatter, lower_triangle
from adk_rt.settings.file import load_settings
from adk_rt.settings.geometry import build_geometry

START_S = 1_553_175_000.0


def made_up_observation(name="3 Ser", n_bins=3, pooled=False, **changes):
    settings = load_settings(
        {
            "instrument": {"preset": "scexao-cred2"},
            "pupil": {"step_m": 1.0},
            "target": {"name": name, "ra": "15:15:11.4", "dec": "+04:56:22"},
            "observations": [{"name": "Véga", "start": "2019-03-21T13:00:00", "coadd": 2}],
        }
    )
    geometry = build_geometry(settings)
    bins = tuple(made_up_bin(geometry, index - 1) for index in range(n_bins))
    resume = {
        "cursor": np.array(2**40),
        "bad": np.eye(5, 7, dtype=bool),
        "pending": np.arange(60_000, 60_012, dtype=np.uint16).reshape(3, 4).T,
        "nothing": np.empty((0, 3), np.float32),
    }
    observation = Observation(
        id="3-Ser_20190321",
        settings=settings,
        geometry=geometry,
        bins=tuple(dataclasses.replace(b, scatter=None) for b in bins) if pooled else bins,
        pooled_scatter=Scatter(lower_triangle(sum(b.scatter for b in bins))) if pooled else None,
        counts=FrameCounts(np.int64(70), 30, {"missing": 2}, {"strehl": 40}),
        first_frame_s=START_S,
        last_frame_s=START_S + 100.25,
        keywords={"EXPTIME": 3e-4, "DET-NSMP": 1, "CROPPED": True, "FILTER01": "H-band"},
        revision=1,
        simulated=True,
        warnings=("the core is saturated",),
        monitor=Monitor(np.full((2, 6), np.nan), kept_image=bins[0].image),
        resume=resume,
    )
    return dataclasses.replace(observation, **changes)


def made_up_bin(geometry, index, count=10):
    rng = np.random.default_rng([index + 100, count])
    residuals = rng.normal(size=(count, geometry.model.n_kernels))
    scatter = residuals.T @ residuals
    start_s = START_S + 30 * index
    return Bin(
        index=index,
        passage=0,
        count=count,
        mean_phases=rng.normal(size=geometry.model.n_baselines),
        scatter_diagonal=np.diag(scatter),
        scatter=scatter,
        angle_deg=1.8 * index + rng.random(),
        spread_deg=rng.random(),
        time_s=start_s + count / 2,
        start_s=start_s,
        end_s=start_s + count,
        image=rng.random((geometry.size_px,) * 2, np.float32),
    )


def next_revision(observation):
    """One more frame in the last bin."""
    *closed, last = observation.bins
    grown = made_up_bin(observation.geometry, last.index, last.count + 1)
    counts = dataclasses.replace(observation.counts, kept=observation.counts.kept + 1)
    return dataclasses.replace(
        observation, bins=(*closed, grown), counts=counts, revision=observation.revision + 1
    )


def assert_identical(actual, expected):
    """Compare bit for bit, through every field of every dataclass, named here or not."""
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_identical(getattr(actual, field.name), getattr(expected, field.name))
    elif isinstance(expected, Mapping):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_identical(actual[key], expected[key])
    elif isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, np.ndarray):
        assert_array_equal(actual, expected, strict=True)
    else:
        assert actual == expected


def assert_same_reduction(live, batch):
    """The same frames give the same bins: counts exactly, and means to 1e-6 rad."""
    assert (live.counts.read, live.counts.kept) == (batch.counts.read, batch.counts.kept)
    assert live.counts.rejected == batch.counts.rejected
    assert [(b.key, b.count) for b in live.bins] == [(b.key, b.count) for b in batch.bins]
    assert batch.bins
    for pair in zip(live.bins, batch.bins, strict=True):
        _assert_same_bin(*pair)
    ours, theirs = live.visibility_scatter, batch.visibility_scatter
    assert (ours and ours.freedom) == (theirs and theirs.freedom)
    if theirs:
        assert_allclose(ours.triangle, theirs.triangle, rtol=0, atol=1e-5 * theirs.triangle.max())


def _assert_same_bin(ours, theirs):
    assert_allclose(ours.mean_phases, theirs.mean_phases, rtol=0, atol=1e-6)
    assert_allclose(ours.scatter_diagonal, theirs.scatter_diagonal, rtol=1e-3, atol=1e-9)
    assert_array_equal(ours.slices.count, theirs.slices.count)
    assert_allclose(ours.slices.phases, theirs.slices.phases, rtol=0, atol=1e-6)
    if theirs.slices.visibilities is not None:
        assert_allclose(ours.slices.visibilities, theirs.slices.visibilities, rtol=0, atol=1e-6)
    assert [s and s.count for s in ours.strata] == [s and s.count for s in theirs.strata]
    for pair in zip(filter(None, ours.strata), filter(None, theirs.strata), strict=True):
        _assert_same_bin(*pair)


def reduce_archive(archive, settings, **options):
    """Reduce one archive, as `reduce` does before it analyses."""
    return reduce_archives([(archive, settings, build_geometry(settings))], **options)[0]
