"""Scores where there is no truth: probes, trackers in turns, logs of positions, and data sets."""

import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest

import testbed
from drivers import InputError
from tests.plain_radio import ELEMENTS, PlainRadio
from tests.support import array_capture, db, reference_scene, small

GONE = {"link.snr_db": 0, "room.reflection": 0, "group.0.shadow_s": [1.5, 9], "tracker.duration_s": 4}


@pytest.mark.parametrize("level", [1, 1e-3])
@pytest.mark.parametrize("error_db", [-6, -16])
def test_probes_measure_an_error_that_the_trackers_own_beams_hide_in_any_units(error_db, level):
    (radio := PlainRadio(level=level)).register_told("told", error_db)
    summary = testbed.run(radio.scene(600, model="told", probe_share=0.3)).summary
    low, high = summary["heldout_interval_db"]
    assert summary["heldout_nmse_db"] == pytest.approx(error_db, abs=1) and low - 0.3 < error_db < high + 0.3
    assert high - low < 4 and summary["nmse_db"] is None
    assert summary["snr_db"] == pytest.approx(db(ELEMENTS / 0.25), abs=1)
    assert summary["achieved_snr_db"] == pytest.approx(db(ELEMENTS / 0.25 / (1 + 10 ** (error_db / 10))), abs=0.5)


def test_probes_are_a_tenth_on_a_radio_and_none_in_the_simulator():
    result = testbed.run(PlainRadio().scene(200))
    # One more block in forty goes through the data beams.
    assert 22 <= result.summary["probes"] <= 28 and len(result.symbol) == 200 - result.summary["probes"]
    assert testbed.run(small()).summary["probes"] == 0


def test_trackers_in_turns_are_ranked_on_one_walk():
    radio = PlainRadio()
    radio.register_told("good", -14)
    radio.register_told("poor", -11)
    rows = testbed.compare(radio.scene(800), ["poor", "good"], out="study", workers=0)
    poor, good = rows
    assert poor["behind_db_low"] > 1 and poor["behind_db_high"] < 5 and good["behind_db"] == 0
    assert 40 < good["turns_per_s"] < 46 and good["trials"] == 1
    assert "good has the lowest held-out error" in (page := Path("study/report.html").read_text())
    assert "Its lead is certain" in page
    assert all(json.loads(line) for line in Path("study/finished.jsonl").read_text().splitlines())


@pytest.mark.parametrize("model", ["follow", "omp", "ekf"])
def test_every_tracker_gets_a_bearing_and_loses_a_user_who_falls_silent(model):
    assert testbed.run(PlainRadio().scene(model=model)).summary["azimuth_deg"] == pytest.approx(20, abs=1)
    summary = testbed.run(PlainRadio(heard_until=80).scene(240, model=model)).summary
    assert summary["azimuth_deg"] is None and not summary["users"][0]["found"]
    assert 0.2 < summary["tracked_share"] < 0.6


@pytest.mark.parametrize("radio", [{}, pytest.param({"frontend.emulate": True}, marks=pytest.mark.libiio)])
def test_scores_cover_the_time_in_which_a_user_was_gone(radio):
    result = testbed.run("phaser-room" if radio else "room-walking", GONE | radio)
    summary = result.summary
    assert summary["times_lost"] == 1 and summary["azimuth_deg"] is None and summary["tracked_share"] < 0.4
    assert summary["nmse_db"] > -3 and summary["sum_rate"] < 0.5 and summary["heldout_nmse_db"] is None


@pytest.fixture
def walked():
    """A recorded run whose user turns from 20° by 10° a second, and a function that writes its log."""
    result = testbed.run(PlainRadio(turning_deg=0.1).scene(200), out="run", record=True)
    started, times_s = datetime.fromisoformat(result.summary["started_utc"]), np.arange(-1, 3, 0.05)
    assert abs((datetime.now(UTC) - started).total_seconds()) < 300

    def write(heading, row, **options):
        rows = (row(time_s, started + timedelta(seconds=time_s), 20 + 10 * time_s) for time_s in times_s.tolist())
        Path("log.csv").write_text("\n".join([heading, *rows]), **options)
        return "log.csv"

    return write


def test_log_gives_the_same_score_however_it_was_saved(walked, cli):
    plain = testbed.score("run", walked("time,azimuth", lambda time_s, _, angle: f"{time_s},{angle}"))
    assert plain["rms_deg"] < 0.3 and plain["compared"] > 150

    def in_a_spreadsheet(_, clock, angle):  # the array stands at (1, 2), and faces +y
        x, y = 1000 - 3000 * np.sin(np.radians(angle)), 2000 + 3000 * np.cos(np.radians(angle))
        return f"{clock.isoformat()};" + f"{x:.1f};{y:.1f}".replace(".", ",")

    log = walked("Time;X (mm);Y (mm)", in_a_spreadsheet, encoding="utf-16", newline="\r\n")
    scored = cli("score", "run", "--positions", log, "--array", "1,2", "--heading", 90, "--json").json
    assert scored["rms_deg"] == pytest.approx(plain["rms_deg"], abs=0.01) and Path("run/score/bearings.png").exists()
    assert "--array" in cli("score", "run", "--positions", log, status=2).err


def test_log_on_another_clock_is_refused_until_its_offset_is_fitted():
    settings = {"group.0.route_m": [[3, 1, 1], [3, 3, 1], [3, 1, 1]], "tracker.duration_s": 2.8, "room.reflection": 0}
    testbed.run("room-walking", settings, out="run")
    rows = [f"{100 + time_s},3,{3 - abs(2 - 1.4 * time_s)},1" for time_s in np.arange(0, 2.8, 0.02).tolist()]
    Path("log.csv").write_text("\n".join(["time,x,y,z", *rows]))
    with pytest.raises(InputError, match="--fit-offset"):
        testbed.score("run", "log.csv")
    assert testbed.score("run", "log.csv", fit_offset=True)["offset_s"] == pytest.approx(-100, abs=0.03)


def test_probes_are_replayed_and_no_tracker_gets_anothers_beams(walked):
    stored = testbed.Result.load("run").summary
    assert testbed.replay("run").summary["heldout_nmse_db"] == pytest.approx(stored["heldout_nmse_db"], abs=0.05)
    with pytest.raises(InputError, match="omp would get the beams that follow chose"):
        testbed.replay("run", {"tracker.model": "omp"})


@pytest.mark.libiio
def test_data_set_of_a_phaser_run_reproduces_its_held_out_error_with_h5py_alone(cli):
    summary = testbed.run("phaser-room", {"tracker.duration_s": 4}, out="run", record=True).summary
    cli("export", "run", "set.h5")
    with h5py.File("set.h5") as stored:
        rows = {name: each[()] for name, each in stored.items()}
        assert stored.attrs["format_version"] == 1
    scored = rows["scored"]
    assert len(scored) == summary["frames_received"] and 5 < scored.sum() < rows["probe"].sum()
    assert db(rows["error"][scored].sum() / rows["power"][scored].sum()) == pytest.approx(
        summary["heldout_nmse_db"], abs=0.05
    )
    expected, measured = rows["prediction"][scored, 0] @ rows["weights"][scored].conj(), rows["measurement"][scored, 0]
    assert np.sum(abs(np.vecdot(expected, measured))) == pytest.approx(np.sum(abs(measured) ** 2), rel=0.15)
    assert np.allclose(
        rows["utc_s"] - rows["time_s"], datetime.fromisoformat(summary["started_utc"]).timestamp(), rtol=0
    )


def test_run_can_be_moved_and_run_again_without_its_calibration():
    scene = small(impairments={"element_phase_deg": 60})
    testbed.calibrate_array(scene).save("array.npz")
    first = testbed.run(scene, {"array.calibration": "array.npz"}, out="run")
    Path("array.npz").unlink()
    shutil.move("run", "elsewhere")
    np.testing.assert_allclose(testbed.run("elsewhere/experiment.toml").channel, first.channel, atol=1e-6)


def test_trackers_on_a_recording_are_scored_on_the_same_blocks():
    np.save("capture.npy", array_capture(3200)[0])
    scene = reference_scene(driver="recording", path="capture.npy") | {"group": [{"track": True}]}
    rows = testbed.compare(scene, ["follow", "sweep"], {"tracker.block": 16}, out="study", workers=0)
    assert [row["frames_received"] for row in rows] == [200, 200]
    assert sum(row["behind_db_low"] is not None for row in rows) == 1
