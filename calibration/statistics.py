"""The second-order statistics that the tracker and the beam designs work from."""

from dataclasses import dataclass

import numpy as np

from calibration.fading import Fading
from drivers.support.numerics import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class GroupStatistics:
    """Users whose channels are independent and alike. `taps` (taps, elements, elements) holds ρ_l R_l."""

    users: int
    taps: ComplexArray

    @property
    def tap_powers(self) -> RealArray:
        return np.trace(self.taps, axis1=1, axis2=2).real

    def received(self, pilot_amplitude: float) -> ComplexArray:
        """Return the covariance that the group adds at the elements."""
        return pilot_amplitude**2 * self.users * self.taps.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Statistics:
    groups: tuple[GroupStatistics, ...]  # the tracked ones
    interference: ComplexArray  # everybody else, and the noise at the elements
    noise_floor: float
    pilot_amplitude: float  # the channels are per unit of this
    fading: Fading | None = None
    rank_cut: float = 1e-13  # eigenvalues below this share of a tap's largest mean nothing

    def interference_for(self, index: int) -> ComplexArray:
        """Return R_η for one tracked group, to which the other tracked groups are interference too."""
        others = (group for place, group in enumerate(self.groups) if place != index)
        return sum((group.received(self.pilot_amplitude) for group in others), self.interference)
