"""Finding an SRS in raw samples, from any start and frequency offset, whatever else is in the slot."""

import numpy as np
from scipy import fft

from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, RealArray, oscillator
from drivers.waveform.ofdm.receiver import Found, OfdmReceiver, principal, running_sums
from drivers.waveform.ofdm.sequences import SHORTEST_CHIRP
from drivers.waveform.ofdm.srs import PREFIX, Srs

_OFFSET_GAIN = 0.3  # by which the frequency offset follows each measurement
_LEAKAGE_KEPT = 0.9  # from one symbol to the next
_LEAKAGE_EVIDENCE = 10  # a mean's power over what white noise would give it, from which it is taken off


class _Leakage:
    """Each channel's DC, from the samples beside the last few symbols. An SRS may have a subcarrier there."""

    def __init__(self) -> None:
        self._sum: ComplexArray | float = 0.0
        self._energy: RealArray | float = 0.0
        self._count = 0.0

    def of(self, around: ComplexArray) -> ComplexArray:
        self._sum = _LEAKAGE_KEPT * self._sum + around.sum(axis=0)
        self._energy = _LEAKAGE_KEPT * self._energy + np.vecdot(around.T, around.T).real
        self._count = _LEAKAGE_KEPT * self._count + len(around)
        # Other signals give a mean by chance, and more than white noise would, since they fill part of the band.
        return self._sum / self._count * (abs(self._sum) ** 2 > _LEAKAGE_EVIDENCE * self._energy)


class SrsReceiver(OfdmReceiver):
    """The search maximises the energy that all users' matched filters catch over a stretch of delays."""

    def __init__(self, srs: Srs, rate_hz: float, search_hz: float, period_s: float | None) -> None:
        needed_hz = 2 * abs(srs.frequencies_hz).max()
        require(
            needed_hz <= rate_hz,
            f"The SRS needs {needed_hz / 1e6:.4g} MS/s, and the sample rate is {rate_hz / 1e6:.4g}. Check [ofdm].",
        )
        super().__init__(srs.subcarriers, srs.users, rate_hz, search_hz)
        self._srs, self._size = srs, round(rate_hz / srs.spacing_hz)
        self._symbol = srs.symbol(rate_hz).astype(np.complex64)
        self._length = self._symbol.shape[1]
        self.lead, self.tail, self.stretch = self._length, 2 * self._length, 12 * self._length
        self.shortest_tail, self.unsure = self._size, self._size // 2
        self.period_samples = round((period_s or 0) * rate_hz)
        require(
            not period_s or self.period_samples >= 2 * self._length, f"ofdm.period_s is {period_s}, under two symbols."
        )
        self._spread = max(round(min(PREFIX * self._size, 0.5 * srs.subcarriers.span_s * rate_hz)), 2)  # samples
        self._leakage = _Leakage()
        self._filters: dict[int, ComplexArray] = {}

    def _caught(self, rows: ComplexArray, offset_hz: float) -> RealArray:
        """Return the matched filters' energy for a symbol that begins at each sample of rows (channels, samples)."""
        size = fft.next_fast_len(rows.shape[1] + self._length)
        if size not in self._filters:
            self._filters = dict(list(self._filters.items())[-3:]) | {size: fft.fft(self._symbol, size).conj()}
        turns = oscillator(-offset_hz / self.rate_hz, rows.shape[1]).astype(np.complex64)
        matches = fft.ifft(fft.fft(rows * turns, size) * self._filters[size][:, None])[..., : rows.shape[1]]
        return np.sum(matches.real**2 + matches.imag**2, axis=(0, 1))

    def _best(self, rows: ComplexArray, offsets_hz: RealArray) -> tuple[int, float]:
        """Return the place and the offset at which the largest share of the energy is caught."""
        energy = running_sums(np.sum(rows.real**2 + rows.imag**2, axis=0), self._length)
        energy, best = np.maximum(energy, 1e-6 * energy.max() + 1e-30), (-1.0, 0, 0.0)
        for offset_hz in offsets_hz:
            caught = self._caught(rows, offset_hz) / energy
            shares = running_sums(caught, self._spread)
            # A chirp that is off by whole comb steps fits nearly as well, so a larger offset must be clearly better.
            score = shares.max() * (1 - 0.5 * abs(offset_hz) / np.ptp(self._srs.frequencies_hz))
            if score > best[0]:
                first = int(shares.argmax())
                best = score, first + int(caught[first : first + self._spread].argmax()), float(offset_hz)
        return best[1:]

    def find(self, samples: ComplexArray, first: int, end: int) -> Found | None:
        rows, step_hz = principal(samples), self._srs.spacing_hz / 2
        if self.lock is not None:
            place, offset_hz = self._best(rows, self.lock * self.rate_hz)
        else:
            reach = int(self.search * self.rate_hz / step_hz)
            # A chirp shows at any whole number of comb steps from its place, so one step's offsets find it.
            rough = min(reach, self._srs.comb) if len(self.subcarriers) >= SHORTEST_CHIRP else reach
            place = self._best(rows, step_hz * np.arange(-rough, rough + 1))[0]
            begin = max(place - self._length, 0)
            near = rows[:, begin : place + 2 * self._length]
            place, offset_hz = self._best(near, step_hz * np.arange(-reach, reach + 1))
            place += begin
        if self.period_samples and end - first >= self.period_samples:  # any of several will do
            place = first + (place - first) % self.period_samples if not first <= place < end else place
        return self._measure(samples, place, offset_hz) if first <= place < end else None

    def _heard(self, window: ComplexArray, offset_hz: float) -> ComplexArray:
        """Return the values on each user's subcarriers, (users, subcarriers, channels)."""
        srs, count = self._srs, len(self.subcarriers)
        firsts, step_hz = srs.frequencies_hz[:, 0].tolist(), srs.comb * srs.spacing_hz
        lines = {each: self._lines(window, each + offset_hz, step_hz, count).T for each in set(firsts)}
        return np.array([lines[each] for each in firsts]) * np.sqrt(count)

    def _is_srs(self, heard: ComplexArray, window: ComplexArray, offset_hz: float) -> bool:
        """It must stand out on its own combs, whatever is on the others, or else in the whole band, if it is short."""
        srs, count = self._srs, len(self.subcarriers)
        responses, own = heard * srs.sequences.conj()[..., None], np.unique(srs.comb_offsets, return_index=True)[1]
        if self._is_channel(responses, np.concatenate(heard[own])):
            return True
        band = self._lines(window, srs.frequencies_hz.min() + offset_hz, srs.spacing_hz, srs.comb * count)
        return self._is_channel(responses, band.T * np.sqrt(count))

    def _measure(self, samples: ComplexArray, place: int, offset_hz: float) -> Found | None:
        srs, subcarriers = self._srs, self.subcarriers
        early = round(PREFIX * self._size / 4)  # leaves room for paths on both sides of the strongest
        begin = place + self._length - self._size - early
        window = samples[begin : begin + self._size].astype(complex)
        if len(window) < self._size or not window.any():
            return None
        window -= self._leakage.of(np.delete(samples, slice(place, place + self._length), axis=0))
        turns = np.exp(2j * np.pi * srs.frequencies_hz * early / self.rate_hz)[..., None]
        near = abs(subcarriers.delays_s) * self.rate_hz <= self._spread

        def plain(offset_hz: float) -> ComplexArray:
            return self._heard(window, offset_hz) * turns * srs.sequences.conj()[..., None]

        def energy(offset_hz: float) -> float:
            return float(np.log(np.sum(abs(subcarriers.by_delay(plain(offset_hz).swapaxes(1, 2))[..., near]) ** 2)))

        for _ in range(1 if self.lock is not None else 3):  # the vertex of a parabola
            lower, middle, upper = (energy(offset_hz + each * srs.spacing_hz / 4) for each in (-1, 0, 1))
            step = np.clip((upper - lower) / max(4 * middle - 2 * upper - 2 * lower, 1e-9), -2, 2) * srs.spacing_hz / 4
            offset_hz += float(step) * (
                _OFFSET_GAIN if self.lock is not None and abs(step) < srs.spacing_hz / 20 else 1
            )
        heard = self._heard(window, offset_hz) * turns
        if not self._is_srs(heard, window, offset_hz):
            return None
        self.lock, responses = np.array([offset_hz / self.rate_hz]), srs.separated(heard)
        delay_s = subcarriers.best_delay(np.vstack(list(responses.swapaxes(1, 2))))
        return Found(place, responses * subcarriers.turns(-delay_s)[:, None], offset_hz)
