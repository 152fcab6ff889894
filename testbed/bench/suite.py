"""The benchmark, and its table."""

import platform
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from testbed.api.running import one_blas_thread
from testbed.bench.following import follower_figures
from testbed.bench.kit import receive_chain_passes, round_trips_per_capture
from testbed.bench.peer import FilterpyPeer
from testbed.bench.soundings import sounding_figures
from testbed.bench.streaming import Streams
from testbed.bench.timing import medians
from testbed.bench.workload import BLOCK, PERIOD, Workload

_STREAMED_FRAMES = 200
_SCALING = {"elements": (100, 256, 1024), "chains": (2, 6, 12), "users": (1, 2, 4)}


def _speeds(workload: Workload, repeats: int) -> dict[str, float]:
    peer, exact = FilterpyPeer(workload), workload.exact_tracker()
    ours = exact.process(workload.next_frame(exact, PERIOD))[0].states
    theirs = peer.track()[1], peer.track_with_stored_gains()[1]
    by_period, by_block, local, local_by_block = map(workload.cycling_tracker, (False, True, False, True))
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
            "exact_numpy_symbols_per_s": partial(workload.rate, workload.exact_tracker(False), 1, 4 * PERIOD),
            "filterpy_steady_symbols_per_s": lambda: peer.track_with_stored_gains()[0],
            "cycle_symbols_per_s": cycle,
            "socket_symbols_per_s": partial(streams.socket_rate, _STREAMED_FRAMES),
            "cycle_every_block_symbols_per_s": partial(streams.cycle_rate, by_block, _STREAMED_FRAMES // 4),
            "cycle_without_socket_symbols_per_s": partial(workload.rate, local, _STREAMED_FRAMES),
            "cycle_every_block_without_socket_symbols_per_s": partial(
                workload.rate, local_by_block, _STREAMED_FRAMES // 4
            ),
            "design_s_per_block": lambda: workload.design_seconds() * BLOCK / PERIOD,
        }
        figures = medians(contestants, repeats)
    median_s, worst_s = np.percentile(latencies_s, [50, 99]).tolist()
    difference = float(max(abs(ours - each).max() for each in theirs) / abs(ours).max())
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
        for (index, key), value in medians(contestants, repeats).items():
            rows[index][key] = value
        tables[name] = rows
    return tables


def run_bench(repeats: int) -> dict[str, Any]:
    with one_blas_thread():
        paper = Workload()
        return _speeds(paper, repeats) | {
            "receive_chain_fft_passes": receive_chain_passes(repeats),
            "iiod_round_trips_per_capture": round_trips_per_capture(),
            "scaling": _scaling(paper, repeats),
            **follower_figures(repeats),
            "soundings": sounding_figures(repeats),
            "repeats": repeats,
            "machine": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        }


def bench_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    def speed(name: str, peer: str) -> str:
        rate = figures[f"{name}_symbols_per_s"]
        return f"{rate:>12,.0f} symbols/s {rate / figures[f'{peer}_symbols_per_s']:>8,.2f} ×"

    # Gains that are computed are set against computed ones, and stored gains against stored ones.
    paths = [
        ("filterpy, computing its gains", "filterpy", "filterpy"),
        ("  exact filter, NumPy", "exact_numpy", "filterpy"),
        ("  exact filter, compiled", "exact", "filterpy"),
        ("filterpy, with stored gains", "filterpy_steady", "filterpy_steady"),
        ("  cycle, estimate per block", "cycle_every_block_without_socket", "filterpy_steady"),
        ("Bare pyzmq", "socket", "socket"),
        ("  streamed cycle, estimate per block", "cycle_every_block", "socket"),
        ("  streamed cycle, estimate per period", "cycle", "socket"),
        ("  the same without a socket", "cycle_without_socket", "socket"),
    ]
    rows = [(label, speed(name, peer)) for label, name, peer in paths]
    trips = figures["iiod_round_trips_per_capture"]
    latency = (
        f"median {1e3 * figures['latency_median_s']:.2f} ms, 99th percentile {1e3 * figures['latency_p99_s']:.2f} ms"
    )
    rows += [
        ("Exact against filterpy", f"the estimates differ by {figures['exact_against_filterpy']:.1e}"),
        ("Frame to estimate", latency),
        ("Design", f"{1e6 * figures['design_s_per_block']:.0f} µs a block, with its gains"),
        ("Receive chain", f"{figures['receive_chain_fft_passes']:.1f} FFT filter passes"),
        ("Emulated Phaser", "needs libiio" if trips is None else f"{trips:.1f} iiod round trips a capture"),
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
    for name, table in figures["follow_scaling"].items():
        rows += [
            (
                f"follow, {name} = {row[name]}",
                f"{row['follow_symbols_per_s']:>12,.0f} symbols/s, {row['paths_followed']} paths followed, "
                f"{table[0]['follow_symbols_per_s'] / row['follow_symbols_per_s']:.1f} × the cost",
            )
            for row in table
        ]
    return rows + [
        (name.replace("_", " ").capitalize(), f"{ratio:.2f} ×") for name, ratio in figures["soundings"].items()
    ]
