"""The HTTP server."""

import asyncio
import gc
import logging
import os
import socket
import sys
import threading
import time
from pathlib import Path

import redis
import uvicorn
from redis import Redis
from threadpoolctl import threadpool_info, threadpool_limits
from uvicorn.protocols.http.h11_impl import H11Protocol

from adk_rt.base.errors import InputError
from adk_rt.store.client import make_client, redact, reporting_failure
from adk_rt.store.reader import StoreReader
from adk_services.api.access import Access, console_url
from adk_services.api.app import create_app
from adk_services.api.snapshot import share_memory

log = logging.getLogger(__name__)

_MAX_CONNECTIONS = 900  # Below the usual limit of 1024 open files.
_SPARE_CONNECTIONS = 50
_SHUTDOWN_S = 2
# Short, so that /healthz soon tells a frozen Redis from a busy one.
_REDIS_TIMEOUT_S = 3.0
# The event loop gives the GIL up at every read and write. Beside an analysis, Python's default
# would make it wait 5 ms each time, and fifty clients would wait a second.
_GIL_SWITCH_S = 0.0005


class _Connection(H11Protocol):
    """Near the limit, a new connection takes the place of the one that has been idle longest."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._idle_since = time.monotonic()
        if len(self.connections) > _MAX_CONNECTIONS - _SPARE_CONNECTIONS:
            idle = (c for c in self.connections if isinstance(c, _Connection) and c._is_idle())
            oldest = min(idle, key=lambda each: each._idle_since)
            if oldest is not self:
                self.connections.discard(oldest)
                oldest.transport.abort()

    def on_response_complete(self) -> None:
        self._idle_since = time.monotonic()
        super().on_response_complete()

    def _is_idle(self) -> bool:
        """Whether no whole request awaits its answer."""
        return self.cycle is None or self.cycle.response_complete or self.cycle.more_body


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, stop: threading.Event) -> None:
        super().__init__(config)
        self._stop = stop

    async def on_tick(self, counter: int) -> bool:
        self.should_exit |= self._stop.is_set()
        return await super().on_tick(counter)


def store_client(url: str) -> Redis:
    """Refuse a store that can never serve. One that is away may come, and must be reported."""
    client = make_client(url, _REDIS_TIMEOUT_S)
    with reporting_failure(url):
        try:
            StoreReader(client).check_format()
        except (redis.AuthenticationError, InputError):
            raise
        except (redis.ConnectionError, redis.TimeoutError):
            log.warning(f"cannot reach Redis at {redact(url)}; down until it answers")
        except (TypeError, ValueError):
            raise InputError(f"{redact(url)} has an option that is wrong; correct it") from None
    return client


def serve(
    client: Redis,
    listener: socket.socket,
    access: Access,
    stop: threading.Event,
    results: Path | None = None,
    webhook: str | None = None,
) -> None:
    """Serve on a listening socket until `stop` is set."""
    config = uvicorn.Config(
        create_app(client, access, results, webhook),
        log_config=None,
        access_log=False,
        server_header=False,
        http=_Connection,
        ws="none",
        limit_concurrency=_MAX_CONNECTIONS,
        timeout_graceful_shutdown=_SHUTDOWN_S,
    )
    log.info("serving", extra={"url": console_url(access.host, listener.getsockname()[1])})
    share_memory()
    sys.setswitchinterval(_GIL_SWITCH_S)
    gc.freeze()  # Spares each analysis's collection the modules, which are most of the objects.
    with threadpool_limits(_analysis_threads()):
        _Server(config, stop).run([listener])


def _analysis_threads() -> int:
    """Leave half of the cores to ingest, which cannot ask the camera to wait."""
    allowed = [pool["num_threads"] for pool in threadpool_info()]
    return min([*allowed, max(1, (os.cpu_count() or 2) // 2)])
