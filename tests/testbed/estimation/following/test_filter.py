"""The follower's filter against a textbook's extended Kalman filter, and its Jacobians against finite differences."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm

from drivers import Geometry
from drivers.array.aperture import Aperture
from drivers.waveform.basis import Taps
from testbed.estimation.following import oscillator, paths
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.filter import Filter, Looks
from testbed.estimation.following.oscillator import Oscillator
from testbed.estimation.following.paths import NewPath, Paths
from testbed.estimation.following.spectrum import Conditions
from testbed.estimation.grid import cell_grid
from testbed.estimation.wavefronts import Wavefronts
from tests.support import gaussian

STEP, TAPS, CHAINS, CELL_POWER, BANDWIDTH, CELL_DOPPLER, OSCILLATOR = 10.0, 2, 3, 0.02, 0.02, 0.01, 3e-3
DAMPING = 0.74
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
    fronts = Wavefronts(Aperture.of(ARRAYS[array]))
    shape = np.append(fronts.most_curvature, [0.6, -0.3][: offsets.shape[1]])
    expected = differences(lambda each: sphere(offsets, each), shape, 1e-5 * fronts.scales).T
    scaled = (1j * fronts.phase_gradients(shape) * fronts.vectors(shape) - expected) * fronts.scales[:, None]
    assert abs(scaled).max() < 1e-5


def pulse(times, rolloff=0.35):
    return np.sinc(times) * np.cos(np.pi * rolloff * times) / (1 - (2 * rolloff * times) ** 2)


def real(values):
    return np.concatenate([values.real, values.imag])


def rates_of_a_path(dimensions):
    """The A of x′ = A x: amplitude, phase, delay, curvature, cosines; the rates of all but two; the Doppler's rate."""
    outputs = 4 + dimensions
    rates = np.zeros((7 + 2 * dimensions,) * 2)
    for rate, output in enumerate([0, 1, *range(4, outputs), outputs + 1], outputs):
        rates[output, rate] = 1
    return rates


class Textbook:
    """A filter of ours, and one dense real state for the same model: paths, each cell's c and c′, and the phase."""

    def __init__(self, patch, array, count, path_noise, oscillator_noise):
        patch.setattr(paths, "_BY_STATE", np.where([1, 0, 0, 0], path_noise, vars(paths)["_BY_STATE"]))
        patch.setattr(oscillator, "_OSCILLATOR_NOISE", oscillator_noise)
        aperture = Aperture.of(ARRAYS[array])
        self.offsets, dimensions = aperture.offsets, aperture.dimensions
        self.paths, self.grid = Paths(aperture, Taps(TAPS, 0.35, None)), cell_grid(aperture, 12, 1)
        self.cells = Diffuse(self.grid, TAPS, 25)
        self.ours = Filter(self.paths, self.cells, False)
        self.ours.begin(0.0, STEP)
        self.cells.begin(np.full(TAPS, CELL_POWER), STEP)
        self.cells.dopplers[:], self.cells.bandwidths[:] = CELL_DOPPLER, BANDWIDTH
        for delay, gain, cosines, doppler in [(0.3, 1.0, [0.3, 0.1], 0.01), (0.8, 0.5j, [-0.5, 0.2], -0.02)][:count]:
            shape = np.append(0.01, cosines[:dimensions])
            self.paths.add(NewPath(delay, gain, shape, doppler, np.zeros(dimensions), 100, 100), STEP, 1)

        fading = np.kron([[0, 1], [-(BANDWIDTH**2), -2 * DAMPING * BANDWIDTH]], np.eye(2))
        cell = expm(STEP * (fading + np.kron(np.eye(2), [[0, -CELL_DOPPLER], [CELL_DOPPLER, 0]])))
        steady, cells = CELL_POWER / 2 * np.diag([1, 1, BANDWIDTH**2, BANDWIDTH**2]), TAPS * len(self.grid)
        self.size = self.paths.states.size
        self.motion = block_diag(*[expm(STEP * rates_of_a_path(dimensions))] * count, *[cell] * cells, 1)
        self.noise = block_diag(*self.paths.noise(STEP), *[steady - cell @ steady @ cell.T] * cells, oscillator_noise)
        self.covariance = block_diag(self.paths.covariance, *[steady] * cells, 0)
        self.predicted = self.mean = np.append(self.paths.states, np.zeros(4 * cells + 1))

    def channel(self, state):
        cells = state[self.size : -1].reshape(TAPS, -1, 4)
        total = (cells[..., 0] + 1j * cells[..., 1]) @ self.grid.vectors(np.arange(len(self.grid))).T
        for amplitude, phase, delay, *shape in state[: self.size].reshape(self.paths.states.shape):
            wave = amplitude * np.exp(1j * phase) * sphere(self.offsets, np.array(shape[: 1 + self.offsets.shape[1]]))
            total += np.outer(pulse(np.arange(TAPS) - delay), wave)
        return np.exp(1j * state[-1]) * total

    def update_both(self, blocks, surprise, random):
        """The textbook takes one block at a time, with Jacobians by finite differences. Returns our update."""
        beams, values, self.channels = 3 * gaussian(random, blocks, CHAINS, 12), [], []
        for own in beams:
            self.predicted, self.mean = self.motion @ self.predicted, self.motion @ self.mean
            self.covariance = self.motion @ self.covariance @ self.motion.T + self.noise

            def heard(state, own=own):
                return (self.channel(state) @ own.T).ravel()

            values.append(heard(self.predicted) + surprise * gaussian(random, TAPS * CHAINS))
            rows = real(differences(heard, self.predicted, np.full(len(self.mean), 1e-6)))
            cross = rows @ self.covariance
            gain = np.linalg.solve(cross @ rows.T + np.eye(len(rows)) / 2, cross).T
            self.mean += gain @ (real(values[-1] - heard(self.predicted)) - rows @ (self.mean - self.predicted))
            self.covariance -= gain @ cross
            self.channels.append(self.channel(self.mean))
        times, beams = self.ours.time + STEP * np.arange(1, blocks + 1), beams.astype(np.complex64)
        values = np.reshape(values, (blocks, TAPS, CHAINS))
        looks = Looks(times, 0 * times, times, beams, self.grid.responses(beams), np.ones((blocks, TAPS)), values)
        return self.ours.update(looks, Conditions(STEP, 1.0, np.ones(len(self.grid))))


@pytest.fixture
def no_learning(monkeypatch):
    for part in (Paths, Diffuse, Oscillator):
        monkeypatch.setattr(part, "learn", lambda *_, **__: None)
    return monkeypatch


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize(("blocks", "path_noise"), [(1, 1e-2), (6, 1e-12)])
def test_an_update_with_paths_cells_and_an_oscillator_is_the_textbooks(array, blocks, path_noise, no_learning):
    """The paths' noise is lumped over an update, so it matters only in the case of one block."""
    both, surprise = (
        Textbook(no_learning, array, 2, path_noise, OSCILLATOR),
        0.02,
    )  # small enough for any linearisation to do
    update, size = both.update_both(blocks, surprise, np.random.default_rng(0)), both.size
    deviations = np.sqrt(both.covariance.diagonal())[:size]
    correction = abs((both.mean - both.predicted)[:size] / deviations).max()
    assert abs((both.paths.states.ravel() - both.mean[:size]) / deviations).max() < correction / 50
    assert update.phases[-1] == pytest.approx(both.mean[-1], abs=surprise / 1000)
    assert update.channels == pytest.approx(np.array(both.channels), abs=surprise / 300)
    # What stays unknown of the oscillator's phase becomes part of each path's.
    folding = np.eye(size, len(both.mean))
    folding[1 :: both.paths.width, -1] = 1
    apart = both.paths.covariance - folding @ both.covariance @ folding.T
    assert abs(apart / np.outer(deviations, deviations)).max() < 2e-3


@pytest.mark.parametrize("array", ARRAYS)
def test_a_group_of_cells_is_the_textbooks_filter_from_update_to_update(array, no_learning):
    both, random = Textbook(no_learning, array, 0, 1e-12, 1e-12), np.random.default_rng(1)
    for blocks in (5, 1, 3):
        assert both.update_both(blocks, 1.0, random).channels == pytest.approx(np.array(both.channels), abs=1e-3)
    variances = both.covariance.diagonal()[:-1].reshape(TAPS, -1, 4)[..., :2].sum(axis=2)
    assert both.cells.errors() == pytest.approx(variances, rel=1e-3)
    rows = real(differences(lambda each: both.channel(each).ravel(), both.mean, np.full(len(both.mean), 1e-6)))
    assert both.cells.channel_errors().sum() == pytest.approx(np.trace(rows @ both.covariance @ rows.T), rel=1e-3)


def test_a_paths_process_noise_is_the_integral_of_white_noise_on_every_state(monkeypatch):
    ours, rates = Textbook(monkeypatch, "grid", 1, 1e-2, OSCILLATOR).paths, rates_of_a_path(2)
    levels = np.diag(ours.noise(1e-9)[0].diagonal() / 1e-9)
    expected = quad_vec(lambda time: expm(rates * time) @ levels @ expm(rates * time).T, 0, 37)[0]
    assert levels.diagonal().all() and ours.noise(37.0)[0] == pytest.approx(expected, rel=1e-5)
