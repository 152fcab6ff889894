"""A front end that can be asked ahead: what the controller's loop runs on."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Protocol

from drivers.frontend import Capabilities, Frame, FrontEnd, Schedule
from drivers.world.truth import Truth, truth_of
from testbed.stream.messages import as_asked


@dataclass(frozen=True, eq=False)
class Delivery:
    frame: Frame | None  # None: it was lost
    truth: Truth | None = None


@dataclass
class LinkCounts:
    sent: int = 0
    repeated: int = 0
    reordered: int = 0
    malformed: int = 0
    reconnections: int = 0  # an oversized message is one cause
    warnings: list[str] = field(default_factory=list)
    cut_short: str | None = None  # how the source ended, if that was before the run was to
    live: bool = False  # the frames came from a link, and not from a recording


class Link(Protocol):
    counts: LinkCounts

    @property
    def capabilities(self) -> Capabilities: ...

    def submit(self, schedule: Schedule, truth_stride: int = 0) -> None: ...

    def receive(self) -> Delivery:
        """Return the answer to the oldest request."""

    def close(self) -> None: ...


class LocalLink:
    """A front end in this process."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end, self.capabilities, self.counts = front_end, front_end.capabilities, LinkCounts()
        self._waiting: deque[tuple[Schedule, int]] = deque()

    def submit(self, schedule: Schedule, truth_stride: int = 0) -> None:
        self._waiting.append((schedule, truth_stride))

    def receive(self) -> Delivery:
        schedule, truth_stride = self._waiting.popleft()
        frame = self._front_end.capture(schedule)
        self.counts.sent += 1
        # As the wire would, so that a run gives the same estimates in one process as in two.
        weights = schedule.weights if as_asked(frame.weights, schedule.weights) else frame.weights
        frame = replace(frame, weights=weights, samples=frame.samples.astype("complex64", copy=False))
        return Delivery(frame, truth_of(self._front_end, frame, truth_stride))

    def close(self) -> None:
        self._front_end.close()
