"""Noticing that a channel has jumped, so that all that was known of it can be dropped at once."""

import numpy as np

from drivers.support.numerics import ComplexArray
from testbed.estimation.following.parameters import Parameters


class Jump(Exception):
    """By this block of an update the channel has turned suddenly, as at a corner, or has become another altogether."""

    def __init__(self, block: int, only_turned: bool) -> None:
        self.block, self.only_turned = block, only_turned


class JumpWatch:
    """Page's test of no prediction against the filter's, μ. With innovations e, the log ratio is ‖e‖² − ‖e + μ‖²."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._evidence = 0.0
        self._credit = 0.0  # all that the predictions have gained; without any there is nothing to drop
        self._power = 0.0  # that a prediction usually has

    def check(self, predictions: ComplexArray, innovations: ComplexArray, phase_variance: float) -> None:
        """Both are whitened, and have a row for each block. Raises Jump, and is then unchanged."""
        parameters, powers = self._parameters, np.vecdot(predictions, predictions).real
        # At a high SNR the model's own error is the noise, or one look at a weak direction would decide.
        usual = max(self._power, powers.mean())
        noise = 1 + parameters.jump_model_error * usual
        along = np.vecdot(predictions, innovations)
        turn_noise = 0.5 + powers * phase_variance + parameters.corner_model_error * usual
        turned = along.imag**2 > parameters.corner_deviations**2 * powers * turn_noise
        sums = np.cumsum(-2 * along.real - powers) / noise
        evidence = sums - np.minimum(np.minimum.accumulate(sums), -self._evidence)
        changed = (evidence > parameters.jump_evidence) & (self._credit > parameters.jump_evidence**2)
        if (either := changed | turned).any():
            raise Jump(block := int(either.argmax()), not changed[block])
        self._evidence, self._credit = min(evidence[-1], parameters.jump_evidence), max(self._credit - sums[-1], 0)
        self._power += min(len(powers) / 32, 1) * (powers.mean() - self._power)
