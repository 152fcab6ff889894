"""What a beam design is, and the designs that need only a few lines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, adjoint
from testbed.estimation.beams.former import BeamFormer, Beams, strongest


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a design knows before a block."""

    symbol: int  # the block's first, on the air clock
    _former: BeamFormer
    _covariance: ComplexArray  # the filter's, predicted for the block
    _pilots: ComplexArray  # (symbols, users, taps)

    @property
    def chains(self) -> int:
        return self._former.chains

    @property
    def tap_covariances(self) -> ComplexArray:
        """ρ_l R_l, shaped (taps, elements, elements)."""
        return self._former.model.tap_covariances

    @property
    def interference(self) -> ComplexArray:
        """R_η, shaped (elements, elements)."""
        return self._former.model.interference

    @property
    def error_covariance(self) -> ComplexArray:
        """The filter's own error, summed over users and taps, shaped (elements, elements)."""
        model = self._former.model
        return model.basis @ model.summed_over_users(self._covariance) @ adjoint(model.basis)


Design = Callable[[Outlook], Beams]


def dft(outlook: Outlook) -> Beams:
    """The paper's baseline, which catches the most power and ignores the interference."""
    former, covariance = outlook._former, outlook.tap_covariances.sum(axis=0)
    if not former.partly_connected:
        return former.applied(strongest(covariance, former.chains))
    weights = np.zeros(former.connections.shape, complex)
    for chain, own in enumerate(former.connections.T):
        if own.any():
            weights[own, chain] = strongest(covariance[np.ix_(own, own)], 1)[:, 0]
    return former.applied(weights)


def geb(outlook: Outlook) -> Beams:
    return outlook._former.catching(np.eye(outlook._former.model.rank))


def adaptive(outlook: Outlook) -> Beams:
    return outlook._former.catching(outlook._former.model.summed_over_users(outlook._covariance))


def full(outlook: Outlook) -> Beams:
    return outlook._former.applied(np.eye(outlook._former.model.elements, dtype=complex))
