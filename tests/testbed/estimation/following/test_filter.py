"""The follower's filter against a textbook's extended Kalman filter, and its Jacobians against finite differences."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from drivers import Geometry
from drivers.array.aperture import Aperture
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.filter import Filter, Looks
from testbed.estimation.following.grid import cell_grid
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import NewPath, Paths
from testbed.estimation.following.wavefronts import Wavefronts
from tests.support import gaussian

STEP, TIMES = 10.0, 10.0 * np.arange(1, 7)
ARRAYS = {"line": Geometry.line(12), "grid": Geometry.grid(3, 4)}


def sphere(offsets, shape):
    """Equation 2 of docs/following.md, in double precision."""
    curvature, cosines = shape[0], shape[1:]
    distances = np.sqrt(1 - 2 * curvature * offsets @ cosines + curvature**2 * np.sum(offsets**2, axis=1))
    return np.exp(1j * (1 - distances) / curvature) / np.sqrt(len(offsets))


def differences(function, at, sizes):
    """Return central differences, with a last axis for the entries of `at`."""
    return np.stack(
        [(function(at + step) - function(at - step)) / (2 * step.sum()) for step in np.diag(sizes)], axis=-1
    )


@pytest.mark.parametrize("array", ARRAYS)
def test_a_near_waves_gradients_are_its_finite_differences(array):
    offsets = Aperture.of(ARRAYS[array]).offsets
    fronts = Wavefronts(offsets)
    shape = np.append(fronts.most_curvature, [0.6, -0.3][: offsets.shape[1]])
    expected = differences(lambda each: sphere(offsets, each), shape, 1e-5 * fronts.scales).T
    scaled = (1j * fronts.phase_gradients(shape) * fronts.vectors(shape) - expected) * fronts.scales[:, None]
    assert abs(scaled).max() < 1e-5


def small_filter(array, random):
    """Two near paths and three cells, with an oscillator, and process noise that matters within six blocks."""
    noises = {"amplitude_noise": 1e-2, "phase_noise": 1e-2, "doppler_noise": 1e-3, "direction_noise": 1e-2}
    parameters, aperture = Parameters(oscillator_noise=3e-3, split_nis=1e9, **noises), Aperture.of(ARRAYS[array])
    paths, cells = Paths(aperture.offsets, parameters), Diffuse(cell_grid(aperture, 12, 1), 1, parameters)
    kalman, cells.spectrum.powers[:] = Filter(paths, cells, 1, False, parameters), 0.05
    kalman.begin(0.0, STEP)
    for gain, cosines, doppler in ((1.0, [0.3, 0.1], 0.01), (0.5j, [-0.5, 0.2], -0.02)):
        shape = np.append(0.01, cosines[: aperture.dimensions])
        path = NewPath(0, gain, shape, doppler, np.zeros(aperture.dimensions), 100, 100)
        kalman.insert(len(kalman.mean), *paths.add(path, STEP, 1))
    variances = cells.add(np.zeros(3, int), np.array([1, 4, 9]), STEP).ravel()
    kalman.insert(len(kalman.mean), random.standard_normal(12) * np.sqrt(variances), variances)
    cells.dopplers[:] = [0.01, 0, -0.02]
    return kalman, aperture.offsets


def channel_of(state, kalman, offsets):
    """Equation 1, with the oscillator's phase as the state's last entry."""
    paths, cells = (kalman.states(part, state[:-1]) for part in (kalman.paths, kalman.diffuse))
    waves = sum(each[0] * np.exp(1j * each[1]) * sphere(offsets, each[2 : 3 + offsets.shape[1]]) for each in paths)
    return np.exp(1j * state[-1]) * (waves + kalman.diffuse.vectors @ (cells[:, 0] + 1j * cells[:, 1]))


def real(values):
    return np.concatenate([values.real, values.imag])


@pytest.mark.parametrize("array", ARRAYS)
def test_one_update_of_many_blocks_is_the_textbooks_filter_block_by_block(array, monkeypatch):
    """Both are linearised about the prediction from the frame's start, and the textbook's by finite differences."""
    for name in ("_learn_motion", "_learn_oscillator"):
        monkeypatch.setattr(Filter, name, lambda *_: None)
    monkeypatch.setattr(Filter, "_rough_phases", lambda *_: np.zeros(len(TIMES)))
    random = np.random.default_rng(0)
    kalman, offsets = small_filter(array, random)
    parts = kalman.paths, kalman.diffuse
    motion = block_diag(*[kalman.paths.transition(STEP)] * 2, *kalman.diffuse.transition(STEP), 1)
    noise = block_diag(*(each for part in parts for each in part.noise(STEP)), 3e-3)
    predicted = mean = np.append(kalman.mean, 0)
    covariance, beams, values = block_diag(kalman.covariance, 0), 3 * gaussian(random, 6, 3, 12), []
    for own in beams:
        predicted, mean, covariance = motion @ predicted, motion @ mean, motion @ covariance @ motion.T + noise

        def heard(state, own=own):
            return own @ channel_of(state, kalman, offsets)

        values.append(heard(predicted) + gaussian(random, 3))
        rows = real(differences(heard, predicted, np.full(len(mean), 1e-6)))
        gain = np.linalg.solve(rows @ covariance @ rows.T + np.eye(6) / 2, rows @ covariance).T
        mean = mean + gain @ (real(values[-1] - heard(predicted)) - rows @ (mean - predicted))
        covariance = covariance - gain @ rows @ covariance
    looks = Looks(TIMES, 0 * TIMES, TIMES.astype(int), beams, np.ones((6, 1)), np.array(values)[:, None])
    update = kalman.update(looks, np.zeros((6, 1, 3, 3)), STEP)
    deviations = np.sqrt(covariance.diagonal())
    assert np.append(kalman.mean, update.phases[-1]) / deviations == pytest.approx(mean / deviations, abs=1e-3)
    # What stays unknown of the oscillator's phase becomes part of each path's phase and each cell's.
    turning = np.concatenate([part.turning(kalman.states(part)).ravel() for part in parts])
    folding, scales = np.column_stack([np.eye(len(turning)), turning]), np.outer(deviations[:-1], deviations[:-1])
    assert kalman.covariance / scales == pytest.approx(folding @ covariance @ folding.T / scales, abs=1e-3)


def test_a_cells_motion_solves_its_differential_equation():
    cells = small_filter("line", np.random.default_rng(0))[0].diffuse
    speed, damping = cells.bandwidths[0], Parameters().damping
    slopes = np.kron([[0, 1], [-(speed**2), -2 * damping * speed]], np.eye(2)) + np.kron(
        np.eye(2), [[0, -0.01], [0.01, 0]]
    )
    assert cells.transition(37.0)[0] == pytest.approx(expm(37 * slopes))
