"""Run this checkout and an earlier commit in turn, and print the ratios of their speed and memory. Linux or macOS.

    python scripts/compare_with_release.py [CASE ...] [--commit 5760699] [--rays FILE]

The commit is installed into an environment of its own, with the same NumPy and SciPy. Keep the computer idle meanwhile.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import tomli_w

from drivers import Geometry
from drivers.world.rays import read_rays
from drivers.world.walk import Walker

ROOT = Path(__file__).resolve().parent.parent
RATE_HZ, STREET_SYMBOLS, SNAPSHOT_SYMBOLS = 250e3, 1_000_000, 63
SPEED = "symbols_per_s", "steady_measured_mse_db", "peak_mb"
BENCH = "exact_symbols_per_s", "filterpy_symbols_per_s", "cycle_symbols_per_s"


def install(commit: str, folder: Path) -> str:
    """Return the Python that has the commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "source", filter="data")
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    python, alike = str(folder / "venv/bin/python"), [f"{name}=={version(name)}" for name in ("numpy", "scipy")]
    subprocess.run([python, "-m", "pip", "install", "--quiet", f"{folder / 'source'}[bench]", *alike], check=True)
    return python


def measure(python: str, arguments: str) -> dict[str, Any]:
    """Return what the command prints, its seconds, and the peak memory of its largest process."""
    out = ["--out", "run", "--overwrite"] if arguments.startswith("run") else []
    began = time.perf_counter()
    with subprocess.Popen([python, "-m", "testbed", *arguments.split(), "--json", *out], stdout=subprocess.PIPE) as run:
        assert run.stdout
        printed = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit(f"testbed {arguments} failed.")
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return json.loads(printed) | {"seconds": time.perf_counter() - began, "peak_mb": peak_mb}


def write_street(rays_file: Path) -> None:
    """Write a traced walk as a channel trace, which both commits read, and an experiment for each tracker."""
    rays = read_rays(rays_file)
    walker = Walker(rays, Geometry.line(64, 0.5, rays.carrier_hz), 1, RATE_HZ, 0.35)
    np.save("street.npy", walker.channel(np.arange(0, STREET_SYMBOLS + 1, SNAPSHOT_SYMBOLS) / RATE_HZ).astype("c8"))
    common = {
        "seed": 1,
        "array": {"elements": 64},
        "frontend": {"chains": 4, "sample_rate_hz": RATE_HZ},
        "channel": {"trace": "street.npy", "symbols_per_snapshot": SNAPSHOT_SYMBOLS},
        "link": {"snr_db": 10},
        "tracker": {"block": 63},
    }
    interferer = {"power_db": 20, "sectors": [[38, 42]]}
    Path("follow.toml").write_text(tomli_w.dumps(common | {"group": [{"track": True}, interferer]}))
    told = {"statistics": {"refresh": True}, "group": [{"track": True, "sectors": [[-60, 60]]}, interferer]}
    Path("refresh.toml").write_text(tomli_w.dumps(common | told))


LONG = "run paper --set tracker.symbols=100000"
CYCLE = "run paper --set tracker.symbols=2000000 --set tracker.cycle=true"
CASES = {  # the commit's arguments, this checkout's, the rounds, and what is shown
    "short": ("run paper", "run paper", 9, ("seconds", "peak_mb")),
    "long": (LONG, LONG, 3, SPEED),
    "tenfold": (LONG, f"{LONG}0", 1, ("peak_mb",)),
    "street": ("run refresh.toml", "run follow.toml", 3, SPEED),
    "cycle": (CYCLE, CYCLE, 3, SPEED),
    "bench": ("bench --repeats 3", "bench --repeats 3", 3, BENCH),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--commit", default="5760699")
    parser.add_argument("--rays", type=Path, default=ROOT.parent / "shared/data/rays/canyon.npz", help="for `street`")
    options = parser.parse_args()
    cases, rays = options.cases or list(CASES), options.rays.resolve()
    if unknown := set(cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    if "street" in cases and not rays.is_file():
        parser.error(f"{rays} does not exist. Give --rays a walk of 4 s or more, or leave `street` out")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        pythons = install(options.commit, Path(folder)), sys.executable
        if "street" in cases:
            write_street(rays)
        for first_run in ("run paper --set tracker.symbols=15000", "run hall --set tracker.symbols=5000"):
            measure(sys.executable, first_run)  # which compiles
        measure(pythons[0], "run paper")
        for name in cases:
            *commands, rounds, shown = CASES[name]
            runs = [list(map(measure, pythons, commands)) for _ in range(rounds)]
            for key in shown:
                then, now = (median(pair[side][key] for pair in runs) for side in (0, 1))
                change = f"{now - then:+.3f} dB" if key.endswith("_db") else f"{now / then:.2f} times"
                print(f"{name:8} {key:24} {then:14,.2f} then {now:14,.2f} now  {change}", flush=True)


if __name__ == "__main__":
    main()
