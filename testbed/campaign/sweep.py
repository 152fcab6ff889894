"""Running an experiment over many settings, resumably."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from drivers.support.errors import InputError
from testbed.api.running import Progress, Source
from testbed.campaign.journal import finish
from testbed.campaign.points import Point
from testbed.campaign.ranking import ranked_table
from testbed.campaign.standings import Standings
from testbed.campaign.table import row_of, sweep_figures, write_table
from testbed.experiment.loading import Settings, load_experiment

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
    on_reuse: Callable[[int], None] | None = None,
) -> list[dict[str, Any]]:
    """Run every combination of the values in `over`, `trials` times with rising seeds, and return results.csv's rows.

    Runs that `out` already holds are not repeated unless they failed, or their code or files have changed; `on_reuse`
    is told how many are kept. `workers=0` runs in this process.
    """
    folder, points = Path(out), _points(experiment, over, settings, trials)
    summaries = finish(points, folder, workers, scheduler, progress, on_reuse)
    rows = [
        point.values | {"trial": point.trial, "seed": point.experiment and point.experiment.seed} | row_of(summary)
        for point, summary in zip(points, summaries, strict=True)
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    rows = [{name: row.get(name) for name in names} for row in rows]
    write_table(folder / "results.csv", rows)
    standings, figures = sweep_standings(rows, list(over)), sweep_figures(rows, list(over))
    write_table(folder / "table.csv", standings.table)
    standings.write(folder, "A sweep over " + (", ".join(over) or "seeds"), figures)
    return rows


def sweep_standings(rows: list[dict[str, Any]], keys: list[str]) -> Standings:
    return Standings(ranked_table(rows, rows, keys), keys)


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
