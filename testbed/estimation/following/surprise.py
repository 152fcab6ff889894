"""Noticing that the channel has left its model, as at a corner or a jump."""

import numpy as np

from drivers.support.numerics import ComplexArray

_EVIDENCE = 7.0  # the log of the likelihood ratio, for a jump
_DEVIATIONS = 5.0  # of the phase, for a turn
_MODEL_ERRORS = 0.0025, 0.2  # of a prediction's usual power, which count as noise in the tests for a turn and a jump
_CALM_BLOCKS = 16  # after a turn, in which no other is sought


class Surprise(Exception):
    """By this block of an update the channel has turned suddenly, or has `jumped` to another altogether."""

    def __init__(self, block: int, jumped: bool) -> None:
        self.block, self.jumped = block, jumped


class SurpriseWatch:
    """It reads the innovations e along the prediction μ. A turn shows in Im μᴴe. A jump shows in Re μᴴe, by Page's test
    of no prediction against μ, whose log ratio is ‖e‖² − ‖e + μ‖²."""

    def __init__(self) -> None:
        self._evidence, self._calm = 0.0, 0
        self._credit = 0.0  # all that the predictions have gained; without any there is nothing to drop
        self._power = 0.0  # that a prediction usually has

    def check(self, predictions: ComplexArray, innovations: ComplexArray, phase_variance: float) -> None:
        """Both are whitened, with a row for each block. Raises Surprise, which is dealt with once it is at block 0."""
        powers, along = np.vecdot(predictions, predictions).real, np.vecdot(predictions, innovations)
        # At a high SNR the model's own error is the noise, or one look at a weak direction would decide.
        turn_noise, jump_noise = np.multiply(_MODEL_ERRORS, max(self._power, powers.mean()))
        turned = along.imag**2 > _DEVIATIONS**2 * powers * (0.5 + powers * phase_variance + turn_noise)
        sums = np.cumsum(-2 * along.real - powers) / (1 + jump_noise)
        evidence = sums - np.minimum(np.minimum.accumulate(sums), -self._evidence)
        jumped = (evidence > _EVIDENCE) & (self._credit > _EVIDENCE**2)
        if (either := jumped | (turned & (self._calm <= 0))).any():
            if not (block := int(either.argmax())):
                self._calm, self._credit = _CALM_BLOCKS, self._credit * (not jumped[0])
            raise Surprise(block, bool(jumped[block]))
        self._evidence, self._credit = min(evidence[-1], _EVIDENCE), max(self._credit - sums[-1], 0)
        self._power += min(len(powers) / 32, 1) * (powers.mean() - self._power)
        self._calm -= len(powers)
