"""Everything between the antenna and symbol-rate samples."""

from drivers.array import Geometry
from drivers.errors import EndOfStream, InputError, RadioError, TestbedError
from drivers.frontend import Capabilities, Frame, FrontEnd, Schedule
from drivers.weights import WeightLimits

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
