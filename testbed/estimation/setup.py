"""What a tracker is told before its first block."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, RealArray


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackerSetup:
    """Weights are (elements, chains), and an estimate is (users, taps, elements)."""

    elements: int  # antennas
    chains: int  # receivers that this tracker may use, each behind one beam
    users: int = 1  # whose pilots come together
    taps: int = 1  # of each user's channel, a symbol apart
    block: int = 63  # symbols for which weights are held
    geometry: Geometry | None = None  # its `steering` gives the response to a direction. None if it is unknown
    symbol_rate_hz: float | None = None  # None if the source does not say
    subarrays: bool = False  # each chain hears only its own elements, and the other weights are ignored
    captures: bool = False  # there is dead time between blocks
    coherent: bool = True  # the channel's phase can be known from one block to the next
    seed: int = 0  # the experiment's, for a tracker that draws random beams
    options: dict[str, Any] = field(default_factory=dict)  # the table [tracker.options]
    subcarriers_hz: RealArray | None = None  # offsets from the carrier, for a tracker that takes soundings
    delay_span_s: float | None = None  # each user's share of the delays, where users share the subcarriers

    def dft_beams(self, oversampling: int = 1) -> ComplexArray:
        """Return unit beams (elements, beams): of two dimensions on a full grid, else over the elements' numbers."""
        return dft_beams(self.geometry, self.elements, None, oversampling)


def dft_beams(
    geometry: Geometry | None, elements: int, chosen: np.ndarray | None, oversampling: int = 1
) -> ComplexArray:
    """Return the chosen DFT beams, counted round and round, or all of them."""
    places = [np.arange(elements)]
    if geometry:
        axes = [np.unique(axis.round(3), return_inverse=True)[1] for axis in geometry.wavelengths.T]
        if np.prod([axis.max() + 1 for axis in axes]) == elements:
            places = [axis for axis in axes if axis.any()] or places
    sizes = [(place.max() + 1) * oversampling for place in places]
    count = int(np.prod(sizes))
    lines = np.unravel_index(np.arange(count) if chosen is None else chosen % count, sizes)
    cycles = sum(np.outer(place, line) / size for place, line, size in zip(places, lines, sizes, strict=True))
    beams = np.exp(2j * np.pi * cycles) / np.sqrt(elements)
    if not (geometry and geometry.pattern):
        return beams
    # Each beam takes the pattern of the direction that it points to.
    ideal = replace(geometry, pattern=None).steering(geometry.pattern.azimuth_deg)
    return beams * geometry.pattern.factors[abs(beams.conj().T @ ideal).argmax(axis=1)].T
