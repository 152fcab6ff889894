"""Going between subcarriers and delays. A delay τ gives exp(−j2πfτ)."""

import numpy as np
from scipy import fft

from drivers.support.errors import require
from drivers.support.limits import MAX_SUBCARRIERS
from drivers.support.numerics import ComplexArray, RealArray

_OVERSAMPLING = 3
_MOST_PLACES = 1 << 15
_FEWEST = 4


class Subcarriers:
    """They need not be evenly spaced. Each is put on the nearest place of a lattice, so that an FFT serves.

    `delays_s` run from a quarter of `span_s` before 0 to three quarters after it. The span is all that the spacing
    tells apart, unless users share the subcarriers and each has a part of it.
    """

    def __init__(self, offsets_hz: RealArray, span_s: float | None = None) -> None:
        require(
            _FEWEST <= len(offsets_hz) <= MAX_SUBCARRIERS,
            f"There are {len(offsets_hz)} subcarriers, and {_FEWEST} to {MAX_SUBCARRIERS} can be followed.",
        )
        self.offsets_hz, above, gaps = offsets_hz, offsets_hz - offsets_hz.min(), np.diff(np.sort(offsets_hz))
        require(gaps.min() > 0, "Two subcarriers have the same frequency. List each once.")
        pitches = gaps.min() / np.arange(1, 5)
        fitting = [each for each in pitches if abs(above / each - np.round(above / each)).max() < 1e-3]
        pitch = max(fitting[0] if fitting else np.median(gaps) / 16, above.max() / _MOST_PLACES)
        self._places = np.round(above / pitch).astype(int)
        self._length = fft.next_fast_len(_OVERSAMPLING * (int(self._places.max()) + 1))
        self.span_s, self.step_s = span_s or float(1 / np.median(gaps)), float(1 / (pitch * self._length))
        count = max(round(self.span_s / self.step_s), 1)
        steps = np.arange(count) - count // 4
        self._steps, self.delays_s = steps % self._length, steps * self.step_s
        self.resolution_s = float(1 / (np.median(gaps) * len(offsets_hz)))
        self.is_shared = self.span_s * np.median(gaps) < 0.9  # with other users
        self._turns = np.exp(2j * np.pi * offsets_hz.min() * self.delays_s) / np.sqrt(len(offsets_hz))

    def __len__(self) -> int:
        return len(self.offsets_hz)

    def turns(self, delays_s: RealArray | float) -> ComplexArray:
        """Return what delays multiply the subcarriers by, (..., subcarriers)."""
        return np.exp(-2j * np.pi * np.multiply.outer(delays_s, self.offsets_hz))

    def signatures(self, delays_s: RealArray | float) -> ComplexArray:
        """Return the same as unit vectors."""
        return self.turns(delays_s) / np.sqrt(len(self))

    def by_delay(self, values: ComplexArray) -> ComplexArray:
        """Return the match of rows (..., subcarriers) with the signature of each of `delays_s`."""
        spread = np.zeros((*values.shape[:-1], self._length), complex)
        spread[..., self._places] = values
        matches = fft.ifft(spread, norm="forward", overwrite_x=True).take(self._steps, -1)
        matches *= self._turns
        return matches

    def best_delay(self, rows: ComplexArray) -> float:
        """Return the delay that rows (count, subcarriers) match best together."""
        best = float(self.delays_s[np.sum(abs(self.by_delay(rows)) ** 2, axis=0).argmax()])
        slopes = 2 * np.pi * self.step_s * (self.offsets_hz - self.offsets_hz.mean())
        rows = rows / max(abs(rows).max(), 1e-300)
        for _ in range(3):  # Newton's method
            value, slope, bend = (slopes ** np.arange(3)[:, None] * self.turns(-best)) @ rows.T
            step = -np.vdot(value, slope).imag / max(np.vdot(value, bend).real - np.vdot(slope, slope).real, 1e-30)
            best += self.step_s * min(max(float(step), -1), 1)
        return best

    def alignment(self, heard: ComplexArray, expected: ComplexArray) -> ComplexArray:
        """Return the phase and the delay that turn `expected` onto `heard`, as a factor for each subcarrier.

        Both are (channels, subcarriers). If nothing is expected, the delay is the strongest one heard.
        """
        if not (match := np.sum(expected.conj() * heard, axis=0, dtype=complex)).any():
            return self.turns(self.best_delay(heard))
        turns = self.turns(self.best_delay(match[None]))
        return turns * np.exp(1j * np.angle(np.vdot(turns, match)))

    def window_modes(self, first_s: float, last_s: float, count: int) -> ComplexArray:
        """Return orthonormal rows: the `count` that hold the most of the delays in a window, best first."""
        delays = np.linspace(first_s, last_s, max(round(2 * (last_s - first_s) / self.resolution_s), count) + 2)
        return np.linalg.svd(self.signatures(delays), full_matrices=False)[2][:count]


def as_taps(response: ComplexArray) -> ComplexArray:
    """Turn (..., subcarriers, elements) into as many taps, whose powers add up to a subcarrier's mean."""
    return fft.ifft(response, axis=-2)


def as_response(taps: ComplexArray) -> ComplexArray:
    return fft.fft(taps, axis=-2)


def response_of(taps: ComplexArray, cycles: RealArray) -> ComplexArray:
    """Return the response of taps (..., taps, elements) at frequencies in cycles a tap."""
    return np.exp(-2j * np.pi * np.outer(cycles, np.arange(taps.shape[-2]))) @ taps
