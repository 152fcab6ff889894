"""How far the design of beams leads the filter, and so how long the frames are."""

from drivers.frontend import Capabilities
from testbed.experiment.schema import Experiment

FRAME_BYTES = 1 << 22
_MOST_FRAMES = 32  # that are asked for at once
_FIRST_BLOCKS = 4  # in a frame, at the start
_MOST_GROWTH = 4  # of a frame, over its usual length
_FRAMES_OF_AGE = 6  # a frame is so many times shorter than the time for which the users have been followed


class Lookahead:
    """The follower's cost is largely by the frame. Its beams are soon outdated at the start, and later they last."""

    def __init__(self, experiment: Experiment, capabilities: Capabilities, chains: int) -> None:
        table, following = experiment.tracker, experiment.tracker_name == "follow"
        blocks, waits = table.lookahead or 1, not capabilities.real_time
        fitting = max(FRAME_BYTES // (capabilities.elements * chains), 1) if capabilities.contiguous else 1
        # The follower takes whole frames from a front end that can wait for it.
        self._usual = min(max(blocks if following and waits else blocks // 2, 1), fitting)
        self.frames = min(blocks // self._usual, _MOST_FRAMES)
        adapts = following and table.adapt_lookahead and blocks > 1
        self._fewest = min(_FIRST_BLOCKS, self._usual) if adapts and waits else self._usual
        self._most = min(_MOST_GROWTH * self._usual, fitting) if adapts else self._usual
        self._age = 0  # in blocks

    @property
    def frame_blocks(self) -> int:
        return min(max(self._age // _FRAMES_OF_AGE, self._fewest), self._most)

    def note(self, blocks: int, found: bool) -> None:
        """Count a frame's blocks. Frames outgrow their usual length only while every user is `found`."""
        self._age = self._age + blocks if found else min(self._age + blocks, _FRAMES_OF_AGE * self._usual)
