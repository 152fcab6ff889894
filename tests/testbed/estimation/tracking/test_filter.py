"""The filter against Table I as printed, against filterpy, and against what must always hold."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as Filterpy
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

from calibration.fading import GaussMarkovFading, SmoothFading
from drivers import Frame
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilots import Pilots
from testbed.estimation.tracking.kalman import KalmanFilter
from testbed.estimation.tracking.model import ChannelModel
from testbed.estimation.tracking.tracker import Tracker
from tests.support import gaussian, kasami, sector

ELEMENTS, CHAINS, USERS, ALPHA, BLOCK, AMPLITUDE = 6, 2, 2, 0.99, 5, 3.0
TAPS = np.array([0.6 * sector(ELEMENTS, -20, 10), 0.4 * sector(ELEMENTS, 25, 40)])
INTERFERENCE = np.eye(ELEMENTS) + 50 * sector(ELEMENTS, -55, -45)
PRIOR = block_diag(*[*TAPS] * USERS)
CODES = kasami()[:, -USERS:].astype(complex)


def frames():
    """Two frames with 23 symbols lost between them."""
    random = np.random.default_rng(0)
    return [
        Frame(
            sequence=0,
            start=start,
            samples=5 * gaussian(random, 40, CHAINS),
            weights=gaussian(random, 8, ELEMENTS, CHAINS),
            block=BLOCK,
        )
        for start in (0, 63)
    ]


def symbols():
    """Yield the air time, Ψᴴ, the noise covariance and the chains' outputs, or Nones in the gap."""
    seen = {frame.start + n: (frame.weights[n // BLOCK], frame.samples[n]) for frame in frames() for n in range(40)}
    for time in range(103):
        if time not in seen:
            yield time, None, None, None
            continue
        beams, outputs = seen[time]
        pilots = AMPLITUDE * np.array([CODES[(time - tap) % 63, user] for user in range(USERS) for tap in (0, 1)])
        yield time, np.kron(pilots, beams.conj().T), beams.conj().T @ INTERFERENCE @ beams, outputs


def tracked(fading):
    model = ChannelModel(TAPS, INTERFERENCE, USERS, fading, rank_cut=1e-15)
    tracker = Tracker(model, KnownSignal(Pilots(CODES), 2, AMPLITUDE))
    rows = [tracker.process(frame)[0] for frame in frames()]
    times, channels, errors = (
        np.concatenate([getattr(r, name) for r in rows]) for name in ("symbols", "channels", "errors")
    )
    return times, channels.reshape(len(times), -1), errors


def real(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def test_estimates_equal_a_literal_full_size_table_one():
    estimate, covariance, history = np.zeros(len(PRIOR), complex), PRIOR, []
    for _, rows, noise, outputs in symbols():
        if rows is not None:
            gain = covariance @ rows.conj().T @ np.linalg.inv(rows @ covariance @ rows.conj().T + noise)
            estimate = estimate + gain @ (outputs - rows @ estimate)
            covariance = (np.eye(len(PRIOR)) - gain @ rows) @ covariance
        history.append((estimate, covariance.trace().real / USERS))
        estimate, covariance = ALPHA * estimate, ALPHA**2 * covariance + (1 - ALPHA**2) * PRIOR
    times, channels, errors = tracked(GaussMarkovFading(ALPHA))
    np.testing.assert_allclose(channels, [history[time][0] for time in times], rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors, [history[time][1] for time in times], rtol=1e-8)


@pytest.mark.parametrize(
    ("fading", "motion"),
    [
        (GaussMarkovFading(ALPHA), np.array([[ALPHA]])),
        (SmoothFading(0.004, 0.3), expm(2 * np.pi * 0.004 * np.array([[0, 1], [-1, -0.6]]))),
    ],
)
def test_estimates_equal_filterpys_on_the_real_embedding(fading, motion):
    order, size = len(motion), len(PRIOR)
    peer, history = Filterpy(2 * order * size, 2 * CHAINS), []
    peer.F, peer.P = real(np.kron(motion, np.eye(size))), real(np.kron(np.eye(order), PRIOR)) / 2
    peer.Q = real(np.kron(np.eye(order) - motion @ motion.T, PRIOR)) / 2
    for _, rows, noise, outputs in symbols():
        peer.predict()
        if rows is not None:
            seen = np.concatenate([outputs.real, outputs.imag])[:, None]
            peer.update(seen, real(noise) / 2, real(np.kron(np.eye(1, order), rows)))
        history.append(peer.x[:size, 0] + 1j * peer.x[order * size :, 0][:size])
    times, channels, _ = tracked(fading)
    np.testing.assert_allclose(channels, np.array(history)[times], rtol=0, atol=1e-8)


def updated(kalman, start, pilots, weights, elements):
    projection = kalman.model.project(weights)
    kalman.update(start, pilots, projection, projection.whiten(elements @ weights.conj()))
    return kalman


def fresh(alpha=ALPHA):
    return KalmanFilter(ChannelModel(TAPS, INTERFERENCE, USERS, GaussMarkovFading(alpha)))


def assert_is_a_covariance(matrix):
    np.testing.assert_array_equal(matrix, matrix.conj().T)
    values = np.linalg.eigvalsh(matrix)
    assert -1e-10 < values[0] <= values[-1] < 1 + 1e-9


seeds = st.integers(0, 2**32)


@given(seeds, st.floats(-20, 100), st.sampled_from([0.01, 0.9, 0.9999, 1.0]), st.integers(1, 6), st.booleans())
def test_covariance_stays_hermitian_and_positive_semidefinite(seed, snr_db, alpha, chains, repeat_a_beam):
    random, kalman = np.random.default_rng(seed), fresh(alpha)
    for start in range(0, 120, 10):
        weights = gaussian(random, ELEMENTS, chains)
        weights[:, -1] = weights[:, 0 if repeat_a_beam else -1]
        updated(kalman, start, 10 ** (snr_db / 20) * gaussian(random, 7, USERS, 2), weights, np.zeros((7, ELEMENTS)))
    assert_is_a_covariance(kalman.uncertainty.matrix)


def test_covariance_is_still_one_after_100_000_symbols():
    random, kalman = np.random.default_rng(0), fresh(0.9999)
    for start in range(0, 100_000, 20):
        pilots = 300 * gaussian(random, 20, USERS, 2)
        updated(kalman, start, pilots, gaussian(random, ELEMENTS, CHAINS), np.zeros((20, ELEMENTS)))
    assert_is_a_covariance(kalman.uncertainty.matrix)


@given(seeds)
def test_mixing_or_rescaling_the_beams_changes_nothing(seed):
    random = np.random.default_rng(seed)
    pilots, weights, elements = (
        gaussian(random, 9, USERS, 2),
        gaussian(random, ELEMENTS, 3),
        gaussian(random, 9, ELEMENTS),
    )
    mixed = weights @ (gaussian(random, 3, 3) + 3 * np.eye(3)) * 10 ** random.uniform(-4, 4, 3)
    first, second = (updated(fresh(), 0, pilots, each, elements) for each in (weights, mixed))
    np.testing.assert_allclose(second.state, first.state, atol=1e-8)
    np.testing.assert_allclose(second.uncertainty.matrix, first.uncertainty.matrix, atol=1e-8)
