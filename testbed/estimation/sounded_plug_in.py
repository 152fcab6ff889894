"""Running a baseline or a plug-in on soundings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import dft

from drivers.frontend import Frame
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, adjoint, whitener
from drivers.waveform.subcarriers import Subcarriers, as_taps
from testbed.estimation.estimator import Assignment, Estimates
from testbed.estimation.plugged_in import PluggedInEstimator

_WINDOW = 1 / 14  # of an OFDM symbol, which is 5G's cyclic prefix; a comb of 2 tells half a symbol apart
_EDGE_MODES = 4  # beyond a window's width in delay bins, which hold what its edges leak


class SoundedPlugIn(PluggedInEstimator):
    """A tracker with `update_response` gets each sounding, turned onto its estimate where that is needed.

    Any other gets it as a block of single-carrier samples. Each of a user's modes, the shapes over frequency that
    hold a window of delays, is then a user of its own on one tap, with an orthogonal pilot.
    """

    def __init__(self, name: str, make: Callable[..., Any], assignment: Assignment) -> None:
        setup, self._capabilities = assignment.setup, assignment.capabilities
        assert setup.subcarriers_hz is not None
        self._subcarriers = own = Subcarriers(setup.subcarriers_hz, self._capabilities.delay_span_s)
        self._takes_soundings, shape = hasattr(make, "update_response"), (setup.users, len(own), setup.elements)
        if not self._takes_soundings:
            options = dict(setup.options)
            modes = options.pop("modes", None)
            require(
                modes is None or (type(modes) is int and modes > 0),
                f"tracker.options.modes is {modes!r}. Give a whole number from 1 up.",
            )
            bins, usual = own.span_s / own.resolution_s, round(2 * _WINDOW * len(own)) + _EDGE_MODES
            count = max(int(min(modes or usual, bins * 2 / 3)), 1)
            width_s = max(count - _EDGE_MODES, count / 2) * own.resolution_s
            self._modes = own.window_modes(-0.15 * width_s, 0.85 * width_s, count)
            # As many later delays again hold only noise, from which the tracker can tell its level.
            beyond = own.signatures(width_s + own.resolution_s * np.arange(2, 2 + max(count // 2, 1)))
            self._basis = np.linalg.qr(np.vstack([self._modes, beyond]).T)[0].T
            self._modes, rows = self._basis[:count], setup.users * len(self._basis)
            self._mixing = dft(rows, "sqrtn").reshape(rows, setup.users, -1)
            setup = replace(setup, users=setup.users * count, block=rows, subcarriers_hz=None, options=options)
        super().__init__(name, make, replace(assignment, setup=setup))
        self.shape, self.block = shape, assignment.setup.block

    def restart(self) -> None:
        super().restart()
        self._response: ComplexArray | None = None  # without the last sounding's own phase and delay

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        return self._limits.realise(self._next_weights()[None])

    def use(self, frame: Frame) -> list[Estimates]:
        if not (frame.pilot_found and frame.samples.any()):
            return []
        (users, count, _), weights = self.shape, frame.weights[0].astype(complex)
        heard = frame.samples.reshape(users, count, -1).astype(complex) / self._capabilities.pilot_amplitude
        expected = 0 * heard if self._response is None else self._response @ weights.conj()
        self._turns, white = np.ones((users, count, 1), complex), whitener(adjoint(weights) @ weights)
        for user in range(0 if self._capabilities.coherent else users):
            self._turns[user, :, 0] = self._subcarriers.alignment(white @ heard[user].T, white @ expected[user].T)
        heard *= self._turns.conj()
        if self._takes_soundings:
            with self._calling("update_response"):
                self._tracker.update_response(heard.copy(), weights, frame.start / (self._setup.symbol_rate_hz or 1))
        else:
            self._give_as_samples(heard, weights, frame.start)
        self._response, none = self._read_response(0), np.zeros(1, int)
        rows = (
            np.array([frame.start + self.block - 1]),
            np.array([self.block]),
            as_taps(self._turns * self._response)[None],
        )
        errors = self._errors.reshape(users, -1).sum(axis=1)
        missed = float(np.sum(abs((heard - expected) @ white.T) ** 2)), float(np.sum(abs(heard @ white.T) ** 2))
        return [Estimates(*rows, np.array([errors.mean()]), none, none, user_errors=errors, missed=missed)]

    def _give_as_samples(self, heard: ComplexArray, weights: ComplexArray, start: int) -> None:
        amplitude, mixing = self._capabilities.pilot_amplitude, self._mixing
        samples = amplitude * mixing.reshape(len(mixing), -1) @ (self._basis.conj() @ heard).reshape(len(mixing), -1)
        pilots = amplitude * np.sqrt(heard.shape[1]) * mixing[..., : len(self._modes)].reshape(len(mixing), -1)
        self._check_divergence(samples, pilots, weights, start)
        self._skip_to(start)
        with self._calling("update"):
            self._tracker.update(samples, pilots, weights)
        self._time = start + len(samples)
        self._read()

    def _read_response(self, symbols: float) -> ComplexArray:
        if self._takes_soundings:
            with self._calling("frequency_response"):
                ahead = [symbols / (self._setup.symbol_rate_hz or 1)] if symbols else []
                return self._checked(self._tracker.frequency_response(*ahead), self.shape)
        channel = super().predict(symbols) if symbols else None
        by_mode = (self._channel if channel is None else channel).reshape(self.shape[0], len(self._modes), -1)
        return np.sqrt(self.shape[1]) * self._modes.T @ by_mode

    def predict(self, symbols: float) -> ComplexArray | None:
        return as_taps(self._turns * self._read_response(symbols))
