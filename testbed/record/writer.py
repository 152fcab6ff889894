"""Writing a run's frames as SigMF while they arrive. docs/formats.md and docs/beamspace.sigmf-ext.md define it.

A frame's line is added to the journal only after its samples and arrays, and the metadata is replaced whole, so
wherever the writing stops, everything that the journal lists is there.
"""

import hashlib
import json
import time
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from calibration.store import Calibration
from drivers.frontend import Frame
from drivers.support.errors import RadioError
from drivers.support.writing import write_all, write_text
from drivers.world.truth import Truth
from testbed.experiment.handing_on import save_experiment
from testbed.loop.results import versions
from testbed.loop.session import Session
from testbed.loop.watching import Watcher
from testbed.record.journal import (
    ARRAYS,
    DATA,
    FRAME_FIELDS,
    JOURNAL,
    META,
    OPTIONAL_FIELDS,
    RECORDING_VERSION,
    STATISTICS,
    describe_front_end,
)

_EXTENSIONS = [
    {"name": "beamspace", "version": "1.0.0", "optional": True},
    {"name": "spatial", "version": "1.1.0", "optional": True},
]


class Recorder:
    def __init__(self, folder: Path, session: Session) -> None:
        self._folder, self._session = folder, session
        self._captures: list[dict[str, Any]] = []
        self._fields: dict[str, Any] = {}
        self._digest, self._rows, self._end, self._data_bytes = hashlib.sha512(), 0, -1, 0
        self._weights: tuple[np.ndarray, dict[str, Any]] | None = None
        self._interference: tuple[np.ndarray, dict[str, Any]] | None = None
        self._meta_due = 0.0
        try:
            save_experiment(session.experiment.model_copy(update={"versions": versions()}), folder)
            if session.statistics:
                Calibration.measured_on(session.capabilities, statistics=session.statistics).save(folder / STATISTICS)
            self._data, self._arrays, self._journal = (
                (folder / name).open("wb", buffering=0) for name in (DATA, ARRAYS, JOURNAL)
            )
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> RadioError:
        return RadioError(f"Recording to {self._folder} stopped: {error.strerror}. What was written can be replayed.")

    def write(self, frame: Frame, truth: Truth | None) -> None:
        channels = frame.samples if frame.elements is None else frame.elements
        if frame.reference is not None:
            channels = np.concatenate([channels, frame.reference[:, None]], axis=1)
        data = np.ascontiguousarray(channels, "<c8")
        try:
            self._fields = self._fields or self._describe(frame, data.shape[1])
            if self._weights is None or self._weights[0] is not frame.weights:
                self._weights = frame.weights, self._store(frame.weights)
            line = {name: getattr(frame, name) for name in FRAME_FIELDS}
            line |= {"sample_start": self._rows, "symbols": len(data), "weights": self._weights[1]}
            line |= {name: getattr(frame, name) for name in OPTIONAL_FIELDS if getattr(frame, name)}
            line |= {} if frame.offsets is None else {"offsets": frame.offsets.tolist()}
            line |= {} if truth is None else {"truth": [self._store(each) for each in (truth.symbols, *truth.channels)]}
            if truth is not None and truth.directions is not None:
                line["true_directions"] = self._store(truth.directions)
            if truth is not None and truth.interference is not None:
                if self._interference is None or not np.array_equal(self._interference[0], truth.interference):
                    self._interference = truth.interference, self._store(truth.interference)
                line["true_interference"] = self._interference[1]
            write_all(self._data, data)
            gap = frame.start != self._end or not frame.continuous
            if gap:
                self._captures.append(self._capture(frame))
            self._digest.update(data.data)
            self._rows, self._end, self._data_bytes = self._rows + len(data), frame.end, self._data_bytes + data.nbytes
            if gap and time.monotonic() >= self._meta_due:
                self._write_meta(complete=False)
            write_all(self._journal, (json.dumps(line, default=lambda value: value.item()) + "\n").encode())
        except OSError as error:
            raise self._failure(error) from error

    def _store(self, array: np.ndarray) -> dict[str, Any]:
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        place = {"offset": self._arrays.tell(), "dtype": array.dtype.str, "shape": list(array.shape)}
        write_all(self._arrays, array)
        return place

    def _describe(self, frame: Frame, channels: int) -> dict[str, Any]:
        capabilities = replace(self._session.capabilities, started_utc=self._session.started_utc)
        fields = {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:num_channels": channels,
            "core:recorder": "beamspace-testbed",
            "core:extensions": _EXTENSIONS,
            "spatial:num_elements": capabilities.elements,
            "spatial:channel_index": 0,
            "beamspace:version": RECORDING_VERSION,
            "beamspace:channels": "chains" if frame.elements is None else "elements",
            "beamspace:reference": frame.reference is not None,
            "beamspace:journal": JOURNAL,
            "beamspace:arrays": ARRAYS,
            **({"beamspace:statistics": STATISTICS} if self._session.statistics else {}),
            "beamspace:pilots": [self._store(pilots.codes) for pilots in self._session.pilots],
            **describe_front_end(capabilities, self._store),
        }
        return fields | ({"core:sample_rate": capabilities.symbol_rate_hz} if capabilities.symbol_rate_hz else {})

    def _capture(self, frame: Frame) -> dict[str, Any]:
        capture: dict[str, Any] = {"core:sample_start": self._rows, "core:global_index": int(frame.start)}
        geometry = self._session.capabilities.geometry
        started, rate_hz = self._session.started_utc, self._session.capabilities.symbol_rate_hz
        if started and rate_hz:
            taken = datetime.fromisoformat(started) + timedelta(seconds=frame.start / rate_hz)
            capture["core:datetime"] = f"{taken:%Y-%m-%dT%H:%M:%S.%f}Z"
        if geometry:
            capture["core:frequency"] = geometry.carrier_hz
        if not self._captures:  # once is enough: a kit's run has a capture for every frame
            unknown = [{"unknown": True}] * self._session.capabilities.elements
            capture["spatial:element_geometry"] = (
                [{"point": point} for point in geometry.positions_m.tolist()] if geometry else unknown
            )
        return capture

    def _write_meta(self, complete: bool) -> None:
        began = time.monotonic()
        fields = (
            self._fields
            | {"beamspace:complete": complete}
            | ({"core:sha512": self._digest.hexdigest()} if complete else {})
        )
        write_text(
            self._folder / META, json.dumps({"global": fields, "captures": self._captures, "annotations": []}) + "\n"
        )
        self._meta_due = time.monotonic() + 20 * (
            time.monotonic() - began
        )  # it grows, so it is rewritten ever less often

    def close(self) -> None:
        if self._data.closed:
            return
        try:
            self._data.truncate(self._data_bytes)
            if self._rows:
                self._write_meta(complete=True)
        except OSError as error:
            raise self._failure(error) from error
        finally:
            for file in (self._data, self._arrays, self._journal):
                file.close()


class SwitchedRecorder(Watcher):
    """Records while it is `on`, into one recording. It writes no file until then."""

    def __init__(self, folder: Path, session: Session, on: bool) -> None:
        self.on, self._folder, self._session = on, folder, session
        self._was_on, self._frames = on, 0
        self._recorder = Recorder(folder, session) if on else None

    def switch(self, on: bool) -> None:
        self.on, self._was_on = on, self._was_on or on

    @property
    def is_empty(self) -> bool:
        """Whether it was switched on, and yet holds no frame."""
        return self._was_on and not self._frames

    def received(self, frame: Frame, truth: Truth | None) -> None:
        if self.on:
            self._recorder = self._recorder or Recorder(self._folder, self._session)
            self._recorder.write(frame, truth)
            self._frames += 1

    def ending(self) -> None:
        if self._recorder:
            self._recorder.close()
