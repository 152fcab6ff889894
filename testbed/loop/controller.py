"""The loop: keep a fixed number of frames asked for, and use each as it comes."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drivers.frontend import Frame, Schedule
from drivers.support.errors import EndOfStream
from drivers.world.truth import Truth
from testbed.estimation.tracking.tracker import Plan
from testbed.loop.session import Session
from testbed.stream.link import Link

LARGE_FRAME_SYMBOLS = 15_750
_FRAME_BYTES = 1 << 22
REPEATING_FRAMES_AHEAD = 3

Listener = Callable[[Frame, Truth | None], None]


@dataclass(frozen=True, eq=False)
class _Asked:
    plans: list[Plan]
    symbols: int
    repeats: bool


class Controller:
    """What is asked for depends only on what has been used so far, never on timing, so runs repeat exactly."""

    def __init__(self, session: Session, link: Link, listeners: list[Listener], keep_elements: bool = False) -> None:
        self._session, self._link, self._listeners, self._keep_elements = session, link, listeners, keep_elements
        table, self._block = session.experiment.tracker, session.block
        self._groups = [member.group for member in session.members]
        self._contiguous, lookahead = session.capabilities.contiguous, table.lookahead or 1
        self._chains = self._groups[-1].chains.stop
        weights_bytes = 16 * session.capabilities.elements * self._chains
        self._frame_blocks = max(min(lookahead // 2, 16 * _FRAME_BYTES // weights_bytes), 1) if self._contiguous else 1
        self._frames_ahead = min(lookahead // self._frame_blocks, 32)
        self._total = self._left = table.symbols or 0
        self._asked: deque[_Asked] = deque()
        self._next_start = self._gap = 0  # the start that the oldest request is expected to have
        self._repeated_symbols = 0
        if table.cycle and not (self._contiguous and self._groups[0].planner.period):
            session.warnings.append(
                "tracker.cycle was not used: it needs an unbroken stream of pilots that soon repeat with the blocks."
            )

    def run(self, stopping: Callable[[], bool]) -> None:
        try:
            while self._asked or self._left > 0:
                if stopping():
                    self._left = 0
                while self._left > 0 and len(self._asked) < (
                    REPEATING_FRAMES_AHEAD if self._repeats else self._frames_ahead
                ):
                    self._ask()
                if self._asked:
                    self._use(self._asked.popleft())
        except EndOfStream as end:
            if self._left > self._block or self._total > (self._session.capabilities.length or 0):
                self._session.warnings.append(
                    f"{end} {self._session.tracked} of the {self._total} symbols asked for were tracked."
                )

    @property
    def _repeats(self) -> bool:
        return self._contiguous and all(group.repeats for group in self._groups)

    def _ask(self) -> None:
        session, block, repeats = self._session, self._block, self._repeats
        symbols, stride = self._frame_blocks * block, 1 if session.experiment.data and self._contiguous else block
        if repeats:
            symbols, stride = self._repeating_frame(stride)
        symbols = min(symbols, self._left) if self._contiguous else block
        start = self._next_start + sum(each.symbols + self._gap for each in self._asked)
        plans = [group.plan(start, symbols, block, repeats) for group in self._groups]
        shared = len(plans) == 1 or session.experiment.tracker.beams == "full"
        weights = plans[0].weights if shared else np.concatenate([plan.weights for plan in plans], axis=2)
        self._link.submit(
            Schedule(weights, block, symbols, keep_elements=self._keep_elements),
            stride * session.experiment.tracker.score,
        )
        self._asked.append(_Asked(plans, symbols, repeats))
        self._left -= symbols

    def _repeating_frame(self, stride: int) -> tuple[int, int]:
        """Return a large frame's symbols, whole periods if there are any, and the stride of its truth."""
        group, session = self._groups[0], self._session
        sets = 1 if group.planner.held else (group.planner.period or 0) // self._block
        period = group.tracker.period(sets, self._block, self._chains)
        if period and session.experiment.tracker.estimates == "period" and self._total - self._left > 8 * period:
            stride = period
        truth_bytes = (
            sum(8 * each.tracker.model.users * each.tracker.model.taps for each in self._groups)
            * session.capabilities.elements
        )
        width = self._chains + session.capabilities.elements * self._keep_elements
        most = min(LARGE_FRAME_SYMBOLS, int(_FRAME_BYTES / max(8 * width, truth_bytes / stride)))
        unit = period or sets * self._block
        return max(most // unit, 1) * unit, stride

    def _use(self, asked: _Asked) -> None:
        delivery, session = self._link.receive(), self._session
        frame = delivery.frame if delivery.frame and session.usable(delivery.frame) else None
        if frame is None:
            self._next_start += asked.symbols + self._gap
        else:
            if not frame.continuous and session.last_frame:
                self._gap = frame.start - session.last_frame.end
            for listener in self._listeners:
                listener(frame, delivery.truth)
            session.use(frame, delivery.truth, asked.plans)
            self._next_start = frame.end + self._gap
            self._left += asked.symbols - len(frame.samples)
            self._repeated_symbols += asked.repeats * len(frame.samples)
        for group in self._groups:
            group.planner.arrived(self._next_start, self._gap)

    def speed_warnings(self, seconds: float) -> list[str]:
        session, warnings = self._session, []
        cached = self._groups[0].tracker.cached_symbols
        if session.experiment.tracker.cycle and self._repeated_symbols > max(2 * cached, 10 * LARGE_FRAME_SYMBOLS):
            warnings.append(
                "The tracker fell behind its cycle: most symbols needed exact gains, because frames were lost or the "
                "gains never settled."
            )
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
                "Set tracker.cycle = true, or lengthen tracker.block."
            )
        return warnings
