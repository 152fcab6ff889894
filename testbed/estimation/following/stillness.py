"""Noticing that the cells move far more slowly than their model, which their slopes cannot show at a low SNR."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.following.parameters import Parameters

_PRIOR_SHARE = 0.3  # of one sure estimate, with which 0 counts in the recent mean
_MOST_CORRECTIONS = 1.1  # of their expected variance


class StillnessWatch:
    """If the model is right, no correction can be foreseen. If it is too fast, they point back to the recent mean."""

    def __init__(self, shape: tuple[int, int], parameters: Parameters) -> None:
        self._parameters = parameters
        self._values, self._known = np.zeros(shape, complex), np.zeros(shape)  # sums, whose ratio is the recent mean
        self._sums = np.zeros(3)  # of the pull toward the mean, and of its expected and its measured variance

    def remember(self, values: ComplexArray, known: RealArray, turns: ComplexArray, elapsed: float) -> None:
        kept = np.exp(-elapsed / self._parameters.still_memory)
        self._values, self._known = kept * self._values * turns + values, kept * self._known + known

    def too_fast(
        self, predicted: ComplexArray, scores: ComplexArray, information: RealArray, turns: ComplexArray, elapsed: float
    ) -> bool:
        """Note an update, which came `elapsed` coherence times after the last, and turned the cells by `turns`.

        `scores` are its corrections over the predictions' variances, and `information` their expected squares.
        """
        parameters, apart = self._parameters, self._values * turns / (self._known + _PRIOR_SHARE) - predicted
        sizes = abs(apart) ** 2
        self._sums += [np.vdot(scores, apart).real, np.vdot(information, sizes), np.vdot(abs(scores) ** 2, sizes)]
        pull, expected, measured = self._sums
        # A model that is too slow overshoots, which also pulls back, but its corrections are too large.
        still = (
            pull > parameters.still_pull * expected + np.sqrt(measured) / 2 and measured < _MOST_CORRECTIONS * expected
        )
        self._sums *= 0 if still else np.exp(-elapsed / (2 * parameters.still_memory))
        return bool(still)
