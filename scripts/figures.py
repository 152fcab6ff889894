"""Measure the errors in docs/performance.md, and print them as its tables' rows.

python scripts/figures.py [TABLE ...]
"""

import argparse
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

import testbed

Settings = dict[str, Any]
Row = list[str]


def median(experiment: str, settings: Settings, *fields: str) -> list[float]:
    summaries = [testbed.run(experiment, settings | {"seed": seed}).summary for seed in (1, 2, 3)]
    return [float(np.median([summary[field] for summary in summaries])) for field in fields]


def tracking() -> Iterator[Row]:
    """True and predicted error; held `geb` beams; the better blind beams; the follower."""
    for chains in (6, 2):
        own: Settings = {"tracker.symbols": 40_000, "frontend.chains": chains, "tracker.beams": "adaptive"}
        others = [{"tracker.beams": beams} for beams in ("geb", "random", "scan")] + [{"tracker.model": "follow"}]
        held, *blind, follower = (median("paper", own | each, "nmse_db")[0] for each in others)
        errors = *median("paper", own, "nmse_db", "predicted_nmse_db"), held, min(blind), follower
        yield [f"{chains} chains", *(f"{each:.1f}" for each in errors)]


def arrays() -> Iterator[Row]:
    """True error and the bearing's: on a perfect array, and on an uneven one."""
    uneven: Settings = {
        "impairments.element_phase_deg": 40,
        "impairments.element_pattern_db": 1.5,
        "impairments.coupling_db": -12,
    }
    scores: dict[str, list[list[float]]] = {}
    for seed in range(1, 6):
        with tempfile.TemporaryDirectory() as folder:
            own, array, pattern = uneven | {"seed": seed}, f"{folder}/array.npz", f"{folder}/pattern.npz"
            testbed.calibrate_array("room", own).save(array)
            testbed.calibrate_pattern("room", own, azimuths_deg=range(-80, 81, 5)).save(pattern)
            cases: dict[str, Settings] = {
                "perfect": {"seed": seed},
                "uncalibrated": own,
                "calibrate array": own | {"array.calibration": array},
                "calibrate pattern": own | {"array.pattern": pattern},
            }
            for label, settings in cases.items():
                summary = testbed.run("room", settings).summary
                scores.setdefault(label, []).append([summary["nmse_db"], summary["direction_error_deg"]])
    for label, each in scores.items():
        yield [label, "{:.1f} | {:.1f}°".format(*np.median(each, axis=0))]


TABLES = {each.__name__: each for each in (tracking, arrays)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; by default all")
    names = parser.parse_args().tables or list(TABLES)
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    for name in names:
        print(f"\n{name}: {TABLES[name].__doc__}")
        for row in TABLES[name]():
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
