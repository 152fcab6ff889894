"""Channels that slip in mid-stream: finding where, and bringing them back in step."""

from dataclasses import replace

import numpy as np

from drivers.iq.lags import correlations
from drivers.iq.source import Chunk, IqSource, Stage
from drivers.support.errors import TestbedError
from drivers.support.numerics import ComplexArray, IntArray, RealArray

_WINDOW = 2048
_REACH = 8192  # the largest slip that is sought
_CLEAR = 0.25  # the coherence below which nothing can be told
_MOST_NOTES = 10


class InStep(Stage):
    """Watches each channel's coherence with an anchor's. With `mend`, sample t of a channel is taken from t + its lag.

    Mending holds some thousand samples back. Watching alone delays nothing.
    """

    def __init__(self, source: IqSource, lags: IntArray, mend: bool, echoes: int = 0) -> None:
        super().__init__(source)
        self._mend, self._echoes, self._lags = mend, echoes, lags.astype(np.int64)
        self._given_lags = self._lags
        self.slips: list[tuple[int, IntArray]] = []  # where, and each channel's lag from there on
        self._due: list[tuple[int, IntArray]] = []
        self._notes: list[str] = []
        self._clipped: list[tuple[int, int]] = []  # stretches that are still held back
        self._waiting: Chunk | TestbedError | None = None
        self._begin(Chunk(0, np.zeros((0, self.channels), np.complex64)))

    def _begin(self, chunk: Chunk) -> None:
        self._buffer, self._parts, self._end = chunk, list[ComplexArray](), chunk.end
        self._watched = self._given = chunk.start - min(int(self._lags.min()), 0)
        self._usual: ComplexArray | None = None  # each channel's complex coherence, while in step
        self._anchor = self._rest = 0

    def next_chunk(self) -> Chunk:
        waiting, self._waiting = self._waiting, None
        if isinstance(waiting, TestbedError):
            raise waiting
        if waiting:
            self._begin(waiting)
        try:
            chunk = waiting or self.source.next_chunk()
        except TestbedError as error:
            self._waiting = error
            return self._output(Chunk(self._end, self._buffer.samples[:0]), final=True)
        if not waiting and chunk.start != self._end:
            self._waiting = chunk
            return self._output(Chunk(self._end, self._buffer.samples[:0]), final=True)
        if not waiting:
            self._parts.append(chunk.samples)
            self._end = chunk.end
        return self._output(chunk, final=False)

    def _output(self, chunk: Chunk, final: bool) -> Chunk:
        ahead = int(self._lags.max(initial=0)) + (0 if final else _REACH)
        if final or self._watched + 4 * _WINDOW + ahead <= self._end:
            kept = self._buffer.after(
                max(
                    min(self._watched, self._given) - 2 * _WINDOW - _REACH + int(self._lags.min()) - self._buffer.start,
                    0,
                )
            )
            self._buffer, self._parts = replace(kept, samples=np.concatenate([kept.samples, *self._parts])), []
            while self._watched + _WINDOW + max(ahead, self._lags.max()) <= self._end:
                self._watch(self._watched)
                self._watched += _WINDOW
        notes, self._notes = (*chunk.notes, *self._notes), []
        if not self._mend:
            self._given = self._watched
            return replace(chunk, notes=notes)
        last = self._end - int(self._lags.max(initial=0)) if final else self._watched - 2 * _WINDOW
        start, parts = self._given, [self._buffer.samples[:0]]
        while self._given < last:
            if self._due and self._due[0][0] <= self._given:
                self._given_lags = self._due.pop(0)[1]
                continue
            until = min(self._due[0][0], last) if self._due else last
            parts.append(self._aligned(self._given, until, self._given_lags))
            self._given = until
        self._clipped += [(chunk.start, chunk.end)] * chunk.clipped
        clipped = any(first < self._given for first, _ in self._clipped)
        self._clipped = [each for each in self._clipped if each[1] > self._given]
        return Chunk(start, np.concatenate(parts), clipped, notes)

    def _stretch(self, channel: int, first: int, end: int) -> ComplexArray:
        """Return one channel's samples, with zeros where the buffer has none."""
        buffer = self._buffer
        low, high = np.clip([first, end], buffer.start, buffer.end)
        values = np.zeros(end - first, np.complex64)
        values[low - first : high - first] = buffer.samples[low - buffer.start : high - buffer.start, channel]
        return values

    def _aligned(self, first: int, end: int, lags: IntArray) -> ComplexArray:
        if not lags.any():
            return self._buffer.samples[first - self._buffer.start : end - self._buffer.start]
        return np.stack([self._stretch(channel, first + lag, end + lag) for channel, lag in enumerate(lags)], axis=1)

    def _watch(self, first: int) -> None:
        window = self._aligned(first, first + _WINDOW, self._lags)
        with np.errstate(all="ignore"):
            window = window[::2] - window[::2].mean(axis=0)
            sizes = np.sqrt(np.einsum("tc,tc->c", window.conj(), window).real)
            if self._usual is None:
                self._anchor = int(np.argmax(sizes > 0.01 * sizes.max()))
            now = np.nan_to_num(
                window[:, self._anchor].conj() @ window / (sizes * sizes[self._anchor]), posinf=0, neginf=0
            )
        usual, self._rest = now if self._usual is None else self._usual, max(self._rest - 1, 0)
        fallen = (abs(usual) > _CLEAR) & (abs(now) < np.where(abs(usual) > 0.7, 0.95, 0.75) * abs(usual))
        fallen &= (sizes > 0) & (sizes[self._anchor] > 0)  # a channel that is NaN or silent has not slipped
        if not fallen.any():
            self._usual = now
        elif self._rest == 1:  # the fall has now lasted for a whole window
            found = [
                self._new_lag(channel, first, usual[channel]) if fallen[channel] else 0
                for channel in range(self.channels)
            ]
            if any(found):
                self._note(first, np.array(found), usual)
            self._usual = usual if any(found) else now
        else:
            self._rest = 2

    def _new_lag(self, channel: int, first: int, usual: complex) -> int:
        """Return the change of lag at which the channel is as coherent as before, or 0."""
        lag, anchor_lag = self._lags[channel], self._lags[self._anchor]
        anchor = self._finite(self._anchor, first + anchor_lag)
        own = self._finite(channel, first + lag - _REACH, _WINDOW + 2 * _REACH)
        anchor = anchor - anchor.mean()
        energy = np.cumsum(np.append(0, abs(own) ** 2))
        energy = energy[_WINDOW:] - energy[:-_WINDOW]
        scale = np.linalg.norm(anchor) * np.sqrt(np.maximum(energy, 0.5 * energy[_REACH])) + 1e-300
        match = correlations(anchor, own[:, None])[: 2 * _REACH + 1, 0] / scale
        sizes: RealArray = abs(match)
        if sizes.max() < max(0.85 * abs(usual), 1.05 * sizes[_REACH]):
            return 0
        peaks = np.flatnonzero(
            (sizes > 0.93 * sizes.max()) & (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
        )
        # A repeating pilot matches once in each period. A frequency offset tells those apart by their phase.
        best = int(peaks[np.argmin((np.angle(match[peaks] / usual) / 0.05) ** 2 + abs(peaks - _REACH) / 100)]) - _REACH
        # Where the anchor matches itself, some source repeats, and would match there with no slip at all.
        again = self._finite(self._anchor, first + anchor_lag + best)
        repeats = abs(best) > 32 and abs(np.vdot(anchor, again)) > 0.4 * np.linalg.norm(anchor) * np.linalg.norm(again)
        # Two sources at different frequencies add up better at some lag, but they did so before the fall too.
        earlier = first - 2 * _WINDOW
        before = self._finite(self._anchor, earlier + anchor_lag)
        old, new = (abs(np.vdot(before, self._finite(channel, earlier + lag + change))) for change in (0, best))
        return best if abs(best) > self._echoes and not repeats and new <= old else 0

    def _finite(self, channel: int, first: int, count: int = _WINDOW) -> ComplexArray:
        return np.nan_to_num(self._stretch(channel, first, first + count)).astype(complex)

    def _note(self, first: int, changes: IntArray, usual: ComplexArray) -> None:
        """Find the sample at which the new lags begin to fit better than the old."""
        low, high = max(first - 2 * _WINDOW, self._given if self._mend else self._buffer.start), first + _WINDOW
        # Whichever channels are the most are taken to have kept their time.
        values, counts = np.unique(changes, return_counts=True)
        changes = changes - values[np.lexsort((abs(values), -counts))[0]]
        fits = []
        for lags in (self._lags, self._lags + changes):
            aligned = np.nan_to_num(self._aligned(low, high, lags))
            fits.append(
                (aligned[:, self._anchor].conj() * (aligned @ usual.conj())).real - abs(aligned[:, self._anchor]) ** 2
            )
        at = low + int(np.cumsum(fits[0] - fits[1]).argmax())
        self._lags = self._lags + changes
        self._due += [(at, self._lags)] * self._mend
        at += int(changes[abs(changes).argmax()])  # in the samples as they came
        if len(self.slips) < _MOST_NOTES:
            self.slips.append((at, self._lags))
            listed = ", ".join(f"channel {channel} by {change:+d}" for channel, change in enumerate(changes) if change)
            remedy = "It was realigned." if self._mend else "A run realigns it, unless frontend.realign is false."
            self._notes.append(f"A slip near sample {at}, in samples: {listed}. {remedy}")
