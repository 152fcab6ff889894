"""What is believed of one user's channel: the filter's state, and the changes to its shape."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint
from testbed.estimation.following import kernel
from testbed.estimation.following.kernel import GAIN, RATE, SPEED, SPIN, TURN, Paces, State, Trail

_ON_STREAMS = Paces(gain=0.06, turn=0.1, speed=0.005, power=0.005, fastest=-2.5)
_ON_CAPTURES = Paces(gain=0.15, turn=0.2, speed=0.05, power=0.08, fastest=0.0)
_WALKING_RAD_S = 0.2  # how fast a new path may be turning


@dataclass(frozen=True, eq=False)
class NewPath:
    gains: ComplexArray  # (taps,)
    gain_variance: float
    turn: float  # radians a step
    turn_variance: float
    cosines: RealArray
    cosine_deviations: RealArray


class Belief:
    def __init__(self, taps: int, offsets: RealArray, captures: bool) -> None:
        self.step_s: float | None = None
        self.taps, (self.elements, self.dimensions), self._captures = taps, offsets.shape, captures
        self.state = State(
            np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros((1, 4)), np.zeros((1, taps)), offsets, 0
        )
        self._width = 2 * taps + 1 + 2 * self.dimensions

    @property
    def paths(self) -> int:
        return len(self.state.powers) - 1

    def by_path(self, values: np.ndarray) -> np.ndarray:
        """Return a view (paths, states of one) of a value for each state."""
        return values[4 * self.state.scattered :].reshape(self.paths, self._width)

    @property
    def gains(self) -> ComplexArray:
        return np.ascontiguousarray(self.by_path(self.state.mean)[:, : 2 * self.taps]).view(complex)

    @property
    def turns(self) -> RealArray:
        return self.by_path(self.state.mean)[:, 2 * self.taps]

    @property
    def cosines(self) -> RealArray:
        return self.by_path(self.state.mean)[:, 2 * self.taps + 1 :][:, : self.dimensions]

    @property
    def cells(self) -> BoolArray:
        """Which paths are fixed cells."""
        return np.isinf(self.state.levels[1:, RATE])

    @property
    def scatter(self) -> ComplexArray:
        """(value or slope, taps, elements), a view."""
        return self.state.mean[: 4 * self.state.scattered].view(complex).reshape(2, self.taps, -1)

    def follow(
        self,
        steps: RealArray,
        to_ends: RealArray,
        beams: ComplexArray,
        snapshots: ComplexArray,
        variances: RealArray,
        remainder: float,
    ) -> Trail:
        blocks, taps, count = snapshots.shape
        trail = Trail(
            np.zeros((blocks, taps, self.elements), complex),
            np.zeros((blocks, taps, self.elements), complex),
            np.zeros((blocks, self.paths, 2 + self.dimensions)),
            np.zeros((blocks, taps, count), complex),
            np.zeros((blocks, taps, count, count), complex),
            np.zeros(blocks),
            np.ones(blocks, complex),
        )
        beams, snapshots, variances = (np.ascontiguousarray(each) for each in (beams, snapshots, variances))
        pace = _ON_CAPTURES if self._captures else _ON_STREAMS
        kernel.follow(
            self.state, steps, to_ends, beams, snapshots, variances, float(remainder), self._captures, pace, trail
        )
        return trail

    def ahead(self, steps: float) -> "Belief":
        later = Belief(self.taps, self.state.offsets, self._captures)
        state = self.state
        later.state = state._replace(
            mean=state.mean.copy(), covariance=state.covariance.copy(), sensitivity=state.sensitivity.copy()
        )
        kernel.predict(later.state, float(steps))
        return later

    def _steering(self) -> ComplexArray:
        return np.exp(1j * (self.state.offsets @ self.cosines.T)) / np.sqrt(self.elements)

    def channel(self) -> ComplexArray:
        return self.gains.T @ self._steering().T + (self.scatter[0] if self.state.scattered else 0)

    def _path_terms(self) -> tuple[ComplexArray, ComplexArray]:
        """Return B (elements, terms) and A (taps, terms, states): a small change δx moves tap l by B A_l δx."""
        steering, paths, taps = self._steering(), np.arange(self.paths), np.arange(self.taps)[:, None]
        basis = np.concatenate([steering, *(1j * axis[:, None] * steering for axis in self.state.offsets.T)], axis=1)
        terms = np.zeros((self.taps, basis.shape[1], len(self.state.mean)), complex)
        firsts, gains = 4 * self.state.scattered + self._width * paths, self.gains.T
        terms[taps, paths, firsts + 2 * taps], terms[taps, paths, firsts + 2 * taps + 1] = 1, 1j
        for axis in range(self.dimensions):
            terms[taps, (1 + axis) * self.paths + paths, firsts + 2 * self.taps + 1 + axis] = gains
        return basis, terms

    def _jacobian(self) -> ComplexArray:
        """Return (taps, elements, states)."""
        basis, terms = self._path_terms()
        jacobian, each = basis @ terms, np.arange(self.state.scattered)
        jacobian[each // self.elements, each % self.elements, 2 * each] = 1
        jacobian[each // self.elements, each % self.elements, 2 * each + 1] = 1j
        return jacobian

    def doubt(self) -> tuple[ComplexArray | None, ComplexArray]:
        """Return B and Q, where B Q Bᴴ is the error's covariance summed over the taps. None stands for the identity."""
        basis, terms = (None, self._jacobian()) if self.state.scattered else self._path_terms()
        covariance = self.state.covariance
        spread = terms.real @ covariance + 1j * (terms.imag @ covariance)
        return basis, (spread @ adjoint(terms)).sum(axis=0)

    def error(self, element_powers: RealArray) -> float:
        basis, spread = self.doubt()
        if basis is None:
            return float(spread.diagonal().real @ element_powers)
        return float(np.vdot(adjoint(basis) @ (element_powers[:, None] * basis), spread).real)

    def add_scatter(self, power: float, speed: float) -> None:
        """Start to track each element, at `power` on each tap."""
        state, size = self.state, self.taps * self.elements
        state.powers[0], state.levels[0, SPEED] = power, np.log(speed)
        if self.paths:
            state.levels[0, SPIN] = self.turns[state.powers[1:].sum(axis=1).argmax()]
        self.state = state._replace(
            mean=np.append(np.zeros(4 * size), state.mean),
            covariance=block_diag(np.diag(np.repeat([power / 2, power * speed**2 / 2], 2 * size)), state.covariance)[
                : 4 * size + len(state.mean)
            ],
            sensitivity=np.append(np.zeros(4 * size), state.sensitivity),
            scattered=size,
        )

    def add_path(self, path: NewPath) -> None:
        state, dimensions, slow = self.state, self.dimensions, 1.0 if self._captures else 0.03
        mean = np.concatenate([path.gains.astype(complex).view(float), [path.turn], path.cosines, np.zeros(dimensions)])
        rates = np.minimum(0.1 * slow * path.cosine_deviations, 0.01)
        if self.step_s and path.cosine_deviations.any():
            rates = np.full(dimensions, min(_WALKING_RAD_S * self.step_s, 0.02))
        renewed = min((self.step_s or 0.03 * slow**1.5) / 10, 0.01)
        variances = [
            *[path.gain_variance / 2] * (2 * self.taps),
            path.turn_variance,
            *path.cosine_deviations**2,
            *rates**2,
        ]
        levels = np.zeros((1, 4))
        levels[0, [GAIN, TURN, RATE]] = np.log([3e-4, 1e-5 * slow**2, renewed * rates.mean() ** 2 + 1e-30])
        size = len(state.mean) + len(mean)
        covariance = np.diag(np.append(np.zeros(len(state.mean)), variances))
        covariance[: size - len(mean), : size - len(mean)] = state.covariance
        self.state = state._replace(
            mean=np.append(state.mean, mean),
            covariance=covariance,
            sensitivity=np.append(state.sensitivity, 0 * mean),
            levels=np.concatenate([state.levels, levels]),
            powers=np.concatenate([state.powers, [abs(path.gains) ** 2 + path.gain_variance / 4]]),
        )

    def add_cell(self, cosines: RealArray, turn: float, powers: RealArray, level: float) -> None:
        self.add_path(NewPath(np.zeros(self.taps), 0.0, turn, 0.0, cosines, 0 * cosines))
        self.state.levels[-1, [GAIN, TURN, RATE]] = level, -np.inf, -np.inf
        self.restart_cells(self.paths - 1, np.zeros((1, self.taps), complex), powers[None])

    def restart_cells(self, first: int, gains: ComplexArray, powers: RealArray) -> None:
        """Set the new cells from `first` on. Both arrays are (cells, taps)."""
        state = self.state
        own = self.by_path(np.arange(len(state.mean)))[first:, : 2 * self.taps]
        state.mean[own], state.covariance[own, own] = (
            np.ascontiguousarray(gains).view(float),
            powers.repeat(2, axis=1) / 2,
        )
        state.powers[1 + first :] = powers

    def move_from_scatter(self, path: int, sign: int = 1) -> None:
        """Take a path out of the scatter, or with −1 put it back, leaving the channel and its doubt as they are."""
        state, size = self.state, 2 * self.state.scattered
        own = slice(2 * size + path * self._width, 2 * size + (path + 1) * self._width)
        moved = self._jacobian()[:, :, own].reshape(size // 2, -1)
        shift = sign * np.stack([moved.real, moved.imag], axis=1).reshape(size, -1)
        state.covariance[:size] -= shift @ state.covariance[own]
        state.covariance[:, :size] -= state.covariance[:, own] @ shift.T
        part = sign * np.outer(self.gains[path], self._steering()[:, path])
        self.scatter[0] -= part
        self.scatter[1] -= 1j * (self.turns[path] - state.levels[0, SPIN]) * part
        state.powers[0] = np.mean(abs(self.scatter[0]) ** 2, axis=1) + 0.1 * state.powers[0]

    def merge(self, path: int, into: int) -> None:
        """Add a path's gains to those of its twin, before it is dropped."""
        state = self.state
        own, other = self.by_path(np.arange(len(state.mean)))[[path, into], : 2 * self.taps]
        state.mean[other] += state.mean[own]
        state.covariance[other] += state.covariance[own]
        state.covariance[:, other] += state.covariance[:, own]

    def drop_path(self, path: int) -> None:
        state = self.state
        kept = np.delete(np.arange(len(state.mean)), self.by_path(np.arange(len(state.mean)))[path])
        self.state = state._replace(
            mean=state.mean[kept],
            covariance=state.covariance[np.ix_(kept, kept)],
            sensitivity=state.sensitivity[kept],
            levels=np.delete(state.levels, 1 + path, axis=0),
            powers=np.delete(state.powers, 1 + path, axis=0),
        )

    def fix_common_phase(self) -> None:
        """Across captures the channel's own phase and turn mean nothing, so no doubt is kept about them."""
        state, channel = self.state, self.channel()
        jacobian, turning = self._jacobian().reshape(channel.size, -1), np.zeros(len(state.mean))
        turning[: 4 * state.scattered] = (1j * self.scatter).ravel().view(float)
        self.by_path(turning)[:, : 2 * self.taps] = (1j * self.gains).view(float)
        phase = (channel.ravel().conj() @ jacobian).imag / np.sum(abs(channel) ** 2)
        covariance = state.covariance
        covariance -= np.outer(turning, phase @ covariance)
        covariance -= np.outer(covariance @ phase, turning)
        if self.paths:
            strongest = state.powers[1:].sum(axis=1).argmax()
            at, turn = self.by_path(np.arange(len(state.mean)))[strongest, 2 * self.taps], self.turns[strongest]
            self.turns[:] -= turn
            state.levels[0, SPIN] -= turn
            covariance[at] = covariance[:, at] = 0
