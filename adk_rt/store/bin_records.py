"""One bin as a record, with its slices and its strata. The names are those of docs/formats.md."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adk_rt.observation import Bin, Slices, lower_triangle, symmetric_matrix
from adk_rt.store.records import Record

Arrays = dict[str, NDArray[Any]]

_ARRAYS = ("mean_phases", "scatter_diagonal", "image")
_FIELDS = ("index", "count", "angle_deg", "spread_deg", "time_s", "start_s", "end_s")
_PASSAGE = "visit"  # The stored name of `Bin.passage`.
_STRATA = "strata_"
# The count, the time, the angle and the star's columns.
_SLICE_COLUMNS = 7


def encode_bin(bin_: Bin) -> tuple[dict[str, Any], Arrays]:
    """Return a bin's fields and arrays. The strata's arrays are joined: a file has an HDU each."""
    fields = {name: getattr(bin_, name) for name in _FIELDS} | {_PASSAGE: bin_.passage}
    arrays = {name: getattr(bin_, name) for name in _ARRAYS}
    if bin_.scatter is not None:
        arrays["scatter"] = lower_triangle(bin_.scatter)
    if (slices := bin_.slices) is not None:
        fields |= {"slice_s": slices.length_s, "n_slices": len(slices.count)}
        columns = [slices.count, slices.time_s, slices.angle_deg, slices.star, slices.phases]
        if slices.visibilities is not None:
            columns += [slices.visibilities.real, slices.visibilities.imag]
        arrays["slices"] = np.column_stack(columns)
    if bin_.strata:
        strata = [part and encode_bin(part) for part in bin_.strata]
        fields["strata"] = [part and part[0] for part in strata]
        held = [part[1] for part in strata if part]
        for name in held[0]:
            join = np.concatenate if name == "slices" else np.stack
            arrays[_STRATA + name] = join([each[name] for each in held])
    return fields, arrays


def decode_bin(record: Record) -> Bin:
    """Undo `encode_bin`."""
    fields, arrays = record.fields, record.arrays
    stored = {**fields, **arrays}
    bin_ = Bin(
        passage=fields[_PASSAGE],
        scatter=symmetric_matrix(arrays["scatter"]) if "scatter" in arrays else None,
        slices=_decode_slices(record) if "slices" in arrays else None,
        **{name: stored[name] for name in _FIELDS + _ARRAYS},
    )
    if "strata" not in fields:
        return bin_
    held = [part for part in fields["strata"] if part]
    joined: dict[str, Any] = {
        name.removeprefix(_STRATA): array for name, array in arrays.items() if _STRATA in name
    }
    joined["slices"] = np.split(joined["slices"], np.cumsum([part["n_slices"] for part in held]))
    parts = (
        decode_bin(Record(part, {name: each[n] for name, each in joined.items()}))
        for n, part in enumerate(held)
    )
    return replace(bin_, strata=tuple(next(parts) if part else None for part in fields["strata"]))


def _decode_slices(record: Record) -> Slices:
    table, n_baselines = record.arrays["slices"], len(record.arrays["mean_phases"])
    stamps, phases, real, imaginary = np.hsplit(table, _SLICE_COLUMNS + n_baselines * np.arange(3))
    return Slices(
        stamps[:, 0].astype(np.int64),
        stamps[:, 1],
        stamps[:, 2],
        stamps[:, 3:],
        phases,
        real + 1j * imaginary if real.size else None,
        record.fields["slice_s"],
    )
