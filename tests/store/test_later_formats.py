"""The samples of each format after the first still open, and still mean the same."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import adk_rt
from adk_rt.store.client import connect
from adk_rt.store.embedded import EmbeddedRedis
from adk_rt.store.file import read_observations
from adk_rt.store.reader import StoreReader
from tests.observations import assert_identical

DATA = Path(__file__).parents[1] / "data"


def file_of(sample):
    return DATA / sample / "observation.fits"


def test_format_2_holds_its_strata_and_visibilities():
    (star,) = read_observations(file_of("format2"))

    assert {b.key: b.count for b in star.bins} == {"-2.0": 75, "-1.0": 134, "0.0": 133, "1.0": 58}
    assert (star.visibility_scatter.freedom, len(star.bins[0].strata)) == (298, 5)


def test_format_3_holds_every_frames_scatter_in_its_pool():
    (star,) = read_observations(file_of("format3"))

    assert {b.key: b.count for b in star.bins} == {"-2.0": 98, "-1.0": 111, "0.0": 110, "1.0": 49}
    assert len(star.pooled_scatter.updates) == 2
    own = sum(b.scatter_diagonal for b in star.bins)
    assert_allclose(star.pooled_scatter.matrix().diagonal(), own, rtol=1e-5)


@pytest.mark.parametrize("sample", ["format2", "format3"])
def test_the_store_holds_the_same_as_the_file(sample, tmp_path):
    shutil.copytree(DATA / sample / "redis", tmp_path / "redis")
    (star,) = read_observations(file_of(sample))

    with EmbeddedRedis(tmp_path) as server, connect(server.url) as client:
        assert_identical(StoreReader(client).load(star.id), star)


@pytest.mark.parametrize(
    ("sample", "keep", "analysis"),
    [("format2", None, "adv"), ("format2", 0.5, "adv"), ("format3", None, "adk")],
)
def test_the_companion_is_found_where_it_was_put(sample, keep, analysis):
    best = adk_rt.analyse(file_of(sample), keep=keep).result.analyses[analysis].best

    assert (best.separation_mas, best.position_angle_deg) == pytest.approx((120, 272.6), abs=1)
    assert best.contrast == pytest.approx(20, rel=0.05)
