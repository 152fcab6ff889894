"""The compiled filter against a textbook extended Kalman filter with numerical Jacobians."""

import numpy as np
import pytest
from scipy.linalg import expm

from testbed.estimation.following import kernel
from testbed.estimation.following.belief import Belief, NewPath
from tests.support import gaussian

TAPS, ELEMENTS, PATHS, SPEED, SCATTER = 2, 6, 2, 0.2, 0.3
SIZE = TAPS * ELEMENTS


def believed(random):
    belief = Belief(TAPS, random.uniform(-5, 5, (ELEMENTS, 2)), captures=False)
    for turn in (0.3, -0.1):
        belief.add_path(
            NewPath(gaussian(random, TAPS), 0.1, turn, 1e-3, random.uniform(-0.5, 0.5, 2), np.full(2, 0.02))
        )
    belief.add_scatter(SCATTER, SPEED)
    belief.state.levels[0, [kernel.SPIN, kernel.AGE]] = 0, np.inf  # too old to adapt
    belief.state.mean[: 4 * SIZE] = 0.1 * random.standard_normal(4 * SIZE)
    return belief


def channel_of(state, offsets):
    channel = state[: 2 * SIZE].view(complex).reshape(TAPS, ELEMENTS).copy()
    for path in state[4 * SIZE :].reshape(PATHS, -1):
        channel += np.outer(path[:4].view(complex), np.exp(1j * offsets @ path[5:7])) / np.sqrt(ELEMENTS)
    return channel


def jacobian_of(function, state):
    return np.array([function(state + step) - function(state - step) for step in 1e-6 * np.eye(len(state))]).T / 2e-6


def test_one_block_equals_the_textbook_filter(monkeypatch):
    monkeypatch.setattr("testbed.estimation.following.belief._ON_STREAMS", kernel.Paces(0.0, 0.0, 0.0, 0.0, 0.0))
    random = np.random.default_rng(0)
    belief, steps, noise = believed(random), 1.5, np.array([0.02, 0.05])
    state, covariance, offsets = belief.state.mean.copy(), belief.state.covariance.copy(), belief.state.offsets
    levels, powers = np.exp(belief.state.levels[1:, :3]), belief.state.powers[1:].copy()
    damped = expm(np.array([[0, 1], [-(SPEED**2), -2 * SPEED]]) * steps)

    def move(state):
        scatter, paths = damped @ state[: 4 * SIZE].reshape(2, -1), state[4 * SIZE :].reshape(PATHS, -1).copy()
        for path, level in zip(paths, levels, strict=True):
            path[:4].view(complex)[:] *= np.exp((1j * path[4] - level[0] / 2) * steps)
            path[5:7] += steps * path[7:]
        return np.append(scatter, paths)

    stationary, new = np.diag([1, SPEED**2]) * SCATTER / 2, np.zeros_like(covariance)
    new[: 4 * SIZE, : 4 * SIZE] = np.kron(stationary - damped @ stationary @ damped.T, np.eye(2 * SIZE))
    for first, level, power in zip(4 * SIZE + 9 * np.arange(PATHS), levels, powers, strict=True):
        own = new[first : first + 9, first : first + 9]
        own[:4, :4] = np.diag((1 - np.exp(-level[0] * steps)) * (power + 1e-3 * power.sum()).repeat(2) / 2)
        own[4, 4] = level[1] * steps
        own[5:, 5:] = level[2] * np.kron([[steps**3 / 3, steps**2 / 2], [steps**2 / 2, steps]], np.eye(2))
    transition, state = jacobian_of(move, state), move(state)
    covariance = transition @ covariance @ transition.T + new

    beams = gaussian(random, 3, ELEMENTS)

    def measure(state):
        return (channel_of(state, offsets) @ beams.T).ravel().view(float)

    seen, rows = measure(state) + 0.3 * random.standard_normal(12), jacobian_of(measure, state)
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.diag(noise.repeat(6) / 2))
    state, covariance = state + gain @ (seen - measure(state)), covariance - gain @ rows @ covariance

    trail = belief.follow(
        np.array([steps]), np.zeros(1), beams[None], seen.view(complex).reshape(1, TAPS, 3), noise[None], 0
    )
    assert belief.state.mean == pytest.approx(state, abs=1e-7)
    assert belief.state.covariance == pytest.approx(covariance, abs=1e-7)
    assert trail.channels[0] == pytest.approx(channel_of(state, offsets), abs=1e-7)
    onto_elements = jacobian_of(lambda each: channel_of(each, offsets).ravel().view(float), state)
    assert belief.error(np.ones(ELEMENTS)) == pytest.approx(np.trace(onto_elements @ covariance @ onto_elements.T))


def test_moving_a_path_out_of_the_scatter_changes_neither_the_channel_nor_its_error():
    belief = believed(np.random.default_rng(1))
    channel, error = belief.channel(), belief.error(np.ones(ELEMENTS))
    belief.add_path(NewPath(np.array([1, 0.5j]), 0.2, 0.1, 1e-3, np.array([0.2, 0.1]), np.full(2, 0.05)))
    belief.move_from_scatter(PATHS)
    assert belief.channel() == pytest.approx(channel)
    assert belief.error(np.ones(ELEMENTS)) == pytest.approx(error)
