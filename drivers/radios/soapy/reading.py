"""Emptying a SoapySDR stream in a thread of its own, so that the radio never waits for the tracker."""

import ctypes
import queue
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from drivers.radios.soapy.library import OVERFLOW, TIMEOUT, Device, load_library
from drivers.support.compiling import compiled, compiling
from drivers.support.errors import RadioError
from drivers.support.numerics import ComplexArray, IntArray

_BATCH_S, _BATCHES, _FEWEST_SAMPLES, _MOST_READS = 0.02, 25, 4096, 4096
# readStream with its pointers as whole numbers, which Numba can pass.
_READ = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 6, ctypes.c_long)


@dataclass(frozen=True, eq=False)
class Batch:
    rows: ComplexArray  # (channels, samples), filled from the left
    reads: IntArray  # (reads, 3): what each returned, its flags, and its time in ns
    begun_s: float  # on the monotonic clock


def _fill(read: Any, device: int, stream: int, rows: ComplexArray, reads: IntArray, wait_us: int) -> int:
    """Read until the rows are full or a read gives nothing, and return the number of reads."""
    size, filled = rows.shape[1], 0
    places, flags, time_ns = np.zeros(len(rows), np.uintp), np.zeros(1, np.int32), np.zeros(1, np.int64)
    for turn in range(len(reads)):
        for channel in range(len(rows)):
            places[channel] = rows[channel, filled:].ctypes.data
        flags[0] = 0
        count = read(device, stream, places.ctypes.data, size - filled, flags.ctypes.data, time_ns.ctypes.data, wait_us)
        reads[turn, 0], reads[turn, 1], reads[turn, 2] = count, flags[0], time_ns[0]
        filled += count
        if count <= 0 or filled == size:
            return turn + 1
    return len(reads)


@cache
def _compiled_fill() -> tuple[Any, Any]:
    """A read may give under 200 samples, and in Python each would have to wait its turn for the interpreter."""
    fill, read = compiled(nogil=True)(_fill), ctypes.cast(load_library().SoapySDRDevice_readStream, _READ)
    with compiling("the radio's reader"):
        fill(read, 0, 0, np.empty((1, 1), np.complex64), np.empty((0, 3), np.int64), 0)
    return fill, read


class Reader:
    """Holds half a second. Beyond that the radio overflows, and its time stamps tell by how much."""

    def __init__(self, device: Device, stream: int, channels: int, rate_hz: float) -> None:
        self._device, self._stream = device, stream
        self._shape = channels, max(round(_BATCH_S * rate_hz), _FEWEST_SAMPLES)
        self._fill, self._read = _compiled_fill()
        self._batches, self._stop = queue.Queue[Batch | RadioError](_BATCHES), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def _run(self) -> None:
        device, heard_s, overflowed = self._device, time.monotonic(), False
        wait_us, failure = int(min(device.patience_s / 5, 0.2) * 1e6), ""
        while not (self._stop.is_set() or failure):
            rows, reads = np.empty(self._shape, np.complex64), np.empty((_MOST_READS, 3), np.int64)
            begun_s = time.monotonic()
            reads = reads[: self._fill(self._read, device.handle, self._stream, rows, reads, wait_us)]
            first, last = reads[0, 0], reads[-1, 0]
            if first > 0 or (last == OVERFLOW and not overflowed):
                self._batches.put(Batch(rows, reads, begun_s))
                heard_s, overflowed = time.monotonic(), False
            overflowed |= last == OVERFLOW
            if last < 0 and last not in (TIMEOUT, OVERFLOW):
                said = load_library().SoapySDRDevice_lastError().decode(errors="replace")
                failure = f"failed in its stream with SoapySDR's error {last}. {said}".strip()
            elif time.monotonic() > heard_s + device.patience_s:
                cause = "only overflows. Lower frontend.sample_rate_hz" if overflowed else "no samples. Check its cable"
                failure = f"gave, in {device.patience_s:g} s, {cause}."
        if failure:
            self._batches.put(RadioError(f"The radio {device.name!r} {failure}"))

    def next_batch(self) -> Batch:
        try:
            batch = self._batches.get(timeout=(seconds := 1.5 * self._device.patience_s))
        except queue.Empty:
            raise self._device.left_behind("readStream", seconds) from None
        if isinstance(batch, RadioError):
            self._batches.put(batch)
            raise batch
        return batch

    def stop(self) -> None:
        self._stop.set()
        deadline_s = time.monotonic() + self._device.patience_s
        while self._thread.is_alive() and not self._device.hung:
            with suppress(queue.Empty):
                self._batches.get_nowait()
            self._thread.join(0.01)
            self._device.hung |= time.monotonic() > deadline_s
