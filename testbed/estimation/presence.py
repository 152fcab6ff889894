"""When each user was found and lost, over the whole air time and for every tracker."""

from collections import deque

import numpy as np

from drivers.support.numerics import IntArray
from testbed.estimation.estimates import Estimates
from testbed.estimation.estimator import user_names

_SILENT_CAPTURES, _SILENT_S = 12, 0.2  # a silence that lasts for both is a loss, and a shorter one is a pause
_MOST_SPANS = 4096


class Presence:
    """Times are symbols on the air clock."""

    def __init__(self, group: str, users: int, symbol_rate_hz: float | None) -> None:
        self._names, self._rate_hz = user_names(group, users), symbol_rate_hz
        self.found, self.losses = np.zeros(users, bool), np.zeros(users, int)
        self.found_at: dict[int, int] = {}
        self._held, self._since = np.zeros(users, np.int64), np.zeros(users, np.int64)
        self._lost_at: dict[int, int] = {}
        self._spans: deque[tuple[int, int, int]] = deque(maxlen=_MOST_SPANS)
        self._first_lost_at: dict[int, int] = {}
        self._silent = self._heard_at = 0

    @property
    def acquired_at(self) -> int | None:
        """The symbol by which every user had been found."""
        return max(self.found_at.values()) if len(self.found_at) == len(self.found) else None

    def note(self, estimates: Estimates) -> None:
        if estimates.restarted:
            self.release()
        self._silent, self._heard_at = 0, int(estimates.symbols[-1])
        for user, found in enumerate(estimates.users_found or ()):
            self._change(user, found, self._heard_at)

    def note_silence(self, symbol: int) -> None:
        """Count a capture without a signal. Users who are then lost have been so since they were last heard."""
        self._silent += 1
        is_long = self._silent >= _SILENT_CAPTURES and symbol - self._heard_at >= _SILENT_S * (self._rate_hz or 0)
        for user in range(len(self.found)) if is_long else ():
            self._change(user, False, self._heard_at)

    def release(self) -> None:
        """Users who are let go, to be sought afresh, were not lost."""
        self._held += self.found * (self._heard_at - self._since)
        self.found[:] = False

    def _change(self, user: int, found: bool, symbol: int) -> None:
        if found == self.found[user]:
            return
        self.found[user] = found
        if found:
            self._since[user] = symbol
            self.found_at.setdefault(user, symbol)
            self._spans.extend([(user, self._lost_at.pop(user), symbol)] if user in self._lost_at else [])
        else:
            self._held[user] += symbol - self._since[user]
            self._lost_at[user] = symbol
            self.losses[user] += 1
            self._first_lost_at.setdefault(user, symbol)

    def shares(self, start: int, end: int) -> list[float]:
        """Return the share of a run's air time for which each user was held."""
        return ((self._held + self.found * (end - self._since)) / max(end - start, 1)).clip(0, 1).tolist()

    def lost_spans(self, end: int) -> IntArray:
        """Return a row for each loss: the user, and the symbols at which it began and ended."""
        lasting = [(user, symbol, end) for user, symbol in self._lost_at.items()]
        return np.array([*self._spans, *lasting], np.int64).reshape(-1, 3)

    def warnings(self, ended: bool) -> list[str]:
        lost = [
            f"At symbol {symbol}"
            + (f" ({symbol / self._rate_hz:.3f} s)" if self._rate_hz else "")
            + f", {self._names[user]} was lost"
            + (f", and {self.losses[user]} times in all." if self.losses[user] > 1 else ".")
            for user, symbol in self._first_lost_at.items()
        ]
        never = [
            f"No path from {name} was found. Check that it transmits, and that link.pilots is what it sends."
            for user, name in enumerate(self._names)
            if ended and user not in self.found_at
        ]
        return lost + never
