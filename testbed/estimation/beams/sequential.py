"""The paper's Algorithm 1, made safe for taps that share or nearly share a sector.

As printed it offers each tap's generalised eigenvectors separately, so two taps in one sector spend two chains
on one direction. Here the candidates of such taps that point the same way add their scores, are chosen once, and
are updated together. A candidate that the chosen beams already span is never taken.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from drivers.support.compiling import compiled, compiling
from drivers.support.numerics import ComplexArray, RealArray, adjoint
from testbed.estimation.beams.designs import FilterOutlook
from testbed.estimation.beams.former import BeamFormer, Beams
from testbed.estimation.tracking.kalman import fading_over

_SAME_SECTOR = 0.9  # cosine between two taps' covariances
_SAME_DIRECTION = 0.5  # squared overlap of two candidates


class Sequential:
    def __init__(self) -> None:
        self._former: BeamFormer | None = None

    def _start(self, former: BeamFormer, symbol: int) -> None:
        taps = [
            np.linalg.svd(former.seen[:, former.model.tap_of == tap], full_matrices=False)
            for tap in range(former.model.taps)
        ]
        self._former, self._symbol = former, symbol
        self._candidates = np.concatenate([tap.U.T for tap in taps]).copy()  # a row each
        self._prior = np.concatenate([tap.S**2 for tap in taps])
        self._values = self._prior.copy()
        overlaps = abs(self._candidates @ adjoint(self._candidates)) ** 2
        shapes = former.model.tap_covariances.reshape(len(taps), -1)
        shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        tap_of = np.repeat(np.arange(len(taps)), [len(tap.S) for tap in taps])
        shared = (abs(shapes @ adjoint(shapes)) > _SAME_SECTOR)[np.ix_(tap_of, tap_of)]
        self._credit = np.where(shared & (overlaps > _SAME_DIRECTION), overlaps, 0)

    def __call__(self, outlook: FilterOutlook) -> Beams:
        directions = self.directions(outlook.former, outlook.symbol, outlook.pilots[None], choose)
        return outlook.former.along(directions[0][:, directions[0].any(axis=0)])

    def directions(self, former: BeamFormer, symbol: int, pilots: ComplexArray, chooser: Callable) -> ComplexArray:
        """Return (blocks, beamspace, chains) for consecutive blocks' pilots. A chain with nothing left gets zeros."""
        if former is not self._former:
            self._start(former, symbol)
        blocks, block = pilots.shape[:2]
        kept = np.full(blocks, fading_over(former.model.fading, block)[0][0, 0] ** 2)
        kept[0] = fading_over(former.model.fading, max(symbol - self._symbol, 0))[0][0, 0] ** 2
        energies = block * np.mean(abs(pilots.reshape(blocks, -1)) ** 2, axis=1)
        directions = np.zeros(
            (blocks, min(former.chains, self._candidates.shape[1]), self._candidates.shape[1]), complex
        )
        chooser(self._candidates, self._credit, self._prior, self._values, kept, energies, directions)
        self._symbol = symbol + (blocks - 1) * block
        return directions.swapaxes(1, 2)


def choose(
    candidates: ComplexArray,
    credit: RealArray,
    prior: RealArray,
    values: RealArray,
    kept: RealArray,
    energies: RealArray,
    directions: ComplexArray,
) -> None:
    """Fill in `directions` (blocks, chains, beamspace), and update `values`. NumPy that Numba can compile."""
    for block in range(len(directions)):
        values[:] = kept[block] * values + (1 - kept[block]) * prior
        scores = credit @ np.log1p(energies[block] * values)
        uncaught, caught = np.ones(len(scores)), np.zeros(len(scores))
        shares = np.zeros((directions.shape[1], len(scores)), np.complex128)  # of each chosen beam in each candidate
        for chain in range(directions.shape[1]):
            fresh = (uncaught > 0.01) & (caught == 0)
            best = np.argmax(np.where(fresh, scores, -1.0) if fresh.any() else uncaught * (scores + 1e-30))
            if uncaught[best] < 1e-9:
                break
            beam = candidates[best] - shares[:, best].copy() @ directions[block]
            directions[block, chain] = beam / np.sqrt(np.vdot(beam, beam).real)
            shares[chain] = candidates @ directions[block, chain].conj()
            uncaught -= shares[chain].real ** 2 + shares[chain].imag ** 2
            caught += credit[best]
        caught = np.minimum(caught, 1.0)
        values *= 1 - caught + caught / (1 + energies[block] * values)


@cache
def compiled_choose() -> Callable:
    chooser, one = compiled()(choose), np.ones((1, 1))
    with compiling("the beam design"):
        chooser(one + 0j, one, one[0], np.ones(1), one[0], one[0], np.zeros((1, 1, 1), complex))
    return chooser
