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
_NEIGHBOUR = 0.03  # of the strongest SRS's power, from which another comb offset counts as taken
_OTHER_COMB = (
    "Another sender has the same SRS on another comb offset. The one nearest to ofdm.comb_offset is followed, which is "
    "the right one if the radio is tuned to within half a subcarrier."
)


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
        self._early = round(PREFIX * self._size / 4)  # leaves room for paths on both sides of the strongest
        self._near = abs(srs.subcarriers.delays_s) * rate_hz <= self._spread
        self._last_hz: float | None = None
        self._taken_hz = [0.0]  # the comb offsets on which some phone sends, from the user's
        self._notes: tuple[str, ...] = ()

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
            together = self._taken_hz if self.lock is not None else [0.0]
            caught = np.sum([self._caught(rows, offset_hz + each) for each in together], axis=0) / energy
            shares = running_sums(caught, self._spread)
            # A chirp that is off by whole comb steps fits nearly as well, so a larger offset must be clearly better.
            score = shares.max() * (1 - 0.5 * abs(offset_hz) / np.ptp(self._srs.frequencies_hz))
            if score > best[0]:
                first = int(shares.argmax())
                best = score, first + int(caught[first : first + self._spread].argmax()), float(offset_hz)
        return best[1:]

    def _on_own_comb(self, samples: ComplexArray, place: int, offset_hz: float) -> float:
        """Of the SRS in one symbol, return the offset of the one that is nearest to where the user is expected.

        A cell gives its next phone the next comb offset, which looks like a frequency offset of one subcarrier.
        """
        srs, expected_hz, taken = self._srs, self._last_hz or 0.0, [offset_hz]
        if (window := self._window(samples, place)) is None or len(np.unique(srs.comb_offsets)) > 1:
            return offset_hz
        # The search is good to a quarter of a subcarrier, and leakage vanishes at the true offset.
        shifts_hz, least = srs.spacing_hz * np.linspace(-0.3, 0.3, 13), _NEIGHBOUR * self._energy(window, offset_hz)
        apart = round((offset_hz - expected_hz) / srs.spacing_hz) + np.arange(-srs.comb // 2, srs.comb // 2)
        for other_hz in offset_hz - srs.spacing_hz * apart[apart % srs.comb != 0]:
            is_own = all(self._energy(window, other_hz + each) > least for each in shifts_hz)
            if is_own and self._is_srs(self._heard(window, other_hz), window, other_hz):
                taken.append(float(other_hz))
        error_hz = (self._prefix_offset(samples, place, offset_hz) - offset_hz) * (len(taken) > 1)
        own_hz = min(taken, key=lambda each: abs(each + error_hz - expected_hz))
        if len(taken) > len(self._taken_hz):
            self._taken_hz, self._notes = [each - own_hz for each in taken], (_OTHER_COMB,)
        return own_hz + error_hz

    def _is_on_another_comb(self, offset_hz: float) -> bool:
        apart = 0 if self._last_hz is None else (offset_hz - self._last_hz) / self._srs.spacing_hz
        return len(self._taken_hz) > 1 and round(apart) % self._srs.comb != 0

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
            offset_hz = self._on_own_comb(rows.T, place, offset_hz)
            if self._is_on_another_comb(offset_hz):
                return None
        if self.period_samples and end - first >= self.period_samples:  # any of several will do
            place = first + (place - first) % self.period_samples if not first <= place < end else place
        return self._measure(samples, place, offset_hz) if first <= place < end else None

    def _heard(self, window: ComplexArray, offset_hz: float) -> ComplexArray:
        """Return the values on each user's subcarriers, (users, subcarriers, channels)."""
        srs, count = self._srs, len(self.subcarriers)
        firsts, step_hz = srs.frequencies_hz[:, 0].tolist(), srs.comb * srs.spacing_hz
        lines = {each: self._lines(window, each + offset_hz, step_hz, count).T for each in set(firsts)}
        turns = np.exp(2j * np.pi * srs.frequencies_hz * self._early / self.rate_hz)[..., None]
        return np.array([lines[each] for each in firsts]) * turns * np.sqrt(count)

    def _window(self, samples: ComplexArray, place: int) -> ComplexArray | None:
        window = samples[place + self._length - self._size - self._early :][: self._size].astype(complex)
        return window if len(window) == self._size and window.any() else None

    def _energy(self, window: ComplexArray, offset_hz: float) -> float:
        """Return what the users' sequences catch near a delay of 0."""
        plain = self._heard(window, offset_hz) * self._srs.sequences.conj()[..., None]
        return float(np.sum(abs(self.subcarriers.by_delay(plain.swapaxes(1, 2))[..., self._near]) ** 2))

    def _prefix_offset(self, samples: ComplexArray, place: int, offset_hz: float) -> float:
        """Return the nearest offset that the cyclic prefix shows. Phones on other combs do not pull this their way."""
        prefix, repeat = (samples[first:][: self._length - self._size] for first in (place, place + self._size))
        prefix = prefix[: len(repeat)]
        match = np.vdot(prefix - prefix.mean(axis=0), repeat) if len(repeat) else 0
        per_hz = 2 * np.pi * self._size / self.rate_hz
        return offset_hz + float(np.angle(match * np.exp(-1j * per_hz * offset_hz))) / per_hz

    def _refined(self, window: ComplexArray, offset_hz: float) -> float:
        """Return the offset at which the sequences catch the most: the vertex of a parabola."""
        srs = self._srs
        probe_hz = srs.spacing_hz / 4
        for _ in range(1 if self.lock is not None else 3):
            lower, middle, upper = np.log([self._energy(window, offset_hz + each * probe_hz) for each in (-1, 0, 1)])
            step = float(np.clip((upper - lower) / max(4 * middle - 2 * upper - 2 * lower, 1e-9), -2, 2)) * probe_hz
            offset_hz += step * (_OFFSET_GAIN if self.lock is not None and abs(step) < srs.spacing_hz / 20 else 1)
        return offset_hz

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
        if (window := self._window(samples, place)) is None:
            return None
        window -= self._leakage.of(np.delete(samples, slice(place, place + self._length), axis=0))
        if len(self._taken_hz) == 1:
            offset_hz = self._refined(window, offset_hz)
        else:
            step_hz = self._prefix_offset(samples, place, offset_hz) - offset_hz
            offset_hz += step_hz * (1 if self.lock is None else _OFFSET_GAIN)
        heard = self._heard(window, offset_hz)
        if not self._is_srs(heard, window, offset_hz):
            return None
        self.lock, self._last_hz, responses = np.array([offset_hz / self.rate_hz]), offset_hz, srs.separated(heard)
        delay_s = subcarriers.best_delay(np.vstack(list(responses.swapaxes(1, 2))))
        notes, self._notes = self._notes, ()
        return Found(place, responses * subcarriers.turns(-delay_s)[:, None], offset_hz, notes)
