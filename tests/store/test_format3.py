"""An observation whose pooled scatter has updates still opens, and still means the same."""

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

SAMPLE = Path(__file__).parents[1] / "data" / "format3"
FILE = SAMPLE / "observation.fits"


def test_the_file_and_the_store_hold_every_frames_scatter(tmp_path):
    shutil.copytree(SAMPLE / "redis", tmp_path / "redis")
    (star,) = read_observations(FILE)

    assert {b.key: b.count for b in star.bins} == {"-2.0": 98, "-1.0": 111, "0.0": 110, "1.0": 49}
    assert len(star.pooled_scatter.updates) == 2
    own = sum(b.scatter_diagonal for b in star.bins)
    assert_allclose(star.pooled_scatter.matrix().diagonal(), own, rtol=1e-5)
    with EmbeddedRedis(tmp_path) as server, connect(server.url) as client:
        assert_identical(StoreReader(client).load(star.id), star)


def test_the_companion_is_found_where_it_was_put():
    best = adk_rt.analyse(FILE).result.analyses["adk"].best

    assert (best.separation_mas, best.position_angle_deg) == pytest.approx((120, 272.6), abs=1)
    assert best.contrast == pytest.approx(20, rel=0.05)
