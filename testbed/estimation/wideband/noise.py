"""The noise and the interference in soundings, read at the delays where no user is."""

import numpy as np

from drivers.support.numerics import ComplexArray, adjoint
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.interference import ByDirection, ByElement, Covariance, Interference

_MEMORY = 30  # soundings
_SAMPLES_A_CHAIN = 10
_LOUD = 4.0  # an interferer that beams should avoid, over the floor
_REFRESH = 16  # soundings between two looks at the elements' covariance


class Noise:
    """Each sounding is whitened by itself. Beams need the covariance at the elements, which takes many."""

    def __init__(self, elements: int, steered: bool, grid: Grid | None) -> None:
        self._grid = grid  # with few chains, a power for each direction is learned far sooner than a whole matrix
        self.floor, self._count, self._steered = 0.0, 0, steered  # the floor is one element's, on one subcarrier
        self.ratios, self._loud = np.zeros((2, 0))  # the interferers' eigenvalues over the floor, and by themselves
        self._quiet_for = _MEMORY  # soundings without a sign of an interferer
        self._lessons = 0
        self._earlier: tuple[ComplexArray | float, int] = 0.0, 0
        self._learned: Interference | None = None
        self.interference = Covariance(1.0, np.zeros((elements, 0), complex))
        self._solver = self.interference.solver()

    def whitener(self, beams: ComplexArray, samples: ComplexArray, least: float) -> ComplexArray:
        """Return what whitens the outputs of orthonormal beams, given samples (chains, count) of their noise.

        Eigenvalues that white noise could give (Marchenko and Pastur) are the floor's, which is at least `least`.
        """
        (chains, count), self._count = samples.shape, self._count + 1
        sums = samples @ adjoint(samples)
        if not self._steered:  # the beams stay, so the samples of several soundings can make up for too few in one
            kept = max(1 - count / (_SAMPLES_A_CHAIN * chains), 0)
            sums, count = self._earlier = sums + kept * self._earlier[0], count + round(kept * self._earlier[1])
        values, vectors = np.linalg.eigh(sums / count)
        edge = 1.2 * (1 + np.sqrt(chains / count)) ** 2
        usual = float(np.median(values[-count:])) * min(count / chains, 1)
        loud = values > edge * max(self.floor, usual if chains > 2 else values[0])
        floor = max(float(values[~loud].mean()), least)
        self.floor += (floor - self.floor) / min(self._count, _MEMORY)
        self._quiet_for = 0 if loud.any() or len(self._loud) else self._quiet_for + 1
        if self._steered and self._quiet_for < _MEMORY:
            self._learn(beams, sums + least * count * np.eye(chains), count)
        # A level that has changed by far more than chance, as a receiver's gain does, holds from this sounding on.
        if abs(np.log(floor / self.floor)) > 4 / np.sqrt(chains * count) + 0.2:
            self.floor = floor
        self.ratios = (self._loud if self._steered else values * loud) / self.floor
        return adjoint(vectors / np.sqrt(np.where(loud, np.maximum(values, self.floor), self.floor)))

    def _learn(self, beams: ComplexArray, sums: ComplexArray, count: int) -> None:
        grid, elements = self._grid, beams.shape[1]
        known = self._learned = self._learned or (
            ByDirection(grid, self.floor, 0.0) if grid else ByElement(elements, self.floor, 0.0)
        )
        known.whiten(beams[None], np.ones(elements), sums[None], np.array([float(count)]))
        self._lessons += 1
        if self._lessons % min(self._lessons // 4 + 1, _REFRESH) == 0:
            whole = self._learned.covariance()
            sizes = np.sum(abs(whole.factor) ** 2, axis=0)
            loud = sizes > _LOUD * max(whole.floor, self.floor)
            self.interference, self._loud = Covariance(self.floor, whole.factor[:, loud]), sizes[loud]
            self._solver = self.interference.solver()

    def along(self, directions: ComplexArray) -> np.ndarray:
        """Return the noise of the best look at each of some unit vectors (elements, count): 1 / (fᴴR⁻¹f)."""
        return self.floor / np.maximum(1 - np.sum(abs(adjoint(self._solver) @ directions) ** 2, axis=0), 1e-4)

    def avoided(self, targets: ComplexArray, own: np.ndarray | slice | None = None) -> ComplexArray:
        """Return R⁻¹ times the targets, at some scale: on all elements, or on some alone."""
        solver = self._solver if own is None else self.interference.solver(own)
        return targets - solver @ (adjoint(solver) @ targets)
