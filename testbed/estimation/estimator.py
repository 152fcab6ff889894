"""The interface between the loop and the mathematics: plan beams, take a frame, give estimates."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from drivers.frontend import Capabilities, Frame
from drivers.support.numerics import ComplexArray, IntArray, RealArray
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimates import Estimates
from testbed.estimation.setup import TrackerSetup
from testbed.estimation.sounders import Sounder

ONE_CHAIN_ON_CAPTURES = (
    "One chain sees each beam in a capture of its own, so the phases between beams drift unseen and the "
    "true error exceeds the predicted one. Use two chains or more."
)


def user_names(group: str, users: int) -> list[str]:
    return [group] if users == 1 else [f"user {user + 1} of {group}" for user in range(users)]


@dataclass(frozen=True, eq=False)
class Assignment:
    """One group, as the loop gives it to a tracker that needs no statistics."""

    name: str
    setup: TrackerSetup
    capabilities: Capabilities  # of the group's own chains
    sounder: Sounder
    beams: str
    adapt_block: bool  # blocks may be shorter than the setup's


@dataclass(frozen=True)
class Repetition:
    """Beams that repeat, so that frames may be large."""

    symbols: int  # of which a frame holds a whole number
    cached: bool  # one estimate for each of those is cheapest


@dataclass(frozen=True, eq=False)
class Conclusion:
    error: float  # predicted, after the last symbol
    fields: dict[str, Any]  # for the summary
    bound: tuple[IntArray, RealArray] | None = None  # (symbols used, error) with every element digitised
    learned: dict[str, Any] = field(default_factory=dict)  # arrays to keep with the results
    warnings: list[str] = field(default_factory=list)  # all of them, with those that only an end can give
    misfit: bool = False  # one of them says that the model did not fit


class Estimator(Protocol):
    """Follows one group through its own chains. It never sees the truth.

    Frames are planned ahead, and each `plan` is answered by one `arrived`, after `use` unless the frame was lost.
    A replay calls `use` alone.
    """

    shape: tuple[int, int, int]  # users, taps, elements
    block: int  # symbols, as it wants them next

    @property
    def warnings(self) -> list[str]: ...

    def repetition(self) -> Repetition | None:
        """Say how the beams can repeat from here on, if they can."""

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        """Return the weights (sets, elements, chains) of a frame that is expected at `start`."""

    def use(self, frame: Frame) -> list[Estimates]: ...

    def predict(self, symbols: float) -> ComplexArray | None:
        """Return the channel so long after the newest estimate, or None if the tracker can only hold that."""

    def detections(self) -> list[Detection]:
        """Hand over the payloads that were equalised since the last call."""

    def arrived(self, next_start: int, gap: int) -> None:
        """Note that the oldest frame is done with, when the next is expected, and the dead time between frames."""

    def restart(self) -> None:
        """Forget the channel: the frames to come are from a radio that was started again."""

    def conclude(self, tracked: int, gap: int) -> Conclusion:
        """Sum up as if the run ended here. It changes nothing, so the run may go on."""
