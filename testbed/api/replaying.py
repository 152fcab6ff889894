"""Tracking a recorded run again."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from calibration.store import Calibration
from drivers.support.errors import InputError, blaming, require
from drivers.support.files import read_text
from drivers.waveform.pilots import Pilots
from testbed.api.running import one_blas_thread, run_files
from testbed.assembly import scene
from testbed.assembly.estimators import settle
from testbed.assembly.frontends import array_calibration
from testbed.assembly.patterns import with_pattern
from testbed.assembly.statistics import statistics_for
from testbed.estimation.following.parameters import KINDS
from testbed.experiment.loading import Settings, as_document, load_experiment, protected_files
from testbed.experiment.rules import check_names
from testbed.experiment.schema import Experiment
from testbed.loop.controller import Controller, Seat
from testbed.loop.ledger import Ledger
from testbed.loop.loop import Loop
from testbed.loop.results import Result
from testbed.loop.session import Session
from testbed.loop.watching import Watcher
from testbed.record.journal import STATISTICS
from testbed.record.reader import RecordedRun, ReplayedAir
from testbed.stream.link import Delivery, LinkCounts, LocalLink

Watching = TypeVar("Watching", bound=Watcher)


class _ReplayLink(LocalLink):
    def __init__(self, air: ReplayedAir) -> None:
        super().__init__(air)
        self._air = air

    def receive(self) -> Delivery:
        frame = super().receive().frame
        return Delivery(frame, self._air.truth_between(frame.start, frame.end) if frame else None)


def _beam_keys(experiment: Experiment) -> dict[str, object]:
    table = experiment.tracker
    keys = {
        f"tracker.{key}": getattr(table, key) for key in ("beams", "block", "lookahead", "adapt_lookahead", "cycle")
    }
    return keys | {
        "frontend.chains": experiment.frontend.chains,
        "group.chains": [group.chains for group in experiment.tracked],
    }


def _statistics_keys(experiment: Experiment) -> list[object]:
    table = experiment.statistics
    return [
        table.file,
        table.learn_from,
        table.shrinkage,
        experiment.link.snr_db,
        experiment.array,
        as_document(experiment)["group"],
    ]


def _air(experiment: Experiment) -> Experiment:
    """Return it without what is only known about the array, which may have been measured again since."""
    return experiment.model_copy(
        update={"array": experiment.array.model_copy(update={"calibration": None, "pattern": None})}
    )


def _recalibrate(recorded: RecordedRun, experiment: Experiment) -> None:
    calibration = array_calibration(experiment) if experiment.array.calibration else None
    recorded.warnings += calibration.check(recorded.capabilities, "array.calibration") if calibration else []
    recorded.recalibrate(calibration.errors.response if calibration and calibration.errors else None)
    recorded.capabilities = replace(recorded.capabilities, uncalibrated=True)  # unless the experiment now has one


def _opened(folder: Path) -> tuple[RecordedRun, Experiment]:
    recorded, original = RecordedRun(folder), load_experiment(folder / "experiment.toml", to_run=False)
    if original.tracker_name == "follow" and (options := original.tracker.options):
        original.tracker.options = {name: value for name, value in options.items() if name in KINDS}
        if gone := ", ".join(name for name in options if name not in KINDS):
            recorded.warnings.append(f"The run had options that this release has not, and is replayed without: {gone}.")
    return recorded, original


def follow_as_recorded(folder: Path, watcher_of: Callable[[Ledger], Watching]) -> Watching:
    """Track a recorded run again just as it went, before one more watcher."""
    recorded, original = _opened(folder)
    with one_blas_thread(), blaming(folder):
        ledger = _ledger(original, original, recorded, folder)
        ledger.watchers.append(watcher := watcher_of(ledger))
        _as_recorded(ledger, recorded, folder)
    return watcher


def replay(
    folder: str | Path, settings: Settings = (), *, out: str | Path | None = None, overwrite: bool = False
) -> Result:
    """Track a recorded run again, with other statistics or filter settings if `settings` gives them.

    The folder holds all that is needed, so it can be moved. Other beams can be formed only from a fully digital
    recording.
    """
    folder, out = Path(folder), None if out is None else Path(out)
    recorded, original = _opened(folder)
    experiment = load_experiment(original, settings, to_run=False)
    if out:
        require(out.resolve() != folder.resolve(), f"{out} is the recording's own folder. Choose another --out.")
    files = run_files(out, overwrite, protected_files(experiment)) if out else None
    with one_blas_thread(), blaming(folder):
        fixed = [
            name
            for name in ("array", "impairments", "channel", "room", "waveform", "ofdm", "transmitter", "seed")
            if getattr(_air(experiment), name) != getattr(_air(original), name)
        ]
        require(not fixed, f"{', '.join(fixed)} cannot change in a replay: it describes the air that was recorded.")
        if experiment.array.calibration != original.array.calibration:
            _recalibrate(recorded, experiment)
        changed = [key for key, value in _beam_keys(experiment).items() if value != _beam_keys(original)[key]]
        require(
            not changed or recorded.fully_digital,
            f"{', '.join(changed)} would change the beams, but this recording holds only the chains' outputs, so what "
            'other beams would have caught is gone. Record with a digital front end, or with tracker.beams = "full".',
        )
        chooses = experiment.tracker_name != original.tracker_name and experiment.tracker.beams == "adaptive"
        require(
            not chooses or recorded.fully_digital,
            f"{experiment.tracker_name} would get the beams that {original.tracker_name} chose, and its scores would "
            "not be its own. Let them share a walk with `testbed compare`, or record with a digital front end.",
        )
        if changed or chooses:
            check_names(experiment)
            link = _ReplayLink(ReplayedAir(recorded))
            ledger = _ledger(settle(experiment, link.capabilities), original, recorded, folder)
            ledger.session.started_utc = recorded.capabilities.started_utc or ""  # and never today's time
            with Loop(ledger, Controller([Seat(ledger.session, ledger.watchers)], link), link) as loop:
                result = loop.run()
        else:
            result = _as_recorded(_ledger(experiment, original, recorded, folder), recorded, folder)
    if files:
        try:
            result.save(files.open())
            files.commit()
        finally:
            files.discard()
    return result


def _ledger(experiment: Experiment, original: Experiment, recorded: RecordedRun, folder: Path) -> Ledger:
    capabilities, warnings = with_pattern(experiment, recorded.capabilities), list(recorded.warnings)
    statistics = None if original.follows or experiment.follows else Calibration.load(folder / STATISTICS).statistics
    if statistics is None or _statistics_keys(experiment) != _statistics_keys(original):
        statistics, more = statistics_for(experiment, capabilities)
        warnings += more
    same_codes = (experiment.link.pilots, experiment.link.pilot_length) == (
        original.link.pilots,
        original.link.pilot_length,
    )
    pilots: list[Pilots] = scene.pilots_of(
        experiment, not capabilities.contiguous, recorded.codes if same_codes else None
    )
    return Ledger(Session(experiment, replace(capabilities, length=None), statistics, pilots), warnings)


def _as_recorded(ledger: Ledger, recorded: RecordedRun, folder: Path) -> Result:
    session = ledger.session
    table, rate_hz = session.experiment.tracker, session.capabilities.symbol_rate_hz
    require(rate_hz or (table.duration_s or np.inf) == np.inf, "tracker.duration_s needs a symbol rate. Remove it.")
    sequences, began = list[int](), time.perf_counter()
    for frame, truth in recorded.frames():
        air_s = (frame.start - session.first_start) / (rate_hz or 1) if session.last_frame else 0
        if air_s >= table.duration_s - 1e-12 if table.duration_s else session.symbols >= (table.symbols or np.inf):
            break
        if frame.continuous and (left := np.ceil(((table.duration_s or np.inf) - air_s) * (rate_hz or 1))) < np.inf:
            kept = {name: getattr(frame, name) for name in ("samples", "reference", "elements")}
            frame = replace(frame, **{name: each[: int(left)] for name, each in kept.items() if each is not None})
        session.use(frame, truth, ledger.watchers)
        sequences[1:] = [frame.sequence]
    require(session.tracked, f"nothing was tracked: {ledger.tally.why_nothing()}")
    received = session.frames
    lost = min(sequences[-1] - sequences[0] + 1 - received, _most_lost(folder))
    return ledger.result(LinkCounts(sent=received + lost), time.perf_counter() - began)


def _most_lost(folder: Path) -> int:
    """The frames' numbers also skip where the recording was switched off. The run itself knew what it lost."""
    with suppress(InputError, ValueError, KeyError, TypeError):
        return int(json.loads(read_text(folder / "summary.json"))["frames_lost"])
    return sys.maxsize
