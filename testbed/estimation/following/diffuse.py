"""The state, motion and measurement of what is not a path: fixed directions, called cells, that fade.

A cell's value c follows c″ + 2ζβ c′ + β² c = white noise, turned at its own Doppler shift. Its state is c and c′, as
four real numbers. Only cells that are strong enough are in the state. Times are in symbols from the filter's own.
"""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.spectrum import Cells, PowerSpectrum


class Diffuse:
    width = 4

    def __init__(self, grid: Grid, taps: int, parameters: Parameters, pace: float = 1) -> None:
        self._pace = pace
        self.grid, self._parameters, self.spectrum = grid, parameters, PowerSpectrum(grid, taps, parameters)
        self.taps, self.directions = np.zeros((2, 0), int)
        self.dopplers, self.bandwidths, self._ages = np.zeros((3, 0))  # radians a symbol, twice; blocks
        self.vectors = grid.vectors(self.directions)
        self._earlier, self._since = np.zeros((0, 2), complex), 0.0  # states that were kept, and the symbols since
        self._usual = 0.0, 0.0  # the Doppler shift and bandwidth of all cells together, for a new one

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def cells(self) -> Cells:
        return self.taps, self.directions

    @property
    def idle_powers(self) -> RealArray:
        """The powers of the cells that are not in the state, (taps, directions)."""
        idle = self.spectrum.powers.copy()
        idle[self.cells] = 0
        return idle

    def _motion(self, times: RealArray | float) -> RealArray:
        """Return the transition of (c, c′) without the turn, (..., cells, 2, 2)."""
        damping, speed = self._parameters.damping, self.bandwidths
        root, angles = np.sqrt(1 - damping**2), np.multiply.outer(times, speed)
        decay = np.exp(-damping * angles)
        cosine, sine = decay * np.cos(root * angles), decay * np.sin(root * angles) / root
        motion = np.empty((*angles.shape, 2, 2))
        motion[..., 0, 0], motion[..., 0, 1] = cosine + damping * sine, sine / speed
        motion[..., 1, 0], motion[..., 1, 1] = -sine * speed, cosine - damping * sine
        return motion

    def stationary(self) -> RealArray:
        """Return the variances of the real parts of c and c′ when nothing is known, (cells, 2)."""
        powers = self.spectrum.powers[self.cells] / 2
        return np.stack([powers, powers * self.bandwidths**2], axis=1)

    def transition(self, time: float) -> RealArray:
        cosine, sine = np.cos(self.dopplers * time), np.sin(self.dopplers * time)
        turn = np.stack([cosine, -sine, sine, cosine], axis=1).reshape(-1, 1, 2, 1, 2)
        return (self._motion(time)[:, :, None, :, None] * turn).reshape(-1, 4, 4)

    def noise(self, time: float) -> RealArray:
        """Return Q(t) = Π − F Π Fᵀ, which keeps the stationary covariance Π."""
        motion, stationary = self._motion(time), self.stationary()
        own = stationary[:, :, None] * np.eye(2) - (motion * stationary[:, None]) @ motion.swapaxes(1, 2)
        return (own[:, :, None, :, None] * np.eye(2)[:, None]).reshape(-1, 4, 4)

    def coefficients(self, states: RealArray) -> RealArray:
        return np.broadcast_to(np.eye(2, 4), (len(self), 2, 4))

    def observe(
        self, states: RealArray, times: RealArray, spreads: RealArray, beams: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return each cell's part of each measurement (blocks, chains, cells), its Jacobian H, and H Q̃."""
        forward, back, stationary = self._motion(times)[..., 0, :], self._motion(-times)[..., 0], self.stationary()
        driven = stationary[:, :1] * back - forward * stationary
        turns = np.exp(1j * np.outer(times, self.dopplers) - np.minimum(np.outer(spreads, self.dopplers**2) / 2, 1))
        caught = (beams.reshape(-1, beams.shape[2]) @ self.vectors).reshape(*beams.shape[:2], -1) * turns[:, None]
        jacobian, driven = (
            caught[..., None] * (each.repeat(2, axis=-1) * [1, 1j, 1, 1j])[:, None] for each in (forward, driven)
        )
        return caught * np.sum(forward * states.view(complex), axis=-1)[:, None], jacobian, driven

    def channels(self, states: RealArray, times: RealArray, taps: int) -> ComplexArray:
        """Return (times, taps, elements), from a row of states for each time."""
        values = np.sum(self._motion(times)[..., 0, :] * np.ascontiguousarray(states).view(complex), axis=-1)
        on_taps = (values * np.exp(1j * np.outer(times, self.dopplers)))[:, None] * (
            self.taps == np.arange(taps)[:, None]
        )
        return (on_taps.reshape(len(times) * taps, -1) @ self.vectors.T).reshape(len(times), taps, -1)

    def turning(self, states: RealArray) -> RealArray:
        return (1j * states.view(complex)).view(float)

    def add(self, taps: IntArray, directions: IntArray, step: float) -> RealArray:
        """Return the new cells' variances."""
        parameters, (doppler, bandwidth), count = self._parameters, self._usual, len(taps)
        step /= self._pace
        bandwidth = np.clip(bandwidth, parameters.first_bandwidth / step, parameters.most_bandwidth / step)
        self.taps, self.directions = np.append(self.taps, taps), np.append(self.directions, directions)
        self.dopplers = np.append(self.dopplers, np.full(count, doppler))
        self.bandwidths = np.append(self.bandwidths, np.full(count, bandwidth))
        self._ages = np.append(self._ages, np.zeros(count))
        self._earlier = np.concatenate([self._earlier, np.zeros((count, 2))])
        self.vectors = np.concatenate([self.vectors, self.grid.vectors(directions)], axis=1, dtype=complex)
        return self.stationary()[len(self) - count :].repeat(2, axis=1)

    def limit_slopes(self, states: ComplexArray) -> None:
        """Bound each c′ in place. A slow cell that is given a fast path's slope would grow to many times its size."""
        sizes = np.sqrt(self.spectrum.powers[self.cells] + abs(states[:, 0]) ** 2)
        most = self._parameters.most_slope * self.bandwidths * sizes
        states[:, 1] *= most / np.maximum(abs(states[:, 1]), most)

    def slow_down(self, factor: float) -> None:
        self.bandwidths, self._usual = self.bandwidths / factor, (self._usual[0], self._usual[1] / factor)

    def keep(self, kept: BoolArray) -> None:
        self.taps, self.directions, self.vectors = self.taps[kept], self.directions[kept], self.vectors[:, kept]
        self.dopplers, self.bandwidths, self._ages = self.dopplers[kept], self.bandwidths[kept], self._ages[kept]
        self._earlier = self._earlier[kept]

    def _evidence(self, states: RealArray, variances: RealArray) -> tuple[RealArray, RealArray]:
        """Return |ĉ|² and |ĉ′|² as shares of their priors, and the shares that they should be: 1 − P / Π."""
        prior = 2 * self.stationary()
        return abs(states.view(complex)) ** 2 / prior, np.clip(
            1 - (variances[:, ::2] + variances[:, 1::2]) / prior, 1e-3, 1
        )

    def known_shares(self, states: RealArray, variances: RealArray) -> RealArray:
        return self._evidence(states, variances)[1][:, 0]

    def power_ratios(self, states: RealArray, variances: RealArray) -> RealArray:
        shown, known = self._evidence(states, variances)
        return (shown.sum(axis=1) + 1e-6) / known.sum(axis=1)

    def _narrow_if_lasting(self, states: ComplexArray, elapsed: float) -> None:
        """Lower all bandwidths if the estimates stay correlated for longer than the model expects.

        Unlike c′, that can be seen at a low SNR.
        """
        parameters, self._since = self._parameters, self._since + elapsed
        if self._since * np.exp(np.log(self.bandwidths).mean()) < parameters.lasting_lag:
            return
        earlier = self._earlier * np.exp(1j * self.dopplers * self._since)[:, None]
        # If the model is right, what a prediction misses is uncorrelated with the estimate that it came from.
        missed = states[:, 0] - np.sum(self._motion(self._since)[:, 0] * earlier, axis=1)
        weights = (earlier[:, 0] != 0) / self.spectrum.powers[self.cells]  # a new cell has no past
        sizes = weights @ (abs(states[:, 0]) ** 2 + abs(earlier[:, 0]) ** 2) / 2
        correlation = weights @ (missed * earlier[:, 0].conj()).real / (sizes + parameters.least_evidence)
        self.bandwidths *= np.exp(-parameters.narrowing_gain * max(correlation - parameters.chance_lasting, 0))
        self._earlier, self._since = states.copy(), 0.0

    def learn(
        self, states: RealArray, variances: RealArray, corrections: RealArray, reductions: RealArray, step: float
    ) -> None:
        """Learn each cell's bandwidth and Doppler shift. `corrections` are squared, and (blocks, cells, width)."""
        if not len(self):
            return
        parameters, (values, slopes), blocks = self._parameters, states.view(complex).T, len(corrections)
        # A filter that is too slow cannot show a slope, but its corrections are too large.
        corrections, reductions = (each[..., 0] + each[..., 1] for each in (corrections, reductions))
        surprise = np.sum(
            (corrections - reductions) / (reductions + variances[:, 0] + variances[:, 1] + 1e-300), axis=0
        )
        widening = np.minimum(surprise / parameters.surprise_memory, blocks * parameters.most_widening)
        self.bandwidths *= np.exp(self._pace * widening)

        self._narrow_if_lasting(states.view(complex), blocks * step)
        (shown, known), self._ages = self._evidence(states, variances), self._ages + blocks
        rate = np.minimum(blocks / np.minimum(self._ages / 3 + 30, parameters.spectrum_memory / self._pace), 0.5)
        scale = 2 / (0.5 + shown.sum(axis=1) + known.sum(axis=1) / 2)  # bounds the step of a cell in a peak
        steepness = scale * (shown[:, 1] - shown[:, 0] * np.minimum(known[:, 1] / known[:, 0], 1))
        shift = (
            parameters.doppler_gain * rate * scale * (slopes * values.conj()).imag / self.spectrum.powers[self.cells]
        )
        limits = parameters.least_bandwidth / step, parameters.most_bandwidth * self._pace / step
        self.bandwidths = np.clip(self.bandwidths * np.exp(rate * steepness), *limits)
        self.dopplers = self.dopplers + shift
        slopes -= 1j * shift * values  # what the Doppler shift now explains

        weights = known[:, 0] * self._ages / (known[:, 0] @ self._ages)
        centre = weights @ self.dopplers
        self.bandwidths *= (np.exp(weights @ np.log(self.bandwidths)) / self.bandwidths) ** min(
            blocks / parameters.pooling_steps, 0.5
        )
        self._usual = centre, np.sqrt(weights @ ((self.dopplers - centre) ** 2 + self.bandwidths**2))
