"""Picking each baseline's options for each scene, on a seed that the comparison does not use."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from testbed.campaign.contestants import Contestant, as_text, with_options
from testbed.campaign.points import Point
from testbed.campaign.ranking import score_of
from testbed.campaign.table import write_table
from testbed.experiment.schema import Experiment

_OTHER_SEEDS = 1_000_000  # beyond any trial's
Entries = dict[tuple[str, str], Experiment]  # by scene and label


def _shortened(experiment: Experiment) -> Experiment:
    """Half of a run tells good options from bad as well as the whole."""
    table = experiment.tracker
    length = (
        {"duration_s": table.duration_s / 2}
        if table.duration_s
        else {"symbols": table.symbols and -(-table.symbols // 2)}
    )
    return experiment.model_copy(update={"tracker": table.model_copy(update=length)})


def takes_turns(experiment: Experiment, wanted: bool | None) -> bool:
    return not experiment.traits.repeatable if wanted is None else wanted


def tuned(
    entries: Entries,
    field: dict[str, Contestant],
    folder: Path,
    run: Callable[[list[Point]], list[dict[str, Any]]],
    in_turns: bool | None,
) -> Entries:
    """Return the entries with the options that gave the lowest NMSE, true or else held out, and write tuning.csv.

    Where trackers take turns, each one's options share a walk.
    """
    tried = [(key, options) for key, experiment in entries.items() for options in field[key[1]].candidates(experiment)]
    if not tried:
        return entries
    points = []
    for (scene, label), options in tried:
        own = _shortened(with_options(entries[scene, label], options))
        values = {"scene": scene, "tracker": label, "options": as_text(options)}
        walk = repr(["tuning", scene, label]) if takes_turns(own, in_turns) else ""
        points.append(Point(values, 0, own.model_copy(update={"seed": own.seed + _OTHER_SEEDS}), walk=walk))
    scores = [None if each.get("error") else each.get(score_of([each]) or "") for each in run(points)]
    # The best comes last, and of equals the first in the grid.
    ranked = sorted(((score, index) for index, score in enumerate(scores) if score is not None), reverse=True)
    best = {tried[index][0]: index for _, index in ranked}
    rows = [
        point.values | {"nmse_db": scores[index], "chosen": index in best.values()}
        for index, point in enumerate(points)
    ]
    write_table(folder / "tuning.csv", rows)
    return entries | {key: with_options(entries[key], tried[index][1]) for key, index in best.items()}
