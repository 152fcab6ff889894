"""The follower on channels that others traced or measured."""

import numpy as np
import pytest

import testbed
from tests.support import SHARED, agreement, db, steady_db

pytestmark = [pytest.mark.shared_data, pytest.mark.slow]
CANYON, MUNICH = (str(SHARED / f"data/rays/{name}.npz") for name in ("canyon", "munich"))
UNTOLD = {"statistics.learn_from": None, "link.alpha": None}


def run(name, settings):
    return testbed.run(SHARED / f"experiments/{name}.toml", settings)


def runs(name, settings):
    return [run(name, settings | {"seed": seed}) for seed in (1, 2, 3)]


def check_medians(results, most_db, within_db=3):
    assert np.median([steady_db(each.summary) for each in results]) < most_db
    assert abs(np.median([agreement(each.summary) for each in results])) < within_db


def error_between(result, first_s, last_s):
    time_s = result.curves.symbol / 250e3
    return db(result.curves.measured[(time_s > first_s) & (time_s < last_s)].mean())


@pytest.mark.parametrize(
    ("rays", "chains", "most_db"),
    [(CANYON, 4, -27), (MUNICH, 4, -25), (CANYON, 2, -25), (MUNICH, 2, -22)],
    ids=["canyon", "munich", "canyon-2", "munich-2"],
)
def test_street(rays, chains, most_db):
    results = runs("street", {"group.0.rays": rays, "frontend.chains": chains})
    assert np.median([error_between(each, 0.5, 4) for each in results]) < most_db
    assert np.median([each.summary["direction_error_deg"] for each in results]) < 0.1
    assert abs(np.median([agreement(each.summary) for each in results])) < 6  # an echo passes under the interferer
    if chains == 4:
        assert np.median([error_between(each, 0.1, 0.2) for each in results]) < -18


def test_street_after_a_shadow():
    results = runs("street", {"group.0.shadow_s": [2.0, 2.5]})
    assert np.median([error_between(each, 2.7, 3) for each in results]) < -25
    assert abs(np.median([agreement(each.summary) for each in results])) < 4.5


@pytest.mark.parametrize(
    "settings",
    [
        {"group.0.rays": [CANYON, MUNICH], "group.0.users": 2},
        {"array.rows": 8, "array.columns": 8},
        {"frontend.subarrays": True, "frontend.phase_bits": 5},
        {"impairments.element_phase_deg": 10, "impairments.element_gain_db": 0.5},
    ],
    ids=["two users", "grid", "subarrays", "element errors"],
)
def test_street_on_other_arrays(settings):
    check_medians(runs("street", settings), -20, within_db=5)


@pytest.mark.libiio
@pytest.mark.parametrize(("speed_m_s", "most_db"), [(0, -29), (0.03, -16), (0.3, -10)])
def test_room_on_the_emulated_phaser(speed_m_s, most_db):
    check_medians(results := runs("room", {"group.0.speed_m_s": speed_m_s}), most_db, within_db=4.5)
    for summary in (each.summary for each in results):
        assert summary["direction_error_deg"] < 3
        assert summary["frames_without_pilot"] <= 0.02 * summary["frames_received"]


def test_rover_with_no_geometry_and_no_training():
    check_medians(runs("rover", UNTOLD), -23)


def test_walk_with_no_training():
    def error_db(result):
        true = np.load(SHARED / "data/aalto/walk-channels.npy")[result.symbol // 8192]
        return db(np.mean(np.sum(abs(true - result.channel[:, 0, 0]) ** 2, axis=1) / np.sum(abs(true) ** 2, axis=1)))

    # The channel jumps four times, and the SNR is low.
    assert np.median([error_db(each) for each in runs("walk", UNTOLD)]) < -10.5


def test_papers_scenario():
    results = runs("paper", {"tracker.model": "follow", "tracker.beams": "adaptive", "tracker.symbols": 100_000})
    # Short-lived paths come and go in the fading sectors, and their doubt makes the predicted error too high.
    check_medians(results, -18, within_db=5)


def test_unknown_phases_are_not_explained_away_by_many_paths():
    results = runs("street", {"impairments.element_phase_deg": 180})
    assert np.median([steady_db(each.summary) for each in results]) < -18
