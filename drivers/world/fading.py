"""How simulated channel coefficients move. Each process gives (symbols, users, coefficients) at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray, air_times, complex_normal


class FadingProcess(Protocol):
    def draw(self, start: int, count: int) -> ComplexArray:
        """Return the coefficients from air time `start` on. Time only moves forward."""


class GaussMarkov:
    """z(t) = α z(t − 1) + √(1 − α²) b(t), with a variance of 1."""

    def __init__(self, alpha: float, shape: tuple[int, int], random: np.random.Generator) -> None:
        self._alpha, self._random = alpha, random
        self._last = complex_normal(random, *shape)
        self._time: int | None = None  # so that a seed gives the same fades, however late they are first drawn

    def draw(self, start: int, count: int) -> ComplexArray:
        alpha = self._alpha
        values = complex_normal(self._random, count, *self._last.shape)
        kept = alpha ** (1 if self._time is None else max(start - self._time, 0))
        values[0] = kept * self._last + np.sqrt(1 - kept**2) * values[0]
        values[1:] *= np.sqrt(1 - alpha**2)
        # The recursion as a cumulative sum, in stretches over which α⁻ᵗ stays small.
        stretch = count if alpha == 1 else max(1, int(-5 / np.log(alpha)))
        for first in range(0, count, stretch):
            part = values[first : first + stretch].view(float)
            if first:
                part[0] += alpha * values[first - 1].view(float)
            decay = (alpha ** np.arange(len(part)))[:, None, None]
            part /= decay
            np.cumsum(part, axis=0, out=part)
            part *= decay
        self._last, self._time = values[-1].copy(), start + count - 1
        return values


class Jakes:
    """Scatterers all around a moving user: the autocorrelation is J₀(2π · doppler · lag)."""

    _RAYS = 64

    def __init__(self, doppler: float, shape: tuple[int, int], random: np.random.Generator) -> None:
        self._shape = shape
        self._frequencies = doppler * np.cos(np.pi * (np.arange(self._RAYS) + random.random()) / self._RAYS)
        self._amplitudes = complex_normal(random, self._RAYS, shape[0] * shape[1]) / np.sqrt(self._RAYS)

    def draw(self, start: int, count: int) -> ComplexArray:
        turns = np.exp(2j * np.pi * np.outer(air_times(start, count), self._frequencies))
        return (turns @ self._amplitudes).reshape(count, *self._shape)


@dataclass(frozen=True, eq=False)
class Knots:
    """Values (knots, users, coefficients) at even times, joined by straight lines."""

    first: int  # air time
    spacing: int
    values: ComplexArray

    def places(self, times: IntArray) -> tuple[IntArray, RealArray]:
        """Return the knot before each time, and the next knot's share."""
        place = np.minimum((times - self.first) / self.spacing, len(self.values) - 1)
        before = np.minimum(place.astype(int), len(self.values) - 2)
        return before, place - before

    def at(self, times: IntArray) -> ComplexArray:
        before, share = self.places(times)
        return (1 - share[:, None, None]) * self.values[before] + share[:, None, None] * self.values[before + 1]


class Knotted(ABC):
    """A process whose coefficients are the channel itself, on each tap and element."""

    @abstractmethod
    def knots(self, start: int, count: int) -> Knots:
        """Return knots that span these symbols."""

    def draw(self, start: int, count: int) -> ComplexArray:
        return self.knots(start, count).at(air_times(start, count))


class Trace(Knotted):
    """Measured snapshots (snapshots, users, coefficients)."""

    def __init__(self, snapshots: ComplexArray, symbols_per_snapshot: int) -> None:
        self._knots = Knots(0, symbols_per_snapshot, snapshots)
        self.length = (len(snapshots) - 1) * symbols_per_snapshot

    def knots(self, start: int, count: int) -> Knots:
        return self._knots
