"""KrakenSDR's IQ frames, from the data port of its Heimdall firmware."""

import socket
import time
from dataclasses import replace

import numpy as np

from drivers.driver import Driver, Setup
from drivers.frontend import FrontEnd
from drivers.iq.heimdall import HEADER_BYTES, Header, parse_header
from drivers.iq.opening import open_iq, stream_traits
from drivers.iq.source import Chunk, IqSource
from drivers.support.addresses import split_address
from drivers.support.errors import RadioError

_STALE_FRAMES = 2  # Heimdall's two buffers hold what was received before the connection
_CALIBRATION_PATIENCE_S = 120.0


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
        self._unused: list[Header] = []  # since the last frame that was used
        self._blocks_per_frame = 1
        try:
            for _ in range(_STALE_FRAMES):
                self._next_frame()
            self.first, samples = self._next_usable(_CALIBRATION_PATIENCE_S)
        except BaseException:
            self.close()
            raise
        self._patience_s, self.channels, self._unused = patience_s, self.first.channels, []
        self._last = replace(self.first, index=self.first.index - 1)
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

    def _next_frame(self) -> tuple[Header, bytearray]:
        try:
            self._socket.sendall(self._request)
            self._request = b"IQDownload"
            header = parse_header(bytes(self._receive(HEADER_BYTES)))
            return header, self._receive(header.payload_bytes)
        except OSError as error:
            raise RadioError(f"Lost Heimdall at {self._address}: {error}.") from error

    def _next_usable(self, patience_s: float) -> tuple[Header, np.ndarray]:
        deadline = time.monotonic() + patience_s
        while time.monotonic() < deadline:
            header, payload = self._next_frame()
            if header.usable:
                return header, np.frombuffer(payload, "<c8").reshape(header.channels, -1).T
            self._require_same_tuning(header)
            self._unused.append(header)
        raise RadioError(f"Heimdall sent no data frame in sync for {patience_s:g} s. Check its calibration.")

    def _require_same_tuning(self, header: Header) -> None:
        if self.carrier_hz is not None and header.carrier_hz != self.carrier_hz:
            raise RadioError(
                f"The KrakenSDR was retuned from {self.carrier_hz / 1e6:g} to {header.carrier_hz / 1e6:g} MHz, "
                "which changes every channel. Start the run again."
            )

    def _length(self, header: Header, data: Header) -> int:
        """Return how many of the data's samples an unused frame lasts. Calibration frames are not decimated."""
        if header.samples:
            return round(header.samples * data.sample_rate_hz / (header.sample_rate_hz or data.sample_rate_hz or 1))
        # A dummy frame states no length. It stands for one block, where blocks can be told from frames.
        return data.samples // self._blocks_per_frame if self._blocks_per_frame > 1 else 0

    def next_chunk(self) -> Chunk:
        (header, samples), self._waiting = self._waiting or self._next_usable(self._patience_s), None
        self._require_same_tuning(header)
        if (header.channels, header.sample_rate_hz) != (self.channels, self.sample_rate_hz):
            raise RadioError(
                f"Heimdall changed from {self.channels} channels at {self.sample_rate_hz:g} S/s to {header.channels} "
                f"at {header.sample_rate_hz:g}. Start the run again."
            )
        skipped = (header.index - self._last.index - 1) % (1 << 32)
        if not skipped:
            self._blocks_per_frame = max(header.block - self._last.block, 1)
        unseen = max(skipped - len(self._unused), 0) if skipped < 1 << 31 else 1  # backward: it restarted
        gap = unseen * header.samples + sum(self._length(each, header) for each in self._unused)
        start = self._position + max(gap, bool(skipped))
        self._last, self._position, self._unused = header, start + header.samples, []
        return Chunk(start, samples, header.overdriven)

    def close(self) -> None:
        self._socket.close()


def _open(setup: Setup) -> FrontEnd:
    return open_iq(setup, KrakenSource(setup.options.required_address(), setup.options.timeout_s))


DRIVER = Driver(_open, stream_traits)
