"""Everything between the antenna and symbol-rate samples."""

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.frontend import Capabilities, Frame, FrontEnd, Schedule
from drivers.support.errors import EndOfStream, InputError, RadioError, TestbedError

__all__ = [
    "Capabilities",
    "EndOfStream",
    "Frame",
    "FrontEnd",
    "Geometry",
    "InputError",
    "RadioError",
    "Schedule",
    "TestbedError",
    "WeightLimits",
]
