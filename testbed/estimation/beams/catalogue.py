"""Beam designs by name."""

import itertools

from testbed.estimation.beams import designs
from testbed.estimation.beams.blind import BlindDesign
from testbed.estimation.beams.designs import Design
from testbed.estimation.beams.sequential import Sequential
from testbed.estimation.outlook import plugged_in

HELD = ("dft", "geb", "fixed", "full")


def design_named(name: str) -> Design:
    """Return a fresh design. The planner asks those in HELD only once."""
    if name in ("fixed", "sequential"):
        return Sequential()
    if name == "optimal":
        from testbed.estimation.beams.optimal import optimal  # scipy.optimize is slow to import

        return optimal
    built_in = {"dft": designs.dft, "geb": designs.geb, "adaptive": designs.adaptive, "full": designs.full}
    if name in built_in:
        return built_in[name]
    own = plugged_in(name)
    return lambda outlook: outlook.former.applied(own(outlook, outlook.former.model.elements))


def numbered(blind: BlindDesign) -> Design:
    blocks = itertools.count()
    return lambda outlook: outlook.former.applied(blind(next(blocks)))
