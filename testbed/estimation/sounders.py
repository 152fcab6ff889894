"""Turning a group's frames into soundings, whatever their waveform, and its estimates back into results.

A capture has a phase and a timing of its own, and may have a gain. They are settled here, against the tracker's
prediction, for every tracker.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import dft

from drivers.frontend import Capabilities, Frame
from drivers.support.errors import require
from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint, decibels, runs, whitener, whiteners
from drivers.waveform.basis import Basis, Taps
from drivers.waveform.known import KnownSignal
from drivers.waveform.modes import DelayModes
from drivers.waveform.pilot_fit import align_to_estimate
from drivers.waveform.subcarriers import Subcarriers, as_response, as_taps
from testbed.estimation.bearing_checks import borrowed_paths
from testbed.estimation.estimates import Estimates
from testbed.estimation.measurement import Measurement
from testbed.estimation.offsets import OwnOffsets
from testbed.estimation.setup import TrackerSetup
from testbed.estimation.sounding import Sounding, pilot_sounding, response_sounding, while_sending

Prediction = Callable[[], ComplexArray]  # (users, rows, elements), and 0 for a user of whom nothing is known
_NOISE_DOUBT = 0.1  # the noise at the delays that hold no channel may differ from the rest by so much
_WINDOW, _EDGE_MODES = 1 / 7, 4  # the share of the delays that 5G's cyclic prefix spans on a comb of 2, and its leak


class PilotBlock(NamedTuple):
    """A block as a tracker of samples takes it."""

    first: int  # on the air clock
    samples: ComplexArray  # (symbols, chains)
    pilots: ComplexArray  # (symbols, users)


class Sounder(ABC):
    basis: Basis
    shape: tuple[int, int, int]  # users, rows, elements
    gives_responses: bool  # a plug-in's `update_response` can take its soundings
    bins_a_row: int  # of a frequency response that shows all of a channel
    signal: KnownSignal
    shift, turns = 0, np.ones(1, complex)  # the last capture's own symbols of delay, and its factor for each user
    missed = 0.0, 0.0  # the power of the last sounding less its prediction, and its own
    powers: RealArray | float = 1.0  # of each user's gain in it
    mixed_up: BoolArray | bool = False  # for each user, whether its strongest path may be another's

    @abstractmethod
    def sound(self, frame: Frame, prediction: Prediction) -> Sounding | None:
        """Return None for a frame that holds nothing, not even noise."""

    @abstractmethod
    def measure(self, frame: Frame, predicted: ComplexArray) -> Measurement | None:
        """Hold a frame's first block against a prediction, as a result has it. Nothing is learned from it."""

    @abstractmethod
    def own_samples(self, frame: Frame, users: slice) -> ComplexArray:
        """Return the samples of a frame for all groups that concern these users."""

    @abstractmethod
    def pilot_blocks(self, frame: Frame, sounding: Sounding) -> list[PilotBlock | None]: ...

    def has_pilots(self, start: int, block: int, blocks: int) -> BoolArray:
        return np.ones(blocks, bool)

    def setup_for_samples(self, setup: TrackerSetup) -> TrackerSetup:
        """Return what a tracker that takes `pilot_blocks` is told."""
        return setup

    def from_samples(self, channel: ComplexArray) -> ComplexArray:
        """Return such a tracker's estimate on the sounding's rows."""
        return channel

    def result(self, channels: ComplexArray) -> ComplexArray:
        """Return estimates (…, users, rows, elements) as the taps that a result holds."""
        return channels

    def reported(self, estimates: Estimates) -> Estimates:
        """Return a tracker's estimates of the last sounding as a result holds them."""
        scale, paths, errors = float(np.mean(self.powers)), estimates.paths, estimates.user_errors
        if paths is not None:
            paths[..., 0] += decibels(np.reshape(self.powers, (-1, 1)))
            paths[:, np.broadcast_to(self.mixed_up, self.shape[0])] = np.nan
        return replace(
            estimates,
            channels=self.result(estimates.channels),
            errors=scale * estimates.errors,
            user_errors=None if errors is None else self.powers * errors,
            high_error=scale * estimates.high_error,
            missed=self.missed,
        )

    def turned_onto(self, estimate: ComplexArray, truth: ComplexArray) -> ComplexArray:
        """Return a truth with the timing that these soundings cannot know. Both are as in a result."""
        return truth


class PilotSounder(Sounder):
    """Least squares on a single carrier's pilots."""

    gives_responses = False

    def __init__(self, signal: KnownSignal, users: int, capabilities: Capabilities, rolloff: float) -> None:
        self.signal, self.shape = signal, (users, signal.taps, capabilities.elements)
        self.basis = Taps(signal.taps, capabilities.rolloff or rolloff, capabilities.symbol_rate_hz)
        self.bins_a_row, self.turns = 4 if signal.taps > 1 else 1, np.ones(users, complex)
        self._captures = not capabilities.contiguous

    def sound(self, frame: Frame, prediction: Prediction) -> Sounding:
        settles = self._captures and frame.pilot_found
        if settles:
            found = align_to_estimate(self.signal, frame, prediction())
            self.shift, self.turns = found.shift, found.phases
        regressors, known = self.signal.of(frame, self.shift * settles)
        if settles:
            regressors, known = (
                regressors * self.turns[:, None],
                known & while_sending(frame.samples, regressors, known),
            )
        self._pilots = regressors[:, :, 0], known
        return pilot_sounding(self.basis, frame.start, frame.block, frame.samples, frame.weights, regressors, known)

    def measure(self, frame: Frame, predicted: ComplexArray) -> Measurement | None:
        shift = align_to_estimate(self.signal, frame, predicted).shift if self._captures and self.shape[1] > 1 else 0
        regressors, known = (each[: frame.block] for each in self.signal.of(frame, shift))
        samples, scale = frame.samples[: frame.block], self.signal.amplitude**2
        known = known & while_sending(samples, regressors, known) if self._captures else known
        own = pilot_sounding(self.basis, frame.start, frame.block, samples, frame.weights, regressors, known)
        if not (own.measured[0] and own.freedom[0] > 0):
            return None
        weights, noise = own.weights[0], own.residuals[0] / own.freedom[0] / scale
        heard = own.values[0], predicted @ weights.conj(), scale * own.variances[0]
        return Measurement(weights, *heard, noise, own.freedom[0], int(self._captures))

    def own_samples(self, frame: Frame, users: slice) -> ComplexArray:
        return frame.samples

    def _usable(self, known: BoolArray) -> np.ndarray:
        """Return the symbols to hand over. Several taps need an unbroken run of them."""
        users, taps, _ = self.shape
        chosen = np.flatnonzero(known)
        if taps > 1 and chosen.size:
            chosen = np.arange(*max((run[:2] for run in runs(known) if run[2]), key=lambda run: run[1] - run[0]))
        return chosen if len(chosen) >= (users + 1) * taps else chosen[:0]

    def has_pilots(self, start: int, block: int, blocks: int) -> BoolArray:
        known = self.signal.expected(start, blocks * block)[1].reshape(blocks, -1)
        return np.array([self._usable(each).size > 0 for each in known])

    def pilot_blocks(self, frame: Frame, sounding: Sounding) -> list[PilotBlock | None]:
        pilots, known = self._pilots
        each = (first + self._usable(known[first : first + frame.block]) for first in range(0, len(known), frame.block))
        return [
            PilotBlock(frame.start + int(own[-1]) + 1 - len(own), frame.samples[own].astype(complex), pilots[own])
            if own.size
            else None
            for own in each
        ]


class ResponseSounder(Sounder):
    """For a front end that gives the response on subcarriers. A frame has a row for each user and subcarrier."""

    gives_responses, bins_a_row = True, 1

    def __init__(self, users: int, capabilities: Capabilities) -> None:
        assert capabilities.subcarriers_hz is not None
        self._subcarriers = own = Subcarriers(capabilities.subcarriers_hz, capabilities.delay_span_s)
        self._coherent, self._amplitude = capabilities.coherent, capabilities.pilot_amplitude
        self.basis, self.shape = DelayModes(own, self._coherent), (users, len(own), capabilities.elements)
        self.signal, self._factors = KnownSignal(None, 1, self._amplitude), np.ones((users, len(own), 1), complex)
        self._shared, self._count = users > 1 and own.is_shared, 0
        self._offsets = None if self._coherent else OwnOffsets(own, users)

    @cached_property
    def _quiet(self) -> ComplexArray:
        """Orthonormal rows that hold next to nothing of a channel whose strongest path is at a delay of 0."""
        own = self._subcarriers
        bins, first_s = max(round(own.span_s / own.resolution_s), 2), own.delays_s[0]
        delays_s = 0.58 * own.span_s + own.resolution_s * (np.arange(min(bins, 256)) - min(bins, 256) // 2)
        sizes, axes = np.linalg.svd(own.signatures(first_s + (delays_s - first_s) % own.span_s), full_matrices=False)[
            1:
        ]
        axes = axes[sizes > 1e-3 * sizes[0]]
        window = own.by_delay(axes)[:, abs(own.delays_s - 0.08 * own.span_s) < 0.23 * own.span_s]
        leaks, mixes = np.linalg.eigh(window @ adjoint(window))
        return adjoint(mixes[:, : np.clip(np.sum(leaks < 1e-4), 1, np.clip(bins // 3, 1, 96))]) @ axes

    @cached_property
    def _own_modes(self) -> ComplexArray:
        own = self._subcarriers
        return own.window_modes(own.delays_s[0], own.delays_s[-1], round(own.span_s / own.resolution_s))

    def _noise_in(self, heard: ComplexArray) -> ComplexArray:
        """Whitening by all that was heard keeps an interferer from passing for the strongest path."""
        whole = heard.T @ heard.conj()
        loading = np.median(np.linalg.eigvalsh(whole)) * (len(whole) > len(heard) / 8) + 1e-300
        own, white = self._subcarriers, whiteners(whole + loading * np.eye(len(whole))) @ heard.T
        strongest_s = own.delays_s[np.sum(abs(own.by_delay(white)) ** 2, axis=0).argmax()]
        return self._quiet.conj() @ (own.turns(-strongest_s)[:, None] * heard)

    def sound(self, frame: Frame, prediction: Prediction) -> Sounding | None:
        if not (frame.pilot_found and frame.samples.any()):
            return None
        (users, rows, _), weights = self.shape, frame.weights[0].astype(complex)
        heard = frame.samples.reshape(users, rows, -1).astype(complex) / self._amplitude
        noise, predicted = np.array([self._noise_in(each) for each in heard]), prediction()
        expected = predicted @ weights.conj()
        if self._shared and not self._count % 16:
            self.mixed_up = borrowed_paths(heard, self._subcarriers)
        self._count += 1
        orthonormal = whitener(adjoint(weights) @ weights).T
        if self._offsets:
            beamed = heard @ orthonormal, expected @ orthonormal, np.vstack(list(noise)) @ orthonormal
            self._factors = self._offsets.factors(*beamed, predicted)
            self.powers = abs(self._factors[:, 0, 0]) ** 2
        missed, whole = (np.sum(abs(each @ orthonormal) ** 2) for each in (heard - self._factors * expected, heard))
        self.missed, noise = (float(missed), float(whole)), self._amplitude * noise / abs(self._factors[:, :1])
        values, noise = heard / self._factors, noise.reshape(-1, heard.shape[2])
        return response_sounding(self.basis, frame.start, frame.block, values, self._amplitude**-2, weights, noise)

    def measure(self, frame: Frame, predicted: ComplexArray) -> Measurement | None:
        if not frame.samples.any():
            return None
        (users, rows, elements), weights, own = self.shape, frame.weights[0].astype(complex), self._subcarriers
        heard = frame.samples.reshape(users, rows, -1).astype(complex) / self._amplitude
        noise, expected = np.vstack([self._noise_in(each) for each in heard]), as_response(predicted @ weights.conj())
        for ours, theirs in () if self._coherent else zip(expected, heard, strict=True):
            ours *= own.alignment(theirs.T, ours.T)[:, None]
        variances = np.full((users, rows), 1 / rows)
        if own.is_shared:  # beyond a user's own delays lies what is left of the others, and their noise
            modes = self._own_modes
            heard, expected = (modes.T @ (modes.conj() @ each) for each in (heard, expected))
            variances *= len(modes) / rows
        # On fewer chains than elements, a gain of the sounding's own cannot be told from a beam that misses.
        unknowns = 0 if self._coherent else 2 + (heard.shape[2] == elements)
        covariance = noise.T @ noise.conj() / len(noise)
        both = as_taps(heard), as_taps(expected)
        return Measurement(weights, *both, variances, covariance, len(noise), unknowns, _NOISE_DOUBT)

    def own_samples(self, frame: Frame, users: slice) -> ComplexArray:
        return frame.samples[users.start * self.shape[1] : users.stop * self.shape[1]]

    def setup_for_samples(self, setup: TrackerSetup) -> TrackerSetup:
        """Each of a user's modes, the shapes over frequency that hold a window of delays, is a user on one tap."""
        own, options = self._subcarriers, dict(setup.options)
        modes = options.pop("modes", None)
        require(
            modes is None or (type(modes) is int and modes > 0),
            f"tracker.options.modes is {modes!r}. Give a whole number from 1 up.",
        )
        usual = round(_WINDOW * len(own)) + _EDGE_MODES
        count = max(int(min(modes or usual, own.span_s / own.resolution_s * 2 / 3)), 1)
        width_s = max(count - _EDGE_MODES, count / 2) * own.resolution_s
        # Some later delays hold only noise, from which the tracker can tell its level.
        beyond = own.signatures(width_s + own.resolution_s * np.arange(2, 2 + max(count // 2, 1)))
        self._window = np.linalg.qr(np.vstack([own.window_modes(-0.15 * width_s, 0.85 * width_s, count), beyond]).T)[
            0
        ].T
        self._modes, rows = self._window[:count], setup.users * len(self._window)
        self._mixing = self._amplitude * dft(rows, "sqrtn")
        return replace(setup, users=setup.users * count, block=rows, subcarriers_hz=None, options=options)

    def pilot_blocks(self, frame: Frame, sounding: Sounding) -> list[PilotBlock | None]:
        (users, count, _), rows = self.shape, len(self._mixing)
        samples = self._mixing @ (self._window.conj() @ sounding.values[0]).reshape(rows, -1)
        pilots = np.sqrt(count) * self._mixing.reshape(rows, users, -1)[..., : len(self._modes)].reshape(rows, -1)
        return [PilotBlock(frame.start, samples, pilots)]

    def from_samples(self, channel: ComplexArray) -> ComplexArray:
        return np.sqrt(self.shape[1]) * self._modes.T @ channel.reshape(self.shape[0], len(self._modes), -1)

    def result(self, channels: ComplexArray) -> ComplexArray:
        return as_taps(self.response(channels))

    def response(self, channels: ComplexArray) -> ComplexArray:
        """Return estimates with the last sounding's own gain, phase and timing."""
        return self._factors * channels

    def turned_onto(self, estimate: ComplexArray, truth: ComplexArray) -> ComplexArray:
        if self._coherent:
            return truth
        response = as_response(truth.astype(complex))
        for ours, true in zip(
            np.concatenate(as_response(estimate)), response.reshape(-1, *truth.shape[2:]), strict=True
        ):
            true *= self._subcarriers.alignment(ours.T, true.T)[:, None]
        return as_taps(response)
