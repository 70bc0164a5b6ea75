"""An observation as named records. Earlier formats are the same with fewer of them.

The format is promised for ever, so its names are spelt out here and not taken from the classes.
A release may add a record, a field or an array, if it can do without it when reading.
"""

import re
import zlib
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from adk_rt.observation import (
    Bin,
    Check,
    FrameCounts,
    Input,
    Monitor,
    Observation,
)
from adk_rt.optics.geometry import Geometry
from adk_rt.optics.model import KernelModel
from adk_rt.settings.geometry import bin_width_deg, width_for_reach_deg
from adk_rt.settings.schema import Section, Settings
from adk_rt.store import north, scatter_records
from adk_rt.store.bin_records import decode_bin, encode_bin
from adk_rt.store.records import Record, raw_bytes

SUMMARY, GEOMETRY, MONITOR, RESUME = "summary", "geometry", "monitor", "resume"

# Each bin says so itself, since a commit adds new bins to those that an earlier release stored.
_NORTH = {"north": "icrs"}
_ID = re.compile(r"[\w-]+")
_SUMMARY_FIELDS = ("first_frame_s", "last_frame_s", "timed", "state", "revision", "simulated")
_GEOMETRY_FIELDS = ("wavelength_m", "plate_scale_mas", "size_px", "window_radius_px", "mirrored")
_MODEL_ARRAYS = ("apertures", "baselines_m", "redundancy", "kernel_matrix")
_MONITOR_ARRAYS = ("timeline", "kept_image", "rejected_image", "samples")
_WRAPS = ("wraps", "stratum_wraps")


def encode(observation: Observation, since: Observation | None = None) -> dict[str, Record]:
    """Return an observation's records; with `since`, an earlier revision, only those that changed.

    The summary lists the bins, so a record that it does not name is ignored.
    """
    records = {
        SUMMARY: _encode_summary(observation),
        MONITOR: Record(
            arrays=_pick(observation.monitor, _MONITOR_ARRAYS) | _pick(observation, _WRAPS)
        ),
        RESUME: Record(arrays={name: np.asarray(a) for name, a in observation.resume.items()}),
    }
    geometry = observation.geometry
    if since is None or geometry is not since.geometry:
        records[GEOMETRY] = Record(
            _pick(geometry, _GEOMETRY_FIELDS), _pick(geometry.model, _MODEL_ARRAYS)
        )
    records |= scatter_records.encode(observation, since)
    unchanged = set(since.bins if since else ())
    for bin_ in observation.bins:
        if bin_ not in unchanged:
            fields, arrays = encode_bin(bin_)
            records[_bin_name(bin_.key)] = Record(fields | _NORTH, arrays)
    return records


def records_needed(summary: Record, previous: Observation | None) -> set[str]:
    """Name the records that `decode` needs, given what it can take from an earlier revision."""
    geometry, bins = _reusable(summary, previous)
    names = {_bin_name(key) for key, *_ in summary.fields["bins"] if key not in bins}
    names |= {SUMMARY, MONITOR, RESUME} | scatter_records.needed(summary.fields, previous)
    return names | (set() if geometry else {GEOMETRY})


def decode(records: Mapping[str, Record], previous: Observation | None = None) -> Observation:
    """Undo `encode`, sharing the geometry and the unchanged bins with an earlier revision."""
    summary = records[SUMMARY].fields
    if not _ID.fullmatch(summary["id"]):
        raise ValueError("its id is not a name")
    geometry, bins = _reusable(records[SUMMARY], previous)
    monitor, resume = records[MONITOR].arrays, records[RESUME].arrays
    settings, warnings = decode_settings(summary["settings"]), tuple(summary["warnings"])
    fresh = {key: records[_bin_name(key)] for key, *_ in summary["bins"] if key not in bins}
    bins |= {key: decode_bin(record) for key, record in fresh.items()}
    unmarked = [bins[key] for key, record in fresh.items() if "north" not in record.fields]
    turned = north.bins_in_icrs(unmarked, settings)
    bins |= {bin_.key: bin_ for bin_ in turned}
    geometry = geometry or _decode_geometry(records[GEOMETRY])
    if "north" not in summary:
        resume = north.resume_in_icrs(resume, settings)
        settings = _with_first_width(settings, geometry)
    if turned and settings.instrument.angle_offset_deg:
        warnings += (north.REMEASURE,)
    pooled_scatter, visibility_scatter = scatter_records.decode(summary, records, previous)
    return Observation(
        id=summary["id"],
        settings=settings,
        geometry=geometry,
        bins=tuple(bins[key] for key, *_ in summary["bins"]),
        pooled_scatter=pooled_scatter,
        counts=decode_counts(summary["counts"]),
        given_angles=summary.get("given_angles", False),
        keywords=summary["keywords"],
        warnings=warnings,
        inputs=tuple(Input(*each[:3]) for each in summary.get("inputs", ())),
        checks=tuple(Check(*check) for check in summary.get("checks", ())),
        visibility_scatter=visibility_scatter,
        monitor=Monitor(**{name: monitor[name] for name in _MONITOR_ARRAYS if name in monitor}),
        resume=resume,
        wraps=monitor.get("wraps"),
        stratum_wraps=monitor.get("stratum_wraps"),
        **{name: summary[name] for name in _SUMMARY_FIELDS},
    )


def _with_first_width(settings: Settings, geometry: Geometry) -> Settings:
    """State the bins' width where release 0.1 chose it for a search past the model's reach."""
    reach_mas = settings.search.max_separation_mas
    if settings.bins.width_deg is not None or reach_mas is None:
        return settings
    width_deg = max(width_for_reach_deg(reach_mas, geometry), 0.01)
    is_same = width_deg == bin_width_deg(settings, geometry)
    return settings if is_same else settings.changed(bins={"width_deg": width_deg})


def decode_settings(stored: Mapping[str, Any]) -> Settings:
    """Return stored settings, less the keys that a later release has added."""
    return Settings.model_validate(known_settings(Settings, stored))


def known_settings(section: type[Section], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a stored table that this release knows, at every depth."""
    known = {name: value for name, value in stored.items() if name in section.model_fields}
    for name, value in known.items():
        annotation: Any = section.model_fields[name].annotation
        inner = (get_args(annotation) or [annotation])[0]  # It may be optional, or a list's.
        if isinstance(value, Mapping) and inner is not str:  # A section, not a dict.
            known[name] = known_settings(inner, value)
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            known[name] = [known_settings(inner, entry) for entry in value]
    return known


def decode_counts(stored: Mapping[str, Any]) -> FrameCounts:
    """Return the counts of a summary."""
    return FrameCounts(stored["read"], stored["kept"], stored["dropped"], stored["rejected"])


def _encode_summary(observation: Observation) -> Record:
    counts = observation.counts
    fields = {
        "id": observation.id,
        **_NORTH,
        **{name: getattr(observation, name) for name in _SUMMARY_FIELDS},
        "settings": observation.settings.model_dump(warnings=False),
        "counts": {
            "read": counts.read,
            "kept": counts.kept,
            "dropped": dict(counts.dropped),
            "rejected": dict(counts.rejected),
        },
        "given_angles": observation.given_angles,
        "keywords": dict(observation.keywords),
        "warnings": observation.warnings,
        "inputs": [(each.role, each.name, each.sha256) for each in observation.inputs],
        "checks": [(check.name, check.passed, check.message) for check in observation.checks],
        "bins": [_stamp(bin_) for bin_ in observation.bins],
        **scatter_records.describe(observation),
    }
    return Record(fields)


def _reusable(
    summary: Record, previous: Observation | None
) -> tuple[Geometry | None, dict[str, Bin]]:
    fields = summary.fields
    if previous is None or previous.id != fields["id"] or previous.revision > fields["revision"]:
        return None, {}
    stamps = {tuple(stamp[:3]) for stamp in fields["bins"]}
    return previous.geometry, {b.key: b for b in previous.bins if _stamp(b) in stamps}


def _stamp(bin_: Bin) -> tuple[str, int, int]:
    """Return what tells one state of a bin from every other."""
    return bin_.key, bin_.count, zlib.crc32(raw_bytes(bin_.mean_phases))


def _bin_name(key: str) -> str:
    return f"bin:{key}"


def _decode_geometry(record: Record) -> Geometry:
    model = KernelModel(**{name: record.arrays[name] for name in _MODEL_ARRAYS})
    return Geometry(model, **{name: record.fields[name] for name in _GEOMETRY_FIELDS})


def _pick(owner: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(owner, name)) is not None}
