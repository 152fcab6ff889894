"""One group's channel in the reduced state, and what a set of beams sees of it."""

import copy

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from calibration.fading import Fading
from drivers.support.errors import InputError
from drivers.support.limits import MAX_STATES
from drivers.support.numerics import ComplexArray, adjoint, covariance_factor, hermitian_part, whitener
from testbed.estimation.projection import Projection


class ChannelModel:
    """h[k, l] = basis[:, tap_of == l] @ z[k, tap_of == l], where z has the identity for its prior covariance.

    The basis holds each tap's eigenvectors times the roots of their eigenvalues. The state is z for every user,
    flattened, followed by its slope where the fading is of second order.
    """

    def __init__(
        self,
        taps: ComplexArray,
        interference: ComplexArray,
        users: int,
        fading: Fading,
        chain_noise: float = 0.0,
        rank_cut: float = 1e-13,
    ) -> None:
        factors = [covariance_factor(tap, rank_cut) for tap in taps]
        self.tap_covariances, self.interference = taps, interference
        self.users, self.fading, self.chain_noise = users, fading, chain_noise
        self.taps, self.elements = len(taps), len(interference)
        self.basis = np.concatenate(factors, axis=1)
        self.rank = self.basis.shape[1]
        self.size = users * self.rank
        if not 0 < self.size * fading.order <= MAX_STATES:
            raise InputError(
                f"The filter would have {self.size * fading.order} states, and takes 1 to {MAX_STATES}. "
                "Track fewer users or taps, narrow the sectors, or raise tracker.rank_cut."
            )
        self.tap_of = np.repeat(np.arange(self.taps), [factor.shape[1] for factor in factors])
        self.same_tap = self.tap_of[:, None] == self.tap_of
        self.powers = np.tile(np.sum(abs(self.basis) ** 2, axis=0), users)
        self.power_cut = max(float(np.einsum("lnn->", taps).real - self.powers.sum() / users), 0.0)

    def with_fading(self, fading: Fading) -> "ChannelModel":
        model = copy.copy(self)
        model.fading = fading
        return model

    def project(self, weights: ComplexArray) -> Projection:
        """Return what weights (elements, chains) see, whitened by SᴴR_ηS + σ²I."""
        beams = adjoint(weights)
        combiner = whitener(beams @ (self.interference @ weights) + self.chain_noise * np.eye(len(beams)))
        gain = combiner @ (beams @ self.basis)
        if len(gain) > max(self.rank, 8):
            # More chains than coefficients: the rest hold only noise.
            useful, gain = np.linalg.qr(gain)
            combiner = adjoint(useful) @ combiner
        return Projection(combiner, gain)

    def beamspace(self, interference: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return Q (elements, size) and T = QᴴB, where QᴴRQ = I and Q spans every beam worth forming.

        Beams Q V with orthonormal V are white and have the gain VᴴT, so a design never touches the elements.
        """
        solved = cho_solve(cho_factor(interference), self.basis)
        values, vectors = np.linalg.eigh(hermitian_part(adjoint(self.basis) @ solved))
        kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1][: self.elements]
        beams = solved @ (vectors[:, kept] / np.sqrt(values[kept]))
        # The weakest of these have lost their digits; whitening again restores QᴴRQ = I to rounding.
        beams = beams @ adjoint(np.linalg.inv(np.linalg.cholesky(adjoint(beams) @ interference @ beams)))
        return beams, adjoint(beams) @ self.basis

    def channels(self, states: ComplexArray) -> ComplexArray:
        """Return (rows, users, taps, elements) for states (rows, state size)."""
        coefficients = states[:, : self.size].reshape(-1, self.rank)
        result = np.empty((len(coefficients), self.taps, self.elements), complex)
        for tap in range(self.taps):
            own = self.tap_of == tap
            result[:, tap] = coefficients[:, own] @ self.basis[:, own].T
        return result.reshape(len(states), self.users, self.taps, self.elements)

    def error(self, covariance: ComplexArray) -> float:
        """Return tr(P) / K at the elements, the power that was cut off included."""
        return float(self.powers @ covariance.diagonal()[: self.size].real) / self.users + self.power_cut

    def summed_over_users(self, covariance: ComplexArray) -> ComplexArray:
        """Return (rank, rank): the sum of the covariance's blocks for each user and tap."""
        blocks = covariance[: self.size, : self.size].reshape(self.users, self.rank, self.users, self.rank)
        return np.trace(blocks, axis1=0, axis2=2) * self.same_tap
