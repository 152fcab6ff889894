"""The specular paths' state, motion and measurement. Nothing else knows the state's layout.

A path's state is its outputs (amplitude, phase, delay, curvature, cosines), the rates of the amplitude, the phase and
the cosines, and the rate of its Doppler shift. In these polar terms the motion is linear, and white noise drives every
state. Times are in symbols, and delays in the units of the basis.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from drivers.array.aperture import Aperture
from drivers.support.numerics import BoolArray, ComplexArray, RealArray
from drivers.waveform.basis import Basis
from testbed.estimation.following.process_noise import ProcessNoise
from testbed.estimation.wavefronts import Wavefronts

_AMPLITUDE, _PHASE, _DELAY, _CURVATURE, _COSINES = range(5)
_POWER_MEMORY = 100  # blocks
_SHARE_MEMORY = 24  # steps
_LEAST_NOISE = 1e-4  # of that at birth
_MODEL_ERROR = 0.05  # relative, of a new path however strong, since the search assumed a steady one
_UNSEEN_CORNERS = 50  # the factor on the noise of the cosines' rates, where no phase shows a corner
_SAME = 0.5  # overlap in direction, delay and Doppler shift, from which a new path is part of an old one
# The columns are the process noise a step at birth, which suits a walker, and the most that is learned; and the
# standard deviations at birth, of what the search does not measure, and after a surprise. Angles and curvature are in
# radians rms across the aperture, and amplitudes are relative. What fades faster belongs to the cells.
_BY_STATE = np.array(
    [
        [2.3e-5, 5e-5, 0, 0],  # amplitude
        [8e-6, 5e-5, 0, 0.3],  # phase
        [1e-8, 1e-5, 0, 0],  # delay
        [7e-7, 7e-4, 0.16, 0],  # curvature
        [1e-8, 1e-5, 0, 0],  # cosines
        [9e-10, 9e-7, 0.0019, 0],  # the amplitude's rate
        [9e-10, 9e-7, 0, 0.1],  # Doppler shift
        [4e-10, 4e-7, 0.0024, 0.0024],  # the cosines' rates
        [3e-14, 3e-11, 6e-5, 0],  # the Doppler shift's rate
    ]
)
_MOST_POWER = 2.0  # of a path, over the whole channel's
_DEATH_SNR = 3.7  # a path's power over its variance, under which it is given back to the diffuse part


@dataclass(frozen=True, eq=False)
class NewPath:
    delay: float
    gain: complex
    shape: RealArray
    doppler: float  # radians a symbol
    rates: RealArray  # of the cosines
    snr: float  # over the whole search
    duration: float  # the rms spread of the times at which it was heard


class Paths:
    def __init__(self, aperture: Aperture, basis: Basis, free_phase: bool = False) -> None:
        self.basis, self.wavefronts = basis, Wavefronts(aperture)
        self.dimensions = dimensions = aperture.dimensions
        self._outputs, self.width, self._doppler = 4 + dimensions, 7 + 2 * dimensions, 5 + dimensions
        # The transition exp(A t) is the series I + A t + A² t² / 2, and the noise's integral a polynomial in t too.
        rates = np.zeros((self.width, self.width))
        rates[
            [_AMPLITUDE, _PHASE, *range(_COSINES, self._outputs), self._doppler], range(self._outputs, self.width)
        ] = 1
        self._series = np.stack([np.eye(self.width), rates, rates @ rates / 2])
        self._integrals = np.zeros((5, self.width, self.width, self.width))
        for i, j in itertools.product(range(3), repeat=2):
            self._integrals[i + j] += np.einsum("an,bn->nab", self._series[i], self._series[j]) / (i + j + 1)
        self._orders = np.array([0] * self._outputs + [1] * (2 + dimensions) + [2])
        self._scales = np.array([1, 1, 1, *self.wavefronts.scales, 1, 1, *self.wavefronts.scales[1:], 1])
        self._relative = np.isin(np.arange(self.width), [_AMPLITUDE, self._outputs])
        each = np.array([0, 1, 2, 3, *[4] * dimensions, 5, 6, *[7] * dimensions, 8])
        self._first_noise, self._most_noise, self._at_birth, self._when_surprised = _BY_STATE[each].T
        for noises in (self._first_noise, self._most_noise):
            noises[self._doppler + 1 : -1] *= _UNSEEN_CORNERS if free_phase else 1
        self._noise = ProcessNoise(self.width)
        self.states, self.covariance = np.zeros((0, self.width)), np.zeros((0, 0))
        self.powers, self.ages = np.zeros((2, 0))
        self._lasting = np.zeros(0, complex)
        self._peak = 0.0  # of the whole estimate's power, slowly forgotten
        self._profiles = self.basis.signatures(np.zeros(0))

    def __len__(self) -> int:
        return len(self.states)

    @property
    def variances(self) -> RealArray:
        return self.covariance.diagonal().reshape(self.states.shape)

    @property
    def profiles(self) -> ComplexArray:
        """What each path leaves on each tap, (taps, paths)."""
        return self._profiles[0]

    def delays(self, states: RealArray) -> RealArray:
        return states[..., _DELAY]

    def gains(self, states: RealArray) -> ComplexArray:
        return states[..., _AMPLITUDE] * np.exp(1j * states[..., _PHASE])

    def shapes(self, states: RealArray) -> RealArray:
        return states[..., _CURVATURE : self._outputs]

    def dopplers(self, states: RealArray) -> RealArray:
        return states[..., self._doppler]

    def vectors(self, states: RealArray) -> ComplexArray:
        return self.wavefronts.vectors(self.shapes(states))

    def overlaps(self, states: RealArray, time: float) -> RealArray:
        """Return how alike each two paths are in direction, and in their Doppler shifts over a time."""
        vectors, turns = self.vectors(states), self.dopplers(states) * time
        return abs(vectors.conj() @ vectors.T) * np.exp(-((turns[:, None] - turns) ** 2))

    def _delay_overlaps(self) -> RealArray:
        profiles = self.profiles / np.linalg.norm(self.profiles, axis=0).clip(1e-9)
        return abs(profiles.conj().T @ profiles)

    def transition(self, times: RealArray | float) -> RealArray:
        powers = np.asarray(times)[..., None] ** np.arange(3)
        return (powers @ self._series.reshape(3, -1)).reshape(*powers.shape[:-1], self.width, self.width)

    def noise(self, time: float) -> RealArray:
        """Return Q(t), shaped (paths, width, width)."""
        levels = self._noise.levels * np.where(self._relative, self.powers[:, None], 1)
        integrals = time ** np.arange(1.0, 6) @ self._integrals.reshape(5, -1)
        return (levels @ integrals.reshape(self.width, -1)).reshape(len(self), self.width, self.width)

    def predicted(self, time: float, phase_variance: float = 0.0) -> tuple[RealArray, RealArray]:
        """Return the states and their covariance so much later. `phase_variance` is that of a turn that all share."""
        motion, count, each = self.transition(time), len(self), np.arange(len(self))
        half = (self.covariance.reshape(-1, self.width) @ motion.T).reshape(count, self.width, self.states.size)
        covariance = (motion @ half).reshape(count, self.width, count, self.width)
        covariance[each, :, each] += self.noise(time)
        covariance[:, _PHASE, :, _PHASE] += phase_variance
        return self.states @ motion.T, covariance.reshape(self.covariance.shape)

    def adopt(self, states: RealArray, covariance: RealArray) -> None:
        self.states, self.covariance = states, (covariance + covariance.T) / 2
        self._profiles = self.basis.signatures(self.delays(states))

    def _signatures(self, states: RealArray, reference: RealArray) -> ComplexArray:
        """Return each wave, and its products with the phase gradients at `reference`: (..., paths, parts, elements)."""
        gradients = self.wavefronts.phase_gradients(self.shapes(reference))
        return self.vectors(states)[..., None, :] * np.concatenate([np.ones_like(gradients[:, :1]), gradients], axis=1)

    def _by_outputs(self, states: RealArray, caught: ComplexArray) -> ComplexArray:
        """Turn what is caught of the signatures into derivatives by the outputs, with a first axis for the taps."""
        (profiles, slopes), amplitudes = self._profiles[..., None], states[..., _AMPLITUDE, None]
        turned = caught * np.exp(1j * states[..., _PHASE, None])
        wave, scaled = turned[..., :1], amplitudes * turned
        own = np.concatenate([wave, 1j * scaled[..., :1], scaled[..., :1], 1j * scaled[..., 1:]], axis=-1)
        on_rows = np.where(np.arange(self._outputs) == _DELAY, slopes, profiles)
        return own * on_rows.reshape(len(on_rows), *[1] * (own.ndim - 2), *on_rows.shape[1:])

    def observe(
        self, states: RealArray, times: RealArray, spreads: RealArray, beams: ComplexArray, gains: RealArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return the paths' part of each measurement (taps, blocks, chains), and its Jacobian."""
        shape = len(self.basis), *beams.shape[:2]
        if not len(self):
            return np.zeros(shape, complex), np.zeros((*shape, 0), complex)
        transitions = self.transition(times)
        moved = states @ transitions.swapaxes(1, 2)
        signatures = self._signatures(moved, moved[len(moved) // 2]).reshape(len(times), -1, beams.shape[2])
        caught = (beams @ signatures.swapaxes(1, 2)).reshape(*shape[1:], len(self), -1)
        # A path that turns within a block is heard less strongly.
        smear = np.exp(-np.minimum(spreads[:, None] * self.dopplers(moved) ** 2 / 2, 1))[:, None, :, None]
        own = self._by_outputs(moved[:, None], caught * smear) * gains[..., None, None]
        jacobian = own.reshape(*shape[:2], -1, self._outputs) @ transitions[:, : self._outputs]
        return np.sum(own[..., 0] * moved[:, None, :, _AMPLITUDE], axis=3), jacobian.reshape(*shape, -1)

    def channels(self, states: RealArray) -> ComplexArray:
        """Return (..., taps, elements)."""
        (profiles, slopes), later = self._profiles, self.delays(states) - self.delays(self.states)
        on_rows = self.gains(states)[..., None, :] * (profiles + slopes * later[..., None, :])
        return on_rows.astype(np.complex64) @ self.vectors(states)

    def wave(self, index: int) -> ComplexArray:
        """Return one path's channel, (taps, elements)."""
        return np.outer(self.profiles[:, index], self.gains(self.states[index]) * self.vectors(self.states[index]))

    def shares_in(self, channel: ComplexArray) -> ComplexArray:
        """Return the multiple of each path's wave that a channel (taps, elements) holds."""
        matches = np.vecdot(self.profiles.T, self.vectors(self.states).conj() @ channel.T)
        return matches / (self.gains(self.states) * np.sum(abs(self.profiles) ** 2, axis=0) + 1e-150)

    def lasting_shares(self, shares: ComplexArray, steps: float) -> ComplexArray:
        """Return the running mean of such multiples, in which what fades averages out."""
        self._lasting += min(steps / _SHARE_MEMORY, 0.3) * (shares - self._lasting)
        return self._lasting

    def grow(self, index: int, share: complex) -> None:
        self.states[index, _AMPLITUDE] *= abs(1 + share)
        self.states[index, _PHASE] += np.angle(1 + share)
        self._lasting[index] = 0

    def refit_gains(self, beams: ComplexArray, gains: RealArray, values: ComplexArray) -> None:
        """Fit each path's gain to one block by ridge regression, and keep the rest of its state."""
        caught = self.gains(self.states) * (beams @ self.vectors(self.states).T)
        waves = ((gains[:, None] * self.profiles)[:, None] * caught).reshape(values.size, len(self))
        errors = np.linalg.inv(waves.conj().T @ waves + np.eye(len(self)))
        doubts, variances = errors.diagonal().real + (2 * _MODEL_ERROR) ** 2, np.zeros(self.states.shape)
        variances[:, _AMPLITUDE], variances[:, _PHASE] = doubts * self.states[:, _AMPLITUDE] ** 2, 4 * doubts
        for index, factor in enumerate(errors @ waves.conj().T @ values.ravel()):
            self.grow(index, factor - 1)
        kept = np.tile(np.arange(self.width) > _PHASE, len(self))
        self.covariance = self.covariance * np.outer(kept, kept) + np.diag(variances.ravel())

    def with_common_phase(self, covariance: RealArray, capture: bool) -> RealArray:
        """Return the paths' covariance from an update's, whose last state is the common phase at its end."""
        size, phases = self.states.size, slice(_PHASE, self.states.size, self.width)
        # No capture tells the channel's own phase. It is defined as the estimate's, or its variance would grow.
        if capture:
            cross = covariance[:, phases] @ self.powers
            covariance = covariance - np.outer(cross, cross) / (1.001 * cross[phases] @ self.powers + 1e-300)
        else:  # what stays unknown of the oscillator's phase becomes part of the paths'
            covariance[phases] += covariance[-1]
            covariance[:, phases] += covariance[:, -1:]
        return covariance[:size, :size]

    def error_factor(self, ahead: float, phase_variance: float) -> ComplexArray:
        """Return F (taps, elements, columns), for which the error of the paths' channel is F times white noise."""
        states, covariance = self.predicted(ahead, phase_variance)
        count, elements = len(self) * self._outputs, self.wavefronts.elements
        if not count:
            return np.zeros((len(self.basis), elements, 0), complex)
        outputs = covariance.reshape(states.shape * 2)[:, : self._outputs, :, : self._outputs].reshape(count, count)
        jacobian = self._by_outputs(states, self._signatures(states, states).transpose(2, 0, 1))
        root = np.linalg.cholesky(outputs + 1e-9 * np.diag(outputs.diagonal()))
        return jacobian.reshape(len(self.basis), elements, count) @ root

    def _per_symbol(self, step: float) -> RealArray:
        return self._scales**2 / step ** (2 * self._orders + 1)

    def add(self, found: NewPath, step: float, pace: float) -> None:
        amplitude = abs(found.gain)
        self._noise.add(self._first_noise * self._per_symbol(step / pace))
        self.ages, self._lasting = np.append(self.ages, 0), np.append(self._lasting, 0)
        self.powers = np.append(self.powers, amplitude**2)
        state = [amplitude, np.angle(found.gain), found.delay, *found.shape, 0, found.doppler, *found.rates, 0]
        error = found.snr**-0.5 + _MODEL_ERROR
        deviations = self._at_birth * pace**self._orders
        deviations[[_AMPLITUDE, _PHASE, _DELAY, self._doppler]] = error * np.array([1, 2, 1, step / found.duration])
        deviations[_COSINES : self._outputs] = error
        variances = (deviations * self._scales / step**self._orders * np.where(self._relative, amplitude, 1)) ** 2
        self.adopt(np.vstack([self.states, state]), block_diag(self.covariance, np.diag(variances)))

    def merge_last(self, time: float) -> None:
        """Add the last path to another, if nothing that was heard in this time could tell the two apart."""
        likeness = (self.overlaps(self.states, time)[-1] * self._delay_overlaps()[-1])[:-1]
        if likeness.max(initial=0) < _SAME:
            return
        twin, states, covariance = int(likeness.argmax()), self.states.copy(), self.covariance
        own, last = self.gains(states[[twin, -1]])
        share = np.clip((last / (own + last)).real, -1, 1)
        states[twin, _DELAY : self._outputs] += share * (states[-1] - states[twin])[_DELAY : self._outputs]
        states[twin, :_DELAY] = abs(own + last), np.angle(own + last)
        doubts = np.zeros(states.shape)
        doubts[twin] = self.variances[-1] * np.where(self._relative, 1, min(abs(last / (own + last)) ** 2, 1))
        self.adopt(states, covariance + np.diag(doubts.ravel()))
        self.keep(np.arange(len(self)) < len(self) - 1)

    def unsettle(self, step: float) -> None:
        """Doubt each path's phase and speeds, as after a corner."""
        variances = np.tile((self._when_surprised * self._scales / step**self._orders) ** 2, (len(self), 1))
        self.covariance = self.covariance + np.diag(variances.ravel())

    def slow_by(self, doppler: float) -> None:
        self.states = self.states - doppler * (np.arange(self.width) == self._doppler)

    def keep(self, kept: BoolArray) -> None:
        self._noise.keep(kept)
        self._lasting = self._lasting[kept]
        self.states, self.powers, self.ages = self.states[kept], self.powers[kept], self.ages[kept]
        self._profiles = self._profiles[..., kept]
        self.covariance = self.covariance[np.ix_(*[kept.repeat(self.width)] * 2)]

    def learn(self, corrections: RealArray, reductions: RealArray, step: float) -> None:
        """Both have a row for each block."""
        if not len(self):
            return
        unit, blocks = self._per_symbol(step), len(corrections)
        least, most = _LEAST_NOISE * self._first_noise * unit, self._most_noise * unit
        shape = blocks, *self.states.shape
        self._noise.learn(corrections.reshape(shape), reductions.reshape(shape), self.variances, least, most)
        self.powers += min(blocks / _POWER_MEMORY, 1) * (self.states[:, _AMPLITUDE] ** 2 - self.powers)
        self.ages += blocks

    def lost(self, power: float) -> BoolArray:
        """Return which paths have sunk into their error, cancel each other, or are too uncertain to be linearised.

        `power` is the whole estimate's. No true path is far stronger than that has lately been.
        """
        squares, self._peak = self.states[:, _AMPLITUDE] ** 2, max(power, self._peak * (1 - 1 / _POWER_MEMORY))
        faint = squares < _DEATH_SNR * self.variances[:, _AMPLITUDE]
        cancelling = (squares > self._peak / _MOST_POWER) & (squares > self._peak * _MOST_POWER).any()
        # At one delay, more paths than half the elements can imitate any channel, and do so by cancelling.
        stronger = (self._delay_overlaps() > _SAME) & (squares > squares[:, None])
        crowded = stronger.sum(axis=1) >= max(self.wavefronts.elements // 2, 1)
        uncertain = (self.variances > self._scales**2)[:, _PHASE : self._outputs].any(axis=1)
        return faint | cancelling | crowded | uncertain
