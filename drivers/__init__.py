"""Everything between the antenna and symbol-rate samples."""

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.driver import Driver, Finding, Setup
from drivers.frontend import Capabilities, Frame, FrontEnd, Schedule
from drivers.iq.source import Chunk, IqSource
from drivers.support.errors import EndOfStream, InputError, RadioError, TestbedError

__all__ = [
    "Capabilities",
    "Chunk",
    "Driver",
    "EndOfStream",
    "Finding",
    "Frame",
    "FrontEnd",
    "Geometry",
    "InputError",
    "IqSource",
    "RadioError",
    "Schedule",
    "Setup",
    "TestbedError",
    "WeightLimits",
]
