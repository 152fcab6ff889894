"""What the rows of a sounding are. Nothing behind a basis knows whether they are taps or subcarriers."""

from abc import ABC, abstractmethod

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray
from drivers.waveform.pulse import raised_cosine

_SHIFTS = np.array([0, 1e-4, -1e-4])[:, None, None]  # of a delay, for the pulse's slope


class Basis(ABC):
    """Delays count in units of 1 / bandwidth.

    A tracker may work on fewer rows than a sounding has: the modes that one user's channel takes. `len` counts those,
    and `reduce` and `expand` go between the two. Arrays are (…, rows, chains or elements).
    """

    unit_s: float | None  # of a delay, where delays can be told
    relative = False  # delays and Doppler shifts can be known only against the strongest path's

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def signatures(self, delays: RealArray) -> ComplexArray:
        """Return what paths of these delays leave on each row, and its derivative by the delay: (2, rows, delays)."""

    @abstractmethod
    def delay_of(self, row: int) -> float: ...

    @abstractmethod
    def delays_near(self, row: int) -> RealArray:
        """Return the delays that a path which shows on this row may have."""

    def for_one_user(self) -> "Basis":
        return self

    def learn(self, white: ComplexArray) -> IntArray | None:
        """Note a block whose noise is white. If the modes change, return each one's old place, or −1 for a new one."""
        return None

    def reduce(self, values: ComplexArray, variances: RealArray) -> tuple[ComplexArray, RealArray]:
        return values, variances

    def expand(self, channels: ComplexArray) -> ComplexArray:
        return channels


class Taps(Basis):
    """A raised-cosine pulse spreads a path over taps that are one symbol apart."""

    def __init__(self, count: int, rolloff: float, symbol_rate_hz: float | None) -> None:
        self._count, self._rolloff = count, rolloff
        self.unit_s = 1 / symbol_rate_hz if symbol_rate_hz and count > 1 else None

    def __len__(self) -> int:
        return self._count

    def signatures(self, delays: RealArray) -> ComplexArray:
        if self._count == 1:
            return np.array([1.0, 0.0])[:, None, None].repeat(len(delays), axis=2)
        here, later, earlier = raised_cosine(np.arange(self._count)[:, None] - delays - _SHIFTS, self._rolloff)
        return np.array([here, (later - earlier) / (2 * _SHIFTS[1])])

    def delay_of(self, row: int) -> float:
        return float(row)

    def delays_near(self, row: int) -> RealArray:
        return (row + np.linspace(-3, 3, 241)).clip(-0.3, self._count - 0.7) if self._count > 1 else np.zeros(1)


def with_rows(array: np.ndarray, places: IntArray, new: np.ndarray | float = 0, axis: int = 0) -> np.ndarray:
    """Return an array whose rows follow a change of the modes, as `Basis.learn` gives it."""
    rows = np.empty((len(places), *np.moveaxis(array, axis, 0).shape[1:]), array.dtype)
    rows[places >= 0], rows[places < 0] = np.moveaxis(array, axis, 0)[places[places >= 0]], new
    return np.ascontiguousarray(np.moveaxis(rows, 0, axis))
