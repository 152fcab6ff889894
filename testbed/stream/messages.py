"""Messages between a controller and a node: a versioned MessagePack header, then raw little-endian arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from drivers.description import describe, described
from drivers.frontend import Capabilities, Frame
from drivers.support.errors import RadioError
from drivers.support.limits import MAX_MESSAGE_BYTES
from drivers.world.truth import Truth

VERSION = 2
_DTYPES = ("<c8", "<c16", "<f8", "<i8")


class Malformed(RadioError):
    """A message that cannot be understood."""


class OtherVersion(Malformed):
    pass


class Body(msgspec.Struct, tag=True, frozen=True):
    pass


class Hello(Body, frozen=True):
    """Arrays: `response` and `chain_delays`, if the controller has an array calibration."""

    session: str
    resume: bool = False


class TruthWanted(Body, frozen=True):
    """Sent on a second connection, which then carries the truth."""

    session: str


class Wait(Body, frozen=True):
    """From a node: it is there. It needs no answer."""


class Welcome(Body, frozen=True):
    """With its arrays, `capabilities` is what `drivers.description` makes of a front end."""

    capabilities: dict[str, Any]
    has_truth: bool


class Request(Body, frozen=True):
    """Array: `weights`, unless the node has them already under this id."""

    sequence: int
    weights_id: int
    block: int
    symbols: int
    idle: int = 0
    keep_elements: bool = False
    truth_stride: int = 0
    muted: bool = False
    keep_raw: bool = False


class FrameHeader(Body, frozen=True):
    """Arrays: `samples`; `weights` if they are not those of the id; `offsets`, `reference`, `elements`, `raw`."""

    sequence: int
    weights_id: int
    start: int
    block: int
    continuous: bool = True
    pilot_found: bool = True
    clipped: bool = False
    overflow: bool = False
    missed: int = 0
    notes: tuple[str, ...] = ()
    clock_offset_ppm: float | None = None


class TruthHeader(Body, frozen=True):
    """Arrays: `symbols`; `group0` and so on, a channel for each tracked group; `directions` and `interference`."""

    sequence: int


class Ping(Body, frozen=True):
    requested: int


class Status(Body, frozen=True):
    """It follows the frames that it counts, so one of those that has not arrived is lost."""

    requested: int
    sent: int


class Goodbye(Body, frozen=True):
    pass


class Failure(Body, frozen=True):
    cause: str  # "input", "radio", "ended", or "released" to a controller that was away too long
    message: str
    sequence: int = -1  # of the request that failed


class _Version(msgspec.Struct):
    version: int


class _Header(msgspec.Struct):
    version: int
    body: Hello | TruthWanted | Wait | Welcome | Request | FrameHeader | TruthHeader | Ping | Status | Goodbye | Failure
    arrays: list[tuple[str, str, list[int]]]  # name, dtype and shape of each later part


_ENCODER, _DECODER = msgspec.msgpack.Encoder(), msgspec.msgpack.Decoder(_Header)
_FRAME_FIELDS = tuple(name for name in FrameHeader.__struct_fields__ if name != "weights_id")


@dataclass(frozen=True, eq=False)
class Message:
    body: Body
    arrays: dict[str, np.ndarray]


def encode(body: Any, **arrays: np.ndarray | None) -> list[Any]:
    present = {
        name: np.ascontiguousarray(array, _wire_dtype(array)) for name, array in arrays.items() if array is not None
    }
    listed = [(name, array.dtype.str, list(array.shape)) for name, array in present.items()]
    return [_ENCODER.encode(_Header(VERSION, body, listed)), *present.values()]


def _wire_dtype(array: np.ndarray) -> str:
    return "<c8" if array.dtype == np.complex64 else {"c": "<c16", "f": "<f8"}.get(array.dtype.kind, "<i8")


def decode(parts: Sequence[Any]) -> Message:
    """The arrays share the parts' memory."""
    try:
        if (version := msgspec.msgpack.decode(parts[0], type=_Version).version) != VERSION:
            raise OtherVersion(
                f"The other end speaks version {version} of the protocol, and this one {VERSION}. "
                "Install the same release on both."
            )
        header = _DECODER.decode(parts[0])
        arrays = {}
        for (name, dtype, shape), part in zip(header.arrays, parts[1:], strict=True):
            if dtype not in _DTYPES or min(shape, default=0) < 0 or math.prod(shape) > MAX_MESSAGE_BYTES:
                raise ValueError(f"array {name} is {dtype} {shape}")
            arrays[name] = np.frombuffer(part, dtype).reshape(shape)
    except (msgspec.MsgspecError, ValueError, IndexError, RecursionError, OverflowError) as error:
        raise Malformed(f"A message is malformed: {error}.") from error
    return Message(header.body, arrays)


def encode_welcome(capabilities: Capabilities, has_truth: bool) -> list[Any]:
    plain, arrays = describe(capabilities)
    return encode(Welcome(plain, has_truth), **arrays)


def capabilities_from(body: Welcome, arrays: dict[str, np.ndarray]) -> Capabilities:
    try:
        return described(body.capabilities, arrays)
    except (msgspec.MsgspecError, ValueError, TypeError, KeyError) as error:
        raise Malformed(f"The node's welcome is malformed: {error}.") from error


def encode_frame(frame: Frame, request: Request, asked: np.ndarray) -> list[Any]:
    fields: dict[str, Any] = {name: getattr(frame, name) for name in _FRAME_FIELDS} | {"sequence": request.sequence}
    fields = {name: value.item() if isinstance(value, np.generic) else value for name, value in fields.items()}
    return encode(
        FrameHeader(weights_id=request.weights_id, **fields),
        samples=frame.samples.astype(np.complex64, copy=False),
        weights=None if as_asked(frame.weights, asked) else frame.weights.astype(complex, copy=False),
        offsets=frame.offsets,
        reference=frame.reference,
        elements=frame.elements,
        raw=frame.raw,
    )


def encode_truth(truth: Truth, sequence: int) -> list[Any]:
    channels = {f"group{index}": channel for index, channel in enumerate(truth.channels)}
    others = {"directions": truth.directions, "interference": truth.interference}
    return encode(TruthHeader(sequence), symbols=truth.symbols, **channels, **others)


def truth_from(arrays: dict[str, np.ndarray]) -> Truth:
    channels = [each for name, each in arrays.items() if name.startswith("group")]
    return Truth(arrays["symbols"], channels, arrays.get("directions"), arrays.get("interference"))


def as_asked(applied: np.ndarray, asked: np.ndarray) -> bool:
    """Whether weights came out as they were asked for, but for rounding."""
    if applied is asked or np.array_equal(applied, asked):
        return True
    return applied.shape == asked.shape and bool(abs(applied - asked).max() <= 1e-13 * abs(asked).max())


def frame_from(header: FrameHeader, arrays: dict[str, np.ndarray], request: Request, asked: np.ndarray) -> Frame:
    """Return the frame, once it is seen to answer the request."""
    samples, weights = arrays.get("samples", np.zeros(0)), arrays.get("weights", asked)
    count = len(samples) if samples.ndim == 2 else 0
    shapes = {
        "samples": (count, asked.shape[2]),
        "weights": asked.shape,
        "reference": (count,),
        "elements": (count, asked.shape[1]),
        "raw": (*arrays.get("raw", samples).shape[:1], asked.shape[1]),
    }
    fits = all(
        arrays[name].shape == shape and arrays[name].dtype.kind == "c"
        for name, shape in shapes.items()
        if name in arrays
    )
    in_range = 0 < count <= request.symbols and 0 <= header.start < 1 << 62 and header.missed >= 0
    if not (fits and in_range) or (header.weights_id, header.block) != (request.weights_id, request.block):
        raise Malformed(f"Frame {header.sequence} is not what was asked for.")
    optional: dict[str, Any] = {name: arrays.get(name) for name in ("offsets", "reference", "elements", "raw")}
    return Frame(
        samples=samples, weights=weights, **optional, **{name: getattr(header, name) for name in _FRAME_FIELDS}
    )
