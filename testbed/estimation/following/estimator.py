"""The follower in the loop: frames in, estimates out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray, adjoint
from drivers.waveform.sounding import align_to_estimate
from testbed.estimation.beams.blind import blind_design
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimator import ONE_CHAIN_ON_CAPTURES, Assignment, Conclusion, Estimates, Repetition
from testbed.estimation.following.model import Model
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.snapshots import snapshots_of, while_sending
from testbed.estimation.outlook import Outlook, plugged_in
from testbed.estimation.payload import Payloads


@dataclass(eq=False)
class _Outlook(Outlook):
    symbol: int
    model: Model
    count: int

    @property
    def chains(self) -> int:
        return self.count

    @property
    def interference(self) -> ComplexArray:
        return self.model.noise.full()

    @cached_property
    def error_covariance(self) -> ComplexArray:
        return self.model.error_covariance(self.symbol).sum(axis=(0, 1))

    @cached_property
    def tap_covariances(self) -> ComplexArray:
        channels = self.model.channel(self.symbol).transpose(1, 2, 0)
        return (channels @ adjoint(channels) + self.error_covariance / len(channels)) / channels.shape[2]


class FollowingEstimator:
    def __init__(self, assignment: Assignment) -> None:
        setup, capabilities, signal = assignment.setup, assignment.capabilities, assignment.signal
        self._assignment, self._capabilities, self._signal = assignment, capabilities, signal
        self.shape, self._captures = (setup.users, setup.taps, setup.elements), not capabilities.contiguous
        parameters = Parameters.from_options(setup.options)
        self._model = Model(assignment.name, capabilities, setup.users, setup.taps, setup.block, parameters)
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
        alone = self._captures and self._capabilities.chains == 1
        return [ONE_CHAIN_ON_CAPTURES] * alone + self._model.health.warnings(ended)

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
            own, outlook = plugged_in(design), _Outlook(start, self._model, capabilities.chains)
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
        model, shift = self._model, 0
        if self._captures and frame.pilot_found and self.shape[1] > 1:
            trusted = model.channel(frame.start) * np.reshape(model.health.found, (-1, 1, 1))
            shift = align_to_estimate(self._signal, frame, trusted).shift
        regressors, known = self._signal.of(frame, shift)
        if self._captures and frame.pilot_found:
            known = known & while_sending(frame.samples, regressors, known)
        snapshots = snapshots_of(frame.start, frame.block, frame.samples, frame.weights, regressors, known)
        whiteners = model.whiten(snapshots)
        if not frame.pilot_found:  # a pause, across which the users are predicted when it ends
            return []
        estimates, self._newest = model.use(snapshots, whiteners), frame.end - 1
        if self._payloads:
            phases = np.exp(1j * model.phases[0] * self._captures)
            self._payloads.add(frame, whiteners, estimates.channels, phases, shift)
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
        return self._model.channel(self._newest + symbols)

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
        error = float(health.errors.mean()) if tracked else np.nan
        return Conclusion(error, fields, learned=learned, warnings=self._warnings(ended=True))
