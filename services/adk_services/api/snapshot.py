"""One result of an observation, and the files made from it, each made once."""

import asyncio
import contextlib
import ctypes
import gc
import hashlib
import logging
import time
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from pydantic import BaseModel

from adk_rt.analysis.interpret import View
from adk_rt.analysis.result import Result
from adk_rt.base.errors import InputError
from adk_rt.observation import Observation
from adk_services.api.errors import UnavailableError
from adk_services.api.history import Points
from adk_services.api.inputs import Inputs, Recipe
from adk_services.api.metrics import Metrics
from adk_services.api.threads import Lane

log = logging.getLogger(__name__)

# A file larger than this is shared by those who wait for it, and then let go.
_MAX_KEPT_BYTES = 4 * 2**20
# For glibc's `mallopt`: one arena, for it would keep every thread's peak apart; blocks of 8 MB or
# more go straight back to the system; and so does the heap's free end, beyond 32 MB.
_MALLOC_OPTIONS = {-8: 1, -3: 2**23, -1: 2**25}

Render = Callable[[], bytes | BaseModel]


@dataclass(frozen=True)
class Analysed:
    """What came of one run of the analysis."""

    result: Result
    fitted_to_s: float | None  #: the time of the last frame that the fit took in
    failure: str | None = None  #: why it failed, if it did


def analyse(
    method: Callable[[Observation, Sequence[Observation], View], Result],
    kind: str,
    inputs: Inputs,
    metrics: Metrics,
) -> Analysed:
    """Run an analysis. A failure becomes a warning, so that counts and monitors go on."""
    observation = inputs.observation
    # Old fits hold reference cycles. Python collects those by the count of objects, not by their
    # size, and would let hundreds of megabytes wait.
    if kind == "update":
        gc.collect()
    else:
        _release_memory()
    try:
        with metrics.analysis_seconds.labels(kind).time():
            result = method(observation, inputs.calibrators, inputs.view)
    except InputError as error:
        result = Result(warnings=(str(error),), view=inputs.view)
    except Exception as error:
        log.exception("the analysis failed", extra={"observation": observation.id, "kind": kind})
        metrics.failures.inc()
        failure = f"the analysis failed ({type(error).__name__}); the api's log has more"
        return Analysed(Result(warnings=(failure,), view=inputs.view), None, failure)
    return Analysed(result, observation.last_frame_s)


def _release_memory() -> None:
    """Give the system back what past analyses took, which glibc would keep."""
    gc.collect()
    with contextlib.suppress(AttributeError):  # Other C libraries have no such function.
        ctypes.CDLL(None).malloc_trim(0)


def share_memory() -> None:
    """Let each thread use what another has freed, and keep large arrays from splitting the heap."""
    with contextlib.suppress(AttributeError):
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


@dataclass(frozen=True)
class Rendered:
    """A response's body, and the ETag that names it."""

    body: bytes
    etag: str


class Snapshot:
    """A result together with the very data that it was computed from.

    Given a way to `reload` them, it does not hold the data, which far outweigh the result.
    """

    def __init__(
        self,
        inputs: Inputs,
        analysed: Analysed,
        history: Points,
        reload: Callable[[Recipe], Inputs] | None = None,
    ) -> None:
        self.analysed, result = analysed, analysed.result
        self.result = replace(result, warnings=(*result.warnings, *inputs.warnings))
        self.failure, self.fitted_to_s = analysed.failure, analysed.fitted_to_s
        self.history = history
        self.recipe, self.view_tag = inputs.recipe, inputs.view_tag
        self.observation_id, self.revision = inputs.revisions[0]
        self.is_closed = inputs.observation.state == "closed"
        self.calibrator_ids = [each.id for each in inputs.calibrators]
        self.serial, self.made_at = uuid.uuid4().hex, time.monotonic()
        self._revisions = inputs.revisions
        self._load = reload or (lambda recipe: inputs)
        self._files: dict[Hashable, asyncio.Future[Rendered]] = {}
        self._file_bytes = 0

    @property
    def size_bytes(self) -> int:
        """The memory that the result and its files take."""
        return self._file_bytes + sum(
            array.nbytes
            for each in self.result.analyses.values()
            for array in (*each.maps.values(), each.whitened_data, each.whitened_model)
        )

    @property
    def inputs(self) -> Inputs:
        """The data. For an earlier observation this reads the store, so ask in a thread."""
        inputs = self._load(self.recipe)
        if inputs.revisions != self._revisions:
            raise UnavailableError("the observation has just changed; ask again")
        return inputs

    async def rendered(self, key: Hashable, lane: Lane, render: Render) -> Rendered:
        """Return the file called `key`. The first to ask has it made; the rest share it."""

        def make() -> Rendered:
            if isinstance(body := render(), BaseModel):
                body = body.model_dump_json(by_alias=True).encode()
            body = bytes(body)  # A picture would keep its whole figure in memory.
            return Rendered(body, f'"{hashlib.blake2b(body, digest_size=12).hexdigest()}"')

        def keep_or_drop(file: asyncio.Future[Rendered]) -> None:
            if file.cancelled() or file.exception() or len(file.result().body) > _MAX_KEPT_BYTES:
                del self._files[key]
            else:
                self._file_bytes += len(file.result().body)

        if key not in self._files:
            self._files[key] = lane.submit(make)
            self._files[key].add_done_callback(keep_or_drop)
        # One client that leaves must not cancel what others wait for.
        return await asyncio.shield(self._files[key])
