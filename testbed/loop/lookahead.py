"""How far the design of beams leads the filter, and so how long the frames are."""

from drivers.frontend import Capabilities
from testbed.experiment.schema import Experiment

FRAME_BYTES = 1 << 22
_MOST_FRAMES = 32  # that are asked for at once
_MOST_GROWTH = 4
_FRAMES_TO_GROW = 6  # of the new length, for which every user must have been held


class Lookahead:
    """The follower's cost is largely by the frame, and beams that suit a user who is held stay good for long."""

    def __init__(self, experiment: Experiment, capabilities: Capabilities, chains: int) -> None:
        table, following = experiment.tracker, experiment.tracker_name == "follow"
        blocks = table.lookahead or 1
        self._longest = max(FRAME_BYTES // (capabilities.elements * chains), 1) if capabilities.contiguous else 1
        # The follower takes whole frames from a front end that can wait for it.
        self._shortest = max(min(blocks if following and not capabilities.real_time else blocks // 2, self._longest), 1)
        self.frames = min(blocks // self._shortest, _MOST_FRAMES)
        self._most_growth = _MOST_GROWTH if following and table.adapt_lookahead and blocks > 1 else 1
        self._held_blocks = 0

    @property
    def frame_blocks(self) -> int:
        growth = min(max(self._held_blocks // (_FRAMES_TO_GROW * self._shortest), 1), self._most_growth)
        return min(growth * self._shortest, self._longest)

    def note(self, blocks: int, held: bool) -> None:
        """Count a frame's blocks. `held` says that every user was found after it."""
        self._held_blocks = self._held_blocks + blocks if held else 0
