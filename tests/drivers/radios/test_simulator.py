import numpy as np
import pytest
from scipy.special import j0

from drivers import EndOfStream, Schedule
from drivers.world.fading import GaussMarkov, Jakes
from testbed import open_front_end
from tests.support import gaussian, kasami, sector, small

EVERY_ELEMENT = np.eye(12, dtype=complex)[None]


def capture(scene, symbols):
    with open_front_end(scene, {"frontend.chains": 12}) as front_end:
        frame = front_end.capture(Schedule(EVERY_ELEMENT, symbols, symbols))
        return frame, front_end.true_channels(np.arange(symbols))[0]


def correlation(values, lag):
    return np.mean(values[lag:] * values[: len(values) - lag].conj()).real


def test_gauss_markov_correlation_is_alpha_to_the_lag_also_across_a_gap():
    process = GaussMarkov(0.9, (50, 100), np.random.default_rng(0))
    values, later = process.draw(0, 200), process.draw(209, 1)
    assert [correlation(values, lag) for lag in (0, 1, 10)] == pytest.approx([1, 0.9, 0.9**10], abs=0.015)
    assert np.mean(later[0] * values[-1].conj()).real == pytest.approx(0.9**10, abs=0.05)


def test_jakes_correlation_is_a_bessel_function():
    values, lags = Jakes(0.01, (20, 20), np.random.default_rng(0)).draw(0, 2000), np.array([0, 20, 38, 60])
    assert [correlation(values, lag) for lag in lags] == pytest.approx(j0(2 * np.pi * 0.01 * lags), abs=0.04)


@pytest.mark.parametrize("interference", ["gaussian", "users"])
def test_what_the_pilots_leave_is_the_papers_interference(interference):
    frame, truth = capture(small(link={"alpha": 0.5}, channel={"interference": interference}), 30_000)
    sent = np.stack([kasami()[(np.arange(30_000) - tap) % 63, -2:] for tap in (0, 1)], axis=2)
    rest = frame.samples - 10 * np.einsum("tkl,tkln->tn", sent, truth)
    expected = np.eye(12) + 1000 * sector(12, -42, -38)
    ratios = np.linalg.eigvals(np.linalg.solve(expected, rest.T @ rest.conj() / len(rest))).real
    assert ratios == pytest.approx(1, abs=0.07)
    second_tap = truth[:, :, 1].reshape(-1, 12)
    np.testing.assert_allclose(second_tap.T @ second_tap.conj() / 60_000, 0.3 * sector(12, 15, 25), atol=1e-3)


def test_element_errors_scale_the_channel_and_a_dead_element_is_silent():
    errors = {"element_gain_db": [-20.0] + [0.0] * 11, "element_phase_deg": [90.0] + [0.0] * 11, "dead_elements": [3]}
    (frame, spoilt), (_, perfect) = capture(small(impairments=errors), 10), capture(small(), 10)
    np.testing.assert_allclose(spoilt[..., :2], perfect[..., :2] * [0.1j, 1])
    assert abs(frame.samples[:, 3]).max() < 1e-3


def test_converter_rounds_clips_and_says_so():
    frame, _ = capture(small(impairments={"adc_bits": 3, "adc_full_scale": 4}), 500)
    assert frame.clipped
    assert set(frame.samples.real.ravel()) == set(range(-4, 4))


def test_trace_is_scaled_joined_by_straight_lines_and_ends():
    rows = 5 * gaussian(np.random.default_rng(0), 3, 12)
    np.save("trace.npy", rows)
    scene = small(channel={"trace": "trace.npy", "symbols_per_snapshot": 10}, group=[{"track": True, "taps": 1}])
    rows /= np.sqrt(np.sum(abs(rows) ** 2) / 3)
    np.testing.assert_allclose(capture(scene, 20)[1][12, 0, 0], 0.8 * rows[1] + 0.2 * rows[2])
    with open_front_end(scene) as front_end, pytest.raises(EndOfStream):
        front_end.capture(Schedule(EVERY_ELEMENT[:, :, :3], 5, 5, idle=20))


def test_a_seed_gives_the_same_fades_however_late_they_begin():
    early, late = (GaussMarkov(0.99, (1, 3), np.random.default_rng(1)).draw(start, 10) for start in (0, 5000))
    np.testing.assert_array_equal(early, late)
