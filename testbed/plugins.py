"""A researcher's own beam designs and drivers, found by name.

A name is registered by a call, or by an entry point of an installed package. An experiment file can only pick
among those: it never names code to import.
"""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any


class Registry:
    def __init__(self, group: str) -> None:
        self._group = group
        self.registered: dict[str, Callable[..., Any]] = {}

    def names(self) -> list[str]:
        return sorted({*self.registered, *entry_points(group=self._group).names})

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return self.registered[name] if name in self.registered else entry_points(group=self._group)[name].load()


BEAM_DESIGNS = Registry("beamspace_testbed.beams")
DRIVERS = Registry("beamspace_testbed.drivers")


def register_beams(name: str, design: Callable[..., Any]) -> None:
    """Offer `design(outlook) -> weights (elements, chains)` as `tracker.beams = name`."""
    BEAM_DESIGNS.registered[name] = design


def register_driver(name: str, open_front_end: Callable[..., Any]) -> None:
    """Offer `open_front_end(options) -> FrontEnd` as `frontend.driver = name`; it gets `[frontend.options]`."""
    DRIVERS.registered[name] = open_front_end
