import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from drivers import InputError
from testbed import run, sweep
from tests.support import free_address, gaussian, saved, small, wait_until

pytestmark = pytest.mark.slow
OVER = ("--over", "tracker.beams=geb,adaptive", "--over", "frontend.chains=2,4", "--trials", "3")


def table(folder):
    with open(f"{folder}/results.csv", newline="") as file:
        return [row | {"symbols_per_s": ""} for row in csv.DictReader(file)]


@pytest.fixture
def file():
    """An experiment that reads a file, which workers elsewhere would not have."""
    np.save("pilots.npy", gaussian(np.random.default_rng(0), 31, 2))
    return saved(small(link={"pilots": "pilots.npy"}, tracker={"symbols": 2000}))


def test_results_are_the_same_here_on_local_workers_and_on_a_cluster(cli, processes, file):
    address, dask = free_address(), (sys.executable, "-m", "dask")
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    Path("elsewhere").mkdir()
    processes.start(*dask, "scheduler", *quiet, "--port", address.rpartition(":")[2], cwd="elsewhere")
    processes.start(*dask, "worker", address, *quiet, "--no-nanny", "--nthreads", "1", cwd="elsewhere")
    cli("sweep", file, *OVER, "--workers", "0", "--out", "here")
    assert processes.testbed("sweep", file, *OVER, "--workers", "2", "--out", "local").wait(200) == 0
    cli("sweep", file, *OVER, "--scheduler", address, "--out", "cluster")
    assert table("here") == table("local") == table("cluster")
    assert len({row["steady_measured_mse_db"] for row in table("here")}) == 12
    alone = run(file, {"tracker.beams": "adaptive", "frontend.chains": 4, "seed": 3}).summary
    assert float(table("here")[-1]["steady_measured_mse_db"]) == pytest.approx(alone["steady_measured_mse_db"])
    assert Path("here/steady_measured_mse_db.png").exists()


def test_sweep_killed_halfway_resumes_without_repeating_a_run(cli, processes, file):
    journal = Path("killed/finished.jsonl")
    process = processes.testbed("sweep", file, *OVER, "--workers", "0", "--out", "killed")
    wait_until(lambda: journal.exists() and journal.read_text().count("\n") >= 6)
    process.kill()
    process.wait()
    assert not Path("killed/results.csv").exists()
    for folder in ("killed", "whole"):
        cli("sweep", file, *OVER, "--workers", "0", "--out", folder)
    assert table("killed") == table("whole")
    assert journal.read_text().count("\n") == 12


def test_failed_point_is_recorded_and_names_stay_text():
    over = {"frontend.chains": [99, 2], "group.0.name": ["=cmd|calc"]}
    failed, fine = sweep(small(), over, out="sweep", workers=0)
    assert "12 elements" in failed["error"]
    assert (fine["error"], fine["symbols"]) == (None, 1260)
    assert table("sweep")[1]["group.0.name"] == "'=cmd|calc"


def test_folder_of_another_sweep_is_left_alone():
    sweep(small(), {}, out="sweep", workers=0)
    with pytest.raises(InputError, match="another experiment"):
        sweep(small(link={"snr_db": 3}), {}, out="sweep", workers=0)


def test_runs_on_a_radio_never_go_to_workers(monkeypatch):
    monkeypatch.setattr("testbed.campaign.journal.on_dask", lambda *_: pytest.fail("sent to workers"))
    node = {"frontend.driver": "remote", "frontend.address": free_address(), "frontend.timeout_s": 0.01}
    (row,) = sweep(small(), {}, node, out="sweep", workers=2)
    assert "No node answers" in row["error"]


def test_sweep_works_in_a_script_with_no_main_guard(processes):
    Path("plain.py").write_text(
        "import testbed\n"
        "rows = testbed.sweep('paper', {'frontend.chains': [2]}, {'tracker.symbols': 20}, out='out', workers=1)\n"
        "print([row['error'] for row in rows])\n"
    )
    assert processes.start(sys.executable, "plain.py").communicate(timeout=120)[0] == "[None]\n"


def test_changed_input_or_package_is_run_again_and_the_rest_is_reused(cli, file, monkeypatch):
    def reused():
        return cli("sweep", file, "--trials", "2", "--workers", "0", "--out", "out", "--json").json["reused"]

    assert [reused(), reused()] == [0, 2]
    before, dates = table("out"), Path("pilots.npy").stat()
    np.save("pilots.npy", gaussian(np.random.default_rng(1), 31, 2))
    os.utime("pilots.npy", ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert [reused(), reused()] == [0, 2] and table("out") != before
    monkeypatch.setattr("testbed.campaign.fingerprints._this_package", lambda: "another release")
    assert reused() == 0


def test_edited_tracker_is_run_again_and_its_rival_is_not(processes):
    Path("study.py").write_text(
        "import mine, testbed\n"
        "testbed.register_estimator('mine', mine.Tracker)\n"
        "testbed.compare('hall', ['mine', 'sweep'], {'tracker.symbols': 630}, out='out', trials=1, workers=0,\n"
        "                on_reuse=print)\n"
    )

    def reused(helper):
        Path("helper.py").write_text(helper)
        Path("mine.py").write_text(
            "import helper\nfrom testbed.estimation.baselines.sweep import Sweep\nclass Tracker(Sweep): pass"
        )
        return int(processes.start(sys.executable, "-B", "study.py").communicate(timeout=120)[0])

    assert [reused("GAIN = 1"), reused("GAIN = 1"), reused("GAIN = 2")] == [0, 2, 1]


def test_endless_duration_is_refused():
    with pytest.raises(InputError, match="endless"):
        sweep("hall", {}, {"tracker.duration_s": float("inf"), "group.0.speed_m_s": 0}, out="out", workers=0)


@pytest.mark.posix
def test_ctrl_c_at_a_terminal_prints_no_traceback():
    command = [sys.executable, "-m", "testbed", "sweep", "hall", "--trials", "200", "--workers", "2", "--out", "out"]
    journal, brief = Path("out/finished.jsonl"), ["--set", "tracker.duration_s=0.2"]
    with subprocess.Popen([*command, *brief], stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            wait_until(lambda: journal.exists() and journal.read_text(), 120)
        finally:
            os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 130
