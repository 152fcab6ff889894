"""One run of a sweep, packed so that a worker needs no file of ours."""

import hashlib
import json
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from drivers.support.errors import TestbedError
from drivers.support.limits import check_loadable
from drivers.support.numerics import decibels
from testbed.api.running import run
from testbed.experiment.loading import as_document, input_files, with_paths
from testbed.experiment.schema import Experiment
from testbed.loop.results import Result
from testbed.loop.scores import by_row
from testbed.report.shapes import heldout_curve, time_axis


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the swept keys
    trial: int
    experiment: Experiment | None
    error: str | None = None  # why there is no experiment
    with_curves: bool = False  # keep what a comparison draws, beside the summary
    walk: str = ""  # points with the same one take turns in one run

    def _digest(self, *more: object) -> str:
        # Without the defaults, so that a release which adds a key still knows its own folder.
        document = self.experiment.model_dump(mode="json", exclude_defaults=True) if self.experiment else self.error
        text = json.dumps([self.values, self.trial, document, *more], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @cached_property
    def identity(self) -> str:
        """Of the settings alone, so that a folder never mixes two experiments."""
        return self._digest()

    @cached_property
    def key(self) -> str:
        """Of the settings and the input files."""
        files = input_files(self.experiment) if self.experiment else []
        return self._digest(
            [(file.stat().st_size, file.stat().st_mtime_ns) for file in files], *filter(None, [self.walk])
        )


def _portable(path: Path) -> str:
    return "/".join(path.parts[1:])


def read_inputs(files: list[Path]) -> dict[str, bytes]:
    check_loadable("The sweep's input", sum(file.stat().st_size for file in files))
    return {_portable(file): file.read_bytes() for file in files}


def pack(experiment: Experiment) -> dict[str, Any]:
    """Return the experiment with its paths relative to wherever a worker unpacks the inputs."""
    return as_document(with_paths(experiment, lambda path: Path(_portable(path))))


def run_packed(document: dict[str, Any], inputs: dict[str, bytes], with_curves: bool = False) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        for name, data in inputs.items():
            (Path(scratch) / name).parent.mkdir(parents=True, exist_ok=True)
            (Path(scratch) / name).write_bytes(data)
        file = Path(scratch) / "point.toml"
        file.write_text(tomli_w.dumps(document), encoding="utf-8")
        outcome = run_point(file, with_curves)
    return outcome | {"error": outcome["error"] and outcome["error"].replace(f"{file}: ", "").replace(scratch, "")}


def curves_of(result: Result) -> dict[str, Any]:
    """Return the NMSE over stretches of the run, and quantiles of the beamforming loss after its first fifth.

    Without a truth it is the held-out error, with the sums from which paired differences are made.
    """
    if result.true_channel is None or not (known := np.isfinite(result.true_channel[:, 0, 0, 0])).any():
        first = next(iter(result.groups.values()))
        if first.heldout_stretches is None:
            return {}
        (symbols, ratios), unit = heldout_curve(first), time_axis(first.symbol_rate_hz)[0]
        measured = {"time": (unit * symbols).tolist(), "nmse": [each if each > 0 else None for each in ratios.tolist()]}
        return {"curves": measured | {"in_seconds": unit != 1, "stretches": first.heldout_stretches.tolist()}}
    rows = by_row(result.channel[known], result.true_channel[known], 1.0, result.phase_is_free)
    times = result.symbol if result.time_s is None else result.time_s
    stretches = np.array_split(np.arange(known.sum()), min(known.sum(), 60))
    losses = -decibels(rows["caught"][known.sum() // 5 :])
    curves = {
        "in_seconds": result.time_s is not None,
        "time": [float(times[known][each[-1]]) for each in stretches],
        "nmse": [float(rows["error"][each].mean() / rows["power"].mean()) for each in stretches],
        "loss_db": np.quantile(losses, (np.arange(100) + 0.5) / 100).tolist(),
    }
    return {"curves": curves}


def error_of(error: TestbedError, experiment: Experiment | Path) -> dict[str, Any]:
    return {"error": str(error).removeprefix(f"{experiment.source}: " if isinstance(experiment, Experiment) else "")}


def run_point(experiment: Experiment | Path, with_curves: bool = False) -> dict[str, Any]:
    """Return the summary, or only the error: one point's failure never ends a sweep."""
    try:
        result = run(experiment)
        return result.summary | (curves_of(result) if with_curves else {})
    except TestbedError as error:
        return error_of(error, experiment)
    except Exception as error:
        return {"error": repr(error)}
