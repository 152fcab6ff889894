"""The follower on soundings: whether `nr-uplink` keeps up with the air, and how time and memory grow."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, RealArray, complex_normal
from testbed.api.running import run
from testbed.bench.timing import medians
from testbed.estimation.channel_follower import ChannelFollower

AIR_S, SOUNDINGS = 4.0, 200
_MOST_REPEATS = 3  # each is a whole run


def _soundings(count: int, users: int, offsets_hz: RealArray) -> Iterator[ComplexArray]:
    """Yield noisy responses of three moving paths for each user, on 16 elements."""
    random, line = np.random.default_rng(0), Geometry.line(16)
    delays = np.exp(-2j * np.pi * offsets_hz[:, None] * random.uniform(0, 5e-7, (users, 1, 3)))
    waves, turns = (
        line.steering(random.uniform(-60, 60, 3 * users)).T.reshape(users, 3, -1),
        random.normal(0, 0.1, (users, 1, 3)),
    )
    for step in range(count):
        yield (delays * np.exp(1j * turns * step)) @ waves + 0.3 * complex_normal(random, users, len(offsets_hz), 16)


def _follow(users: int = 1, subcarriers: int = 144, count: int | None = None) -> float:
    """Return the follower's own seconds."""
    offsets_hz, seconds = np.linspace(-4e6, 4e6, subcarriers), 0.0
    follower = ChannelFollower(Geometry.line(16), 4, users, subcarriers_hz=offsets_hz)
    for step, response in enumerate(_soundings(count or SOUNDINGS, users, offsets_hz)):
        began = time.perf_counter()
        weights = follower.next_weights()
        follower.update_response(response @ weights.conj(), weights, 0.005 * step)
        seconds += time.perf_counter() - began
    return seconds


def _peak_bytes(count: int) -> int:
    tracemalloc.start()
    try:
        _follow(count=count)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _file_seconds(path: Path) -> float:
    frontend, began = {"driver": "csi", "path": str(path), "axes": "time,user,subcarrier,antenna"}, time.perf_counter()
    run(
        {
            "array": {"elements": 16},
            "frontend": frontend,
            "ofdm": {"subcarrier_spacing_hz": 120e3},
            "group": [{"track": True}],
        }
    )
    return time.perf_counter() - began


def _air_over_wall(score: bool) -> float:
    """The node is a process of its own, across ZeroMQ."""
    summary = run("nr-uplink", {"tracker.duration_s": AIR_S, "tracker.score": score}, process=True).summary
    return float(summary["duration_s"] * summary["symbols_per_s"] / summary["symbols"])


def sounding_figures(repeats: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{count}.npy") for count in (SOUNDINGS // 2, 5 * SOUNDINGS)]
        for file in files:
            np.save(file, np.array(list(_soundings(int(file.stem), 1, 120e3 * np.arange(-32, 32))), np.complex64))
        contestants: dict[str, Callable[[], float]] = {
            "one": _follow,
            "users": partial(_follow, 10),
            "subcarriers": partial(_follow, 1, 1440),
        }
        contestants |= {"short": partial(_file_seconds, files[0]), "long": partial(_file_seconds, files[1])}
        contestants |= {"scored": partial(_air_over_wall, True), "alone": partial(_air_over_wall, False)}
        each = medians(contestants, min(repeats, _MOST_REPEATS))
    return {
        "nr_uplink_over_real_time": each["alone"],
        "nr_uplink_scored_over_real_time": each["scored"],
        "time_for_ten_times_the_users": each["users"] / each["one"],
        "time_for_ten_times_the_subcarriers": each["subcarriers"] / each["one"],
        "time_for_ten_times_the_csi_file": each["long"] / each["short"],
        "memory_for_ten_times_the_soundings": _peak_bytes(10 * SOUNDINGS) / _peak_bytes(SOUNDINGS),
    }
