"""A file's channel estimates, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray

USUAL_PERIOD_S = 1e-3  # between packets whose times are not known
_WIFI = {
    30: np.r_[-28:0:2, -1:28:2, 28],  # an Intel 5300's
    52: np.r_[-26:0, 1:27],
    56: np.r_[-28:0, 1:29],
    114: np.r_[-58:-1, 2:59],
    242: np.r_[-122:-1, 2:123],
}


def wifi_subcarriers(count: int) -> RealArray | None:
    """Return the numbers of the subcarriers that a Wi-Fi card gives, if one gives so many."""
    return _WIFI.get(count)


@dataclass(eq=False, kw_only=True)
class Series:
    kind: str = "array"
    shape: tuple[int, int, int, int]  # packets, streams, subcarriers, antennas
    packets: Callable[[], Iterator[ComplexArray]]  # each (streams, subcarriers, antennas)
    subcarriers_hz: RealArray | None = None
    times_s: RealArray | None = None
    carrier_hz: float | None = None
    axes: str | None = None
    warnings: list[str] = field(default_factory=list)
    close: Callable[[], None] = lambda: None
