"""Where in the sampled band the emitters are. Frequencies are in cycles a sample."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from drivers.support.numerics import ComplexArray, runs

_BINS = 1024
_LEAKAGE = 1e-5  # of the highest bin, under which a bin may hold only the window's sidelobes
_JOINED = 2  # bins to each side


@dataclass(frozen=True, eq=False)
class Band:
    low: float
    high: float
    centre: float  # of its power
    power: float  # above the noise, on one channel
    height: float  # of its highest bin
    spectra: ComplexArray  # (values, channels) of its bins

    @property
    def covariance(self) -> ComplexArray:
        return self.spectra.T @ self.spectra.conj()


def occupied_bands(stretches: ComplexArray, within: tuple[float, float] | None = None) -> list[Band]:
    """Return the bands that stand above the noise in (stretches, samples, channels), strongest first.

    A signal that fills the whole band evenly has none.
    """
    size, channels = min(_BINS, stretches.shape[1]), stretches.shape[2]
    pieces = np.nan_to_num(stretches[:, : stretches.shape[1] // size * size], nan=0, posinf=0, neginf=0)
    pieces, window = pieces.reshape(-1, size, channels).astype(complex), np.blackman(size + 2)[1:-1, None]
    spectra = fft.fftshift(fft.fft((pieces - pieces.mean(axis=1, keepdims=True)) * window, axis=1), axes=1)
    powers = np.mean(abs(spectra) ** 2, axis=(0, 2)) / (size * np.sum(window**2))
    frequencies, noise, chance = fft.fftshift(fft.fftfreq(size)), np.quantile(powers, 0.25), len(pieces) ** -0.5
    # One signal on all channels varies as much as noise on one.
    above = powers > max(noise * (1 + 7 * chance + 14 * chance**2), _LEAKAGE * powers.max())
    if within:
        above &= (frequencies > within[0] - 0.5 / size) & (frequencies < within[1] + 0.5 / size)
    bands = []
    for first, end, occupied in runs(np.convolve(above, np.ones(2 * _JOINED + 1))[_JOINED:-_JOINED] > 0):
        if occupied:
            excess, own = ((powers - noise) * above)[first:end], frequencies[first:end]
            centre = float(excess @ own / excess.sum())
            inside = spectra[:, first:end].reshape(-1, channels)
            bands.append(Band(float(own[0]), float(own[-1]), centre, float(excess.sum()), float(excess.max()), inside))
    return sorted(bands, key=lambda band: -band.power)
