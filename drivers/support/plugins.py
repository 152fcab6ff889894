"""Things found by name.

A name is built in, registered by a call, or declared by an entry point of an installed package. An experiment file
can only pick among those: it never names code to import.
"""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from drivers.support.errors import require


class Registry:
    def __init__(self, group: str, built_in: Mapping[str, Any] | None = None) -> None:
        self._group, self.built_in = group, dict(built_in or {})
        self.registered: dict[str, Any] = {}

    def register(self, name: str, thing: Any) -> None:
        require(name.strip().lower() not in self.built_in, f"The name {name!r} is built-in. Choose another.")
        self.registered[name] = thing

    def names(self) -> list[str]:
        return [*self.built_in, *sorted({*self.registered, *entry_points(group=self._group).names})]

    def __contains__(self, name: str) -> bool:
        return name in self.built_in or name in self.registered or name in self.names()

    def __getitem__(self, name: str) -> Any:
        known = self.registered | self.built_in
        return known[name] if name in known else entry_points(group=self._group)[name].load()
