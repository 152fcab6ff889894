"""Any stream of coherent channels as a fully digital front end, with weights applied in software."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drivers.array.weights import apply_weights
from drivers.frontend import Capabilities, Frame, Schedule
from drivers.iq.capturing import Capture
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray


@dataclass(frozen=True, eq=False)
class Chunk:
    start: int  # in samples from the stream's first; a jump is a loss
    samples: ComplexArray  # (samples, channels)
    clipped: bool = False

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


class Source(Protocol):
    @property
    def channels(self) -> int: ...

    def next_chunk(self) -> Chunk:
        """Return the next samples, in whatever amount is natural. Raises EndOfStream or RadioError."""

    def close(self) -> None: ...


class Reblocker:
    """Cuts a source into the lengths asked for, and never across a gap."""

    def __init__(self, source: Source) -> None:
        self.source, self.position = source, 0
        self._held: Chunk | None = None

    def peek(self) -> Chunk:
        while self._held is None or not len(self._held.samples):
            self._held = self.source.next_chunk()
        return self._held

    def read(self, count: int, skip: int = 0) -> tuple[Chunk, int]:
        """Return up to `count` unbroken samples, and how many the source lost before them."""
        first = self.position + skip
        while (held := self.peek()).end <= first:
            self._held = None
        start = self.position = max(first, held.start)
        parts, clipped = [], False
        while self.position < start + count and held.start <= self.position:
            parts.append(held.samples[self.position - held.start : start + count - held.start])
            self.position, clipped = self.position + len(parts[-1]), clipped or held.clipped
            if self.position == held.end:
                self._held = None
                if self.position < start + count:
                    try:
                        held = self.peek()
                    except EndOfStream:
                        break
        return Chunk(start, np.concatenate(parts), clipped), start - first


class Realigned:
    """A source with each channel's lag, in samples, taken off."""

    def __init__(self, source: Source, lags: IntArray) -> None:
        self._source, self.channels = source, source.channels
        self._offsets = lags - lags.min()
        self._earliest = int(lags.min())
        self._tail: Chunk | None = None

    def next_chunk(self) -> Chunk:
        span = int(self._offsets.max())
        chunk = self._source.next_chunk()
        if self._tail is not None and self._tail.end == chunk.start:
            chunk = Chunk(self._tail.start, np.concatenate([self._tail.samples, chunk.samples]), chunk.clipped)
        count = max(len(chunk.samples) - span, 0)
        self._tail = replace(chunk, start=chunk.start + count, samples=chunk.samples[count:])
        columns = [chunk.samples[offset : offset + count, channel] for channel, offset in enumerate(self._offsets)]
        return Chunk(chunk.start - self._earliest, np.stack(columns, axis=1), chunk.clipped)

    def close(self) -> None:
        self._source.close()


class DigitalFrontEnd:
    """Each sample is a symbol. One channel may carry the known signal instead of an element."""

    def __init__(self, stream: Reblocker, capabilities: Capabilities, reference_channel: int | None = None) -> None:
        self.capabilities, self._stream, self._reference_channel = capabilities, stream, reference_channel
        self._sequence = 0

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        chunk, missed = self._stream.read(schedule.symbols, schedule.idle)
        elements, reference = chunk.samples.astype(np.complex64, copy=False), None
        if self._reference_channel is not None:
            reference = elements[:, self._reference_channel].copy()
            elements = np.delete(elements, self._reference_channel, axis=1)
        self._sequence += 1
        with np.errstate(invalid="ignore", over="ignore"):  # the controller counts frames that hold NaN
            samples = apply_weights(elements, schedule.weights, schedule.block)
        return Frame(
            sequence=self._sequence - 1,
            start=chunk.start,
            samples=samples,
            weights=schedule.weights,
            block=schedule.block,
            clipped=chunk.clipped,
            missed=missed,
            reference=reference,
            elements=elements if schedule.keep_elements else None,
        )

    def close(self) -> None:
        self._stream.source.close()


class StreamRadio:
    """An oversampled source, cut into captures for the receive chain."""

    def __init__(self, stream: Reblocker, samples_per_symbol: int) -> None:
        self._stream, self._per_symbol = stream, samples_per_symbol

    def acquire(self, weights: ComplexArray, samples: int, idle: int = 0) -> Capture:
        chunk, missed = self._stream.read(samples, idle * self._per_symbol)
        while len(chunk.samples) < samples:
            wasted = len(chunk.samples)
            chunk, lost = self._stream.read(samples)
            missed += wasted + lost
        finite = np.nan_to_num(chunk.samples.T, nan=0, posinf=0, neginf=0)
        return Capture(finite, chunk.start / self._per_symbol, chunk.clipped, missed=-(-missed // self._per_symbol))

    def close(self) -> None:
        self._stream.source.close()
