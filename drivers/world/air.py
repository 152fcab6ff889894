"""The simulated world at the sample rate, for whatever takes separate captures."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint, fourier_series, oscillator
from drivers.waveform.matched import MARGIN
from drivers.waveform.pilots import delay_line
from drivers.waveform.pulse import Waveform
from drivers.world.scene import Scatter, World, colouring


@dataclass(frozen=True, eq=False)
class Emission:
    """What one user sends, over and over."""

    period: ComplexArray  # samples, at any rate
    symbols: float  # that the period lasts
    frequency: float  # added to it, in cycles a symbol


@dataclass(eq=False)
class Air:
    """Each capture finds every user at a new phase. Noise has the power 1 after the matched filter."""

    world: World
    waveform: Waveform  # the receiver's sample rate, and the band that the interferers share
    chain_delays: RealArray | None = None  # symbols
    reach: float | None = None  # of the interferers' band to each side, if it is not the pulse's

    def render(
        self, weights: ComplexArray, emissions: list[Emission | None], time: float, samples: int
    ) -> tuple[ComplexArray, list[ComplexArray]]:
        """Return the chains (chains, samples) from `time` on, and each tracked group's true channel at the end."""
        world, per_symbol, first = self.world, self.waveform.samples_per_symbol, int(time)
        count = math.ceil(samples / per_symbol)
        if world.length is not None and first + count > world.length:
            raise EndOfStream(world.ending)
        combiner = weights.conj() * world.response[:, None]
        signal, truths = self._interference(combiner, first, count), []
        for group in world.tracked:
            truths.append(self._add_group(signal, group, emissions[: group.users], combiner, time, count))
            emissions = emissions[group.users :]
        noise = world.noise(samples, combiner.shape[1]) @ colouring(per_symbol * combiner.T @ combiner.conj())
        return signal[:, :samples] + noise.T, truths

    def _add_group(
        self,
        signal: ComplexArray,
        group: Scatter,
        emissions: list[Emission | None],
        combiner: ComplexArray,
        time: float,
        count: int,
    ) -> ComplexArray:
        """Add what a group's users send over so many symbols, and return their true channel."""
        world, per_symbol, first = self.world, self.waveform.samples_per_symbol, int(time)
        symbol_of, chains = self._symbol_of(count), combiner.shape[1]
        assert group.fading is not None
        basis, coefficients = group.basis(first), group.fading.draw(first, count)
        through = world.amplitude * basis.T @ combiner
        phases = None if group.oscillators is None else group.oscillators.draw(first, count)
        for user, emission in enumerate(emissions):
            if emission is None:
                continue
            carrier = oscillator(emission.frequency / per_symbol, len(symbol_of)) * np.exp(
                2j * np.pi * world.random.random()
            )
            if phases is not None:
                carrier *= np.exp(
                    1j * np.interp(np.arange(len(carrier)) / per_symbol, np.arange(count), phases[:, user])
                )
            for tap in range(group.taps):
                own = group.tap_of == tap
                arriving = self._arriving(emission, time, tap, len(symbol_of), chains) * carrier
                signal += arriving * (coefficients[:, user, own] @ through[own]).T[:, symbol_of]
        return group.channels(basis, coefficients[[max(count - MARGIN, 0)]]) * world.response

    def _symbol_of(self, count: int) -> IntArray:
        """Return the symbol in which each sample of so many symbols lies."""
        per_symbol = self.waveform.samples_per_symbol
        return np.minimum((np.arange(math.ceil(count * per_symbol)) / per_symbol).astype(int), count - 1)

    def _arriving(self, emission: Emission, time: float, tap: int, samples: int, chains: int) -> ComplexArray:
        """Return the emission as each chain would see it on one tap, resampled to the receiver's rate."""
        per_symbol, centre = self.waveform.samples_per_symbol, self.waveform.centre
        size = max(round(emission.symbols * per_symbol), 1)
        lines = np.round(np.fft.fftfreq(len(emission.period)) * len(emission.period)).astype(int)
        heard = 2 * abs(lines) < size
        frequencies = lines[heard] / emission.symbols
        # Delays turn the envelope about the pilot's centre, which is where the true channel is stated.
        delays = tap + (np.zeros(1) if self.chain_delays is None else self.chain_delays[:chains])
        turns = frequencies * (time % emission.symbols) - np.outer(delays, frequencies - centre)
        spectrum = np.zeros((len(delays), size), complex)
        spectrum[:, lines[heard]] = fft.fft(emission.period, norm="forward")[heard] * np.exp(2j * np.pi * turns)
        if abs(size / (emission.symbols * per_symbol) - 1) > 1e-9:
            return fourier_series(fft.fftshift(spectrum, 1), -(size // 2), 1 / (emission.symbols * per_symbol), samples)
        return np.tile(fft.ifft(spectrum, norm="forward"), -(-samples // size))[:, :samples]

    def _interference(self, combiner: ComplexArray, first: int, count: int) -> ComplexArray:
        """Return the interferers at the chains: on the pilot's channel, and white across it."""
        world, per_symbol = self.world, self.waveform.samples_per_symbol
        samples = len(symbol_of := self._symbol_of(count))
        caught = world.interference_factor(first).T @ combiner
        white = world.noise(samples, combiner.shape[1]) @ colouring(adjoint(caught.conj()) @ caught.conj())
        for group in world.groups:
            if group.fading is not None and group.pilots is None:
                sent = delay_line(world.data(samples + group.taps - 1, group.users), group.taps)[:, :, group.tap_of]
                arriving = (group.fading.draw(first, count)[symbol_of] * sent).sum(axis=1)
                white += arriving @ (world.amplitude * group.basis(first).T @ combiner)
        reach = self.reach or (1 + self.waveform.rolloff) / 2 + 0.05
        inside = abs(np.fft.fftfreq(samples, 1 / per_symbol) - self.waveform.centre) < reach
        return fft.ifft(fft.fft(white.T) * (np.sqrt(per_symbol) * inside))


def jittered(dead_time: float, random: np.random.Generator) -> float:
    """No host is punctual, which is what loses the symbol timing."""
    return dead_time * random.uniform(0.98, 1.02)
