"""Beam management as in 5G NR: a periodic sweep, and refinement around the best beam (3GPP TR 38.802, 6.1.6.1)."""

import itertools

import numpy as np

from drivers.support.numerics import ComplexArray
from testbed.estimation.baselines.common import correlate, options_of
from testbed.estimation.setup import TrackerSetup


class BestBeam:
    """Keeps the received power of each beam of a twice oversampled codebook, and serves the user on the best.

    A sweep of the DFT beams begins every `period` sweeps' time; a chain stays on the best beam meanwhile, if there
    are two. Between sweeps one chain tries the best beam's neighbours, and the others take the next best beams that
    do not overlap it. The estimate is the part of the channel that the serving beams catch.
    """

    defaults: dict[str, float] = {"period": 4}
    grid = {"period": [1, 4, 16]}

    def __init__(self, setup: TrackerSetup) -> None:
        (self._period,) = options_of(setup, self.defaults)
        self._setup, self._codebook, self._blocks = setup, setup.dft_beams(2), itertools.count()
        self._coarse = abs(setup.dft_beams().conj().T @ self._codebook).argmax(axis=1)
        self._powers = np.zeros(self._codebook.shape[1])
        self._beams = 1 if setup.subarrays else setup.chains  # that can be formed at once
        self.channel = np.zeros((setup.users, setup.taps, setup.elements), complex)

    def _overlaps(self, beam: int) -> np.ndarray:
        return abs(self._codebook[:, beam].conj() @ self._codebook)

    def next_weights(self) -> ComplexArray:
        block, best, sweeping = next(self._blocks), int(self._powers.argmax()), max(self._beams - 1, 1)
        length = -(-len(self._coarse) // sweeping)
        if (step := block % (self._period * length)) < length:
            chosen = [*self._coarse[(step * sweeping + np.arange(sweeping)) % len(self._coarse)], best]
        else:
            neighbours = np.flatnonzero(self._overlaps(best) > 0.5)  # with the best beam itself
            others = neighbours[neighbours != best] if self._beams > 1 and len(neighbours) > 1 else neighbours
            chosen, left = [others[block % len(others)], best], self._powers.copy()
            while len(chosen) < self._beams:
                left[self._overlaps(chosen[-1]) > 0.5] = -np.inf
                chosen.append(left.argmax())
        return self._codebook[:, np.resize(chosen[: self._beams], self._setup.chains)]

    def update(self, samples: ComplexArray, pilots: ComplexArray, weights: ComplexArray) -> None:
        values, variances = correlate(samples, pilots, self._setup.taps)
        if self._setup.subarrays:
            values, variances = values.sum(axis=1, keepdims=True), variances.sum(keepdims=True)
            weights = weights.sum(axis=1, keepdims=True)
        sizes = np.linalg.norm(weights, axis=0) + 1e-30
        values, variances, weights = values / sizes, variances / sizes**2, weights / sizes
        # Power that the beam's own noise and interference could have given does not count.
        powers = np.sum(abs(values) ** 2, axis=0) - (len(values) + 3) * variances
        self._powers[abs(weights.conj().T @ self._codebook).argmax(axis=1)] = powers
        if powers.max() >= self._powers.max() / 2 > 0:
            beams = weights[:, powers > 0]
            gram = beams.conj().T @ beams + np.diag(variances[powers > 0] / powers.max() + 1e-9)
            self.channel = (beams @ np.linalg.solve(gram, values[:, powers > 0].T)).T.reshape(self.channel.shape)
