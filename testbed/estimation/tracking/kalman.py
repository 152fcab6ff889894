"""The paper's Table I, several symbols at a time.

Covariances never depend on the samples, so an update is split in two: `Riccati.observe` turns pilots and beams
into a Step, and `Step.apply` uses it on samples. A planner makes the steps ahead, and the filter reuses them.

For a state z with covariance P one symbol before M whitened observations y_s = H_s z_s + n_s, let f_s be the
channel's row of the transition over s symbols, and C and c the covariances that fading adds among the
observed z_s and between them and the last. With G_s = f_s ⊗ H_s,

    E = G P Gᴴ + C ∘ (H Hᴴ) + I,    X = F_M P Gᴴ + c ⊗ Hᴴ,    P' = F_M P F_Mᵀ + Q_M − X E⁻¹ Xᴴ,

which equals M rounds of Table I, at the price of one Cholesky factor.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import zgemm, ztrmm
from scipy.linalg.lapack import zpotrf, ztrtri

from calibration.fading import Fading
from drivers.support.numerics import ComplexArray, RealArray, adjoint, raise_eigenvalues
from testbed.estimation.projection import Projection
from testbed.estimation.tracking.model import ChannelModel

_OBSERVATIONS_PER_STEP = 36  # beyond this the cubic cost outgrows the calls saved
SHORTEST_LONG_DWELL = 32
_LONG_DWELL_DRIFT = 0.5
STEPS_BETWEEN_REPAIRS = 4096
_FIRST_SYMBOLS = 32  # the error falls so fast here that a block's mean would misstate the curve at its end


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error covariance after the symbol at `time`. It is never changed in place."""

    matrix: ComplexArray
    time: int
    steps: int = 0


@dataclass(frozen=True, eq=False)
class _Motion:
    transition: RealArray  # F_M
    new: RealArray  # Q_M
    reach: RealArray  # f, (observations, order)
    among: RealArray  # C, (observations, observations)
    to_last: RealArray  # c, (observations, order)


@dataclass(frozen=True, eq=False)
class Step:
    """All that an update does to the estimate."""

    symbols: int
    transition: RealArray  # over the gap before it and the step itself
    observation: ComplexArray  # predicts the observations from the state before the gap
    whitening: ComplexArray  # of the innovations
    gain: ComplexArray  # (observations, states), for whitened innovations, conjugated
    correlator: ComplexArray | None  # (correlations, symbols), for a long dwell

    def apply(self, state: ComplexArray, samples: ComplexArray) -> tuple[ComplexArray, float]:
        """Return the new state and the squared whitened innovation, for whitened samples (symbols, outputs)."""
        observed, unexplained = samples, 0.0
        if self.correlator is not None:
            observed = self.correlator @ samples
            unexplained = float(np.vdot(samples, samples).real) - float(np.vdot(observed, observed).real)
        innovation = self.whitening @ (observed.ravel() - self.observation @ state)
        conjugate = innovation.conj()
        return advance(self.transition, state) + (conjugate @ self.gain).conj(), (
            conjugate @ innovation
        ).real + unexplained

    @property
    def log_determinant(self) -> float:
        """Of the innovations' covariance."""
        return -2 * float(np.log(self.whitening.diagonal().real).sum())


def advance(transition: RealArray, values: ComplexArray) -> ComplexArray:
    """Return (F ⊗ I) @ values."""
    if len(transition) == 1:
        return transition[0, 0] * values
    return (transition @ values.reshape(len(transition), -1)).reshape(values.shape)


@lru_cache(maxsize=256)
def fading_over(fading: Fading, symbols: int) -> tuple[RealArray, RealArray]:
    return fading.over(symbols)


@lru_cache(maxsize=128)
def symbol_motion(fading: Fading, symbols: int, outputs: int) -> _Motion:
    moves = [fading_over(fading, lag) for lag in range(symbols + 1)]
    among = np.zeros((symbols, symbols))
    for early in range(symbols):
        for late in range(early, symbols):
            among[early, late] = among[late, early] = moves[late - early][0][0] @ moves[early + 1][1][:, 0]
    reach = np.array([moves[place + 1][0][0] for place in range(symbols)])
    to_last = np.array([moves[symbols - place - 1][0] @ moves[place + 1][1][:, 0] for place in range(symbols)])
    by_output = np.kron(among, np.ones((outputs, outputs)))
    return _Motion(*moves[symbols], reach.repeat(outputs, axis=0), by_output, to_last.repeat(outputs, axis=0))


@lru_cache(maxsize=128)
def _mean_motion(fading: Fading, symbols: int, observations: int) -> _Motion:
    """The motion for observations that all see the channel's mean over the dwell."""
    times = np.round((np.arange(16) + 0.5) * symbols / 16 + 0.5).astype(int).tolist()
    new = [fading.over(time)[1][:, 0] for time in times]
    among = np.mean(
        [fading_over(fading, abs(times[a] - times[b]))[0][0] @ new[min(a, b)] for a in range(16) for b in range(16)]
    )
    reach = np.mean([fading.over(time)[0][0] for time in times], axis=0)
    to_last = np.mean([fading.over(symbols - time)[0] @ each for time, each in zip(times, new, strict=True)], axis=0)
    rows = (observations, 1)
    return _Motion(
        *fading.over(symbols),
        np.tile(reach, rows),
        np.full((observations, observations), among),
        np.tile(to_last, rows),
    )


class Riccati:
    """The covariance recursion of one model."""

    def __init__(self, model: ChannelModel, long_dwell: bool = True) -> None:
        self.model, self._long_dwell = model, long_dwell
        self._shortest_dwell = max(SHORTEST_LONG_DWELL, 4 * model.users * model.taps)

    def prior(self, time: int) -> Uncertainty:
        return Uncertainty(np.eye(self.model.size * self.model.fading.order, dtype=complex), time)

    def predict(self, before: Uncertainty, time: int) -> Uncertainty:
        if time == before.time:
            return before
        return Uncertainty(
            self._spread(before.matrix, *fading_over(self.model.fading, time - before.time)), time, before.steps
        )

    def _spread(self, covariance: ComplexArray, transition: RealArray, new: RealArray) -> ComplexArray:
        size, order = self.model.size, len(transition)
        if order == 1:
            spread = transition[0, 0] ** 2 * covariance
            spread.ravel()[:: size + 1] += new[0, 0]
            return spread
        blocks = transition @ advance(transition, covariance).reshape(order * size, order, size)
        diagonal = np.arange(size)
        blocks.reshape(order, size, order, size)[:, diagonal, :, diagonal] += new
        return blocks.reshape(covariance.shape)

    def observe(
        self, before: Uncertainty, start: int, pilots: ComplexArray, projection: Projection
    ) -> tuple[list[Step], Uncertainty]:
        """Return the steps for pilots (symbols, users, taps) from air time `start`, and the covariance after."""
        count, outputs = len(pilots), len(projection.gain)
        dwell = self._dwell(pilots, projection) if self._long_dwell and count >= self._shortest_dwell else 0
        pieces = -(-count // (dwell or max(1, _OBSERVATIONS_PER_STEP // max(outputs, 1))))
        steps = []
        for piece in range(pieces):
            first, end = piece * count // pieces, (piece + 1) * count // pieces
            step, before = self._step(before, start + first, pilots[first:end], projection, bool(dwell))
            steps.append(step)
        return steps, before

    def mean_error(self, before: Uncertainty, steps: list[Step]) -> float | None:
        """Return tr(P) / K averaged over every symbol of gapless steps, where the steps still tell it."""
        model = self.model
        if model.fading.order > 1 or model.fading.coherence_symbols < 4 or any(s.correlator is not None for s in steps):
            return None
        if before.time < _FIRST_SYMBOLS:
            return None
        total = model.powers.sum() / model.users + model.power_cut
        kept, error, errors = fading_over(model.fading, 1)[0][0, 0] ** 2, model.error(before.matrix), []
        for step in steps:
            # Row s of the gain is symbol s's own gain, decayed to the end of the step.
            learned = (abs(step.gain) ** 2 @ model.powers).reshape(step.symbols, -1).sum(axis=1) / model.users
            decay = kept ** np.arange(1, step.symbols + 1)
            errors.append(total + decay * (error - total - np.cumsum(learned) / decay[-1]))
            error = errors[-1][-1]
        return float(np.concatenate(errors).mean())

    def _dwell(self, pilots: ComplexArray, projection: Projection) -> int:
        """Return the longest stretch that one update may serve, or 0.

        The rule: x = (channel's drift over the stretch) × (SNR of its correlation in the best direction) ≤ 0.5.
        The error then exceeds the exact filter's by about x² / 45, which is 0.03 dB.
        """
        if not projection.gain.size:
            return 0
        snr = np.mean(abs(pilots) ** 2) * np.linalg.norm(projection.gain, 2) ** 2
        pieces = 1
        while (dwell := -(-len(pilots) // pieces)) >= self._shortest_dwell:
            transition, _ = fading_over(self.model.fading, dwell)
            if 2 * (1 - transition[0, 0]) * dwell * snr <= _LONG_DWELL_DRIFT:
                return dwell
            pieces += max(1, pieces // 2)
        return 0

    def _step(
        self, before: Uncertainty, start: int, pilots: ComplexArray, projection: Projection, correlate: bool
    ) -> tuple[Step, Uncertainty]:
        model, count, gap = self.model, len(pilots), start - 1 - before.time
        correlator = None
        if correlate:
            orthonormal, triangle = np.linalg.qr(pilots.reshape(count, -1))
            correlator, pilots = adjoint(orthonormal), triangle.reshape(-1, model.users, model.taps)
            motion = _mean_motion(model.fading, count, len(pilots) * len(projection.gain))
        else:
            motion = symbol_motion(model.fading, count, len(projection.gain))
        measured = (pilots.take(model.tap_of, axis=2)[:, None] * projection.gain[:, None, :]).reshape(-1, model.size)
        observation = _outer_rows(motion.reach, measured)
        covariance = self.predict(before, start - 1).matrix
        if before.steps % STEPS_BETWEEN_REPAIRS == STEPS_BETWEEN_REPAIRS - 1:
            covariance = raise_eigenvalues(covariance)
        try:
            whitening, gain, after = self._update(covariance, measured, observation, motion)
        except np.linalg.LinAlgError:
            # Only rounding at an extreme SNR gets here; a floor at the rounding's own size mends it.
            whitening, gain, after = self._update(raise_eigenvalues(covariance, 1e-13), measured, observation, motion)
        transition = motion.transition
        if gap:
            over_gap = fading_over(model.fading, gap)[0]
            transition, observation = transition @ over_gap, _outer_rows(motion.reach @ over_gap, measured)
        step = Step(count, transition, observation, whitening, gain, correlator)
        return step, Uncertainty(after, start + count - 1, before.steps + 1)

    def _update(
        self, covariance: ComplexArray, measured: ComplexArray, observation: ComplexArray, motion: _Motion
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        after = self._spread(covariance, motion.transition, motion.new)
        count = len(measured)
        if not count:
            return np.zeros((0, 0), complex), observation, after
        # BLAS is column-major: it is handed transposes, which cost nothing, and conjugates as it multiplies.
        seen = observation @ covariance
        innovations = zgemm(1, measured.T, measured.T, trans_a=2)
        innovations *= motion.among
        innovations = zgemm(1, observation.T, seen.T, 1, innovations, trans_a=2, overwrite_c=1)
        innovations.T.ravel()[:: count + 1] += 1
        factor, failed = zpotrf(innovations, lower=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The innovations' covariance is not positive definite.")
        inverse, _ = ztrtri(factor, lower=0, overwrite_c=1)
        cross = _outer_rows(motion.to_last, measured)
        if len(motion.transition) == 1:
            seen *= motion.transition[0, 0]
            cross += seen
        else:
            cross += (motion.transition @ seen.reshape(count, len(motion.transition), -1)).reshape(count, -1)
        gain = ztrmm(1, inverse, cross.T, side=1, overwrite_b=1)
        # Half of P', then added to its own adjoint: Hermitian to the last bit, however long the run.
        half = zgemm(-0.5, gain, gain, 0.5, after.T, trans_b=2, overwrite_c=1)
        after = half.T + np.conjugate(half, order="C")
        return inverse.T, gain.T, after


def _outer_rows(factors: RealArray, rows: ComplexArray) -> ComplexArray:
    """Return the matrix whose row i is factors[i] ⊗ rows[i]."""
    if factors.shape[1] == 1:
        return (rows.view(float) * factors).view(complex)
    return (factors[:, :, None] * rows[:, None, :]).reshape(len(rows), factors.shape[1] * rows.shape[1])


class KalmanFilter:
    """The estimate and its covariance, after the symbol at `uncertainty.time`."""

    def __init__(self, model: ChannelModel, long_dwell: bool = True, time: int = -1) -> None:
        self.model, self.riccati = model, Riccati(model, long_dwell)
        self.uncertainty = self.riccati.prior(time)
        self.state = np.zeros(len(self.uncertainty.matrix), complex)

    def update(
        self, start: int, pilots: ComplexArray, projection: Projection, samples: ComplexArray
    ) -> tuple[float, list[Step]]:
        """Predict up to `start` and use whitened samples (symbols, outputs). Returns the innovations' energy."""
        steps, self.uncertainty = self.riccati.observe(self.uncertainty, start, pilots, projection)
        return self.apply(steps, samples), steps

    def apply(self, steps: list[Step], samples: ComplexArray) -> float:
        """Move the estimate alone, by steps that were made ahead."""
        energy, first = 0.0, 0
        for step in steps:
            self.state, part = step.apply(self.state, samples[first : first + step.symbols])
            energy, first = energy + part, first + step.symbols
        return energy

    def forecast(self, time: int) -> ComplexArray:
        """Return the state predicted for a later time."""
        return advance(fading_over(self.model.fading, time - self.uncertainty.time)[0], self.state)

    def predict(self, time: int) -> None:
        self.state, self.uncertainty = self.forecast(time), self.riccati.predict(self.uncertainty, time)
