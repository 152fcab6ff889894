"""A user's program that follows the released docs on the follower, and the loop a frame at a time.

Run it in an empty folder: python program_following.py [PART ...]
"""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

import drivers
import testbed

NEW_KEYS = """
group.0.rays="r.npz" group.0.route_m=[[1,1,1],[2,2,1]] group.0.speed_m_s=0.5 group.0.shadow_s=[1,2]
room.size_m=[30,20,9] room.array_m=[1,2,2] room.reflection=0.2 frontend.reconnect_s=3 frontend.datatype="cu8"
frontend.swap_iq=true frontend.variable="a/b,c*" tracker.model="statistics" tracker.model="follow"
tracker.beams="random" tracker.beams="scan" waveform.samples_per_symbol=2.5 impairments.clock_offset_ppm=20
impairments.labels="older" impairments.settling_s=0.1
"""
SUMMARY = "real_time_share clock_offset_ppm acquired_at times_lost paths direction_error_deg states fading cached_share"
ARRAYS = """time_s symbol_rate_hz path_azimuth_deg path_elevation_deg path_doppler_hz path_power_db true_azimuth_deg
true_elevation_deg earlier_beam_symbol earlier_beams interference_factor noise_floor pilot_amplitude"""
FLAGS = {
    "inspect": "--datatype --experiment --overwrite",
    "doctor": "--report --overwrite",
    "emulate": "--like",
    "calibrate statistics": "--from-run",
}
BRIEF = {"tracker.symbols": 30_000}
CODE = np.random.default_rng(0).choice([-1, 1], 63)
CHANNEL = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20)))


def command(words, status=0):
    done = subprocess.run([sys.executable, "-m", "testbed", *words.split()], capture_output=True, text=True)
    assert done.returncode == status, (words, done.stderr)
    return json.loads(done.stdout) if "--json" in words.split() and not status else done.stdout


def keys():
    for setting in NEW_KEYS.split():
        value = testbed.load_experiment("hall", ["group.0.route_m=none"] * ("rays" in setting) + [setting], to_run=False)
        key, _, text = setting.partition("=")
        for part in key.split("."):
            value = value[int(part)] if part.isdigit() else getattr(value, part)
        assert json.loads(json.dumps(value, default=lambda path: path.name)) == json.loads(text), setting
    assert all(testbed.load_experiment(name).follows for name in ("hall", "phaser-room"))
    assert not testbed.load_experiment("paper").follows


def following():
    result = testbed.run("hall", BRIEF, out="walk", record=True)
    summary, rows = result.summary, len(result.symbol)
    assert set(SUMMARY.split()) <= set(summary) and summary["fading"] == {"model": "follow"}
    assert summary["steady_measured_mse_db"] < -12 and summary["steady_bound_db"] is None
    assert 0 < summary["acquired_at"] < 30_000 and summary["times_lost"] == 0 and summary["paths"] >= 1
    assert set(ARRAYS.split()) <= set(np.load("walk/estimates.npz").files) and "directions" in result.figures()
    assert result.time_s.shape == (rows,) and result.path_azimuth_deg.shape[:2] == (rows, 1)
    assert result.path_power_db.shape == result.path_doppler_hz.shape == result.path_elevation_deg.shape
    assert -25 < result.path_azimuth_deg[-1, 0, 0] < -22 and np.isnan(result.path_elevation_deg).all()
    walker = result.groups["walker"]
    assert walker.true_azimuth_deg.shape == (rows, 1) and len(walker.interference_factor) == 64
    assert result.experiment.tracker.block == 63 and result.experiment.tracker.lookahead == 32
    assert np.allclose(testbed.replay("walk").channel, result.channel, atol=1e-4)
    assert testbed.statistics_from_run(result).statistics.groups[0].taps.shape == (1, 64, 64)
    assert command("calibrate statistics --from-run walk --out learned.npz --json")["tap_powers"]

    def design(outlook):
        assert outlook.tap_covariances.shape == (1, 8, 8) and outlook.interference.shape == (8, 8)
        assert outlook.symbol >= 0
        return np.linalg.eigh(outlook.error_covariance).eigenvectors[:, -outlook.chains :]

    testbed.register_beams("mine", design)
    for beams in ("random", "scan", "full", "mine"):
        small = {"tracker.beams": beams, "array.elements": 8, "tracker.symbols": 6300}
        assert testbed.run("hall", small).summary["symbols"] == 6300
    time_s, one = np.array([0, 0.02]), np.ones((2, 1))
    np.savez(
        "rays.npz", carrier_hz=28e9, time_s=time_s, gain=one, delay_s=0 * one, azimuth_deg=10 * one,
        elevation_deg=0 * one, doppler_hz=0 * one,
    )
    traced = testbed.run("hall", {"group.0.route_m": None, "group.0.rays": "rays.npz"})
    assert traced.summary["symbols"] == 5000


def stepping():
    with testbed.start("paper", {"tracker.symbols": 5000, "tracker.lookahead": 1}, out="steps", overwrite=True) as loop:
        assert isinstance(loop, testbed.Loop)
        for step in loop:
            if step.predicted_mse_db < -20:
                break
    assert isinstance(step, testbed.Step) and loop.result.summary["symbols"] == step.symbol + 1 < 100
    assert step.channel.shape == step.groups["wanted"].channel.shape == (2, 3, 100) and step.weights.shape == (100, 6)
    frame = step.frame
    assert (frame.notes, frame.clock_offset_ppm, frame.origin) == ((), None, 0)
    with testbed.start("paper", ["tracker.beams=scan"], record=False, live=False, process=True, progress=None) as loop:
        assert loop.run().summary["symbols"] == 630


def on_arrays():
    line, random = drivers.Geometry.line(16), np.random.default_rng(0)
    tracker = testbed.ChannelTracker(
        taps=[line.sector_covariance([10, 30])], interference=np.eye(16), chains=2, users=1, alpha=0.9999,
        beams="adaptive", pilot_energy=100, block=5,
    )
    channel, pilots = line.steering(20)[:, 0] / 4, np.full((5, 1), 10)
    for _ in range(50):
        weights = tracker.next_weights()
        received = pilots * channel + random.standard_normal((5, 16, 2)) @ [1, 1j] / np.sqrt(2)
        tracker.update(samples=received @ weights.conj(), pilots=pilots, weights=weights, earlier=None)
    error = tracker.error_covariance[0, 0].trace().real
    assert np.linalg.norm(tracker.channel - channel) ** 2 < 3 * error < 0.1 and 0 < tracker.nis < 5
    tracker.skip(symbols=1000)
    assert tracker.error_covariance[0, 0].trace().real > error


class Receiver(drivers.IqSource):
    channels, sample_rate_hz, carrier_hz, positions_m, length, real_time, warnings = 4, 1e6, 1e9, None, None, False, ()

    def __init__(self, options):
        self.noise, self.position = np.random.default_rng(options["seed"]), 0

    def next_chunk(self):
        start, self.position = self.position, self.position + 4096
        samples = np.outer(CODE[np.arange(start, self.position) // 4 % 63], CHANNEL)
        return drivers.Chunk(start, samples + 0.1 * self.noise.standard_normal((4096, 4)), clipped=False, notes=())


def plugging_in():
    np.save("code.npy", CODE)
    experiment = {
        "array": {"elements": 4},
        "frontend": {"driver": "raw", "chains": 2, "options": {"seed": 1}},
        "waveform": {"samples_per_symbol": 4, "offset_hz": 0},
        "link": {"pilots": "code.npy"},
        "tracker": {"symbols": 10_000},
        "group": [{"track": True}],
    }
    testbed.register_driver("raw", Receiver)
    found = testbed.run(experiment).channel[-1, 0, 0]
    assert np.allclose(found / found[0], CHANNEL, atol=0.1)

    def open_radio(setup):
        assert isinstance(setup, drivers.Setup) and setup.geometry().elements == setup.array.elements == 4
        assert (setup.options.chains, setup.taps, setup.reference_channel, setup.every_element) == (2, 1, None, False)
        assert setup.waveform.rolloff == 0.35 and setup.transmitter is None and setup.pilot_amplitude == 1
        assert setup.pilots(True)[0].users == 1 and setup.impairments.dead_time_s == 0 and not setup.options.swap_iq
        raise drivers.RadioError("It is switched off.")

    finding = drivers.Finding("power", False, "It is switched off.", measured={"volts": 0})
    testbed.register_driver("whole", drivers.Driver(open_radio, examine=lambda _: [finding], describe=lambda _: {}))
    try:
        testbed.run(experiment, {"frontend.driver": "whole"})
    except drivers.RadioError as error:
        assert str(error) == finding.detail
    else:
        raise AssertionError("it was opened")


def commands():
    for name, listed in FLAGS.items():
        assert set(listed.split()) <= set(command(f"{name} --help").split()), name
    command("init hall")
    assert command("run hall.toml --set tracker.symbols=6300 --json")["symbols"] == 6300
    samples = np.outer(np.random.default_rng(1).standard_normal((40_000, 2)) @ [1, 1j], CHANNEL)
    samples += np.random.default_rng(2).standard_normal((40_000, 4, 2)) @ [0.1, 0.1j]
    (1000 * samples).astype(np.complex64).view(np.float32).astype("<i2").tofile("capture.bin")
    fields = command("inspect capture.bin --datatype sc16 --channels 4 --experiment capture.toml --overwrite --json")
    assert fields["slips"] == [] and abs(fields["directions_deg"][0] - 20) < 1 and fields["experiment"]
    assert testbed.load_experiment("capture.toml").frontend.channels == 4


def kits():
    checks = command("doctor phaser-room --report kit.json --overwrite --json")["checks"]
    assert all("measured" in check for check in checks)
    report = json.loads(Path("kit.json").read_text())
    assert {"format", "version", "versions", "frontend", "checks", "contexts"} <= set(report)
    words = [sys.executable, "-m", "testbed", "emulate", "phaser-room", "--like", "kit.json"]
    emulator = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
    try:
        assert "frontend.uri=ip:127.0.0.1" in emulator.stdout.readline()
    finally:
        emulator.send_signal(signal.SIGTERM)
        assert emulator.wait(30) == 130
    result = testbed.run("phaser-room", {"tracker.symbols": 25_200})
    assert result.summary["acquired_at"] is not None and np.isnan(result.path_doppler_hz).all()


PARTS = {part.__name__: part for part in (keys, following, stepping, on_arrays, plugging_in, commands, kits)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
