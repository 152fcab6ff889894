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
_MOST_RISK = 5.0  # over the upper limit; in drawn scenes beyond it, half of the predictions were over 3 dB too low
_LEAST_HIDDEN = 0.05  # of the user's power; its own distortion looks like a weak interferer in its very direction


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


def may_exceed(limit: float, power: float, overlap: float, loudest: float) -> bool:
    """Tell whether an interferer is so near a user, and so strong, that the upper limit cannot be trusted.

    The limit allows for an average share of the channel under it. `overlap` is the share of the estimate's power that
    nulling the interference removes. The more is seen there, the more is likely to be hidden. `loudest` is the
    noise of one look at the strongest interferer.
    """
    return bool(loudest > _LEAST_HIDDEN * power and overlap * loudest > _MOST_RISK * (1 - overlap) * limit)
