"""Every tracker on the same scenes and seeds."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from drivers.support.errors import require
from testbed.api.running import Progress, Source
from testbed.campaign.comparison_files import write_figures, write_texts
from testbed.campaign.journal import finish
from testbed.campaign.points import Point
from testbed.campaign.suite import standard_suite
from testbed.campaign.table import intervals, row_of, write_table
from testbed.experiment.loading import Settings, load_experiment
from testbed.experiment.schema import Experiment

USUAL_TRACKERS = ("follow", "sweep", "best-beam", "omp")
_FOR_STATISTICS = ("tracker.beams", "tracker.block", "tracker.cycle", "tracker.lookahead", "statistics.refresh")


def compare(
    experiments: Source | Sequence[Source],
    trackers: Sequence[str] = USUAL_TRACKERS,
    settings: Settings = (),
    *,
    out: str | Path,
    trials: int = 3,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    on_reuse: Callable[[int], None] | None = None,
) -> list[dict[str, Any]]:
    """Run each tracker on each experiment, `trials` times with rising seeds, and return table.csv's rows.

    "standard" names the built-in suite. Runs that `out` already holds are reused, as in `sweep`.
    """
    trackers = list(dict.fromkeys([trackers] if isinstance(trackers, str) else trackers))
    scenes = _scenes(experiments if isinstance(experiments, list | tuple) else [experiments])
    require(scenes and trackers and trials > 0, "A comparison needs an experiment, a tracker and a trial.")
    points = []
    for scene, experiment in scenes.items():
        for tracker in trackers:
            own, values = _with_tracker(experiment, tracker, settings), {"scene": scene, "tracker": tracker}
            points += [
                Point(values, trial, own.model_copy(update={"seed": own.seed + trial}), with_curves=True)
                for trial in range(trials)
            ]
    folder = Path(out)
    summaries = finish(points, folder, workers, scheduler, progress, on_reuse)
    runs = [point.values | {"trial": point.trial} | row_of(each) for point, each in zip(points, summaries, strict=True)]
    names = dict.fromkeys(name for row in runs for name in row)
    write_table(folder / "results.csv", [{name: row.get(name) for name in names} for row in runs])
    table = intervals(runs, ["scene", "tracker"])
    write_table(folder / "table.csv", table)
    write_texts(folder, table)
    write_figures(
        folder, [point.values | each.get("curves", {}) for point, each in zip(points, summaries, strict=True)]
    )
    return table


def _scenes(sources: Sequence[Any]) -> dict[str, Experiment]:
    scenes: dict[str, Experiment] = {}
    for number, source in enumerate(sources, 1):
        if source == "standard":
            named = standard_suite()
        else:
            named = {Path(source).stem if isinstance(source, str | Path) else "scene": load_experiment(source)}
        scenes |= {f"{name}-{number}" if name in scenes else name: each for name, each in named.items()}
    return scenes


def _with_tracker(experiment: Experiment, tracker: str, settings: Settings) -> Experiment:
    """Keys that were set for the experiment's own tracker are left to it."""
    changes: dict[str, Any] = {"tracker.model": tracker}
    if not experiment.follows and tracker != "statistics":
        changes |= dict.fromkeys(_FOR_STATISTICS)
    if experiment.tracker_name != tracker:
        changes["tracker.options"] = None
    return load_experiment(load_experiment(experiment, changes), settings)
