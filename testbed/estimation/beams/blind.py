"""The baselines: beams that ignore all that is known."""

from collections.abc import Callable

import numpy as np

from drivers.frontend import Capabilities
from drivers.support.numerics import ComplexArray, complex_normal
from testbed.estimation.setup import dft_beams

BlindDesign = Callable[[int], ComplexArray]


def blind_design(name: str, capabilities: Capabilities, seed: int) -> BlindDesign | None:
    """Return what gives the weights of the block with a number, unless the name is another design's or a plug-in's."""
    if name not in ("random", "scan"):
        return None
    elements, chains = capabilities.elements, capabilities.chains
    if name == "random":
        return lambda block: complex_normal(np.random.default_rng([seed, block]), elements, chains) / np.sqrt(elements)
    # Subarrays form one beam of the whole array between them.
    if capabilities.limits.chain_of_element is not None:
        return lambda block: dft_beams(capabilities.geometry, elements, np.full(chains, block))
    return lambda block: dft_beams(capabilities.geometry, elements, block * chains + np.arange(chains))
