"""The follower beside interferers that share its user's direction, or that are not like noise."""

import numpy as np
import pytest

import testbed
from drivers import Geometry
from tests.support import db, gaussian, ray, steady_db
from tests.testbed.estimation.following.scenes import RATE_HZ, ROW, follow


def beside_an_interferer(seed, *offsets_deg, probe_share=0):
    """Follow equal paths that lie at these angles from a point that is 15 dB stronger than their sum."""
    random = np.random.default_rng(seed)
    elements, interferer_deg = int(random.choice([8, 16, 32])), random.uniform(25, 45)
    dopplers_hz, times_s = random.uniform(-100, 100, len(offsets_deg)), np.arange(2400) * ROW / RATE_HZ
    rays = np.array([ray(elements, interferer_deg + each) for each in offsets_deg])
    trace = np.exp(2j * np.pi * np.outer(times_s, dopplers_hz)) @ rays / np.linalg.norm(rays)
    interferer = {"group.1.sectors": [[interferer_deg - 0.05, interferer_deg + 0.05]], "group.1.power_db": 15}
    return follow(trace, interferer | {"link.snr_db": 25, "tracker.probe_share": probe_share}).summary


@pytest.mark.slow
@pytest.mark.parametrize("offsets_deg", [[0], [0, -55]], ids=["the user", "an echo"])
def test_a_path_from_an_interferers_very_direction_is_found(offsets_deg):
    assert max(steady_db(beside_an_interferer(seed, *offsets_deg)) for seed in range(6)) < -10


@pytest.mark.slow
def test_held_out_interval_beside_a_strong_interferer_is_wide_and_not_wrong():
    summaries = [beside_an_interferer(seed, 0.5, probe_share=0.1) for seed in range(5)]
    assert (
        sum(each["heldout_interval_db"][0] < each["nmse_db"] < each["heldout_interval_db"][1] for each in summaries)
        >= 4
    )


def beside_a_signal(seed, signal):
    """Return a follower after 300 blocks, and its error in the last 100. `signal` gives the interferer's symbols."""
    random = np.random.default_rng(seed)
    elements, size, turn = int(random.choice([8, 16, 32])), 10 ** random.uniform(0.5, 1.5), random.uniform(-3, 3)
    user, interferer = (ray(elements, random.uniform(*each)) / elements**0.5 for each in ((-40, 0), (20, 45)))
    follower = testbed.ChannelFollower(Geometry.line(elements), chains=int(random.choice([2, 4])), block=63)
    pilots, errors = random.choice([-1.0, 1.0], (63, 1)), []
    for symbols in np.arange(300 * 63).reshape(300, 63):
        sent = signal(random, turn * symbols)[:, None]
        received = pilots * user + size * sent * interferer + gaussian(random, 63, elements) / 3
        weights = follower.next_weights()
        follower.update(received @ weights.conj(), pilots, weights)
        errors.append(np.sum(abs(follower.channel - user) ** 2))
    return follower, db(np.mean(errors[-100:]))


def tone(_, phases):
    return np.exp(1j * phases)


@pytest.mark.slow
def test_a_tone_is_not_taken_for_a_path():
    assert np.quantile([beside_a_signal(seed, tone)[1] for seed in range(12)], 0.8) < -15
