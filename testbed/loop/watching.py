"""The one interface of all that watches a run: scoring, counting, recording, the console and the terminal."""

from dataclasses import dataclass
from pathlib import Path

from drivers.frontend import Frame
from drivers.world.truth import Truth
from testbed.estimation.estimates import Estimates
from testbed.loop.results import Result


@dataclass(frozen=True, eq=False)
class Used:
    """A frame, and for each tracked group its part of it and the estimates that this gave."""

    frame: Frame
    truth: Truth | None
    parts: list[Frame]
    estimates: list[list[Estimates]]


class Watcher:
    """A watcher is told of each event in turn. It overrides those that it needs."""

    def refused(self) -> None:
        """A frame held NaN, or did not fit the run."""

    def received(self, frame: Frame, truth: Truth | None) -> None:
        """The trackers are about to use this frame, unless it is a probe."""

    def used(self, used: Used) -> None:
        pass

    def waiting(self) -> None:
        """The loop is between two frames, or is paused."""

    def ending(self) -> None:
        """The radio has been let go, and the result is about to be made. It may raise RadioError."""

    def concluded(self, result: Result, folder: Path | None) -> None:
        pass
