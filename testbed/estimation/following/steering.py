"""Choosing beams: the paper's Algorithm 1 on the filter's own error, with a share kept for looking around.

A target is a vector that a beam should catch, and the beam is R⁻¹ times it. Errors are in units of one look's noise.
"""

from collections import deque

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.interference import Covariance
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.user import User

_GOLDEN = (np.sqrt(5) - 1) / 2  # spreads the first looks evenly over the directions
_IDLE_STEPS = 4  # after which a cell outside the state is as unknown as before a look


class Steering:
    def __init__(
        self, connections: BoolArray, subarrays: bool, captures: bool, cells: Grid, parameters: Parameters
    ) -> None:
        self._connections, self._subarrays, self._captures, self._cells = connections, subarrays, captures, cells
        self._parameters, self._random = parameters, np.random.default_rng(0)
        self._beams = 1 if subarrays else connections.shape[1]  # subarrays form one beam between them
        self._sweep = len(connections) / self._beams / parameters.scan_share  # blocks from one scan to the next
        self._waits = (np.arange(len(cells)) * _GOLDEN % 1 + 1) * self._sweep
        self._scans_owed = 0.0
        self.pending: deque[ComplexArray] = deque()  # weights that were planned, and whose frames have not come
        self.gains: ComplexArray = np.ones(len(connections))  # the elements'
        self.adopt(Covariance(1.0, np.zeros((len(connections), 0), complex)))

    def adopt(self, interference: Covariance) -> None:
        self._floor, self._solver = interference.floor, interference.solver()
        self._axes, sizes, _ = np.linalg.svd(interference.factor, full_matrices=False)
        self.ratios = 1 + sizes**2 / self._floor  # the eigenvalues over the floor
        self._own_solvers = [interference.solver(own) for own in self._connections.T] if self._subarrays else []
        gains = self.gains / np.sqrt(np.mean(abs(self.gains) ** 2))
        nulled = np.sum(abs(self._cells.responses(adjoint(self._solver) * gains)) ** 2, axis=0)
        self.cell_noise = self._floor / np.maximum(1 - nulled.astype(float), 1e-4)  # 1 / (fᴴR⁻¹f) for each cell f

    def plan(self, users: list[User], lead: float, step: float, variance: float, data: RealArray) -> ComplexArray:
        """Return weights (blocks, elements, chains) for blocks that begin `lead` symbols after the filters' time.

        `variance` is a block's measurement's, for noise of power 1, and `data` the share of each block that is data.
        """
        hearing = self._captures or data.any()
        channels = self._channels(users, lead) if hearing else np.zeros((len(self._connections), 0))
        held = min(channels.shape[1], self._beams)
        # Data needs beams on the users themselves, and so does a capture, whose phase must be found.
        holding = np.where(data < 1, np.minimum(held * (data > 0), self._beams - 1), held)
        if self._captures:
            holding = np.maximum(holding, min(held, self._beams // 2, len(users)))
        directions, *errors = self._error_directions(users, lead + len(data) * step / 2, step, variance)
        idle = np.sum([user.diffuse.idle_powers for user in users], axis=(0, 1)) / (variance * self.cell_noise)
        used, table = np.unique(self._choose(directions, idle, holding, *errors), return_inverse=True)
        count, cells = directions.shape[1], len(self._cells)
        scanned = self._cells.vectors(used[(used >= count) & (used < count + cells)] - count) * self.gains[:, None]
        targets = np.hstack(
            [directions[:, used[used < count]], scanned, channels[:, used[used >= count + cells] - count - cells]]
        )
        weights = self._weights(targets, table.reshape(len(data), -1))
        if held and self._beams == 1:  # the one beam must do both
            on_users = self._weights(channels.sum(axis=1, keepdims=True), np.zeros((1, 1), int))
            turns = np.exp(2j * np.pi * self._random.random((len(data), 1, weights.shape[2])))
            mixed = (data < 1) & (self._captures | (data > 0))
            weights = np.where(mixed[:, None, None], on_users + turns * weights, weights)
        self.pending.append(weights)
        return weights

    def plan_at_random(self, blocks: int) -> ComplexArray:
        """Return weights that look everywhere but at the interference."""
        targets = np.exp(2j * np.pi * self._random.random((len(self._connections), blocks * self._beams)))
        self.pending.append(self._weights(targets, np.arange(blocks * self._beams).reshape(blocks, -1)))
        return self.pending[-1]

    def _choose(
        self,
        directions: ComplexArray,
        idle: RealArray,
        holding: IntArray,
        errors: RealArray,
        growth: RealArray,
        ceilings: RealArray,
    ) -> IntArray:
        """Return each block's targets, numbered through the error's directions, the cells and the users' channels.

        Each target's error e grows by the block and falls to e / (1 + e) with a look, which gains e² / (1 + e).
        """
        count, sizes = len(errors), np.sum(abs(directions) ** 2, axis=0)
        for weights in self.pending:
            for looks in np.minimum(np.sum(abs(adjoint(weights) @ directions) ** 2, axis=1) / self._floor, 1) ** 2:
                errors = np.minimum(errors + growth, ceilings)
                errors /= 1 + looks * errors
        errors, growth, ceilings = (
            np.append(errors, idle),
            np.append(growth, idle / _IDLE_STEPS),
            np.append(ceilings, idle),
        )
        costs = np.append(sizes, self.cell_noise)  # of an error of 1, at the elements
        covers = np.minimum(abs(self._cells.responses(adjoint(directions) * self.gains)) ** 2 / sizes[:, None], 1)
        table, waits = np.zeros((len(holding), self._beams), int), self._waits
        for row, held in zip(table, holding.tolist(), strict=True):
            errors = np.minimum(errors + growth, ceilings)
            waits += 1
            if free := self._beams - held:
                worth = costs * errors**2 / (1 + errors)
                self._scans_owed += free * (self._parameters.scan_share if count else 1)
                overdue = np.argsort(-waits)[: min(int(self._scans_owed), free)]
                overdue = overdue[waits[overdue] > self._sweep * bool(count)]
                self._scans_owed, worth[count + overdue] = min(self._scans_owed - len(overdue), 2), np.inf
                row[:free] = chosen = np.argpartition(-worth, free - 1)[:free]
                errors[chosen] /= 1 + errors[chosen]
                waits[chosen[chosen >= count] - count] = 0
                waits *= 1 - np.minimum(covers[chosen[chosen < count]].sum(axis=0), 1)
            row[free:] = range(len(errors), len(errors) + held)
        return table

    def _weights(self, targets: ComplexArray, table: IntArray) -> ComplexArray:
        if self._subarrays:
            weights = np.zeros((len(table), *self._connections.shape), complex)
            for chain, (own, solver) in enumerate(zip(self._connections.T, self._own_solvers, strict=True)):
                part = targets[own][:, table[:, 0]]
                weights[:, own, chain] = (part - solver @ (adjoint(solver) @ part)).T
        else:
            solved = targets - self._solver @ (adjoint(self._solver) @ targets)
            weights = solved[:, table].transpose(1, 0, 2) * self._connections
        return weights / np.linalg.norm(weights, axis=1, keepdims=True).clip(1e-150)

    def _channels(self, users: list[User], lead: float) -> ComplexArray:
        """Return the users' taps that matter, strongest first, as columns."""
        rows = [user.filter.channel(lead) * self.gains for user in users if user.found or self._captures]
        channels = np.concatenate([np.zeros((0, len(self._connections))), *rows])
        powers = np.sum(abs(channels) ** 2, axis=1)
        order = np.argsort(-powers)
        return channels[order[powers[order] > 1e-3 * powers.max(initial=0)]].T

    def _error_directions(
        self, users: list[User], horizon: float, step: float, variance: float
    ) -> tuple[ComplexArray, RealArray, RealArray, RealArray]:
        """Return the generalised eigenvectors of the error at the horizon against R, with each one's present error,
        its growth in a step, and the most that it is expected to reach.
        """
        elements, users = len(self._connections), [user for user in users if len(user.covariance)]
        if not users:
            return np.zeros((elements, 0)), np.zeros(0), np.zeros(0), np.zeros(0)
        white = self._coloured(np.hstack([user.signatures for user in users]), -1)
        basis, white = np.linalg.qr(white) if white.shape[1] < 0.7 * elements else (None, white)
        parts = list(
            zip(np.split(white, np.cumsum([len(user.covariance) for user in users])[:-1], axis=1), users, strict=True)
        )
        values, vectors = np.linalg.eigh(
            sum(part @ user.covariance_at(horizon) @ adjoint(part) for part, user in parts)
        )
        kept = values > max(1e-9 * values[-1], 1e-3 * variance)
        later, vectors, errors = values[kept] / variance, vectors[:, kept], np.zeros(kept.sum())
        for part, user in parts:
            seen = adjoint(vectors) @ part
            errors += np.vecdot(seen, seen @ user.covariance).real.clip(0) / variance
        growth = np.maximum(later - errors, 1e-6 * errors) / horizon * step
        directions = self._coloured(vectors if basis is None else basis @ vectors, 1)
        return directions, errors, growth, self._parameters.most_error_growth * np.maximum(errors, later)

    def _coloured(self, vectors: ComplexArray, sign: int) -> ComplexArray:
        """Return R^(sign / 2) @ vectors."""
        stretched = (self._axes * (self.ratios ** (sign / 2) - 1)) @ (adjoint(self._axes) @ vectors)
        return (vectors + stretched) * self._floor ** (sign / 2)
