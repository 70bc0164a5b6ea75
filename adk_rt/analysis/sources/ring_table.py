"""The templates' coefficients, which are most of an analysis's memory."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from adk_rt.base.arrays import Floats32

# The default model's table is smaller. A live search holds two tables while it is refitted.
_MAX_PLAIN_VALUES = 10_000_000
_LARGEST_STEP = 2**15 - 1


class RingTable:
    """For each ring, real and imaginary parts, shape (2, n_harmonics of that ring, n_kernels).

    A large table is held in 16 bits, which moves a map by about 1e-4 of its noise.
    """

    def __init__(self, n_values: int) -> None:
        self._is_plain = n_values <= _MAX_PLAIN_VALUES
        self._plain: list[Floats32] = []
        self._powers: list[Floats32] = []
        self._packed: list[tuple[NDArray[np.int16], Floats32]] = []  # With each kernel's step.

    def append(self, ring: Floats32) -> None:
        """Add the next ring outwards."""
        if self._is_plain:
            self._plain.append(ring)
            self._powers.append(_squared_moduli(ring))
        else:
            steps = np.maximum(np.abs(ring).max(axis=(0, 1)), 1e-30) / _LARGEST_STEP
            self._packed.append((np.rint(ring / steps).astype(np.int16), steps))

    def powers(self) -> Iterable[Floats32]:
        """Return the squared moduli, shape (n_harmonics, n_kernels) for each ring."""
        return self._powers if self._is_plain else map(_squared_moduli, self)

    def __len__(self) -> int:
        return len(self._plain or self._packed)

    def __getitem__(self, ring: int) -> Floats32:
        return self._plain[ring] if self._is_plain else np.multiply(*self._packed[ring])

    def __iter__(self) -> Iterator[Floats32]:
        return (self[ring] for ring in range(len(self)))


def _squared_moduli(parts: Floats32) -> Floats32:
    return np.einsum("pnk,pnk->nk", parts, parts)
