"""Every tracker on the same scenes and seeds."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from drivers.support.errors import require
from testbed.api.running import Progress, Source
from testbed.campaign.contestants import Contestant, as_text
from testbed.campaign.journal import finish
from testbed.campaign.points import Point
from testbed.campaign.ranking import ranked_table
from testbed.campaign.standings import Standings
from testbed.campaign.suite import standard_suite
from testbed.campaign.table import row_of, write_table
from testbed.campaign.tuning import Entries, takes_turns, tuned
from testbed.experiment.loading import Settings, load_experiment
from testbed.experiment.schema import Experiment

USUAL_TRACKERS = ("follow", "sweep", "best-beam", "omp", "ekf")
KEYS = ["scene", "tracker"]


def compare(
    experiments: Source | Sequence[Source],
    trackers: Sequence[str] = USUAL_TRACKERS,
    settings: Settings = (),
    *,
    out: str | Path,
    trials: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    on_reuse: Callable[[int], None] | None = None,
    tune: bool = False,
    in_turns: bool | None = None,
) -> list[dict[str, Any]]:
    """Run each tracker on each experiment, `trials` times with rising seeds, and return table.csv's rows.

    "standard" names the built-in suite. Runs that `out` already holds are reused, as in `sweep`. A tracker may have
    options of its own, as in "omp:measurements=8,oversampling=16". `tune` first picks the others for each scene.

    With `in_turns` the trackers share each run, capture by capture, which is the default where a walk cannot be
    repeated. There are three trials in a simulated world, and otherwise one.
    """
    from testbed.campaign.comparison_figures import comparison_figures  # matplotlib is slow to import

    trackers = list(dict.fromkeys([trackers] if isinstance(trackers, str) else trackers))
    scenes = _scenes(experiments if isinstance(experiments, list | tuple) else [experiments])
    require(
        scenes and trackers and (trials is None or trials > 0),
        "A comparison needs an experiment, a tracker and a trial.",
    )
    folder, field = Path(out), {label: Contestant.parse(label) for label in trackers}
    entries = {
        (scene, label): each.on(experiment, settings, list(field.values()))
        for scene, experiment in scenes.items()
        for label, each in field.items()
    }
    earlier: list[Point] = []

    def run_first(points: list[Point]) -> list[dict[str, Any]]:
        earlier.extend(points)
        return finish(points, folder, workers, scheduler, progress, related=_points(entries, trials, in_turns))

    chosen = tuned(entries, field, folder, run_first, in_turns) if tune else entries
    points = _points(chosen, trials, in_turns)
    summaries = finish(points, folder, workers, scheduler, progress, on_reuse, related=earlier)
    runs = [point.values | {"trial": point.trial} | row_of(each) for point, each in zip(points, summaries, strict=True)]
    names = dict.fromkeys(name for row in runs for name in row)
    write_table(folder / "results.csv", [{name: row.get(name) for name in names} for row in runs])
    table = ranked_table(runs, summaries, KEYS)
    for row in table:
        row["options"] = as_text(chosen[row["scene"], row["tracker"]].tracker.options)
    write_table(folder / "table.csv", table)
    curves = [point.values | each.get("curves", {}) for point, each in zip(points, summaries, strict=True)]
    Standings(table, KEYS).write(folder, "A comparison of trackers", comparison_figures(curves))
    return table


def _points(entries: Entries, trials: int | None, in_turns: bool | None) -> list[Point]:
    field = [(label, as_text(own.tracker.options)) for (_, label), own in entries.items()]
    return [
        Point(
            {"scene": scene, "tracker": label},
            trial,
            own.model_copy(update={"seed": own.seed + trial}),
            with_curves=True,
            walk=repr([scene, trial, field]) if takes_turns(own, in_turns) else "",
        )
        for (scene, label), own in entries.items()
        for trial in range(trials or (3 if own.simulated else 1))
    ]


def _scenes(sources: Sequence[Any]) -> dict[str, Experiment]:
    scenes: dict[str, Experiment] = {}
    for number, source in enumerate(sources, 1):
        if source == "standard":
            named = standard_suite()
        else:
            named = {Path(source).stem if isinstance(source, str | Path) else "scene": load_experiment(source)}
        scenes |= {f"{name}-{number}" if name in scenes else name: each for name, each in named.items()}
    return scenes
