"""Noticing that the statistics no longer fit.

NIS alone will not do, since what the beams do not point at leaves no innovation. Two more signs are watched,
both from the estimate ẑ, whose covariance under the model is I − P:

- A user who leaves the sector is explained by directions that were given almost no power, so ‖ẑ‖² soars.
- The power caught falls below what any fade would leave.
"""

import numpy as np
from scipy.special import gammaincinv

from testbed.estimation.tracking.tracker import StateEstimates, Tracker

_NIS_DIMENSIONS = 4000
_NIS_LIMITS = (0.4, 1.6)
_FALSE_ALARM = 1e-7  # for each coherence time


class FitMonitor:
    def __init__(self) -> None:
        self._energy = self._dimensions = 0.0
        self._faint_since: int | None = None
        self._faint_peak = 0.0

    def complaint(self, tracker: Tracker, estimates: list[StateEstimates]) -> str | None:
        """Return what is wrong after this frame, if anything."""
        model, kalman = tracker.model, tracker.kalman
        learned = np.maximum(1 - kalman.uncertainty.matrix.diagonal()[: model.size].real, 0)
        found = abs(kalman.state[: model.size]) ** 2
        # The margin leaves room for statistics that were measured, and so are only nearly right.
        if found.sum() > 4 * learned.sum() + 30:
            return "power arrives from directions, or at a level, that they rule out"
        if self._too_faint(
            model.powers * learned, model.powers @ found, kalman.uncertainty.time, model.fading.coherence_symbols
        ):
            return "the beams catch far less power than expected"
        self._energy += sum(each.innovation_energy.sum() for each in estimates)
        self._dimensions += sum(each.innovation_dimensions.sum() for each in estimates)
        if self._dimensions < _NIS_DIMENSIONS:
            return None
        nis, self._energy, self._dimensions = self._energy / self._dimensions, 0.0, 0.0
        if nis > _NIS_LIMITS[1]:
            return f"the innovations are {nis:.1f} times as strong as expected, as from a new interferer"
        return f"the innovations are only {nis:.2g} times as strong as expected" if nis < _NIS_LIMITS[0] else None

    def _too_faint(self, expected: np.ndarray, found: float, time: int, coherence_symbols: float) -> bool:
        ratio = found / max(expected.sum(), 1e-300)
        if ratio > 0.1 or not expected.any():
            self._faint_since, self._faint_peak = None, 0.0
            return False
        self._faint_since = time if self._faint_since is None else self._faint_since
        self._faint_peak = max(self._faint_peak, ratio)
        # The power is about gamma-distributed, with more degrees of freedom the longer it has stayed low.
        freedom = expected.sum() ** 2 / (expected**2).sum() * (1 + (time - self._faint_since) / coherence_symbols)
        return bool(self._faint_peak < gammaincinv(freedom, _FALSE_ALARM) / freedom)
