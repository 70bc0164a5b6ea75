import dataclasses
import threading

import pytest
from numpy.testing import assert_allclose
from redis import RedisError

from adk_rt.base.errors import InputError
from adk_rt.reduction import Reducer
from adk_rt.simulate.night import Night
from adk_rt.store import keys, writer
from adk_rt.store.control import Control
from adk_rt.store.encoding import decode, encode
from adk_rt.store.reader import StoreReader, UnknownObservationError
from adk_rt.store.records import FORMAT
from adk_rt.store.status import IngestStatus
from adk_rt.store.writer import SecondWriterError, StoreWriter, add_observation, expire_observations
from tests.observations import (
    assert_identical,
    assert_same_reduction,
    made_up_bin,
    made_up_observation,
    next_revision,
)

FIRST = made_up_observation()


def with_new_bin(observation):
    new = made_up_bin(observation.geometry, observation.bins[-1].index + 1)
    return dataclasses.replace(
        observation, bins=(*observation.bins, new), revision=observation.revision + 1
    )


@pytest.fixture
def reader(redis_client):
    return StoreReader(redis_client)


@pytest.fixture
def holder(redis_client):
    holder = StoreWriter(redis_client, "holder", origin="abc")
    holder.claim()
    return holder


@pytest.mark.parametrize("pooled", [False, True])
def test_a_commit_is_read_back_exactly(holder, reader, pooled):
    observation = made_up_observation(pooled=pooled)
    holder.commit(observation)

    assert reader.ids() == [reader.current_id()] == [observation.id]
    assert_identical(reader.load(observation.id), observation)
    headline = reader.headline(observation.id)
    assert (headline.target, headline.valid_bins, headline.origin) == ("3 Ser", 3, "abc")
    assert headline.counts == observation.counts


def test_an_empty_store_holds_nothing(reader):
    assert (reader.ids(), reader.current_id(), reader.status()) == ([], None, None)
    assert reader.revision("absent") is None
    for read in (reader.load, reader.headline):
        with pytest.raises(UnknownObservationError, match="absent"):
            read("absent")


def test_only_changed_bins_are_written_and_read(holder, reader):
    first = made_up_observation(n_bins=20)
    whole_bytes = holder.commit(first)
    before = reader.load(first.id)

    second = next_revision(first)
    assert holder.commit(second) < whole_bytes / 5
    after = reader.load(first.id, before)

    assert_identical(after, second)
    assert after.geometry is before.geometry
    assert [a is b for a, b in zip(after.bins, before.bins, strict=True)] == [True] * 19 + [False]


def test_one_commit_can_finish_a_bin_and_open_the_next(holder, reader):
    holder.commit(FIRST)
    holder.commit(later := with_new_bin(next_revision(FIRST)))
    assert_identical(reader.load(FIRST.id), later)


def test_a_reader_never_sees_half_a_commit(holder, reader):
    def commit_many(observation):
        for _ in range(150):
            holder.commit(observation := next_revision(observation))

    holder.commit(FIRST)
    (thread := threading.Thread(target=commit_many, args=[FIRST])).start()
    loaded = None
    while loaded is None or thread.is_alive():
        loaded = reader.load(FIRST.id, loaded)
        assert sum(b.count for b in loaded.bins) == loaded.counts.kept == 29 + loaded.revision


def test_a_repeated_or_late_commit_changes_nothing(holder, reader):
    second = next_revision(FIRST)
    for observation in (FIRST, second, second):
        holder.commit(observation)
    holder._stored = None  # As for a first commit that was held up on its way.
    holder.commit(FIRST)
    assert_identical(reader.load(FIRST.id), second)


def test_a_server_that_lost_its_data_is_given_everything_again(holder, reader, redis_client):
    holder.commit(FIRST)
    redis_client.flushall()
    assert not holder.holds(FIRST)

    holder.commit(second := next_revision(FIRST))
    assert_identical(reader.load(FIRST.id), second)


def test_a_server_that_lost_only_the_last_commit_is_given_its_bins_again(
    holder, reader, redis_client
):
    key = keys.observation(FIRST.id)
    holder.commit(FIRST)
    older = redis_client.dump(key)
    holder.commit(second := next_revision(FIRST))
    redis_client.restore(key, 0, older, replace=True)

    holder.commit(third := with_new_bin(second))
    assert_identical(reader.load(FIRST.id), third)


def test_a_second_writer_is_refused_while_the_lease_lasts(holder, redis_client, monkeypatch):
    monkeypatch.setattr(writer, "LEASE_S", 0.0)  # The newcomer's patience, not the server's lease.
    with pytest.raises(SecondWriterError):
        StoreWriter(redis_client).claim()

    holder.heartbeat(IngestStatus(stopped=True))
    StoreWriter(redis_client).claim()


def test_a_writer_whose_lease_was_taken_is_fenced_out(holder, reader, redis_client):
    holder.commit(FIRST)
    redis_client.hincrbyfloat(keys.WRITER, "heartbeat_s", -6)
    StoreWriter(redis_client).claim()

    with pytest.raises(SecondWriterError):
        holder.commit(next_revision(FIRST))
    with pytest.raises(SecondWriterError):
        holder.heartbeat(IngestStatus())
    assert reader.revision(FIRST.id) == FIRST.revision


def test_the_status_ages_by_the_stores_clock(holder, reader, redis_client):
    holder.heartbeat(IngestStatus(arrival_age_s=1.0, warnings=("no dark",)))
    assert reader.status().alive

    redis_client.hincrbyfloat(keys.WRITER, "heartbeat_s", -100)
    status = reader.status()
    assert not status.alive
    assert status.arrival_age_s == status.heartbeat_age_s + 1 >= 101
    assert status.warnings == ("no dark",)


def test_a_full_server_refuses_a_commit_whole_and_still_takes_the_status(
    holder, reader, redis_client
):
    holder.commit(FIRST)
    redis_client.config_set("maxmemory", 1)
    try:
        with pytest.raises(RedisError, match="memory"):
            holder.commit(next_revision(FIRST))
        holder.heartbeat(IngestStatus(store_error="full"))
        assert reader.status().store_error == "full"
        assert not reader.store_info().writable
        assert_identical(reader.load(reader.current_id()), FIRST)
    finally:
        redis_client.config_set("maxmemory", 0)


def test_a_store_from_a_newer_version_is_refused(redis_client, reader):
    redis_client.set(keys.STORE_FORMAT, FORMAT + 1)
    uses = [reader.check_format, StoreWriter(redis_client).claim]
    for use in [*uses, lambda: add_observation(redis_client, FIRST)]:
        with pytest.raises(InputError, match="newer version"):
            use()


def test_a_damaged_record_is_reported(holder, reader, redis_client):
    holder.commit(FIRST)
    value = redis_client.hget(keys.observation(FIRST.id), "geometry")
    redis_client.hset(keys.observation(FIRST.id), "geometry", value[:-8] + b"damaged!")
    with pytest.raises(InputError, match="kernel_matrix fails its checksum"):
        reader.load(FIRST.id)


def test_adding_never_replaces_an_observation_or_the_current_one(holder, reader, redis_client):
    holder.commit(FIRST)
    assert not add_observation(redis_client, next_revision(FIRST))
    assert add_observation(redis_client, dataclasses.replace(FIRST, id="0-other"))
    assert reader.ids() == [FIRST.id, "0-other"]
    assert (reader.current_id(), reader.revision(FIRST.id)) == (FIRST.id, FIRST.revision)


def test_retention_deletes_old_observations_but_never_the_current(holder, reader, redis_client):
    for name, age_s in [("old", 200), ("recent", 0), ("current", 200)]:
        holder.commit(dataclasses.replace(FIRST, id=name))
        Control(redis_client).annotate(name, left_out=("0.0",))
        redis_client.hincrbyfloat(keys.observation(name), "committed_s", -age_s)

    assert expire_observations(redis_client, retention_s=100) == ["old"]
    assert reader.ids() == ["recent", "current"]
    assert redis_client.keys("*:old") == []


def test_a_large_models_pooled_scatter_is_committed_as_small_updates(holder, reader, monkeypatch):
    night = Night(n_frames=240, shape=(40, 40), duration_s=1.0)
    tables = {"pupil": {"step_m": 0.6}, "frames": {"visibilities": False}}
    settings, geometry = night.settings(**tables), night.geometry(**tables)
    unpooled = Reducer(settings, geometry)
    monkeypatch.setattr("adk_rt.reduction.tally.is_large", lambda *_: True)
    live, loaded, sent = Reducer(settings, geometry), None, []

    for block in night.blocks(8):
        live.add(block), unpooled.add(block)
        holder.commit(latest := live.checkpoint())
        before, loaded = loaded, reader.load(latest.id, loaded)
        assert_identical(loaded, latest)
        sent.append(before is None or loaded.pooled_scatter.base is not before.pooled_scatter.base)

    assert 0 < sum(sent[10:]) <= 3 and loaded.pooled_scatter.updates
    expected = sum(part.scatter for part in unpooled.checkpoint().bins)
    for star in (reader.load(latest.id), Reducer.restore(loaded).finish()):
        assert_allclose(star.pooled_scatter.matrix(), expected, atol=1e-5 * expected.max())
    assert not live.finish().pooled_scatter.updates


def test_an_earlier_formats_pooled_scatter_opens_though_its_summary_does_not_name_it():
    observation = made_up_observation(pooled=True)
    records = encode(observation)
    del records["summary"].fields["pooled"]

    assert_identical(decode(records), observation)


def test_the_scatter_of_the_visibilities_is_committed_as_small_updates(holder, reader):
    night = Night(n_frames=240, shape=(40, 40), duration_s=1.0)
    tables = {"pupil": {"step_m": 0.8}, "frames": {"visibilities": True}}
    live, batch = (Reducer(night.settings(**tables), night.geometry(**tables)) for _ in range(2))
    loaded, shared, n_updates = None, 0, []

    for block in night.blocks(8):
        live.add(block), batch.add(block)
        holder.commit(latest := live.checkpoint())
        before, loaded = loaded, reader.load(latest.id, loaded)
        assert_identical(loaded, latest)
        n_updates.append(len(loaded.visibility_scatter.updates))
        shared += bool(before) and loaded.visibility_scatter.base is before.visibility_scatter.base

    assert shared > 20 and 0 in n_updates[6:] and n_updates[-1] > 1
    assert_same_reduction(reader.load(latest.id), batch.checkpoint())
    assert_same_reduction(Reducer.restore(loaded).finish(), batch.finish())
    assert not live.finish().visibility_scatter.updates
