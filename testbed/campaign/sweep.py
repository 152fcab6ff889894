"""Running an experiment over many settings, resumably."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from drivers.support.errors import InputError
from testbed.campaign.points import Point, run_point
from testbed.campaign.table import row_of, write_plots, write_table
from testbed.campaign.workers import on_dask
from testbed.experiment.loading import Settings, load_experiment
from testbed.plugins import BEAM_DESIGNS, BUILT_IN_DESIGNS
from testbed.results import check_free, make_folder
from testbed.running import Progress, Source

JOURNAL = "finished.jsonl"
_JOURNAL_VERSION = 1
_MOST_POINTS = 1_000_000


def sweep(
    experiment: Source,
    over: Mapping[str, Sequence[Any]],
    settings: Settings = (),
    *,
    out: str | Path,
    trials: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Run every combination of the values in `over`, `trials` times with rising seeds, and return results.csv's rows.

    Runs that `out` already holds are not repeated; failed ones are tried again. `workers=0` runs in this process.
    """
    folder, points = Path(out), _points(experiment, over, settings, trials)
    if not (folder / JOURNAL).exists():
        check_free(folder, overwrite=False)
    make_folder(folder)
    keys, finished = {point.key for point in points}, _read_journal(folder / JOURNAL)
    if finished and not finished.keys() & keys:
        raise InputError(
            f"{folder} holds a sweep of another experiment, or of files that have changed since. Choose another --out."
        )
    left = [point for point in points if point.key not in finished or finished[point.key].get("error")]
    with (folder / JOURNAL).open("a", encoding="utf-8") as journal:
        for done, (point, summary) in enumerate(_outcomes(left, workers, scheduler), len(points) - len(left) + 1):
            finished[point.key] = summary
            # The newline comes first, so that a line cut short by a kill cannot spoil the next.
            journal.write("\n" + json.dumps({"version": _JOURNAL_VERSION, "key": point.key, "summary": summary}))
            journal.flush()
            if progress:
                progress(done, len(points))
    rows = [
        point.values
        | {"trial": point.trial, "seed": point.experiment and point.experiment.seed}
        | row_of(finished[point.key])
        for point in points
    ]
    write_table(folder / "results.csv", rows)
    write_plots(folder, rows, list(over))
    return rows


def _points(source: Source, over: Mapping[str, Sequence[Any]], settings: Settings, trials: int) -> list[Point]:
    base, count = load_experiment(source, settings), trials
    for choices in over.values():
        count *= len(choices)
    if not 0 < count <= _MOST_POINTS:
        raise InputError(f"The sweep would have {count} runs; it takes 1 to {_MOST_POINTS}. Check --over and --trials.")
    points = []
    for combination in itertools.product(*over.values()):
        values = {key: _plain(value) for key, value in zip(over, combination, strict=True)}
        try:
            varied = load_experiment(base, values)
            points += [
                Point(values, trial, varied.model_copy(update={"seed": varied.seed + trial})) for trial in range(trials)
            ]
        except InputError as error:
            points += [
                Point(values, trial, None, str(error).removeprefix(f"{base.source}: ")) for trial in range(trials)
            ]
    if not any(point.experiment for point in points):
        raise InputError(f"{base.source}: {points[0].error}")
    return points


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value.item() if isinstance(value, np.generic) else value


def _read_journal(path: Path) -> dict[str, dict[str, Any]]:
    finished = {}
    for line in path.read_bytes().split(b"\n") if path.exists() else []:
        try:
            entry = json.loads(line)
            finished[entry["key"]] = entry["summary"]
        except (ValueError, KeyError, TypeError):
            continue
    return finished


def _stays_here(point: Point) -> bool:
    """A radio serves one run at a time, and what a call registered exists only in this process."""
    experiment = point.experiment
    assert experiment
    own_design = (
        experiment.tracker.beams not in BUILT_IN_DESIGNS and experiment.tracker.beams in BEAM_DESIGNS.registered
    )
    return own_design or bool(experiment.publish) or not experiment.traits.repeatable


def _outcomes(
    points: list[Point], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Point, dict[str, Any]]]:
    spread = []
    for point in points:
        if point.experiment is None:
            yield point, {"error": point.error}
        elif (workers == 0 and not scheduler) or _stays_here(point):
            yield point, run_point(point.experiment)
        else:
            spread.append(point)
    if spread:
        yield from on_dask(spread, workers, scheduler)
