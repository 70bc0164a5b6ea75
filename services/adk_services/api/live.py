"""The current observation's result: one analysis for each change, whoever asks."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from adk_rt.analysis.interpret import LiveInterpreter
from adk_rt.analysis.sources.binary import Source
from adk_rt.observation import Observation
from adk_rt.products.conditions import LOW_WIND, Now
from adk_services.api.history import HistoryPoint, Points
from adk_services.api.inputs import Inputs
from adk_services.api.metrics import Metrics
from adk_services.api.snapshot import Analysed, Snapshot, analyse
from adk_services.api.store import Store, StoreState
from adk_services.api.threads import Lanes

log = logging.getLogger(__name__)

# A full refit takes the place of the quick update while it takes no longer than this.
_REFIT_BUDGET_S = 0.4
# Otherwise it runs in the background. While quick verdicts stand, it rests so many times as long.
_REFIT_REST = 3.0


class LiveResult:
    """Follows one growing observation. It lives on the event loop, and works in threads."""

    def __init__(
        self,
        observation_id: str,
        store: Store,
        lanes: Lanes,
        metrics: Metrics,
        on_publish: Callable[[], None],
    ) -> None:
        self.observation_id = observation_id
        self.newest: Snapshot | None = None  #: for maps and displays
        #: For the result. A script takes the result that counts all its frames for final, so this
        #: one is either settled or known to lack some frames.
        self.quoted: Snapshot | None = None
        self.conditions: Now | None = None  #: while the observation runs
        self._store = store
        self._lanes = lanes
        self._metrics = metrics
        self._on_publish = on_publish
        self._interpreter = LiveInterpreter()
        self._refreshing, self._remembering = asyncio.Lock(), asyncio.Lock()
        self._background: asyncio.Task[None] | None = None
        self._history: Points = ()
        self._fitted_to_s: float | None = None
        self._refit_s = 0.0
        self._refitted_at = 0.0
        self._unserved: dict[int, float] = {}  #: revisions, and when each was first seen

    def behind_s(self, state: StoreState) -> float:
        """Note the store's revision. Return how long one has been waiting for its result."""
        if state.current is not None:
            self._unserved.setdefault(state.current.revision, state.read_at)
        served = self.newest.revision if self.newest else -1
        self._unserved = {number: at for number, at in self._unserved.items() if number > served}
        return time.monotonic() - min([state.read_at, *self._unserved.values()])

    async def refresh(self, injected: tuple[Source, ...], state: StoreState) -> Snapshot:
        """Take in what the store holds now, analysing it only if it has changed."""
        read = self._lanes.store.submit
        async with self._refreshing:
            recipe = await read(self._store.recipe, self.observation_id, injected)
            last = self.newest.inputs if self.newest else None
            if last is None:
                self._history = await read(self._store.history.read, self.observation_id)
            if last is None or recipe != last.recipe:
                inputs = await read(self._store.inputs, recipe)
                await self._sense(inputs.observation)
                await self._catch_up(inputs, in_full=self._needs_refit(inputs, last))
                grown = last is not None and last.observation is not inputs.observation
                if grown and state.flowing and (version := recipe.versions[0]):
                    waited_s = max(0.0, time.time() - version.committed_s)
                    self._metrics.latency_seconds.observe(waited_s)
            newest = self.newest
            assert newest is not None
            rested = time.monotonic() - self._refitted_at > _REFIT_REST * self._refit_s
            is_due = rested or newest.result.lags or not state.flowing
            if is_due and not (newest.result.settled or self._background):
                self._background = asyncio.create_task(self._settle(newest.inputs))
            self.quote(state)
            return newest

    def quote(self, state: StoreState) -> None:
        """Quote the newest result, as soon as ingest is known to hold later frames."""
        newest = self.newest
        if newest and newest is not self.quoted and state.is_past(newest.inputs.observation):
            self.quoted = newest
            self._on_publish()

    async def _sense(self, observation: Observation) -> None:
        """Follow the latest frames' conditions. They change even while selection keeps no frame."""
        was_windy, now = self.conditions is not None and self.conditions.low_wind, None
        try:
            if observation.state == "running":
                now = await self._lanes.live.submit(Now.of, observation)
        except Exception:  # Whatever it is, the results must go on.
            log.exception("cannot sense the wavefront", extra={"observation": observation.id})
        self.conditions = now
        if now is None:
            return
        if now.low_wind and not was_windy:
            log.warning(LOW_WIND, extra={"observation": observation.id})
        elif was_windy and not now.low_wind:
            log.info("the low wind has passed", extra={"observation": observation.id})

    def _needs_refit(self, inputs: Inputs, last: Inputs | None) -> bool:
        if last is None or not inputs.same_choices(last):
            return True
        # The first two valid bins each bring an analysis that has no fit to follow.
        before, now = (len(each.observation.valid_bins) for each in (last, inputs))
        is_final = inputs.observation.state == "closed"
        return before < min(now, 2) or is_final or self._refit_s <= _REFIT_BUDGET_S

    async def _catch_up(self, inputs: Inputs, in_full: bool) -> None:
        if in_full and self._background:
            await asyncio.shield(self._background)
        last = self.newest
        if last and last.inputs.same_analysis(inputs) and (last.result.settled or not in_full):
            self._publish(inputs, last.analysed)
        elif in_full:
            self._publish(inputs, await self._refit(inputs))
        else:
            fitted_to_s, update = self._fitted_to_s, self._interpreter.update
            quick = await self._lanes.live.submit(analyse, update, "update", inputs, self._metrics)
            if not quick.result.lags:
                fitted_to_s = self._fitted_to_s = quick.fitted_to_s
                await self._remember(inputs, quick)
            self._publish(inputs, replace(quick, fitted_to_s=fitted_to_s))

    async def _settle(self, inputs: Inputs) -> None:
        try:
            analysed = await self._refit(inputs)
        finally:
            self._background = None
        # If newer data are out, the refit still serves: the next update starts from it.
        if self.newest and self.newest.inputs.same_analysis(inputs):
            self._publish(self.newest.inputs, analysed)

    async def _refit(self, inputs: Inputs) -> Analysed:
        started, refit = time.monotonic(), self._interpreter.refit
        analysed = await self._lanes.live.submit(analyse, refit, "refit", inputs, self._metrics)
        self._refitted_at, self._fitted_to_s = time.monotonic(), analysed.fitted_to_s
        self._refit_s = self._refitted_at - started
        await self._remember(inputs, analysed)
        return analysed

    async def _remember(self, inputs: Inputs, analysed: Analysed) -> None:
        """Add a point to the S/N's history. A refit of older frames leaves newer points alone."""
        time_s = analysed.fitted_to_s
        if inputs.view.injected or time_s is None:
            return
        async with self._remembering:
            if not self._history or self._history[-1].time_s <= time_s:
                point, add = HistoryPoint.of(time_s, analysed.result), self._store.history.add
                submit = self._lanes.store.submit
                self._history = await submit(add, self.observation_id, self._history, point)

    def _publish(self, inputs: Inputs, analysed: Analysed) -> None:
        before, self.newest = self.newest, Snapshot(inputs, analysed, self._history)
        if analysed.result.settled or before is None:
            self.quoted = self.newest
        elif inputs.observation.counts.read > before.inputs.observation.counts.read:
            self.quoted = before
        self._on_publish()
