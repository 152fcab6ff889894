"""What the figures against time share: the users with their colours, and the gaps in a run."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from drivers.support.numerics import IntArray, RealArray
from testbed.estimation.estimator import user_names
from testbed.report.outcome import GroupResult, Outcome
from testbed.report.page import plain
from testbed.report.shapes import broken, colour_of, outages, time_axis


class User(NamedTuple):
    label: str
    colour: str
    group: GroupResult
    number: int  # within the group
    held: bool  # at the end, as far as the tracker can tell


def users_of(result: Outcome) -> list[User]:
    states = {each["name"]: each["found"] for each in result.summary.get("users", [])}
    named = [
        (own, group, number)
        for name, group in result.groups.items()
        for number, own in enumerate(user_names(name, group.channel.shape[1]))
    ]
    return [
        User(plain(name), colour_of(index), group, number, states.get(name) is not False)
        for index, (name, group, number) in enumerate(named)
    ]


class Timeline:
    def __init__(self, result: Outcome) -> None:
        first, self._users = next(iter(result.groups.values())), users_of(result)
        self.unit, self.label = time_axis(first.symbol_rate_hz)
        self._by_hand: IntArray = np.zeros((0, 2), int) if first.by_hand_spans is None else first.by_hand_spans
        silent = outages(first.curves.symbol)
        steered = (silent[:, :1] <= self._by_hand[:, 0] + 1) & (self._by_hand[:, 1] <= silent[:, 1:] + 1)
        self._silent = silent[~steered.any(axis=1)]

    def plot(self, axes: Axes, symbols: RealArray, values: RealArray, style: str, **looks: object) -> None:
        """A curve without a value is left out, and so is its label."""
        if np.isfinite(values).any():
            symbols, values = broken(symbols, values, np.vstack([self._silent, self._by_hand]))
            axes.plot(self.unit * symbols, values, style, **looks)  # type: ignore[arg-type]

    def shade(self, axes: Axes) -> None:
        for spans, label, colour in ((self._silent, "no data", "#999999"), (self._by_hand, "by hand", "#c9a227")):
            for first, last in self.unit * spans:
                axes.axvspan(first, last, color=colour, alpha=0.25, lw=0.8, label=label)
        for user in self._users:
            losses = np.zeros((0, 3)) if user.group.lost_spans is None else user.group.lost_spans
            for first, last in self.unit * losses[losses[:, 0] == user.number, 1:]:
                label = f"{user.label} lost"
                axes.axvspan(first, last, fill=False, hatch="//", color=user.colour, alpha=0.5, lw=0.8, label=label)
