"""The true channel of a simulated world. It is for scoring alone, and never part of a frame."""

from dataclasses import dataclass

import numpy as np

from drivers.frontend import Frame, FrontEnd
from drivers.support.limits import MAX_MESSAGE_BYTES
from drivers.support.numerics import ComplexArray, IntArray, RealArray


@dataclass(frozen=True, eq=False)
class Truth:
    symbols: IntArray  # air times
    channels: list[ComplexArray]  # for each tracked group, (symbols, users, taps, elements)
    directions: RealArray | None = None  # (symbols, users of all groups, 3): toward the strongest path, or NaN
    interference: ComplexArray | None = None  # F at the last symbol, with F Fᴴ the untracked groups' covariance


def knows_truth(front_end: FrontEnd) -> bool:
    return getattr(front_end, "true_channels", None) is not None


def truth_of(front_end: FrontEnd, frame: Frame, stride: int) -> Truth | None:
    """Return the truth after every `stride` symbols of the frame just captured, and after its last one.

    There is none where it would not fit in a message.
    """
    if stride < 1 or not knows_truth(front_end):
        return None
    symbols = np.append(np.arange(frame.start + stride - 1, frame.end - 1, stride, dtype=np.int64), frame.end - 1)
    true_channels = front_end.true_channels  # type: ignore[attr-defined]
    if (
        len(symbols) > 4096
        and len(symbols) * sum(8 * row.size for row in true_channels(symbols[-1:])) > MAX_MESSAGE_BYTES
    ):
        return None
    directions, others = getattr(front_end, "true_directions", None), getattr(front_end, "true_interference", None)
    channels = [channel.astype(np.complex64) for channel in true_channels(symbols)]
    interference = others(frame.end - 1).astype(np.complex64) if others else None
    return Truth(symbols, channels, directions(symbols) if directions else None, interference)
