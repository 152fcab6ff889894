"""The paper's Algorithm 1, made safe for taps that share or nearly share a sector.

As printed it offers each tap's generalised eigenvectors separately, so two taps in one sector spend two chains
on one direction. Here the candidates of such taps that point the same way add their scores, are chosen once, and
are updated together. A candidate that the chosen beams already span is never taken.
"""

import numpy as np

from drivers.support.numerics import adjoint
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
        self._candidates = np.concatenate([tap.U for tap in taps], axis=1)
        self._prior = self._values = np.concatenate([tap.S**2 for tap in taps])
        overlaps = abs(adjoint(self._candidates) @ self._candidates) ** 2
        shapes = former.model.tap_covariances.reshape(len(taps), -1)
        shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        tap_of = np.repeat(np.arange(len(taps)), [len(tap.S) for tap in taps])
        shared = (abs(shapes @ adjoint(shapes)) > _SAME_SECTOR)[np.ix_(tap_of, tap_of)]
        self._credit = np.where(shared & (overlaps > _SAME_DIRECTION), overlaps, 0)

    def __call__(self, outlook: FilterOutlook) -> Beams:
        former = outlook.former
        if former is not self._former:
            self._start(former, outlook.symbol)
        kept = fading_over(former.model.fading, max(outlook.symbol - self._symbol, 0))[0][0, 0] ** 2
        values = kept * self._values + (1 - kept) * self._prior
        energy = len(outlook.pilots) * np.mean(abs(outlook.pilots) ** 2)
        scores = self._credit @ np.log1p(energy * values)
        remainders = self._candidates.copy()
        uncaught = np.ones(len(scores))
        directions = []
        chosen: list[int] = []
        for _ in range(min(former.chains, len(remainders))):
            fresh = (uncaught > 0.01) & (self._credit[chosen].sum(axis=0) == 0)
            best = np.argmax(np.where(fresh, scores, -1) if fresh.any() else uncaught * (scores + 1e-30))
            if uncaught[best] < 1e-9:
                break
            chosen.append(int(best))
            directions.append(remainders[:, best] / np.sqrt(uncaught[best]))
            remainders -= np.outer(directions[-1], directions[-1].conj() @ remainders)
            uncaught = np.sum(abs(remainders) ** 2, axis=0)
        caught = np.minimum(self._credit[chosen].sum(axis=0), 1)
        self._values = values * (1 - caught + caught / (1 + energy * values))
        self._symbol = outlook.symbol
        return former.along(np.stack(directions, axis=1))
