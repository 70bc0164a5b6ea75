"""A scatter that the bins share, as records: a large one now and then, and small updates."""

import zlib
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from adk_rt.observation import MAX_UPDATES, Observation, Scatter, VisibilityScatter
from adk_rt.store.records import Record, raw_bytes

POOLED, VISIBILITIES = "pooled", "visibilities"
#: The name of each scatter's records, and its field in an `Observation`.
_FIELDS = {POOLED: "pooled_scatter", VISIBILITIES: "visibility_scatter"}
# New frames change every value, so a sample tells one part from another.
_SAMPLED_EVERY = 101

_Parts = list[NDArray[Any]]


def describe(observation: Observation) -> dict[str, Any]:
    """Return what a summary says of the scatters."""
    stated: dict[str, Any] = {
        kind: {"parts": list(map(_stamp, parts))}
        for kind in _FIELDS
        if (parts := _parts(observation, kind))
    }
    if observation.visibility_scatter is not None:
        stated[VISIBILITIES]["freedom"] = observation.visibility_scatter.freedom
    return stated


def encode(observation: Observation, since: Observation | None) -> dict[str, Record]:
    """Return the records that have changed. Those that have lapsed are left empty."""
    records = {POOLED: Record()} if since is None else {}
    for kind in _FIELDS:
        new, old = (
            dict(zip(_names(kind), _parts(each, kind), strict=False))
            for each in (observation, since)
        )
        records |= {name: Record() for name in old if name not in new}
        for name, part in new.items():
            if part is not old.get(name):
                records[name] = Record(arrays={"scatter" if name == kind else "rows": part})
    return records


def needed(summary: Mapping[str, Any], previous: Observation | None) -> set[str]:
    """Name the records to fetch, with those that may be added meanwhile."""
    return {
        name for kind in _FIELDS for name in _names(kind)[len(_reusable(summary, previous, kind)) :]
    }


def decode(
    summary: Mapping[str, Any], records: Mapping[str, Record], previous: Observation | None
) -> tuple[Scatter | None, VisibilityScatter | None]:
    """Undo `encode`, sharing what has not changed with an earlier revision."""

    def parts_of(kind: str) -> _Parts:
        parts = _reusable(summary, previous, kind)
        for name in _names(kind)[len(parts) : len(summary[kind]["parts"])]:
            parts.append(records[name].arrays["scatter" if name == kind else "rows"])
        return parts

    pooled = visibilities = None
    if POOLED in summary:
        base, *updates = parts_of(POOLED)
        pooled = Scatter(base, updates=tuple(updates))
    elif "scatter" in records[POOLED].arrays:  # Before format 3, no summary named it.
        pooled = Scatter(records[POOLED].arrays["scatter"])
    if VISIBILITIES in summary:
        (base, *updates), freedom = parts_of(VISIBILITIES), summary[VISIBILITIES]["freedom"]
        visibilities = VisibilityScatter(base, freedom, updates=tuple(updates))
    return pooled, visibilities


def _names(kind: str) -> list[str]:
    return [kind, *(f"{kind}:{n}" for n in range(1, 1 + MAX_UPDATES))]


def _reusable(summary: Mapping[str, Any], previous: Observation | None, kind: str) -> _Parts:
    parts, stamps = _parts(previous, kind), summary[kind]["parts"] if kind in summary else []
    return parts if list(map(_stamp, parts)) == stamps[: len(parts)] else []


def _parts(observation: Observation | None, kind: str) -> _Parts:
    scatter = observation and getattr(observation, _FIELDS[kind])
    return [scatter.base, *scatter.updates] if scatter else []


def _stamp(part: NDArray[Any]) -> int:
    return zlib.crc32(raw_bytes(part.ravel()[1::_SAMPLED_EVERY]))
