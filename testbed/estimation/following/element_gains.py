"""Each element's own gain and phase, which all paths share and a strong one teaches."""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, adjoint
from testbed.estimation.following.kernel import Trail

_MOST_ELEMENTS = 256
_MEMORY = 20_000  # blocks
_INTERVAL = 256


class ElementGains:
    """Least squares on the innovations, shrunk by the errors' own spread. A perfect array is left alone."""

    def __init__(self, alive: BoolArray) -> None:
        self._alive, self.gains = alive, alive.astype(complex)
        self.error = 0.0  # the share of the channel's power that their doubt leaves unknown
        self.learning = len(alive) <= _MOST_ELEMENTS
        size = len(alive) * self.learning
        self._information, self._sums, self._blocks = np.zeros((size, size), complex), np.zeros(size, complex), 0

    def add(self, beams: ComplexArray, trail: Trail) -> None:
        """`beams` (blocks, beams, elements) are whitened, and do not hold the gains."""
        rows = beams[:, None] * trail.expected[:, :, None, :]
        flat = adjoint(rows.reshape(-1, rows.shape[-1]))
        information = flat @ (trail.precisions @ rows).reshape(-1, rows.shape[-1])
        self._information += information
        self._blocks += len(beams)
        self._sums += flat @ trail.pulls.ravel() + information @ (self.gains - self._alive)
        if self._blocks >= _INTERVAL:
            self._solve()

    def _solve(self) -> None:
        kept, self._blocks = np.exp(-self._blocks / _MEMORY), 0
        self._information *= kept
        self._sums *= kept
        known, axes = np.linalg.eigh(self._information)
        known, seen = known.clip(0), adjoint(axes) @ self._sums
        spreads = np.append(0, np.logspace(-3, -0.5, 11))[:, None]
        # Errors of elements show along every axis. Paths that are not yet found show along a few, so the median judges.
        surprises = abs(seen) ** 2 / known.clip(1e-30)
        medians = np.median(surprises / (1 + spreads * known), axis=1) / np.log(2)
        spread = spreads[abs(np.log(medians + 1e-30)).argmin(), 0] * (medians[0] > 1.5 + 6 / np.sqrt(len(known)))
        self.gains = self._alive * (1 + axes @ (seen * spread / (1 + spread * known)))
        self.error = float(np.mean(spread / (1 + spread * known)))
