"""The legacy training fields that begin every 802.11 OFDM packet (IEEE 802.11-2020, 17.3.3 and 21.3.8.2)."""

import numpy as np
from scipy import fft

from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, IntArray
from drivers.waveform.ofdm.receiver import Found, OfdmReceiver, principal, running_sums
from drivers.waveform.subcarriers import Subcarriers

SPACING_HZ = 312.5e3
_LONG_FIELD = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"  # on the subcarriers −26 to 26, without 0
_TURNS = {20e6: (1,), 40e6: (1, 1j), 80e6: (1, -1, -1, -1)}  # of its copy in each 20 MHz
_SHORT_S, _LONG_S = 0.8e-6, 3.2e-6  # the two fields' periods
_REPEATING = 0.4  # share of the power that must repeat, for a field to be suspected
_LEAST_PART = 0.01  # of the strongest 20 MHz that each other must hold, or the packet is a narrower one


def long_field(bandwidth_hz: float) -> tuple[IntArray, ComplexArray]:
    """Return its subcarriers' numbers, and its values on them."""
    require(bandwidth_hz in _TURNS, f"ofdm.bandwidth_hz is {bandwidth_hz:g}. Give 20e6, 40e6 or 80e6.")
    turns, signs = _TURNS[bandwidth_hz], [1 if each == "+" else -1 for each in _LONG_FIELD]
    centres = 64 * np.arange(len(turns)) - 32 * (len(turns) - 1)
    return np.add.outer(centres, np.r_[-26:0, 1:27]).ravel(), np.outer(turns, signs).ravel().astype(complex)


class WifiReceiver(OfdmReceiver):
    """A field's repetition finds a packet, and the long field gives its timing, frequency and channel.

    The short field is not needed, since a receiver's gain control often spoils it.
    """

    def __init__(self, bandwidth_hz: float | None, rate_hz: float) -> None:
        bandwidth_hz = bandwidth_hz or max([each for each in _TURNS if each <= rate_hz], default=20e6)
        self._numbers, self._values = long_field(bandwidth_hz)
        require(
            2 * self._numbers[-1] * SPACING_HZ < rate_hz,
            f"Wi-Fi of {bandwidth_hz / 1e6:g} MHz does not fit in {rate_hz / 1e6:g} MS/s. Check the sample rate.",
        )
        super().__init__(Subcarriers(self._numbers * SPACING_HZ), 1, rate_hz, 1.5 * SPACING_HZ)
        self._short, self._long = round(_SHORT_S * rate_hz), round(_LONG_S * rate_hz)
        self.lead, self.tail, self.stretch = 4 * self._long, 7 * self._long, 100 * self._long
        self.shortest_tail, self.unsure = 2 * self._long - self._short, 0
        self._symbol = self.subcarriers.turns(-np.arange(self._long) / rate_hz) @ self._values

    def find(self, samples: ComplexArray, first: int, end: int) -> Found | None:
        rows, long = principal(samples), self._long
        repeated = running_sums(np.sum(rows[:, :-long].conj() * rows[:, long:], axis=0), 3 * long // 2)
        energy = running_sums(np.sum(abs(rows) ** 2, axis=0), 5 * long // 2)[:-long] * 3 / 5
        shares = abs(repeated) / np.maximum(energy, 1e-7 * energy.max() + 1e-30)
        # A tone repeats too, but does not stop.
        stops = np.pad(shares[5 * long :], (0, 5 * long))[: len(shares)] < _REPEATING
        suspected, begin = (shares > _REPEATING) & stops, max(first - long, 0)
        while len(later := np.flatnonzero(suspected[begin:end])):
            begin += int(later[0])
            plateau = begin + int(shares[begin : begin + long].argmax())
            # The repetition tells the frequency only up to whole subcarriers.
            offsets_hz = (np.angle(repeated[plateau]) / (2 * np.pi) + np.arange(-1, 2)) * self.rate_hz / long
            near = rows[:, begin : begin + 7 * long]
            turns = np.exp(-2j * np.pi * np.outer(offsets_hz / self.rate_hz, np.arange(near.shape[1])))
            spectra = fft.fft(near * turns[:, None], 8 * long) * fft.fft(self._symbol, 8 * long).conj()
            caught = np.sum(abs(fft.ifft(spectra)) ** 2, axis=1)
            offset, place = divmod(
                int(np.minimum(caught[:, : 5 * long], caught[:, long : 6 * long]).argmax()), 5 * long
            )
            if first <= begin + place < end and (found := self._measure(samples, begin + place, offsets_hz[offset])):
                return found
            begin += long
        return None

    def _measure(self, samples: ComplexArray, place: int, offset_hz: float) -> Found | None:
        subcarriers, numbers, long = self.subcarriers, self._numbers, self._long
        early = self._short  # half of the field's guard
        if place + 2 * long - early > len(samples):
            return None
        windows = samples[place - early :][: 2 * long].astype(complex)
        windows = (windows - samples[max(place - 2 * long, 0) : place + 2 * long].mean(axis=0)).reshape(2, long, -1)
        for _ in range(2):
            both = []
            for window, begin in zip(windows, (-early, long - early), strict=True):
                lines = self._lines(window, numbers[0] * SPACING_HZ + offset_hz, SPACING_HZ, int(np.ptp(numbers)) + 1)
                turns = np.exp(-2j * np.pi * (subcarriers.offsets_hz + offset_hz) * begin / self.rate_hz)
                both.append(lines[:, numbers - numbers[0]] * turns * self._values.conj() * np.sqrt(len(numbers)))
            match = np.vdot(*both)
            offset_hz += float(np.angle(match)) / (2 * np.pi * long) * self.rate_hz
        response = (both[0] + both[1]) / 2
        parts = np.sum(abs(response.reshape(len(response), -1, 52)) ** 2, axis=(0, 2))
        repeats = abs(match) > _REPEATING * np.sum(abs(np.array(both)) ** 2) / 2
        if not (repeats and parts.min() > _LEAST_PART * parts.max() and self._is_channel(response.T[None], response.T)):
            return None
        return Found(place, (response * subcarriers.turns(-subcarriers.best_delay(response))).T[None], offset_hz)
