"""Files as released versions wrote them. Every later release must open them, so they are never rewritten."""

import numpy as np
import pytest

from calibration import Calibration
from testbed import Result, replay, run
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
