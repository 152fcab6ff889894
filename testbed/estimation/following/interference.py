"""Learning the interference and the noise from what the pilots leave unexplained."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint, whiteners
from testbed.estimation.grid import Grid

_MOST_DIRECTIONS = 96
_SURPRISE = 0.1  # the mean weight of the blocks' own residuals, above which the model is out of date
_LOUD = 1.5  # times the floor, from which an eigenvalue is interference
_STRONG, _MOST_STRONG = 100.0, 2  # times the floor, from which its null is narrow; and how many such are named


@dataclass(frozen=True, eq=False)
class Covariance:
    """floor · I + factor · factorᴴ"""

    floor: float
    factor: ComplexArray  # (elements, rank)

    def full(self) -> ComplexArray:
        return self.floor * np.eye(len(self.factor)) + self.factor @ adjoint(self.factor)

    def strongest(self) -> ComplexArray:
        """Return the factor's few largest columns as rows, as far as they lie far above the floor."""
        powers = np.sum(abs(self.factor) ** 2, axis=0)
        return self.factor.T[np.argsort(-powers)[: min(np.count_nonzero(powers > _STRONG * self.floor), _MOST_STRONG)]]

    def solver(self, own: BoolArray | slice = slice(None)) -> ComplexArray:
        """Return V, for which I − V Vᴴ is the floor times the inverse of some elements' own covariance."""
        factor = self.factor[own]
        root = np.linalg.cholesky(adjoint(factor) @ factor + self.floor * np.eye(factor.shape[1]))
        return adjoint(np.linalg.solve(root, adjoint(factor)))


class Interference(ABC):
    """Beams are (blocks, chains, elements), and multiply the elements' samples."""

    def __init__(self, floor: float, chain_noise: float) -> None:
        self._floor, self._chain_noise, self._symbols = floor, chain_noise, 0.0
        self.surprised = False  # by the last blocks

    @abstractmethod
    def covariance(self) -> Covariance: ...

    @abstractmethod
    def _caught(self, beams: ComplexArray, gains: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return what the beams catch of each of the model's parts, and the covariance that it expects of them."""

    @abstractmethod
    def _learn(self, beams: ComplexArray, caught: ComplexArray, residuals: ComplexArray, freedom: RealArray) -> None:
        """All is whitened by what was expected."""

    def whiten(
        self, beams: ComplexArray, gains: ComplexArray, residuals: ComplexArray, freedom: RealArray
    ) -> ComplexArray:
        """Learn from some blocks, and return what whitens each one's chains. `gains` are the elements'.

        A block's own residuals count as far as they differ from the model by more than chance, so that an interferer
        that is not yet learned is never taken for the user.
        """
        identity, (caught, expected) = np.eye(beams.shape[1]), self._caught(beams, gains)
        whitener = whiteners(expected + self._chain_noise * identity)
        white, counted = whitener @ residuals @ adjoint(whitener), np.maximum(freedom, 1)
        self._learn(whitener @ beams, (whitener @ caught).astype(np.complex64), white.astype(np.complex64), freedom)
        self._symbols += freedom.sum()
        excess = white / counted[:, None, None] - identity
        chance = 2 * (len(identity) ** 2 + 2) / counted
        share = np.clip(1 - chance / (np.sum(abs(excess) ** 2, axis=(1, 2)) + 1e-30), 0, freedom / (counted + 1))
        self.surprised = bool(share.mean() > _SURPRISE)
        if not share.any():
            return whitener
        # Few samples leave some directions looking quieter than they are.
        own = identity + (share * np.minimum(1, counted / (2 * len(identity))))[:, None, None] * excess
        return whiteners(own * (1 + share * len(identity) / counted)[:, None, None]) @ whitener


class ByDirection(Interference):
    """A power for each direction of the grid, above a floor. Each is scaled by what it showed over what it promised."""

    def __init__(self, grid: Grid, floor: float, chain_noise: float) -> None:
        # Nearly all starts in the directions, where each can fall by itself: the first guess may be far too high.
        super().__init__(0.05 * floor, chain_noise)
        self._grid, self._share = grid, len(grid) / len(grid.aperture.offsets)
        self._powers = np.full(len(grid), floor / self._share)
        self._gains: ComplexArray = np.ones(len(grid.aperture.offsets))

    def _responses(self, beams: ComplexArray, gains: ComplexArray) -> ComplexArray:
        """Once the elements have gains, each direction is kept both with and without them, since they may be wrong."""
        self._gains = gains
        if len(self._powers) == len(self._grid) and abs(gains[gains != 0] - 1).max() > 0:
            self._powers = np.tile(self._powers / 2, 2)
        if len(self._powers) == len(self._grid):
            return self._grid.responses(beams)
        return np.concatenate([self._grid.responses(beams), self._grid.responses(beams * gains)], axis=2)

    def covariance(self) -> Covariance:
        usual = np.median(self._powers)
        floor, excess = self._floor + usual * len(self._powers) / len(self._gains), self._powers - usual
        strong = np.argsort(-excess)[:_MOST_DIRECTIONS]
        strong = strong[excess[strong] > floor]
        vectors = self._grid.vectors(strong % len(self._grid)) * np.where(
            strong < len(self._grid), 1, self._gains[:, None]
        )
        return Covariance(floor, vectors * np.sqrt(excess[strong]))

    def _caught(self, beams: ComplexArray, gains: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        responses = self._responses(beams, gains)
        caught = responses * np.sqrt(self._powers)
        return responses, self._floor * (beams @ adjoint(beams)) + caught @ adjoint(caught)

    def _learn(self, beams: ComplexArray, caught: ComplexArray, residuals: ComplexArray, freedom: RealArray) -> None:
        conjugate = caught.conj()
        shown = np.sum((conjugate * (residuals @ caught)).real, axis=(0, 1)).clip(0)
        promised = freedom @ np.sum((conjugate * caught).real, axis=1)
        inertia = np.clip(self._symbols * beams.shape[1] / len(self._grid) / 100, 1, 40)  # symbols
        self._powers *= (inertia + self._powers * shown) / (inertia + self._powers * promised)
        overlaps, inertia = self._floor * (beams @ adjoint(beams)), 20 * inertia
        self._floor *= (inertia + np.vdot(overlaps, residuals).real) / (
            inertia + np.einsum("b,bii", freedom, overlaps).real
        )
        self._powers = np.maximum(self._powers, 0.01 * self._floor)


class ByElement(Interference):
    """The whole matrix, for an array that is small or has no geometry. Blocks correct the part that they saw."""

    def __init__(self, elements: int, floor: float, chain_noise: float) -> None:
        super().__init__(floor, chain_noise)
        self._root = np.sqrt(floor) * np.eye(elements, dtype=complex)
        self._shown, self._promised = np.zeros((2, elements, elements), complex)  # since the last correction

    def covariance(self) -> Covariance:
        """Correct the matrix, and return it without the eigenvalues that are about the floor's."""
        elements = len(self._root)
        inertia = np.eye(elements) * (
            elements * np.clip(self._symbols / elements**2, 4, 30) + 1e-6 * self._shown.trace().real
        )
        shown, promised = (np.linalg.cholesky(inertia + each) for each in (self._shown, self._promised))
        self._root = self._root @ np.linalg.solve(promised, shown)
        self._shown[:] = self._promised[:] = 0
        values, vectors = np.linalg.eigh(self._root @ adjoint(self._root))
        floor = max(values[len(values) // 4], 1e-9 * values[-1])
        loud = values > _LOUD * floor
        return Covariance(floor, vectors[:, loud] * np.sqrt(values[loud] - floor))

    def _caught(self, beams: ComplexArray, gains: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        caught = (beams.reshape(-1, len(self._root)) @ self._root).reshape(beams.shape)
        return caught, caught @ adjoint(caught)

    def _learn(self, beams: ComplexArray, caught: ComplexArray, residuals: ComplexArray, freedom: RealArray) -> None:
        flat = adjoint(caught.reshape(-1, len(self._root)))
        self._shown += flat @ (residuals @ caught).reshape(-1, len(flat))
        self._promised += flat @ (freedom.astype(np.float32)[:, None, None] * caught).reshape(-1, len(flat))
