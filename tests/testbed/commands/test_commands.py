import csv
import json
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from testbed import Result, load_experiment, run
from testbed.bench.kit import round_trips_per_capture
from testbed.bench.workload import Workload
from tests.support import saved, small


def test_run_leaves_what_the_design_lists_and_prints_only_json(cli):
    summary = cli("run", "paper", "--out", "run", "--json").json
    assert summary == json.loads(Path("run/summary.json").read_text())
    numbers = "predicted_mse_db steady_predicted_mse_db steady_measured_mse_db steady_bound_db nis symbols_per_s"
    assert all(isinstance(summary[name], float) for name in numbers.split())
    assert (summary["symbols"], summary["frames_lost"], summary["warnings"]) == (630, 0, [])
    with np.load("run/estimates.npz") as arrays:
        assert arrays["channel"].shape == (126, 2, 3, 100)
        np.testing.assert_array_equal(arrays["symbol"], np.arange(4, 630, 5))
    filled = tomllib.loads(Path("run/experiment.toml").read_text())
    assert filled["tracker"]["lookahead"] > 0
    assert filled["versions"]["numpy"] == np.__version__
    np.testing.assert_allclose(run("run/experiment.toml").channel, Result.load("run").channel, atol=1e-6)


def test_output_is_never_overwritten_unasked(cli):
    Path("run").mkdir()
    Path("run/summary.json").write_text("mine")
    assert "--overwrite" in cli("run", saved(small()), "--out", "run", status=2).err
    assert Path("run/summary.json").read_text() == "mine"
    assert "True error" in cli("run", "scene.toml", "--out", "run", "--overwrite").out


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("tracker.beems=geb", ["tracker.beems", "Did you mean beams"]),
        ("tracker.beams=adaptiv", ["tracker.beams", "Did you mean adaptive"]),
        ("frontend.chains=13", ["frontend.chains is 13", "12 or fewer"]),
        ("group.0.sectors=[[5,-5],[1,2]]", ["group.0.sectors", "reversed", "[-5, 5]"]),
        ("link.alpha=1.5", ["link.alpha is 1.5", "(0, 1]"]),
        ("link.alpha=0", ["link.alpha is 0", "(0, 1]"]),
        ("channel.trace=absent.npy", ["channel.trace", "absent.npy", "does not exist"]),
        ("channel.trace=cube.npy", ["channel.trace", "(3, 3, 3)", "(snapshots, 2, 2, elements)"]),
        ("array.elements=1000000", ["array.elements", "4096"]),
    ],
)
def test_bad_input_is_one_line_and_status_2_and_leaves_nothing(cli, setting, words):
    np.save("cube.npy", np.ones((3, 3, 3)))
    before = set(psutil.Process().children())
    outcome = cli("run", saved(small()).name, "--set", setting, "--json", status=2)
    (line,) = outcome.err.splitlines()
    assert all(word in line for word in ["scene.toml", *words]), line
    assert outcome.out == ""
    assert set(psutil.Process().children()) <= before
    assert not Path("runs").exists()


def test_too_large_a_state_is_refused(cli):
    scene = small(array={"elements": 256}, link={"pilots": "zadoff-chu", "pilot_length": 211})
    scene["group"][0] |= {"users": 200, "sectors": [[-60, 60]] * 2}
    assert "above the limit of 8192" in cli("run", saved(scene), status=2).err


@pytest.mark.parametrize("name", ["paper", "phaser", "xband", "fmcomms5", "ad9361"])
def test_init_writes_the_built_in_experiment_once(cli, name):
    cli("init", name)
    assert load_experiment(f"{name}.toml").model_dump() == load_experiment(name).model_dump()
    assert "exists already" in cli("init", name, status=2).err


@pytest.mark.slow
def test_paper_draws_its_figures_with_their_data(cli, monkeypatch):
    monkeypatch.setattr("testbed.campaign.paper.SPEEDS_M_S", (3.0,))
    cli("paper", "--out", "figures")
    assert [len(list(Path("figures").glob(kind))) for kind in ("*.png", "*.csv")] == [4, 4]
    rows = csv.DictReader(Path("figures/error-against-speed.csv").read_text().split())
    walking = {row["tracker"]: float(row["mse_db"]) for row in rows}
    assert walking["follow-adaptive"] < min(walking[each] for each in ("follow-scan", "follow-random", "refresh")) - 3
    rows = csv.DictReader(Path("figures/error-against-chains.csv").read_text().split())
    errors = {(row["beams"], row["chains"]): float(row["mse_db"]) for row in rows}
    assert [errors["dft", "6"], errors["full", "100"]] == pytest.approx([-19.917, -27.654], abs=0.02)


@pytest.mark.slow
def test_bench_gives_its_keys_and_checks_itself_against_filterpy(cli, monkeypatch):
    monkeypatch.setattr("testbed.bench.suite._SCALING", {"chains": (6,)})
    monkeypatch.setattr("testbed.bench.following.ELEMENTS", (64,))
    monkeypatch.setattr("testbed.bench.following.PATHS", (1, 4))
    monkeypatch.setattr("testbed.bench.soundings.SOUNDINGS", 10)
    monkeypatch.setattr("testbed.bench.soundings.AIR_S", 0.1)
    figures = cli("bench", "--repeats", "1", "--json").json
    assert figures["exact_against_filterpy"] < 1e-8  # with its gains computed, and with them stored
    assert len(figures["soundings"]) == 6 and min(figures["soundings"].values()) > 0
    assert figures["scaling"]["chains"][0]["states"] == 54
    assert [row["paths_followed"] for row in figures["follow_scaling"]["paths"]] == [1, 4]
    assert figures["follow_symbols_per_s"] == figures["follow_scaling"]["elements"][0]["follow_symbols_per_s"]
    assert {f"{name}_symbols_per_s" for name in ("filterpy", "exact", "cycle", "socket")} <= set(figures)


@pytest.mark.libiio
def test_a_capture_with_new_beams_takes_fewer_round_trips_than_reading_twice_does():
    assert 16 < round_trips_per_capture() < 22  # each of 8 elements has a gain and a phase


@pytest.mark.slow
def test_benchmarks_rate_is_symbols_over_seconds(monkeypatch):
    workload = Workload()
    tracker, ticks = workload.exact_tracker(compiled=False), iter([10.0, 12.0])
    monkeypatch.setattr("testbed.bench.workload.time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    assert workload.rate(tracker, frames=3, symbols=20) == 30
    assert tracker.kalman.uncertainty.time == 59


def test_command_with_its_forked_helpers_writes_what_a_plain_call_does(processes):
    process = processes.testbed("run", saved(small()), "--out", "command")
    assert process.communicate(timeout=60)[1] == ""
    plain = run("scene.toml")
    np.testing.assert_allclose(Result.load("command").channel, plain.channel, atol=1e-6)
    assert Path("command/report.html").read_text().count("<img") == len(plain.figures())


def test_command_that_refuses_its_input_leaves_no_helper_holding_its_output(processes):
    process = processes.testbed("run", "absent.toml")
    assert "absent.toml" in process.communicate(timeout=60)[1]
    assert process.returncode == 2
