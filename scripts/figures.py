"""Measure the errors in docs/performance.md, and print them as its tables' rows.

    python scripts/figures.py [TABLE ...] [--shared FOLDER]

The tables `following` and `measured` read other people's data, which is not part of this project, from that folder.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import testbed
from drivers.support.numerics import decibels
from testbed.support.plugins import BLIND_DESIGNS

Settings = dict[str, Any]
Row = tuple[str, list[Callable[[], str]]]
STEADY = "steady_measured_mse_db", "steady_predicted_mse_db"
UNTOLD = {"statistics.learn_from": None, "link.alpha": None}


def mean_over_seeds(field: str, values: list[Any]) -> str:
    if field.endswith("_db"):
        return f"{decibels(np.mean(10 ** (np.array(values) / 10))):.1f}"
    return "" if None in values else f"{np.mean(values):.2g}"


def steady(experiment: Any, settings: Settings, fields: tuple[str, ...] = STEADY[:1], seeds: int = 1) -> str:
    summaries = [testbed.run(experiment, settings | {"seed": 1 + seed}).summary for seed in range(seeds)]
    return " | ".join(mean_over_seeds(field, [summary[field] for summary in summaries]) for field in fields)


def with_beams(measure: Callable[..., str], experiment: Any, settings: Settings, beams: str) -> str:
    return measure(experiment, settings | {"tracker.beams": beams})


def better_baseline(measure: Callable[..., str], experiment: Any, settings: Settings) -> str:
    errors = {beams: with_beams(measure, experiment, settings, beams) for beams in BLIND_DESIGNS}
    best = min(errors, key=lambda beams: float(errors[beams]))
    return f"{errors[best]} `{best}`"


def tracking(_: Path) -> Iterator[Row]:
    """Measured, predicted, bound; held `geb` beams; the better baseline."""
    long = {"tracker.symbols": 100_000}
    cases: list[tuple[str, Settings, int, bool]] = [
        ("paper", long | {"tracker.beams": "adaptive"}, 1, True),
        ("paper", long | {"tracker.beams": "sequential"}, 1, False),
        ("paper", long | {"tracker.beams": "adaptive", "frontend.chains": 2}, 1, True),
        ("phaser", {}, 3, True),
        ("phaser", {"tracker.beams": "optimal"}, 3, False),
        *((kit, {}, 1, True) for kit in ("xband", "fmcomms5", "ad9361")),
    ]
    for name, settings, seeds, compared in cases:
        measure = partial(steady, seeds=seeds)
        others = [
            partial(with_beams, measure, name, settings, "geb"),
            partial(better_baseline, measure, name, settings),
        ]
        yield f"{name} {settings}", [partial(measure, name, settings, (*STEADY, "steady_bound_db")), *others * compared]


def between(experiment: Any, settings: Settings, first_s: float, last_s: float) -> str:
    curves = testbed.run(experiment, settings).curves
    inside = (curves.symbol > 250e3 * first_s) & (curves.symbol < 250e3 * last_s)
    return f"{decibels(curves.measured[inside].mean()):.1f}"


def following(shared: Path) -> Iterator[Row]:
    """Measured, predicted, direction; the follower with the better baseline; the paper's tracker."""
    street, room = shared / "experiments/street.toml", shared / "experiments/room.toml"
    canyon, munich = (str(shared / f"data/rays/{name}.npz") for name in ("canyon", "munich"))
    refresh = {"tracker.model": "statistics", "statistics.refresh": True, "group.0.sectors": [[-60, 60]]}
    fields, on_munich, two = (*STEADY, "direction_error_deg"), {"group.0.rays": munich}, {"frontend.chains": 2}
    for label, name, settings in (("hall", "hall", {}), ("canyon", street, {}), ("munich", street, on_munich)):
        others = partial(better_baseline, steady, name, settings), partial(steady, name, settings | refresh)
        yield label, [partial(steady, name, settings, fields), *others]
    for label, settings in {
        "canyon, 2 chains": two,
        "munich, 2 chains": on_munich | two,
        "two users": {"group.0.rays": [canyon, munich], "group.0.users": 2},
        "grid": {"array.rows": 8, "array.columns": 8},
        "subarrays": {"frontend.subarrays": True, "frontend.phase_bits": 5},
        "element errors": {"impairments.element_phase_deg": 10, "impairments.element_gain_db": 0.5},
        "uncalibrated": {"impairments.element_phase_deg": 180},
    }.items():
        yield label, [partial(steady, street, settings, fields)]
    yield "canyon, 0.1 to 0.2 s", [partial(between, street, {}, 0.1, 0.2)]
    yield "canyon, after a shadow", [partial(between, street, {"group.0.shadow_s": [2.0, 2.5]}, 2.7, 3)]
    for speed in (0, 0.03, 0.3):
        yield f"room, {speed} m/s", [partial(steady, room, {"group.0.speed_m_s": speed}, fields, 3)]
    yield "phaser-room", [partial(steady, "phaser-room", {}, fields)]
    follow = {"tracker.model": "follow", "tracker.beams": "adaptive"}
    yield "paper", [partial(steady, "paper", follow | {"tracker.symbols": 100_000}, STEADY)]


def relative_error(truth: Path, experiment: Any, settings: Settings) -> str:
    result = testbed.run(experiment, settings)
    true = np.load(truth)[result.symbol // 8192]
    shares = np.sum(abs(true - result.channel[:, 0, 0]) ** 2, axis=1) / np.sum(abs(true) ** 2, axis=1)
    return f"{decibels(shares.mean()):.1f}"


def measured(shared: Path) -> Iterator[Row]:
    """`adaptive`; held `geb` beams; the better baseline; `follow`, untrained."""
    rover, walk = shared / "experiments/rover.toml", shared / "experiments/walk.toml"
    faster = {"channel.symbols_per_snapshot": 100}
    cases: list[tuple[str, Callable[..., str], Path, Settings]] = [
        ("rover", steady, rover, {}),
        ("rover, a hundredfold", steady, rover, faster),
        ("rover, a hundredfold, α = 0.999", steady, rover, faster | {"link.alpha": 0.999}),
        ("rover, smooth", steady, rover, {"link.alpha": None, "link.fading": "smooth"}),
        ("walk", partial(relative_error, shared / "data/aalto/walk-channels.npy"), walk, {}),
    ]
    for label, measure, name, settings in cases:
        designs = (partial(with_beams, measure, name, settings, beams) for beams in ("adaptive", "geb"))
        untrained = partial(measure, name, settings | UNTOLD)
        yield label, [*designs, partial(better_baseline, measure, name, settings), untrained]


def calibrated_phaser(seed: int) -> str:
    random = np.random.default_rng(seed)
    gains, phases = random.permutation(np.linspace(0.6, 1, 8)), random.uniform(-180, 180, 8)
    settings: Settings = {
        "seed": seed,
        "impairments.element_gain_db": (20 * np.log10(gains)).tolist(),
        "impairments.element_phase_deg": phases.tolist(),
    }
    with tempfile.TemporaryDirectory() as folder:
        array = testbed.calibrate_array("phaser", settings)
        array.save(settings.setdefault("array.calibration", f"{folder}/array.npz"))
        testbed.calibrate_statistics("phaser", settings).save(f"{folder}/statistics.npz")
        after = testbed.run("phaser", settings | {"statistics.file": f"{folder}/statistics.npz"}).summary[STEADY[0]]
    perfect = testbed.run("phaser", {"seed": seed}).summary[STEADY[0]]
    assert array.errors
    left = array.errors.response / gains / np.exp(1j * np.radians(phases))
    left /= left.mean()
    spreads = f"{np.angle(left, deg=True).std():.1f}° | {np.std(20 * np.log10(abs(left))):.2f} dB"
    return f"{spreads} | {after:.1f} | {perfect:.1f} | {after - perfect:+.1f}"


def calibrated(name: str, settings: Settings) -> str:
    began = time.perf_counter()
    statistics = testbed.calibrate_statistics(name, settings)
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        statistics.save(file := f"{folder}/statistics.npz")
        return f"{seconds:.0f} s | {steady(name, settings | {'statistics.file': file})} | {steady(name, settings)}"


def calibration(_: Path) -> Iterator[Row]:
    """The phaser: what is left of the errors, calibrated, error-free, loss. Others: time, calibrated, told."""
    for seed in range(1, 7):
        yield f"phaser, seed {seed}", [partial(calibrated_phaser, seed)]
    yield "xband", [partial(calibrated, "xband", {})]
    four = {"frontend.chains": 4, "tracker.beams": "adaptive", "tracker.symbols": 100_000}
    yield "paper", [partial(calibrated, "paper", four)]


TABLES = {each.__name__: each for each in (tracking, following, measured, calibration)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    with ProcessPoolExecutor() as pool:
        for name in options.tables or TABLES:
            print(f"\n{name}: {TABLES[name].__doc__}")
            rows = [(label, list(map(pool.submit, cells))) for label, cells in TABLES[name](options.shared)]
            for label, cells in rows:
                print("|", " | ".join([label, *(cell.result() for cell in cells)]), "|", flush=True)


if __name__ == "__main__":
    main()
