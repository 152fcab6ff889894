"""Scores from blocks that the tracker had not seen. They need no truth, so a radio has them too."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from drivers.support.numerics import BoolArray, IntArray, RealArray, decibels
from testbed.estimation.measurement import Measurement
from testbed.loop.history import Binned, steady_part

FIELDS = ("heldout_nmse_db", "heldout_interval_db", "achieved_snr_db", "snr_db")
ERROR, POWER, BIAS, NOISE, HEARD, TAKEN, COMBINED, SERVED = range(8)  # each user's columns
_BINS, _STRETCHES, _FEWEST_STRETCHES = 1024, 20, 4
_RATIOS_DB = np.arange(-9900, 3001) / 100  # that an interval is sought among; its ends stand for "no limit"
_RECENT = 32  # probes


def ratio_and_interval(stretches: RealArray) -> tuple[float, list[float]] | None:
    """Return Σ error / Σ power in dB and its 95% interval, from sums (stretches, columns), by Fieller's method."""
    count, means = len(stretches), stretches.mean(axis=0) if len(stretches) else np.zeros(BIAS + 1)
    if count < _FEWEST_STRETCHES or means[POWER] <= 0:
        return None
    (of_error, of_both), (_, of_power) = np.cov(stretches[:, :BIAS].T / means[POWER]) / count
    ratio, bias, ratios = means[ERROR] / means[POWER], means[BIAS] / means[POWER], 10 ** (_RATIOS_DB / 10)
    reaches = stdtrit(count - 1, 0.975) * np.sqrt((of_error - 2 * ratios * of_both + ratios**2 * of_power).clip(0))
    # An error far under its own deviation has not been measured, and is not given as if it were.
    middle = float(decibels(max(ratio, np.sqrt(of_error) / 2, ratios[0])))
    inside = [middle, *_RATIOS_DB[(ratios >= ratio - bias - reaches) & (ratios <= max(ratio, 0) + bias + reaches)]]
    return middle, [float(min(inside)), float(max(inside))]


class HeldOut:
    """One group's sums, over bins of the air time."""

    def __init__(self, users: int, block: int) -> None:
        self._users, self._sums, self._first = users, Binned(users * (SERVED + 1), block, _BINS), -1
        self._recent = np.zeros((users, BIAS))

    def add(self, symbol: int, probe: Measurement | None) -> None:
        """Count a probe, which is None if nothing was heard in it."""
        self._first = symbol if self._first < 0 else self._first
        row = np.zeros((self._users, SERVED + 1))
        row[:, TAKEN] = 1
        if probe:
            row[:, :HEARD], row[:, HEARD] = probe.terms(), 1
            self._recent += row[:, :BIAS] - self._recent / _RECENT
        self._add(symbol, row)

    def add_served(self, symbol: int, served: Measurement | None) -> None:
        """Count a block through the data beams. One in which nothing was heard achieved nothing."""
        snrs = served.combined_snrs() if served else np.zeros(self._users)
        if snrs is not None and self._first >= 0:
            row = np.zeros((self._users, SERVED + 1))
            row[:, COMBINED], row[:, SERVED] = snrs, 1
            self._add(symbol, row)

    def _add(self, symbol: int, row: RealArray) -> None:
        self._sums.add(np.array([symbol - self._first + 1]), np.array([symbol]), row.reshape(1, -1))

    def recent_db(self, users: slice) -> float:
        """Return the error of the last few dozen probes, or NaN."""
        error, power = self._recent[users].sum(axis=0)
        return float(decibels(error / power)) if min(error, power) > 0 else np.nan

    def bins(self) -> tuple[IntArray, RealArray]:
        """Return each bin's last symbol, and its sums (bins, users, columns)."""
        symbols, sums = self._sums.filled()
        return symbols, sums.reshape(len(sums), self._users, SERVED + 1)

    def arrays(self) -> dict[str, Any]:
        symbols, sums = self.bins()
        heard = sums[:, 0, HEARD] > 0
        own = {"symbol": symbols[heard], "error": sums[heard, :, ERROR], "power": sums[heard, :, POWER]}
        return {f"heldout_{name}": values for name, values in own.items()} if heard.any() else {}

    def steady(self, is_settled: Callable[[IntArray], BoolArray]) -> RealArray:
        """Return the sums (stretches, users, columns) over the run's steady part. Each stretch has a probe."""
        symbols, sums = self.bins()
        if not len(probed := np.flatnonzero(sums[:, 0, TAKEN])):
            return sums[:0]
        times = symbols[probed]
        probed = probed[steady_part(np.diff(times, prepend=self._first - 1), is_settled(times))]
        sums = sums * (is_settled(symbols) | np.isin(np.arange(len(sums)), probed))[:, None, None]
        return np.add.reduceat(sums, [each[0] for each in np.array_split(probed, min(len(probed), _STRETCHES))])


def were_heard(stretches: RealArray) -> bool:
    """A few probes that happened to catch a user would flatter its tracker."""
    return bool(2 * stretches[..., HEARD].sum() >= stretches[..., TAKEN].sum())


def heldout_fields(stretches: RealArray, pauses: bool) -> dict[str, Any]:
    """Return the scores of some users, from their sums. Unless they may pause, most probes must have heard them."""
    own, fields = stretches.sum(axis=1), dict.fromkeys(FIELDS)
    total = own.sum(axis=0)
    if total[SERVED] and len(own) >= _FEWEST_STRETCHES:
        served = total[SERVED] * (total[HEARD] / total[TAKEN] if pauses and total[HEARD] else 1)
        fields["achieved_snr_db"] = float(decibels(max(total[COMBINED] / served, 1e-6)))
    if (pauses or were_heard(stretches)) and (found := ratio_and_interval(own[own[:, HEARD] > 0])):
        fields["heldout_nmse_db"], fields["heldout_interval_db"] = found
        fields["snr_db"] = float(decibels(total[POWER] / max(total[NOISE], 1e-300)))
    return fields
