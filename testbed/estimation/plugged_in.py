"""Running a tracker that works on plain arrays, a block at a time, in the loop."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from drivers.frontend import Frame
from drivers.support.errors import InputError, TestbedError
from drivers.support.numerics import BoolArray, ComplexArray, adjoint, runs, whiteners
from drivers.waveform.sounding import align_to_estimate, sound
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimator import Assignment, Conclusion, Estimates, Repetition
from testbed.estimation.payload import Payloads

_DIVERGED = 10.0
_LARGEST = 1e15  # whose square single precision still holds


class TrackerFailed(InputError):
    """A plug-in raised an exception or returned nonsense."""


class PluggedInEstimator:
    """Gives the tracker only pilots, turns each capture onto its estimate, and checks all that it returns."""

    def __init__(self, name: str, make: Callable[..., Any], assignment: Assignment) -> None:
        setup, self._signal = assignment.setup, assignment.signal
        self._name, self._make, self._setup, self._limits = name, make, setup, assignment.capabilities.limits
        self.shape = self._told_shape = setup.users, setup.taps, setup.elements
        self.block, self.warnings = setup.block, list[str]()
        self._payloads = Payloads(self._signal) if self._signal.pilots and self._signal.pilots.payload else None
        self._noise = 1.0  # of a beam of unit norm, as the last pilots showed it
        self._loudest = 0.0  # the most power that such a beam has caught
        self.restart()

    @contextmanager
    def _calling(self, method: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = error if isinstance(error, TestbedError) else f"{error!r} at {place.filename}, line {place.lineno}."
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
        self._time: int | None = None  # the first symbol that the tracker has not been told of
        self._channel, self._errors = np.zeros(self._told_shape, complex), np.full(self._setup.users, np.nan)

    def repetition(self) -> Repetition | None:
        return None

    def arrived(self, next_start: int, gap: int) -> None:
        pass

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        blocks, shape = -(-symbols // self.block), (self._setup.elements, self._setup.chains)
        known = self._signal.expected(start, blocks * self.block)[1].reshape(blocks, -1)
        weights = np.empty((blocks, *shape), complex)
        for index in range(blocks):
            weights[index] = self._next_weights() if self._pilot_symbols(known[index]).size else self._data_beams()
        return self._limits.realise(weights)

    def _next_weights(self) -> ComplexArray:
        with self._calling("next_weights"):
            return self._checked(self._tracker.next_weights(), (self._setup.elements, self._setup.chains))

    def predict(self, symbols: float) -> ComplexArray | None:
        if not hasattr(self._tracker, "predict"):
            return None
        with self._calling("predict"):
            return self._checked(self._tracker.predict(symbols / (self._setup.symbol_rate_hz or 1)), self._told_shape)

    def _data_beams(self) -> ComplexArray:
        """Return the beams that catch the most of the estimate."""
        rows, chains = self._channel.reshape(-1, self._setup.elements), self._setup.chains
        beams = np.linalg.svd(rows.T, full_matrices=False)[0][:, : 1 if self._setup.subarrays else chains]
        return beams[:, np.arange(chains) % beams.shape[1]]

    def _pilot_symbols(self, known: BoolArray) -> np.ndarray:
        """Return the symbols to hand over. Several taps need an unbroken run of them."""
        users, taps, _ = self.shape
        chosen = np.flatnonzero(known)
        if taps > 1 and chosen.size:
            chosen = np.arange(*max((run[:2] for run in runs(known) if run[2]), key=lambda run: run[1] - run[0]))
        return chosen if len(chosen) >= (users + 1) * taps else chosen[:0]

    def use(self, frame: Frame) -> list[Estimates]:
        if not frame.pilot_found:
            return []
        shift, turns = 0, np.ones(self.shape[0], complex)
        if not frame.continuous:
            found = align_to_estimate(self._signal, frame, self._channel)
            shift, turns = found.shift, found.phases
        regressors, known = self._signal.of(frame, shift)
        firsts = np.arange(0, len(known), frame.block, dtype=np.int64)
        ends = np.minimum(firsts + frame.block, len(known))
        weights = frame.weights[np.arange(len(firsts)) % len(frame.weights)]
        channels, errors = [], []
        for first, end, beams in zip(firsts, ends, weights, strict=True):
            if (chosen := first + self._pilot_symbols(known[first:end])).size:
                samples, sent = frame.samples[chosen].astype(complex), regressors[chosen]
                self._check_divergence(samples, sent, beams, frame.start + int(first))
                self._skip_to(frame.start + int(chosen[-1]) + 1 - len(chosen))
                with self._calling("update"):
                    self._tracker.update(samples.copy(), sent[:, :, 0] * turns, beams.astype(complex))
                self._time = frame.start + int(chosen[-1]) + 1
                if self._payloads:
                    self._noise = _noise_power(samples, sent, beams)
            self._skip_to(frame.start + int(end))
            self._read()
            channels.append(self._channel)
            errors.append(self._errors.mean())
        stacked, none = np.array(channels), np.zeros(len(ends), int)
        if self._payloads:
            self._payloads.add(frame, whiteners(self._noise * adjoint(weights) @ weights), stacked, turns, shift)
        rows = frame.start + ends - 1, ends - firsts, stacked, np.array(errors)
        return [Estimates(*rows, none, none, user_errors=self._errors)]

    def _check_divergence(self, samples: ComplexArray, sent: ComplexArray, beams: ComplexArray, symbol: int) -> None:
        """No sound estimate foretells far more than was ever heard, in these beams or over all the elements."""
        norms = np.sum(abs(beams) ** 2, axis=0) + 1e-30
        self._loudest = max(self._loudest, float(np.max(np.mean(abs(samples) ** 2, axis=0) / norms)))
        rows = self._channel.reshape(-1, len(beams)) * np.sqrt(np.mean(abs(sent) ** 2))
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
        with self._calling("channel"):
            channel = self._checked(self._tracker.channel, self._told_shape)
            self._channel = channel / max(abs(channel).max() / _LARGEST, 1)
        with self._calling("error_covariance"):
            if (covariance := getattr(self._tracker, "error_covariance", None)) is not None:
                covariance = self._checked(covariance, (*self._told_shape, self.shape[2]))
                self._errors = np.einsum("klnn->k", covariance).real

    def detections(self) -> list[Detection]:
        return self._payloads.stretches.take() if self._payloads else []

    def conclude(self, tracked: int, gap: int) -> Conclusion:
        fields = {"cached_share": 0.0, "states": None, "fading": {"model": self._name}}
        return Conclusion(float(self._errors.sum()) / self.shape[0], fields, warnings=list(self.warnings))


def _noise_power(samples: ComplexArray, regressors: ComplexArray, weights: ComplexArray) -> float:
    fit = sound(regressors.reshape(len(samples), -1), samples)
    powers = np.sum(abs(fit.rest) ** 2, axis=0) / max(fit.freedom, 1)
    return float(np.median(powers / (np.sum(abs(weights) ** 2, axis=0) + 1e-30))) + 1e-30
