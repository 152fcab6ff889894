"""A digital front end made of soundings, and the soundings in a stream of raw IQ."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from drivers.array.weights import apply_weights
from drivers.frontend import Capabilities, Frame, Schedule
from drivers.iq.source import Chunk, IqSource
from drivers.repair.reception import Reception, likeness
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray
from drivers.waveform.ofdm.receiver import OfdmReceiver

_PATIENCE_S = 0.1  # of air without a sounding, after which the loop is told, and the frequency is sought afresh
_CLOCK_ERROR = 1e-4  # by which a slot may drift
_SAME_CHANNEL = 0.5
_OTHER_SLOT = "Another sender has the same SRS in another slot. The one that was heard first is followed."


class SoundingFrontEnd:
    """Weights are applied in software. `order` is the channel on which each element arrives."""

    def __init__(
        self, receptions: Iterator[Reception], capabilities: Capabilities, order: list[int], close: Callable[[], None]
    ) -> None:
        self.capabilities, self._receptions, self._order, self.close = capabilities, receptions, order, close
        self._sequence = self._end = 0

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        if (heard := next(self._receptions, None)) is None:
            raise EndOfStream("The recording has ended.")
        shape, start = (schedule.symbols, self.capabilities.elements), max(heard.start, self._end)
        rows = np.zeros(shape) if heard.response is None else heard.response.reshape(-1, shape[1])[: shape[0]]
        elements = rows[:, self._order].astype(np.complex64, order="C")
        self._sequence, self._end = self._sequence + 1, start + schedule.symbols
        return Frame(
            sequence=self._sequence - 1,
            start=start,
            samples=apply_weights(elements, schedule.weights[:1], schedule.block),
            weights=schedule.weights[:1],
            block=schedule.block,
            continuous=False,
            pilot_found=heard.response is not None,
            clipped=heard.clipped,
            missed=heard.missed,
            notes=heard.notes,
            elements=elements if schedule.keep_elements else None,
        )


class _Held:
    """The samples of a stream from some place on, up to its next gap."""

    def __init__(self, source: IqSource) -> None:
        self._source, self.chunk = source, Chunk(0, np.zeros((0, source.channels), np.complex64))
        self._after_gap: Chunk | None = None
        self.ended, self.notes = False, tuple[str, ...]()

    def reach(self, first: int, end: int) -> bool:
        """Drop what is before `first`, and read on to `end`. Returns False if a gap or the stream's end comes first."""
        while self.chunk.end < end and not (self._after_gap or self.ended):
            try:
                new = self._source.next_chunk()
            except EndOfStream:
                self.ended = True
                break
            self.notes += new.notes
            if new.start > self.chunk.end:
                self._after_gap = new
            else:
                kept = self.chunk.after(max(first - self.chunk.start, 0))
                self.chunk = Chunk(kept.start, np.concatenate([kept.samples, new.samples]), new.clipped)
        return self.chunk.end >= end

    def cross_gap(self) -> int:
        """Go on after the gap, and return its length."""
        assert self._after_gap
        before, self.chunk, self._after_gap = self.chunk, self._after_gap, None
        return self.chunk.start - before.end

    def between(self, first: int, end: int) -> ComplexArray:
        """Return these samples, with zeros for those that are not here."""
        samples, chunk = np.zeros((end - first, self._source.channels), np.complex64), self.chunk
        own = chunk.samples[max(first - chunk.start, 0) : max(end - chunk.start, 0)]
        samples[max(chunk.start - first, 0) :][: len(own)] = np.nan_to_num(own, nan=0, posinf=0, neginf=0)
        return samples


class _Slot:
    """Where in its period the user sends. Other phones may send the same SRS at other times."""

    def __init__(self, receiver: OfdmReceiver) -> None:
        self._receiver, self.is_shared = receiver, False
        self.last: Reception | None = None

    def _leeway(self, place: int) -> int:
        return self._receiver.lead // 2 + round(_CLOCK_ERROR * (place - self.last.start if self.last else 0))

    def next_stretch(self, first: int) -> int:
        """Return how many samples to search at once. The slot is searched alone, so that no stronger SRS hides it."""
        period, leeway = self._receiver.period_samples, self._leeway(first)
        if not (period and self.last) or 4 * leeway > period:
            return self._receiver.stretch
        into = (first - self.last.start + leeway) % period
        return 2 * leeway - into if into < leeway else min(self._receiver.stretch, period - into)

    def admits(self, heard: Reception) -> bool:
        period, last = self._receiver.period_samples, self.last
        if period and last and last.response is not None and heard.response is not None:
            off = abs((heard.start - last.start + period // 2) % period - period // 2)
            moved = off > 2 * self._leeway(heard.start)
            if moved and likeness(self._receiver.subcarriers, last.response, heard.response) < _SAME_CHANNEL:
                self.is_shared = True
                return False
        self.last = heard
        return True

    def loosen(self) -> None:
        """After a silence or a gap, a user who is alone may come back in any slot."""
        self.last = self.last if self.is_shared else None


def receptions_in(source: IqSource, receiver: OfdmReceiver, packets: bool = False) -> Iterator[Reception]:
    """Yield each training signal in a stream. With a period, the samples between two are not searched.

    If the stream was cut into `packets`, its gaps are no losses.
    """
    held, patience = _Held(source), max(round(_PATIENCE_S * receiver.rate_hz), 3 * receiver.period_samples)
    unsure, slot = 0 if packets else receiver.unsure, _Slot(receiver)
    first, told_at, missed, ever = unsure, 0, 0, False
    while True:
        begin, end = first - receiver.lead, first + slot.next_stretch(first)
        whole = held.reach(begin, end + receiver.tail)
        last = end if whole else min(end, held.chunk.end - receiver.shortest_tail)
        found = (
            receiver.find(held.between(begin, end + receiver.tail), first - begin, last - begin)
            if last > first
            else None
        )
        first, news, was_shared = end, None, slot.is_shared
        if found:
            heard = Reception(begin + found.place, found.response, held.chunk.clipped, offset_hz=found.offset_hz)
            news, ever = heard if slot.admits(heard) else None, True
            first = heard.start + max(bool(news) * receiver.period_samples - receiver.lead // 2, receiver.lead)
            held.notes += found.notes + (_OTHER_SLOT,) * (slot.is_shared and not was_shared)
        elif last < end and held.ended:
            yield from [] if ever else [Reception(held.chunk.end, None, notes=held.notes)]
            return
        elif last < end:
            missed += held.cross_gap() * (not packets)
            first = held.chunk.start + unsure
            slot.loosen()
        elif end - told_at > patience:
            news, receiver.lock = Reception(end, None), None
            slot.loosen()
        if news:
            yield replace(news, missed=missed, notes=held.notes)
            told_at, missed, held.notes = news.start, 0, ()
