"""The pickles that the Phaser's own scripts leave behind.

They are never unpickled. Their opcodes are listed, and only those that build a list of numbers are acted on.
"""

import pickletools
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drivers.array.errors import ArrayErrors
from drivers.support.errors import InputError
from drivers.support.files import require_file
from drivers.support.numerics import RealArray

_LARGEST_BYTES = 1 << 16
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_LITERALS = ("INT", "BININT", "LONG", "FLOAT", "BINFLOAT", "UNICODE", "BINUNICODE", "SHORT_BIN", "BINBYTES")
_FORMATS = {"f8": "d", "f4": "f", "i8": "q", "i4": "i", "i2": "h", "u1": "B"}
_SCALAR = ("numpy.core.multiarray scalar", "numpy._core.multiarray scalar")


@dataclass(frozen=True, eq=False)
class VendorCalibration:
    """Corrections to apply, as the files hold them."""

    gain: RealArray  # ratios, the largest 1
    phase_deg: RealArray
    channel_db: RealArray  # for each Pluto channel, in rx() order
    carrier_hz: float | None

    def errors(self) -> ArrayErrors:
        channel_gain = 10 ** (self.channel_db[[1, 1, 1, 1, 0, 0, 0, 0]] / 20)  # elements 1 to 4 arrive second
        response = 1 / (self.gain * channel_gain * np.exp(1j * np.radians(self.phase_deg)))
        return ArrayErrors(response / np.sqrt(np.mean(abs(response) ** 2)), np.zeros(2))


def read_vendor_folder(folder: Path) -> VendorCalibration:
    def numbers(name: str, count: int, default: list[float] | None = None) -> RealArray:
        path = folder / f"{name}_val.pkl"
        if default is not None and not path.exists():
            return np.array(default)
        if require_file(path) > _LARGEST_BYTES:
            raise InputError(f"{path} is far too large for a Phaser calibration.")
        values = parse_numbers(path.read_bytes(), path)
        if len(values) != count:
            raise InputError(f"{path} holds {len(values)} numbers, but a Phaser's has {count}.")
        return values

    gain = numbers("gain_cal", 8)
    if gain.min() <= 0:
        raise InputError(
            f"{folder / 'gain_cal_val.pkl'} has a gain of {gain.min():g}. Run the vendor's calibration again."
        )
    carrier_hz = float(numbers("hb100_freq", 1, [0.0])[0]) or None
    return VendorCalibration(
        gain / gain.max(), numbers("phase_cal", 8), numbers("channel_cal", 2, [0.0, 0.0]), carrier_hz
    )


def parse_numbers(data: bytes, name: object) -> RealArray:
    """Return the number, or the list of numbers, that a pickle describes."""
    try:
        value = _describe(data)
        values = value if isinstance(value, list | tuple) else [value]
        if not all(type(each) in (int, float) and np.isfinite(float(each)) for each in values):
            raise ValueError("it is not a list of finite numbers")
        return np.array(values, float)
    except (
        ValueError,
        IndexError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        MemoryError,
        struct.error,
    ) as error:
        raise InputError(f"{name} is not a Phaser calibration: {error}. Nothing in it was run.") from error


def _describe(data: bytes) -> Any:
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[int, Any] = {}

    def pop_from(place: int) -> list[Any]:
        items, stack[place:] = stack[place:], []
        return items

    for opcode, argument, _ in pickletools.genops(data):
        name = opcode.name
        if (
            name in _CONSTANTS
            or (name.startswith(_LITERALS) and name not in ("LONG_BINGET", "LONG_BINPUT"))
            or name == "GLOBAL"
        ):
            stack.append(_CONSTANTS.get(name, argument))
        elif name == "STACK_GLOBAL":
            stack.append(" ".join(pop_from(-2)))
        elif name == "MARK":
            marks.append(len(stack))
        elif name == "MEMOIZE" or name.endswith("PUT"):
            memo[len(memo) if argument is None else argument] = stack[-1]
        elif name.endswith("GET") and argument is not None:
            stack.append(memo[argument])
        elif name in ("EMPTY_LIST", "EMPTY_TUPLE", "LIST", "TUPLE", "TUPLE1", "TUPLE2", "TUPLE3"):
            stack.append([] if "EMPTY" in name else pop_from(-int(name[-1]) if name[-1].isdigit() else marks.pop()))
        elif name in ("APPEND", "APPENDS", "BUILD"):  # a dtype's state is appended to it, for its byte order
            items = pop_from(marks.pop() if name == "APPENDS" else -1)
            stack[-1].extend(items)
        elif name == "REDUCE":
            stack.append(_value_of(*pop_from(-2)))
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise ValueError(f"it uses the opcode {name}")
    return stack[-1]


def _value_of(function: Any, arguments: list[Any]) -> Any:
    if function == "numpy dtype":
        return [_FORMATS[arguments[0]]]
    if function == "_codecs encode":  # how old protocols spell bytes
        return arguments[0].encode("latin-1")
    if function in _SCALAR:
        (form, state), raw = arguments
        return struct.unpack((">" if state[1] == ">" else "<") + form, raw)[0]
    raise ValueError(f"it asks to call {function if isinstance(function, str) else 'something'}")
