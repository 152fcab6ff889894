"""Running a tracker that works on plain arrays, a block at a time, in the loop."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from drivers.frontend import Frame
from drivers.support.errors import InputError, TestbedError
from drivers.support.numerics import ComplexArray, adjoint, whiteners
from testbed.estimation.data_beams import data_beams
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimates import Estimates
from testbed.estimation.estimator import Assignment, Conclusion, Repetition
from testbed.estimation.payload import Payloads
from testbed.estimation.sighting import Sightings
from testbed.estimation.sounding import Sounding

_DIVERGED = 10.0
_LARGEST = 1e15  # whose square single precision still holds


class TrackerFailed(InputError):
    """A plug-in raised an exception or returned nonsense."""


class PluggedInEstimator:
    """Gives the tracker each sounding, or its block of pilots, and checks all that it returns."""

    def __init__(self, name: str, make: Callable[..., Any], assignment: Assignment) -> None:
        self._name, self._make, self._sounder = name, make, assignment.sounder
        self._setup, self._capabilities, signal = assignment.setup, assignment.capabilities, self._sounder.signal
        self._frames = self._pending = 0  # that were used, and that are planned
        self.shape, self.block, self.warnings = self._sounder.shape, self._setup.block, list[str]()
        self._payloads = Payloads(signal) if signal.pilots and signal.pilots.payload else None
        self._noise = 1.0  # of a beam of unit norm, as the last pilots showed it
        self._loudest = 0.0  # the most power that such a beam has caught
        with self._calling("__init__"):
            example = make if isinstance(make, type) or not self._sounder.gives_responses else make(self._setup)
        self._takes_responses = self._sounder.gives_responses and hasattr(example, "update_response")
        self._setup = self._setup if self._takes_responses else self._sounder.setup_for_samples(self._setup)
        self._told_shape = self._setup.users, self._setup.taps, self._setup.elements
        self.restart()

    @contextmanager
    def _calling(self, method: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = (
                error
                if isinstance(error, TestbedError)
                else f"{error!r} at {Path(place.filename).name}, line {place.lineno}."
            )
            raise TrackerFailed(f"The tracker {self._name!r} failed in {method}: {cause}") from error

    def _checked(self, value: Any, shape: tuple[int, ...]) -> ComplexArray:
        array = np.array(value, complex)
        if array.shape != shape:
            raise InputError(f"it gave the shape {array.shape}, where {shape} is needed.")
        if not np.isfinite(array).all():
            raise InputError("it gave NaN or infinity.")
        return array

    def restart(self) -> None:
        with self._calling("__init__"):
            self._tracker = self._make(self._setup)
            if hasattr(self._tracker, "set_front_end"):
                self._tracker.set_front_end(self._setup)
        self._time: int | None = None  # the first symbol that the tracker has not been told of
        self._channel, self._errors = np.zeros(self.shape, complex), np.full(self.shape[0], np.nan)
        self._sightings = Sightings(self.shape[0], self._capabilities, self._sounder.signal.taps / self.shape[1])
        self._restarted = True

    def repetition(self) -> Repetition | None:
        return None

    def arrived(self, next_start: int, gap: int) -> None:
        self._pending -= 1

    def _carries_data(self, capture: int) -> bool:
        """A capture's pilots and payload share their beams, so the tracker's own and the data's take turns."""
        return bool(self._payloads and self._setup.captures and capture % 2)

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        own = self._sounder.has_pilots(start, self.block, -(-symbols // self.block))
        own &= not self._carries_data(self._frames + self._pending)
        self._pending += 1
        sets = [self._next_weights() if each else data_beams(self._channel, self._capabilities) for each in own]
        return self._capabilities.limits.realise(np.array(sets))

    def _next_weights(self) -> ComplexArray:
        with self._calling("next_weights"):
            return self._checked(self._tracker.next_weights(), (self._setup.elements, self._setup.chains))

    def predict(self, symbols: float) -> ComplexArray | None:
        ahead_s = symbols / (self._setup.symbol_rate_hz or 1)
        if self._takes_responses:
            with self._calling("frequency_response"):
                return self._sounder.result(self._checked(self._tracker.frequency_response(ahead_s), self.shape))
        if not hasattr(self._tracker, "predict"):
            return None
        with self._calling("predict"):
            channel = self._checked(self._tracker.predict(ahead_s), self._told_shape)
        return self._sounder.result(self._sounder.from_samples(channel))

    def use(self, frame: Frame) -> list[Estimates]:
        sounder, carries_data = self._sounder, frame.continuous or self._carries_data(self._frames)
        self._frames += 1
        if not (frame.pilot_found and (sounding := sounder.sound(frame, lambda: self._channel))):
            return []
        blocks = [None] * len(sounding.ends) if self._takes_responses else sounder.pilot_blocks(frame, sounding)
        channels, errors = [], []
        for index, (block, weights) in enumerate(zip(blocks, sounding.weights.astype(complex), strict=True)):
            self._sightings.note(sounding, index, self._channel)
            if self._takes_responses:
                with self._calling("update_response"):
                    time_s = frame.start / (self._setup.symbol_rate_hz or 1)
                    self._tracker.update_response(sounding.values[index].copy(), weights, time_s)
            elif block:
                self._check_divergence(sounding, index, block.first)
                self._skip_to(block.first)
                with self._calling("update"):
                    self._tracker.update(block.samples, block.pilots.copy(), weights)
                self._time = block.first + len(block.samples)
                heard = sounding.residuals[index].diagonal().real / max(sounding.freedom[index], 1)
                self._noise = float(np.median(heard / (np.sum(abs(weights) ** 2, axis=0) + 1e-30))) + 1e-30
            self._skip_to(int(sounding.ends[index]) + 1)
            self._read()
            channels.append(self._channel)
            errors.append(self._errors.mean())
        stacked, none = np.array(channels), np.zeros(len(blocks), int)
        if self._payloads and carries_data:
            white = whiteners(self._noise * adjoint(sounding.weights) @ sounding.weights)
            self._payloads.add(frame, white, stacked, sounder.turns, sounder.shift)
        rows = sounding.ends, sounding.spans, stacked, np.array(errors)
        seen = self._sightings.paths(stacked), self._sightings.found.tolist()
        estimates = Estimates(*rows, none, none, *seen, user_errors=self._errors, restarted=self._restarted)
        self._restarted = False
        return [sounder.reported(estimates)]

    def _check_divergence(self, sounding: Sounding, index: int, symbol: int) -> None:
        """No sound estimate foretells far more than was ever heard, in these beams or over all the elements."""
        beams, rows = sounding.weights[index], self._channel.reshape(-1, self._setup.elements)
        noise = sounding.residuals[index].diagonal().real / max(sounding.freedom[index], 1)
        heard = np.sum(abs(sounding.values[index]) ** 2, axis=(0, 1)) + noise / self._sounder.signal.amplitude**2
        norms = np.sum(abs(beams) ** 2, axis=0) + 1e-30
        self._loudest = max(self._loudest, float(np.max(heard / norms)))
        foretold = max(
            np.max(np.sum(abs(rows @ beams.conj()) ** 2, axis=0) / norms), np.sum(abs(rows) ** 2) / len(beams)
        )
        if foretold > _DIVERGED * self._loudest > 0 and not self.warnings:
            self.warnings.append(
                f"The tracker {self._name!r} has diverged by symbol {symbol}: its estimate is far stronger than "
                "anything that was received."
            )

    def _skip_to(self, symbol: int) -> None:
        if self._time is not None and symbol > self._time:
            if hasattr(self._tracker, "skip"):
                with self._calling("skip"):
                    self._tracker.skip(symbol - self._time)
            self._time = symbol

    def _read(self) -> None:
        with self._calling("frequency_response" if self._takes_responses else "channel"):
            if self._takes_responses:
                channel = self._checked(self._tracker.frequency_response(), self.shape)
            else:
                channel = self._sounder.from_samples(self._checked(self._tracker.channel, self._told_shape))
            self._channel = channel / max(abs(channel).max() / _LARGEST, 1)
        with self._calling("error_covariance"):
            if (covariance := getattr(self._tracker, "error_covariance", None)) is not None:
                covariance = self._checked(covariance, (*self._told_shape, self.shape[2]))
                self._errors = np.einsum("klnn->k", covariance).real.reshape(self.shape[0], -1).sum(axis=1)

    def detections(self) -> list[Detection]:
        return self._payloads.stretches.take() if self._payloads else []

    def conclude(self, tracked: int, gap: int) -> Conclusion:
        fields = {"cached_share": 0.0, "states": None, "fading": {"model": self._name}}
        return Conclusion(float(self._errors.sum()) / self.shape[0], fields, warnings=list(self.warnings))
