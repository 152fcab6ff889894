"""The follower in the loop: frames in, estimates out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray, adjoint
from testbed.estimation.beams.blind import blind_design
from testbed.estimation.bearing_checks import BORROWED
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimates import Estimates
from testbed.estimation.estimator import ONE_CHAIN_ON_CAPTURES, Assignment, Conclusion, Repetition
from testbed.estimation.following.model import Model
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.outlook import Outlook, plugged_in
from testbed.estimation.payload import Payloads


@dataclass(eq=False)
class _Outlook(Outlook):
    symbol: int
    model: Model
    count: int
    taps: int  # all rows of a response count as one

    @property
    def chains(self) -> int:
        return self.count

    @property
    def interference(self) -> ComplexArray:
        return self.model.noise.full()

    @cached_property
    def error_covariance(self) -> ComplexArray:
        return np.sum([each.sum(axis=0) for each in self.model.error_covariances(self.symbol)], axis=0)

    @cached_property
    def tap_covariances(self) -> ComplexArray:
        channels = self.model.channel(self.symbol).transpose(1, 2, 0)
        each = (channels @ adjoint(channels)).reshape(self.taps, -1, *[channels.shape[1]] * 2).mean(axis=1)
        return (each + self.error_covariance / self.taps) / channels.shape[2]


class FollowingEstimator:
    def __init__(self, assignment: Assignment) -> None:
        setup, capabilities, sounder = assignment.setup, assignment.capabilities, assignment.sounder
        self._assignment, self._capabilities, self._sounder = assignment, capabilities, sounder
        self.shape, self._captures, self._signal = sounder.shape, not capabilities.contiguous, sounder.signal
        parameters, signal = Parameters.from_options(setup.options), sounder.signal
        self._model = Model(assignment.name, capabilities, sounder.basis, sounder.shape, setup.block, parameters)
        self._payloads = Payloads(signal) if signal.pilots and signal.pilots.payload else None
        # Blocks must keep in step with a payload's slots, and a capture's time is mostly its dead time.
        self._adapts = assignment.adapt_block and not (self._captures or self._payloads)
        # A slope within the block needs four symbols for each unknown.
        self._shortest = min(
            max(4 * setup.users * setup.taps + setup.taps - 1, capabilities.shortest_dwell), setup.block
        )
        self.block = int(np.clip(parameters.first_block, self._shortest, setup.block)) if self._adapts else setup.block
        self._planned = self._newest = 0

    @property
    def warnings(self) -> list[str]:
        return self._warnings(ended=False)

    def _warnings(self, ended: bool) -> list[str]:
        alone = not self._capabilities.keeps_phase and self._capabilities.chains == 1 < self._capabilities.elements
        return (
            [ONE_CHAIN_ON_CAPTURES] * alone
            + [BORROWED] * bool(np.any(self._sounder.mixed_up))
            + self._model.health.warnings(ended)
        )

    def repetition(self) -> Repetition | None:
        return None

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        capabilities, design, blocks = self._capabilities, self._assignment.beams, -(-symbols // block)
        self._planned += blocks
        if design == "full":
            return np.eye(capabilities.elements, dtype=complex)[None]
        if design == "adaptive":
            known = self._signal.expected(start, blocks * block)[1] if self._payloads else np.ones(blocks)
            weights = self._model.plan(start, 1 - known.reshape(blocks, -1).mean(axis=1))
        elif blind := blind_design(design, capabilities, self._assignment.setup.seed):
            weights = np.stack([blind(self._planned - blocks + index) for index in range(blocks)])
        else:
            own, outlook = plugged_in(design), _Outlook(start, self._model, capabilities.chains, self._signal.taps)
            weights = np.empty((blocks, capabilities.elements, capabilities.chains), complex)
            for index in range(blocks):
                outlook.symbol = start + index * block
                weights[index] = own(outlook, capabilities.elements)
        return capabilities.limits.realise(weights)

    def arrived(self, next_start: int, gap: int) -> None:
        pass

    def restart(self) -> None:
        self._model.restart()

    def use(self, frame: Frame) -> list[Estimates]:
        model, sounder = self._model, self._sounder
        if not (sounding := sounder.sound(frame, lambda: model.channel(frame.end - 1))):
            return []
        whiteners = model.whiten(sounding)
        if not frame.pilot_found:  # a pause, across which the users are predicted when it ends
            return []
        estimates, self._newest = model.use(sounding, whiteners), frame.end - 1
        if self._payloads:
            phases = sounder.turns * np.exp(1j * model.phases[0] * self._captures)
            self._payloads.add(frame, whiteners, estimates.channels, phases, sounder.shift)
        estimates = sounder.reported(estimates)
        if self._adapts:
            wanted = model.speed.suitable_block(
                self.block,
                may_lengthen=frame.block == self.block
                and self._planned > 40
                and bool(estimates.found or self._planned > 256),
            )
            self.block = int(np.clip(wanted, self._shortest, self._assignment.setup.block))
        return [estimates]

    def predict(self, symbols: float) -> ComplexArray | None:
        return self._sounder.result(self._model.channel(self._newest + symbols))

    def detections(self) -> list[Detection]:
        return self._payloads.stretches.take() if self._payloads else []

    def conclude(self, tracked: int, gap: int) -> Conclusion:
        model, health = self._model, self._model.health
        paths = sum(
            max(len(user.paths), model.aperture is not None)
            for user, found in zip(model.users, health.found, strict=True)
            if found
        )
        fields = health.fields(
            sum(user.paths.states.size + 2 * user.diffuse.tones.size for user in model.users), paths, self.block
        )
        learned = {
            "interference_factor": model.noise.factor,
            "noise_floor": np.array(model.noise.floor),
            "pilot_amplitude": np.array(self._signal.amplitude),
        }
        error = float(np.mean(health.errors * self._sounder.powers)) if tracked else np.nan
        return Conclusion(error, fields, learned=learned, warnings=self._warnings(ended=True), misfit=health.misfit)
