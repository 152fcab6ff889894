"""Noticing interference that repeats from block to block, as a tone does.

It leaks into the pilots' fit alike in every block, so it does not average out, and looks like a path.
"""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint

_MEMORY = 128  # blocks
_LEAST_SHARE = 0.1  # of one chain that must repeat; a tone gives the share of the blocks that do not null it
_DEVIATIONS = 4.0


class RepeatWatch:
    def __init__(self) -> None:
        self._last: ComplexArray = np.zeros((0, 0, 0), complex)
        self._repeated = self._whole = self._chance = 0.0

    @property
    def repeats(self) -> bool:
        return bool(self._repeated > _LEAST_SHARE * self._whole + _DEVIATIONS * np.sqrt(self._chance))

    def add(self, rest: ComplexArray, freedom: RealArray) -> None:
        """`rest` (blocks, symbols, chains) is what the pilots left of each block, whitened."""
        joined = np.concatenate([self._last, rest]) if self._last.shape[1:] == rest.shape[1:] else rest
        self._last, counts = rest[-1:], np.maximum(freedom[len(rest) + 1 - len(joined) :], 1)
        energies = np.sum(abs(joined) ** 2, axis=(1, 2))
        shared = np.sum(abs(adjoint(joined[1:]) @ joined[:-1]) ** 2, axis=(1, 2))
        by_chance, kept = energies[1:] * energies[:-1] / counts, np.exp(-len(rest) / _MEMORY)
        self._repeated = kept * self._repeated + float(np.sum(shared - by_chance))
        self._whole = kept * self._whole + float(counts @ counts)
        self._chance = kept**2 * self._chance + float(by_chance @ by_chance) / rest.shape[2] ** 2
