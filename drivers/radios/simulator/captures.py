"""The simulated array where it takes separate captures."""

import numpy as np

from drivers.iq.capturing import Capture
from drivers.radios.simulator.converter import Converter
from drivers.support.numerics import ComplexArray, IntArray
from drivers.world.air import Air, Emission, jittered


class SimulatedRadio:
    """The simulated array with dead time between its captures."""

    def __init__(self, air: Air, emissions: list[Emission | None], dead_symbols: float, converter: Converter) -> None:
        self._air, self._emissions, self._dead_symbols, self._converter = air, emissions, dead_symbols, converter
        self._time, self.true_directions = 0.0, air.world.directions
        self.true_interference = air.world.interference

    def acquire(self, weights: ComplexArray, samples: int, idle: int = 0) -> Capture:
        world, per_symbol = self._air.world, self._air.waveform.samples_per_symbol
        start = self._time + idle + jittered(self._dead_symbols, world.random)
        chains, self._truth = self._air.render(weights, self._emissions, start, samples)
        chains += np.sqrt(self._converter.noise * per_symbol) * world.noise(*chains.shape)
        self._time = start + samples / per_symbol
        digitised, clipped = self._converter.digitise(chains)
        return Capture(digitised, start, clipped)

    def true_channels(self, symbols: IntArray) -> list[ComplexArray]:
        return [each.repeat(len(symbols), axis=0) for each in self._truth]

    def close(self) -> None:
        self._emissions = []
