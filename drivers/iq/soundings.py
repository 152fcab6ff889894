"""A digital front end made of soundings, and the soundings in a stream of raw IQ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from drivers.array.weights import apply_weights
from drivers.frontend import Capabilities, Frame, Schedule
from drivers.iq.source import Chunk, IqSource
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray
from drivers.waveform.ofdm.receiver import OfdmReceiver

_PATIENCE_S = 0.1  # of air without a sounding, after which the loop is told, and the frequency is sought afresh


@dataclass(frozen=True, eq=False)
class Sounding:
    start: int  # on the air clock
    response: ComplexArray | None  # (users, subcarriers, elements); None: none was heard for a while
    clipped: bool = False
    missed: int = 0
    notes: tuple[str, ...] = ()


class SoundingFrontEnd:
    """Weights are applied in software."""

    def __init__(self, soundings: Iterator[Sounding], capabilities: Capabilities, close: Callable[[], None]) -> None:
        self.capabilities, self._soundings, self.close = capabilities, soundings, close
        self._sequence = self._end = 0

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        if (heard := next(self._soundings, None)) is None:
            raise EndOfStream("The recording has ended.")
        shape, start = (schedule.symbols, self.capabilities.elements), max(heard.start, self._end)
        elements = (np.zeros(shape) if heard.response is None else heard.response.reshape(shape)).astype(np.complex64)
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


def soundings_in(source: IqSource, receiver: OfdmReceiver, packets: bool = False) -> Iterator[Sounding]:
    """Yield each training signal in a stream. With a period, the samples between two are not searched.

    If the stream was cut into `packets`, its gaps are no losses.
    """
    held, patience = _Held(source), max(round(_PATIENCE_S * receiver.rate_hz), 3 * receiver.period_samples)
    unsure = 0 if packets else receiver.unsure
    first, stretch, told_at, missed, ever = unsure, receiver.stretch, 0, 0, False
    while True:
        begin, end = first - receiver.lead, first + stretch
        whole = held.reach(begin, end + receiver.tail)
        last = end if whole else min(end, held.chunk.end - receiver.shortest_tail)
        found = (
            receiver.find(held.between(begin, end + receiver.tail), first - begin, last - begin)
            if last > first
            else None
        )
        first, stretch, news = end, receiver.stretch, None
        if found:
            news, ever = Sounding(begin + found.place, found.response, held.chunk.clipped), True
            first = news.start + max(receiver.period_samples - receiver.lead // 2, receiver.lead)
            stretch = receiver.lead if receiver.period_samples else stretch
        elif last < end and held.ended:
            yield from [] if ever else [Sounding(held.chunk.end, None, notes=held.notes)]
            return
        elif last < end:
            missed += held.cross_gap() * (not packets)
            first = held.chunk.start + unsure
        elif end - told_at > patience:
            news, receiver.lock = Sounding(end, None), None
        if news:
            yield replace(news, missed=missed, notes=held.notes)
            told_at, missed, held.notes = news.start, 0, ()
