"""The service's state: the store as last read, and the results on offer.

A commit is seen by the next reading of the store. `LiveResult` then analyses it and publishes a
`Snapshot`, from which every route answers.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from pathlib import Path

from redis import Redis, RedisError

from adk_rt.analysis.result import Result
from adk_rt.analysis.sources.binary import Source
from adk_rt.base.errors import InputError
from adk_rt.store.status import Headline
from adk_services.api.earlier import EarlierResults
from adk_services.api.errors import NotFoundError, UnavailableError
from adk_services.api.health import Code, Health, judge
from adk_services.api.herald import Herald
from adk_services.api.live import LiveResult
from adk_services.api.metrics import Metrics
from adk_services.api.snapshot import Snapshot
from adk_services.api.store import Store, StoreState
from adk_services.api.threads import Lanes
from adk_services.api.webhook import Webhook

log = logging.getLogger(__name__)

CURRENT = "current"

_READ_PERIOD_S = 0.1
_STREAM_PERIOD_S = 1.0
_FAULT_PAUSE_S = 5.0


class Hub:
    """Follows the current observation at all times, and earlier ones when they are asked for."""

    def __init__(
        self, client: Redis, results: Path | None = None, webhook: str | None = None
    ) -> None:
        """`results` is a folder for the files of observations that close."""
        self.store = Store(client)
        self.lanes = Lanes()
        self.state = StoreState()
        self.metrics = Metrics(self.health, self._current_result)
        self.injected: dict[str, tuple[Source, ...]] = {}  #: test companions, by observation
        self._live: LiveResult | None = None
        self._earlier = EarlierResults(self.store, self.lanes, self.metrics)
        self._herald = Herald(self.store, self.lanes, self._real_result, results)
        self._webhook = Webhook(webhook, self.store.feed, self.lanes.store) if webhook else None
        self._unreadable: str | None = None
        self._published = asyncio.Event()
        self._reading = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Read the store and follow the current observation, inside the `with` block."""
        await self._read()
        if self._webhook is not None:  # A new one takes its place before the first event is told.
            with contextlib.suppress(RedisError):
                await self._webhook.catch_up(0)
        async with asyncio.TaskGroup() as group:
            steps = (self._read, self._follow_current, self._tell, self._send_on)
            tasks = [group.create_task(_repeat(step)) for step in steps]
            yield
            for task in tasks:
                task.cancel()

    def health(self) -> Health:
        """Return the pipeline's state as last seen. This never waits."""
        newest = self._live.newest if self._live else None
        failure = self._unreadable or (newest.failure if newest else None)
        faults: dict[Code, str | None] = {
            "analysis_failed": failure,
            "results_failing": next(iter(self._herald.failures.values()), None),
            "webhook_failing": self._webhook.problem if self._webhook else None,
        }
        alert = newest is not None and newest.result.alert
        return judge(self.state, faults, alert, self._live.conditions if self._live else None)

    def behind_s(self) -> float:
        """Return how long the store has held something that the current result does not."""
        return self._live.behind_s(self.state) if self._live else 0.0

    def check_store(self) -> None:
        """Refuse while the store is away, so that no script takes an old result for a new one."""
        if self.state.store_error:
            raise UnavailableError(self.state.store_error)

    def resolve(self, name: str) -> str:
        """Return the id that a route's name stands for."""
        self.check_store()
        if name != CURRENT:
            return name
        if self.state.current_id is None:
            since = "since the start" if self.state.starting else "yet"
            raise NotFoundError(f"there is no observation {since}; one opens with the first frame")
        return self.state.current_id

    def last_known(self, observation_id: str) -> Snapshot | None:
        """Return an observation's newest snapshot, if it has one. This never waits."""
        live = self._live_of(observation_id)
        return live.newest if live else self._earlier.kept.get(observation_id)

    async def latest(self, name: str, *, quoted: bool = False) -> Snapshot:
        """Return an observation's snapshot: at once if it is the current one.

        With `quoted`, it is one that a script may take at its word: see `LiveResult.quoted`.
        """
        observation_id = self.resolve(name)
        live = self._live_of(observation_id)
        newest = live.newest if live and not self._unreadable else None
        newest = newest or await self.refresh(observation_id)
        return live.quoted if quoted and live and live.quoted else newest

    async def refresh(self, observation_id: str) -> Snapshot:
        """Return a snapshot that takes in every change made before this call."""
        live, injected = self._live_of(observation_id), self.injected.get(observation_id, ())
        # An analysis is worth finishing even if the client that caused it has left.
        if live is not None:
            return await asyncio.shield(live.refresh(injected, self.state))
        return await asyncio.shield(self._earlier.refresh(observation_id, injected))

    async def updates(self, name: str) -> AsyncGenerator[Snapshot]:
        """Yield the present result's snapshot, then each new one. A slow reader skips ahead."""
        sent = None
        while True:
            published, snapshot = self._published, sent
            with contextlib.suppress(InputError, UnavailableError, RedisError):
                newest = await self._closed_after(sent) if name == CURRENT else None
                snapshot = newest or await self.latest(name, quoted=True)
            if snapshot is not None and snapshot is not sent:
                yield (sent := snapshot)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(published.wait(), _STREAM_PERIOD_S)

    async def delete(self, observation_id: str) -> Headline:
        """Delete a closed observation, once the feed has told of it and its files are written."""
        await self._read()
        await self._tell()
        async with self._herald.lock:
            deleted = await self.lanes.store.submit(self.store.delete, observation_id)
            self.injected.pop(observation_id, None)
            self._earlier.kept.pop(observation_id, None)
            await self._read()
        return deleted

    async def _closed_after(self, sent: Snapshot | None) -> Snapshot | None:
        """Return the last result of a star that is no longer current, unless it has been sent."""
        if sent is None or sent.observation_id == self.state.current_id or sent.is_closed:
            return None
        with contextlib.suppress(InputError):
            if (last := await self.refresh(sent.observation_id)).is_closed:
                return last
        return None

    async def _real_result(self, observation_id: str) -> Snapshot:
        if self._live_of(observation_id) and observation_id not in self.injected:
            return await self.refresh(observation_id)
        return await asyncio.shield(self._earlier.refresh(observation_id, (), keep=False))

    async def _tell(self) -> None:
        async with self._herald.lock:
            self.check_store()
            await self._herald.catch_up(self.state, self._live.newest if self._live else None)

    async def _send_on(self) -> None:
        if self._webhook is not None:
            await self._webhook.catch_up(self.state.last_event_id)

    def _current_result(self) -> Result | None:
        return self._live.newest.result if self._live and self._live.newest else None

    def _live_of(self, observation_id: str | None) -> LiveResult | None:
        live = self._live
        return live if live is not None and live.observation_id == observation_id else None

    def _announce(self) -> None:
        self._published.set()
        self._published = asyncio.Event()

    async def _read(self) -> None:
        async with self._reading:  # Or an older reading could replace a newer.
            self.state = await self.lanes.store.submit(self.store.state, self.state)
        name = self.state.current_id
        if name is None:
            self._live = self._unreadable = None
        elif not self._live_of(name):
            self._live = LiveResult(name, self.store, self.lanes, self.metrics, self._announce)
            self._unreadable = None
        elif self._live is not None:
            self._live.quote(self.state)
        self.behind_s()

    async def _follow_current(self) -> None:
        if (live := self._live) is None or self.state.store_error:
            return
        try:
            await self.refresh(live.observation_id)
        except InputError as error:
            self._unreadable = str(error) if live is self._live else None
        else:
            self._unreadable = None


async def _repeat(step: Callable[[], Awaitable[None]]) -> None:
    """Run a step for ever: a service that stopped following would go on serving an old result."""
    started_at = time.monotonic()
    while True:
        await asyncio.sleep(max(started_at + _READ_PERIOD_S - time.monotonic(), 0))
        started_at = time.monotonic()
        try:
            await step()
        except (RedisError, UnavailableError):
            pass  # The health routes report these.
        except Exception:
            log.exception("cannot follow the store")
            await asyncio.sleep(_FAULT_PAUSE_S)
