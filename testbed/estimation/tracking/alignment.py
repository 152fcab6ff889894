"""Joining a capture, which has its own timing and phases, to the channel tracked so far."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray, RealArray, adjoint
from drivers.waveform.known import KnownSignal
from testbed.estimation.projection import Projection
from testbed.estimation.tracking.kalman import KalmanFilter


@dataclass(frozen=True, eq=False)
class Alignment:
    shift: int  # symbols
    phases: ComplexArray  # (users,), of modulus 1
    variances: RealArray  # of the phases, in rad²
    cost: float  # minus the log-likelihood


def align(
    kalman: KalmanFilter, signal: KnownSignal, frame: Frame, projection: Projection, white: ComplexArray
) -> Alignment:
    """Find the likeliest symbol shift and user phases, and widen the filter's covariance by the phases' doubt.

    The receiver finds timing by the energy on all taps, which cannot tell neighbouring shifts apart while the
    first or last tap is weak. The prediction can, so tap 0 stays tap 0.
    """
    model = kalman.model
    kalman.predict(frame.start - 1)
    candidates = []
    for shift in sorted(range(1 - model.taps, model.taps), key=abs):
        regressors, known = signal.of(frame, shift)
        candidates.append(_fit(kalman, shift, regressors[known], projection, white[known]))
    best = min(candidates, key=lambda candidate: candidate.cost)
    turning = kalman.state.reshape(-1, model.users, model.rank)
    directions = np.einsum("pkr,kj->pkrj", turning, np.diag(np.sqrt(best.variances))).reshape(-1, model.users)
    kalman.uncertainty = replace(
        kalman.uncertainty, matrix=kalman.uncertainty.matrix + directions @ adjoint(directions)
    )
    return best


def _fit(
    kalman: KalmanFilter, shift: int, regressors: ComplexArray, projection: Projection, white: ComplexArray
) -> Alignment:
    model, outputs = kalman.model, len(projection.gain)
    flat = regressors.reshape(len(regressors), -1)
    noise = np.linalg.pinv(adjoint(flat) @ flat, hermitian=True)
    measured = noise @ (adjoint(flat) @ white)
    cost = float(np.sum(abs(white - flat @ measured) ** 2))
    by_tap = np.concatenate([projection.gain * (model.tap_of == tap) for tap in range(model.taps)])
    phases, variances = np.ones(model.users, complex), np.zeros(model.users)
    for user in range(model.users):
        states, taps = (slice(user * size, (user + 1) * size) for size in (model.rank, model.taps))
        expected, seen = by_tap @ kalman.state[states], measured[taps].ravel()
        spread = by_tap @ kalman.uncertainty.matrix[states, states] @ adjoint(by_tap)
        precision = np.linalg.pinv(spread + np.kron(noise[taps, taps], np.eye(outputs)), hermitian=True)
        agreement = expected.conj() @ precision @ seen
        strength = (expected.conj() @ precision @ expected).real
        cost += (seen.conj() @ precision @ seen).real + strength - 2 * abs(agreement)
        phases[user], variances[user] = np.exp(1j * np.angle(agreement)), 1 / max(2 * strength, 1.0)
    return Alignment(shift, phases, variances, cost)
