import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from testbed import load_experiment, run
from testbed.experiment.loading import as_document
from tests.support import agreement, small

CAPTURES = {"dead_time_s": 0.002, "frequency_offset_hz": [3000, -8000]}


@pytest.mark.parametrize(
    "scene",
    [
        small(),
        small(tracker={"cycle": True, "symbols": 40_000}),
        small(frontend={"subarrays": True, "phase_bits": 4}, data={"modulation": "qpsk"}),
        small(impairments=CAPTURES, link={"alpha": 1 - 1e-6}, tracker={"block": 252, "symbols": 5040}),
    ],
    ids=["plain", "cycle", "limits and data", "captures"],
)
def test_estimates_are_the_same_in_one_process_in_two_and_without_the_truth(scene):
    here, across, blind = run(scene), run(scene, process=True), run(scene, {"tracker.score": False})
    np.testing.assert_allclose(across.channel, here.channel, atol=1e-6)
    np.testing.assert_array_equal(blind.channel, here.channel)
    assert across.summary["frames_sent"] == across.summary["frames_received"] > 0
    assert across.summary["steady_measured_mse_db"] == pytest.approx(here.summary["steady_measured_mse_db"], abs=1e-3)
    assert blind.summary["steady_measured_mse_db"] is None


def test_same_seed_gives_the_same_bits_across_zeromq_and_another_seed_does_not():
    first, second = (run(small(), process=True).channel for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert not np.allclose(first, run(small(seed=2)).channel)


@pytest.mark.parametrize(
    "changes",
    [
        {"link": {"pilots": "zadoff-chu"}},
        {"link": {"pilots": "own.npy"}},
        {"channel": {"interference": "users"}, "link": {"alpha": 0.99}},
        {"array": {"elements": None, "rows": 3, "columns": 4}},
        {"array": {"elements": None, "positions": "ring.csv"}, "frontend": {"carrier_hz": 1e9}},
        {"impairments": {"chain_noise_db": 10, "adc_bits": 8, "adc_full_scale": 400}},
        {"tracker": {"lookahead": 1}},
    ],
    ids=str,
)
def test_measured_error_is_the_predicted_one(changes):
    angles = np.arange(12) * np.pi / 6
    np.savetxt("ring.csv", 0.3 * np.c_[np.cos(angles), np.sin(angles), 0 * angles], delimiter=",")
    np.save("own.npy", np.exp(2j * np.pi * np.random.default_rng(0).random((40, 2))))
    summary = run(small(**changes), {"tracker.symbols": 10_000}).summary
    assert abs(agreement(summary)) < 0.7
    assert summary["nis"] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_captures_of_two_users_with_their_own_offsets_track_as_predicted():
    scene = small(impairments=CAPTURES, link={"alpha": 1 - 2e-6}, tracker={"block": 252, "symbols": 50_000})
    assert abs(agreement(run(scene).summary)) < 1.5


def test_capture_without_a_pilot_is_reported_and_not_used():
    scene = small(impairments=CAPTURES, link={"alpha": 1 - 1e-6}, tracker={"block": 252, "symbols": 5040})
    scene["group"][0]["appears_at"] = 9000
    result = run(scene)
    assert result.summary["frames_without_pilot"] in (4, 5)
    assert result.symbol[0] > 9000


def test_one_moving_beam_on_captures_is_warned_of():
    scene = small(impairments=CAPTURES, frontend={"chains": 1}, tracker={"block": 252, "symbols": 504})
    assert any("Use two chains" in each for each in run(scene, {"link.alpha": 1}).summary["warnings"])


@pytest.mark.slow
def test_all_eight_of_the_papers_groups_are_tracked_at_once():
    scene = as_document(load_experiment("paper", {"frontend.chains": 48, "tracker.beams": "adaptive"}))
    for group in scene["group"]:
        group["track"] = True
    result = run(scene, {"tracker.symbols": 3000})
    assert len(result.groups) == 8
    for summary in result.summary["groups"].values():
        assert summary["steady_measured_mse_db"] <= -25
        assert abs(agreement(summary)) < 1


def test_long_run_keeps_a_capped_and_even_sample_of_its_estimates():
    result = run(small(tracker={"symbols": 5000, "max_estimates": 100}))
    assert 50 <= len(result.symbol) <= 100
    assert result.symbol[-1] == 4999
    assert len(set(np.diff(result.symbol[:-1]))) == 1


@pytest.mark.slow
def test_nothing_piles_up_during_a_run():
    held = []
    tracemalloc.start()
    run(
        small(tracker={"cycle": True, "symbols": 10**6}),
        progress=lambda *_: held.append(tracemalloc.get_traced_memory()[0]),
    )
    tracemalloc.stop()
    assert held[-2] < held[-30] + 200_000


def test_report_holds_every_figure_and_keeps_names_as_text():
    scene = small(data={"modulation": "qpsk"})
    scene["group"][0]["name"] = r"<script>alert(1)</script> $\frac$"
    scene["group"][1]["track"] = True
    run(scene, out="run")
    page = Path("run/report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
