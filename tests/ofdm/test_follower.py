"""The follower of subcarriers on plain arrays."""

import numpy as np
import pytest

from drivers import Geometry, InputError
from testbed import ChannelFollower
from tests.ofdm.signals import response
from tests.support import db, gaussian, ray

OFFSETS_HZ, PERIOD_S = 120e3 * np.arange(-36, 36), 5e-3


def truth(paths, time_s, offsets_hz=OFFSETS_HZ, elements=16):
    """`paths` are (gain, azimuth, delay, Doppler shift)."""
    now = [(gain * np.exp(2j * np.pi * doppler * time_s), azimuth, delay) for gain, azimuth, delay, doppler in paths]
    return response(now, offsets_hz, elements) / np.sqrt(elements)


def feed(follower, users, times_s, random, noise=0.1, offsets_hz=OFFSETS_HZ, interferer=0.0):
    """Return the error over the power after each sounding, and the predicted error."""
    errors, predicted = [], []
    for time_s in times_s:
        weights = follower.next_weights()
        true = np.array([truth(paths, time_s, offsets_hz, len(weights)) for paths in users])
        others = interferer * gaussian(random, *true.shape[:2], 1) * ray(len(weights), 40) / np.sqrt(len(weights))
        follower.update_response(
            (true + others + noise * gaussian(random, *true.shape)) @ weights.conj(), weights, time_s
        )
        errors.append(np.sum(abs(follower.frequency_response() - true) ** 2) / np.sum(abs(true) ** 2))
        predicted.append(follower.predicted_mse.sum() * len(offsets_hz) / np.sum(abs(true) ** 2))
    return np.array(errors), np.array(predicted)


TWO_PATHS = [(1, 20, 100e-9, 12), (0.5, -33, 700e-9, -7)]


def on_two_paths(seed):
    """Return the follower, its steady error, and the predicted one."""
    follower = ChannelFollower(Geometry.line(16), chains=4, subcarriers_hz=OFFSETS_HZ)
    errors, predicted = feed(follower, [TWO_PATHS], PERIOD_S * np.arange(150), np.random.default_rng(seed))
    return follower, errors[100:].mean(), predicted[100:].mean()


@pytest.mark.slow
def test_error_on_four_chains_is_less_than_that_of_one_sounding_of_all_elements():
    one_look = 0.1**2 * 16 * 2 / 72 / 1.25  # least squares, told the two delays
    errors, predicted = np.transpose([on_two_paths(seed)[1:] for seed in range(21)])
    assert np.median(errors) < 0.8 * one_look and 0 < np.median(db(predicted / errors)) < 5


def test_paths_and_prediction_are_those_of_the_channel():
    follower = on_two_paths(0)[0]
    before, (paths,) = follower.frequency_response(), follower.paths
    assert paths.azimuth_deg == pytest.approx([20, -33], abs=0.2) and (paths.azimuth_std_deg < 0.3).all()
    assert paths.delay_s == pytest.approx([100e-9, 700e-9], abs=2e-9)
    assert paths.doppler_hz == pytest.approx([12, -7], abs=1)
    powers_db = [paths.power_db, *(on_two_paths(seed)[0].paths[0].power_db[:2] for seed in range(1, 5))]
    assert np.median(powers_db, axis=0) == pytest.approx([0, -6], abs=0.3)
    later = truth(TWO_PATHS, 153 * PERIOD_S)
    ahead, held = (
        db(np.mean(np.sum(abs(each - later) ** 2, axis=2)))
        for each in (follower.frequency_response(4 * PERIOD_S), before)
    )
    assert ahead < -20 and held > 0 and np.array_equal(before, follower.frequency_response())
    assert np.fft.fft(follower.channel, axis=1) == pytest.approx(before)


def drawn(seed):
    """Return the steady error, and by how much it exceeds the predicted one, both in dB."""
    random = np.random.default_rng([26, seed])
    elements, count, paths = (int(random.choice(each)) for each in ([4, 8, 16, 32], [1, 1, 2], [1, 2, 4]))
    offsets_hz = np.sort(random.choice(np.arange(-60, 60), random.choice([30, 100, 120]), replace=False)) * 60e3
    users = [
        list(
            zip(
                0.6 ** np.arange(paths),
                *random.uniform([[-60], [0], [-15]], [[25], [1e-6], [15]], (3, paths)),
                strict=True,
            )
        )
        for _ in range(count)
    ]
    gaps = random.choice([np.ones(120), random.exponential(size=120)])
    follower = ChannelFollower(
        Geometry.line(elements), int(random.choice([4, elements])), count, subcarriers_hz=offsets_hz
    )
    errors, predicted = feed(
        follower,
        users,
        PERIOD_S * np.cumsum(gaps),
        random,
        random.choice([0.03, 0.2]),
        offsets_hz,
        random.choice([0, 3]),
    )
    return db(errors[60:].mean()), db(errors[60:].mean() / predicted[60:].mean())


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 46), marks=pytest.mark.slow)], ids=["few", "many"])
def test_drawn_channels_are_followed_about_as_well_as_predicted(seeds):
    errors_db, excess_db = np.array([drawn(seed) for seed in seeds]).T
    assert np.median(errors_db) < -18 and errors_db.max() < -5 and abs(np.median(excess_db)) < 3


def test_beams_avoid_an_interferer_and_two_chains_do_not_take_it_for_several():
    errors_db, caught = [], []
    for seed in range(3):
        follower, random = sounded(Geometry.line(16), parameters={"unnulled_share": 0}), np.random.default_rng(seed)
        for step in range(200):
            if step >= 120:  # two chains take so long to learn the direction
                caught.append(abs(ray(16, 40).conj() @ follower.next_weights()) ** 2 / 16)
            errors = feed(follower, [TWO_PATHS[:1]], [PERIOD_S * step], random, interferer=10)[0]
        errors_db.append(db(errors[0]))
    assert np.median(errors_db) < -15 and db(np.median(caught)) < -35


@pytest.mark.parametrize(("chains", "within"), [(16, 6), (4, 40)])
@pytest.mark.slow
def test_a_channel_that_stands_still_and_jumps_is_learned_again(chains, within):
    def after_the_jump(random):
        follower = ChannelFollower(Geometry.line(16), chains, subcarriers_hz=OFFSETS_HZ)
        feed(follower, [[(1, 20, 100e-9, 0)]], PERIOD_S * np.arange(200), random)
        errors = feed(follower, [[(1, -45, 900e-9, 0)]], PERIOD_S * np.arange(200, 200 + within), random)[0]
        return db(errors[-1]), follower.paths[0].azimuth_deg[0]

    error_db, azimuth_deg = np.median([after_the_jump(np.random.default_rng(seed)) for seed in range(5)], axis=0)
    assert error_db < -12 and azimuth_deg == pytest.approx(-45, abs=1)


@pytest.mark.slow
def test_a_still_users_bearing_does_not_wander():
    def furthest_deg(random):
        follower = ChannelFollower(Geometry.line(8), chains=2, subcarriers_hz=OFFSETS_HZ, coherent=False)
        azimuth_deg, seen_deg = random.uniform(5, 35), []
        paths = [(1, azimuth_deg, 0, 0), (0.5, azimuth_deg - 55, 400e-9, 6)]
        for times_s in 0.002 * np.arange(300).reshape(15, 20):
            feed(follower, [paths], times_s, random, noise=0.05)
            seen_deg.append(follower.paths[0].azimuth_deg[:1])
        return abs(np.array(seen_deg[7:]) - azimuth_deg).max()

    assert np.mean([furthest_deg(np.random.default_rng(seed)) for seed in range(16)]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("chains", [8, 2])
def test_bursts_of_packets_give_no_alias_of_a_doppler_shift(chains):
    def in_bursts(random):
        follower = ChannelFollower(Geometry.line(8), chains, subcarriers_hz=OFFSETS_HZ, coherent=False)
        true_s = np.cumsum(np.where(np.arange(200) % 20 == 19, random.uniform(0.08, 0.2, 200), 1e-3))
        for time_s, late_s in zip(true_s, random.uniform(0, 0.9e-3, 200), strict=True):
            weights, true = follower.next_weights(), truth([(1, 20, 0, 0), (0.4, -35, 400e-9, 3)], time_s, elements=8)
            heard = (true + 0.02 * gaussian(random, *true.shape))[None] @ weights.conj()
            follower.update_response(heard * np.exp(2j * np.pi * random.random()), weights, time_s + late_s)
        return abs(np.append(follower.paths[0].doppler_hz, [np.inf] * 2)[1] - 3)

    assert np.mean([in_bursts(np.random.default_rng(seed)) < 0.75 for seed in range(12)]) >= 0.75


def test_noise_alone_gives_no_path():
    follower = ChannelFollower(Geometry.line(16), chains=4, subcarriers_hz=OFFSETS_HZ)
    feed(follower, [[(1e-9, 0, 0, 0)]], PERIOD_S * np.arange(60), np.random.default_rng(0))
    assert not len(follower.paths[0].azimuth_deg)


def test_members_that_tell_of_the_error_work_on_subcarriers():
    follower = on_two_paths(1)[0]
    assert follower.error_covariance.shape == (1, 1, 16, 16) and follower.warnings == []
    assert follower.error_covariance[0, 0].trace().real == pytest.approx(follower.predicted_mse[0])
    assert follower.misfit_share < 0.05 and 0 < follower.nis < 4
    feed(follower, [[(1e-9, 0, 0, 0)]], PERIOD_S * np.arange(150, 200), np.random.default_rng(0))
    assert "was lost" in follower.warnings[0] and not len(follower.paths[0].azimuth_deg)


def sounded(array=4, **more):
    return ChannelFollower(array, 2, subcarriers_hz=OFFSETS_HZ, **more)


def backward():
    follower = sounded()
    for time_s in (1, 0):
        follower.update_response(np.ones((1, 72, 2)), np.eye(4, 2), time_s)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sounded().update_response(np.ones((72, 2)), np.eye(4, 2), 0), r"must be \(1, 72, 2\)"),
        (lambda: sounded().update_response(np.full((1, 72, 2), np.nan), np.eye(4, 2), 0), "NaN"),
        (lambda: sounded().update(np.ones((63, 2)), np.ones((63, 1)), np.eye(4, 2)), "update_response"),
        (lambda: sounded().frequency_response(-1), "ahead_s"),
        (lambda: sounded(taps=2), "no taps"),
        (lambda: ChannelFollower(4, 2).frequency_response(), "subcarriers_hz"),
        (lambda: ChannelFollower(4, 2).predict(1e-3), "symbol_rate_hz"),
        (lambda: ChannelFollower(4, 2, subcarriers_hz=[0, 1, 1, 2]), "same frequency"),
        (lambda: ChannelFollower(4, 2, subcarriers_hz=np.arange(5000)), "4 to 4096"),
        (backward, "before the last"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
