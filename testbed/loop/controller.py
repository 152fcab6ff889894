"""The loop: keep a fixed number of frames asked for, and use each as it comes."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from drivers.frontend import Frame, Schedule
from drivers.support.errors import EndOfStream
from drivers.world.truth import Truth
from testbed.estimation.estimator import Repetition
from testbed.loop.session import Session
from testbed.stream.link import Link

LARGE_FRAME_SYMBOLS = 15_750
_FRAME_BYTES = 1 << 22
REPEATING_FRAMES_AHEAD = 3

Listener = Callable[[Frame, Truth | None], None]


class Controller:
    """What is asked for depends only on what has been used so far, never on timing, so runs repeat exactly."""

    def __init__(self, session: Session, link: Link, listeners: list[Listener], keep_elements: bool = False) -> None:
        self._session, self._link, self._listeners, self._keep_elements = session, link, listeners, keep_elements
        table, self._block = session.experiment.tracker, session.block
        self._estimators = [member.group.estimator for member in session.members]
        self._contiguous, lookahead = session.capabilities.contiguous, table.lookahead or 1
        self._chains = session.members[-1].group.chains.stop
        weights_bytes = 16 * session.capabilities.elements * self._chains
        self._frame_blocks = max(min(lookahead // 2, 16 * _FRAME_BYTES // weights_bytes), 1) if self._contiguous else 1
        self._frames_ahead = min(lookahead // self._frame_blocks, 32)
        self._total = self._left = table.symbols or 0
        self._asked: deque[int] = deque()  # the symbols of each request
        self.answered = 0
        self._next_start = self._gap = 0  # the start that the oldest request is expected to have

    def frames(self, stopping: Callable[[], bool]) -> Iterator[Frame]:
        """Yield each frame once it has been used."""
        try:
            while self._asked or self._left > 0:
                if stopping():
                    self._left = 0
                while self._left > 0 and len(self._asked) < (
                    REPEATING_FRAMES_AHEAD if self._repetition() else self._frames_ahead
                ):
                    self._ask()
                if self._asked and (frame := self._use(self._asked.popleft())):
                    yield frame
        except EndOfStream as end:
            if self._left > self._block or self._total > (self._session.capabilities.length or 0):
                self._session.warnings.append(
                    f"{end} {self._session.tracked} of the {self._total} symbols asked for were tracked."
                )

    def _repetition(self) -> Repetition | None:
        repetitions = [estimator.repetition() for estimator in self._estimators]
        return repetitions[0] if all(repetitions) else None

    def _ask(self) -> None:
        session, block, repetition = self._session, self._block, self._repetition()
        symbols, stride = self._frame_blocks * block, 1 if session.experiment.data and self._contiguous else block
        if repetition:
            symbols, stride = self._repeating_frame(repetition, stride)
        symbols = min(symbols, self._left) if self._contiguous else block
        start = self._next_start + sum(each + self._gap for each in self._asked)
        plans = [estimator.plan(start, symbols, bool(repetition)) for estimator in self._estimators]
        shared = len(plans) == 1 or session.experiment.tracker.beams == "full"
        weights = plans[0] if shared else np.concatenate(plans, axis=2)
        self._link.submit(
            Schedule(weights, block, symbols, keep_elements=self._keep_elements),
            stride * session.experiment.tracker.score,
        )
        self._asked.append(symbols)
        self._left -= symbols

    def _repeating_frame(self, repetition: Repetition, stride: int) -> tuple[int, int]:
        """Return a large frame's symbols, whole periods if there are any, and the stride of its truth."""
        session, unit = self._session, repetition.symbols
        if repetition.cached and self._total - self._left > 8 * unit:
            stride = unit
        truth_bytes = sum(8 * int(np.prod(each.shape)) for each in self._estimators)
        width = self._chains + session.capabilities.elements * self._keep_elements
        most = min(LARGE_FRAME_SYMBOLS, int(_FRAME_BYTES / max(8 * width, truth_bytes / stride)))
        return max(most // unit, 1) * unit, stride

    def _use(self, symbols: int) -> Frame | None:
        delivery, session = self._link.receive(), self._session
        frame = delivery.frame if delivery.frame and session.usable(delivery.frame) else None
        if frame is None:
            self._next_start += symbols + self._gap
        else:
            if not frame.continuous and session.last_frame and frame.origin == session.last_frame.origin:
                self._gap = frame.start - session.last_frame.end
            for listener in self._listeners:
                listener(frame, delivery.truth)
            session.use(frame, delivery.truth)
            self._next_start = frame.end + self._gap
            self._left += symbols - len(frame.samples)
        self.answered += 1
        for estimator in self._estimators:
            estimator.arrived(self._next_start, self._gap)
        return frame

    def speed_warnings(self, seconds: float) -> list[str]:
        session, warnings = self._session, []

        rate = session.capabilities.symbol_rate_hz
        if (
            session.capabilities.real_time
            and self._contiguous
            and rate
            and seconds > 1
            and session.tracked < 0.8 * rate * seconds
        ):
            warnings.append(
                f"The tracker fell behind the radio: {session.tracked / seconds:,.0f} of {rate:,.0f} symbols a second. "
                + (
                    "Lengthen tracker.block."
                    if session.experiment.follows
                    else "Set tracker.cycle = true, or lengthen tracker.block."
                )
            )
        return warnings
