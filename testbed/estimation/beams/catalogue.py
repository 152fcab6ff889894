"""Beam designs by name."""

import numpy as np

from drivers.support.errors import InputError
from testbed.estimation.beams import designs
from testbed.estimation.beams.designs import Design, Outlook
from testbed.estimation.beams.former import Beams
from testbed.estimation.beams.sequential import Sequential
from testbed.plugins import BEAM_DESIGNS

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
    own = BEAM_DESIGNS[name]

    def checked(outlook: Outlook) -> Beams:
        weights, shape = np.array(own(outlook), complex), outlook._former.connections.shape
        if weights.shape != shape or not np.isfinite(weights).all():
            raise InputError(
                f"The beam design {name!r} must return finite weights shaped {shape}, not {weights.shape}."
            )
        return outlook._former.applied(weights)

    return checked
