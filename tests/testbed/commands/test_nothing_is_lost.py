"""No command replaces its input, mixes two runs, lets a stranger in, or ends in a traceback."""

import errno
import os
from pathlib import Path

import numpy as np
import psutil
import pytest

import testbed
from drivers import InputError, RadioError
from tests.support import gaussian, ray, saved, small

SCENE = small(tracker={"symbols": 100})


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def capture(name="capture.npy"):
    random = np.random.default_rng(0)
    np.save(name, gaussian(random, 6000, 1) * ray(4, 20) + 0.1 * gaussian(random, 6000, 4))
    frontend = {"driver": "recording", "path": name, "sample_rate_hz": 1e6}
    return {"array": {"elements": 4}, "frontend": frontend, "link": {"pilots": "unknown"}, "group": [{"track": True}]}


def test_no_command_replaces_its_own_input(cli):
    testbed.run(capture(), out="first", record=True, combine="beam.sigmf-meta")
    on_recording = saved(capture() | {"frontend": {"driver": "recording", "path": "first/recording.sigmf-meta"}})
    on_capture = saved(capture(), "capture.toml")
    before = contents()
    for words in (
        ("run", on_recording, "--out", "first"),
        ("run", on_recording, "--out", "second", "--combine", "first/recording.sigmf-meta"),
        ("run", "first/experiment.toml", "--out", "first"),
        ("inspect", "capture.npy", "--experiment", "capture.npy"),
        ("inspect", "capture.npy", "--picture", "capture.npy"),
        ("calibrate", "array", on_capture, "--azimuth", "20", "--out", "capture.npy"),
    ):
        assert "own input" in cli(*words, "--overwrite", status=2).err
        assert contents() == before


def test_old_results_stay_until_new_ones_exist():
    scene = capture()
    testbed.run(scene, out="out", record=True, combine="beam.sigmf-meta")
    np.save("capture.npy", np.zeros((6000, 4), complex))
    before = contents()
    with pytest.raises(InputError, match="Nothing was tracked"):
        testbed.run(scene, out="out", overwrite=True, record=True, combine="beam.sigmf-meta")
    assert contents() == before
    with testbed.start(SCENE, out="out", overwrite=True) as loop:
        next(loop)
        assert before.items() <= contents().items()
    assert testbed.Result.load("out").channel.shape[1:] == (2, 2, 12)
    assert sorted(os.listdir("out")) == ["estimates.npz", "experiment.toml", "report.html", "summary.json"]


def test_replay_leaves_no_part_of_the_run_that_it_replaces():
    for folder in ("first", "second"):
        testbed.run(SCENE, out=folder, record=True)
    testbed.replay("first", out="second", overwrite=True)
    assert sorted(os.listdir("second")) == ["estimates.npz", "experiment.toml", "report.html", "summary.json"]


def test_picture_is_replaced_only_when_asked_and_needs_a_pictures_name(cli):
    capture()
    Path("old.png").write_text("mine")
    assert "exists already" in cli("inspect", "capture.npy", "--picture", "old.png", status=2).err
    assert "no name for a picture" in cli("inspect", "capture.npy", "--picture", "x.npz", status=2).err
    assert Path("old.png").read_text() == "mine" and not Path("x.npz").exists()


@pytest.mark.parametrize("name", ["old.pdf", "old.svg"])
def test_export_to_a_full_disk_keeps_the_old_file(cli, monkeypatch, name):
    testbed.run(SCENE, out="out")
    Path(name).write_text("mine")
    before = contents()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in cli("export", "out", name, "--overwrite", status=3).err
    assert contents() == before


def test_report_holds_no_absolute_path(tmp_path):
    Path("my captures").mkdir()
    result = testbed.run(saved(capture("my captures/capture.npy")))
    result.summary["warnings"].append(f"{tmp_path}/my captures/capture.npy is cut short, at 3 m/s.")
    assert tmp_path.name not in result.report() and "<li>capture.npy is cut short, at 3 m/s." in result.report()


def test_node_of_a_run_admits_only_that_run():
    with testbed.start(SCENE, process=True):
        sockets = [each for child in psutil.Process().children() for each in child.net_connections()]
        (port,) = {each.laddr.port for each in sockets if each.status == "LISTEN"}
        with pytest.raises(RadioError, match="belongs to the run that started it"):
            testbed.run(SCENE, {"frontend.driver": "remote", "frontend.address": f"tcp://127.0.0.1:{port}"})


def test_workers_of_a_sweep_admit_only_that_sweep(monkeypatch):
    import distributed

    clusters, start = [], distributed.LocalCluster

    def watched(**options):
        clusters.append(start(**options))
        return clusters[0]

    monkeypatch.setattr(distributed, "LocalCluster", watched)

    def intrude(*_):
        with pytest.raises(OSError):
            distributed.Client(
                clusters[0].scheduler_address.replace("tls://", "tcp://"), timeout=1, set_as_default=False
            )

    rows = testbed.sweep(SCENE, {"seed": [1]}, out="out", workers=1, progress=intrude)
    assert not rows[0]["error"] and clusters


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("paper", "--set", "seed=" + "9" * 5000), "seed"),
        (("nr-uplink", "--set", "array.elements=4096", "--set", "ofdm.resource_blocks=272"), "limit of 1,048,576"),
    ],
    ids=["seed", "sizes"],
)
def test_huge_numbers_get_a_message(cli, words, message):
    assert message in cli("run", *words, status=2).err


def test_sweep_whose_runs_all_fail_does_not_exit_0(cli):
    scene = saved(capture())
    np.save("capture.npy", np.zeros((6000, 4), complex))
    assert "Every run" in cli("sweep", scene, "--over", "seed=1,2", "--workers", "0", "--out", "out", status=2).err
