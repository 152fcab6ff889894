"""Choosing beams: the paper's Algorithm 1 on the filter's own error, with a share kept for looking around.

A target is a vector that a beam should catch, and the beam is R⁻¹ times it.
"""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint
from testbed.estimation.following.interference import Covariance
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.user import User
from testbed.estimation.grid import Grid

_GOLDEN = (np.sqrt(5) - 1) / 2  # spreads the first looks evenly over the directions
_PATH_TARGETS = 32
_HORIZON_STEPS = 8.0  # ahead, at which a cell's error sets the worth of a look
_PATH_WORTH = 5.0  # of a look at a path, over one at a cell with the same error, since its gain lasts longer
_GREED = 0.7  # the power of its worth to which a target's share of the beams is proportional


def _main_directions(channels: list[ComplexArray], elements: int) -> ComplexArray:
    """Return columns: each user's strongest direction, and then the others that hold any power."""
    each = [np.linalg.svd(own, full_matrices=False)[1:] for own in channels]
    rows = np.vstack([np.zeros((0, elements)), *(sizes[:, None] * axes for sizes, axes in each)])
    powers, later = np.sum(abs(rows) ** 2, axis=1), [index > 0 for sizes, _ in each for index in range(len(sizes))]
    order = np.lexsort((-powers, later))
    return rows[order[powers[order] > 1e-3 * powers.max(initial=0)]].T


class Steering:
    def __init__(
        self, connections: BoolArray, subarrays: bool, free_phase: bool, cells: Grid, parameters: Parameters
    ) -> None:
        self._connections, self._subarrays, self._free_phase, self._cells = connections, subarrays, free_phase, cells
        self._parameters, self._random = parameters, np.random.default_rng(0)
        self._beams = 1 if subarrays else connections.shape[1]  # subarrays form one beam between them
        self._owed = np.arange(len(cells) + _PATH_TARGETS) * _GOLDEN % 1  # looks, to each cell and then to the paths
        self.adopt(Covariance(1.0, np.zeros((len(connections), 0), complex)), np.ones(len(connections)))

    def adopt(self, interference: Covariance, gains: ComplexArray) -> None:
        """`gains` are the elements'."""
        self._floor, self._solver = interference.floor, interference.solver()
        self.ratios = 1 + np.linalg.eigvalsh(adjoint(interference.factor) @ interference.factor) / self._floor
        self._solvers = (
            [(own, interference.solver(own)) for own in self._connections.T]
            if self._subarrays
            else [(slice(None), self._solver)]
        )
        caught = self._cells.responses(adjoint(self._solver) * gains / np.sqrt(np.mean(abs(gains) ** 2)))
        self.cell_noise = self._noise(caught)

    def _noise(self, caught: ComplexArray) -> RealArray:
        """Return 1 / (fᴴR⁻¹f) for unit vectors f, from the solver's responses to them."""
        return self._floor / np.maximum(1 - np.sum(abs(caught) ** 2, axis=0, dtype=float), 1e-4)

    def overlaps(self, channels: ComplexArray) -> RealArray:
        """Return the share of each user's power that nulling the interference removes, from (users, taps, elements)."""
        removed, whole = (np.sum(abs(each) ** 2, axis=(1, 2)) for each in (channels @ self._solver.conj(), channels))
        return removed / (whole + 1e-300)

    def plan(
        self,
        users: list[User],
        heard: list[ComplexArray],
        gains: ComplexArray,
        step: float,
        variance: float,
        data: RealArray,
    ) -> ComplexArray:
        """Return weights (blocks, elements, chains).

        `heard` are the channels (rows, elements) of the users who must be heard, `variance` is a block's measurement's
        for noise of power 1, and `data` the share of each block that is data.
        """
        channels = _main_directions(heard, len(self._connections))
        held = min(channels.shape[1], self._beams)
        # Data needs beams on the users themselves, and so does a capture, whose phase must be found.
        holding = np.where(data < 1, np.minimum(held * (data > 0), self._beams - 1), held)
        if self._free_phase:
            holding = np.maximum(holding, min(held, self._beams // 2, len(users)))
        directions, worth = self._worth(users, step, variance)
        places = np.arange(self._beams) - (self._beams - holding)[:, None]  # negative where a beam is free
        table = places + len(worth)
        table[places < 0] = self._choose(worth, int(np.sum(places < 0)))
        used, table = np.unique(table, return_inverse=True)
        cells = len(self._cells)
        scanned = self._cells.vectors(used[used < cells]) * gains[:, None]
        targets = np.hstack([scanned, np.hstack([directions, channels])[:, used[used >= cells] - cells]])
        # Where other chains can cancel an interferer, some blocks do not null it, and so see what lies beside it.
        unnulled = self._parameters.unnulled_share * (self._connections.shape[1] > 1)
        nulling = (data > 0) | (self._random.random(len(data)) >= unnulled)
        weights = self._weights(targets, table.reshape(len(data), -1), nulling)
        if self._beams == len(self._connections):  # there are chains enough to hear everything
            weights = np.linalg.qr(weights)[0]
        if held and self._beams == 1:  # the one beam must do both
            on_users = self._weights(channels[:, : len(heard)].sum(axis=1, keepdims=True), np.zeros((1, 1), int))
            turns = np.exp(2j * np.pi * self._random.random((len(data), 1, weights.shape[2])))
            mixed = (data < 1) & (self._free_phase | (data > 0))
            weights = np.where(mixed[:, None, None], on_users + turns * weights, weights)
        return weights

    def plan_at_random(self, blocks: int) -> ComplexArray:
        """Return weights that look everywhere but at the interference."""
        targets = np.exp(2j * np.pi * self._random.random((len(self._connections), blocks * self._beams)))
        return self._weights(targets, np.arange(blocks * self._beams).reshape(blocks, -1))

    def _worth(self, users: list[User], step: float, variance: float) -> tuple[ComplexArray, RealArray]:
        """Return the main directions of the paths' errors, and what a look would gain at each cell and each of them.

        A look at an error e, with the noise n, gains e² / (e + n).
        """
        horizon, worth = _HORIZON_STEPS * step, np.zeros(len(self._cells))
        for user in users:
            errors = user.diffuse.errors(horizon)
            worth += np.sum(errors**2 / (errors + variance * self.cell_noise), axis=0)
        factors = [each for user in users if len(user.paths) for each in user.path_doubt]
        if not factors:
            return np.zeros((len(self._connections), 0)), worth
        factor = np.hstack(factors)
        tall = factor.shape[1] < len(factor)
        errors, axes = np.linalg.eigh(adjoint(factor) @ factor if tall else factor @ adjoint(factor))
        kept = np.argsort(-errors)[: min(np.count_nonzero(errors > 1e-6 * errors[-1]), _PATH_TARGETS)]
        errors, directions = errors[kept], factor @ axes[:, kept] / np.sqrt(errors[kept]) if tall else axes[:, kept]
        noise = variance * self._noise(adjoint(self._solver) @ directions)
        return directions, np.append(worth, _PATH_WORTH * errors**2 / (errors + noise))

    def _choose(self, worth: RealArray, count: int) -> IntArray:
        """Return the targets of so many beams, in turn.

        Each target has a share of the beams that grows with its worth, and its looks come at even intervals.
        """
        cells, scan = len(self._cells), min(self._parameters.scan_share, 1)
        shares = (worth + 1e-300) ** _GREED
        shares *= (1 - scan) / shares.sum()
        shares[:cells] += scan / cells
        for _ in range(3):  # no target needs two beams at once
            shares = np.minimum(shares / shares.sum(), 0.9 / self._beams)
        owed, looks = self._owed[: len(shares)], np.arange(1, count // self._beams + 2)
        due = ((looks - owed[:, None]) / (shares[:, None] + 1e-300)).ravel()
        turns = np.argsort(due, kind="stable")[:count]
        chosen = turns // len(looks)
        owed += shares * max(due[turns].max(initial=0), 0) - np.bincount(chosen, minlength=len(shares))
        return chosen

    def _weights(self, targets: ComplexArray, table: IntArray, nulling: BoolArray | bool = True) -> ComplexArray:
        """`table` has each block's targets."""
        nulled = targets.astype(complex)
        for own, solver in self._solvers:
            nulled[own] -= solver @ (adjoint(solver) @ targets[own])
        rows = np.hstack([targets, nulled]).T[table + targets.shape[1] * np.reshape(nulling, (-1, 1))]
        weights = rows * self._connections.T
        return (weights / np.sqrt(np.vecdot(weights, weights).real + 1e-300)[..., None]).swapaxes(1, 2)
