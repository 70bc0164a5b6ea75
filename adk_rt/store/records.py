"""Records: JSON fields with named arrays, the unit of both the store and the observation file."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.errors import InputError

FORMAT = 3

_LENGTH_BYTES = 4


@dataclass(frozen=True, eq=False)
class Record:
    """Part of an observation. Readers ignore fields and arrays that they do not know."""

    fields: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def describe(self) -> dict[str, Any]:
        """Return all but the arrays' values: the fields, and each array's type, shape and CRC."""
        arrays = [
            {
                "name": name,
                "dtype": array.dtype.newbyteorder("<").str,
                "shape": array.shape,
                "crc32": zlib.crc32(raw_bytes(array)),
            }
            for name, array in self.arrays.items()
        ]
        return {"fields": self.fields, "arrays": arrays}


def raw_bytes(array: NDArray[Any]) -> memoryview:
    """Return an array's values, little-endian, in C order, and if possible with no copy."""
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8).data


def rebuild_array(description: Mapping[str, Any], raw: bytes | memoryview) -> NDArray[Any]:
    """Return the array that one entry of `Record.describe` stands for, given its raw bytes."""
    if zlib.crc32(raw) != description["crc32"]:
        raise ValueError(f"{description['name']} fails its checksum")
    return np.frombuffer(raw, description["dtype"]).reshape(description["shape"]).copy()


def to_json(document: object) -> bytes:
    """Return ASCII JSON, with NumPy's scalars as plain ones."""

    def plain(value: object) -> object:
        return value.item() if isinstance(value, np.generic) else str(value)

    return json.dumps(document, default=plain, separators=(",", ":")).encode()


def pack(record: Record) -> bytes:
    """Return one value: the description's length, the description, then each array's bytes."""
    description = to_json(record.describe())
    length = len(description).to_bytes(_LENGTH_BYTES, "little")
    return b"".join([length, description, *map(raw_bytes, record.arrays.values())])


def unpack(value: bytes) -> Record:
    """Undo `pack`."""
    end = _LENGTH_BYTES + int.from_bytes(value[:_LENGTH_BYTES], "little")
    description = json.loads(value[_LENGTH_BYTES:end])
    arrays = {}
    for entry in description["arrays"]:
        start, end = end, end + np.dtype(entry["dtype"]).itemsize * int(np.prod(entry["shape"]))
        arrays[entry["name"]] = rebuild_array(entry, memoryview(value)[start:end])
    return Record(description["fields"], arrays)


def check_format(found: int, what: str) -> None:
    """Refuse what a later release wrote in a format of its own."""
    if found > FORMAT:
        raise InputError(
            f"{what} has format {found}, from a newer version of adk-rt, and this one reads up "
            f"to format {FORMAT}; upgrade adk-rt"
        )


@contextmanager
def reporting_damage(what: str, remedy: str) -> Iterator[None]:
    """Turn a failure to decode into one line for the user."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, zlib.error) as error:
        cause = str(error).strip('"') or "it is cut short"
        if isinstance(error, KeyError) and "not found" not in cause:
            cause += " is missing"
        raise InputError(f"{what} is damaged ({cause.splitlines()[0]:.100}); {remedy}") from None
