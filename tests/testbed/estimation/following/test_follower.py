"""The follower on plain arrays."""

from pathlib import Path

import numpy as np
import pytest

import testbed
from drivers import Geometry, InputError
from testbed import ChannelFollower
from tests.support import db, gaussian, kasami, ray

RATE_HZ, PILOTS = 250e3, np.sqrt(10) * kasami()[:, -1:]


def truth(symbols):
    turns = np.exp(2j * np.pi * np.outer(symbols / RATE_HZ, [80, -45]))
    return turns @ np.array([ray(16, 20), 0.4 * ray(16, -30)]) / 4


def feed(follower, first, blocks):
    random = np.random.default_rng(first)
    for start in first + 63 * np.arange(blocks):
        weights = follower.next_weights()
        samples = PILOTS * truth(start + np.arange(63)) + gaussian(random, 63, 16)
        follower.update(samples @ weights.conj(), PILOTS, weights)
    return first + 63 * blocks


def error(follower, end):
    return np.sum(abs(follower.channel[0, 0] - truth(np.array([end - 1]))[0]) ** 2)


def test_paths_and_error_are_those_of_the_channel_also_across_a_gap():
    follower = ChannelFollower(Geometry.line(16), chains=2, symbol_rate_hz=RATE_HZ)
    end = feed(follower, 0, 600)
    (paths,) = follower.paths
    assert paths.azimuth_deg == pytest.approx([20, -30], abs=0.3) and (paths.azimuth_std_deg < 0.5).all()
    assert paths.doppler_hz == pytest.approx([80, -45], abs=3)
    assert paths.power_db == pytest.approx([0, -8], abs=0.7)
    predicted = follower.error_covariance[0, 0].trace().real
    assert error(follower, end) < 5 * predicted and db(predicted) < -22 and follower.misfit_share == 0
    assert follower.predicted_mse == pytest.approx([predicted])
    ahead = follower.predict(1500 / RATE_HZ)
    follower.skip(1500)  # half a turn of the stronger path
    assert ahead == pytest.approx(follower.channel)
    assert db(error(follower, end + 1500)) < -15 and follower.error_covariance[0, 0].trace().real > predicted


def test_without_a_geometry_the_cells_do_the_whole_job():
    follower = ChannelFollower(16, chains=4)
    assert db(error(follower, feed(follower, 0, 600))) < -13 and not len(follower.paths[0].azimuth_deg)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ChannelFollower(4, chains=5), "chains is 5"),
        (lambda: ChannelFollower(4, 2, parameters={"most_pahts": 3}), "most_pahts"),
        (lambda: ChannelFollower(4, 2, parameters={"most_paths": 2.5}), "whole number"),
        (lambda: ChannelFollower(4, 2).update(np.ones((63, 3)), PILOTS, np.ones((4, 2))), "samples"),
        (lambda: ChannelFollower(4, 2).update(np.full((63, 2), np.nan), PILOTS, np.ones((4, 2))), "samples"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_beams_avoid_an_interferer():
    follower = ChannelFollower(Geometry.line(16), chains=2, parameters={"unnulled_share": 0})
    random, leaks = np.random.default_rng(0), []
    for _ in range(120):
        weights = follower.next_weights()
        samples = PILOTS * ray(16, 20) / 4 + gaussian(random, 63, 16) + 10 * gaussian(random, 63, 1) * ray(16, 31)
        follower.update(samples @ weights.conj(), PILOTS, weights)
        leaks.append(abs(ray(16, 31).conj() @ weights) ** 2 / 16)
    # A plain beam on the user has its first sidelobe there, at −13 dB.
    assert db(np.median(leaks[60:])) < -40


@pytest.mark.slow
def test_what_a_new_path_leaves_in_the_cells_does_not_stay_as_an_error():
    frontend = {"driver": "recording", "path": "still.npy"}
    scene = {"array": {"elements": 4}, "frontend": frontend, "link": {"pilots": "unknown"}, "group": [{"track": True}]}

    def late_error_db(random):
        np.save("still.npy", gaussian(random, 120_000, 1) * ray(4, 20) + 0.4 * gaussian(random, 120_000, 4))
        late = testbed.run(scene).channel[-20:, 0, 0].astype(complex)
        return db(np.mean(1 - abs(late @ ray(4, 20).conj()) ** 2 / 4 / np.sum(abs(late) ** 2, axis=1)))

    one_block_db = db(3 / 4 * 0.4**2 / 2048)  # what a block's own estimate has beside the wave
    errors = [late_error_db(np.random.default_rng(seed)) for seed in range(20)]
    assert np.percentile(errors, 90) < one_block_db - 4


def between_taps(seed):
    follower = ChannelFollower(Geometry.line(16), 4, taps=4, symbol_rate_hz=RATE_HZ)
    random = np.random.default_rng(seed)
    times = np.arange(4) - 1.4
    channel = np.outer(np.sinc(times) * np.cos(0.35 * np.pi * times) / (1 - (0.7 * times) ** 2), ray(16, 20)) / 4
    heard = sum(np.roll(PILOTS, tap) * channel[tap] for tap in range(4))
    for _ in range(400):
        weights = follower.next_weights()
        follower.update((heard + gaussian(random, 63, 16)) @ weights.conj(), PILOTS, weights, earlier=PILOTS[-3:])
    (paths,) = follower.paths
    error_db = db(np.sum(abs(follower.channel[0] - channel) ** 2))
    return len(paths.delay_s), abs(paths.delay_s[0] * RATE_HZ - 1.4), abs(paths.azimuth_deg[0] - 20), error_db


@pytest.mark.slow
def test_a_path_between_two_taps_is_one_path_with_its_delay():
    count, delay, azimuth, error_db = np.median([between_taps(seed) for seed in range(15)], axis=0)
    assert count == 1 and delay < 0.02 and azimuth < 0.1 and error_db < -25


def test_a_stored_run_with_options_that_are_gone_replays_and_a_new_one_is_refused():
    brief = {"tracker.symbols": 2000, "tracker.options.most_paths": 3}
    first = testbed.run("hall", brief, out="run", record=True)
    stored = Path("run/experiment.toml")
    stored.write_text(stored.read_text().replace("most_paths = 3", "most_paths = 3\nleast_nis = 0.5\ndamping = 0.7"))
    again = testbed.replay("run")
    assert np.array_equal(again.channel, first.channel) and "least_nis, damping" in again.summary["warnings"][0]
    with pytest.raises(InputError, match="least_nis is not known"):
        testbed.run("hall", brief | {"tracker.options.least_nis": 0.5})


def as_documented(setup):
    return ChannelFollower(setup.geometry, setup.chains, setup.users, setup.taps, setup.block, setup.symbol_rate_hz)


@pytest.mark.slow
@pytest.mark.parametrize("make", [ChannelFollower, as_documented])
@pytest.mark.parametrize(("scene", "seconds"), [("room-walking", 2), ("xband-walking", 2), ("nr-uplink", 0.8)])
def test_as_a_plug_in_it_does_as_well_as_the_built_in_one(monkeypatch, make, scene, seconds):
    monkeypatch.setattr("testbed.support.plugins.ESTIMATORS.registered", {})
    testbed.register_estimator("mine", make)

    def error_db(name):
        settings = {"tracker.model": name, "tracker.duration_s": seconds}
        return np.median([testbed.run(scene, settings | {"seed": seed}).summary["nmse_db"] for seed in range(3)])

    assert error_db("mine") < error_db("follow") + 1
