"""The matched filter. Times are in symbols and frequencies in cycles a symbol."""

import numpy as np
from scipy import fft

from drivers.support.numerics import ComplexArray, RealArray, fourier_series, oscillator
from drivers.waveform.pulse import Waveform, raised_cosine_spectrum

MARGIN = 12  # symbols at each end that it uses up


class Filtered:
    """A capture after the matched filter, from which symbols can be taken at any timing and any spacing."""

    def __init__(self, raw: ComplexArray, waveform: Waveform, frequency: float, delays: RealArray | None) -> None:
        per_symbol = waveform.samples_per_symbol
        self._duration = duration = raw.shape[1] / per_symbol
        size = min(int(duration), raw.shape[1] // 2)
        centred = np.multiply(
            raw, oscillator(-(waveform.centre + frequency) / per_symbol, raw.shape[1]), dtype=np.complex64
        )
        spectrum = fft.fft(centred, overwrite_x=True)
        frequencies = np.arange(-size, size, dtype=np.float32) / duration
        pulse = np.sqrt(raised_cosine_spectrum(frequencies, waveform.rolloff)) / per_symbol
        self._band = np.concatenate([spectrum[:, -size:], spectrum[:, :size]], axis=1) * pulse
        if delays is not None:
            self._band *= np.stack([oscillator(delay / duration, 2 * size, -size) for delay in delays])

    def symbols(self, timing: float, count: int, spacing: float = 1.0) -> ComplexArray:
        """Return (channels, count), from MARGIN + timing on."""
        size, duration = self._band.shape[1] // 2, self._duration
        if spacing != 1 or size != duration:
            moved = self._band * oscillator((MARGIN + timing) / duration, 2 * size, -size)
            return (fourier_series(moved, -size, spacing / duration, count) / duration).astype(np.complex64)
        moved = np.multiply(self._band, oscillator(timing / size, 2 * size, -size), dtype=np.complex64)
        return fft.ifft(moved[:, :size] + moved[:, size:], overwrite_x=True)[:, MARGIN : MARGIN + count]
