"""Counting clipped frames."""

from drivers.frontend import Capabilities, Frame
from drivers.support.errors import RadioError

_TOLERABLE = 0.02


class ClippingCount:
    def __init__(self, capabilities: Capabilities) -> None:
        self._repeatable = capabilities.length is None  # a recording cannot be taken again with less gain
        self.frames = self.clipped = 0

    def add(self, frame: Frame) -> None:
        self.frames, self.clipped = self.frames + 1, self.clipped + frame.clipped

    def refuse_too_many(self) -> None:
        if self._repeatable and self.clipped > max(2, _TOLERABLE * self.frames):
            raise RadioError(
                f"Clipping in {self.clipped} of {self.frames} frames would spoil the calibration. Lower the gain."
            )

    @property
    def warnings(self) -> list[str]:
        return [f"{self.clipped} of {self.frames} frames show clipping."] if self.clipped else []
