"""The oscillator's phase noise, a random walk that turns the whole channel."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.following.process_noise import ProcessNoise

_LIMITS = np.array([[1e-9], [0.3]])  # variances a step
_OSCILLATOR_NOISE = 1e-5
_PHASE_MARGIN = 1.5  # by which the phase must vary more than the amplitude to count as the oscillator's
_OSCILLATOR_MEMORY = 100.0  # blocks over which the two are compared


class Oscillator:
    """Fading moves the whole channel's amplitude as much as its phase, and an oscillator moves only the phase.

    So the noise may not exceed what the phase's innovations have over the amplitude's. Without that limit it would
    explain any fading that the cells are too slow for, and then grow on the errors that it causes itself.
    """

    def __init__(self, step: float) -> None:
        self._noise = ProcessNoise(1)
        self._noise.add(np.array([_OSCILLATOR_NOISE / step]))
        self._sums = np.zeros(3)  # of the squared innovations in amplitude and in phase, and of the expected power

    @property
    def noise(self) -> float:
        """The variance that a symbol adds."""
        return float(self._noise.levels[0, 0])

    def note_innovations(self, expected: ComplexArray, innovations: ComplexArray) -> None:
        """Both are whitened, and have a row for each block."""
        powers = np.sum(abs(expected) ** 2, axis=1)
        along = np.sum(expected.conj() * innovations, axis=1) / np.sqrt(powers + 1e-300)
        kept = np.exp(-len(powers) / _OSCILLATOR_MEMORY)
        self._sums = kept * self._sums + np.sum([along.real**2, along.imag**2, powers], axis=1)

    def learn(self, corrections: RealArray, reductions: RealArray, variance: float, step: float) -> None:
        """Each block corrected the phase, and reduced its variance to `variance` in the end."""
        amplitude, phase, power = self._sums
        most = max((phase - _PHASE_MARGIN * amplitude) / (power + 1e-300), _OSCILLATOR_NOISE)
        left = np.full((1, 1), variance)
        self._noise.learn(
            corrections[:, None, None], reductions[:, None, None], left, *np.minimum(_LIMITS, most) / step
        )
