"""What the loop shows of itself after each frame."""

from dataclasses import dataclass

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray


@dataclass(frozen=True, eq=False)
class GroupStep:
    symbol: int  # the last that was used, or −1
    channel: ComplexArray  # (users, taps, elements); zero until a pilot has been heard
    weights: ComplexArray  # (elements, chains), as last applied
    predicted_mse_db: float  # infinite until then


@dataclass(frozen=True, eq=False)
class Step(GroupStep):
    """The first tracked group's fields, each group's by name, and the frame itself."""

    groups: dict[str, GroupStep]
    frame: Frame
