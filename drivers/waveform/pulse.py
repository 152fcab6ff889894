"""Root-raised-cosine pulses. Frequencies are in cycles a symbol."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, oscillator


def raised_cosine_spectrum(frequencies: RealArray, rolloff: float) -> RealArray:
    edge = np.clip((abs(frequencies) - (1 - rolloff) / 2) / max(rolloff, 1e-9), 0, 1)
    return np.where(edge < 1, np.cos(np.pi * edge / 2) ** 2, 0.0)


def raised_cosine(times: RealArray, rolloff: float) -> RealArray:
    """Return the pulse after the matched filter, at times in symbols."""
    return np.sinc(times) * np.pi / 4 * (np.sinc(rolloff * times + 0.5) + np.sinc(rolloff * times - 0.5))


@dataclass(frozen=True)
class Waveform:
    samples_per_symbol: float
    rolloff: float
    centre: float  # where the pilot sits, away from the radio's DC

    @staticmethod
    def centre_off_dc(rolloff: float, period: int) -> float:
        """Return a centre that keeps the whole band clear of DC and turns a whole number of times a period."""
        return round(((1 + rolloff) / 2 + 0.075) * period) / period

    def shape(self, period: ComplexArray) -> ComplexArray:
        """Turn one period of symbols (symbols, users) into samples (users, samples) at the same power.

        They are as many periods as make a whole number of samples.
        """
        repeats = Fraction(len(period) * self.samples_per_symbol).limit_denominator(1000).denominator
        symbols = len(period) * repeats
        size = round(symbols * self.samples_per_symbol)
        lines = np.round(np.fft.fftfreq(size) * size).astype(int)
        pulse = np.sqrt(raised_cosine_spectrum(lines / symbols, self.rolloff))
        shaped = np.fft.ifft(np.fft.fft(np.tile(period.T, repeats))[:, lines % symbols] * pulse)
        return shaped * (size / symbols) * oscillator(self.centre * symbols / size, size)
