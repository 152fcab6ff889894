"""One user's extended Kalman filter, over the paths and the cells together. docs/following.md gives the equations.

It takes many blocks in one update, and gives what a filter that took them one by one would, with one linearisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.oscillator import Oscillator
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import Paths

Part = Paths | Diffuse
_CAPTURE_PHASE_VARIANCE = 3.0  # about that of a phase that is uniform
_LONGEST_STEP = 2.5  # steps; a longer gap is predicted across first, since Q̃ grows quickly with time


@dataclass(frozen=True, eq=False)
class Looks:
    """Some blocks' measurements of one user: values = gains · beams @ h + noise of variance 1."""

    times: RealArray  # (blocks,), in symbols
    spreads: RealArray  # the variance of the pilots' times in each block
    ends: IntArray  # the symbols for which estimates are wanted
    beams: ComplexArray  # (blocks, chains, elements)
    gains: RealArray  # (blocks, taps)
    values: ComplexArray  # (blocks, taps, chains)

    @property
    def measured(self) -> BoolArray:
        """A block of data tells nothing, and must not count as time to learn in."""
        return np.asarray(self.gains.any(axis=1))


@dataclass(frozen=True, eq=False)
class Update:
    """A row for each block, from that block and those before it."""

    channels: ComplexArray  # (blocks, taps, elements)
    specular: ComplexArray  # the paths' part of them, without the oscillator's phase
    path_states: RealArray
    phases: RealArray  # of the oscillator, or of a capture
    energies: RealArray  # of the whitened innovations
    residuals: ComplexArray  # the values, less the paths


def _real_rows(rows: ComplexArray) -> RealArray:
    return np.concatenate([rows.real, rows.imag], axis=1)


def _add_blocks(matrix: RealArray, parts: Sequence[RealArray]) -> None:
    """Add stacks of square blocks along the diagonal."""
    first = 0
    for blocks in parts:
        index = first + np.arange(blocks.shape[0] * blocks.shape[1]).reshape(blocks.shape[:2])
        matrix[index[:, :, None], index[:, None]] += blocks
        first += index.size


def _own_innovations(root: RealArray, white: RealArray, taps: int) -> ComplexArray:
    """Return each block's innovation given the blocks before it: its diagonal block of L times its part of L⁻¹e."""
    (blocks, _, width), each = white.shape, np.arange(len(white))
    parts = white @ root.reshape(blocks, width, blocks, width)[each, :, each].swapaxes(1, 2)
    return np.array([1, 1j]) @ parts.reshape(blocks, taps, 2, -1)


class Filter:
    def __init__(self, paths: Paths, diffuse: Diffuse, taps: int, captures: bool, parameters: Parameters) -> None:
        self.paths, self.diffuse, self._taps = paths, diffuse, taps
        self._parts: tuple[Part, Part] = paths, diffuse
        self._captures, self._parameters = captures, parameters
        self.mean, self.covariance = np.zeros(0), np.zeros((0, 0))
        self.time, self.phase = np.nan, 0.0
        self._oscillator = Oscillator(parameters, 1)

    def begin(self, time: float, step: float) -> None:
        self.time, self._oscillator = time, Oscillator(self._parameters, step)

    def span(self, part: Part) -> slice:
        first = 0 if part is self.paths else len(self.paths) * self.paths.width
        return slice(first, first + len(part) * part.width)

    def states(self, part: Part, vectors: RealArray | None = None) -> RealArray:
        """Return a view of a part's entries in the mean, or in other vectors: (..., members, width)."""
        vectors = self.mean if vectors is None else vectors
        return vectors[..., self.span(part)].reshape(*vectors.shape[:-1], len(part), part.width)

    def variances(self, part: Part) -> RealArray:
        return self.states(part, self.covariance.diagonal())

    def _times(self, blocks: Sequence[RealArray], matrix: RealArray) -> RealArray:
        """Multiply by the block-diagonal matrix that has these blocks for each part's members."""
        sizes, columns = (
            [len(part) * each.shape[-2] for part, each in zip(self._parts, blocks, strict=True)],
            matrix.shape[1],
        )
        result = np.empty((sum(sizes), columns))
        for part, each, out in zip(self._parts, blocks, (result[: sizes[0]], result[sizes[0] :]), strict=True):
            rows = matrix[self.span(part)].reshape(len(part), part.width, columns)
            np.matmul(each, rows, out=out.reshape(len(part), each.shape[-2], columns))
        return result

    def _move(self, elapsed: float) -> None:
        """x ← F x and P ← F P Fᵀ."""
        blocks = [part.transition(elapsed) for part in self._parts]
        self.mean = self._times(blocks, self.mean[:, None])[:, 0]
        self.covariance = self._times(blocks, self._times(blocks, self.covariance).T)
        self.time += elapsed

    def _turning(self) -> RealArray:
        return np.concatenate([part.turning(self.states(part)).ravel() for part in self._parts])

    def _phase_variance(self, elapsed: float) -> float:
        return 0.0 if self._captures else min(self._oscillator.noise * elapsed, 1)

    def predict(self, time: float) -> None:
        elapsed = time - self.time
        self._move(elapsed)
        _add_blocks(self.covariance, [part.noise(elapsed) for part in self._parts])
        self.covariance += self._phase_variance(elapsed) * np.outer(self._turning(), self._turning())

    def _rough_phases(self, looks: Looks, expected: ComplexArray, elapsed: RealArray) -> RealArray:
        """Return the common phase about which each block is linearised, from a scalar filter that can wrap."""
        match = np.sum(expected.conj() * looks.values, axis=(1, 2))
        if self._captures:
            return np.angle(match) - self.phase
        power = np.sum(abs(expected) ** 2, axis=(1, 2))
        unexplained = np.sum(abs(looks.values) ** 2, axis=(1, 2)) + power - 2 * abs(match)
        precisions = 2 * power / (1 + unexplained / max(expected[0].size - 1, 1))
        growths = self._oscillator.noise * np.diff(elapsed, prepend=0)
        phases, phase, variance = [], 0.0, 0.0
        for seen, precision, growth in np.stack([np.angle(match) - self.phase, precisions, growths], axis=1).tolist():
            variance = (variance + growth) / (1 + (variance + growth) * precision)
            phase += variance * precision * ((seen - phase + np.pi) % (2 * np.pi) - np.pi)
            phases.append(phase)
        return np.array(phases)

    def _linearise(self, looks: Looks, elapsed: RealArray) -> tuple[list[ComplexArray], ComplexArray, ComplexArray]:
        """Return what each part should give, H and H Q̃. A last column is left for the common phase."""
        blocks, taps, chains = looks.values.shape
        jacobian, driven = np.empty((2, blocks, taps, chains, len(self.mean) + 1), complex)
        expected = []
        for part in self._parts:
            on_taps = looks.gains[:, :, None] * (part.taps == np.arange(taps)[:, None])
            own, *matrices = part.observe(self.states(part), elapsed, looks.spreads, looks.beams)
            expected.append(on_taps @ own.swapaxes(1, 2))
            for whole, each in zip((jacobian, driven), matrices, strict=True):
                columns = on_taps.repeat(part.width, axis=2)[:, :, None]
                np.multiply(each.reshape(blocks, 1, chains, -1), columns, out=whole[..., self.span(part)])
        return expected, jacobian, driven

    def update(self, looks: Looks, clutter: ComplexArray, step: float) -> Update | None:
        """`clutter` is the covariance of the cells outside the state. Returns None if the blocks must be split."""
        if np.isnan(self.time):
            self.begin(looks.times[0] - step, step)
        if looks.times[0] - self.time > _LONGEST_STEP * step:
            self.predict(looks.times[0])
        elapsed, size, (blocks, taps, chains) = looks.times - self.time, len(self.mean), looks.values.shape
        (specular, diffuse), jacobian, driven = self._linearise(looks, elapsed)
        expected = specular + diffuse
        phases = self._rough_phases(looks, expected, elapsed)
        values = looks.values * np.exp(-1j * (self.phase + phases))[:, None, None]
        if self._captures:
            wander, turned, innovations = np.full(blocks, _CAPTURE_PHASE_VARIANCE), 1j * values, values - expected
        else:
            wander, turned = self._oscillator.noise * elapsed, 1j * expected
            innovations = values - expected + turned * phases[:, None, None]
        jacobian[..., size], driven[..., size] = turned, turned * wander[:, None, None]

        # C = H (P + Q̃), and S = H Cᵀ + R = L Lᵀ. Only the lower triangle of S is right, and only that is read.
        rows, cross = (
            _real_rows(each.reshape(blocks * taps, chains, -1)).reshape(-1, size + 1) for each in (jacobian, driven)
        )
        cross[:, :size] += rows[:, :size] @ self.covariance
        spread, noise = rows @ cross.T, (clutter + np.eye(chains)).reshape(-1, chains, chains) / 2
        _add_blocks(spread, [np.concatenate([_real_rows(noise), _real_rows(1j * noise)], axis=2)])
        root = np.linalg.cholesky(spread)
        errors = _real_rows(innovations.reshape(blocks * taps, chains)).ravel()
        white = solve_triangular(root, errors, lower=True, check_finite=False).reshape(blocks, 1, -1)
        energies = np.sum(white**2, axis=(1, 2)) / 2
        if blocks > 2 and energies.mean() > taps * chains * self._parameters.split_nis:
            return None
        gain = solve_triangular(root, cross, lower=True, check_finite=False)

        by_block = gain.reshape(blocks, -1, size + 1)
        corrections = (white @ by_block)[:, 0]
        changes, ahead = np.cumsum(corrections, axis=0), looks.ends - self.time
        means, own = self.mean + changes[:, :size], self.span(self.paths)
        common = self.phase + changes[:, size] + (phases if self._captures else 0)
        explained = (jacobian[..., own] @ changes[:, None, own, None])[..., 0] + turned * changes[:, size, None, None]
        on_paths, on_cells = (part.channels(self.states(part, means), ahead, taps) for part in self._parts)
        channels = (on_paths + on_cells) * (1 if self._captures else np.exp(1j * common)[:, None, None])
        path_states = self.states(self.paths, means) @ self.paths.transition(ahead).swapaxes(1, 2)

        self.mean = means[-1].copy()
        self._settle(gain, elapsed[-1], wander[-1])
        if not self._captures:
            self.phase = common[-1] % (2 * np.pi)
            self._oscillator.note_innovations(expected, _own_innovations(root, white, taps))
            self._learn_oscillator(corrections[:, size], by_block[..., size], wander[-1], elapsed[-1], step)
        if (measured := looks.measured).any():
            self._learn_motion(corrections[measured], by_block[measured], elapsed[measured], step)
        return Update(channels, on_paths, path_states, common, energies, innovations + diffuse - explained)

    def _settle(self, gain: RealArray, elapsed: float, wander: float) -> None:
        """P ← F (P + Q̃ − GᵀG) Fᵀ. What stays unknown of the oscillator's phase becomes part of the channel's."""
        _add_blocks(self.covariance, [-part.noise(-elapsed) for part in self._parts])
        if self._captures:
            self.covariance -= gain[:, :-1].T @ gain[:, :-1]
        else:
            turning = self._turning()
            folded = gain[:, :-1] + np.outer(gain[:, -1], turning)
            self.covariance -= folded.T @ folded - np.outer(wander * turning, turning)
        self._move(elapsed)
        self.covariance = (self.covariance + self.covariance.T) / 2
        if self._captures:
            self._fix_common_phase()

    def _fix_common_phase(self) -> None:
        """No capture tells the channel's own phase. It is defined as the estimate's, or its variance would grow."""
        signatures, taps = self.signatures()
        overlaps = np.sum(self.channel()[taps] * signatures.T.conj(), axis=1)
        outputs = [part.coefficients(self.states(part)) for part in self._parts]
        row = (1j * overlaps).view(float) @ self._times(outputs, np.eye(len(self.mean)))
        cross = self.covariance @ row
        self.covariance -= np.outer(cross, cross) / (1.001 * row @ cross + 1e-300)

    def _learn_oscillator(
        self, corrections: RealArray, gains: RealArray, wander: float, elapsed: float, step: float
    ) -> None:
        self._oscillator.learn(corrections, np.sum(gains**2, axis=1), wander, step)
        drift = corrections.sum() / (elapsed + self._parameters.drift_memory * step)
        self.paths.dopplers(self.states(self.paths))[:] += drift
        self.diffuse.dopplers += drift

    def _learn_motion(self, corrections: RealArray, gains: RealArray, elapsed: RealArray, step: float) -> None:
        paths, diffuse = self.paths, self.diffuse
        forward = paths.transition(elapsed).swapaxes(1, 2)  # to each block's own time
        moved = gains[..., self.span(paths)].reshape(len(gains), -1, paths.width) @ forward
        reductions = np.sum(moved.reshape(*gains.shape[:2], len(paths), paths.width) ** 2, axis=1)
        paths.learn(
            self.states(paths), self.variances(paths), self.states(paths, corrections) @ forward, reductions, step
        )
        squares, reductions = (
            self.states(diffuse, each) for each in (corrections**2, np.einsum("brs,brs->bs", gains, gains))
        )
        diffuse.learn(self.states(diffuse), self.variances(diffuse), squares, reductions, step)

    def signatures(self) -> tuple[ComplexArray, IntArray]:
        """Return the vectors (elements, count) that span the estimate's error, and the tap of each."""
        own = self.paths.signatures(self.states(self.paths), self.states(self.paths))
        vectors = np.concatenate([own.reshape(-1, own.shape[-1]).T, self.diffuse.vectors], axis=1)
        return vectors, np.concatenate([self.paths.taps.repeat(own.shape[1]), self.diffuse.taps])

    def coefficient_covariance(self, ahead: float) -> ComplexArray:
        """Return the covariance of the error's coefficients on the signatures, so many symbols ahead."""
        outputs = [part.coefficients(self.states(part)) for part in self._parts]
        pairs = list(zip(outputs, self._parts, strict=True))
        blocks = [each @ part.transition(ahead) for each, part in pairs]
        real = self._times(blocks, self._times(blocks, self.covariance).T)
        _add_blocks(real, [each @ part.noise(ahead) @ each.swapaxes(1, 2) for each, part in pairs])
        turning = self._times(outputs, self._turning()[:, None])[:, 0].view(complex)
        covariance = real[::2, ::2] + real[1::2, 1::2] + 1j * (real[1::2, ::2] - real[::2, 1::2])
        return covariance + np.outer(self._phase_variance(ahead) * turning, turning.conj())

    def channel(self, ahead: float = 0.0) -> ComplexArray:
        """Return the estimate (taps, elements) so many symbols ahead, without the oscillator's phase."""
        first, second = (part.channels(self.states(part)[None], np.array([ahead]), self._taps) for part in self._parts)
        return (first + second)[0]

    def insert(self, at: int, mean: RealArray, variances: RealArray) -> None:
        """Make room for states that a part has just added."""
        covariance = np.diag(np.insert(np.zeros(len(self.mean)), at, variances))
        halves = (slice(0, at), slice(0, at)), (slice(at + len(mean), None), slice(at, None))
        for rows, old_rows in halves:
            for columns, old_columns in halves:
                covariance[rows, columns] = self.covariance[old_rows, old_columns]
        self.mean, self.covariance = np.insert(self.mean, at, mean), covariance

    def remove(self, part: Part, gone: BoolArray) -> None:
        if gone.any():
            kept = np.delete(np.arange(len(self.mean)), self.states(part, np.arange(len(self.mean)))[gone].ravel())
            self.mean, self.covariance = self.mean[kept], self.covariance[kept][:, kept]
            part.keep(~gone)
