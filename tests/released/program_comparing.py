"""A user's program that follows the released docs on comparisons, exports and emitters.

Run it in an empty folder: python program_comparing.py [PART ...]
"""

import csv
import json
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import drivers
import testbed

NEW_KEYS = """
room.wavefront="plane" frontend.join="time" frontend.swap_iq=[1,3] frontend.channel_order=[1,0] frontend.level_gain=false
frontend.search_carrier=false frontend.device="driver=uhd" link.pilots="tone" link.pilots="unknown" tracker.model="omp"
tracker.model="sweep" tracker.model="best-beam" tracker.adapt_block=false tracker.duration_s=0.5 group.0.cdl="C"
group.0.delay_spread_s=3e-8 impairments.linewidth_hz=10 impairments.frequency_drift_hz_s=5 impairments.coupling_db=-20
impairments.labels="sixteen" impairments.firmware="older" impairments.leftover="chirp-sync"
impairments.transmit_leak_db=-10
"""
SCORES = "nmse_db beamforming_loss_db within_1_db spectral_efficiency known_spectral_efficiency acquired_s"
SUMMARY = "duration_s carrier_hz events misfit_share last_block azimuth_deg azimuth_std_deg plane_wave_fit"
FLAGS = {
    "run": "--combine --live",
    "compare": "--out --tracker --trials --workers --scheduler --set --json",
    "export": "--overwrite --json",
}
BRIEF = {"tracker.duration_s": 0.05, "array.elements": 16}


def command(words, status=0):
    done = subprocess.run([sys.executable, "-m", "testbed", *words.split()], capture_output=True, text=True)
    assert done.returncode == status, (words, done.stderr)
    return json.loads(done.stdout) if "--json" in words.split() and not status else done.stdout


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def keys():
    for setting in NEW_KEYS.split():
        without_walk = ["group.0.route_m=none", "room=none"] * ("cdl" in setting)
        value = testbed.load_experiment("hall", [*without_walk, setting], to_run=False)
        key, _, text = setting.partition("=")
        for part in key.split("."):
            value = value[int(part)] if part.isdigit() else getattr(value, part)
        assert json.loads(json.dumps(value)) == json.loads(text), setting
    assert testbed.load_experiment("hall", {"publish.address": "tcp://127.0.0.1:1", "publish.combine": True}).publish.combine
    testbed.ChannelFollower(4, chains=2, parameters={"most_paths": 4, "group_cells": 8, "unnulled_share": 0})


def following():
    result = testbed.run("hall", BRIEF | {"tracker.options": {"most_paths": 4}}, out="walk", combine="walk.sigmf-meta")
    summary = result.summary
    assert set(SCORES.split() + SUMMARY.split()) <= set(summary) and summary["events"] == []
    assert summary["nmse_db"] < -8 and summary["spectral_efficiency"] <= summary["known_spectral_efficiency"] + 0.01
    assert abs(summary["azimuth_deg"] + 24) < 3 and summary["azimuth_std_deg"] > 0 and 0 < summary["plane_wave_fit"] <= 1
    assert abs(summary["duration_s"] - 0.05) < 0.005 and summary["carrier_hz"] == 28e9
    assert result.true_channel.shape == result.channel.shape
    assert result.path_azimuth_std_deg.shape == result.path_azimuth_deg.shape
    assert Path("walk.sigmf-data").stat().st_size == 8 * summary["symbols"]
    with testbed.start("hall", BRIEF, combine=None) as loop:
        step = list(loop)[-1]
    assert step.found and abs(step.azimuth_deg + 24) < 3 and step.true_channel.shape == step.channel.shape
    (matlab,), (table,) = testbed.export(result, "walk.mat"), testbed.export("walk", "walk.csv", overwrite=True)
    variables = loadmat(matlab, simplify_cells=True)
    assert variables["summary"]["symbols"] == json.loads(variables["summary_json"])["symbols"] == summary["symbols"]
    assert np.allclose(variables["channel"], result.channel.squeeze())
    columns = """group user symbol time_s predicted_mse_db power_db measured_mse_db beamforming_loss_db path_azimuth_deg
    path_azimuth_std_deg path_elevation_deg path_doppler_hz path_power_db true_azimuth_deg"""
    assert set(columns.split()) <= set(rows_of(table)[0])
    assert len(testbed.export(result, "walk.pdf")) == 1 < len(testbed.export(result, "walk.svg"))
    on_cdl = {"room": None, "group.0.route_m": None, "group.0.cdl": "D", "impairments.linewidth_hz": 1}
    assert testbed.run("hall", BRIEF | on_cdl).summary["nmse_db"] < -5


def on_arrays():
    line, random = drivers.Geometry.line(16), np.random.default_rng(0)
    follower = testbed.ChannelFollower(line, chains=2, users=1, taps=1, block=63, symbol_rate_hz=1e5, parameters=None)
    channel, pilots = line.steering(20)[:, 0] / 4, np.full((63, 1), 3)
    for _ in range(200):
        weights = follower.next_weights()
        received = pilots * channel + random.standard_normal((63, 16, 2)) @ [1, 1j] / np.sqrt(2)
        follower.update(samples=received @ weights.conj(), pilots=pilots, weights=weights, earlier=None)
    paths = follower.paths[0]
    assert abs(paths.azimuth_deg[0] - 20) < 0.5 and paths.azimuth_std_deg[0] < 1 and np.isnan(paths.elevation_deg[0])
    assert abs(paths.power_db[0]) < 2 and abs(paths.doppler_hz[0]) < 5 and abs(paths.doppler[0]) < 5e-5
    assert np.linalg.norm(follower.channel - channel) ** 2 < 0.05 and 0 < follower.nis < 10
    error = follower.error_covariance[0, 0].trace().real
    follower.skip(symbols=20_000)
    assert follower.error_covariance[0, 0].trace().real > error and 0 <= follower.misfit_share < 0.2
    assert testbed.ChannelFollower(8, chains=2).next_weights().shape == (8, 2)


def without_pilot():
    random, steering = np.random.default_rng(0), np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(25)))
    signal, noise = (random.standard_normal((50_000, count, 2)) @ [1, 1j] for count in (1, 4))
    for kind, sent in (("unknown", signal), ("tone", np.exp(0.7j * np.arange(50_000))[:, None])):
        np.save("capture.npy", (sent * steering + 0.3 * noise)[:, [2, 3, 0, 1]])
        experiment = {
            "frontend": {"driver": "recording", "path": "capture.npy", "channel_order": [2, 3, 0, 1]},
            "array": {"elements": 4},
            "link": {"pilots": kind},
            "group": [{"track": True}],
        }
        assert abs(testbed.run(experiment).summary["azimuth_deg"] - 25) < 1


class LeastMeanSquares:
    def __init__(self, setup):
        assert isinstance(setup, testbed.TrackerSetup) and setup.geometry.elements == setup.elements == 16
        assert (setup.chains, setup.users, setup.taps, setup.block, setup.symbol_rate_hz) == (4, 1, 1, 63, 250e3)
        assert not setup.subarrays and np.size(setup.dft_beams()) == 256
        self.setup, self.random, self.step = setup, np.random.default_rng(setup.seed), setup.options.get("step", 0.3)
        self.channel = np.zeros((setup.users, setup.taps, setup.elements), complex)
        self.error_covariance = 0.01 * np.eye(16)[None, None]

    def next_weights(self):
        return np.exp(2j * np.pi * self.random.random((self.setup.elements, self.setup.chains)))

    def update(self, samples, pilots, weights):
        innovation = np.linalg.lstsq(pilots, samples)[0] - self.channel[:, 0] @ weights.conj()
        self.channel[:, 0] += self.step * innovation @ np.linalg.pinv(weights.conj())

    def skip(self, symbols):
        pass


def comparing():
    testbed.register_estimator("lms", LeastMeanSquares)
    own = testbed.run("hall", BRIEF | {"tracker.model": "lms", "tracker.options.step": 0.5}).summary
    assert abs(own["predicted_mse_db"] - 10 * np.log10(0.16)) < 0.01
    for name, options in (
        ("sweep", {"threshold": 3}),
        ("best-beam", {"period": 2}),
        ("omp", {"measurements": 32, "paths": 4, "oversampling": 2}),
    ):
        assert testbed.run("hall", BRIEF | {"tracker.model": name, "tracker.options": options}).summary["nmse_db"] < 20
    arguments = dict(out="study", trials=2, workers=0, scheduler=None, progress=lambda done, total: None)
    table = testbed.compare(["hall"], ["follow", "lms"], BRIEF, **arguments)
    assert [(row["scene"], row["tracker"]) for row in table] == [("hall", "follow"), ("hall", "lms")]
    assert table[0]["nmse_db_low"] <= table[0]["nmse_db"] <= table[0]["nmse_db_high"] and not table[0]["error"]
    assert testbed.compare(experiments="hall", trackers=["follow", "lms"], settings=BRIEF, **arguments) == table
    assert len(rows_of("study/table.csv")) == 2 and len(rows_of("study/results.csv")) == 4
    files = "table.md table.tex finished.jsonl error-against-time.png error-against-time.pdf beamforming-loss.png"
    assert all(Path("study", name).exists() for name in files.split())


def commands():
    for name, listed in FLAGS.items():
        assert set(listed.split()) <= set(command(f"{name} --help").split()), name
    brief = "--set tracker.duration_s=0.02 --set array.elements=16"
    assert command(f"run hall {brief} --out brief --combine brief.sigmf-meta --json")["symbols"] == 5000
    assert command("export brief brief.csv --overwrite --json")["files"] == ["brief.csv"]
    fields = command(f"compare hall --tracker omp --tracker sweep --trials 1 --workers 0 {brief} --out both --json")
    assert Path(fields["table"]).exists() and len(fields["rows"]) == 2 and fields["warnings"] == []
    rows = command("compare standard --tracker sweep --trials 1 --workers 0 --set tracker.duration_s=none "
                   "--set tracker.symbols=2520 --out standard --json")["rows"]
    assert {"hall", "car", "room", "paper", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e"} <= {row["scene"] for row in rows}


def console():
    words = "run hall --live --out watched --set array.elements=16 --set group.0.speed_m_s=0.01"
    run = subprocess.Popen([sys.executable, "-m", "testbed", *words.split()], stderr=subprocess.PIPE, text=True)
    try:
        address = next(line for line in run.stderr if "http://127.0.0.1" in line).split()[-1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        time.sleep(1)
        for kind, value in (("note", "The door opened."), ("steer", 10), ("track", None), ("stop", None)):
            direct.open(address.replace("?", "control?"), json.dumps({"kind": kind, "value": value}).encode())
        assert run.wait(120) == 0
    finally:
        run.kill()
    events = testbed.Result.load("watched").summary["events"]
    assert [each["kind"] for each in events] == ["note", "steer", "track", "stop"]
    assert events[0]["value"] == "The door opened." and {"symbol", "time_s", "utc"} <= set(events[0])


def fixtures():
    Path("test_mine.py").write_text(
        "import testbed\n"
        "def test_simulated(simulated_front_end):\n"
        "    assert simulated_front_end('hall', {'frontend.chains': 1}).capabilities.chains == 1\n"
        "def test_emulated(emulated_kit):\n"
        "    kit = emulated_kit('phaser-room', {'tracker.duration_s': 0.5})\n"
        "    assert kit.uri.startswith('ip:127.0.0.1') and kit.sdr_uri.startswith('ip:127.0.0.1')\n"
        "    assert testbed.run('phaser-room', kit.settings).summary['symbols'] and not kit.radiating\n"
    )
    subprocess.run([sys.executable, "-m", "pytest", "-q", "test_mine.py"], check=True)


PARTS = {
    part.__name__: part for part in (keys, following, on_arrays, without_pilot, comparing, commands, console, fixtures)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
