"""Writing the users' beamformed signals as plain SigMF, a channel for each."""

import json
import time
from pathlib import Path
from typing import Any

from drivers.frontend import Capabilities, Frame
from drivers.support.errors import InputError, RadioError
from drivers.support.numerics import ComplexArray
from drivers.support.writing import write_all, write_text
from testbed.loop.watching import Watcher

_META_INTERVAL_S = 2.0


def sigmf_pair(path: str | Path) -> tuple[Path, Path]:
    stem = str(path).removesuffix(".sigmf-meta").removesuffix(".sigmf-data")
    return Path(f"{stem}.sigmf-meta"), Path(f"{stem}.sigmf-data")


class CombinedWriter(Watcher):
    def __init__(self, path: str | Path, capabilities: Capabilities, users: int, samples_per_symbol: float) -> None:
        (self._meta, data), self._per_symbol = sigmf_pair(path), samples_per_symbol
        self._fields: dict[str, Any] = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": users}
        self._fields["core:recorder"] = "beamspace-testbed"
        if capabilities.symbol_rate_hz:
            self._fields["core:sample_rate"] = capabilities.symbol_rate_hz * samples_per_symbol
        # Behind the receive chain a signal is no longer where it was on the air.
        as_sampled = samples_per_symbol == capabilities.samples_per_symbol
        carrier_hz = capabilities.settings.get("tuned_hz", capabilities.settings.get("carrier_hz"))
        self._tuning = {"core:frequency": carrier_hz} if carrier_hz and as_sampled else {}
        self._captures: list[dict[str, Any]] = []
        self._rows = self._end = self._bytes = self._listed = 0
        self._meta_due = 0.0
        try:
            data.parent.mkdir(parents=True, exist_ok=True)
            self._data = data.open("wb", buffering=0)
            self._write_meta()
        except OSError as error:
            raise InputError(f"Cannot write {data}: {error.strerror}. Choose another --combine.") from error

    def write(self, frame: Frame, signals: ComplexArray) -> None:
        # A stream's captures overlap, and join up although the pilot places each within a period of the last.
        apart = frame.start - self._end > (0 if frame.continuous or frame.raw is None else frame.block // 2)
        try:
            write_all(self._data, data := signals.astype("<c8").tobytes())
            if apart or frame.missed or not self._captures:
                place = {"core:sample_start": self._rows, "core:global_index": round(frame.start * self._per_symbol)}
                self._captures.append(place | self._tuning)
            self._rows, self._end, self._bytes = self._rows + len(signals), frame.end, self._bytes + len(data)
            if len(self._captures) > self._listed and time.monotonic() >= self._meta_due:
                self._write_meta()
                self._meta_due = time.monotonic() + _META_INTERVAL_S
        except OSError as error:
            raise RadioError(f"Writing {self._meta} stopped: {error.strerror}.") from error

    def _write_meta(self) -> None:
        write_text(
            self._meta, json.dumps({"global": self._fields, "captures": self._captures, "annotations": []}) + "\n"
        )
        self._listed = len(self._captures)

    def ending(self) -> None:
        if not self._data.closed:
            try:
                with self._data:
                    self._data.truncate(self._bytes)  # a full disk may have taken part of a frame
                self._write_meta()
            except OSError as error:
                raise RadioError(f"Writing {self._meta} stopped: {error.strerror}.") from error
