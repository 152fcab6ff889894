"""The pilot on a SoapySDR device's own outputs. There is no cyclic buffer, so a thread keeps writing it."""

import atexit
import threading
from ctypes import byref, c_int

import numpy as np

from drivers.radios.soapy.library import TIMEOUT, TX, UNDERFLOW, Device, pointers
from drivers.support.errors import RadioError
from drivers.support.numerics import ComplexArray

_RMS = 0.125  # 18 dB below full scale, as on the kits
_SHORTEST_BUFFER = 1 << 17


class Transmitter:
    """Silent until `mute(False)`. `period` is (users, samples), and `gain_db` counts down from the highest gain.

    Outputs beyond the users send zeros, at the lowest gain.
    """

    def __init__(self, device: Device, period: ComplexArray, outputs: int, gain_db: float) -> None:
        self._device, self._gain_db, (self._users, self._period) = device, gain_db, period.shape
        period = np.pad(period, ((0, outputs - self._users), (0, 0)))
        self._samples = (_RMS * np.tile(period, 1 + -(-_SHORTEST_BUFFER // self._period))).astype(np.complex64)
        self._ranges = [device("getGainRange", TX, channel) for channel in range(len(period))]
        self._set_gains(muted=True)
        self._stream: int | None = device.open_stream(TX, outputs, {})
        self._stop, self._thread = threading.Event(), threading.Thread()
        self.muted, self.failure = True, ""
        atexit.register(self.close)

    def _set_gains(self, muted: bool) -> None:
        for channel, limits in enumerate(self._ranges):
            silent = muted or channel >= self._users
            gain_db = limits.minimum if silent else max(limits.maximum + self._gain_db, limits.minimum)
            self._device("setGain", TX, channel, gain_db)

    def _send(self) -> None:
        place, wait_us = 0, int(min(self._device.patience_s / 2, 0.2) * 1e6)
        try:
            while not self._stop.is_set():
                rest = self._samples[:, place:]
                sent = self._device(
                    "writeStream", self._stream, pointers(rest), rest.shape[1], byref(c_int()), 0, wait_us
                )
                if sent < 0 and sent not in (TIMEOUT, UNDERFLOW):
                    raise RadioError(f"The transmitter's stream failed with SoapySDR's error {sent}.")
                place = (place + max(sent, 0)) % self._period
        except RadioError as error:
            self.failure = str(error)

    def mute(self, muted: bool) -> None:
        if muted == self.muted:
            return
        self.muted = muted
        if muted:
            self._stop.set()
            self._set_gains(muted=True)
            if self._thread.is_alive():
                self._thread.join(self._device.patience_s)
            self._device("deactivateStream", self._stream, 0, 0)
        else:
            self._stop.clear()
            self._device("activateStream", self._stream, 0, 0, 0)
            self._set_gains(muted=False)
            self._thread = threading.Thread(target=self._send, daemon=True)
            self._thread.start()

    def close(self) -> None:
        atexit.unregister(self.close)
        try:
            self.mute(True)
        except RadioError as error:
            raise RadioError(f"The transmitter could not be muted, so switch it off by hand. {error}") from None
        if self._stream and not self._device.hung:
            self._device("closeStream", self._stream)
        self._stream = None
