"""What `doctor` says of the speed that a kit can follow."""

import re

import numpy as np
import pytest

import testbed
from drivers import Geometry
from drivers.array.pace import fastest_turn_deg_s


@pytest.mark.libiio
def test_doctor_gives_the_kits_rate_and_is_not_misled_by_a_short_walk(cli):
    printed = cli(
        "doctor",
        "phaser-room",
        "--set",
        "group.0.route_m=[[3,1.2,1],[3,1.21,1]]",
        "--set",
        "impairments.dead_time_s=0.04",
    ).out
    rate, turn = map(float, re.search(r"gave (\d+) captures a second.*?about (\d+)°", printed, re.DOTALL).groups())
    assert rate == pytest.approx(25, abs=1) and turn == pytest.approx(25 * 1.32, abs=2) and "silent" not in printed


def loss_db(seed, times_the_limit):
    """Someone passes back and forth, so fast that the bearing turns at a multiple of the limit at the nearest point."""
    random = np.random.default_rng([28, seed])
    dead_time_s, range_m = random.choice([0.005, 0.02, 0.04]), random.uniform(3, 6)
    speed_m_s = times_the_limit * range_m * np.radians(fastest_turn_deg_s(Geometry.line(8), 1 / dead_time_s))
    route = [[0.4 + range_m, 6 + (-1) ** corner * 0.6 * range_m, 1.0] for corner in range(40)]
    settings = {"room.size_m": [9, 12, 3], "room.array_m": [0.4, 6, 1.1], "room.reflection": random.uniform(0.1, 0.4)}
    settings |= {"group.0.route_m": route, "group.0.speed_m_s": speed_m_s, "impairments.dead_time_s": dead_time_s}
    settings |= {"seed": seed, "tracker.duration_s": 120 * dead_time_s}
    return testbed.run(["room-walking", "xband-walking"][seed % 2], settings).summary["beamforming_loss_db"]


@pytest.mark.slow
def test_drawn_walks_are_followed_at_the_limit_and_not_at_three_times_it():
    within, beyond = (np.median([loss_db(seed, times) for seed in range(6)]) for times in (1, 3))
    assert within < 2 < beyond
