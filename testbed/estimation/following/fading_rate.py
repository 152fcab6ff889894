"""Whether all cells together fade more slowly or faster than their model. At a low SNR, no slope shows that."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray

_MEMORY = 5.0  # coherence times over which the cells are averaged
_PULL = 0.2  # the share of the way to that mean by which the corrections must go
_SLOW_NIS = 1.2  # above which the model is too slow


def widening(nis: float, rate: float) -> float:
    """Return the growth of the bandwidths' logarithm while the innovations are too large, but not wildly so."""
    return 1.5 * rate * min(max(nis - _SLOW_NIS, 0), 2)


class FadingRate:
    """If the model is right, no correction can be foreseen. If it is too fast, they point back to the cells' recent
    mean."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._values, self._known = np.zeros(shape, complex), np.zeros(shape)  # sums, whose ratio is the recent mean
        self._sums = np.zeros(3)  # of the pull toward the mean, and of its expected and its measured variance

    def too_fast(
        self,
        before: tuple[ComplexArray, RealArray],
        after: tuple[ComplexArray, RealArray],
        powers: RealArray,
        turns: ComplexArray,
        elapsed: float,
    ) -> bool:
        """Note the cells and their known shares before and after an update.

        The update came `elapsed` coherence times after the last, and turned them.
        """
        (predicted, known_before), (values, known) = before, after
        errors, apart = powers * (1 - known_before + 1e-6), self._values * turns / (self._known + 0.3) - predicted
        scores, sizes = (values - predicted) / errors, abs(apart) ** 2
        information = np.maximum(known - known_before, 0) * powers / errors**2
        self._sums += [np.vdot(scores, apart).real, np.vdot(information, sizes), np.vdot(abs(scores) ** 2, sizes)]
        (pull, expected, measured), kept = self._sums, np.exp(-elapsed / _MEMORY)
        self._values, self._known = kept * self._values * turns + values, kept * self._known + known
        # A model that is too slow overshoots, which also pulls back, but its corrections are too large.
        too_fast = pull > _PULL * expected + np.sqrt(measured) / 2 and measured < 1.1 * expected
        self._sums *= 0 if too_fast else np.sqrt(kept)
        return bool(too_fast)
