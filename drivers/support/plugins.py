"""Things found by name.

A name is built in, registered by a call, or declared by an entry point of an installed package. An experiment file
can only pick among those: it never names code to import.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from importlib.metadata import entry_points
from typing import Any


class Registry:
    def __init__(self, group: str, built_in: Mapping[str, Any] | None = None, later: Iterable[str] = ()) -> None:
        """`later` are built-in names that a plug-in may have had first. It then keeps its name."""
        self._group, self._built_in, self.later = group, dict(built_in or {}), set(later)
        self.registered: dict[str, Any] = {}

    @cached_property
    def _declared(self) -> set[str]:
        return entry_points(group=self._group).names

    @property
    def built_in(self) -> dict[str, Any]:
        taken = {name for name in self.later if name in self.registered or name in self._declared}
        return {name: each for name, each in self._built_in.items() if name not in taken}

    def names(self) -> list[str]:
        return [*self.built_in, *sorted({*self.registered, *entry_points(group=self._group).names})]

    def __contains__(self, name: str) -> bool:
        return name in self.built_in or name in self.registered or name in self.names()

    def __getitem__(self, name: str) -> Any:
        known = self.registered | self.built_in
        return known[name] if name in known else entry_points(group=self._group)[name].load()
