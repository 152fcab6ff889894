"""Running many points, with a journal from which an interrupted campaign resumes."""

import json
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from drivers.support.errors import require
from drivers.support.writing import check_free, make_folder
from testbed.api.running import Progress
from testbed.assembly.estimators import walk_ends
from testbed.campaign.fingerprints import fingerprints
from testbed.campaign.points import Point, run_point
from testbed.campaign.turns import run_in_turns
from testbed.campaign.workers import on_dask
from testbed.experiment.schema import Experiment
from testbed.support.plugins import BEAM_DESIGNS, ESTIMATORS

JOURNAL = "finished.jsonl"
_JOURNAL_VERSION = 1


def finish(
    points: list[Point],
    folder: Path,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
    on_reuse: Callable[[int], None] | None = None,
    related: Sequence[Point] = (),
) -> list[dict[str, Any]]:
    """Return each point's summary. A point is run unless the journal holds it, from the same code and files.

    The folder must be new, or hold one of the points or of those `related` to them.
    """
    for point in points:
        require(
            not (point.experiment and _is_endless(point.experiment)),
            "tracker.duration_s is endless, so the first run would never end. Give a duration.",
        )
    if not (folder / JOURNAL).exists():
        check_free(folder, overwrite=False)
    make_folder(folder)
    entries, identities = _read_journal(folder / JOURNAL), {point.identity for point in (*points, *related)}
    known = any(point.key in entries for point in (*points, *related)) or any(
        each.get("identity") in identities for each in entries.values()
    )
    require(known or not entries, f"{folder} holds a sweep of another experiment. Choose another --out.")
    made_with = fingerprints(points)
    finished = {
        key: entry["summary"]
        for key, entry in entries.items()
        if made_with.get(key) and entry.get("made_with") == made_with[key] and not entry["summary"].get("error")
    }
    # A walk is shared, so it is reused whole or not at all.
    unfinished = {point.walk for point in points if point.walk and point.key not in finished}
    left = [point for point in points if point.key not in finished or point.walk in unfinished]
    if entries:
        logging.getLogger("testbed").info("%d of %d runs are reused.", len(points) - len(left), len(points))
    if on_reuse:
        on_reuse(len(points) - len(left))
    with (folder / JOURNAL).open("a", encoding="utf-8") as journal:
        if (folder / JOURNAL).read_bytes()[-1:] not in b"\n":  # a line that a kill cut short must not spoil the next
            journal.write("\n")
        for done, (point, summary) in enumerate(_outcomes(left, workers, scheduler), len(points) - len(left) + 1):
            finished[point.key] = summary
            names = {"key": point.key, "identity": point.identity, "made_with": made_with[point.key]}
            journal.write(json.dumps({"version": _JOURNAL_VERSION, **names, "summary": summary}) + "\n")
            journal.flush()
            if progress:
                progress(done, len(points))
    return [finished[point.key] for point in points]


def _is_endless(experiment: Experiment) -> bool:
    from_files = experiment.from_file or experiment.channel.trace
    ends = from_files or walk_ends(experiment) or any(group.rays for group in experiment.group)
    return experiment.tracker.duration_s == math.inf and not ends


def _read_journal(path: Path) -> dict[str, dict[str, Any]]:
    entries = {}
    for line in path.read_bytes().split(b"\n") if path.exists() else []:
        with suppress(ValueError, KeyError, TypeError):
            if isinstance((entry := json.loads(line))["summary"], dict):
                entries[entry["key"]] = entry
    return entries


def _stays_here(point: Point) -> bool:
    """A radio serves one run at a time, and what a call registered exists only in this process."""
    experiment = point.experiment
    assert experiment
    own_design = experiment.tracker.beams in BEAM_DESIGNS.registered
    own_tracker = experiment.tracker_name in ESTIMATORS.registered
    return own_design or own_tracker or bool(experiment.publish) or not experiment.traits.repeatable


def _outcomes(
    points: list[Point], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Point, dict[str, Any]]]:
    spread = []
    for walk in dict.fromkeys(point.walk for point in points if point.walk):
        sharing = [point for point in points if point.walk == walk]
        yield from zip(sharing, run_in_turns([each.experiment for each in sharing if each.experiment]), strict=True)
    for point in (point for point in points if not point.walk):
        if point.experiment is None:
            yield point, {"error": point.error}
        elif (workers == 0 and not scheduler) or _stays_here(point):
            yield point, run_point(point.experiment, point.with_curves)
        else:
            spread.append(point)
    if spread:
        yield from on_dask(spread, workers, scheduler)
