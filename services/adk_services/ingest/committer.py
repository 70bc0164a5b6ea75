"""Ingest's whole conversation with Redis, on a thread of its own, so that frames never wait."""

import dataclasses
import logging
import math
import threading
import time
from typing import Self

from redis import Redis, RedisError
from redis import TimeoutError as RedisTimeoutError

from adk_rt.base.errors import InputError
from adk_rt.observation import Observation
from adk_rt.settings.schema import TargetSettings
from adk_rt.store.control import Command, Control
from adk_rt.store.corrections import Corrections
from adk_rt.store.embedded import DiskGuard
from adk_rt.store.reader import StoreReader
from adk_rt.store.status import IngestStatus
from adk_rt.store.writer import IdTakenError, StoreWriter, expire_observations
from adk_services.ingest.history import History

log = logging.getLogger(__name__)

_TICK_S = 0.1
_COMMITS_AVERAGED = 8
_SURVEY_S = 600.0
# Retention may be what frees a full store.
_SURVEY_WHILE_FAILING_S = 5.0


@dataclasses.dataclass
class Correction:
    """A correction of the open observation, which the frame loop is to make."""

    observation_id: str
    target: TargetSettings
    is_made: bool = False


class Committer:
    """Takes revisions and statuses without blocking, and holds on to what it cannot store yet.

    Only an observation's latest revision waits, so memory does not grow during an outage.
    """

    def __init__(
        self,
        client: Redis,
        writer: StoreWriter,
        status: IngestStatus,
        command: Command | None,
        history: History,
        retention_days: float | None = None,
        disk: DiskGuard | None = None,
    ) -> None:
        self.command = command  #: the standing command, as last read
        self.correction: Correction | None = None
        #: The observation that ingest can go on with, and which nobody else may write.
        self.held_id = history.unfinished.id if history.unfinished else None
        self.warnings: tuple[str, ...] = ()  #: about the server's settings
        self.commit_bytes = 0  #: of the last commit
        self.usual_bytes = 0.0  #: a running mean, so that one large commit holds none back
        self._history = history
        self._submitted_id, self._superseded_id = history.last_id, status.superseded_id
        self._stored_ids: dict[str, str] = {}  # Where an import has taken an observation's id.
        self._client = client
        self._writer = writer
        self._retention_days = retention_days
        self._disk = disk
        self._status = status, time.monotonic()
        self._lock = threading.Lock()
        self._waiting: dict[str, tuple[Observation, float]] = {}  #: and since when, oldest first
        self._last: Observation | None = None
        self._lapsed: str | None = None
        self._commit_s = 0.0
        self._error: str | None = None
        self._surveyed_at = -math.inf
        self._fatal: Exception | None = None
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="committer", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Try once more to store what waits, and give the lease up."""
        self._closing = True
        self._wake.set()
        self._thread.join()

    def submit(self, observation: Observation) -> None:
        """Queue a revision, in place of any earlier one that still waits."""
        with self._lock:
            _, since = self._waiting.get(observation.id, (None, time.monotonic()))
            self._waiting[observation.id] = observation, since
            self._submitted_id = observation.id
            self.held_id = observation.id if observation.resume else None
        self._wake.set()

    def report(self, status: IngestStatus) -> None:
        """Set the status to publish. Raise what ended the thread, as a second writer would."""
        if self._fatal is not None:
            raise self._fatal
        self._status = status, time.monotonic()

    def withdraw(self, command: Command) -> None:
        """Have the store forget a command that no longer applies."""
        self._lapsed = command.id

    def supersede(self, is_past: bool) -> None:
        """Say whether the last observation submitted must no longer be served as current."""
        self._superseded_id = self._submitted_id if is_past else None

    def unsaved(self) -> list[Observation]:
        """Return the observations that wait for the store."""
        with self._lock:
            return [observation for observation, _ in self._waiting.values()]

    def _run(self) -> None:
        try:
            while not self._closing:
                self._wake.clear()
                self._tick(last=False)
                self._wake.wait(_TICK_S)
            self._tick(last=True)
        except Exception as error:
            self._fatal = error

    def _tick(self, last: bool) -> None:
        # Taken first, so that it claims nothing which the commits below do not hold.
        reported, made = self._status, bool(self.correction and self.correction.is_made)
        try:
            self._commit_waiting()
            self._note(None)
        except (RedisError, OSError) as error:
            self._note(str(error).partition("\n")[0][:200])
            if isinstance(error, RedisTimeoutError):
                return  # A heartbeat would only wait as long again.
        try:
            self._writer.heartbeat(self._current_status(*reported, stopped=last))
            if not last:
                self._keep_house(reported[0].refused_id)
                self._correct(made)
        except RedisError as error:
            log.debug("no heartbeat", extra={"cause": str(error)})

    def _commit_waiting(self) -> None:
        if self._disk is not None:
            self._disk.check_room(self.commit_bytes)
        if self._last and not self._waiting and not self._writer.holds(self._as_stored(self._last)):
            with self._lock:
                self._waiting = self._waiting or {self._last.id: (self._last, time.monotonic())}
        for observation in self.unsaved():
            started = time.monotonic()
            self.commit_bytes = self._commit(observation)
            self.usual_bytes += (self.commit_bytes - self.usual_bytes) / _COMMITS_AVERAGED
            self._commit_s, self._last = time.monotonic() - started, observation
            with self._lock:
                newest, _ = self._waiting[observation.id]
                if newest is not observation:
                    # Its successors wait, or the store would take one for current too early.
                    self._waiting[observation.id] = newest, started
                    return
                del self._waiting[observation.id]

    def _commit(self, observation: Observation) -> int:
        while True:
            try:
                return self._writer.commit(self._as_stored(observation))
            except IdTakenError:
                name = self._stored_ids[observation.id] = self._history.unused_id(observation.id)
                log.info("an import has taken the observation's id", extra={"observation": name})

    def _as_stored(self, observation: Observation) -> Observation:
        return dataclasses.replace(observation, id=self._stored_id(observation.id))

    def _stored_id(self, name: str) -> str:
        return self._stored_ids.get(name, name)

    def _keep_house(self, refused_id: str | None) -> None:
        control = Control(self._client)
        if lapsed := self._lapsed:
            control.withdraw(lapsed)
            self._lapsed = None
        self.command = control.standing_command()
        # Only once the refusal has been published, or nobody would learn its cause.
        if self.command and self.command.id == refused_id:
            control.refuse(self.command.id)
        period_s = _SURVEY_WHILE_FAILING_S if self._error else _SURVEY_S
        if time.monotonic() - self._surveyed_at >= period_s:
            self._surveyed_at = time.monotonic()
            self._survey()

    def _survey(self) -> None:
        self.warnings = StoreReader(self._client).store_info().warnings
        if self._retention_days is not None:
            for name in expire_observations(self._client, self._retention_days * 86400):
                log.info("deleted an observation past its retention", extra={"observation": name})

    def _correct(self, made: bool) -> None:
        """Pass on a correction of the open observation, and make those of the others."""
        corrections, taken = Corrections(self._client), self.correction
        with self._lock:
            held_id, unsaved = self.held_id, {self._stored_id(name) for name in self._waiting}
        if taken is not None:
            name = self._stored_id(taken.observation_id)
            if made and not self._error:
                corrections.forget(name, taken.target)
            elif taken.observation_id == held_id:
                return
            self.correction = None
        for name, target in corrections.waiting().items():
            if held_id is not None and name == self._stored_id(held_id):
                self.correction = Correction(held_id, target)
            elif name not in unsaved:
                try:
                    corrections.make(name, target)
                except InputError as error:
                    log.error("cannot correct the observation", extra={"cause": str(error)})
                    corrections.forget(name, target)

    def _note(self, error: str | None) -> None:
        if error and not self._error:
            log.warning("cannot commit; reducing on in memory", extra={"cause": error})
        elif self._error and not error:
            log.info("the store has caught up")
        self._error = error

    def _current_status(
        self, status: IngestStatus, reported_at: float, stopped: bool
    ) -> IngestStatus:
        now, superseded = time.monotonic(), self._superseded_id
        with self._lock:
            waited_s = max((now - since for _, since in self._waiting.values()), default=0.0)
        age_s = status.arrival_age_s
        return dataclasses.replace(
            status,
            stopped=stopped,
            superseded_id=superseded and self._stored_id(superseded),
            arrival_age_s=None if age_s is None else age_s + now - reported_at,
            lag_s=max(status.lag_s, waited_s),
            commit_s=self._commit_s,
            commit_bytes=self.commit_bytes,
            store_error=self._error,
        )
