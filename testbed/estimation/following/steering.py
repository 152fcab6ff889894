"""Choosing a frame's beams: most go to where the filter is least sure, and the rest search."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numba import njit
from scipy.linalg import block_diag

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint, complex_normal
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.interference import Covariance
from testbed.estimation.following.user import User

_SEARCH_SHARE = 0.3
_STARING_SHARE = 0.7  # of that
_WORTH_A_LOOK = 0.02  # the least error, over the noise of one look
_GOLDEN = (np.sqrt(5) - 1) / 2


@njit(cache=True)
def _schedule(
    errors: RealArray, growth: RealArray, costs: RealArray, pending: RealArray, slots: IntArray, least: float
) -> IntArray:
    """Give each block's slots to the looks that remove the most error, by a scalar filter for each direction.

    Errors are in units of one look's noise, and `costs` turns them into errors at the elements.
    `pending` (blocks, errors) is how much of a look each has coming already. Returns indices, or −1 for a free slot.
    """
    for looks in pending:
        errors = (errors + growth) / (1 + looks * (errors + growth))
    chosen = np.full((len(slots), slots.max()), -1)
    for block in range(len(slots)):
        errors = errors + growth
        waiting = costs * errors**2 / (1 + errors)
        for slot in range(min(slots[block], len(errors))):
            best = waiting.argmax()
            if waiting[best] > least**2:
                chosen[block, slot], errors[best], waiting[best] = best, errors[best] / (1 + errors[best]), -1
    return chosen


def joint_doubt(users: Sequence[User], steps: float) -> tuple[ComplexArray | None, ComplexArray]:
    """Return `Belief.doubt` after so many steps, summed over the users."""
    parts = [user.belief.ahead(steps).doubt() for user in users]
    if len(parts) == 1:
        return parts[0]
    if all(basis is not None for basis, _ in parts):
        spreads = [spread for _, spread in parts if spread.size] or [np.zeros((0, 0))]
        basis = np.concatenate([basis for basis, _ in parts if basis is not None], axis=1)
        return basis, block_diag(*spreads)[: basis.shape[1], : basis.shape[1]]
    return None, np.sum([on_elements(*part) for part in parts], axis=0)


def on_elements(basis: ComplexArray | None, spread: ComplexArray) -> ComplexArray:
    return spread if basis is None else basis @ spread @ adjoint(basis)


class Steering:
    """A target is a vector t on the elements, and its beam is R⁻¹t. Subarrays all aim at one target."""

    def __init__(self, connections: BoolArray, subarrays: bool, captures: bool, grid: Grid | None) -> None:
        self._connections, self._subarrays, self._captures, self._grid = connections, subarrays, captures, grid
        self._looks = 1 if subarrays else connections.shape[1]
        self._random, self._scanned, self._owed = np.random.default_rng(0), 0, 0.0
        self.pending: deque[ComplexArray] = deque()  # each planned frame's beams, (blocks, elements, chains)
        self.adopt(Covariance(1.0, np.zeros((len(connections), 0), complex)))

    def adopt(self, interference: Covariance) -> None:
        self._floor, self._whole = interference.floor, interference.solver()
        self._parts = [interference.solver(own) for own in self._connections.T] if self._subarrays else []

    def _solve(self, targets: ComplexArray) -> ComplexArray:
        return (targets - self._whole @ (adjoint(self._whole) @ targets)) / self._floor

    def plan(self, users: Sequence[User], lead: float, blocks: int, variance: float, data: RealArray) -> ComplexArray:
        """Return weights (blocks, elements, chains).

        The frame starts `lead` steps after the filter's time, one look's snapshot has `variance` times the noise, and
        `data` is each block's share of payload.
        """
        channels = (
            self._channels(users, lead) if self._captures or data.any() else np.zeros((len(self._connections), 0))
        )
        held = min(channels.shape[1], self._looks)
        holding = np.where(data < 1, np.minimum(held * (data > 0), self._looks - 1), held)
        if self._captures:  # the estimate is the phase reference, and keeps the pilot in earshot
            holding = np.maximum(holding, min(held, self._looks // 2, len(users)))
        searching = any(user.search for user in users)
        share = (min(_SEARCH_SHARE, 1.2 / self._looks) if any(user.belief.paths for user in users) else 1) * searching
        due = self._owed + np.cumsum(np.append(0, share * (self._looks - holding) * (data < 1)))
        self._owed, slots = (
            due[-1] % 1,
            np.maximum(self._looks - holding - np.diff(np.floor(due + 1e-9)).astype(int), 0),
        )
        doubts, chosen = self._doubts(users, lead, variance, slots, _WORTH_A_LOOK * searching)
        table = np.full((blocks, self._looks), -1)
        table[:, : chosen.shape[1]] = chosen
        for slot in range(held):
            table[holding > slot, -1 - slot] = doubts.shape[1] + slot
        free = table < 0
        table[free] = doubts.shape[1] + channels.shape[1] + np.arange(free.sum())
        targets = np.concatenate([doubts, channels, self._scouts(users, free)], axis=1)
        weights = self._beams(targets, table)
        if held and self._looks == 1 and (self._captures or data.any()):
            mixed = (data < 1) & (self._captures | (data > 0))
            hearing = self._beams(channels.sum(axis=1, keepdims=True), np.zeros((1, 1), int))
            turns = np.exp(2j * np.pi * self._random.random((blocks, 1, weights.shape[2])))

            weights = np.where(mixed[:, None, None], hearing + turns * weights, weights)
        self.pending.append(weights)
        return weights

    def _beams(self, targets: ComplexArray, table: IntArray) -> ComplexArray:
        """Return unit beams (blocks, elements, chains) for each block's targets."""
        if self._subarrays:
            weights = np.zeros((len(table), *self._connections.shape), complex)
            for chain, (own, solver) in enumerate(zip(self._connections.T, self._parts, strict=True)):
                part = targets[own][:, table[:, 0]]
                weights[:, own, chain] = (part - solver @ (adjoint(solver) @ part)).T
        else:
            weights = self._solve(targets)[:, table].transpose(1, 0, 2) * self._connections
        return weights / np.linalg.norm(weights, axis=1, keepdims=True).clip(1e-150)

    def _channels(self, users: Sequence[User], lead: float) -> ComplexArray:
        """Return the estimates that are worth listening to, strongest first."""
        rows = [user.belief.ahead(lead).channel() for user in users if user.found or self._captures]
        channels = np.concatenate([np.zeros((0, len(self._connections))), *rows])
        powers = np.sum(abs(channels) ** 2, axis=1)
        order = np.argsort(-powers)
        return channels[order[powers[order] > 1e-3 * powers.max(initial=0)]].T

    def _doubts(
        self, users: Sequence[User], lead: float, variance: float, slots: IntArray, least: float
    ) -> tuple[ComplexArray, IntArray]:
        """Return the error's generalised eigenvectors as targets, and which of them each block looks at."""
        elements, horizon = len(self._connections), lead + len(slots) / 2
        basis, later = joint_doubt(users, horizon)
        if not (later.size and slots.any()):
            return np.zeros((elements, 0)), np.zeros((len(slots), 0), int)
        alive = self._connections.max(axis=1, keepdims=True)
        scale = np.sqrt(later.diagonal().real.clip(1e-150))
        root = scale[:, None] * np.linalg.cholesky(later / np.outer(scale, scale) + 1e-6 * np.eye(len(later)))
        root = alive * (root if basis is None else basis @ root)
        solved = self._solve(root)
        values, vectors = np.linalg.eigh(adjoint(root) @ solved)
        kept = values > 1e-9 * values[-1]
        mixing = vectors[:, kept] / np.sqrt(values[kept])
        targets, beams = root @ mixing, solved @ mixing
        basis, now = joint_doubt(users, 0)
        seen = beams if basis is None else adjoint(basis) @ beams
        errors = np.sum(seen.conj() * (now @ seen), axis=0).real.clip(0) / variance
        growth = np.maximum(values[kept] / variance - errors, 1e-6 * errors) / horizon
        pending = np.zeros((0, len(errors)))
        if self.pending:
            coming = np.concatenate(self.pending)
            caught = abs(adjoint(coming) @ targets) ** 2
            # Against noise alone, and never more than a whole look.
            pending = np.minimum(caught.sum(axis=1) / self._floor, 1) ** 2
        return targets, _schedule(
            errors, growth, np.sum(abs(targets) ** 2, axis=0) / self._floor, pending, slots, least
        )

    def _scouts(self, users: Sequence[User], free: BoolArray) -> ComplexArray:
        """Return a target for each free slot: a suspect, the next direction of the scan, or else a random one."""
        grid, count = self._grid, int(free.sum())
        searches = [user.search for user in users if user.search]
        if not (grid and searches):
            return complex_normal(self._random, len(self._connections), count)
        most = max(round(_STARING_SHARE * count / len(free)), 1)
        suspects = [cell for _, cell in sorted((each for one in searches for each in one.suspects(most)), reverse=True)]
        turn = (np.cumsum(free, axis=1) - 1)[free]
        staring = turn < min(len(suspects), most)
        staring &= self._random.random(count) < _STARING_SHARE * count / max(staring.sum(), 1)
        cells = ((self._scanned + np.cumsum(~staring)) * _GOLDEN % 1 * len(grid)).astype(int)
        self._scanned += int(np.sum(~staring))
        cells[staring] = np.array(suspects, int)[turn[staring]]
        # One beam says nothing of where in it a path lies, so a stare wanders a little.
        wander = staring[:, None] * self._random.uniform(-0.6, 0.6, (count, len(grid.steps))) * grid.steps
        return grid.aperture.steering(grid.cosines[cells] + wander)
