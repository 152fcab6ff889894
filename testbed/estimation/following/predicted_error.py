"""From a filter's own variances to the error that is reported, and to its upper limit."""

from typing import NamedTuple

import numpy as np

from drivers.support.numerics import RealArray

_FAINT_SNR = 2.0  # of one look, at which a cell counts as half seen
_MOST_DISCOUNT = 0.85  # of the variance of a cell that is not seen at all
_MARGIN = 1.4  # of the upper limit over the undiscounted error, for what the model leaves out
_UNSEEN = 10.0  # times its error that a channel may be stronger than its estimate, as when the user is barely held
_STEADY_LOOKS, _FADING_LOOKS = 100, 2  # that the filter can add up in an interferer's direction
_QUIET_RATIO = 2.0  # of an eigenvalue of the interference over the floor, up to which it hides nothing


class PredictedError(NamedTuple):
    """One user's ‖h − ĥ‖²."""

    likely: float
    undiscounted: float  # if every faint cell were as strong as its prior

    def scaled(self, factor: float) -> "PredictedError":
        return PredictedError(factor * self.likely, factor * self.undiscounted)

    def plus(self, error: float) -> "PredictedError":
        return PredictedError(self.likely + error, self.undiscounted + error)


UNKNOWN = PredictedError(np.inf, np.inf)


def error_of_cells(
    errors: RealArray, known_shares: RealArray, powers: RealArray, noise: RealArray | float
) -> PredictedError:
    """A faint cell that the looks say little about owes its variance to its prior, which is mostly too large."""
    seen = np.maximum(known_shares, powers / (powers + _FAINT_SNR * noise + 1e-300))
    return PredictedError(float(np.sum(errors * (1 - _MOST_DISCOUNT * (1 - seen)))), float(errors.sum()))


def upper_limit(error: PredictedError, power: float, ratios: RealArray, noise: float, elements: int) -> float:
    """Return an error that is seldom exceeded, for an estimate of this power.

    No statistic of the filter shows what an interferer hides. `ratios` are the interference's eigenvalues over the
    floor. Each of its directions could hold an average share of the channel, less what the looks there tell. What
    the estimate has missed is likely to fade, so few looks add up on it. `noise` is that of one look without
    interference, summed over the taps.
    """
    hiding = np.maximum(ratios - _QUIET_RATIO, 0) * noise

    def hidden(whole: float, looks: int) -> float:
        share, unresolved = whole / elements, hiding / looks
        return float(np.sum(share * unresolved / (share + unresolved + 1e-300)))

    unseen = _UNSEEN * min(error.likely, 1e30)
    return _MARGIN * error.undiscounted + hidden(power, _STEADY_LOOKS) + hidden(unseen, _FADING_LOOKS)
