"""The rules by which the follower learns, each by itself."""

import numpy as np
import pytest

from drivers import Geometry
from drivers.array.aperture import Aperture
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.grid import cell_grid
from testbed.estimation.following.jumps import Jump, JumpWatch
from testbed.estimation.following.oscillator import Oscillator
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import NewPath
from testbed.estimation.following.predicted_error import PredictedError, upper_limit
from testbed.estimation.following.spectrum import Conditions
from testbed.estimation.following.user import User
from tests.support import gaussian


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_path_that_outlives_its_fade_is_given_back_to_the_cells(cancelled):
    cells = cell_grid(Aperture.of(Geometry.line(8)), 8, 1)
    user = User(1, None, cells, False, Parameters())
    user.filter.begin(0.0, 1.0)
    user.diffuse.begin(np.ones(1), 1.0)
    user.paths.add(NewPath(0, 1, np.array([0, 0.3]), 0, np.zeros(1), 1e4, 10), 1, 1)
    user.diffuse.add(-0.7 * cancelled * user.paths.wave(0), doppler=0, noise=1e-3)
    before = user.filter.channel()
    user.review(Conditions(1.0, 1e-3, np.full(len(cells), 1e-3)), np.ones(8), 0, before)
    assert len(user.paths) == (not cancelled) and user.filter.channel() == pytest.approx(before, abs=0.02)


def test_a_cells_error_stays_when_its_power_falls():
    diffuse = Diffuse(cell_grid(None, 8, 1), 1, Parameters())
    diffuse.begin(np.ones(1), 1.0)
    for _ in range(5):
        turns = diffuse.turns(np.ones(1))
        jacobian, cross = diffuse.observe(10 * np.eye(8, dtype=np.complex64)[None, None], turns)
        gains = np.linalg.inv(np.linalg.cholesky(jacobian @ cross.conj().mT + np.eye(8))) @ cross
        diffuse.correct(np.zeros((1, 1, 8)), gains, turns[:, 0])
    before, errors = diffuse.spectrum.powers, diffuse.errors()
    diffuse.spectrum.lower_by(np.full(8, 0.25))
    diffuse.keep_errors(before)
    assert errors.max() < 0.02 and diffuse.errors() == pytest.approx(errors, rel=0.1)


def test_a_fast_path_that_is_given_to_slow_cells_does_not_grow_in_them():
    cells = cell_grid(None, 8, 1)
    diffuse = Diffuse(cells, 1, Parameters(first_bandwidth=0.001))
    diffuse.begin(np.ones(1), 1.0)
    diffuse.add(cells.vectors(np.array([2])).T, doppler=0.1, noise=1e-3)
    sizes = [np.linalg.norm(diffuse.channel(ahead)) for ahead in range(0, 5000, 100)]
    assert sizes[0] == pytest.approx(1, abs=0.05) and max(sizes) < 3


def test_fading_is_not_taken_for_the_oscillators_noise():
    random, oscillator = np.random.default_rng(0), Oscillator(Parameters(), 1)
    noises = []
    for phase_only in (False, True):
        for _ in range(300):  # the corrections keep asking for more noise
            moves = gaussian(random, 16, 1) / 10
            oscillator.note_innovations(np.ones((16, 1)), 1j * moves.imag if phase_only else moves)
            oscillator.learn(np.full(16, 0.01), np.full(16, 1e-5), 1e-3, 1)
        noises.append(oscillator.noise)
    assert noises[0] < 5e-4 and noises[1] == pytest.approx(0.005, rel=0.3)


@pytest.mark.parametrize("size", [1, 3, 100])
def test_a_jump_is_seen_soon_at_any_snr_and_never_in_noise(size):
    random, watch = np.random.default_rng(size), JumpWatch(Parameters())
    for _ in range(500):
        watch.check(size * gaussian(random, 16, 2), gaussian(random, 16, 2), 0)
    predictions, new = size * gaussian(random, 2, 32, 2)
    with pytest.raises(Jump) as seen:
        watch.check(predictions, new - predictions + gaussian(random, 32, 2), 1e9)
    assert seen.value.block < 16 and not seen.value.only_turned


def test_upper_limit_grows_with_the_interferer_up_to_an_average_share_of_what_could_be_there():
    error, power, elements = PredictedError(likely=0.01, undiscounted=0.02), 1.0, 16
    quiet, weak, strong, endless = (
        upper_limit(error, power, np.array([ratio]), 1e-3, elements) for ratio in (1, 10, 1e3, 1e12)
    )
    assert error.undiscounted < quiet < weak < 1.2 * quiet < strong < endless
    assert power / elements < endless - quiet < 1.2 * power / elements
