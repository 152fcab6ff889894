"""A user's program that follows the released docs on the paper's tracker, calibration and the kits.

Run it in an empty folder: python program_statistics.py [PART ...]
"""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomli_w

import calibration
import drivers
import testbed

SCENE = {
    "seed": 1,
    "array": {"elements": 8},
    "frontend": {"driver": "sim", "chains": 3},
    "link": {"snr_db": 20, "alpha": 0.999},
    "tracker": {"block": 5, "symbols": 630},
    "calibration": {"rounds": 30},
    "group": [
        {"name": "wanted", "track": True, "users": 2, "sectors": [[-5, 5], [15, 25]]},
        {"power_db": 10, "sectors": [[-42, -38]]},
    ],
}
EVERY_KEY = """
seed=3 version=1 versions.numpy="2" group.0.name="a" group.0.track=true group.0.users=1 group.0.taps=2
group.0.sectors=[[0,5,-1,1],[9,12]] group.0.profile=[1,2] group.0.power_db=3 group.0.chains=2 group.0.appears_at=4
group.0.drift_deg=2 group.0.drift_at=5 group.0.drift_symbols=6 array.elements=8 array.rows=2 array.columns=4
array.spacing=0.4 array.spacing_m=0.1 array.positions="p.csv" array.calibration="a.npz" frontend.driver="phaser"
frontend.chains=2 frontend.carrier_hz=1e10 frontend.sample_rate_hz=3e6 frontend.timeout_s=2 frontend.options.own=1
frontend.subarrays=true frontend.phase_bits=4 frontend.phase_only=true frontend.gain_levels_db=[0,-3]
frontend.emulate=true frontend.uri="ip:127.0.0.1:1" frontend.sdr_uri="ip:127.0.0.1:2" frontend.gain_db=20
frontend.if_hz=2e9 frontend.element_map=[[1,2,3,4],[5,6,7,8]] frontend.chain_map=[1,0]
frontend.gain_table=[[1,-20],[127,0]] frontend.phase_sign=-1 frontend.address="tcp://127.0.0.1:3"
frontend.key="a.key_secret" frontend.node_key="b.key" frontend.socket="pull" frontend.tags=true frontend.channels=4
frontend.path="c.npy" frontend.variable="x" frontend.layout="channels-first" frontend.realign=true link.snr_db=9
link.alpha=0.9 link.coherence_time_s=2 link.fading="smooth" link.doppler=0.01 link.damping=0.7
link.pilots="zadoff-chu" link.pilot_length=31 link.reference_channel=1 tracker.beams="geb" tracker.block=7
tracker.symbols=70 tracker.lookahead=4 tracker.cycle=true tracker.long_dwell=false tracker.estimates="block"
tracker.max_estimates=9 tracker.rank_cut=1e-6 tracker.score=false statistics.file="s.npz"
statistics.learn_from="t.npy" statistics.shrinkage=0.1 statistics.refresh=true statistics.refresh_share=0.1
calibration.rounds=9 calibration.max_wait_s=5 calibration.method="entries" calibration.azimuth_deg=4
calibration.elevation_deg=2 data.modulation="16qam" data.training=9 data.payload=30 data.seed=2
data.decision_directed=true transmitter.driver="pluto" transmitter.uri="ip:127.0.0.1:4" transmitter.gain_db=-20
transmitter.output=1 transmitter.upconverter_lo_hz=12e9 transmitter.side="lower" transmitter.samples_per_symbol=8
waveform.samples_per_symbol=8 waveform.rolloff=0.5 waveform.search_hz=2e4 waveform.offset_hz=5e5
channel.trace="t.npy" channel.symbols_per_snapshot=10 channel.fading="jakes" channel.alpha=0.9 channel.doppler=0.01
channel.interference="users" impairments.element_gain_db=1 impairments.element_phase_deg=5
impairments.dead_elements=[1] impairments.frequency_offset_hz=9 impairments.dead_time_s=0.1
impairments.chain_delays=[0,0.1] impairments.chain_noise_db=3 impairments.adc_bits=8 impairments.adc_full_scale=99
impairments.mirrored=false impairments.random_chip_phase=true publish.address="tcp://127.0.0.1:5" publish.tags=true
publish.insecure=true
"""
SUMMARY = """predicted_mse_db steady_predicted_mse_db steady_measured_mse_db steady_bound_db nis symbols symbols_per_s
cached_share states fading frames_sent frames_received frames_lost frames_malformed frames_repeated frames_reordered
reconnections frames_without_pilot frames_clipped frames_overflowed gaps symbols_missed groups warnings error
format_version"""
DATA_SUMMARY = "ber ber_interval evm_db bits known_ber known_ber_interval known_evm_db"
ARRAYS = """symbol channel beam_symbol beams curve_symbol curve_span curve_predicted curve_measured curve_bound
curve_nis constellation positions_m carrier_hz"""
FLAGS = {
    "run": "--set --out --overwrite --json --record --live",
    "init": "--out --overwrite",
    "paper": "--out --overwrite --json",
    "replay": "--set --out --overwrite --json",
    "sweep": "--over --out --trials --workers --scheduler --set --json",
    "inspect": "--variable --layout --channels --spacing --positions --carrier-hz --picture --json",
    "bench": "--repeats --json",
    "serve": "--bind --key --client --insecure --set",
    "doctor": "--set --json",
    "transmit": "--seconds --set",
    "emulate": "--port --set",
    "calibrate array": "--out --azimuth --set --overwrite --json",
    "calibrate statistics": "--out --set --overwrite --json",
    "calibrate groups": "--set --json",
}


def command(words, status=0):
    done = subprocess.run([sys.executable, "-m", "testbed", *words.split()], capture_output=True, text=True)
    assert done.returncode == status, (words, done.stderr)
    return json.loads(done.stdout) if "--json" in words.split() and not status else done.stdout


def background(words):
    return subprocess.Popen([sys.executable, "-m", "testbed", *words.split()], stdout=subprocess.PIPE, text=True)


def stop(process):
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 130


def keys():
    for setting in EVERY_KEY.split():
        rivals = ["link.alpha=none", "link.snr_db=9"] if "coherence" in setting else []
        together = {
            "array.rows": ["array.columns=4"],
            "array.columns": ["array.rows=2"],
            "frontend.key": ['frontend.node_key="b.key"'],
            "frontend.node_key": ['frontend.key="a.key_secret"'],
            "frontend.emulate": ["frontend.driver=phaser"],
        }.get(setting.partition("=")[0], ["transmitter.driver=pluto"] * setting.startswith("transmitter"))
        loaded = testbed.load_experiment(SCENE, [*rivals, *together, setting], to_run=False)
        key, _, text = setting.partition("=")
        value = loaded
        for part in key.split("."):
            value = value[int(part)] if part.isdigit() else value[part] if type(value) is dict else getattr(value, part)
        assert json.loads(json.dumps(value, default=lambda path: path.name)) == json.loads(text), setting
    paper = testbed.load_experiment("paper")
    assert paper.simulated and [group.tap_count for group in paper.tracked] == [3]
    assert all(testbed.load_experiment(name).simulated for name in ("phaser", "xband", "fmcomms5", "ad9361"))


def running():
    seen = []
    result = testbed.run(
        SCENE,
        {"tracker.beams": "adaptive"},
        out="first",
        overwrite=True,
        record=True,
        live=False,
        process=True,
        progress=lambda done, total: seen.append((done, total)),
    )
    assert isinstance(result, testbed.Result) and seen[-1] == (630, 630)
    assert set(SUMMARY.split()) <= set(result.summary) and result.summary["steady_measured_mse_db"] < -15
    assert result.channel.shape == (126, 2, 2, 8) and result.symbol[-1] == 629
    assert len(result.curves.symbol) == len(result.curves.measured) == len(result.curves.predicted)
    assert result.groups["wanted"].beams.shape == (126, 8, 3) and result.geometry.elements == 8
    assert {"error", "beams"} <= set(result.figures()) and result.experiment.tracker.lookahead == 126
    assert set(ARRAYS.split()) <= set(np.load("first/estimates.npz").files)
    result.save("copy")
    assert testbed.Result.load("copy").summary == result.summary
    again = testbed.replay("first", {"tracker.max_estimates": 999}, out="again", overwrite=True)
    assert np.allclose(again.channel, result.channel, atol=1e-5)
    for beams in ("dft", "geb", "fixed", "sequential", "optimal", "full"):
        assert testbed.run(SCENE, [f"tracker.beams={beams}", "tracker.symbols=50"]).summary["symbols"] == 50
    assert set(DATA_SUMMARY.split()) <= set(testbed.run(SCENE, {"data.modulation": "qpsk"}).summary)
    assert {"refits", "look_share"} <= set(testbed.run(SCENE, {"statistics.refresh": True}).summary)
    over = {"frontend.chains": [2, 3]}
    rows = testbed.sweep(SCENE, over, {"seed": 4}, out="study", trials=2, workers=0, scheduler=None, progress=None)
    assert [(row["frontend.chains"], row["seed"]) for row in rows] == [(2, 4), (2, 5), (3, 4), (3, 5)]


def calibrating():
    array = testbed.calibrate_array(SCENE, {"impairments.element_phase_deg": [0, 30, 0, 0, 0, 0, 0, 0]})
    assert abs(np.angle(array.errors.response[1], deg=True) - 30) < 3 and len(array.errors.dead) == 0
    array.save("array.npz")
    assert calibration.Calibration.load("array.npz").errors.chain_delays.shape == (3,)
    scene = testbed.calibrate_statistics(SCENE, (), progress=None)
    assert scene.statistics.groups[0].tap_powers.shape == (2,) and scene.statistics.interference.shape == (8, 8)
    assert testbed.calibrate_groups(SCENE, (), progress=None)[0] == [[0, 1]]
    options = calibration.SweepOptions(rounds=20, max_wait_s=9, method="auto", shrinkage=None, progress=print)
    with testbed.open_front_end(SCENE, {"group.0.sectors": [[0, 0], [0, 0]]}) as front_end:
        able = front_end.capabilities
        pilots = testbed.experiment_pilots(SCENE, able)
        assert calibration.measure_array(front_end, pilots[0], azimuth_deg=0, elevation_deg=0).check(able) == []
        assert calibration.measure_statistics(front_end, pilots[0], 2, options).statistics.noise_floor > 0
        users = calibration.measure_users(front_end, pilots, [2], options)
    assert calibration.group_users(users, likeness=0.5) == [[0, 1]]
    taps, share = calibration.covariances_from_snapshots(np.ones((9, 1, 1, 4), complex), noise=None, shrinkage=0.5)
    assert (taps[0, 0, 1], share) == (0.5, 0.5)


def plugging_in():
    line = drivers.Geometry.line(8, spacing=0.5, carrier_hz=1e9)
    Path("p.csv").write_text("x,y,z\n0,0,0\n0,0.1,0\n")
    assert drivers.Geometry.from_csv("p.csv", 1e9).elements == drivers.Geometry.grid(1, 2).elements == 2
    assert np.isclose(line.sector_covariance([0, 9]).trace(), 1) and line.wavelengths.shape == line.positions_m.shape
    assert np.isclose(line.beam_patterns(line.steering(20, 0), np.array([20.0])), 1)
    assert line.power_by_azimuth(np.eye(8), np.array([0.0])) > 0
    assert np.allclose(drivers.WeightLimits(phase_steps=4, phase_only=True).realise(np.array([[3j]])), 1j)
    np.save("pilots.npy", code := np.array([1, 1, 1, -1, -1, 1, -1]))

    class Radio(drivers.FrontEnd):
        capabilities = drivers.Capabilities(elements=8, chains=2, geometry=line, limits=drivers.WeightLimits())

        def __init__(self, options):
            self.time, self.ending = 0, options["ending"]

        def capture(self, schedule: drivers.Schedule):
            if self.time > 1000:
                raise getattr(drivers, self.ending)("It is over.")
            symbols = np.arange(schedule.symbols)
            weights = schedule.weights[symbols // schedule.block % len(schedule.weights)]
            start, self.time = self.time + schedule.idle, self.time + schedule.idle + schedule.symbols
            samples = code[(start + symbols) % 7, None] * (line.steering(20)[:, 0] @ weights.conj())
            return drivers.Frame(sequence=0, start=start, samples=samples, weights=schedule.weights, block=5)

        def close(self):
            pass

    def design(outlook: testbed.Outlook):
        assert isinstance(outlook, testbed.Outlook) and outlook.symbol >= 0
        assert outlook.tap_covariances.shape == (1, 8, 8) and outlook.interference.shape == (8, 8)
        return np.linalg.eigh(outlook.error_covariance).eigenvectors[:, -outlook.chains :]

    testbed.register_driver("mine", Radio)
    testbed.register_beams("mine", design)
    experiment = {
        "frontend": {"driver": "mine", "options": {"ending": "EndOfStream"}},
        "link": {"pilots": "pilots.npy", "alpha": 0.9999},
        "tracker": {"beams": "mine"},
        "group": [{"track": True, "sectors": [[10, 30]]}],
    }
    assert np.allclose(testbed.run(experiment).channel[-1, 0, 0], line.steering(20)[:, 0], atol=0.1)
    for settings, kind in (({"frontend.options.ending": "RadioError"}, testbed.RunFailed), ({"x": 1}, ValueError)):
        try:
            testbed.run(experiment, settings)
        except drivers.TestbedError as error:
            assert isinstance(error, kind)
            assert isinstance(error, drivers.InputError) or error.result.summary["symbols"] > 1000
        else:
            raise AssertionError(settings)


def commands():
    Path("scene.toml").write_text(tomli_w.dumps(SCENE))
    assert command("--version").strip()
    command("init paper --out mine.toml --overwrite")
    command("init paper --out mine.toml", status=2)
    ran = command("run scene.toml --set group.wanted.users=1 --out run --overwrite --record --json")
    assert command("replay run --set seed=1 --out re --overwrite --json")["symbols"] == ran["symbols"] == 630
    swept = command("sweep scene.toml --over tracker.beams=geb,dft --trials 1 --workers 0 --set seed=2 --out s --json")
    assert (swept["runs"], swept["failed"]) == (2, 0) and Path("s/results.csv").exists()
    assert command("calibrate array scene.toml --azimuth 5 --set seed=2 --out a.npz --overwrite --json")["elements"]
    assert command("calibrate statistics scene.toml --set seed=2 --out s.npz --overwrite --json")["tap_powers"]
    assert command("calibrate groups scene.toml --set seed=2 --json")["groups"]
    signal_ = np.random.default_rng(0).standard_normal((4000, 2)) @ [1, 1j]
    np.savez("c.npz", x=np.outer(signal_, [1, 1j]))
    fields = command("inspect c.npz --variable x --layout samples-first --spacing 0.5 --picture c.png --json")
    assert {"channels", "samples", "lags", "levels_db", "clipped_share", "dead_channels", "eigenvalues_db"} <= set(
        fields
    )
    assert abs(fields["directions_deg"][0] - 30) < 1 and fields["warnings"] == []
    command("keygen node")
    command("keygen laptop")
    node = background("serve scene.toml --bind tcp://127.0.0.1:* --key node.key_secret --client laptop.key")
    try:
        remote = {"driver": "remote", "address": node.stdout.readline().split()[-1]}
        remote |= {"key": "laptop.key_secret", "node_key": "node.key"}
        assert testbed.run(SCENE | {"frontend": remote}).summary["frames_lost"] == 0
    finally:
        stop(node)


def flags():
    for name, listed in FLAGS.items():
        assert set(listed.split()) <= set(command(f"{name} --help").split()), name


def kits():
    emulator = background("emulate ad9361 --port 0 --set seed=2")
    try:
        options = emulator.stdout.readline()
        report = command(f"doctor ad9361 {options} --json")
        assert report["passed"] and set(report["checks"][0]) >= {"check", "passed", "detail"}
        command(f"transmit ad9361 {options} --seconds 0.1")
    finally:
        stop(emulator)


PARTS = {part.__name__: part for part in (keys, running, calibrating, plugging_in, commands, flags, kits)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
