"""Each score worked out again from estimates.npz, by the formulas in docs/comparing.md."""

import numpy as np
import pytest

import testbed
from tests.support import db, small


def efficiency(estimate, truth, snr):
    rates = []
    for ours, true in zip(estimate, truth, strict=True):
        combiners = np.linalg.solve(ours.T @ ours.conj() + np.eye(ours.shape[1]) / snr, ours.T)
        for user, combiner in enumerate(combiners.T):
            heard = snr * abs(true @ combiner.conj()) ** 2
            rates.append(np.log2(1 + heard[user] / (heard.sum() - heard[user] + np.linalg.norm(combiner) ** 2)))
    return np.mean(rates)


@pytest.mark.parametrize("tracker", ["statistics", "follow", "sweep"])
def test_scores_follow_from_the_stored_channels(tracker):
    table = {"model": tracker, "block": 21, "symbols": 6300}
    summary = testbed.run(small(tracker=table, frontend={"sample_rate_hz": 1e5}), out="run").summary
    stored = np.load("run/estimates.npz")
    ours, true = (stored[name].reshape(300, 2, -1).astype(complex) for name in ("channel", "true_channel"))
    powers = np.sum(abs(ours) ** 2, axis=2) * np.sum(abs(true) ** 2, axis=2)
    caught = abs(np.sum(ours.conj() * true, axis=2)) ** 2 / np.where(powers, powers, 1)
    found_at = summary.get("acquired_at", max(stored["symbol"][each > 0.5][0] for each in caught.T))
    ours, true, caught = ours[60:], true[60:], caught[60:]
    expected = {
        "nmse_db": db(np.sum(abs(ours - true) ** 2) / np.sum(abs(true) ** 2)),
        "beamforming_loss_db": -db(caught.mean()),
        "within_1_db": np.mean(-db(caught) < 1),
        "spectral_efficiency": efficiency(ours, true, 100),
        "known_spectral_efficiency": efficiency(true, true, 100),
        "acquired_s": found_at / 1e5,
    }
    assert {name: summary[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_steady_ber_leaves_the_search_out():
    scene = small(data={"modulation": "qpsk"}, link={"alpha": 0.99999, "snr_db": 30}, tracker={"symbols": 10_000})
    scene["group"][0]["appears_at"] = 1000
    summary = testbed.run(scene, {"tracker.block": None}).summary
    assert min(summary["ber"]) > 0.04 and max(summary["steady_ber"]) < 0.005


def test_step_has_the_true_channel():
    with testbed.start(small()) as loop:
        step = list(loop)[-1]
    assert np.array_equal(step.true_channel, loop.result.true_channel[-1])


@pytest.mark.parametrize("gaps", [{}, {"impairments.dead_time_s": 0.002}])
def test_duration_is_air_time_with_its_dead_time(gaps):
    result = testbed.run("hall", {"tracker.duration_s": 0.1, "tracker.symbols": 10, "array.elements": 8} | gaps)
    assert result.summary["duration_s"] == pytest.approx(0.1, abs=0.005 if gaps else 1e-9)
    assert (result.summary["symbols"] == 25_000) == (not gaps)


def test_endless_run_stops_when_asked_and_its_files_open_again():
    with testbed.start(small(tracker={"duration_s": np.inf}), out="run", record=True, process=True) as loop:
        next(step for step in loop if step.symbol > 5000)
    assert testbed.Result.load("run").experiment.tracker.duration_s == np.inf
    assert testbed.replay("run").summary["symbols"] == loop.result.summary["symbols"] > 5000
