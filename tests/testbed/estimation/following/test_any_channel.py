"""The follower on scenes drawn at random."""

import numpy as np
import pytest

import testbed
from tests.support import db, ray, steady_db
from tests.testbed.estimation.following.scenes import ROW, channel, drawn, error_db, follow, worst_db


@pytest.mark.parametrize(
    ("seeds", "most_db"), [(range(1, 4), -13), pytest.param(range(4, 30), -13, marks=pytest.mark.slow)]
)
def test_drawn_scenes_are_followed_better_than_by_a_sweep_and_seldom_exceed_the_upper_limit(seeds, most_db):
    errors_db, lapses, overconfident = [], [], 0
    for seed in seeds:
        trace, settings = drawn(seed)
        result, swept = follow(trace, settings), follow(trace, settings | {"tracker.model": "sweep"})
        errors_db.append(result.summary["nmse_db"])
        if worst_db(result) > 3:
            lapses.append(result.summary["warnings"])
        else:
            assert errors_db[-1] < swept.summary["nmse_db"] - 2
        late = slice(len(result.curves.measured) // 2, None)
        slack_db = db(result.curves.predicted_high[late].mean() / result.curves.measured[late].mean())
        # The filter cannot know of an error in an interferer's very direction.
        overconfident += slack_db < -3 and not result.summary["warnings"]
    assert np.median(errors_db) < most_db
    assert len(lapses) + overconfident <= len(seeds) / 10 and all(lapses)


@pytest.mark.slow
def test_a_stronger_signal_does_no_harm():
    results = [
        [testbed.run("hall", {"link.snr_db": snr_db, "tracker.symbols": 250_000, "seed": seed}) for seed in range(1, 6)]
        for snr_db in (30, 50)
    ]
    at_30, at_50 = (np.median([steady_db(each.summary) for each in own]) for own in results)
    assert max(db(each.curves.measured.max()) for own in results for each in own) < 1
    assert at_50 <= at_30 < -34


def test_blocks_shorten_for_a_car_and_a_block_that_is_too_long_is_named():
    trace = channel(np.random.default_rng(1), seconds=0.06, speed_m_s=28, range_m=30)
    assert np.linalg.norm(np.diff(trace, axis=0)) / np.linalg.norm(trace) * 63 / ROW > 2  # radians in a block
    free, held = (follow(trace, {"tracker.block": block, "link.snr_db": 20}).summary for block in (None, 63))
    assert free["last_block"] < 63 / 2 and free["nmse_db"] < -15 and free["misfit_share"] < 0.1
    assert held["misfit_share"] > 0.5 and any("tracker.block" in each for each in held["warnings"])
    assert held["steady_predicted_mse_db"] > free["steady_predicted_mse_db"] + 10


def test_a_near_source_is_one_path():
    trace = channel(np.random.default_rng(0), 64, 0.4, 0.3, range_m=1.5, echoes=0)
    far_field = max(np.mean(abs(trace[::50] @ ray(64, each).conj()) ** 2) / 64 for each in np.arange(-60, 30, 0.1))
    summary = follow(trace).summary
    assert far_field < 0.6 and summary["steady_measured_mse_db"] < -23 and summary["paths"] == 1


@pytest.mark.slow
def test_the_oscillators_phase_is_common_to_all_paths():
    trace = channel(np.random.default_rng(0), echoes=4)
    # It walks by 0.13 rad in a block, which alone would leave an error of -18 dB in a prediction.
    settings = {"impairments.linewidth_hz": 10, "link.snr_db": 20}
    assert np.median([steady_db(follow(trace, settings | {"seed": seed}).summary) for seed in range(1, 16)]) < -18


@pytest.mark.slow
def test_a_walker_who_zigzags_is_kept_between_captures():
    def error_db(seed, tracker):
        ahead_m = np.random.default_rng(seed).uniform(3, 5, 6)
        route_m = [[x, 2.5 + 0.9 * (-1) ** leg, 1.0] for leg, x in enumerate(ahead_m)]
        room = {"size_m": [7, 5, 3], "array_m": [0.4, 2.5, 1.2], "reflection": 0.1}
        settings = {"room": room, "group.0.route_m": route_m, "tracker.duration_s": 5, "tracker.model": tracker}
        return testbed.run("room-walking", settings).summary["nmse_db"]

    ours, theirs = (np.median([error_db(seed, each) for seed in range(5)]) for each in ("follow", "ekf"))
    assert ours < min(theirs, -15)


def phases_were_taken(summary):
    return any("bearings mean nothing" in each for each in summary["warnings"])


@pytest.mark.slow
def test_unknown_element_phases_are_learned_on_64_elements():
    trace = channel(np.random.default_rng(0), 64, 1.5, echoes=0)
    summary = follow(trace, {"impairments.element_phase_deg": 180}).summary
    assert summary["steady_measured_mse_db"] < -20 and phases_were_taken(summary)


@pytest.mark.slow
@pytest.mark.parametrize("speed_m_s", [0.3, 3])
def test_scatter_on_a_calibrated_array_is_not_taken_for_unknown_phases(speed_m_s):
    randoms = map(np.random.default_rng, range(10))
    traces = (channel(random, 16, 0.5, speed_m_s, echoes=0, clusters=5, direct=0) for random in randoms)
    assert not any(phases_were_taken(follow(trace, {"link.snr_db": 20}).summary) for trace in traces)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "most_db"),
    [
        ("paths", -23),
        ("clusters", -14),
        ("near", -28),
        ("faint", -10.5),
        ("jump", -12.7),
        ("corner", -22),
        ("stop", -8),
    ],
)
def test_each_kind_of_channel_is_followed(kind, most_db):
    """Each bound is missed without the rule that its kind calls for."""
    assert error_db(kind) < most_db
