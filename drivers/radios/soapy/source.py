"""A SoapySDR device's receive channels as a stream."""

import time
from collections import deque
from contextlib import suppress
from itertools import pairwise

import numpy as np

from drivers.iq.source import Chunk, IqSource
from drivers.radios.soapy.families import Family
from drivers.radios.soapy.library import HAS_TIME, NOT_SUPPORTED, OVERFLOW, RX, Device
from drivers.radios.soapy.reading import Batch, Reader
from drivers.radios.soapy.transmitter import Transmitter
from drivers.radios.soapy.tuning import AHEAD_NS
from drivers.support.errors import RadioError

_UNTIMED = (
    "The radio cannot start its channels at a set time, so they may be out of step. `testbed inspect` shows that."
)
_UNSTAMPED = "The radio lost samples and stamps no times, so the length of such gaps is not known."
_STANDING = "The radio stamps all samples with one time, so a loss may pass unseen. Check frontend.stream_args."


class SoapySource(IqSource):
    """It owns the device, and any transmitter on it."""

    real_time = True

    uncalibrated = True

    def __init__(self, device: Device, rate_hz: float, carrier_hz: float) -> None:
        self._device, self._stream, self._rate_hz = device, 0, rate_hz
        self.sample_rate_hz, self.carrier_hz = rate_hz, carrier_hz
        self.transmitter: Transmitter | None = None
        self._reader: Reader | None = None
        self._chunks, self._fresh_from_s = deque[Chunk](), 0.0
        self._position, self._overflowed = 0, False
        self._first_ns: int | None = None
        self._last_ns: int | None = None
        self._notes: dict[str, bool] = {}  # and whether each was passed on

    def open_stream(self, channels: int, arguments: dict[str, str]) -> None:
        self.channels, self._stream = channels, self._device.open_stream(RX, channels, arguments)
        self._reader = Reader(self._device, self._stream, channels, self._rate_hz)

    def start(self, family: Family) -> None:
        assert self._reader
        device, status = self._device, NOT_SUPPORTED
        if not family.starts_together and device("hasHardwareTime", b""):
            status = device("activateStream", self._stream, HAS_TIME, device("getHardwareTime", b"") + AHEAD_NS, 0)
        if status == NOT_SUPPORTED:
            self.warnings = [] if family.starts_together else [_UNTIMED]
            status = device("activateStream", self._stream, 0, 0, 0)
        if status:
            raise RadioError(f"The radio {device.name!r} could not start its stream: SoapySDR's error {status}.")
        self._reader.start()

    def skip_to_now(self) -> None:
        """Pass over the samples that are waiting, which were heard before something changed."""
        self._chunks.clear()
        self._fresh_from_s = time.monotonic()

    def next_chunk(self) -> Chunk:
        assert self._reader
        if self.transmitter and self.transmitter.failure:
            raise RadioError(self.transmitter.failure)
        while not self._chunks:
            self._split(self._reader.next_batch())
        return self._chunks.popleft()

    def _start_of(self, flags: int, time_ns: int) -> int:
        """Return the place in the stream of the samples that one read gave."""
        if flags & HAS_TIME and time_ns != self._last_ns:
            self._first_ns, self._last_ns = time_ns if self._first_ns is None else self._first_ns, time_ns
            return max(round((time_ns - self._first_ns) * 1e-9 * self._rate_hz), self._position)
        if flags & HAS_TIME or self._overflowed:
            self._notes.setdefault(_UNSTAMPED if self._overflowed else _STANDING, False)
        return self._position + self._overflowed

    def _split(self, batch: Batch) -> None:
        """Make one chunk of each unbroken run of reads."""
        runs, filled = list[tuple[int, int]](), 0  # where each begins, in the batch and in the stream
        for count, flags, time_ns in batch.reads.tolist():
            if count > 0:
                if (start := self._start_of(flags, time_ns)) != self._position or not runs:
                    runs.append((filled, start))
                self._position, filled, self._overflowed = start + count, filled + count, False
            self._overflowed |= count == OVERFLOW
        if batch.begun_s < self._fresh_from_s:
            return
        for (first, start), (end, _) in pairwise([*runs, (filled, 0)]):
            samples = np.stack(list(batch.rows[:, first:end]), axis=1)
            notes = tuple(note for note, given in self._notes.items() if not given)
            self._notes = dict.fromkeys(self._notes, True)
            self._chunks.append(Chunk(start, samples, bool(abs(samples.view(np.float32)).max() > 0.999), notes))

    def close(self) -> None:
        device, stream, self._stream = self._device, self._stream, 0
        try:
            if self.transmitter:
                self.transmitter.close()
        finally:
            if self._reader:
                self._reader.stop()
            with suppress(RadioError):
                if stream and not device.hung:
                    device("deactivateStream", stream, 0, 0)
                    device("closeStream", stream)
                device.close()
