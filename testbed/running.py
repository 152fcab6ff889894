"""Running an experiment."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from calibration.store import Calibration
from drivers.frontend import Capabilities, FrontEnd
from drivers.radios.gnuradio import BeamPublisher
from drivers.support.addresses import zmq_address
from drivers.support.errors import InputError, RadioError, TestbedError, blaming
from drivers.waveform.pilots import Pilots
from testbed import signals
from testbed.assembly import scene
from testbed.assembly.frontends import array_calibration, open_calibrated, open_corrected
from testbed.assembly.statistics import statistics_for
from testbed.experiment.loading import Settings, load_experiment
from testbed.experiment.schema import Experiment
from testbed.live.feed import LiveFeed
from testbed.loop.controller import Controller, Listener
from testbed.loop.session import Session, settle
from testbed.record.writer import RECORDING_FILES, Recorder
from testbed.results import Result, check_free, make_folder
from testbed.stream.client import RemoteFrontEnd
from testbed.stream.link import Link, LocalLink

log = logging.getLogger("testbed")
Source = str | Path | Mapping[str, Any] | Experiment
Progress = Callable[[int, int], None]


class RunFailed(RadioError):
    """A run that the radio, the link or the disk cut short. `result` holds what was tracked until then."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


class RunInterrupted(KeyboardInterrupt):
    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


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
    with threadpool_limits(1):
        yield


def start_session(experiment: Experiment, capabilities: Capabilities, calibration: Calibration | None) -> Session:
    experiment = settle(experiment, capabilities)
    stale = calibration.check(capabilities, "array.calibration") if calibration else []
    statistics, warnings = statistics_for(experiment, capabilities)
    return Session(
        experiment, capabilities, statistics, scene.pilots_of(experiment, not capabilities.contiguous), stale + warnings
    )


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
) -> Result:
    """Run the closed loop and return its result, also writing it to the folder `out` if that is given.

    `process=True` puts the front end in a node of its own, across ZeroMQ, as `testbed run` does; the estimates are
    the same either way. `progress(symbols, total)` is called as frames arrive. A run that is cut short saves what
    it has, and raises RunFailed or KeyboardInterrupt, either with a `result`.
    """
    experiment, folder = load_experiment(experiment, settings), None if out is None else Path(out)
    if record and folder is None:
        raise InputError("A recording needs a folder. Give `out`.")
    if folder:
        check_free(folder, overwrite)
    with one_blas_thread(), ExitStack() as cleanup, blaming(experiment.source):
        feed = cleanup.enter_context(closing(LiveFeed(experiment.source))) if live else None
        calibration = array_calibration(experiment)
        link = cleanup.enter_context(closing(link_to(open_calibrated(experiment, calibration, process))))
        session = start_session(experiment, link.capabilities, calibration)
        listeners: list[Listener] = []
        if table := experiment.publish:
            publisher = cleanup.enter_context(
                closing(BeamPublisher(zmq_address(table.address, "publish.address"), table.tags))
            )
            listeners.append(lambda frame, _: publisher.send(frame.start, frame.samples))
        if feed:
            log.info("The live page is at %s", feed.url())
            listeners.append(lambda *_: feed.offer(session, link.counts))
        if progress:
            listeners.append(
                lambda frame, _: progress(session.tracked + len(frame.samples), session.experiment.tracker.symbols or 0)
            )
        recorder = None
        if folder:
            make_folder(folder)
            for name in (*RECORDING_FILES, "summary.json", "estimates.npz", "report.html"):
                (folder / name).unlink(missing_ok=True)
        if folder and record:
            recorder = cleanup.enter_context(closing(Recorder(folder, session)))
            listeners.append(recorder.write)
        controller = Controller(session, link, listeners, keep_elements=record and link.capabilities.digital)
        return drive(session, controller, link, folder, recorder, feed)


def drive(
    session: Session,
    controller: Controller,
    link: Link,
    folder: Path | None = None,
    recorder: Recorder | None = None,
    feed: LiveFeed | None = None,
) -> Result:
    """Run the loop to its end, whatever ends it, and keep the results."""
    failure: TestbedError | None = None
    with signals.deferred() as stop:
        began = time.perf_counter()
        try:
            controller.run(stop.is_set)
        except TestbedError as error:
            if isinstance(error, InputError) and not session.tracked:
                raise
            failure = error
        seconds = time.perf_counter() - began
        if feed:
            feed.offer(session, link.counts, last=True)
        for close in (link.close, *([recorder.close] if recorder else [])):
            try:
                close()
            except RadioError as error:
                session.warnings += [str(error)] if failure else []
                failure = failure or error
        if not (session.tracked or failure or stop.is_set()):
            failure = RadioError("Nothing was tracked: no frame arrived with a pilot in it.")
        session.warnings += controller.speed_warnings(seconds)
        result = session.result(
            link.counts, seconds, str(failure) if failure else "Interrupted." if stop.is_set() else None
        )
        try:
            if folder:
                result.save(folder)
        except OSError as error:
            failure = RadioError(
                f"{failure or ''} The results could not all be written to {folder}: {error.strerror}.".strip()
            )
            result.summary["error"] = str(failure)
    if failure:
        raise RunFailed(str(failure), result) from failure
    if stop.is_set():
        raise RunInterrupted(result)
    return result
