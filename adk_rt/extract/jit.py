"""Compilation of the loops over pixels. Numba is imported only then, as an analysis needs none."""

import contextlib
import functools
import math
import threading
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats32
from adk_rt.base.errors import explain_wait

Function = Callable[..., Any]

_OPTIONS = {
    # Sums may be reordered, so that they vectorise, but NaN keeps its meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}
# Numba does not promise to keep these. Steps inherit them from their compiled caller.
_PRIVATE_OPTIONS = {
    "no_cfunc_wrapper": True,
    # Nothing here allocates, and counting references to a row would cost more than reading it.
    "_nrt": False,
}
# Those that numba has yet to be told of.
_steps: list[Function] = []
_announced: list[Function] = []
_telling = threading.Lock()
_TEXTS = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_SOURCES = zlib.crc32(b"".join(text for text in _TEXTS if b"@compiled" in text or b"numba" in text))


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code for the next run."""
    # Numba's cache would notice neither other options nor a change to a step in another file.
    name = f"{function.__qualname__}_{_SOURCES:08x}"
    machine_code: Function | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is not None:
            return machine_code(*arguments)
        try:
            chosen = _compile(function, name, _OPTIONS | _PRIVATE_OPTIONS)
            result = chosen(*arguments)
        except Exception as fault:  # If the options are not at fault, it is raised again here.
            chosen = _compile(function, f"{name}_plain", _OPTIONS)
            result = chosen(*arguments)
            warn_of_plain_code(fault)
        machine_code = chosen
        return result

    return call


def _compile(function: Function, name: str, options: dict[str, Any]) -> Function:
    import numba

    with _telling:
        _register_steps()
    function.__qualname__ = name
    try:
        return numba.njit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(function, nogil=True, **options)


def compiled_step(function: Function) -> Function:
    """Compile a function for compiled code to call. From Python, it runs as it is written."""
    _steps.append(function)
    return function


def announced(step: Function) -> Function:
    """Mark a step that takes so long to compile that the user should be told."""
    _announced.append(step)
    return step


def _register_steps() -> None:
    from numba.core import event
    from numba.extending import register_jitable

    class Announcer(event.Listener):
        def __init__(self, step: Function) -> None:
            self._step = step

        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func is self._step:
                explain_wait("Compiling the extraction for this processor: once, in 10 to 20 s")

        def on_end(self, ended: Any) -> None:
            pass

    options = dict(_OPTIONS)
    with contextlib.suppress(ImportError):  # It only saves time.
        from adk_rt.extract.linking import StepCompiler

        options["pipeline_class"] = StepCompiler
    while _steps:
        register_jitable(**options)(_steps.pop())
    while _announced:
        event.register("numba:compile", Announcer(_announced.pop()))


def warn_of_plain_code(fault: Exception) -> None:
    """Say that numba's internals are not as this package knows them."""
    import numba

    cause = f"{type(fault).__name__}: {fault}".splitlines()[0]
    warnings.warn(
        f"numba {numba.__version__} cannot build the fast extraction ({cause}), so plain code "
        "gives the same phases more slowly; install another version of numba",
        RuntimeWarning,
        stacklevel=1,
    )


def empty_aligned(shape: tuple[int, ...]) -> Floats32:
    """Return a float32 array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size].reshape(shape)


def aligned(values: NDArray[Any]) -> Floats32:
    """Return a copy, as `empty_aligned` makes one."""
    copy = empty_aligned(values.shape)
    copy[:] = values
    return copy
