"""The follower in the closed loop. Directions and Doppler shifts are held against the geometry of the walk."""

from pathlib import Path

import numpy as np
import pytest

import testbed
from calibration import Calibration
from drivers import InputError
from testbed.stream import messages
from tests.support import agreement, db, median, over_seeds, ray, serving, steady_db

BRIEF = {"tracker.symbols": 100_000}
OPEN_FIELD = BRIEF | {"room.reflection": 0}


def test_walker_is_found_where_the_route_puts_it(cli):
    summary = cli("run", "hall", "--set", "tracker.symbols=150000", "--out", "run", "--json").json
    assert summary["steady_measured_mse_db"] < -22
    assert summary["acquired_at"] < 10_000 and summary["times_lost"] == 0 and not summary["warnings"]
    assert summary["direction_error_deg"] < 0.1
    stored = np.load("run/estimates.npz")
    time_s = stored["time_s"]
    assert time_s == pytest.approx(stored["symbol"] / 250e3)
    velocity = 1.4 * np.array([-1, 4, 0]) / np.sqrt(17)
    place = np.array([7, 4, 1.5]) + np.outer(time_s, velocity) - [0.5, 7, 3]
    toward, late = place / np.linalg.norm(place, axis=1, keepdims=True), time_s > 0.2
    assert stored["path_azimuth_deg"][late, 0, 0] == pytest.approx(np.degrees(np.arcsin(toward[late, 1])), abs=0.15)
    assert stored["path_doppler_hz"][late, 0, 0] == pytest.approx(-toward[late] @ velocity * 28e9 / 3e8, abs=3)
    assert np.isnan(stored["path_elevation_deg"]).all()
    assert (np.diff(np.nan_to_num(stored["path_power_db"], nan=-999), axis=2) <= 0).all()
    assert 'alt="directions"' in Path("run/report.html").read_text()
    assert testbed.Result.load("run").figures()["error"].axes[1].get_xlabel() == "air time (s)"


@pytest.mark.slow
def test_the_predicted_error_is_near_the_true_one():
    assert abs(median(agreement, "hall", BRIEF)) < 3


def test_a_grid_gives_the_elevation_too():
    result = testbed.run("hall", OPEN_FIELD | {"array.rows": 8, "array.columns": 8})
    x, y, z = np.array([7, 4, 1.5]) + result.time_s[-1] * 1.4 * np.array([-1, 4, 0]) / np.sqrt(17) - [0.5, 7, 3]
    assert result.path_azimuth_deg[-1, 0, 0] == pytest.approx(np.degrees(np.arctan2(y, x)), abs=0.3)
    assert result.path_elevation_deg[-1, 0, 0] == pytest.approx(np.degrees(np.arctan2(z, np.hypot(x, y))), abs=0.3)


SECOND_ROUTE = [[[7, 4, 1.5], [6, 8, 1.5]], [[9, 9, 1.5], [5, 6, 1.5]]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "most_db"),
    [
        ({"frontend.subarrays": True, "frontend.phase_bits": 4}, -20),
        ({"frontend.chains": 1}, -17),
        ({"group.0.users": 2, "group.0.route_m": SECOND_ROUTE, "group.0.taps": 2}, -20),
        ({"impairments.dead_elements": [5]}, -15),
        ({"tracker.beams": "full", "array.elements": 24}, -24),
        ({"tracker.beams": "random"}, -14),
        ({"array.elements": 8, "frontend.chains": 2}, -15),  # the direct path alone would leave −12
    ],
    ids=["subarrays", "one chain", "users and taps", "dead element", "full", "random", "small"],
)
def test_follows_on_other_front_ends(settings, most_db):
    assert median(steady_db, "hall", BRIEF | settings) < most_db


def test_follows_on_a_long_array():
    assert median(steady_db, "hall", BRIEF | {"array.elements": 256, "room.wavefront": "plane"}) < -17


def test_two_groups_are_followed_each_on_its_own_chains():
    second = {"track": True, "sectors": None, "power_db": 0, "route_m": SECOND_ROUTE[1]}
    groups = testbed.run("hall", BRIEF | {f"group.1.{key}": each for key, each in second.items()}).summary["groups"]
    assert [each["steady_measured_mse_db"] < -17 for each in groups.values()] == [True, True]


@pytest.mark.slow
def test_element_errors_are_learned_from_the_strong_path():
    errors = {"impairments.element_phase_deg": 10, "tracker.symbols": 400_000}
    assert testbed.run("hall", OPEN_FIELD | errors).summary["steady_measured_mse_db"] < -21  # unlearned: −15


def test_an_array_that_is_not_what_its_geometry_says_is_tracked_element_by_element():
    settings = {
        "impairments.element_phase_deg": 180,
        "array.elements": 24,
        "link.snr_db": 20,
        "tracker.symbols": 200_000,
    }
    assert testbed.run("hall", OPEN_FIELD | settings).summary["steady_measured_mse_db"] < -15


def test_many_equal_paths_are_not_taken_for_an_uncalibrated_array():
    azimuths, turns = np.linspace(-55, 22, 10), 2 * np.pi * np.linspace(120, -90, 10) / 250e3
    time = 50 * np.arange(4001)
    trace = np.exp(1j * np.outer(time, turns)) @ np.array([ray(64, each) for each in azimuths])
    np.save("rich.npy", trace / np.sqrt(640))
    changes = {"group.0.route_m": None, "channel.trace": "rich.npy", "channel.symbols_per_snapshot": 50}
    result = testbed.run("hall", changes)
    assert result.summary["steady_measured_mse_db"] < -20
    assert np.sort(result.path_azimuth_deg[-1, 0, :10]) == pytest.approx(azimuths, abs=0.3)


@pytest.mark.parametrize("elements", [8, 64])
def test_silent_user_gives_no_path_and_the_interferer_is_not_taken_for_it(elements):
    result = testbed.run("hall", BRIEF | {"group.0.appears_at": 10**9, "array.elements": elements})
    assert result.summary["acquired_at"] is None and np.isnan(result.path_azimuth_deg).all()
    assert any("No path from walker" in each for each in result.summary["warnings"])


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7))])
def test_run_says_when_the_user_was_lost_and_found_again(seed):
    trace = np.tile(ray(32, 10), (31, 1))
    trace[10:20] = 0
    np.save("gone.npy", trace)
    changes = {"group.0.route_m": None, "channel.trace": "gone.npy", "channel.symbols_per_snapshot": 5000}
    result = testbed.run("hall", changes | {"array.elements": 32, "seed": seed})
    summary, ((_, lost, found),) = result.summary, result.groups["walker"].lost_spans
    assert any(each.startswith(f"At symbol {lost} ") for each in summary["warnings"])
    assert summary["times_lost"] == 1 and 45_000 < lost < 95_000 < found < 110_000
    assert summary["steady_measured_mse_db"] < -22


@pytest.mark.slow
def test_payloads_come_through_about_as_with_a_known_channel():
    settings = {"data.modulation": "qpsk", "tracker.block": None, "tracker.symbols": 40_000, "link.snr_db": 15}
    summaries = over_seeds("hall", settings)
    assert np.median([steady_db(each) for each in summaries]) < -18
    assert all(each["bits"] > 60_000 and each["known_evm_db"][0] < -10 for each in summaries)
    assert np.median([each["evm_db"][0] - each["known_evm_db"][0] for each in summaries]) < 3


def test_replay_gives_the_same_estimates_and_directions():
    first = testbed.run("hall", {"tracker.symbols": 30_000}, out="run", record=True)
    again = testbed.replay("run")
    assert np.array_equal(first.channel, again.channel)
    assert first.summary["direction_error_deg"] == again.summary["direction_error_deg"] < 1


def test_lost_frames_are_predicted_across(monkeypatch):
    whole = messages.frame_from

    def losing(header, *rest):
        if header.sequence % 4 == 3:
            raise messages.Malformed("spoiled")
        return whole(header, *rest)

    monkeypatch.setattr(messages, "frame_from", losing)
    with serving("hall") as remote:
        summary = testbed.run("hall", remote | BRIEF).summary
    assert summary["frames_lost"] >= 10 and summary["steady_measured_mse_db"] < -20


@pytest.mark.slow
def test_plug_in_design_is_told_the_followers_doubt_and_interference():
    told = []

    def design(outlook):
        told.append(outlook.interference)
        return np.linalg.eigh(outlook.error_covariance)[1][:, -4:]

    testbed.register_beams("most-doubt", design)
    summary = testbed.run(
        "hall", {"tracker.beams": "most-doubt", "tracker.lookahead": 1, "array.elements": 8, "tracker.symbols": 30_000}
    ).summary
    assert summary["steady_measured_mse_db"] < -15
    assert db((ray(8, 40).conj() @ told[-1] @ ray(8, 40)).real / 8) == pytest.approx(30, abs=1.5)


@pytest.mark.parametrize(
    "settings",
    [{"tracker.beams": "geb"}, {"tracker.cycle": True}, {"statistics.refresh": True}, {"data.decision_directed": True}],
)
def test_what_cannot_go_with_following_is_refused_by_name(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))}.*follow"):
        testbed.run("hall", settings | {"tracker.model": None})


@pytest.mark.slow
def test_papers_tracker_says_that_it_lost_a_walker():
    told = {
        "tracker.model": "statistics",
        "group.0.sectors": [[-60, 60]],
        "link.alpha": 0.999,
        "tracker.symbols": 40_000,
    }
    assert any('tracker.model = "follow"' in each for each in testbed.run("hall", told).summary["warnings"])


@pytest.mark.slow
def test_what_a_run_learned_serves_the_papers_tracker(cli):
    still = BRIEF | {"group.0.speed_m_s": 0.02}
    testbed.run("hall", still, out="run")
    cli("calibrate", "statistics", "--from-run", "run", "--out", "learned.npz")
    statistics = Calibration.load("learned.npz").statistics
    azimuths = np.arange(-90, 90, 0.25)
    rays = np.array([ray(64, each) for each in azimuths])
    peaks = [
        azimuths[np.sum(rays.conj() @ each * rays, axis=1).real.argmax()]
        for each in (statistics.groups[0].taps[0], statistics.interference)
    ]
    assert peaks[0] == pytest.approx(np.degrees(np.arcsin(-3 / np.sqrt(6.5**2 + 3**2 + 1.5**2))), abs=0.5)
    assert 38 <= peaks[1] <= 42
    told = {"tracker.model": "statistics", "statistics.file": "learned.npz", "link.alpha": 0.99999}
    assert testbed.run("hall", still | told).summary["steady_measured_mse_db"] < -17


@pytest.mark.libiio
@pytest.mark.slow
def test_emulated_phaser_follows_across_the_room_until_the_walk_ends():
    result = testbed.run("phaser-room", {"group.0.route_m": [[2.2, 1.2, 1.0], [2.3, 2.0, 1.0]]})
    summary = result.summary
    assert summary["steady_measured_mse_db"] < -13 and summary["direction_error_deg"] < 3
    assert summary["frames_without_pilot"] <= 0.02 * summary["frames_received"]
    assert summary["error"] is None and result.time_s[-1] > np.hypot(0.1, 0.8) / 0.15 - 0.1
