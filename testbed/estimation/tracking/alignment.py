"""Joining a capture, which has its own timing and phases, to the channel tracked so far."""

from dataclasses import replace

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import adjoint
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilot_fit import Alignment, align
from testbed.estimation.projection import Projection
from testbed.estimation.tracking.kalman import KalmanFilter


def join(kalman: KalmanFilter, signal: KnownSignal, frame: Frame, projection: Projection) -> Alignment:
    """Find the likeliest symbol shift and user phases, and widen the filter's covariance by the phases' variance."""
    model, users = kalman.model, np.arange(kalman.model.users)
    kalman.predict(frame.start - 1)
    by_tap = np.concatenate([projection.gain * (model.tap_of == tap) for tap in range(model.taps)])
    states = kalman.state.reshape(-1, model.users, model.rank)
    own = kalman.uncertainty.matrix[: model.size, : model.size].reshape(*states.shape[1:] * 2)[users, :, users]
    found = align(signal, frame, projection.whiten(frame.samples), states[0] @ by_tap.T, by_tap @ own @ adjoint(by_tap))
    directions = np.einsum("pkr,kj->pkrj", states, np.diag(np.sqrt(found.variances))).reshape(-1, model.users)
    kalman.uncertainty = replace(
        kalman.uncertainty, matrix=kalman.uncertainty.matrix + directions @ adjoint(directions)
    )
    return found
