"""The benchmark. Contestants take turns, so that a busy moment hits all alike, and each figure is a median."""

import platform
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from drivers.radios.adi.plan import KitPlan
from drivers.support.numerics import complex_normal, oscillator
from drivers.waveform.matched import MARGIN
from testbed.assembly import scene
from testbed.assembly.frontends import setup_of
from testbed.bench.peer import FilterpyPeer
from testbed.bench.streaming import Streams
from testbed.bench.workload import BLOCK, PERIOD, Workload
from testbed.experiment.loading import load_experiment
from testbed.running import one_blas_thread

_STREAMED_FRAMES = 200
_CAPTURE_SAMPLES = 1 << 16
_SCALING = {"elements": (100, 256, 1024), "chains": (2, 6, 12), "users": (1, 2, 4)}


def _medians(contestants: dict[Any, Callable[[], float]], repeats: int) -> dict[Any, float]:
    rounds = [[measure() for measure in contestants.values()] for _ in range(1 + repeats)]
    return dict(zip(contestants, np.median(rounds[1:], axis=0).tolist(), strict=True))  # the first warms up


def _speeds(workload: Workload, repeats: int) -> dict[str, float]:
    peer, exact = FilterpyPeer(workload), workload.exact_tracker()
    ours, theirs = exact.process(workload.next_frame(exact, PERIOD))[0].states, peer.track()[1]
    by_period, by_block, local = (workload.cycling_tracker(every_block) for every_block in (False, True, False))
    latencies_s: list[float] = []
    with ExitStack() as cleanup:
        streams = Streams(workload, cleanup)

        def cycle() -> float:
            rate = streams.cycle_rate(by_period, _STREAMED_FRAMES)
            latencies_s.extend(streams.latencies_s)
            return rate

        contestants: dict[str, Callable[[], float]] = {
            "filterpy_symbols_per_s": lambda: peer.track()[0],
            "exact_symbols_per_s": partial(workload.rate, exact, 1, 10 * PERIOD),
            "cycle_symbols_per_s": cycle,
            "socket_symbols_per_s": partial(streams.socket_rate, _STREAMED_FRAMES),
            "cycle_every_block_symbols_per_s": partial(streams.cycle_rate, by_block, _STREAMED_FRAMES // 4),
            "cycle_without_socket_symbols_per_s": partial(workload.rate, local, _STREAMED_FRAMES),
            "design_s_per_block": lambda: workload.design_seconds() * BLOCK / PERIOD,
        }
        figures = _medians(contestants, repeats)
    median_s, worst_s = np.percentile(latencies_s, [50, 99]).tolist()
    difference = float(abs(ours - theirs).max() / abs(theirs).max())
    return figures | {"latency_median_s": median_s, "latency_p99_s": worst_s, "exact_against_filterpy": difference}


def _scaling(paper: Workload, repeats: int) -> dict[str, list[dict[str, float]]]:
    tables = {}
    for name, counts in _SCALING.items():
        contestants: dict[Any, Callable[[], float]] = {}
        rows: list[dict[str, float]] = []
        for index, count in enumerate(counts):
            load = paper if getattr(paper, name) == count else Workload(**{name: count})
            rows.append({name: count, "states": load.model.size})
            contestants[index, "exact_symbols_per_s"] = partial(load.rate, load.exact_tracker(), 1, 4 * PERIOD)
            contestants[index, "cycle_symbols_per_s"] = partial(load.rate, load.cycling_tracker(), 20)
            contestants[index, "design_s_per_period"] = load.design_seconds
        for (index, key), value in _medians(contestants, repeats).items():
            rows[index][key] = value
        tables[name] = rows
    return tables


def _receive_chain_passes(repeats: int) -> float:
    """Return the receive chain's time on a long two-channel capture, in FFT filter passes over the same array."""
    experiment = load_experiment("phaser")
    pilots = scene.pilots_of(experiment)[0]
    receiver = KitPlan(setup_of(experiment)).receiver
    sent = np.resize(receiver.waveform.shape(pilots.symbols(0, receiver.period))[0], _CAPTURE_SAMPLES)
    raw = np.outer([3, 2j], sent * oscillator(0.002, len(sent))) + complex_normal(
        np.random.default_rng(0), 2, len(sent)
    )
    response, symbols = np.hanning(len(sent)), int(len(sent) / receiver.waveform.samples_per_symbol) - 2 * MARGIN - 2

    def seconds(action: Callable[[], object]) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    times = _medians(
        {
            "chain": partial(seconds, lambda: receiver.receive(raw, symbols)),
            "pass": partial(seconds, lambda: fft.ifft(fft.fft(raw) * response)),
        },
        5 * repeats,
    )
    return times["chain"] / times["pass"]


def run_bench(repeats: int) -> dict[str, Any]:
    with one_blas_thread():
        paper = Workload()
        return _speeds(paper, repeats) | {
            "receive_chain_fft_passes": _receive_chain_passes(repeats),
            "scaling": _scaling(paper, repeats),
            "repeats": repeats,
            "machine": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        }


def bench_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    def speed(name: str) -> str:
        rate, peer, socket = (figures[f"{each}_symbols_per_s"] for each in (name, "filterpy", "socket"))
        return f"{rate:>12,.0f} symbols/s {rate / peer:>9,.1f} × filterpy {rate / socket:>7.1%} of the socket"

    paths = {
        "filterpy": "filterpy",
        "exact": "Exact path",
        "cycle_every_block": "Cycle, estimate per block",
        "cycle": "Cycle, estimate per period",
        "cycle_without_socket": "The same without a socket",
        "socket": "Bare pyzmq",
    }
    rows = [(label, speed(name)) for name, label in paths.items()]
    latency = (
        f"median {1e3 * figures['latency_median_s']:.2f} ms, 99th percentile {1e3 * figures['latency_p99_s']:.2f} ms"
    )
    rows += [
        ("Exact against filterpy", f"the estimates differ by {figures['exact_against_filterpy']:.1e}"),
        ("Frame to estimate", latency),
        ("Design", f"{1e6 * figures['design_s_per_block']:.0f} µs a block, with its gains"),
        ("Receive chain", f"{figures['receive_chain_fft_passes']:.1f} FFT filter passes"),
    ]
    for name, table in figures["scaling"].items():
        rows += [
            (
                f"{name} = {row[name]}",
                f"{row['states']:>4} states, exact {row['exact_symbols_per_s']:>7,.0f}, "
                f"cycle {row['cycle_symbols_per_s']:>11,.0f} symbols/s, "
                f"design {1e3 * row['design_s_per_period']:.0f} ms a period",
            )
            for row in table
        ]
    return rows
