"""Soundings in the closed loop, and through everything that is built on it."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import testbed
from drivers import InputError
from tests.ofdm.signals import received, srs_slots, through
from tests.support import agreement, db, over_seeds, serving

BRIEF = {"tracker.duration_s": 0.6}
IN_A_ROOM = {"group.0.cdl": None, "group.0.users": 1, "group.0.route_m": [[9.0, 12.0, 1.0], [9.0, 2.0, 1.0]]}
IN_A_ROOM |= {"room": {"size_m": [20, 16, 5], "array_m": [1.0, 6.0, 1.0], "reflection": 0, "wavefront": "plane"}}


@pytest.mark.slow
def test_built_in_runs_across_zeromq_as_in_one_process_and_is_replayed_and_exported(cli):
    summary = cli("run", "nr-uplink", "--set", "tracker.duration_s=0.6", "--out", "run", "--record", "--json").json
    assert summary["nmse_db"] < -6 and not summary["warnings"] and summary["frames_received"] == 60
    stored, again = testbed.Result.load("run"), testbed.replay("run")
    assert stored.frequency_response().shape == (60, 2, 144, 32) and np.diff(stored.subcarriers_hz)[0] == 60e3
    assert testbed.run("nr-uplink", BRIEF).channel == pytest.approx(stored.channel, abs=1e-4)
    assert np.array_equal(again.channel, stored.channel) and again.summary["sum_rate"] == summary["sum_rate"]
    assert 'alt="delays"' in Path("run/report.html").read_text()
    for name in ("run.mat", "run.csv", "run.pdf"):
        cli("export", "run", name)
    assert loadmat("run.mat")["frequency_response"] == pytest.approx(stored.frequency_response())
    assert {"path_delay_s", "predicted_high_db"} <= set(next(csv.DictReader(Path("run.csv").read_text().splitlines())))


@pytest.mark.slow
def test_users_who_only_fade_are_not_lost():
    summaries = over_seeds("nr-uplink", {"tracker.duration_s": 1, "tracker.score": False}, seeds=range(21, 31))
    assert sum(each["times_lost"] for each in summaries) <= 1


def test_simulated_room_gives_the_true_direction_delay_and_doppler_shift():
    result = testbed.run("nr-uplink", IN_A_ROOM | BRIEF)
    place = np.array([8, 6 - 0.83 * result.time_s[-1]])
    range_m = np.linalg.norm(place)
    assert result.summary["azimuth_deg"] == pytest.approx(np.degrees(np.arctan2(place[1], place[0])), abs=0.3)
    assert result.path_delay_s[-1, 0, 0] == pytest.approx(range_m / 3e8, abs=1e-9)
    assert result.path_doppler_hz[-1, 0, 0] == pytest.approx(0.83 * place[1] / range_m * 3.5e9 / 3e8, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "most_db", "most_excess_db"),
    [
        ({"frontend.coherent": False}, -12, 3),
        ({"link.pilots": "wifi"}, -12, 3),
        ({"array.rows": 4, "array.columns": 8}, -12, 3),
        ({"tracker.beams": "random"}, -12, 3),
        ({"tracker.beams": "full"}, -24, 4.5),
        ({"frontend.subarrays": True, "frontend.phase_bits": 5}, -11, 8),
    ],
    ids=str,
)
def test_other_front_ends_and_designs_follow_a_walker(settings, most_db, most_excess_db):
    summaries = over_seeds("nr-uplink", IN_A_ROOM | {"tracker.duration_s": 1} | settings)
    figures = [(each["nmse_db"], agreement(each), each["direction_error_deg"]) for each in summaries]
    assert (np.median(figures, axis=0) < [most_db, most_excess_db, 1.5]).all()
    assert not any(each["warnings"] for each in summaries)


def test_follower_beats_least_squares_with_smoothing_over_frequency():
    """`sweep` on a few modes over frequency is that, and its best number of modes is taken."""

    def error_db(settings):
        return np.median(
            [
                testbed.run("nr-uplink", settings | {"seed": seed, "tracker.duration_s": 1}).summary["nmse_db"]
                for seed in (1, 2, 3)
            ]
        )

    plain = min(
        error_db({"tracker.model": "sweep", "tracker.options": {"lock": 0, "modes": modes}}) for modes in (6, 12)
    )
    assert error_db({}) < min(plain, 0) - 5


@pytest.mark.parametrize("tracker", ["sweep", "best-beam", "omp", "ekf"])
@pytest.mark.parametrize("coherent", [True, False])
def test_baseline_finds_a_standing_user_in_soundings(tracker, coherent):
    settings = {"group.0.speed_m_s": 0, "tracker.model": tracker, "tracker.options.modes": 5, "array.elements": 8}
    summary = testbed.run("nr-uplink", IN_A_ROOM | BRIEF | settings | {"frontend.coherent": coherent}).summary
    assert summary["nmse_db"] < -6


def test_plug_in_may_take_the_soundings_themselves(monkeypatch):
    class Latest:
        def __init__(self, setup):
            self.setup = setup
            assert setup.subcarriers_hz.shape == (144,)

        def next_weights(self):
            return np.eye(self.setup.elements)

        def update_response(self, response, weights, time_s):
            self.response = response

        def frequency_response(self, ahead_s=0):
            return self.response

    monkeypatch.setattr("testbed.support.plugins.ESTIMATORS.registered", {})
    testbed.register_estimator("latest", Latest)
    settings = {"tracker.model": "latest", "array.elements": 4, "tracker.ahead_s": 0.01}
    summary = testbed.run("nr-uplink", IN_A_ROOM | BRIEF | settings).summary
    assert summary["nmse_db"] == pytest.approx(db(4) - 15, abs=0.2)  # the noise of four elements


def test_digital_recording_of_soundings_is_replayed_through_fewer_chains():
    testbed.run("nr-uplink", IN_A_ROOM | BRIEF | {"array.elements": 8, "tracker.beams": "full"}, out="run", record=True)
    result = testbed.replay("run", {"tracker.beams": "adaptive", "frontend.chains": 2})
    assert result.groups["cell"].beams.shape[1:] == (8, 2) and result.summary["nmse_db"] < -15


def test_node_and_controller_must_agree_on_the_users_and_the_kind_of_pilots():
    with serving("nr-uplink") as remote, pytest.raises(InputError, match="sounds 2 users, but 1"):
        testbed.run("nr-uplink", remote | {"group.0.users": 1})
    with serving("hall") as remote, pytest.raises(InputError, match="gives no soundings"):
        testbed.run("nr-uplink", remote)


def test_any_source_of_raw_iq_gives_soundings(monkeypatch):
    from drivers import Chunk, IqSource

    random, paths = np.random.default_rng(0), [(1, -12, 0)]
    slots = received(
        random, through(srs_slots(random, {"resource_blocks": 24}, 512, 4), paths, 15.36e6, 4), 15.36e6, 0, 20
    )

    class Radio(IqSource):
        channels, sample_rate_hz, position = 4, 15.36e6, 0

        def __init__(self, options):
            pass

        def next_chunk(self):
            start, self.position = self.position, self.position + 1000 + 7680 * (self.position == 20_000)
            return Chunk(start, slots[np.arange(start, start + 1000) % len(slots)])

    monkeypatch.setattr("drivers.registry.DRIVERS.registered", {})
    testbed.register_driver("radio", Radio)
    scene = {
        "array": {"elements": 4},
        "frontend": {"driver": "radio"},
        "link": {"pilots": "srs"},
        "group": [{"track": True}],
    }
    result = testbed.run(scene, {"tracker.duration_s": 0.004})
    assert result.summary["azimuth_deg"] == pytest.approx(-12, abs=0.2) and result.summary["gaps"] == 1


def test_a_walker_who_crosses_several_beams_is_kept():
    settings = {"tracker.duration_s": 2.1, "group.0.speed_m_s": 1.4, "ofdm.resource_blocks": 12}
    result = testbed.run("nr-uplink", IN_A_ROOM | settings)
    assert np.ptp(result.true_azimuth_deg) > 15 and result.summary["steady_measured_mse_db"] < -15
