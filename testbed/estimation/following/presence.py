"""When the users were found, lost and found again."""

_MOST_TOLD = 10


class Presence:
    def __init__(self, name: str, users: int, symbol_rate_hz: float | None, warnings: list[str]) -> None:
        self._names = [name] if users == 1 else [f"user {user + 1} of {name}" for user in range(users)]
        self._rate_hz, self._warnings = symbol_rate_hz, warnings
        self._found, self._found_at = [False] * users, dict[int, int]()
        self.times_lost = 0

    @property
    def acquired_at(self) -> int | None:
        """The symbol by which every user had been found."""
        return max(self._found_at.values()) if len(self._found_at) == len(self._found) else None

    def note(self, symbol: int, found: list[bool]) -> None:
        for user, (was, now) in enumerate(zip(self._found, found, strict=True)):
            self.times_lost += was and not now
            if was != now and user in self._found_at and self.times_lost <= _MOST_TOLD:
                when = f"symbol {symbol}" + (f" ({symbol / self._rate_hz:.3f} s)" if self._rate_hz else "")
                self._warnings.append(f"At {when}, {self._names[user]} was {'found again' if now else 'lost'}.")
            if now:
                self._found_at.setdefault(user, symbol)
        self._found = found

    def conclude(self) -> None:
        self._warnings += [
            f"No path from {name} was found. Check that it transmits, and that link.pilots is what it sends."
            for user, name in enumerate(self._names)
            if user not in self._found_at
        ]
