"""One user's channel as cells over delay modes and directions, each a sum of a few tones that fade.

A tone follows x ← exp(p) x + noise in each step, for its pole p. All cells share the poles, and each has its own power
on each. A cell keeps only its own covariance, so the cost is linear in the cells.
Arrays are (modes, directions, poles).
"""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint

_SHIFTS = np.array([-1.2, -0.7, -0.4, -0.22, -0.1, -0.03, 0, 0.03, 0.1, 0.22, 0.4, 0.7, 1.2])  # radians a step
_FIRST_POLES = np.append(1j * _SHIFTS - 0.2 * np.gradient(_SHIFTS), -1.5)  # the last is fixed, for what is too fast
_FIRST_SHARES = (abs(_FIRST_POLES) + 0.03) ** -0.5  # of a new cell's power; most channels are slow
_DAMPING = 0.001, 0.2  # the least and the most, in a step
_POLE_RATE = 0.08
_SPLIT_INTERVAL = 8  # soundings
_NARROWING = 0.7  # of a pole's damping, when it is split
_POWER_MEMORY = 60.0  # steps
_LEAST_POWER = 0.005  # of a cell, over one look's noise; it keeps every direction worth an occasional look


def _mixed(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    if axis == 0:
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return (matrix @ flat).reshape(len(matrix), *values.shape[1:])
    return (matrix @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)


class Cells:
    def __init__(self, directions: int) -> None:
        self.poles = _FIRST_POLES.copy()
        shape = 0, directions, len(self.poles)
        self.means, self.covariances = np.zeros(shape, complex), np.zeros((*shape, shape[2]), complex)
        # The priors are the variances that the tones would have without any look, which lag behind their powers.
        self.powers, self._priors, self._evidence = np.zeros((3, *shape))
        self._age = 0

    def values(self, steps: float = 0.0) -> ComplexArray:
        """Return the estimate so many steps ahead, (modes, directions)."""
        return self.means @ np.exp(self.poles * steps)

    def errors(self, steps: float = 0.0) -> RealArray:
        """Return its error's variance."""
        turns = np.exp(self.poles * steps)
        kept = (self.covariances.reshape(-1, len(turns) ** 2) @ np.outer(turns, turns.conj()).ravel()).real
        return kept.reshape(self.powers.shape[:2]) + self.powers @ (1 - abs(turns) ** 2)

    def _variances(self) -> RealArray:
        """Return a view of the covariances' diagonals."""
        return np.einsum("lnkk->lnk", self.covariances).real

    def predict(self, steps: float) -> None:
        """A tone whose power has risen is also less well known at once, so that a jump is soon learned."""
        variances, turns = self._variances(), np.exp(self.poles * steps)
        raised = np.maximum(self.powers / self._priors - 1, 0) * np.minimum(variances, self._priors)
        fresh = self.powers * (1 - abs(turns) ** 2)
        variances += raised
        self.means *= turns
        self.covariances *= np.outer(turns, turns.conj())
        variances += fresh
        self._priors = (self._priors + raised) * abs(turns) ** 2 + fresh

    def change_modes(self, change: ComplexArray, fresh: RealArray | float) -> None:
        """`change` takes the old modes to the new. What is new in a mode starts unknown, with the power `fresh`."""
        self._change(change, 0)
        unknown = fresh * np.maximum(1 - np.sum(abs(change) ** 2, axis=1), 0)
        new = unknown[:, None, None] * _FIRST_SHARES / _FIRST_SHARES.sum()
        self.powers += new
        self._priors += new
        self._variances()[:] += new

    def change_directions(self, change: ComplexArray) -> None:
        self._change(change, 1)

    def _change(self, change: ComplexArray, axis: int) -> None:
        shares, each = abs(change) ** 2, (self.powers, self._priors, self._evidence)
        self.means = _mixed(change, self.means, axis)
        self.covariances = _mixed(shares, self.covariances.view(float), axis).view(complex)
        self.powers, self._priors, self._evidence = (_mixed(shares, values, axis) for values in each)

    def update(self, beams: ComplexArray, values: ComplexArray) -> float:
        """Use values (modes, chains) = cells @ beamsᵀ + noise of variance 1. Returns the innovations' energy."""
        crosses = self.covariances @ np.ones(len(self.poles))
        spread = (beams * crosses.real.sum(axis=2)[:, None]) @ adjoint(beams) + np.eye(len(beams))
        innovations = values - self.values() @ beams.T
        given = np.concatenate([np.broadcast_to(beams, (len(values), *beams.shape)), innovations[..., None]], axis=2)
        solved = np.linalg.solve(spread, given)
        information = np.sum(beams.conj() * solved[..., :-1], axis=1).real
        self._last_step = self.means, crosses * (solved[..., -1] @ beams.conj())[..., None]
        self.means = self.means + self._last_step[1]
        self.covariances -= (crosses * information[..., None])[..., None] * crosses.conj()[..., None, :]
        return float(np.vdot(innovations, solved[..., -1]).real)

    def learn(self, steps: float, noise: float) -> None:
        """Learn from the last update, which came so many steps after the one before. `noise` is one look's."""
        self._learn_poles(_POLE_RATE / max(steps, 1))
        self._learn_powers(noise)
        if self._age % _SPLIT_INTERVAL == 0:
            self.move_a_pole()

    def last_update(self) -> tuple[ComplexArray, ComplexArray]:
        """Return what was predicted, and the corrections, each (modes, directions)."""
        return self._last_step[0].sum(axis=2), self._last_step[1].sum(axis=2)

    def _learn_poles(self, rate: float) -> None:
        """A pole moves by how much its tones had to be turned and stretched."""
        predicted, corrections = self._last_step
        sizes = np.sum(abs(predicted) ** 2, axis=(0, 1)) + 1e-300
        wanted = self.poles + rate * np.sum(corrections * predicted.conj(), axis=(0, 1)) / sizes
        damping = np.clip(-wanted.real, np.maximum(_DAMPING[0], -0.8 * self.poles.real), _DAMPING[1])
        self.poles[:-1] = (1j * wanted.imag - damping)[:-1]

    def move_a_pole(self) -> None:
        """Merge the pole that is least missed into its neighbour, and split the one whose tones fade the most.

        So the poles gather where the Doppler spectrum is, which their own small steps would take long to do.
        """
        poles, count = self.poles[:-1], len(self.poles)
        known = np.sum(self._priors - self._variances(), axis=(0, 1)).clip(0)[:-1]
        gaps = np.where(np.eye(len(poles)), np.inf, abs(poles[:, None] - poles))
        split = np.argmax(known * -poles.real)
        freed = np.argmin(np.where(np.arange(len(poles)) == split, np.inf, known * gaps.min(axis=1)))
        merging, halving, difference = np.eye(count), np.eye(count), np.zeros(count)
        merging[:, freed] = merging[:, gaps[freed].argmin()]
        halving[[split, freed], split], difference[[split, freed]] = 0.5, (1, -1)
        change = halving @ merging
        self.means, self.powers, self._priors = (each @ change.T for each in (self.means, self.powers, self._priors))
        self._evidence[..., [split, freed]] = self._evidence[..., [split]] / 2
        # The sum of the two halves is as well known as the tone was, and their difference not at all.
        unknown = self._priors[..., split, None, None] / 2 * np.outer(difference, difference)
        self.covariances = change @ self.covariances @ change.T + unknown
        damping = -poles[split].real
        poles[[split, freed]] = 1j * poles[split].imag + damping * np.array([1j - _NARROWING, -1j - _NARROWING])

    def _learn_powers(self, noise: float) -> None:
        """MacKay's rule: a power is the estimate's own, over the share of it that the looks determine."""
        self._age += 1
        known = np.clip(1 - self._variances() / self._priors, 0, 1)
        self._evidence = self._evidence * (1 - 1 / min(2 + 0.3 * self._age, _POWER_MEMORY)) + known
        excess = (abs(self.means) ** 2 / self._priors - known) / (self._evidence + 0.2)
        self.powers = np.maximum(self.powers * np.maximum(1 + excess, 0.5), _LEAST_POWER * noise / len(self.poles))
