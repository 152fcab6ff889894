import json
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import sigmf

from drivers import InputError
from testbed import Result, replay, run
from tests.fault_proxy import Faults, relay
from tests.support import SIGKILL, array_capture, reference_scene, saved, serving, small, wait_until

pytestmark = pytest.mark.slow
LONG = ("--set", "tracker.symbols=99999999", "--set", "tracker.max_estimates=100000", "--record", "--out", "run")


def validated(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        recording = sigmf.fromfile(f"{folder}/recording.sigmf-meta")
        recording.validate()
    return recording


@pytest.mark.parametrize(
    "scene",
    [
        small(tracker={"lookahead": 16}),
        small(tracker={"lookahead": 16, "symbols": 3000}, link={"alpha": None}, channel={"alpha": 0.999}),
        small(tracker={"cycle": True, "symbols": 150_000}),
        small(tracker={"lookahead": 16}, data={"modulation": "16qam"}),
        small(impairments={"dead_time_s": 0.001}, link={"alpha": 1 - 1e-6}, tracker={"block": 252, "symbols": 5040}),
    ],
    ids=["plain", "fitted fading", "cycle", "data", "captures"],
)
def test_recording_is_valid_sigmf_and_replays_to_the_live_estimates_across_lost_frames(scene):
    with serving(scene) as node, relay(node, Faults(lambda n: "drop" if n in (3, 4, 12) else None)) as settings:
        live = run(scene, settings, out="made", record=True)
    Path("made").rename("moved")
    again, recording = replay("moved"), validated("moved")
    np.testing.assert_array_equal(again.symbol, live.symbol)
    np.testing.assert_allclose(again.channel, live.channel, atol=1e-5)
    assert again.summary["frames_lost"] == live.summary["frames_lost"] == 3
    assert recording.read_samples().shape == (live.summary["symbols"], 3)
    second = recording.get_captures()[1]
    assert second["core:global_index"] > second["core:sample_start"]
    assert len(recording.get_captures()[0]["spatial:element_geometry"]) == 12


def test_replay_takes_other_filter_settings_but_not_other_beams(cli):
    live = run(small(), out="run", record=True).summary
    assert cli("replay", "run", "--set", "link.alpha=0.99999", "--json").json["nis"] > 1.5 * live["nis"]
    assert "holds only the chains' outputs" in cli("replay", "run", "--set", "tracker.beams=geb", status=2).err


def test_digital_recording_gives_what_other_beams_would_have_caught():
    np.save("capture.npy", array_capture()[0])
    scene = reference_scene(driver="recording", path="capture.npy")
    run(scene, out="run", record=True)
    other = {"tracker.beams": "dft", "frontend.chains": 1}
    np.testing.assert_allclose(replay("run", other).channel, run(scene, other).channel, atol=1e-5)


def test_recording_of_every_simulated_element_can_be_replayed_through_beams():
    run(small(tracker={"beams": "full", "symbols": 3000}), out="run", record=True)
    summary = replay("run", {"tracker.beams": "adaptive"}).summary
    assert summary["steady_measured_mse_db"] == pytest.approx(summary["steady_predicted_mse_db"], abs=1)
    assert summary["steady_predicted_mse_db"] > summary["steady_bound_db"] + 0.2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, SIGKILL])
@pytest.mark.posix
def test_what_was_recorded_before_a_signal_opens_and_replays(processes, number):
    process, journal = processes.testbed("run", saved(small()), *LONG), Path("run/recording.frames.jsonl")
    wait_until(lambda: journal.exists() and journal.read_text().count("\n") > 3)
    process.send_signal(number)
    assert process.wait(30) == (-9 if number == SIGKILL else 130)
    np.testing.assert_allclose(replay("run").channel[:252], run(small()).channel, atol=1e-5)
    if number != SIGKILL:
        assert validated("run").sample_count == Result.load("run").summary["symbols"]


def test_what_was_recorded_before_the_disk_filled_opens_and_replays(processes):
    resource = pytest.importorskip("resource")

    def fill_at_a_megabyte():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))

    process = processes.testbed("run", saved(small()), *LONG, preexec_fn=fill_at_a_megabyte)
    assert "Recording to run stopped: File too large" in process.communicate(timeout=60)[1]
    assert process.returncode == 3
    assert validated("run").sample_count == json.loads(Path("run/summary.json").read_text())["symbols"]
    np.testing.assert_allclose(replay("run").channel[:252], run(small()).channel, atol=1e-5)


def test_damaged_journal_is_named():
    run(small(), out="run", record=True)
    Path("run/recording.frames.jsonl").write_text('{"weights": 3}\n')
    with pytest.raises(InputError, match=r"frames\.jsonl: line 1"):
        replay("run")
