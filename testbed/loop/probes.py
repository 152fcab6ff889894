"""Which blocks are kept from the trackers, so that they can be scored on them."""

import numpy as np

from drivers.support.numerics import ComplexArray

_RANDOM_IN_A_ROW = 4  # before each tracker has one block through its data beams
_STREAM = 0x9B0  # keeps the probes' numbers apart from all others that the seed gives


class Probes:
    """They come at uneven times, so that they keep step with no sweep and with no tracker's turn."""

    def __init__(self, share: float, seed: int, trackers: int) -> None:
        self._random, self._cycle = np.random.default_rng([seed, _STREAM]), _RANDOM_IN_A_ROW + trackers
        self._usual_gap = max(_RANDOM_IN_A_ROW / (share * self._cycle) - 1, 0.5) if share else np.inf
        self.blocks_left, self._taken = self._usual_gap, 0  # that trackers get before the next one

    def take(self) -> int | None:
        """Return the number of the tracker whose data beams the block has, or None for random weights."""
        place, self._taken = self._taken % self._cycle - _RANDOM_IN_A_ROW, self._taken + 1
        self.blocks_left = max(self.blocks_left, -1) + self._usual_gap * self._random.uniform(0.5, 1.5)
        return None if place < 0 else place

    def weights(self, elements: int, chains: int) -> ComplexArray:
        return np.exp(2j * np.pi * self._random.random((1, elements, chains))) / np.sqrt(elements)
