import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy import stats
from scipy.io import loadmat

import testbed
from testbed.campaign.ranking import verdict
from testbed.campaign.suite import standard_suite
from testbed.estimation.baselines.sweep import Sweep
from testbed.report.run import run_figures
from tests.support import as_options, saved, small

pytestmark = pytest.mark.slow
BRIEF = {"tracker.symbols": 6300, "array.elements": 16}


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_comparison_has_students_intervals_and_a_second_call_runs_nothing(cli):
    scene = saved(small(tracker={"symbols": 3150}), "a_b.toml")
    command = "compare", scene, "--tracker", "sweep", "--tracker", "statistics", "--out", "out", "--workers", 0
    cli(*command)
    settings = {"tracker.model": "sweep", "tracker.block": None}
    alone = [testbed.run(scene, settings | {"seed": seed}).summary["nmse_db"] for seed in (1, 2, 3)]
    first, second = table("out/table.csv")
    assert (first["scene"], first["tracker"], second["tracker"]) == ("a_b", "sweep", "statistics")
    interval = stats.t.interval(0.95, 2, np.mean(alone), stats.sem(alone))
    assert (float(first["nmse_db_low"]), float(first["nmse_db_high"])) == pytest.approx(interval)
    assert f"| a_b | sweep | {np.mean(alone):.1f} |" in Path("out/table.md").read_text()
    assert r"a\_b & sweep & " in Path("out/table.tex").read_text()
    assert {"error-against-time.png", "beamforming-loss.pdf"} <= {each.name for each in Path("out").iterdir()}
    journal = Path("out/finished.jsonl").read_bytes()
    cli(*command)
    assert Path("out/finished.jsonl").read_bytes() == journal


@pytest.mark.parametrize("scene", ["hall", "cdl-c", "paper"])
def test_every_tracker_meets_the_same_channel_and_noise(scene):
    """With the same beams, the samples are the same however many blocks are asked for at once."""

    def samples(lookahead):
        settings = {
            "tracker.model": "follow",
            "tracker.beams": "scan",
            "tracker.block": 63,
            "tracker.lookahead": lookahead,
        }
        with testbed.start(
            standard_suite()[scene], settings | {"tracker.duration_s": None, "tracker.symbols": 3024}
        ) as loop:
            return np.concatenate([step.frame.samples for step in loop])

    assert np.allclose(samples(1), samples(32), rtol=1e-3, atol=1e-2)


def test_sweep_writes_intervals_of_every_figure():
    rows = testbed.sweep(small(), {"frontend.chains": [2, 3]}, out="out", trials=2, workers=0)
    lines = table("out/table.csv")
    assert [line["frontend.chains"] for line in lines] == ["2", "3"]
    assert float(lines[1]["within_1_db"]) == pytest.approx(np.mean([row["within_1_db"] for row in rows[2:]]))


def test_export_to_matlab_and_csv_holds_the_runs_numbers(cli):
    result = testbed.run("hall", BRIEF | {"tracker.symbols": 31_500}, out="run")
    cli("export", "run", "run.mat")
    cli("export", "run", "run.csv")
    stored, lines = loadmat("run.mat"), table("run.csv")
    assert np.array_equal(stored["channel"], result.channel)
    assert stored["summary"]["nmse_db"].item().item() == json.loads(stored["summary_json"][0])["nmse_db"]
    assert [float(line["time_s"]) for line in lines] == pytest.approx(result.time_s)
    assert float(lines[-1]["path_azimuth_deg"]) == pytest.approx(result.path_azimuth_deg[-1, 0, 0])
    assert "exists already" in cli("export", "run", "run.csv", status=2).err
    assert ".mat" in cli("export", "run", "run.xls", status=2).err


def test_exported_figures_are_a_column_wide_and_nothing_is_cut_off():
    result = testbed.run("hall", BRIEF)
    files = testbed.export(result, "figure.svg")
    assert len(files) == 4 and all('width="252pt"' in each.read_text() for each in files)
    assert len(re.findall(rb"/MediaBox \[ 0 0 252 ", testbed.export(result, "all.pdf")[0].read_bytes())) == 4
    with matplotlib.rc_context({"font.size": 8, "axes.titlesize": 8}):
        for figure in run_figures(result, 3.5).values():
            figure.draw_without_rendering()
            drawn = figure.get_tightbbox()
            assert drawn.x0 >= 0 and drawn.y0 >= 0 and drawn.x1 <= 3.5 and drawn.y1 <= figure.get_figheight()


def test_each_tracker_takes_options_of_its_own_and_a_common_one_reaches_those_that_know_it(cli):
    trackers = ["omp:measurements=8,oversampling=16", "omp", "sweep"]
    options = [word for each in trackers for word in ("--tracker", each)] + as_options(BRIEF)
    cli("compare", "hall", *options, "--set", "tracker.options.paths=2", "--trials", 1, "--workers", 0, "--out", "out")
    rows = table("out/table.csv")
    assert [(row["tracker"], row["failed"]) for row in rows] == [(each, "0") for each in trackers]
    own = {"measurements": 8, "oversampling": 16, "paths": 2}
    alone = testbed.run("hall", BRIEF | {"tracker.model": "omp", "tracker.options": own}).summary["nmse_db"]
    assert float(rows[0]["nmse_db"]) == pytest.approx(alone) and [row["options"] for row in rows[1:]] == ["paths=2", ""]


def test_tuning_picks_the_best_of_a_grid_on_another_seed_and_is_resumed(monkeypatch):
    seeds = []

    class Scaled(Sweep):
        grid = {"scale": [0.1, 1.0, 3.0]}

        def __init__(self, setup):
            super().__init__(replace(setup, options={}))
            self.scale = setup.options["scale"]
            seeds.append(setup.seed)

        def update(self, samples, pilots, weights):
            super().update(self.scale * samples, pilots, weights)

    monkeypatch.setattr("testbed.support.plugins.ESTIMATORS.registered", {"scaled": Scaled})
    for _ in range(2):
        rows = testbed.compare("hall", ["scaled", "scaled:scale=3"], BRIEF, out="out", trials=2, workers=0, tune=True)
        assert [row["options"] for row in rows] == ["scale=1.0", "scale=3"]
    assert [row["chosen"] for row in table("out/tuning.csv")] == ["False", "True", "False"]
    assert not set(seeds[:3]) & set(seeds[3:7]) and set(seeds[3:7]) == {1, 2}


OPEN_FIELD = {"room.reflection": 0, "array.elements": 32, "tracker.duration_s": 0.15}


def test_ekf_holds_a_single_path_and_a_phase_lock_helps_the_sweep():
    def error_db(tracker, **options):
        settings = OPEN_FIELD | {"tracker.model": tracker, "tracker.options": options}
        return testbed.run("hall", settings).summary["nmse_db"]

    assert error_db("ekf") < -22 and error_db("sweep") < error_db("sweep", lock=0) - 5


@pytest.mark.parametrize("scene", ["cdl-a", "car", "room-walking", "xband-walking", "cell"])
def test_a_standard_scene_runs_by_its_name(scene):
    summary = testbed.run(scene, {"tracker.duration_s": standard_suite()[scene].tracker.duration_s / 10}).summary
    assert summary["beamforming_loss_db"] < 3


def test_verdict_names_the_rival_that_leaves_the_lead_in_doubt():
    behind = {"first": (0, None, None), "second": (1.6, 1.0, 2.2), "erratic": (2.5, -10.2, 15.3)}
    contest = {
        name: {
            "ranked_by": "nmse_db",
            "nmse_db": db - 12,
            "behind_db": db,
            "behind_db_low": low,
            "behind_db_high": high,
        }
        for name, (db, low, high) in behind.items()
    }
    assert "better than second (95%: 1.0 to 2.2). Its lead over erratic is not certain" in verdict(contest)
