"""What weights a front end can apply. A chain outputs Sᴴ r, so hardware multiplies by the conjugate of S."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray


@dataclass(frozen=True, eq=False)
class WeightLimits:
    """The limits of an analog beamformer. The default is an ideal one."""

    chain_of_element: IntArray | None = None  # None: every element feeds every chain
    phase_steps: int | None = None
    gain_levels: RealArray | None = None  # ascending amplitudes, the last one 1
    phase_only: bool = False
    bounded: bool = False  # no gain above 1; every other limit implies it
    response: ComplexArray | None = None  # each element's calibrated gain and phase, 0 if it is dead

    @property
    def ideal(self) -> bool:
        return not self._scaled and (self.response is None or bool(self.response.all()))

    @property
    def _scaled(self) -> bool:
        stepped = self.phase_steps is not None or self.gain_levels is not None
        return self.bounded or self.phase_only or stepped or self.chain_of_element is not None

    def connections(self, elements: int, chains: int) -> BoolArray:
        """Return which element reaches which chain, shaped (elements, chains)."""
        connected = np.ones((elements, chains), bool)
        if self.chain_of_element is not None:
            connected = self.chain_of_element[:, None] == np.arange(chains)
        return connected if self.response is None else connected & (self.response != 0)[:, None]

    def realise(self, weights: ComplexArray) -> ComplexArray:
        """Return the nearest weights (..., elements, chains) that can be applied, each chain at its largest gain."""
        if self.ideal:
            return weights
        return self.from_settings(self._quantise(self.to_settings(weights)))

    def to_settings(self, weights: ComplexArray) -> ComplexArray:
        """Return what uncalibrated hardware must be asked for, so that the weights come out."""
        if self.response is None:
            return weights
        return weights * inverse_response(self.response).conj()[:, None]

    def from_settings(self, settings: ComplexArray) -> ComplexArray:
        return settings if self.response is None else settings * self.response.conj()[:, None]

    def _quantise(self, settings: ComplexArray) -> ComplexArray:
        connected = self.connections(*settings.shape[-2:])
        settings = settings * connected
        if not self._scaled:
            return settings
        gains, phases = abs(settings), np.angle(settings)
        gains /= np.maximum(gains.max(axis=-2, keepdims=True), 1e-300)
        if self.phase_only:
            gains = np.where(connected & gains.any(axis=-2, keepdims=True), 1.0, 0.0)
        elif self.gain_levels is not None:
            gains = self.gain_levels[nearest_level(self.gain_levels, gains)] * connected
        if self.phase_steps is not None:
            step = 2 * np.pi / self.phase_steps
            phases = np.round(phases / step) * step
        return gains * np.exp(1j * phases)


def nearest_level(levels: RealArray, gains: RealArray) -> IntArray:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, gains)


def inverse_response(response: ComplexArray) -> ComplexArray:
    return np.divide(1, response, out=np.zeros(response.shape, complex), where=response != 0)


def multiply_by_block(values: ComplexArray, matrices: ComplexArray, block: int, first_block: int = 0) -> ComplexArray:
    """Multiply each block of rows of `values` by the next of `matrices` (sets, inputs, outputs), which repeat."""
    if len(matrices) == 1:
        return values @ matrices[0]
    count = len(values)
    blocks = -(-count // block)
    if blocks * block != count:
        values = np.pad(values, ((0, blocks * block - count), (0, 0)))
    chosen = matrices[(first_block + np.arange(blocks)) % len(matrices)]
    return (values.reshape(blocks, block, -1) @ chosen).reshape(blocks * block, -1)[:count]


def apply_weights(elements: ComplexArray, weights: ComplexArray, block: int) -> ComplexArray:
    """Form the chains (symbols, chains) from digitised elements (symbols, elements), in software."""
    return multiply_by_block(elements, weights.conj(), block).astype(np.complex64)
