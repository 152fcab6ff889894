"""KrakenSDR's IQ frames, from the data port of its Heimdall firmware."""

import socket
import struct
import time
from dataclasses import dataclass

import numpy as np

from drivers.driver import Driver, Setup
from drivers.frontend import FrontEnd
from drivers.iq.opening import open_iq, stream_traits
from drivers.iq.source import Chunk, IqSource
from drivers.support.addresses import split_address
from drivers.support.errors import RadioError
from drivers.support.limits import MAX_MESSAGE_BYTES

HEADER_BYTES = 1024
_SYNC_WORD, _DATA_FRAME = 0x2BF7B95A, 0
_CALIBRATION_PATIENCE_S = 120.0


@dataclass(frozen=True)
class Header:
    channels: int
    samples: int  # for each channel
    payload_bytes: int
    index: int
    carrier_hz: int
    sample_rate_hz: int
    usable: bool  # data from the antennas, aligned in delay and in phase
    overdriven: bool


def parse_header(data: bytes) -> Header:
    def field(offset: int, form: str = "<I") -> int:
        return struct.unpack_from(form, data, offset)[0]

    if len(data) != HEADER_BYTES or field(0) != _SYNC_WORD:
        raise RadioError("That is not a Heimdall IQ frame: its sync word is wrong. Use the data port, 5000.")
    channels, samples, bits = field(28), field(64), field(100)
    payload_bytes = channels * samples * 2 * bits // 8
    if channels > 32 or payload_bytes > MAX_MESSAGE_BYTES:
        raise RadioError(
            f"A Heimdall frame claims {channels} channels and {payload_bytes} bytes, above the limit. Lower cpi_size."
        )
    usable = field(4) == _DATA_FRAME and field(236) == field(240) == 1 and payload_bytes > 0
    if usable and bits != 32:
        raise RadioError(f"A Heimdall data frame has {bits}-bit samples, not 32-bit floats.")
    return Header(
        channels, samples, payload_bytes, field(84), field(40, "<Q"), field(56, "<Q"), usable, bool(field(104))
    )


class KrakenSource(IqSource):
    """Frames that were skipped, out of sync or used for calibration all leave a gap."""

    real_time = True

    def __init__(self, address: str, patience_s: float = 6.0) -> None:
        self._address = address
        try:
            self._socket = socket.create_connection(split_address(address, "frontend.address"), timeout=patience_s)
        except OSError as error:
            raise RadioError(
                f"Cannot reach Heimdall at {address} ({error}). "
                "Set out_data_iface_type = eth in its daq_chain_config.ini."
            ) from error
        self._request, self._position = b"streaming", 0
        try:
            self.first, samples = self._next_usable(_CALIBRATION_PATIENCE_S)
        except BaseException:
            self.close()
            raise
        self._patience_s, self.channels, self._index = patience_s, self.first.channels, self.first.index - 1
        self.carrier_hz, self.sample_rate_hz = self.first.carrier_hz, self.first.sample_rate_hz
        self._waiting: tuple[Header, np.ndarray] | None = self.first, samples

    def _receive(self, size: int) -> bytearray:
        data = bytearray(size)
        view = memoryview(data)
        while view:
            if not (count := self._socket.recv_into(view)):
                raise ConnectionError("it closed the connection")
            view = view[count:]
        return data

    def _next_usable(self, patience_s: float) -> tuple[Header, np.ndarray]:
        deadline = time.monotonic() + patience_s
        while time.monotonic() < deadline:
            try:
                self._socket.sendall(self._request)
                self._request = b"IQDownload"
                header = parse_header(bytes(self._receive(HEADER_BYTES)))
                payload = self._receive(header.payload_bytes)
            except OSError as error:
                raise RadioError(f"Lost Heimdall at {self._address}: {error}.") from error
            if header.usable:
                return header, np.frombuffer(payload, "<c8").reshape(header.channels, -1).T
        raise RadioError(f"Heimdall sent no data frame in sync for {patience_s:g} s. Check its calibration.")

    def next_chunk(self) -> Chunk:
        (header, samples), self._waiting = self._waiting or self._next_usable(self._patience_s), None
        if header.channels != self.channels:
            raise RadioError(
                f"Heimdall changed from {self.channels} to {header.channels} channels. Start the run again."
            )
        skipped = (header.index - self._index - 1) % (1 << 32)
        start = self._position + (skipped if skipped < 1 << 31 else 1) * header.samples  # backward: it restarted
        self._index, self._position = header.index, start + header.samples
        return Chunk(start, samples, header.overdriven)

    def close(self) -> None:
        self._socket.close()


def _open(setup: Setup) -> FrontEnd:
    return open_iq(setup, KrakenSource(setup.options.required_address(), setup.options.timeout_s))


DRIVER = Driver(_open, stream_traits)
