"""Runs that are killed, fill their disk, or are given the least that makes a run."""

import errno
import json
import signal
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf

import testbed
from drivers import InputError
from testbed.loop import results
from testbed.record import combined
from tests.support import ROOT, saved, small, wait_until


@pytest.mark.posix
@pytest.mark.slow
def test_killed_run_leaves_its_results_and_its_combined_signal(processes):
    endless = saved(small(tracker={"symbols": 10**9}))
    process = processes.testbed("run", endless, "--out", "run", "--combine", "users.sigmf-meta")
    summary = Path("run/summary.json")
    wait_until(lambda: summary.exists() and json.loads(summary.read_text())["symbols"] > 2000)
    process.send_signal(signal.SIGKILL)
    process.wait()
    result = testbed.Result.load("run")
    assert "killed" in result.summary["error"] and len(result.symbol) > 10 and not result.summary["frames_lost"]
    assert sigmf.fromfile("users.sigmf-meta").sample_count >= result.summary["symbols"]


def test_checkpoints_change_nothing_in_the_run(monkeypatch):
    monkeypatch.setattr("testbed.loop.checkpoints._FIRST_INTERVAL_S", 0)
    monkeypatch.setattr("testbed.loop.checkpoints._MOST_SHARE", np.inf)
    for scene, settings in (("hall", {"tracker.symbols": 3000}), (small(), {})):
        kept, plain = testbed.run(scene, settings, out="run", overwrite=True), testbed.run(scene, settings)
        assert np.array_equal(kept.channel, plain.channel) and kept.summary["warnings"] == plain.summary["warnings"]
        assert testbed.Result.load("run").summary["error"] is None


def test_disk_that_fills_and_stays_full_leaves_results_and_a_combined_file_that_open(monkeypatch):
    write_all = combined.write_all

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def filling(file, data):
        if file.tell() < 8000:
            return write_all(file, data)
        write_all(file, data[:13])
        monkeypatch.setattr(combined, "write_text", full)
        monkeypatch.setattr(results, "write_text", full)
        full()

    monkeypatch.setattr(combined, "write_all", filling)
    with pytest.raises(testbed.RunFailed, match="No space left"):
        testbed.run(small(), out="run", combine="run/users.sigmf-meta")
    assert testbed.Result.load("run").summary["symbols"] > 0
    assert sigmf.fromfile("run/users.sigmf-meta").read_samples().shape == (
        Path("run/users.sigmf-data").stat().st_size / 16,
        2,
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"group.0.users": 8}, "these codes have 7"),
        ({"group.0.users": 16, "link.pilots": "zadoff-chu"}, "these codes have 12"),
        ({"group.0.users": 2, "group.0.taps": 40}, "need the rank 80"),
        ({"group.0.taps": 62}, "need the rank 62"),
    ],
)
def test_pilots_that_cannot_tell_users_and_taps_apart_are_refused(settings, words):
    on_cdl = {"room": None, "group.0.route_m": None, "group.0.cdl": "D", "tracker.symbols": 1000}
    with pytest.raises(InputError, match=f"link.pilots cannot tell.*{words}"):
        testbed.run("hall", on_cdl | settings)


@pytest.mark.parametrize(
    ("scene", "settings"),
    [
        ("hall", {"tracker.symbols": 1}),
        ("paper", {"tracker.symbols": 1}),
        ("hall", {"tracker.symbols": 1, "tracker.model": "omp"}),
        ("hall", {"array.elements": 1, "frontend.chains": 1, "tracker.symbols": 2000}),
        ("paper", {"array.elements": 1, "frontend.chains": 1, "tracker.symbols": 200}),
    ],
)
def test_the_least_run_is_saved_and_exported(scene, settings):
    assert testbed.run(scene, settings, out="run").summary["symbols"] == settings["tracker.symbols"]
    assert all(testbed.export("run", f"a.{kind}")[0].exists() for kind in ("mat", "csv", "pdf"))


def test_run_with_events_exports_to_matlab_with_its_counters_as_doubles():
    testbed.export(ROOT / "tests/stored/v1-events/run", "a.mat")
    stored = scipy.io.loadmat("a.mat", simplify_cells=True)
    assert stored["summary"]["events"][-1]["kind"] == "stop"
    classes = {name: kind for name, _, kind in scipy.io.whosmat("a.mat")}
    assert classes["symbol"] == classes["curve_span"] == "double"
    assert isinstance(stored["summary"]["frames_received"], float)


def test_short_run_that_learned_nothing_says_so():
    warnings = testbed.run("paper", {"link.snr_db": -40, "tracker.symbols": 300}).summary["warnings"]
    assert any("still unknown" in each for each in warnings)


def test_follower_on_arrays_keeps_the_limits():
    for sizes in ({"geometry": 5000}, {"users": 300}, {"taps": 65}):
        with pytest.raises(InputError, match="the limit is"):
            testbed.ChannelFollower(**{"geometry": 8, "chains": 2, "block": 1000} | sizes)


def test_replay_obeys_a_duration_and_loses_no_frame_that_was_never_recorded():
    testbed.run("hall", {"tracker.duration_s": 0.02}, out="run", record=True)
    assert testbed.replay("run", {"tracker.duration_s": 0.005}).summary["duration_s"] == pytest.approx(0.005, abs=1e-5)
    assert testbed.replay(ROOT / "tests/stored/v1-events/run").summary["frames_lost"] == 0


def test_interrupted_run_says_so(cli, monkeypatch):
    once = cache(lambda: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr("testbed.commands.tracking.status_line", lambda *_: once() or "")
    assert "was interrupted" in cli("run", saved(small(tracker={"symbols": 10**6})), status=130).out
