"""Compressed sensing from random beams (Alkhateeb, Leus and Heath, ICASSP 2015)."""

from collections import deque

import numpy as np

from drivers.support.numerics import ComplexArray
from testbed.estimation.baselines.common import options_of, whitened
from testbed.estimation.setup import TrackerSetup


class OrthogonalMatchingPursuit:
    """Fits at most `paths` paths to the last `measurements` outputs of beams with random phases. Their directions
    are on a grid `oversampling` times finer than the DFT's.

    Two things keep the contest fair. Each block is whitened, which cancels an interferer that the chains share. And
    each path has a Doppler shift, without which the older measurements would be of no use.
    """

    defaults: dict[str, float] = {"measurements": 64, "paths": 8, "oversampling": 4}
    grid = [
        {"measurements": 64},
        {"measurements": 24},
        *({"measurements": count, "paths": paths, "oversampling": 16} for count, paths in ((8, 1), (8, 3), (20, 2))),
    ]

    def __init__(self, setup: TrackerSetup) -> None:
        measurements, self._paths, oversampling = options_of(setup, self.defaults)
        self._setup, self._random = setup, np.random.default_rng(setup.seed)
        self._directions = setup.dft_beams(oversampling)
        self._history: deque[tuple[ComplexArray, ComplexArray]] = deque(maxlen=-(-measurements // setup.chains))
        self.channel = np.zeros((setup.users, setup.taps, setup.elements), complex)

    def next_weights(self) -> ComplexArray:
        shape = self._setup.elements, self._setup.chains
        return np.exp(2j * np.pi * self._random.random(shape)) / np.sqrt(self._setup.elements)

    def update(self, samples: ComplexArray, pilots: ComplexArray, weights: ComplexArray) -> None:
        beams, values = whitened(samples, pilots, weights, self._setup.taps)
        self._history.appendleft((beams @ self._directions, values))
        dictionary, measured = map(np.array, zip(*self._history, strict=True))
        fits = [self._pursue(dictionary, each) for each in measured.swapaxes(0, 1)]
        self.channel = np.reshape(fits, self.channel.shape)

    def _pursue(self, dictionary: ComplexArray, measured: ComplexArray) -> ComplexArray:
        """Add the path that explains the most, until noise of power 1 could explain as much. Rows are blocks."""
        ages, sizes = np.arange(len(measured)), np.sum(abs(dictionary) ** 2, axis=(0, 1)) + 1e-30
        turns = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(4 * len(ages)), ages))
        residual, gains, chosen, atoms = measured, np.zeros(0), [], []
        for _ in range(min(self._paths, -(-measured.size // 2))):
            explained = abs(turns @ (residual.conj()[:, None] @ dictionary)[:, 0]) ** 2 / sizes
            doppler, direction = np.unravel_index(explained.argmax(), explained.shape)
            if explained[doppler, direction] < np.log(explained.size) + 3:
                break
            chosen.append(direction)
            atoms.append((dictionary[:, :, direction] * turns[doppler, :, None]).ravel())
            gains = np.linalg.lstsq(np.transpose(atoms), measured.ravel(), rcond=1e-2)[0]
            residual = measured - (gains @ atoms).reshape(measured.shape)
        return self._directions[:, chosen] @ gains
