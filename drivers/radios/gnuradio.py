"""GNU Radio's ZeroMQ streams: reading its sinks, and publishing for its sources.

A message is complex64 items, channel fastest. With `pass_tags` a header and serialised tags come first, with no
length field, so the samples can only be found by walking the tags.
"""

import struct
from typing import Annotated, Literal

import numpy as np
import zmq

from drivers.driver import Driver, RadioOptions, Setup
from drivers.frontend import FrontEnd
from drivers.iq.opening import open_iq, stream_traits
from drivers.iq.pmt import leaves
from drivers.iq.source import Chunk, IqSource
from drivers.support.addresses import zmq_address
from drivers.support.errors import InputError, RadioError, require
from drivers.support.keys import AnyCase
from drivers.support.limits import MAX_MESSAGE_BYTES
from drivers.support.numerics import ComplexArray
from drivers.support.sockets import open_socket

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1


def _has_header(message: bytes) -> bool:
    return len(message) >= _HEADER.size and _HEADER.unpack_from(message)[:2] == (_MAGIC, _VERSION)


def parse_message(message: bytes, channels: int, tags: bool) -> tuple[int | None, ComplexArray]:
    """Return the offset of the first item, if tags carry it, and the samples (items, channels)."""
    offset, place = None, 0
    if tags:
        if not _has_header(message):
            raise RadioError("The stream has no tag header. Set frontend.tags = false, or Pass Tags in the sink.")
        offset, count = _HEADER.unpack_from(message)[2:]
        place = _HEADER.size
        try:
            for _ in range(count):
                place = max(end for _, end in leaves(message, place + 8, 3))
        except (IndexError, struct.error):
            place = len(message) + 1
        except ValueError as error:
            raise RadioError(f"A GNU Radio tag has {error}.") from error
        if place > len(message):
            raise RadioError("A GNU Radio message ends inside its tags.")
    if (len(message) - place) % (8 * channels):
        fix = (
            "Set frontend.tags = true."
            if not tags and _has_header(message)
            else "Set frontend.channels to the sink's vector length."
        )
        raise RadioError(
            f"A message of {len(message) - place} bytes is not whole items of {channels} complex channels. {fix}"
        )
    return offset, np.frombuffer(message, np.complex64, offset=place).reshape(-1, channels)


class GnuRadioOptions(RadioOptions):
    socket: Annotated[Literal["sub", "pull"], AnyCase] = "sub"
    tags: bool | None = None


class GnuRadioSource(IqSource):
    """`tags=None` tells from the first message whether the sink passes tags."""

    real_time = True

    def __init__(
        self, address: str, channels: int, socket: str = "sub", tags: bool | None = None, patience_s: float = 6.0
    ) -> None:
        self.channels, self._tags, self._patience_s = channels, tags, patience_s
        self._address = zmq_address(address, "frontend.address")
        self._socket = open_socket(zmq.SUB if socket == "sub" else zmq.PULL)
        self._socket.maxmsgsize, self._socket.rcvhwm, self._socket.linger = MAX_MESSAGE_BYTES, 256, 0
        if socket == "sub":
            self._socket.subscribe(b"")
        self._socket.connect(self._address)
        self._origin: int | None = None
        self._position = 0

    def next_chunk(self) -> Chunk:
        if not self._socket.poll(int(1000 * self._patience_s)):
            raise RadioError(
                f"No samples from {self._address} for {self._patience_s:g} s. Start the flowgraph, and set "
                'frontend.socket to "sub" for a PUB sink or "pull" for a PUSH sink.'
            )
        message = self._socket.recv_multipart()[-1]  # a key, if there is one, comes first
        self._tags = _has_header(message) if self._tags is None else self._tags
        if not self._tags:
            self.warnings = ["The stream carries no tags, so lost samples go unnoticed. Set Pass Tags in the sink."]
        offset, samples = parse_message(message, self.channels, self._tags)
        if offset is not None:
            if self._origin is None or offset - self._origin < self._position:  # the flowgraph has started anew
                self._origin = offset - self._position
            self._position = offset - self._origin
        self._position += len(samples)
        return Chunk(self._position - len(samples), samples)

    def close(self) -> None:
        self._socket.close()


class BeamPublisher:
    """A PUB socket for GNU Radio's ZMQ SUB Source. It drops what a slow reader cannot take."""

    def __init__(self, address: str, tags: bool = False) -> None:
        self._tags = tags
        self._socket = open_socket(zmq.PUB)
        self._socket.sndhwm, self._socket.linger = 256, 200
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self._socket.close()
            raise InputError(f"Cannot publish on {address}: {error}. Change publish.address.") from error

    def send(self, start: int, samples: ComplexArray) -> None:
        header = _HEADER.pack(_MAGIC, _VERSION, start, 0) if self._tags else b""
        self._socket.send(header + np.ascontiguousarray(samples, np.complex64).tobytes())

    def close(self) -> None:
        self._socket.close()


def _open(setup: Setup) -> FrontEnd:
    options: GnuRadioOptions = setup.options
    require(options.channels, "the gnuradio driver needs frontend.channels, the sink's vector length.")
    source = GnuRadioSource(
        options.required_address(), options.channels or 1, options.socket, options.tags, options.timeout_s
    )
    return open_iq(setup, source)


DRIVER = Driver(_open, stream_traits)
