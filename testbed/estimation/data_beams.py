"""The beams that an estimate gives to data, whichever tracker made it."""

import numpy as np

from drivers.frontend import Capabilities
from drivers.support.numerics import ComplexArray, adjoint


def _strongest(rows: ComplexArray, factor: ComplexArray, count: int) -> ComplexArray:
    """Return the beams that catch the most of some rows against the covariance I + F Fᴴ. Spare ones go to F."""
    axes, sizes, _ = np.linalg.svd(factor, full_matrices=False)

    def whitened(columns: ComplexArray) -> ComplexArray:
        return columns + axes * ((1 + sizes**2) ** -0.5 - 1) @ (adjoint(axes) @ columns)

    wanted = whitened(rows.T)
    both = np.hstack([wanted, 1e-6 * np.linalg.norm(wanted) * axes[:, :count] * (sizes[:count] > 0)])
    vectors = np.linalg.svd(both if both.shape[1] <= len(both) else both @ adjoint(both), full_matrices=False)[0]
    return whitened(vectors[:, np.arange(count) % vectors.shape[1]])


def data_beams(channels: ComplexArray, capabilities: Capabilities, factor: ComplexArray | None = None) -> ComplexArray:
    """Return the weights that serve channels (users, taps or bins, elements). Subarrays take the users in turn.

    Any interference that is known has the covariance F Fᴴ, for the `factor` F.
    """
    (users, _, elements), limits, chains = channels.shape, capabilities.limits, capabilities.chains
    factor = np.zeros((elements, 1)) if factor is None else factor
    if limits.chain_of_element is None:
        every = channels.reshape(-1, elements)
        return limits.realise(
            np.eye(elements, dtype=complex) if chains == elements else _strongest(every, factor, chains)
        )
    weights = np.zeros((elements, chains), complex)
    for chain, own in enumerate(limits.connections(elements, chains).T):
        weights[own, chain] = _strongest(channels[chain % users][:, own], factor[own], 1)[:, 0] if own.any() else 0
    return limits.realise(weights)
