"""The baselines, judged by the weights that reach the front end."""

import numpy as np
import pytest

import testbed
from tests.support import small


def beams_of(settings):
    result = testbed.run(small(tracker={"symbols": 600}), settings)
    return result.groups["wanted"].beams


def test_scan_takes_every_dft_beam_in_turn():
    beams = beams_of({"tracker.beams": "scan"})
    spectra = abs(np.fft.fft(beams, axis=1)) ** 2
    assert spectra.max(axis=1) == pytest.approx(spectra.sum(axis=1))
    assert spectra.argmax(axis=1).ravel().tolist() == [index % 12 for index in range(360)]


def test_random_beams_are_independent_gaussians_that_the_seed_alone_decides():
    beams = beams_of({"tracker.beams": "random"})
    np.testing.assert_array_equal(beams, beams_of({"tracker.beams": "random", "group.0.sectors": [[50, 60]] * 2}))
    assert not np.allclose(beams, beams_of({"tracker.beams": "random", "seed": 2}))
    power = np.mean(abs(beams) ** 2)
    assert abs(np.mean(beams[1:] * beams[:-1].conj())) < 0.06 * power
    assert np.mean(abs(beams) ** 4) / power**2 == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("name", ["random", "scan"])
def test_baselines_keep_to_the_front_ends_limits(name):
    beams = beams_of({"tracker.beams": name, "frontend.subarrays": True, "frontend.phase_bits": 3})
    connected = np.arange(12)[:, None] // 4 == np.arange(3)
    assert not beams[:, ~connected].any()
    assert np.exp(8j * np.angle(beams[:, connected])) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", ["random", "scan"])
def test_a_plug_in_cannot_take_their_names(name):
    with pytest.raises(ValueError, match="built-in"):
        testbed.register_beams(name, lambda outlook: np.eye(12, 3))
