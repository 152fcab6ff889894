"""The loop: keep a fixed number of frames asked for, and use each as it comes."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from drivers.frontend import Frame, Schedule
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray
from testbed.estimation.estimator import Repetition
from testbed.loop.lookahead import FRAME_BYTES, Lookahead
from testbed.loop.session import Session
from testbed.loop.watching import Watcher
from testbed.stream.link import Delivery, Link, LinkCounts

LARGE_FRAME_SYMBOLS = 15_750
_ENDLESS = 1 << 62
REPEATING_FRAMES_AHEAD = 3


class Controller:
    """What is asked for depends only on what has been used so far, never on timing, so runs repeat exactly."""

    def __init__(
        self, session: Session, link: Link, watchers: list[Watcher], keep_elements: bool = False, keep_raw: bool = False
    ) -> None:
        self._session, self._link, self._watchers = session, link, watchers
        self._keep_elements, self._keep_raw = keep_elements, keep_raw
        table, self._block = session.experiment.tracker, session.block
        self._estimators = [group.estimator for group in session.groups]
        self._contiguous, self._chains = session.capabilities.contiguous, session.groups[-1].chains.stop
        self._lookahead = Lookahead(session.experiment, session.capabilities, self._chains)
        self._total = self._left = table.symbols or _ENDLESS
        self._duration = (table.duration_s or np.inf) * (session.capabilities.symbol_rate_hz or 1)  # symbols of air
        self._asked: deque[tuple[int, bool]] = deque()  # the symbols of each request, and whether it is steered by hand
        self.paused = False
        self.waiting_since: float | None = None  # for a frame, on the monotonic clock
        self.answered = self.discarded = 0  # the latter were taken only to mute the transmitter
        self._pausing = False
        self._hand_beam: ComplexArray | None = None
        self._cut_short: str | None = None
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
                if self._asked and (frame := self._use(*self._asked.popleft())):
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
        for watcher in self._watchers:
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
        repetitions = [estimator.repetition() for estimator in self._estimators]
        return repetitions[0] if all(repetitions) else None

    def _ask(self) -> None:
        session, repetition = self._session, self._repetition()
        start = self._next_start + sum(each + self._gap for each, _ in self._asked)
        if (air_left := self._duration - (start - session.first_start)) <= 0:
            self._left = 0
            return
        block = self._block = min(estimator.block for estimator in self._estimators)
        symbols = self._lookahead.frame_blocks * block
        stride = 1 if session.experiment.data and self._contiguous else block
        if repetition:
            symbols, stride = self._repeating_frame(repetition, stride)
        symbols = int(min(symbols, self._left, np.ceil(air_left))) if self._contiguous else block
        plans = [estimator.plan(start, symbols, bool(repetition), block) for estimator in self._estimators]
        shared = len(plans) == 1 or session.experiment.tracker.beams == "full"
        weights = plans[0] if shared else np.concatenate(plans, axis=2)
        if (hand_beam := self._hand_beam) is not None:
            weights = np.tile(hand_beam[:, None], (1, 1, weights.shape[2]))
        self._link.submit(
            Schedule(weights, block, symbols, keep_elements=self._keep_elements, keep_raw=self._keep_raw),
            stride * session.experiment.tracker.score,
        )
        self._asked.append((symbols, hand_beam is not None))
        self._left -= symbols

    def _repeating_frame(self, repetition: Repetition, stride: int) -> tuple[int, int]:
        """Return a large frame's symbols, whole periods if there are any, and the stride of its truth."""
        session, unit = self._session, repetition.symbols
        if repetition.cached and self._total - self._left > 8 * unit:
            stride = unit
        truth_bytes = sum(8 * int(np.prod(each.shape)) for each in self._estimators)
        width = self._chains + session.capabilities.elements * self._keep_elements
        most = min(LARGE_FRAME_SYMBOLS, int(FRAME_BYTES / max(8 * width, truth_bytes / stride)))
        return max(most // unit, 1) * unit, stride

    def _receive(self) -> Delivery:
        self.waiting_since = time.monotonic()
        try:
            return self._link.receive()
        finally:
            self.waiting_since = None

    def _use(self, symbols: int, by_hand: bool) -> Frame | None:
        delivery, session = self._receive(), self._session
        frame = delivery.frame if delivery.frame and session.usable(delivery.frame) else None
        if frame is None:
            self._next_start += symbols + self._gap
            for watcher in self._watchers if delivery.frame else ():
                watcher.refused()
        else:
            frame = replace(frame, by_hand=True) if by_hand else frame
            if not frame.continuous and session.last_frame and frame.origin == session.last_frame.origin:
                self._gap = frame.start - session.last_frame.end
            session.use(frame, delivery.truth, self._watchers)
            self._lookahead.note(len(frame.samples) // frame.block, session.found)
            self._next_start = frame.end + self._gap
            self._left += symbols - len(frame.samples)
        self.answered += 1
        for estimator in self._estimators:
            estimator.arrived(self._next_start, self._gap)
        return frame

    def counts(self, early: bool) -> LinkCounts:
        """`early` says that frames which were asked for ahead are not yet due, and so not lost."""
        counts = self._link.counts
        sent = (min(counts.sent, self.answered) if early else counts.sent) - self.discarded
        return replace(counts, sent=sent, cut_short=self._cut_short, live=True)
