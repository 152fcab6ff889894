"""The follower of subcarriers in the loop: soundings in, estimates out."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.frontend import Frame
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, adjoint
from drivers.waveform.subcarriers import as_taps
from testbed.estimation.beams.blind import blind_design
from testbed.estimation.bearing_checks import BORROWED, borrowed_paths
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimator import ONE_CHAIN_ON_CAPTURES, Assignment, Conclusion, Estimates, Repetition
from testbed.estimation.following.health import Health
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.outlook import Outlook, plugged_in
from testbed.estimation.wideband.model import WidebandModel
from testbed.estimation.wideband.paths import MOST_PATHS

_PATHS_S = 0.025  # of air between two fits, for each path, once the start is over


@dataclass(eq=False)
class _Outlook(Outlook):
    """All subcarriers count as one tap."""

    symbol: int
    model: WidebandModel
    count: int

    @property
    def chains(self) -> int:
        return self.count

    @property
    def interference(self) -> ComplexArray:
        return self.model.noise.interference.full()

    @property
    def error_covariance(self) -> ComplexArray:
        each = [
            user.directions * user.cells.errors(1.0).sum(axis=0) @ adjoint(user.directions) for user in self.model.users
        ]
        return np.sum(each, axis=0) / len(self.model.subcarriers)

    @property
    def tap_covariances(self) -> ComplexArray:
        rows = np.vstack([user.by_mode(1.0) for user in self.model.users]) / np.sqrt(len(self.model.subcarriers))
        return (rows.T @ rows.conj() + self.error_covariance)[None] / len(self.model.users)


class WidebandEstimator:
    """Its channels are the taps of the response's inverse DFT, so that all that scores taps can score them."""

    def __init__(self, assignment: Assignment) -> None:
        setup, capabilities = assignment.setup, assignment.capabilities
        require(not setup.options, "The follower has no tracker.options on soundings. Remove them.")
        self._assignment, self._capabilities, self._rate_hz = assignment, capabilities, capabilities.symbol_rate_hz or 1
        self._model = WidebandModel(capabilities, setup.users)
        self._health = Health(assignment.name, setup.users, capabilities.symbol_rate_hz, Parameters())
        self.shape, self.block = (setup.users, len(self._model.subcarriers), setup.elements), setup.block
        dimensions = self._model.aperture.dimensions if self._model.aperture else 1
        self._paths = np.full((setup.users, MOST_PATHS, 3 + dimensions), np.nan, np.float32)
        self._delays_s, self._fitted = np.full((setup.users, MOST_PATHS), np.nan), [(0, -np.inf)] * setup.users
        self._planned, self._borrowed = 0, np.zeros(setup.users, bool)

    @property
    def warnings(self) -> list[str]:
        return self._warnings(ended=False)

    def _warnings(self, ended: bool) -> list[str]:
        capabilities = self._capabilities
        alone = not capabilities.coherent and capabilities.chains == 1 < capabilities.elements
        return [ONE_CHAIN_ON_CAPTURES] * alone + [BORROWED] * bool(self._borrowed.any()) + self._health.warnings(ended)

    def repetition(self) -> Repetition | None:
        return None

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        capabilities, design, self._planned = self._capabilities, self._assignment.beams, self._planned + 1
        if design == "full":
            return np.eye(capabilities.elements, dtype=complex)[None]
        if design == "adaptive":
            weights = self._model.plan()
        elif blind := blind_design(design, capabilities, self._assignment.setup.seed):
            weights = blind(self._planned - 1)
        else:
            weights = plugged_in(design)(_Outlook(start, self._model, capabilities.chains), capabilities.elements)
        return capabilities.limits.realise(weights[None])

    def arrived(self, next_start: int, gap: int) -> None:
        pass

    def restart(self) -> None:
        self._model.restart()
        self._health.restart()

    def use(self, frame: Frame) -> list[Estimates]:
        model, health, (users, count, _) = self._model, self._health, self.shape
        response = frame.samples.reshape(users, count, -1).astype(complex) / self._capabilities.pilot_amplitude
        innovation = model.use(response, frame.weights[0], frame.start / self._rate_hz) if frame.pilot_found else None
        if innovation is None:
            return []
        own = model.subcarriers
        if own.span_s < 0.9 * count * own.resolution_s and users > 1 and model.users[0].soundings % 16 == 1:
            self._borrowed = borrowed_paths(response, own)
        health.note_fit(innovation.energy / innovation.dimensions, 1, self.block, 0.0)
        look_noise = model.noise.floor / count
        for index, (power, error) in enumerate(zip(model.powers, model.errors, strict=True)):
            health.judge(index, power * model.swept, error, look_noise, frame.start + self.block - 1)
            self._fit_paths(index, health.found[index] and not self._borrowed[index])
        estimates = Estimates(
            np.array([frame.start + self.block - 1]),
            np.array([self.block]),
            as_taps(model.response())[None],
            np.array([health.errors.mean()]),
            np.array([innovation.energy]),
            np.array([innovation.dimensions]),
            self._paths[None].copy(),
        )
        estimates = replace(
            estimates, path_delays_s=self._delays_s.copy(), missed=(innovation.missed, innovation.heard)
        )
        return [health.added_to(estimates, model.noise.ratios, look_noise, len(model.users[0].modes.basis))]

    def _fit_paths(self, index: int, found: bool) -> None:
        soundings, time_s, (count_then, time_then) = (
            self._model.users[0].soundings,
            self._model.time_s or 0,
            self._fitted[index],
        )
        due_s = time_then + _PATHS_S * max(np.isfinite(self._delays_s[index]).sum(), 1)
        if found and count_then <= soundings < 1.25 * count_then and time_s < due_s:
            return
        self._paths[index], self._delays_s[index], self._fitted[index] = np.nan, np.nan, (soundings * found, time_s)
        if found and len((fit := self._model.paths(index))[0]):
            self._paths[index, : len(fit[0])], self._delays_s[index, : len(fit[0])] = fit

    def predict(self, symbols: float) -> ComplexArray | None:
        return as_taps(self._model.response(symbols / self._rate_hz))

    def detections(self) -> list[Detection]:
        return []

    def conclude(self, tracked: int, gap: int) -> Conclusion:
        states = sum(user.cells.means.size for user in self._model.users)
        fields = self._health.fields(states, int(np.isfinite(self._delays_s).sum()), self.block)
        error = float(self._health.errors.mean()) if tracked else np.nan
        return Conclusion(error, fields, warnings=self._warnings(ended=True))
