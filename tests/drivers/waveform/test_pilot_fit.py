"""The one stage that turns samples into measurements of the channels."""

import numpy as np
import pytest

from drivers.waveform.pilot_fit import fit_pilots
from tests.support import gaussian


def test_a_sounding_is_least_squares_with_the_noise_that_it_states():
    random = np.random.default_rng(0)
    regressors, channel = gaussian(random, 12, 3) @ np.triu(np.ones((3, 3))), gaussian(random, 3, 2)
    samples = regressors @ channel + gaussian(random, 4000, 12, 2)
    fit = fit_pilots(regressors, samples)
    assert fit.values[7] == pytest.approx(np.linalg.lstsq(regressors, samples[7])[0])
    errors = (fit.values - channel)[..., 0]
    assert errors.T @ errors.conj() / 4000 == pytest.approx(fit.noise, abs=0.06 * fit.variances.max())
    assert fit.residuals.mean(axis=0) / fit.freedom == pytest.approx(np.eye(2), abs=0.03)


def test_a_user_who_sent_nothing_gets_no_channel():
    regressors = np.column_stack([np.ones(8), np.zeros(8)])
    fit = fit_pilots(regressors, np.full((8, 1), 2j))
    assert fit.values[:, 0] == pytest.approx([2j, 0]) and fit.variances[1] > 1e6
