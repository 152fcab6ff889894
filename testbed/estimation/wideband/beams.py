"""Choosing beams: toward the largest errors, as in the paper's Algorithm 1, with a share kept for looking around."""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, adjoint
from testbed.estimation.wideband.noise import Noise
from testbed.estimation.wideband.user import WidebandUser

_SCAN_SHARE = 0.2
_GOLDEN = (np.sqrt(5) - 1) / 2  # spreads the scans evenly over the directions


class Beams:
    def __init__(self, connections: BoolArray, subarrays: bool, coherent: bool, scanned: ComplexArray) -> None:
        self._connections, self._subarrays, self._coherent, self._scanned = connections, subarrays, coherent, scanned
        self._count = 1 if subarrays else connections.shape[1]  # subarrays form one beam between them
        self._waits, self._random = 1 + np.arange(len(scanned)) * _GOLDEN % 1, np.random.default_rng(0)
        self._scans_owed, self._plans = 0.0, 0
        self.sweep = -(-len(scanned) // connections.shape[1])  # soundings in which everything can be looked at

    def plan(self, users: list[WidebandUser], noise: Noise) -> ComplexArray:
        """Return weights (elements, chains)."""
        elements, chains = self._connections.shape
        if chains == elements and not self._subarrays:
            return np.eye(elements, dtype=complex)
        users, self._plans = [user for user in users if user.soundings], self._plans + 1
        # A sounding's own phase and timing can be found only from a beam that hears the user.
        held = [] if self._coherent else [self._main_direction(user) for user in users]
        chosen = held[: self._count // 2]
        self._scans_owed += (self._count - len(chosen)) * (_SCAN_SHARE if users and self._plans > self.sweep else 1)
        scans, self._scans_owed = int(self._scans_owed), self._scans_owed % 1
        scanning = np.isin(np.arange(self._count), len(chosen) + np.arange(scans))
        chosen += list(self._scanned.T[np.argsort(-self._waits)[:scans]])
        targets = np.array(self._least_known(users, noise, chosen) if users else chosen).T
        if held and self._count == 1:  # the one beam must do both
            targets = np.sum(held, axis=0)[:, None] + targets * np.exp(2j * np.pi * self._random.random(chains))
        targets = np.broadcast_to(targets, (elements, chains))
        # A scan avoids nothing. Otherwise a direction that was wrongly taken for an interferer's would stay so.
        weights = np.where(scanning, targets, self._avoiding(targets, noise)) * self._connections
        weights /= np.linalg.norm(weights, axis=0).clip(1e-150)
        covered = np.minimum(np.sum(abs(adjoint(self._scanned) @ np.linalg.qr(weights)[0]) ** 2, axis=1), 1) ** 2
        self._waits = (self._waits + 1) * (1 - covered) + covered * self._random.random(elements)
        return weights

    @staticmethod
    def _main_direction(user: WidebandUser) -> ComplexArray:
        return np.linalg.svd(user.by_mode(1.0), full_matrices=False)[2][0]

    def _least_known(self, users: list[WidebandUser], noise: Noise, chosen: list[ComplexArray]) -> list[ComplexArray]:
        """Fill up the targets. A look at a cell whose error is e gains e² / (e + noise)."""
        directions, errors = np.hstack([user.directions for user in users]), [user.cells.errors(1.0) for user in users]
        levels = np.split(noise.along(directions), len(users))
        worth = np.concatenate(
            [np.sum(each**2 / (each + own), axis=0) for each, own in zip(errors, levels, strict=True)]
        )
        for index in range(self._count):
            if index == len(chosen):
                chosen = [*chosen, directions[:, worth.argmax()]]
            worth = worth * (1 - abs(chosen[index].conj() @ directions) ** 2) ** 2
        return chosen

    def _avoiding(self, targets: ComplexArray, noise: Noise) -> ComplexArray:
        if not self._subarrays:
            return noise.avoided(targets)
        weights = np.zeros(targets.shape, complex)
        for chain, own in enumerate(self._connections.T):
            weights[own, chain] = noise.avoided(targets[own, chain], own)
        return weights
