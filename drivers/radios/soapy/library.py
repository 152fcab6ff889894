"""The few calls of SoapySDR's C interface that the driver needs, each under a deadline.

SoapySDR's own Python binding is built for the system's interpreter and is not on PyPI, so a virtual environment
seldom has it.
"""

import ctypes
import ctypes.util
import threading
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from functools import cache
from typing import Any

from drivers.support.errors import RadioError

TX, RX, HAS_TIME = 0, 1, 1 << 2
TIMEOUT, OVERFLOW, NOT_SUPPORTED, UNDERFLOW = -1, -4, -5, -7
_OPENING_S = 60.0  # a USRP may load its FPGA first


class Range(ctypes.Structure):
    _fields_ = [("minimum", c_double), ("maximum", c_double), ("step", c_double)]


class _Keywords(ctypes.Structure):
    _fields_ = [("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p))]


def parsed(arguments: str) -> dict[str, str]:
    """Return the keys and values of a string such as "driver=uhd, serial=31A5B2C"."""
    pairs = (each.partition("=") for each in arguments.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


_CHANNEL = (c_int, c_size_t)
# The result, and the arguments after the device.
_CALLS: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getDriverKey": (c_char_p,),
    "getHardwareKey": (c_char_p,),
    "listAntennas": (POINTER(c_char_p), *_CHANNEL, POINTER(c_size_t)),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "listClockSources": (POINTER(c_char_p), POINTER(c_size_t)),
    "setClockSource": (c_int, c_char_p),
    "listTimeSources": (POINTER(c_char_p), POINTER(c_size_t)),
    "setTimeSource": (c_int, c_char_p),
    "getNumChannels": (c_size_t, c_int),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "hasGainMode": (c_bool, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGainRange": (Range, *_CHANNEL),
    "hasHardwareTime": (c_bool, c_char_p),
    "getHardwareTime": (c_longlong, c_char_p),
    "setHardwareTime": (c_int, c_longlong, c_char_p),
    "setupStream": (c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "closeStream": (c_int, c_void_p),
    "writeStream": (c_int, c_void_p, POINTER(c_void_p), c_size_t, POINTER(c_int), c_longlong, c_long),
}


@cache
def load_library() -> ctypes.CDLL:
    name = ctypes.util.find_library("SoapySDR")
    if name is None:
        raise RadioError(
            "SoapySDR is not installed. On Debian: sudo apt-get install soapysdr-tools, and your radio's module."
        )
    library = ctypes.CDLL(name)
    library.SoapySDR_getABIVersion.restype = library.SoapySDRDevice_lastError.restype = c_char_p
    if not (version := library.SoapySDR_getABIVersion().decode()).startswith("0.8"):
        raise RadioError(f"SoapySDR {version} is installed, and the driver speaks the interface of 0.8.")
    library.SoapySDRDevice_makeStrArgs.restype, library.SoapySDRDevice_makeStrArgs.argtypes = c_void_p, [c_char_p]
    for call, (result, *arguments) in _CALLS.items():
        function = getattr(library, f"SoapySDRDevice_{call}")
        function.restype, function.argtypes = result, [c_void_p, *arguments]
    return library


class Device:
    def __init__(self, arguments: str, patience_s: float, added: str = "") -> None:
        self.name, self._library, self.patience_s = arguments, load_library(), patience_s
        self.hung = False  # a call was left behind, so the device must never be freed
        self.handle = self._within(_OPENING_S, "makeStrArgs", (arguments + added).encode())

    def __call__(self, name: str, *arguments: Any, takes_s: float = 0.0) -> Any:
        return self._within(self.patience_s + takes_s, name, self.handle, *arguments)

    def names(self, name: str, *arguments: Any) -> list[str]:
        """Make a call that returns a list of strings."""
        found = self(name, *arguments, ctypes.byref(count := c_size_t()))
        return [found[index].decode() for index in range(count.value)]

    def _within(self, seconds: float, name: str, *arguments: Any) -> Any:
        outcome: list[tuple[Any, bytes]] = []

        def work() -> None:  # the library keeps its last error for each thread
            result = getattr(self._library, f"SoapySDRDevice_{name}")(*arguments)
            outcome.append((result, self._library.SoapySDRDevice_lastError()))

        worker = threading.Thread(target=work, daemon=True)
        worker.start()
        worker.join(seconds)
        if not outcome:
            raise self.left_behind(name, seconds)
        result, error = outcome[0]
        if error:
            hint = " Check frontend.device, and that its module is installed." * (name == "makeStrArgs")
            raise RadioError(f"The radio {self.name!r} failed in {name}: {error.decode(errors='replace')}.{hint}")
        return result

    def left_behind(self, name: str, seconds: float) -> RadioError:
        self.hung = True
        return RadioError(f"The radio {self.name!r} did not answer {name} within {seconds:g} s. Check its cable.")

    def open_stream(self, direction: int, channels: int, arguments: dict[str, str]) -> int:
        keys, values = (
            (c_char_p * len(arguments))(*(word.encode() for word in words)) for words in (arguments, arguments.values())
        )
        keywords, numbers = _Keywords(len(arguments), keys, values), (c_size_t * channels)(*range(channels))
        return int(self("setupStream", direction, b"CF32", numbers, channels, ctypes.byref(keywords)))

    def close(self) -> None:
        if self.handle and not self.hung:
            self("unmake")
        self.handle = None


def pointers(rows: Any) -> Any:
    """Return the addresses of an array's rows. They keep the array alive, also in a call that is left behind."""
    addresses = (c_void_p * len(rows))(*(row.ctypes.data for row in rows))
    addresses.rows = rows  # type: ignore[attr-defined]
    return addresses
