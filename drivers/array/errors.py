"""How the elements and chains differ from perfect ones."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray


@dataclass(frozen=True, eq=False)
class ArrayErrors:
    """Element n delivers response[n] times what a perfect one would; a dead element has 0.

    `chain_delays` is in symbols, relative to the first chain, and positive for a chain that is late. On a
    digital receiver every element is a chain.
    """

    response: ComplexArray
    chain_delays: RealArray

    @property
    def dead(self) -> IntArray:
        return np.flatnonzero(self.response == 0)
