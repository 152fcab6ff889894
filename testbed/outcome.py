"""What a run found, as plain values."""

from dataclasses import dataclass
from typing import Any

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, IntArray, RealArray
from testbed.experiment.schema import Experiment


@dataclass(frozen=True, eq=False)
class Curves:
    """Means over consecutive stretches of a run. Errors are linear, and NaN where unknown."""

    symbol: IntArray  # the air time of each stretch's last symbol
    span: IntArray  # the symbols tracked in it
    predicted: RealArray
    measured: RealArray
    nis: RealArray
    bound: RealArray


@dataclass(frozen=True, eq=False)
class GroupResult:
    summary: dict[str, Any]
    symbol: IntArray  # the last symbol used for each estimate
    channel: ComplexArray  # (rows, users, taps, elements)
    curves: Curves
    beam_symbol: IntArray  # the first symbol of each of the last blocks
    beams: ComplexArray  # (blocks, elements, chains), as applied
    constellation: ComplexArray  # the last equalised data symbols


@dataclass(frozen=True, eq=False)
class Outcome:
    """`symbol`, `channel` and `curves` are the first tracked group's."""

    summary: dict[str, Any]
    groups: dict[str, GroupResult]
    experiment: Experiment
    geometry: Geometry | None

    @property
    def _first(self) -> GroupResult:
        return next(iter(self.groups.values()))

    @property
    def symbol(self) -> IntArray:
        return self._first.symbol

    @property
    def channel(self) -> ComplexArray:
        return self._first.channel

    @property
    def curves(self) -> Curves:
        return self._first.curves
