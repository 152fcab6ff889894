"""Tones, unknown signals, bursts and foreign codes, in captures that share no code with the receivers."""

import json
from pathlib import Path

import numpy as np
import pytest

import testbed
from drivers import InputError, TestbedError
from tests.captures import RATE_HZ, misfit_db, on_air, root_raised_cosine, sigmf
from tests.support import SHARED, db, gaussian, kasami, ray

pytestmark = pytest.mark.slow
SAMPLES = 120_000
TIME = np.arange(SAMPLES)


def received(signal, channel, noise=0.3, seed=0):
    return 0.1 * (np.outer(signal, channel) + noise * gaussian(np.random.default_rng(seed), len(signal), len(channel)))


def tone(cycles=0.113, drift_hz_s=0.0):
    return np.exp(2j * np.pi * (cycles * TIME + drift_hz_s / 2 * (TIME / RATE_HZ) ** 2))


def noise_like(seed=9):
    return np.convolve(gaussian(np.random.default_rng(seed), SAMPLES), np.ones(3) / np.sqrt(3), "same")


def zadoff_chu(length=63):
    return np.exp(-1j * np.pi * np.arange(length) * np.arange(1, length + 1) / length)


def experiment(samples, pilots="kasami", oversampled=None, **array):
    scene = {
        "array": array or {"elements": samples.shape[1]},
        "frontend": {"driver": "recording", "sample_rate_hz": RATE_HZ} | sigmf(samples),
        "link": {"pilots": pilots},
        "group": [{"track": True}],
    }
    return scene | (
        {"waveform": {"offset_hz": 0}} if oversampled or (oversampled is None and pilots == "kasami") else {}
    )


def bearings(result):
    return result.path_azimuth_deg[len(result.symbol) // 2 :, 0, 0]


def rms_off(result, degrees):
    return np.sqrt(np.mean((bearings(result) - degrees) ** 2))


def assert_right(result, elements, degrees):
    assert misfit_db(result, ray(elements, degrees)) < -30
    assert rms_off(result, degrees) < 0.5
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(("elements", "degrees", "seed"), [(4, 20, 0), (4, 20, 1), (3, -41, 2), (8, 5, 3)])
def test_bearing_of_a_clean_capture_lies_within_its_deviation(elements, degrees, seed):
    result = testbed.run(experiment(on_air(SAMPLES, channel=ray(elements, degrees), noise=0.3, seed=seed)))
    assert_right(result, elements, degrees)
    summary = result.summary
    assert abs(summary["azimuth_deg"] - degrees) < 4 * summary["azimuth_std_deg"] < 2
    assert summary["plane_wave_fit"] > 0.99


@pytest.mark.parametrize("chains", [6, 2])
@pytest.mark.parametrize(
    ("pilots", "signal"),
    [("tone", tone()), ("tone", tone(-0.41, 2e5)), ("unknown", noise_like()), ("unknown", tone(0.3))],
    ids=["tone", "drifting tone", "unknown", "unknown tone"],
)
def test_emitter_with_no_pilot(pilots, signal, chains):
    result = testbed.run(experiment(received(signal, ray(6, -33)), pilots), {"frontend.chains": chains})
    assert rms_off(result, -33) < 0.5 and result.summary["warnings"] == []


@pytest.mark.parametrize("pilots", ["tone", "unknown"])
def test_noise_alone_gives_no_bearing(pilots):
    try:
        summary = testbed.run(experiment(received(0 * TIME, ray(4, 0)), pilots)).summary
    except testbed.RunFailed as failed:
        summary = failed.result.summary
    assert summary.get("azimuth_deg") is None and (summary["warnings"] or summary["error"])


@pytest.mark.parametrize("pilots", ["tone", "unknown"])
def test_simulated_walker_with_no_pilot_is_followed_on_a_hybrid_array(pilots):
    settings = {"link.pilots": pilots, "group.1.power_db": -50, "array.elements": 16, "tracker.block": None}
    summary = testbed.run("hall", settings | {"tracker.duration_s": 0.6, "link.snr_db": 15}).summary
    assert summary["direction_error_deg"] < 1


def test_every_burst_has_a_bearing_and_a_pause_is_no_loss():
    period = 40_000
    sending = np.arange(10 * period) % period < period // 5
    pilot = np.tile(on_air(252, offset_hz=0, noise=0, channel=np.ones(1))[:, 0] * 10, 1600)[: len(sending)]
    result = testbed.run(experiment(received(pilot * sending, ray(5, 12))))
    heard = np.isfinite(azimuths := result.path_azimuth_deg[:, 0, 0])
    assert set((4 * result.symbol[heard] + period // 2) // period) == set(range(10))
    assert azimuths[heard] == pytest.approx(12, abs=0.7)
    assert result.summary["times_lost"] == 0 and len(result.summary["warnings"]) <= 2


@pytest.mark.parametrize("first", [0, 17, 62])
@pytest.mark.parametrize(
    ("pilots", "code"), [("kasami", kasami()[:, -1]), ("zadoff-chu", zadoff_chu())], ids=["kasami", "zc"]
)
def test_recording_of_symbols_may_begin_anywhere_in_the_code(pilots, code, first):
    samples = received(code[(first + TIME[:30_000]) % 63], ray(4, 27))
    assert_right(testbed.run(experiment(samples, pilots, oversampled=False)), 4, 27)


def test_oversampled_zadoff_chu_code_serves_one_tap_and_is_refused_for_more():
    time = TIME / 4 + 11.3
    nearby = np.floor(time).astype(int)[:, None] + np.arange(-16, 18)
    signal = np.sum(zadoff_chu()[nearby % 63] * root_raised_cosine(time[:, None] - nearby), axis=1)
    scene = experiment(received(signal * tone(1e-3), ray(4, -8)), "zadoff-chu", oversampled=True)
    assert_right(testbed.run(scene), 4, -8)
    with pytest.raises(InputError, match="delay"):
        testbed.run(scene, {"group.0.taps": 2})


def from_source(pilots, channel):
    signals = {"tone": tone(), "unknown": noise_like()}
    return received(signals[pilots], channel) if pilots in signals else on_air(SAMPLES, channel=channel, noise=0.3)


@pytest.mark.parametrize("pilots", ["kasami", "tone", "unknown"])
def test_uncalibrated_array_is_named_and_a_recording_calibrates_it(pilots):
    errors = np.exp(1j * np.radians([0, 140, 20, -100, -130]))
    testbed.calibrate_array(experiment(from_source(pilots, errors), pilots)).save("array.npz")
    scene = experiment(from_source(pilots, errors * ray(5, 31)), pilots)
    before = testbed.run(scene).summary
    assert before["plane_wave_fit"] < 0.8 and any("calibrate" in each for each in before["warnings"])
    assert_right(testbed.run(scene, {"array.calibration": "array.npz"}), 5, 31)


def test_recording_that_is_too_short_to_calibrate_says_how_much_is_needed():
    with pytest.raises(TestbedError, match=r"\d+ (samples|symbols)"):
        testbed.calibrate_array(experiment(on_air(500, channel=np.ones(4))))


def test_source_that_moves_during_a_calibration_is_refused():
    moving = np.exp(1j * np.pi * np.outer(TIME / 40_000, np.arange(4)))
    with pytest.raises(TestbedError, match="mov"):
        testbed.calibrate_array(experiment(received(tone(), np.ones(4)) * moving, "tone"))


def test_cables_in_another_order_are_named_and_mended():
    scene = experiment(on_air(SAMPLES, channel=ray(4, 20)[[1, 2, 3, 0]], noise=0.3))
    assert any("channel_order" in each for each in testbed.run(scene).summary["warnings"])
    assert_right(testbed.run(scene, {"frontend.channel_order": [3, 0, 1, 2]}), 4, 20)


def test_wide_spacing_gives_both_bearings():
    samples = on_air(SAMPLES, channel=ray(4, 50, 0.9), noise=0.3)
    (warning,) = testbed.run(experiment(samples, elements=4, spacing=0.9)).summary["warnings"]
    given = [float(word[:-1]) for word in warning.split() if word.endswith("°")]
    alias = np.degrees(np.arcsin(np.sin(np.radians(50)) - 1 / 0.9))
    assert "ambiguous" in warning and given == pytest.approx([alias, 50], abs=0.5)


@pytest.mark.parametrize(("pilots", "degrees"), [("kasami", 140), ("tone", -100), ("unknown", 10)])
def test_inspect_sees_all_round_a_ring_and_writes_its_experiment(cli, pilots, degrees):
    around = 2 * np.pi * np.arange(5) / 5
    np.savetxt("ring.csv", 0.12 * np.column_stack([np.cos(around), np.sin(around), 0 * around]), delimiter=",")
    channel = np.exp(2j * np.pi * 0.12 / 0.3 * np.cos(around - np.radians(degrees)))
    path = sigmf(from_source(pilots, channel), captures=[{"core:frequency": 1e9}], **{"core:sample_rate": RATE_HZ})[
        "path"
    ]
    found = cli("inspect", path, "--positions", "ring.csv", "--experiment", "ring.toml", "--json").json
    assert found["directions_deg"][0] == pytest.approx(degrees, abs=1.5)
    assert testbed.load_experiment("ring.toml").link.pilots == pilots
    assert bearings(testbed.run("ring.toml")) == pytest.approx(degrees, abs=1)


@pytest.mark.parametrize("apart_deg", [50, 9])
def test_combined_signal_is_within_1_db_of_the_best_sinr(apart_deg):
    user, other = ray(8, 10), ray(8, 10 - apart_deg)
    sent = 10 * on_air(SAMPLES, noise=0, channel=np.ones(1))[:, 0]
    samples = received(sent, user, noise=1) + 0.1 * np.sqrt(10) * np.outer(noise_like(), other)
    testbed.run(experiment(samples), combine="user.sigmf-meta")
    about = json.loads(Path("user.sigmf-meta").read_text())["global"]
    output = np.fromfile("user.sigmf-data", "<c8")
    assert about["core:sample_rate"] == RATE_HZ and len(output) > 0.95 * SAMPLES
    late = slice(20_000, 100_000)
    # The output is a combination of the recording's own samples, which shows where it begins.
    lag = max(
        range(-300, 300),
        key=lambda lag: np.linalg.norm(output[late][:4000].conj() @ np.roll(samples, -lag, 0)[late][:4000]),
    )
    wanted = np.roll(sent, -lag)[late]
    gain = np.vdot(wanted, output[late]) / np.vdot(wanted, wanted)
    sinr = np.mean(abs(gain * wanted) ** 2) / np.mean(abs(output[late] - gain * wanted) ** 2)
    best = (
        np.mean(abs(sent) ** 2)
        * (user.conj() @ np.linalg.solve(np.eye(8) + 10 * np.outer(other, other.conj()), user)).real
    )
    assert db(sinr) == pytest.approx(db(best), abs=1)


@pytest.mark.shared_data
@pytest.mark.parametrize(("name", "degrees"), [("minus15deg", -20.3), ("0deg", -6.4), ("plus25deg", 22.4)])
def test_unknown_signal_in_the_aalto_captures_points_where_their_top_eigenvector_does(name, degrees):
    frontend = {"driver": "recording", "path": str(SHARED / f"data/aalto/{name}.mat")}
    scene = {"array": {"elements": 9}, "frontend": frontend, "link": {"pilots": "unknown"}, "group": [{"track": True}]}
    # In one of them an echo is nearly as strong as the direct path. A file has no seed, so the blocks vary instead.
    results = [testbed.run(scene, settings) for settings in ({}, {"tracker.block": 512}, {"tracker.block": 1500})]
    assert np.median([np.mean(abs(bearings(each) - degrees) < 2) for each in results]) >= 0.8
    assert abs(bearings(results[0])[-1] - degrees) < 3
