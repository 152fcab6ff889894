"""Square QAM with Gray labels and a mean power of 1."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray

_BITS = {"qpsk": 2, "16qam": 4, "64qam": 6}


@dataclass(frozen=True)
class Constellation:
    name: str

    @property
    def bits(self) -> int:
        return _BITS[self.name]

    @property
    def side(self) -> int:
        return 1 << (self.bits // 2)

    @property
    def spacing(self) -> float:
        """The distance between neighbouring points."""
        return float(np.sqrt(6 / (self.side**2 - 1)))

    def points(self, indices: IntArray) -> ComplexArray:
        row, column = np.divmod(indices, self.side)
        return (column + 1j * row - (self.side - 1) * (1 + 1j) / 2) * self.spacing

    def nearest(self, symbols: ComplexArray) -> IntArray:
        row, column = (
            np.clip(np.round(part / self.spacing + (self.side - 1) / 2), 0, self.side - 1).astype(np.int64)
            for part in (symbols.imag, symbols.real)
        )
        return row * self.side + column

    def bit_errors(self, first: IntArray, second: IntArray) -> IntArray:
        """Count the bits in which the Gray labels of two sets of indices differ."""
        row, column = np.divmod(first ^ second, self.side)
        return np.bitwise_count(row ^ (row >> 1)).astype(np.int64) + np.bitwise_count(column ^ (column >> 1))
