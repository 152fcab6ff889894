"""Records of a run whose memory does not grow with its length."""

import copy
from typing import Generic, TypeVar

import numpy as np

from drivers.support.numerics import BoolArray, IntArray, RealArray

_BINS = 4096
Item = TypeVar("Item")


def steady_mean(values: RealArray, spans: IntArray) -> float | None:
    """Return the mean over the last fifth of the symbols."""
    weights = np.clip(np.cumsum(spans) - 0.8 * np.sum(spans), 0, spans) * np.isfinite(values)
    return float(np.nansum(values * weights) / weights.sum()) if weights.sum() else None


def steady_part(weights: RealArray, settled: BoolArray) -> BoolArray:
    """Tell which rows come after the first fifth of the weight, and are `settled` if any of those is."""
    late = 5 * np.cumsum(weights) > np.sum(weights) * (1 + 1e-9)
    return late & settled if (late & settled).any() else late


class Binned:
    """Sums over bins of tracked symbols. The bins double in width whenever they run out."""

    def __init__(self, columns: int, width: int, bins: int = _BINS) -> None:
        self._width, self._sums, self._last = width, np.zeros((bins, columns)), np.full(bins, -1, np.int64)

    def add(self, tracked: IntArray, symbols: IntArray, rows: RealArray) -> None:
        while (tracked[-1] - 1) // self._width >= len(self._last):
            self._sums = np.concatenate([self._sums[::2] + self._sums[1::2], 0 * self._sums[::2]])
            self._last = np.concatenate(
                [np.maximum(self._last[::2], self._last[1::2]), np.full(len(self._last) // 2, -1)]
            )
            self._width *= 2
        bins = (tracked - 1) // self._width
        np.add.at(self._sums, bins, rows)
        np.maximum.at(self._last, bins, symbols)

    def filled(self) -> tuple[IntArray, RealArray]:
        return self._last[self._last >= 0], self._sums[self._last >= 0]


class Thinned:
    """At most `cap` rows, evenly spread over the tracked symbols, and always the newest."""

    def __init__(self, cap: int, shape: tuple[int, ...], stride: int, dtype: type = np.complex64) -> None:
        self._stride, self._count = stride, 0
        self._tracked, self._symbols = np.zeros(cap, np.int64), np.zeros(cap, np.int64)
        self._rows: np.ndarray = np.empty((cap, *shape), dtype)

    def blank_copy(self) -> "Thinned":
        """Return a record with the same rows so far, all NaN."""
        other = copy.copy(self)
        vars(other).update(
            _tracked=self._tracked.copy(), _symbols=self._symbols.copy(), _rows=np.empty_like(self._rows)
        )
        other.kept()[1][:] = np.nan
        return other

    def _wanted(self, tracked: IntArray) -> IntArray:
        """Return the last row in each stride."""
        strides = np.append((tracked - 1) // self._stride, -1)
        return (strides[1:] != strides[:-1]).nonzero()[0]

    def add(self, tracked: IntArray, symbols: IntArray, rows: np.ndarray) -> None:
        while True:
            replaced = (
                self._count and (self._tracked[self._count - 1] - 1) // self._stride == (tracked[0] - 1) // self._stride
            )
            first, new = self._count - bool(replaced), self._wanted(tracked)
            if first + len(new) <= len(self._tracked):
                break
            self._stride *= 2
            kept = self._wanted(self._tracked[: self._count])
            for place, old in enumerate(kept):  # row by row, so that no second copy is ever held
                self._tracked[place], self._symbols[place], self._rows[place] = (
                    self._tracked[old],
                    self._symbols[old],
                    self._rows[old],
                )
            self._count = len(kept)
        self._count = first + len(new)
        part = slice(first, self._count)
        self._tracked[part], self._symbols[part], self._rows[part] = tracked[new], symbols[new], rows[new]

    def kept(self) -> tuple[IntArray, np.ndarray]:
        return self._symbols[: self._count], self._rows[: self._count]


class Sampled(Generic[Item]):
    """Half of `cap` to `cap` items, evenly spread over all that were offered."""

    def __init__(self, cap: int) -> None:
        self._cap, self._stride, self._offered, self.items = cap, 1, 0, list[Item]()

    def wants_next(self) -> bool:
        """Count an offer, and say whether to add it to `items`."""
        if len(self.items) >= self._cap:
            self._stride, self.items = 2 * self._stride, self.items[::2]
        self._offered += 1
        return (self._offered - 1) % self._stride == 0
