"""Files as released versions wrote them. Every later release must open them, so they are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from calibration import Calibration
from testbed import Result, compare, export, replay, run
from tests.support import ROOT

V1 = ROOT / "tests/stored/v1"


def test_version_1_results_open():
    result = Result.load(V1 / "run")
    assert result.summary["steady_predicted_mse_db"] == -22.3719373158724
    assert result.channel[-1, 0, 0, 0] == pytest.approx(-0.53359157 + 0.34658086j)
    assert result.groups["wanted"].beams.shape == (8, 4, 2)
    assert set(result.figures()) == {"error", "beams"}


def test_version_1_recording_replays_to_its_stored_estimates():
    with np.load(V1 / "run/estimates.npz") as stored:
        np.testing.assert_allclose(replay(V1 / "run").channel, stored["channel"], atol=1e-6)


def test_version_1_calibrations_open_and_can_be_used():
    statistics, errors = Calibration.load(V1 / "statistics.npz").statistics, Calibration.load(V1 / "array.npz").errors
    assert (statistics.noise_floor, statistics.fading.alpha) == (1.0156543469151098, 0.999)
    assert np.angle(errors.response, deg=True) == pytest.approx([0, 29.931, 0, 90.125], abs=1e-3)
    assert errors.dead.tolist() == [2]
    summary = run(V1 / "run/experiment.toml", {"statistics.file": V1 / "statistics.npz"}).summary
    assert summary["steady_measured_mse_db"] < -18


def test_version_1_run_that_followed_opens_and_replays():
    folder = ROOT / "tests/stored/v1-following/run"
    result = Result.load(folder)
    assert result.path_azimuth_deg[-1, 0, 0] == pytest.approx(-24.12119)
    assert "directions" in result.figures()
    assert replay(folder).path_azimuth_deg[-1, 0, 0] == pytest.approx(-24.1, abs=1)
    assert result.groups["walker"].pilot_amplitude == pytest.approx(np.sqrt(10))


@pytest.mark.libiio
def test_version_1_kit_report_is_served(processes):
    emulator = processes.testbed("emulate", "--like", ROOT / "tests/stored/kit-report-v1/phaser.json")
    assert any("frontend.uri=ip:127.0.0.1" in line for line in emulator.stdout)


def test_version_1_run_with_events_opens_and_replays():
    folder = ROOT / "tests/stored/v1-events/run"
    events = Result.load(folder).summary["events"]
    assert [each["kind"] for each in events] == ["note", "start recording", "steer", "track", "stop recording", "stop"]
    assert (events[0]["value"], events[0]["time_s"], events[2]["value"]) == ("The door opened.", 0.002016, 10)
    assert replay(folder).summary["symbols"] == 1008


def test_version_1_comparison_is_resumed_and_keeps_its_journal():
    shutil.copytree(ROOT / "tests/stored/comparison-v1", "study")
    before = Path("study/finished.jsonl").read_bytes()
    brief = {"tracker.duration_s": 0.02, "array.elements": 8}
    table = compare(["hall"], ["follow", "sweep", "sweep:lock=0"], brief, out="study", trials=2, workers=0)
    assert table[2]["nmse_db"] == pytest.approx(-5.2896, abs=0.01)  # that release's sweep had no phase lock
    assert Path("study/finished.jsonl").read_bytes().startswith(before)


def test_version_1_run_of_soundings_opens_and_replays():
    folder = ROOT / "tests/stored/v1-soundings/run"
    result = Result.load(folder)
    assert result.frequency_response().shape == (6, 2, 24, 4) and result.subcarriers_hz[0] == -720e3
    assert [each["name"] for each in result.summary["users"]] == ["user 1 of cell", "user 2 of cell"]
    assert "delays" in result.figures()
    assert replay(folder).summary["known_sum_rate"] == pytest.approx(result.summary["known_sum_rate"])


def test_version_1_pattern_gives_its_arrays_response():
    with np.load(path := ROOT / "tests/stored/pattern-v1/pattern.npz") as stored:
        angles, response = stored["azimuth_deg"], stored["response"]
    settings = {"array.pattern": path, "tracker.duration_s": 0.05}
    ours = run("room", settings).geometry.steering(angles).T
    assert (
        abs(np.vecdot(ours, response)) > 0.995 * np.linalg.norm(ours, axis=1) * np.linalg.norm(response, axis=1)
    ).all()


def test_version_1_run_with_probes_and_a_pattern_opens_replays_and_has_its_data_set():
    folder = ROOT / "tests/stored/v1-probes"
    result = Result.load(folder / "run")
    assert result.geometry.pattern and "error" in result.figures()
    assert replay(folder / "run").summary["snr_db"] == pytest.approx(result.summary["snr_db"], abs=0.1)
    export(folder / "run", "today.npz")
    with np.load(folder / "data-set.npz") as stored, np.load("today.npz") as today:
        assert set(stored) <= set(today)
        np.testing.assert_allclose(today["weights"], stored["weights"])
        assert np.array_equal(today["probe"], stored["probe"]) and stored["probe"].sum() > 4
