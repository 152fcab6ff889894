"""What a tracker gives for a frame."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row for each block or period."""

    symbols: IntArray  # the last symbol of each row
    spans: IntArray  # the symbols that it stands for
    channels: ComplexArray  # (rows, users, taps, elements)
    errors: RealArray  # the predicted ‖h − ĥ‖² / K, or NaN
    innovation_energy: RealArray
    innovation_dimensions: IntArray
    paths: RealArray | None = None  # (rows, users, paths, 3 + dimensions): dB, hertz, a deviation, and cosines
    # The rest is after the last row.
    users_found: list[bool] | None = None  # if the tracker can tell
    user_errors: RealArray | None = None  # the predicted ‖h − ĥ‖² of each user
    high_error: float = np.nan  # an upper limit of their mean
    path_delays_s: RealArray | None = None  # (users, paths)
    restarted: bool = False  # the tracker forgot its users just before, so those not found were not lost
    missed: tuple[float, float] = (0.0, 0.0)  # the power of a sounding less its prediction, and its own

    @property
    def found(self) -> bool | None:
        return None if self.users_found is None else all(self.users_found)
