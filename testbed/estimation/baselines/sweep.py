"""Least squares over all DFT beams in turn."""

import numpy as np

from drivers.support.numerics import ComplexArray
from testbed.estimation.baselines.common import correlate, options_of
from testbed.estimation.setup import TrackerSetup


class Sweep:
    """Each block moves the estimate as little as it takes to agree with what the beams caught.

    DFT beams are orthogonal, so that is the least-squares estimate from the last sweep. A value whose power is under
    `threshold` times its variance is taken for 0; without that, every empty beam adds its noise and interference.

    Unless `lock` is 0, one chain stays on the strongest beam after the first sweep, and the whole estimate is turned as
    that beam's phase turns. Otherwise a moving user's values would be out of phase long before their next visit.
    """

    defaults: dict[str, float] = {"threshold": 4.0, "lock": 1.0}
    grid = {"threshold": [1.0, 4.0, 9.0], "lock": [0, 1]}

    def __init__(self, setup: TrackerSetup) -> None:
        self._threshold, lock = options_of(setup, self.defaults)
        self._locks = bool(lock) and not setup.subarrays and 1 < setup.chains < setup.elements
        self._setup, self._beams, self._swept, self._locked = setup, setup.dft_beams(), 0, False
        self.channel = np.zeros((setup.users, setup.taps, setup.elements), complex)

    def next_weights(self) -> ComplexArray:
        elements, self._locked = self._setup.elements, self._locks and self._swept >= self._setup.elements
        chains = self._setup.chains - self._locked
        # Subarrays form one beam of the whole array between them, and their beams are as many times wider.
        chosen = (self._swept + np.arange(chains) * (not self._setup.subarrays)) % elements
        self._swept += chains
        if self._locked:
            powers = np.sum(abs(self.channel @ self._beams.conj()) ** 2, axis=(0, 1))
            powers[chosen] = -1
            chosen = np.append(chosen, powers.argmax())
        return self._beams[:, chosen]

    def update(self, samples: ComplexArray, pilots: ComplexArray, weights: ComplexArray) -> None:
        values, variances = correlate(samples, pilots, self._setup.taps)
        values = (values * (abs(values) ** 2 >= self._threshold * variances)).reshape(*self.channel.shape[:2], -1)
        if self._locked:
            match = np.sum((self.channel @ weights.conj()).conj() * values / variances, axis=(1, 2), keepdims=True)
            self.channel *= np.exp(1j * np.angle(match))
        self.channel += (values - self.channel @ weights.conj()) @ np.linalg.pinv(weights.conj(), rtol=1e-3)
