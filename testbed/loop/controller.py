"""The loop: keep a fixed number of frames asked for, and use each as it comes."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drivers.frontend import Frame, Schedule
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray
from testbed.estimation.data_beams import data_beams
from testbed.estimation.estimator import Repetition
from testbed.estimation.plugged_in import TrackerFailed
from testbed.loop.lookahead import FRAME_BYTES, Lookahead
from testbed.loop.probes import Probes
from testbed.loop.session import Session
from testbed.loop.watching import Watcher
from testbed.stream.link import Delivery, Link, LinkCounts

LARGE_FRAME_SYMBOLS = 15_750
_ENDLESS = 1 << 62
REPEATING_FRAMES_AHEAD = 3


@dataclass(eq=False)
class Seat:
    """A tracker's place in the loop. Several take turns on one radio."""

    session: Session
    watchers: list[Watcher]
    failure: TrackerFailed | None = None  # after which it has no more turns


class _Request(NamedTuple):
    symbols: int
    seat: Seat | None  # None for a probe with random weights, which is for all
    probe: str | None
    by_hand: bool


class Controller:
    """What is asked for depends only on what has been used so far, never on timing, so runs repeat exactly."""

    def __init__(self, seats: list[Seat], link: Link, keep_elements: bool = False, keep_raw: bool = False) -> None:
        """The first seat's experiment gives the run's length and its probes."""
        self._seats, self._link, self._turns = seats, link, itertools.cycle(seats)
        session = self._session = seats[0].session
        table, capabilities, self._block = session.experiment.tracker, session.capabilities, session.block
        self._keep_elements = keep_elements or bool(capabilities.digital and table.probe_share)
        self._keep_raw, self._contiguous = keep_raw, capabilities.contiguous
        self._chains = session.groups[-1].chains.stop
        self._lookahead = Lookahead(session.experiment, capabilities, self._chains)
        share = 0 if session.hears_every_element else table.probe_share or 0
        self._probes, self._may_repeat = Probes(share, session.experiment.seed, len(seats)), not share and not seats[1:]
        self._total = self._left = table.symbols or _ENDLESS
        self._duration = (table.duration_s or np.inf) * (capabilities.symbol_rate_hz or 1)  # symbols of air
        self._asked: deque[_Request] = deque()
        self.paused = False
        self.waiting_since: float | None = None  # for a frame, on the monotonic clock
        self.answered = self.discarded = 0  # the latter were taken only to mute the transmitter
        self._pausing = False
        self._hand_beam: ComplexArray | None = None
        self._cut_short: str | None = None
        self._last: Frame | None = None
        self._next_start = self._gap = 0  # the start that the oldest request is expected to have

    def frames(self, stopping: Callable[[], bool]) -> Iterator[Frame]:
        """Yield each frame once it has been used."""
        try:
            while self._asked or self._left > 0:
                if stopping():
                    self._left = 0
                held = self._is_held()
                if held and not self._asked and self._left > 0:
                    self._pause(stopping)
                    continue
                while (
                    not held
                    and self._left > 0
                    and len(self._asked) < (REPEATING_FRAMES_AHEAD if self._repetition() else self._lookahead.frames)
                ):
                    self._ask()
                if self._asked and (frame := self._use(self._asked.popleft())):
                    yield frame
        except EndOfStream as end:
            session = self._session
            if session.experiment.tracker.symbols:
                early = self._left > self._block or self._total > (session.capabilities.length or 0)
            else:
                early = (session.experiment.tracker.duration_s or np.inf) < np.inf
            self._cut_short = str(end) if early else None

    # These three may be called from another thread. Each takes effect before the next request.
    def finish(self) -> None:
        """Ask for no more frames."""
        self._left = 0
        self._duration = 0

    def pause(self, wanted: bool) -> None:
        self._pausing = wanted

    def steer(self, beam: ComplexArray | None) -> None:
        """Put a beam (elements,) on every chain in place of the trackers' own, or give the chains back to them."""
        self._hand_beam = beam

    def _is_held(self) -> bool:
        for watcher in self._seats[0].watchers:
            watcher.waiting()
        return self._pausing

    def _pause(self, stopping: Callable[[], bool]) -> None:
        capabilities = self._session.capabilities
        if capabilities.transmits:
            weights = np.ones((1, capabilities.elements, self._chains), complex)
            self._link.submit(Schedule(weights, self._block, self._block, muted=True))
            self._receive()
            self.answered, self.discarded = self.answered + 1, self.discarded + 1
        self.paused = True
        while self._is_held() and self._left > 0 and not stopping():
            time.sleep(0.05)
        self.paused = False

    def _repetition(self) -> Repetition | None:
        repetitions = [self._may_repeat and group.estimator.repetition() for group in self._session.groups]
        return repetitions[0] or None if all(repetitions) else None

    @contextmanager
    def _turn_of(self, seat: Seat) -> Iterator[None]:
        """A plug-in that fails leaves the walk to the others."""
        try:
            yield
        except TrackerFailed as failure:
            seat.failure = failure
            if all(each.failure for each in self._seats):
                raise

    def _ask(self) -> None:
        start = self._next_start + sum(each.symbols + self._gap for each in self._asked)
        if (air_left := self._duration - (start - self._session.first_start)) <= 0:
            self._left = 0
            return
        has_pilots = self._session.groups[0].sounder.has_pilots
        due = self._probes.blocks_left <= 0 and self._hand_beam is None and min(air_left, self._left) >= self._block
        if due and (not self._contiguous or has_pilots(start, self._block, 1)[0]):
            self._ask_probe(start)
        elif not (seat := next(self._turns)).failure:
            with self._turn_of(seat):
                self._ask_tracker(seat, start, air_left)

    def _ask_probe(self, start: int) -> None:
        block, number = self._block, self._probes.take()
        if number is None:
            weights = self._probes.weights(self._session.capabilities.elements, self._chains)
            self._submit(_Request(block, None, "random", False), weights, block, block)
        elif not (seat := self._seats[number]).failure:
            with self._turn_of(seat):
                beams = [
                    data_beams(seat.session.predicted(index, start + block / 2), group.capabilities)
                    for index, group in enumerate(seat.session.groups)
                ]
                self._submit(_Request(block, seat, "data", False), np.hstack(beams)[None], block, block)

    def _ask_tracker(self, seat: Seat, start: int, air_left: float) -> None:
        session, repetition = seat.session, self._repetition()
        block = self._block = min(group.estimator.block for group in session.groups)
        symbols = int(np.clip(np.ceil(self._probes.blocks_left), 1, self._lookahead.frame_blocks)) * block
        stride = 1 if session.experiment.data and self._contiguous else block
        if repetition:
            symbols, stride = self._repeating_frame(repetition, stride)
        symbols = int(min(symbols, self._left, np.ceil(air_left))) if self._contiguous else block
        plans = [group.estimator.plan(start, symbols, bool(repetition), block) for group in session.groups]
        shared = len(plans) == 1 or session.experiment.tracker.beams == "full"
        weights = plans[0] if shared else np.concatenate(plans, axis=2)
        if (hand_beam := self._hand_beam) is not None:
            weights = np.tile(hand_beam[:, None], (1, 1, weights.shape[2]))
        self._submit(_Request(symbols, seat, None, hand_beam is not None), weights, block, stride)
        self._probes.blocks_left -= symbols / block

    def _submit(self, request: _Request, weights: ComplexArray, block: int, truth_stride: int) -> None:
        weights = self._session.capabilities.limits.realise(weights) if request.probe else weights
        schedule = Schedule(weights, block, request.symbols, keep_elements=self._keep_elements, keep_raw=self._keep_raw)
        self._link.submit(schedule, truth_stride * self._session.experiment.tracker.score)
        self._asked.append(request)
        self._left -= request.symbols

    def _repeating_frame(self, repetition: Repetition, stride: int) -> tuple[int, int]:
        """Return a large frame's symbols, whole periods if there are any, and the stride of its truth."""
        session, unit = self._session, repetition.symbols
        if repetition.cached and self._total - self._left > 8 * unit:
            stride = unit
        truth_bytes = sum(8 * int(np.prod(each.estimator.shape)) for each in session.groups)
        width = self._chains + session.capabilities.elements * self._keep_elements
        most = min(LARGE_FRAME_SYMBOLS, int(FRAME_BYTES / max(8 * width, truth_bytes / stride)))
        return max(most // unit, 1) * unit, stride

    def _receive(self) -> Delivery:
        self.waiting_since = time.monotonic()
        try:
            return self._link.receive()
        finally:
            self.waiting_since = None

    def _use(self, request: _Request) -> Frame | None:
        """Return the frame, unless it was lost or is a probe."""
        delivery, owners = self._receive(), [request.seat] if request.seat else self._seats
        frame = delivery.frame if delivery.frame and self._session.usable(delivery.frame) else None
        if frame is None:
            self._next_start += request.symbols + self._gap
            for watcher in (watcher for seat in owners for watcher in seat.watchers) if delivery.frame else ():
                watcher.refused()
        else:
            frame = replace(frame, by_hand=request.by_hand, probe=request.probe)
            if not frame.continuous and self._last and frame.origin == self._last.origin:
                self._gap = frame.start - self._last.end
            # With every element digitised, one tracker's frame is a probe for the others.
            for seat in self._seats if self._session.hears_every_element else owners:
                with self._turn_of(seat):
                    own = frame if seat in owners else replace(frame, probe="random")
                    if not seat.failure:
                        seat.session.set_clock(frame)
                        seat.session.use(own, delivery.truth, seat.watchers)
            self._last, self._next_start = frame, frame.end + self._gap
            if not frame.probe:
                self._lookahead.note(len(frame.samples) // frame.block, self._session.found)
                self._left += request.symbols - len(frame.samples)
        self.answered += 1
        for group in owners[0].session.groups if not request.probe else ():
            group.estimator.arrived(self._next_start, self._gap)
        return None if request.probe else frame

    def counts(self, early: bool) -> LinkCounts:
        """`early` says that frames which were asked for ahead are not yet due, and so not lost."""
        counts = self._link.counts
        sent = (min(counts.sent, self.answered) if early else counts.sent) - self.discarded
        return replace(counts, sent=sent, cut_short=self._cut_short, live=True)
