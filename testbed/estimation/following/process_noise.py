"""Learning process noises from the filter's own corrections.

While a noise is right, the corrections to its state are white, so their running sum has a known variance. Too little
noise makes them agree and the sum too large; too much makes them alternate. The log of the noise moves by the excess.
"""

import numpy as np

from drivers.support.numerics import BoolArray, RealArray

_MOST_LOG_STEP = 1.5
_NOISE_RATE = 0.6  # of learning a noise, for each time constant of its state
_MOST_NOISE_RATE = 0.0039  # a block; a quickly corrected state would otherwise learn from chance
_NOISE_MEMORY = 170.0  # blocks over which corrections are summed at the most


class ProcessNoise:
    """Rows of noises, as variances a symbol."""

    def __init__(self, width: int) -> None:
        self._table = np.zeros((3, 0, width))  # the noises, the running sums, and their expected squares

    @property
    def levels(self) -> RealArray:
        return self._table[0]

    def add(self, levels: RealArray) -> None:
        self._table = np.concatenate([self._table, np.stack([levels, 0 * levels, 0 * levels])[:, None]], axis=1)

    def keep(self, kept: BoolArray) -> None:
        self._table = self._table[:, kept]

    def learn(
        self, corrections: RealArray, reductions: RealArray, variances: RealArray, least: RealArray, most: RealArray
    ) -> None:
        """`corrections` to the states and `reductions` of their `variances` are (blocks, rows, width)."""
        levels, sums, expected = self._table
        # Sums forget as fast as the filter does.
        forgetting = np.clip(reductions.mean(axis=0) / (variances + 1e-300), 1 / _NOISE_MEMORY, 4)
        kept = (1 + forgetting) ** -np.arange(1, len(corrections) + 1)[:, None, None]
        running = (sums + np.cumsum(corrections / kept, axis=0)) * kept
        chance = (expected + np.cumsum(reductions / kept**2, axis=0)) * kept**2
        excess = np.sum((running**2 - chance) / (chance + 1e-300), axis=0)
        rate = np.minimum(_NOISE_RATE * forgetting, _MOST_NOISE_RATE)
        levels[:] = np.clip(levels * np.exp(np.minimum(rate * excess, _MOST_LOG_STEP)), least, most)
        sums[:], expected[:] = running[-1], chance[-1]
