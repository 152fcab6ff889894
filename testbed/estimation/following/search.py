"""Finding paths in the innovations.

Each direction keeps a score, the running log-likelihood ratio of a weak path there. A direction that scores is stared
at. A path is born once those looks add up in phase at some Doppler shift.
"""

from collections import deque

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.following.belief import NewPath
from testbed.estimation.following.grid import Grid

_WEAK = 1.5  # the SNR of one look at the path that the scores test for
_SUSPECT = 2.5
_FALSE_BIRTH, _FALSE_FIRST_BIRTH = 1e-7, 1e-12
_WINDOW = 48  # blocks


class Search:
    def __init__(self, grid: Grid, taps: int, captures: bool, stares: bool) -> None:
        self._window = _WINDOW if stares else 3 * _WINDOW
        self._grid, self._captures, self.scores = grid, captures, np.zeros(len(grid))
        self._best_looks = np.zeros((taps, len(grid)))
        self._history: deque[tuple[RealArray, ComplexArray, RealArray]] = deque()
        self._thresholds = gammainccinv(taps, [_FALSE_BIRTH, _FALSE_FIRST_BIRTH])

    def add(self, times: RealArray, responses: ComplexArray, pulls: ComplexArray, precisions: ComplexArray) -> None:
        """Take some blocks' responses (blocks, beams, directions), with their S⁻¹e and S⁻¹ for each tap."""
        conjugate = responses.conj()
        matches = pulls.astype(np.complex64) @ conjugate
        looks = np.sum((conjugate[:, None] * (precisions.astype(np.complex64) @ responses[:, None])).real, axis=2).clip(
            0
        )
        best = looks.max(axis=0)
        fading = 1 - min(len(times) * responses.shape[1] / (20 * len(self._grid)), 0.5)
        self._best_looks = np.maximum(best, fading * self._best_looks if self._best_looks.any() else best.max())
        power = (_WEAK / np.maximum(self._best_looks, 1e-30)).astype(np.float32)
        snr = power * looks
        evidence = np.sum((matches.real**2 + matches.imag**2) * power / (1 + snr) - np.log1p(snr), axis=(0, 1))
        self.scores = np.maximum(np.minimum(self.scores, 4 + self.scores / 2) + evidence, 0)
        self._history.append((times, matches, looks))
        while sum(len(each[0]) for each in self._history) - len(self._history[0][0]) >= self._window:
            self._history.popleft()

    def suspects(self, count: int) -> list[tuple[float, int]]:
        """Return the best scores with their directions, no two in one beam."""
        scores, found = self.scores.copy(), list[tuple[float, int]]()
        while len(found) < count and scores[best := int(scores.argmax())] > _SUSPECT:
            found.append((float(scores[best]), best))
            scores[self._grid.near(self._grid.cosines[best], 2.1)] = 0
        return found

    def new_path(self, now: float, first: bool) -> NewPath | None:
        for _, suspect in self.suspects(2):
            if path := self._confirm(suspect, now, first):
                self._history.clear()
                self.scores = np.minimum(self.scores, _SUSPECT + 0.1 * np.log1p(self.scores))
                self.scores[self._grid.near(path.cosines, 2.1)] = 0
                return path
        return None

    def _confirm(self, suspect: int, now: float, first: bool) -> NewPath | None:
        if not self._history:
            return None
        grid = self._grid
        cells = grid.near(grid.cosines[suspect], 1.5)
        times = np.concatenate([each[0] for each in self._history]) - now
        matches, looks = (np.concatenate([each[part][..., cells] for each in self._history]) for part in (1, 2))
        known, weights = looks.sum(axis=0) + 1e-30, looks.sum(axis=(1, 2))
        if weights.sum() < 5 * weights.max() or not weights.any():
            return None
        if first and self._captures:  # nothing gives the captures a common phase yet
            energy = np.sum(abs(matches) ** 2, axis=(0, 1)) / known.sum(axis=0)
            if energy.max() < self._thresholds[1] / 3:
                return None
            power = energy.max() * 5 / known[:, energy.argmax()].mean()
            return NewPath(
                np.zeros(len(known)), 4 * power, 0.0, 1e-6, grid.cosines[cells[energy.argmax()]], 0.4 * grid.steps
            )
        size = 8 * self._window
        laid = np.zeros((size, *known.shape), np.complex64)
        np.add.at(laid, np.round(times).astype(np.int64) % size, matches)
        sums = fft.fft(laid, axis=0)
        evidence = np.sum((sums.real**2 + sums.imag**2) / known, axis=1)
        turns = 2 * np.pi * np.fft.fftfreq(size)
        # Evenly spaced looks cannot tell a turn from its aliases, so the slowest wins a tie.
        line, cell = np.unravel_index((evidence * (1 - 0.02 * abs(turns[:, None]))).argmax(), evidence.shape)
        if evidence[line, cell] < self._thresholds[int(first)]:
            return None
        turn = float(turns[line])
        spread = np.average((times - np.average(times, weights=weights)) ** 2, weights=weights)
        gains, gain_variance = sums[line, :, cell] / known[:, cell], float(np.mean(1 / known[:, cell]))
        return NewPath(
            gains,
            gain_variance + 0.2 * float(np.mean(abs(gains) ** 2)),
            turn,
            float(1 / (evidence[line, cell] * spread) + 2e-4),
            grid.cosines[cells[cell]],
            0.4 * grid.steps,
        )
