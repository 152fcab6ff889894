"""Running an experiment."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from calibration.store import Calibration
from drivers.frontend import Capabilities, FrontEnd
from drivers.radios.gnuradio import BeamPublisher
from drivers.support.addresses import zmq_address
from drivers.support.errors import InputError, blaming
from drivers.support.writing import FileSet, check_free
from drivers.waveform.pilots import Pilots
from testbed.assembly import scene
from testbed.assembly.estimators import settle
from testbed.assembly.frontends import array_calibration, open_calibrated, open_corrected
from testbed.assembly.patterns import with_pattern
from testbed.assembly.statistics import statistics_for
from testbed.experiment.loading import Settings, load_experiment, protected_files
from testbed.experiment.schema import Experiment
from testbed.live.console import Console, require_bokeh
from testbed.loop.checkpoints import Checkpoints
from testbed.loop.combining import Combiner
from testbed.loop.controller import Controller, Seat
from testbed.loop.ledger import Ledger
from testbed.loop.loop import Loop
from testbed.loop.outlets import ChainOutlet, ProgressOutlet
from testbed.loop.results import Result
from testbed.loop.session import Session
from testbed.loop.watching import Watcher
from testbed.record.combined import CombinedWriter, sigmf_pair
from testbed.record.journal import RUN_FILES
from testbed.record.writer import SwitchedRecorder
from testbed.stream.client import RemoteFrontEnd
from testbed.stream.link import Link, LocalLink

log = logging.getLogger("testbed")
Source = str | Path | Mapping[str, Any] | Experiment
Progress = Callable[[int, int], None]
Writer = TypeVar("Writer", bound=Watcher)


def open_front_end(experiment: Source, settings: Settings = ()) -> "closing[FrontEnd]":
    """Open an experiment's front end, with its array calibration applied, for a `with` statement."""
    experiment = load_experiment(experiment, settings)
    with blaming(experiment.source):
        return closing(open_corrected(experiment))


def experiment_pilots(experiment: Source, capabilities: Capabilities | None = None) -> list[Pilots]:
    """Return each tracked group's pilots. A remote kit's payloads depend on its `capabilities`."""
    return scene.pilots_of(load_experiment(experiment), None if capabilities is None else not capabilities.contiguous)


def link_to(front_end: FrontEnd) -> Link:
    return front_end if isinstance(front_end, RemoteFrontEnd) else LocalLink(front_end)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """At these sizes threads cost more than they give, and the node wants the other core."""
    np.empty(1 << 24, np.uint8)  # once glibc has freed so much, it keeps the memory of small arrays for the next ones
    with threadpool_limits(1):
        yield


def start_ledger(experiment: Experiment, capabilities: Capabilities, calibration: Calibration | None) -> Ledger:
    stale = calibration.check(capabilities, "array.calibration") if calibration and experiment.array.calibration else []
    capabilities = with_pattern(experiment, capabilities)
    experiment = settle(experiment, capabilities)
    statistics, warnings = statistics_for(experiment, capabilities)
    pilots = scene.pilots_of(experiment, not capabilities.contiguous)
    for group, own in zip(experiment.tracked, pilots, strict=False):
        # The paper's tracker tells taps apart by their statistics too.
        own.require_separable(group.tap_count if experiment.follows else 1, group.name or "")
    if len(pilots) > 1 and not capabilities.contiguous:
        Pilots.together(pilots).require_separable(max(each.tap_count for each in experiment.tracked), "the groups")
    return Ledger(Session(experiment, capabilities, statistics, pilots), stale + warnings)


def run_files(folder: Path, overwrite: bool, inputs: list[Path]) -> FileSet:
    files = FileSet(folder, RUN_FILES, True, inputs)
    check_free(folder, overwrite)
    return files


@contextmanager
def start(
    experiment: Source,
    settings: Settings = (),
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    record: bool = False,
    live: bool = False,
    process: bool = False,
    progress: Progress | None = None,
    combine: str | Path | None = None,
) -> Iterator[Loop]:
    """Open the closed loop, to be stepped a frame at a time. The arguments are those of `run`.

    However the `with` block is left, the transmitter is muted, the node is closed, and the results so far are in
    `loop.result` and in `out`.
    """
    experiment, folder = load_experiment(experiment, settings), None if out is None else Path(out)
    if record and folder is None:
        raise InputError("A recording needs a folder. Give `out`.")
    inputs = protected_files(experiment)
    files = run_files(folder, overwrite, inputs) if folder else None
    pair = sigmf_pair(combine) if combine else None
    combined = FileSet(pair[0].parent, [each.name for each in pair], overwrite, inputs) if pair else None
    outputs = [each for each in (files, combined) if each]
    with one_blas_thread(), ExitStack() as cleanup:
        with blaming(experiment.source):
            if live:
                require_bokeh()
            calibration = array_calibration(experiment)
            link = cleanup.enter_context(closing(link_to(open_calibrated(experiment, calibration, process))))
            ledger = start_ledger(experiment, link.capabilities, calibration)
            session, watchers, table = ledger.session, list(ledger.watchers), experiment.publish
            combines = combine or (table and table.combine)
            combiner = Combiner(ledger.scores.members, link.capabilities) if combines else None
            watchers += filter(None, [combiner, ProgressOutlet(session, progress) if progress else None])
            if table:
                publisher = BeamPublisher(zmq_address(table.address, "publish.address"), table.tags)
                cleanup.callback(publisher.close)
                if combiner and table.combine:
                    rate = combiner.samples_per_symbol
                    combiner.sinks.append(lambda frame, signals: publisher.send(round(frame.start * rate), signals))
                else:
                    watchers.append(ChainOutlet(publisher))
            for each in outputs:
                cleanup.callback(each.discard)
            digital, keep_raw = link.capabilities.digital, combiner is not None and combiner.samples_per_symbol != 1
            controller = Controller([Seat(session, watchers)], link, digital and (record or bool(combiner)), keep_raw)

            def watch(watcher: Writer) -> Writer:
                cleanup.callback(watcher.ending)
                watchers.append(watcher)
                return watcher

            recorder = None
            if files:
                watch(Checkpoints(files.open(), ledger, controller))
                recorder = watch(SwitchedRecorder(files.place, session, record))
            if combiner and combined and pair:
                users, path = sum(group.users for group in experiment.tracked), combined.open() / pair[0].name
                combiner.sinks.append(
                    watch(CombinedWriter(path, link.capabilities, users, combiner.samples_per_symbol)).write
                )
        if live:
            console = cleanup.enter_context(closing(Console(ledger, controller, link, recorder)))
            watchers.insert(0, console)
            log.info("The live page is at %s", console.url)
        with Loop(ledger, controller, link, watchers, outputs, files) as loop:
            yield loop


def run(
    experiment: Source,
    settings: Settings = (),
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    record: bool = False,
    live: bool = False,
    process: bool = False,
    progress: Progress | None = None,
    combine: str | Path | None = None,
) -> Result:
    """Run the closed loop and return its result, also writing it to the folder `out` if that is given.

    `process=True` puts the front end in a node of its own, across ZeroMQ, as `testbed run` does; the estimates are
    the same either way. `progress(symbols, total)` is called as frames arrive; the
    total is 0 if the run has no set end. `combine` names a SigMF file for the users' beamformed signals.
    A run that is cut short saves what
    it has, and raises RunFailed or KeyboardInterrupt, either with a `result`.
    """
    with start(
        experiment,
        settings,
        out=out,
        overwrite=overwrite,
        record=record,
        live=live,
        process=process,
        progress=progress,
        combine=combine,
    ) as loop:
        return loop.run()
