"""A researcher's own beam designs, found by name."""

from collections.abc import Callable
from typing import Any

from drivers.support.plugins import Registry

BUILT_IN_DESIGNS = ("dft", "geb", "fixed", "sequential", "adaptive", "optimal", "full")
BLIND_DESIGNS = ("random", "scan")  # built in too, but a plug-in of the same name wins
BEAM_DESIGNS = Registry("beamspace_testbed.beams")


def register_beams(name: str, design: Callable[..., Any]) -> None:
    """Offer `design(outlook) -> weights (elements, chains)` as `tracker.beams = name`."""
    BEAM_DESIGNS.registered[name] = design
