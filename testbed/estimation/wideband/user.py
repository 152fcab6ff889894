"""One user on subcarriers: the modes and directions in which its channel is sparse, and the cells on them."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from drivers.waveform.subcarriers import Subcarriers
from testbed.estimation.following.predicted_error import PredictedError, error_of_cells
from testbed.estimation.wideband.cells import Cells
from testbed.estimation.wideband.delays import DelayModes

_LOOKS_KEPT = 4  # of a sounding, the strongest, for finding the modes
_REVIEW = 24  # soundings between two reviews of the modes and directions
_SURPRISE = 1.5  # power outside the modes, over the noise, at which reviews come sooner
_DIRECTION_MEMORY = 150.0  # soundings
_LEAST_COHERENCE = 0.3  # of two directions, under which they are left apart; chance gives as much
_DRIFT_GAIN = 0.15
_DRIFT_DECAY, _SLOW_DRIFT = 0.08, 0.002  # the share that a slow drift loses in a step; radians rms in a step
_LONGEST_DRIFT = 4.0  # steps; a longer pause says little of where the user went
_ERROR_SCALE = 1.4  # of the filter's own error, for what it does not model; the median over drawn cells
_GAIN_MEMORY = 20  # soundings; a slower change of gain is the channel's
_GAIN_VARIANCE = 0.1  # of a sounding's own gain, against which the prediction's relative error is weighed


class WidebandUser:
    """The response is modesᵀ @ cells @ directionsᵀ. Looks are rows (chains, subcarriers)."""

    def __init__(self, subcarriers: Subcarriers, directions: ComplexArray, axes: RealArray) -> None:
        """`axes` are the elements' places, (dimensions, elements), each row with a mean of 0 and an rms of 1."""
        self._axes, self._drift = axes, np.zeros(len(axes))  # in radians rms across the array, in a step
        self._subcarriers, self.directions = subcarriers, directions  # orthonormal columns
        self.modes, self.cells = DelayModes(subcarriers), Cells(len(directions))
        self._covariance = np.zeros(directions.shape, complex)  # of the channel, over the directions
        self.soundings = self._reviewed_at = 0
        self.turns: ComplexArray = np.ones(len(subcarriers), complex)  # the last sounding's own phase and delay
        self.gain, self._usual_log_gain = 1.0, 0.0

    def predicted_error(self, noise: float) -> PredictedError:
        """Return the error, summed over the subcarriers. `noise` is one look's."""
        powers = self.cells.powers.sum(axis=2)
        cells = error_of_cells(self.errors, 1 - self.errors / powers, powers, noise / self.gain**2)
        return cells.scaled(_ERROR_SCALE * self.gain**2)

    def by_mode(self, steps: float = 0.0) -> ComplexArray:
        """Return the estimate (modes, elements) so many steps ahead."""
        return self.cells.values(steps) @ self.directions.T

    def response(self, steps: float = 0.0) -> ComplexArray:
        """Return it as (subcarriers, elements), with the last sounding's gain, phase and delay."""
        return (self.modes.basis * (self.gain * self.turns)).T @ self.by_mode(steps)

    def expected(self, beams: ComplexArray) -> ComplexArray:
        """Return what beams (chains, elements) should catch, without a sounding's own gain, phase and delay."""
        return beams @ self.directions @ self.cells.values().T @ self.modes.basis

    def begin(self, beams: ComplexArray, looks: ComplexArray, least_noise: float) -> None:
        """Find the first modes. Each direction starts with the power that was heard."""
        looks, self.modes = looks * self.turns.conj(), DelayModes(self._subcarriers)
        self.modes.add(self._strongest(beams @ self.directions, looks))
        self.modes.review(least_noise)
        self.modes.forget_looks()
        heard = np.sum(abs(looks @ adjoint(self.modes.basis)) ** 2 + least_noise, axis=0) / np.sum(abs(beams) ** 2)
        self.cells = Cells(len(self.directions))
        self.cells.change_modes(np.zeros((len(heard), 0)), heard)

    def align(self, beams: ComplexArray, looks: ComplexArray) -> None:
        self.turns = self._subcarriers.alignment(looks, self.expected(beams))

    def find_gain(self, beams: ComplexArray, looks: ComplexArray) -> None:
        """Compare the power in white looks with what is expected, as far as that is sure."""
        caught = beams @ self.directions
        known = np.sum(abs(caught @ self.cells.values().T) ** 2)
        unknown = np.sum(abs(caught) ** 2, axis=0) @ self.cells.errors().sum(axis=0)
        values = looks * self.turns.conj() @ adjoint(self.modes.basis)
        heard = np.sum(abs(values) ** 2)
        sure = known / (known + (unknown + 1) / _GAIN_VARIANCE)
        shown = sure * np.log(heard / (known + unknown + values.size) + 1e-12) / 2
        self._usual_log_gain += (shown - self._usual_log_gain) / _GAIN_MEMORY
        self.gain = float(np.exp(shown - self._usual_log_gain))

    def update(self, beams: ComplexArray, looks: ComplexArray, steps: float, noise: float, swept: bool) -> float:
        """Use looks whose noise is white, and return the normalised innovations' energy.

        `noise` is one element's. The directions stay as they are until all have been `swept`.
        """
        looks, beams, self.soundings = looks * self.turns.conj(), beams * self.gain, self.soundings + 1
        self.modes.add(self._strongest(beams @ self.directions, looks))
        outside = np.sum(abs(looks) ** 2) - np.sum(abs(looks @ adjoint(self.modes.basis)) ** 2)
        wait = _REVIEW if outside < _SURPRISE * looks.size else _REVIEW / 8
        if self.soundings > 1 and self.soundings - self._reviewed_at >= min(self.soundings / 4, wait):
            self._reviewed_at = self.soundings
            self.cells.change_modes(self.modes.review(least_noise=0.5), noise)
            if swept:
                self._turn_directions()
        energy = self.cells.update(beams @ self.directions, self.modes.basis.conj() @ looks.T)
        self.cells.learn(steps, noise / self.gain**2)
        values, self.errors = self.cells.values(), self.cells.errors()
        if swept:
            self._follow_drift(steps)
        self._covariance *= 1 - 1 / min(2 + 0.7 * self.soundings, _DIRECTION_MEMORY)
        self._covariance += values.T @ values.conj() + np.diag(self.errors.sum(axis=0))
        return energy

    @staticmethod
    def _strongest(caught: ComplexArray, looks: ComplexArray) -> ComplexArray:
        if len(looks) <= _LOOKS_KEPT:
            return looks
        aimed = adjoint(caught / np.linalg.norm(caught, axis=0).clip(1e-300)) @ looks
        return aimed[np.argsort(-np.sum(abs(aimed) ** 2, axis=1))[:_LOOKS_KEPT]]

    def _follow_drift(self, steps: float) -> None:
        """Move all directions as the user's bearing moves. A path that had to cross the cells would soon be lost."""
        predicted, corrections = (each @ self.directions.T for each in self.cells.last_update())
        ramp = self._axes @ np.sum(predicted.conj() * corrections, axis=0).imag
        # Undamped, it hunts about a still user's bearing. The cells can follow a slow drift by themselves.
        self._drift *= 1 - _DRIFT_DECAY / (1 + self._drift @ self._drift / _SLOW_DRIFT**2)
        self._drift += _DRIFT_GAIN * ramp / (np.sum(abs(predicted) ** 2) + self.errors.sum())
        self.directions = self.directions * np.exp(1j * min(steps, _LONGEST_DRIFT) * self._drift @ self._axes)[:, None]

    def _turn_directions(self) -> None:
        """Make directions that move together into one, so that a path between two DFT beams needs one cell."""
        sizes = np.sqrt(self._covariance.diagonal().real)
        together = abs(self._covariance) > _LEAST_COHERENCE * np.outer(sizes, sizes)
        turn = np.linalg.eigh(self._covariance * together)[1]
        self.directions, self._covariance = self.directions @ turn, adjoint(turn) @ self._covariance @ turn
        self.cells.change_directions(adjoint(turn))
