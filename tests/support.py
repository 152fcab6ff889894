"""Scenes and helpers that many tests share."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from testbed import load_experiment, run
from testbed.assembly.frontends import open_local
from testbed.stream.node import Node

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
SIGKILL = 9  # Windows has no such name, and must still collect the tests
SYSTEM_PYTHON = "/usr/bin/python3"


def small(**tables):
    """Two users on two taps beside an interferer, on 12 elements and 3 chains. Keywords update its tables."""
    scene = {
        "seed": 1,
        "array": {"elements": 12},
        "frontend": {"chains": 3},
        "link": {"snr_db": 20, "alpha": 0.999},
        "tracker": {"block": 5, "symbols": 1260},
        "group": [
            {"name": "wanted", "track": True, "users": 2, "sectors": [[-5, 5], [15, 25]], "profile": [0.7, 0.3]},
            {"users": 1, "power_db": 10, "sectors": [[-42, -38]]},
        ],
    }
    for name, value in tables.items():
        scene[name] = scene.get(name, {}) | value if isinstance(value, dict) else value
        if isinstance(value, dict):
            scene[name] = {key: each for key, each in scene[name].items() if each is not None}
    return scene


def saved(scene, name="scene.toml"):
    Path(name).write_text(tomli_w.dumps(scene))
    return Path(name).absolute()


def db(power):
    return 10 * np.log10(power)


def gaussian(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def ray(elements, azimuth_deg, spacing=0.5):
    return np.exp(2j * np.pi * spacing * np.arange(elements) * np.sin(np.radians(azimuth_deg)))


def sector(elements, low_deg, high_deg):
    """A half-wavelength line's sector covariance, by brute force."""
    rays = np.array([ray(elements, each) for each in low_deg + (high_deg - low_deg) * (np.arange(4000) + 0.5) / 4000])
    return rays.T @ rays.conj() / rays.size


def kasami():
    lines = (ROOT / "tests/reference/kasami63.txt").read_text().split()
    return 1 - 2 * np.array([list(map(int, line)) for line in lines]).T


def array_capture(samples=6000, seed=0):
    """Return (samples, 5) and the channel: a source at 20° on four elements, with its own signal last."""
    random = np.random.default_rng(seed)
    signal, channel = gaussian(random, samples, 1), ray(4, 20)
    capture = np.hstack([signal * channel + 0.1 * gaussian(random, samples, 4), signal])
    return (capture / 8).astype(np.complex64), channel


def reference_scene(**frontend):
    """An experiment for `array_capture`."""
    return {
        "array": {"elements": 4},
        "frontend": {"chains": 2} | frontend,
        "link": {"alpha": 0.99999, "pilots": "reference", "reference_channel": 4, "snr_db": 20},
        "tracker": {"block": 16},
        "group": [{"track": True, "sectors": [[10, 30]]}],
    }


def agreement(summary):
    """Return by how many dB the measured error exceeds the predicted one."""
    return summary["steady_measured_mse_db"] - summary["steady_predicted_mse_db"]


def steady_db(summary):
    return summary["steady_measured_mse_db"]


def over_seeds(scene, settings, seeds=(1, 2, 3)):
    """Return the runs' summaries. A follower's run changes with the last bit of rounding, so one says little."""
    return [run(scene, settings | {"seed": seed}).summary for seed in seeds]


def median(figure, scene, settings):
    return np.median([figure(each) for each in over_seeds(scene, settings)])


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


@contextmanager
def serving(scene, opener=open_local, **options):
    """Serve a scene from a thread, and yield the settings that join it."""
    experiment, stop = load_experiment(scene), threading.Event()
    node = Node(lambda: opener(experiment), **options)
    thread = threading.Thread(target=node.serve, args=(stop,), daemon=True)
    thread.start()
    try:
        yield {"frontend.driver": "remote", "frontend.address": node.address}
    finally:
        stop.set()
        thread.join(10)


def as_options(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


class Processes:
    def __init__(self):
        self._started = []

    def start(self, *command, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self._started.append(subprocess.Popen(list(map(str, command)), **pipes | options))
        return self._started[-1]

    def testbed(self, *arguments, **options):
        return self.start(sys.executable, "-m", "testbed", *arguments, **options)

    def node(self, experiment, *arguments, bind="tcp://127.0.0.1:*"):
        """Start `testbed serve`, and return the process and the settings that join it."""
        process = self.testbed("serve", experiment, "--bind", bind, *arguments)
        return process, {"frontend.driver": "remote", "frontend.address": process.stdout.readline().split()[-1]}

    def kill_all(self):
        for process in self._started:
            if process.poll() is None:
                for each in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
                process.kill()
            process.wait()


def gone(process):
    """Whether a psutil process has ended, even if nobody has reaped it."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
