"""A stream of coherent raw channels, and cutting it up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from drivers.support.errors import EndOfStream, require
from drivers.support.numerics import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Chunk:
    start: int  # in samples from the stream's first; a jump is a loss
    samples: ComplexArray  # (samples, channels)
    clipped: bool = False
    notes: tuple[str, ...] = ()  # warnings that arose with these samples

    @property
    def end(self) -> int:
        return self.start + len(self.samples)

    def after(self, samples: int) -> "Chunk":
        samples = min(samples, len(self.samples))
        return Chunk(self.start + samples, self.samples[samples:], self.clipped)


class IqSource(ABC):
    """A radio that delivers every channel's raw samples. Set `channels`, and whatever else is known."""

    channels: int
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    positions_m: RealArray | None = None  # (channels, 3)
    length: int | None = None  # samples, if it ends
    real_time: bool = False  # the air does not wait for the controller
    packets: bool = False  # it holds only the stretches that matter, so a gap is no loss
    uncalibrated: bool = False  # its channels' phases are known to need a calibration
    started_utc: str | None = None  # when a file's first sample was taken, in ISO 8601
    warnings: Sequence[str] = ()

    @abstractmethod
    def next_chunk(self) -> Chunk:
        """Return the next samples, in whatever amount is natural. Raises EndOfStream or RadioError."""

    def overview(self) -> ComplexArray | None:
        """Return (stretches, samples, channels) from all over a source that can be read ahead."""
        return None

    def close(self) -> None:  # noqa: B027
        """Let the radio go. Safe to call twice."""


class Stage(IqSource):
    """A source that is fed by another."""

    def __init__(self, source: IqSource) -> None:
        self.source, self.channels = source, source.channels

    def close(self) -> None:
        self.source.close()


class Mapped(Stage):
    """A source whose samples pass through a function."""

    def __init__(self, source: IqSource, function: Callable[[ComplexArray], ComplexArray]) -> None:
        super().__init__(source)
        self._function = function

    def next_chunk(self) -> Chunk:
        chunk = self.source.next_chunk()
        return replace(chunk, samples=self._function(chunk.samples))


class Checked(Stage):
    """A plug-in's source, whose chunks are checked before anything else meets them."""

    def next_chunk(self) -> Chunk:
        chunk = self.source.next_chunk()
        require(
            isinstance(chunk, Chunk) and np.shape(chunk.samples)[1:] == (self.channels,),
            f"next_chunk must return a Chunk whose samples are shaped (samples, {self.channels}).",
        )
        return chunk


class Rewound(Stage):
    """A source whose first samples were looked at, and are given again."""

    def __init__(self, source: IqSource, samples: int) -> None:
        super().__init__(source)
        self._chunks = [source.next_chunk()]
        with suppress(EndOfStream):
            while sum(len(chunk.samples) for chunk in self._chunks) < samples:
                self._chunks.append(source.next_chunk())
        self.head = np.concatenate([chunk.samples[:samples] for chunk in self._chunks])[:samples]

    def next_chunk(self) -> Chunk:
        return self._chunks.pop(0) if self._chunks else self.source.next_chunk()


class Reblocker:
    """Cuts a source into the lengths asked for, and never across a gap."""

    def __init__(self, source: IqSource) -> None:
        self.source, self.position = source, 0
        self._held: Chunk | None = None
        self._later: list[Chunk] = []
        self._notes: list[str] = []

    def take_notes(self) -> tuple[str, ...]:
        notes, self._notes = tuple(self._notes), []
        return notes

    def give_back(self, tail: Chunk) -> None:
        """Have the end of what was just read come again."""
        self._later += [self._held.after(max(self.position - self._held.start, 0))] if self._held else []
        self._held, self.position = tail, tail.start

    def peek(self) -> Chunk:
        while self._held is None or not len(self._held.samples):
            self._held = self._later.pop() if self._later else self.source.next_chunk()
            self._notes += self._held.notes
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
