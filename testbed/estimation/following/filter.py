"""One user's extended Kalman filter, over the paths and the cells together. docs/following.md gives the equations.

It takes many blocks in one update, and gives what a filter that took them one by one would, with one linearisation.
Afterwards it forgets how the cells' errors are correlated with the paths', and with those of other groups of cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint
from testbed.estimation.following.diffuse import Diffuse, values_of
from testbed.estimation.following.oscillator import Oscillator
from testbed.estimation.following.paths import Paths
from testbed.estimation.following.spectrum import Conditions
from testbed.estimation.following.surprise import SurpriseWatch

_CAPTURE_PHASE_VARIANCE = 3.0  # about that of a phase that is uniform
_LONGEST_STEP = 2.5  # steps; a longer gap is predicted across first
_ROUNDING = 3e-6  # of single precision, as a share of the cells' whole power, however much of that is known
_FEWEST_ROWS = 48  # that are filtered at once


@dataclass(frozen=True, eq=False)
class Looks:
    """Some blocks' measurements of one user: values = gains · beams @ h + noise of variance 1."""

    times: RealArray  # (blocks,), in symbols
    spreads: RealArray  # the variance of the pilots' times in each block
    ends: IntArray  # the symbols for which estimates are wanted
    beams: ComplexArray  # (blocks, chains, elements)
    responses: ComplexArray  # the beams' to the cells
    gains: RealArray  # (blocks, taps)
    values: ComplexArray  # (blocks, taps, chains)

    @property
    def measured(self) -> BoolArray:
        """A block of data tells nothing, and must not count as time to learn in."""
        return np.asarray(self.gains.any(axis=1))

    @property
    def count(self) -> int:
        """Of the values that were measured."""
        return int(np.count_nonzero(self.gains)) * self.values.shape[2]

    def part(self, own: slice) -> "Looks":
        return Looks(*(values[own] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Update:
    """A row for each block, from that block and those before it."""

    channels: ComplexArray  # (blocks, taps, elements)
    specular: ComplexArray  # the paths' part of them, without the oscillator's phase
    path_states: RealArray
    phases: RealArray  # of the oscillator, or of a capture
    energies: RealArray  # of the whitened innovations
    residuals: ComplexArray  # the values, less the paths
    nis: float  # of all the blocks together


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return L⁻¹ for a covariance L Lᴴ, of which only the lower triangle is read."""
    factor, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (covariance,))
    root, failed = factor(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The innovations' covariance is not positive.")
    return invert(root, lower=True, overwrite_c=True)[0]


def _gains(rows: RealArray, covariance: RealArray) -> tuple[RealArray, RealArray]:
    """Filter rows [H | e] whose noise is white. Returns the white innovations, and the state's covariance with each.

    `covariance` is updated in place.
    """
    white, gains = np.empty(len(rows)), np.empty((len(rows), len(covariance)))
    for first in range(0, len(rows), count := max(_FEWEST_ROWS, len(covariance) // 2)):
        own = slice(first, first + count)
        jacobian = rows[own, :-1]
        cross = jacobian @ covariance
        inverse = _inverse_root(cross @ jacobian.T + np.eye(len(cross)))
        white[own] = inverse @ (rows[own, -1] - jacobian @ (white[:first] @ gains[:first]))
        gains[own] = inverse @ cross
        covariance -= gains[own].T @ gains[own]
    return white, gains


class Filter:
    """Within an update, arrays are (taps, blocks, chains, …)."""

    def __init__(self, paths: Paths, diffuse: Diffuse, free_phase: bool) -> None:
        """With `free_phase`, each block has a phase of its own."""
        self.paths, self.diffuse, self._free_phase = paths, diffuse, free_phase
        self.time, self.phase = np.nan, 0.0
        self._oscillator, self._surprises = Oscillator(1), SurpriseWatch()

    def begin(self, time: float, step: float) -> None:
        self.time, self._oscillator = time, Oscillator(step)

    def phase_variance(self, elapsed: float) -> float:
        return 0.0 if self._free_phase else min(self._oscillator.noise * elapsed, 1)

    def _cell_gains(self, rows: ComplexArray, turns: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return, for each tap, what makes noise and the cells' errors together white, and the cells' gains."""
        jacobian, cross = self.diffuse.observe(rows, turns)
        spread = jacobian @ adjoint(cross)  # only the lower triangle is right, and only that is read
        heard = np.vecdot(rows, rows * self.diffuse.spectrum.powers.astype(np.float32)[:, None, None]).real
        np.einsum("tii->ti", spread)[:] += 1 + _ROUNDING * heard.reshape(len(rows), -1)
        whiteners = np.array([_inverse_root(each) for each in spread])
        return whiteners, whiteners @ cross

    def _common_phases(
        self, values: ComplexArray, expected: ComplexArray, elapsed: RealArray
    ) -> tuple[RealArray, RealArray, ComplexArray, ComplexArray]:
        """Return each block's common phase as first guessed, its covariance, its Jacobian, and the innovations."""
        match = np.sum(expected.conj() * values, axis=(0, 2)) * np.exp(-1j * self.phase)
        if self._free_phase:
            values = values * np.exp(-1j * np.angle(match))[:, None]
            return np.angle(match), _CAPTURE_PHASE_VARIANCE * np.eye(len(match)), 1j * values, values - expected
        # Each block is linearised about its own phase, as far as that stands out from all else that it leaves.
        walk = self._oscillator.noise * np.minimum.outer(elapsed, elapsed)
        left = np.sum(abs(values) ** 2 + abs(expected) ** 2, axis=(0, 2)) - 2 * abs(match)
        sure = 2 * abs(match) * walk.diagonal()
        phases = np.angle(match) * sure / (sure + 1 + left.clip(0))
        innovations = values * np.exp(-1j * (self.phase + phases))[:, None] - expected * (1 - 1j * phases[:, None])
        return np.full(len(match), self.phase), walk, 1j * expected, innovations

    def update(self, looks: Looks, now: Conditions) -> Update:
        """Raises Surprise, and has then used none of the looks."""
        paths, cells, (blocks, taps, chains) = self.paths, self.diffuse, looks.values.shape
        if (gap := looks.times[0] - self.time) > _LONGEST_STEP * now.step:
            paths.adopt(*paths.predicted(gap, self.phase_variance(gap)))
            cells.move(cells.turns(np.array([gap]))[:, 0])
            self.time += gap
        each, size, elapsed, gains = (
            np.arange(blocks),
            paths.states.size,
            looks.times - self.time,
            looks.gains.T[..., None],
        )

        # The paths are referred to the last block, and the cells to the filter's time.
        states, path_covariance = paths.predicted(elapsed[-1])
        specular, jacobian = paths.observe(states, elapsed - elapsed[-1], looks.spreads, looks.beams, gains)
        all_turns = cells.turns(np.concatenate([elapsed, looks.ends - self.time]))
        turns, rows = all_turns[:, :blocks], looks.responses * gains[..., None].astype(np.float32)
        diffuse = (rows @ values_of(turns * cells.tones[:, None])[..., None])[..., 0]
        phases, walk, turned, innovations = self._common_phases(
            looks.values.swapaxes(0, 1), specular + diffuse, elapsed
        )

        # First the paths and each block's common phase, with the cells' errors as coloured noise.
        covariance = np.zeros((size + blocks, size + blocks))
        covariance[:size, :size], covariance[size:, size:] = path_covariance, walk
        columns = np.concatenate(
            [jacobian, turned[..., None] * np.eye(blocks)[:, None], innovations[..., None]], axis=3
        )
        whiteners, cell_gains = self._cell_gains(rows, turns)
        white = whiteners @ columns.reshape(taps, blocks * chains, -1)
        by_block = white.reshape(columns.shape).swapaxes(0, 1).reshape(blocks, taps * chains, -1)
        real = np.sqrt(2) * np.concatenate([by_block.real, by_block.imag], axis=1)
        surprises, path_gains = _gains(real.reshape(-1, size + blocks + 1), covariance)
        surprises, path_gains = surprises.reshape(blocks, 1, -1), path_gains.reshape(blocks, -1, size + blocks)
        corrections, reductions = (surprises @ path_gains)[:, 0], np.einsum("brs,brs->bs", path_gains, path_gains)
        changes = np.cumsum(corrections, axis=0)
        energies, measured = np.vecdot(surprises, surprises)[:, 0] / 2, looks.measured
        if not self._free_phase:
            missed = by_block[..., -1] - (by_block[..., :-1] @ (changes - corrections)[..., None])[..., 0]
            foretold = -1j * by_block[each, :, size + each]
            self._surprises.check(foretold, missed, self.phase_variance(now.step) if size else 1e9)
            self._oscillator.note_innovations(foretold, missed)
            self._oscillator.learn(corrections[:, -1], reductions[:, -1], covariance[-1, -1], now.step)

        # Then the cells take what is left, as the paths stand after each block.
        left = white[:, None, :, -1] - changes @ white[..., :-1].swapaxes(1, 2)
        left = (left * (each.repeat(chains) <= each[:, None])).astype(np.complex64)
        tones = cells.correct(left, cell_gains, turns[:, -1])
        states = states + changes[:, :size].reshape(blocks, *states.shape)
        paths.adopt(states[-1], paths.with_common_phase(covariance, self._free_phase))
        own_phases, self.time = changes[each, size + each], looks.times[-1]
        self.phase = 0.0 if self._free_phase else (self.phase + own_phases[-1]) % (2 * np.pi)
        nis = float(energies.sum()) / max(looks.count, 1)
        if count := int(measured.sum()):
            paths.learn(corrections[measured, :size], reductions[measured, :size], now.step)
            cells.learn(count, now.step, nis, paths.powers.sum() < cells.spectrum.powers.sum())

        states = states @ paths.transition(looks.ends - self.time).swapaxes(1, 2)
        on_paths, on_cells = paths.channels(states), cells.grid.sums(values_of(tones * all_turns[:, blocks:]))
        phases = phases + own_phases
        channels = (on_paths + on_cells.swapaxes(0, 1)) * (
            1 if self._free_phase else np.exp(1j * phases)[:, None, None]
        )
        if self._free_phase:  # no block can gainsay a common turn, which would last and pass for fading
            paths.slow_by(cells.stop_turning(paths.powers.sum()))
        explained = (jacobian @ changes[:, :size, None])[..., 0] + turned * own_phases[:, None]
        residuals = (innovations + diffuse - explained).swapaxes(0, 1)
        return Update(channels, on_paths, states, phases, energies, residuals, nis)

    def channel(self, ahead: float = 0.0) -> ComplexArray:
        """Return the estimate (taps, elements) so many symbols ahead, without the oscillator's phase."""
        paths = self.paths
        return paths.channels(paths.states @ paths.transition(ahead).T) + self.diffuse.channel(ahead)
