"""Reading a recorded run back as the frames that it received."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from drivers.array.weights import apply_weights, inverse_response
from drivers.frontend import Frame, Schedule
from drivers.radios.recording.sigmf_reader import open_sigmf
from drivers.support.errors import EndOfStream, InputError
from drivers.support.files import read_text, require_file
from drivers.support.numerics import ComplexArray, IntArray
from drivers.world.truth import Truth
from testbed.record.journal import (
    ARRAYS,
    FRAME_FIELDS,
    JOURNAL,
    META,
    OPTIONAL_FIELDS,
    RECORDING_VERSION,
    read_front_end,
)

_MORE_TRUTH = ("true_directions", "true_interference")
_DAMAGE = (KeyError, TypeError, ValueError, IndexError, msgspec.ValidationError)


class RecordedRun:
    def __init__(self, folder: Path) -> None:
        if not (folder / META).exists():
            raise InputError(f"{folder} holds no recording. Make one with `testbed run --record`.")
        self._folder, self._recording = folder, open_sigmf(folder / META)
        self._change: tuple[ComplexArray, ComplexArray] | None = None  # of the weights, and of what elements deliver
        self.warnings = list(self._recording.warnings)
        fields = json.loads(read_text(folder / META))["global"]
        if fields.get("beamspace:version", 0) > RECORDING_VERSION:
            raise InputError(
                f"{folder} is in version {fields['beamspace:version']} of the format, newer than this release. Upgrade."
            )
        self._arrays_bytes = require_file(folder / ARRAYS)
        require_file(folder / JOURNAL)
        try:
            self._holds_elements, self._has_reference = (
                fields["beamspace:channels"] == "elements",
                fields["beamspace:reference"],
            )
            self.codes = [self._array(place) for place in fields["beamspace:pilots"]]
            self.capabilities = replace(read_front_end(fields, self._array), real_time=False)
        except _DAMAGE as error:
            raise InputError(
                f"{folder / META} is damaged, or was not written by `testbed run --record` ({error!r})."
            ) from error

    def recalibrate(self, response: ComplexArray | None) -> None:
        """Give the frames as if the array had had this calibration. The samples show what the real weights caught."""
        limits, ones = self.capabilities.limits, np.ones(self.capabilities.elements, complex)
        old, new = (ones if each is None else each for each in (limits.response, response))
        self._change = (new * inverse_response(old)).conj(), old * inverse_response(new)
        self.capabilities = replace(self.capabilities, limits=replace(limits, response=response))

    def _recalibrated(self, frame: Frame, truth: Truth | None) -> tuple[Frame, Truth | None]:
        if self._change is None:
            return frame, truth
        of_weights, of_elements = self._change
        elements = None if frame.elements is None else (frame.elements * of_elements).astype(np.complex64)
        if truth:
            others = None if truth.interference is None else truth.interference * of_elements[:, None]
            truth = replace(truth, channels=[each * of_elements for each in truth.channels], interference=others)
        return replace(frame, weights=frame.weights * of_weights[:, None], elements=elements), truth

    @property
    def fully_digital(self) -> bool:
        if self._holds_elements:
            return True
        first = next(self.frames(), None)
        return first is not None and all(
            np.linalg.matrix_rank(each) == self.capabilities.elements for each in first[0].weights
        )

    def _array(self, place: dict[str, Any]) -> np.ndarray:
        dtype, count = np.dtype(place["dtype"]), math.prod(place["shape"])
        if dtype.kind not in "ifc" or not 0 <= place["offset"] <= self._arrays_bytes - count * dtype.itemsize:
            raise ValueError(f"{ARRAYS} is truncated")
        return np.fromfile(self._folder / ARRAYS, dtype, count, offset=place["offset"]).reshape(place["shape"])

    def frames(self) -> Iterator[tuple[Frame, Truth | None]]:
        place, weights = None, np.zeros(0)
        with (self._folder / JOURNAL).open("rb") as journal:
            for number, text in enumerate(journal, 1):
                if not text.endswith(b"\n"):
                    return  # the writing stopped within this line
                try:
                    line = json.loads(text)
                    if line["weights"] != place:
                        place, weights = line["weights"], self._array(line["weights"])
                    stored = [self._array(each) for each in line.get("truth", [])]
                    more = [self._array(line[key]) if key in line else None for key in _MORE_TRUTH]
                    frame = self._frame(line, weights)
                except _DAMAGE as error:
                    raise InputError(
                        f"{self._folder / JOURNAL}: line {number} does not match the recording ({error})."
                    ) from error
                yield self._recalibrated(frame, Truth(stored[0], stored[1:], *more) if stored else None)

    def _frame(self, line: dict[str, Any], weights: ComplexArray) -> Frame:
        end = line["sample_start"] + line["symbols"]
        if end > self._recording.samples:
            raise ValueError("the samples are truncated")
        channels = self._recording.read(line["sample_start"], end)
        own = np.ascontiguousarray(channels[:, :-1] if self._has_reference else channels)
        return Frame(
            samples=apply_weights(own, weights, line["block"]) if self._holds_elements else own,
            weights=weights,
            elements=own if self._holds_elements else None,
            reference=channels[:, -1].copy() if self._has_reference else None,
            **{name: line[name] for name in OPTIONAL_FIELDS if name in line},
            offsets=np.array(line["offsets"]) if "offsets" in line else None,
            **{name: line[name] for name in FRAME_FIELDS},
        )


class ReplayedAir:
    """A fully digital recording as a front end, so that other beams can be formed from the same air."""

    def __init__(self, recorded: RecordedRun) -> None:
        self.capabilities = replace(recorded.capabilities, digital=True)
        self._frames = recorded.frames()
        self._rest: Frame | None = None
        self._truths: list[Truth] = []

    def _next(self) -> Frame | None:
        frame, truth = next(self._frames, (None, None))
        self._truths += [truth] if truth else []
        if frame is None or frame.elements is not None:
            return frame
        return replace(frame, elements=apply_weights(frame.samples, np.linalg.pinv(frame.weights), frame.block))

    def capture(self, schedule: Schedule) -> Frame:
        first = self._rest or self._next()
        if first is None:
            raise EndOfStream("The recording has ended.")
        self._truths = [truth for truth in self._truths if truth.symbols[-1] >= first.start]
        parts, self._rest = [first], None
        while first.continuous and parts[-1].end < first.start + schedule.symbols and (later := self._next()):
            if later.start != parts[-1].end:
                self._rest = later
                break
            parts.append(later)
        elements = np.concatenate([part.elements for part in parts if part.elements is not None])
        reference = (
            None
            if first.reference is None
            else np.concatenate([part.reference for part in parts if part.reference is not None])
        )

        def cut(rows: slice, weights: ComplexArray) -> Frame:
            own = elements[rows]
            samples = apply_weights(own, weights, schedule.block)
            known = None if reference is None else reference[rows]
            return replace(
                first,
                start=first.start + rows.start,
                samples=samples,
                weights=weights,
                block=schedule.block,
                elements=own,
                reference=known,
                probe=None,
            )

        if first.continuous and len(elements) > schedule.symbols:
            self._rest = replace(cut(slice(schedule.symbols, None), schedule.weights[:1]), missed=0)
        return cut(slice(0, schedule.symbols), schedule.weights)

    def truth_between(self, start: int, end: int) -> Truth | None:
        if not self._truths:
            return None
        symbols: IntArray = np.concatenate([truth.symbols for truth in self._truths])
        inside = (symbols >= start) & (symbols < end)
        channels = [
            np.concatenate(group)[inside] for group in zip(*(truth.channels for truth in self._truths), strict=True)
        ]
        directions = [truth.directions for truth in self._truths if truth.directions is not None]
        toward = np.concatenate(directions)[inside] if len(directions) == len(self._truths) else None
        return Truth(symbols[inside], channels, toward, self._truths[-1].interference) if inside.any() else None

    def close(self) -> None:
        self._rest = None
