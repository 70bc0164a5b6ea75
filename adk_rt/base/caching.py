"""Values that are computed once for each object."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """As Python 3.12's. In 3.11 all objects share a lock, so one analysis would hold up another."""

    def __init__(self, method: Callable[[Any], T]) -> None:
        super().__init__(method)
        self.lock = contextlib.nullcontext()
