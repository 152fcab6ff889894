"""The baselines: beams that ignore all that is known."""

from collections.abc import Callable

import numpy as np

from drivers.frontend import Capabilities
from drivers.support.numerics import ComplexArray, complex_normal
from testbed.plugins import BEAM_DESIGNS, BLIND_DESIGNS

BlindDesign = Callable[[int], ComplexArray]


def _dft_beams(capabilities: Capabilities, indices: np.ndarray) -> ComplexArray:
    """Return those of the N DFT beams: of two dimensions on a full grid, and otherwise over the elements' numbers."""
    places, sizes = [np.arange(capabilities.elements)], [capabilities.elements]
    if geometry := capabilities.geometry:
        axes = [np.unique(axis.round(3), return_inverse=True)[1] for axis in geometry.wavelengths.T]
        if np.prod([axis.max() + 1 for axis in axes]) == geometry.elements:
            places, sizes = axes, [axis.max() + 1 for axis in axes]
    lines = np.unravel_index(indices % capabilities.elements, sizes)
    cycles = sum(np.outer(place, line) / size for place, line, size in zip(places, lines, sizes, strict=True))
    return np.exp(2j * np.pi * cycles) / np.sqrt(capabilities.elements)


def blind_design(name: str, capabilities: Capabilities, seed: int) -> BlindDesign | None:
    """Return what gives the weights of the block with a number, unless the name is another design's or a plug-in's."""
    if name not in BLIND_DESIGNS or name in BEAM_DESIGNS:
        return None
    elements, chains = capabilities.elements, capabilities.chains
    if name == "random":
        return lambda block: complex_normal(np.random.default_rng([seed, block]), elements, chains) / np.sqrt(elements)
    # Subarrays form one beam of the whole array between them.
    if capabilities.limits.chain_of_element is not None:
        return lambda block: _dft_beams(capabilities, np.full(chains, block))
    return lambda block: _dft_beams(capabilities, block * chains + np.arange(chains))
