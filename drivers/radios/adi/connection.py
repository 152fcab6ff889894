"""Calls into libiio under a deadline of our own, with a bounded number of reconnections.

libiio can hang past its timeout, and after a timeout a late reply answers the next request. So every call runs
in a thread that can be left behind, and a context that has failed once is never used again.
"""

import errno
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from drivers.support.errors import InputError, RadioError, TestbedError

RECONNECTIONS = 3
_FIRST_CONNECTION_S = 20.0


class Board(Protocol):
    abandoned: bool  # set when a call was left behind, so that it stops writing

    def release(self) -> None: ...


BoardT = TypeVar("BoardT", bound=Board)
ResultT = TypeVar("ResultT")


def within(seconds: float, action: Callable[[], ResultT]) -> ResultT:
    """Run `action`, turning every failure of the library into a RadioError or an InputError."""
    outcome: list[Any] = []

    def work() -> None:
        # New exceptions are made, because a traceback would keep the failed context and its buffers alive.
        try:
            outcome.append(action())
        except TestbedError as error:
            outcome.append(type(error)(str(error)))
        except Exception as error:  # pyadi-iio raises bare Exception, with the cause in its context
            cause = f"{error}: {error.__context__}" if type(error) is Exception and error.__context__ else str(error)
            refused = isinstance(error, ValueError) or getattr(error, "errno", None) == errno.EINVAL
            advice = "Check the carrier, sample rate and gain against its data sheet."
            outcome.append(
                InputError(f"The radio refused a setting ({cause}). {advice}") if refused else RadioError(cause)
            )

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    worker.join(seconds)
    if not outcome:
        raise RadioError(f"no answer within {seconds:.1f} s")
    if isinstance(outcome[0], TestbedError):
        raise outcome[0]
    return outcome[0]


def retry_while_busy(action: Callable[[], ResultT]) -> ResultT:
    """A buffer stays busy for a moment after it was closed."""
    for _ in range(10):
        try:
            return action()
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        time.sleep(0.05)
    return action()


class Connection(Generic[BoardT]):
    """`connect` must apply every setting, since it is called again after each failure."""

    def __init__(self, name: str, connect: Callable[[], BoardT], patience_s: float) -> None:
        self._name, self._connect, self._patience_s = name, connect, patience_s
        self.reconnections = 0
        try:
            self._board: BoardT | None = within(_FIRST_CONNECTION_S, connect)
        except RadioError as error:
            raise RadioError(
                f"Cannot open {name}: {error}. Check its power, cable and address with `testbed doctor`."
            ) from None

    @property
    def connected(self) -> bool:
        return self._board is not None

    def call(
        self, action: Callable[[BoardT], ResultT], takes_s: float = 0.0, patience_s: float | None = None
    ) -> ResultT:
        patience_s = patience_s or self._patience_s
        deadline, causes = time.monotonic() + patience_s + takes_s, []
        for attempt in range(1 + RECONNECTIONS):
            if (left_s := deadline - time.monotonic()) <= 0:
                break
            try:
                if self._board is None:
                    time.sleep(min(0.1 * attempt**2, left_s / 4))
                    self._board = within(max(deadline - time.monotonic(), 0.1), self._connect)
                    self.reconnections += 1
                return within(self._patience_s / 4 + takes_s, partial(action, self._board))
            except RadioError as error:
                causes.append(str(error))
                self.close(0)
        raise RadioError(
            f"Lost {self._name} ({causes[0]}), and {len(causes) - 1} reconnections failed. Check its cable and power."
        )

    def close(self, wait_s: float = 1.0) -> None:
        board, self._board = self._board, None
        if board is not None:
            board.abandoned = True
            with suppress(TestbedError):
                within(wait_s, board.release)
