"""The loop from its first frame to its result, whatever ends it."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from drivers.support.errors import InputError, RadioError, TestbedError, UselessRecording, blaming
from drivers.support.writing import FileSet
from testbed.loop.controller import Controller
from testbed.loop.ledger import Ledger
from testbed.loop.results import Result
from testbed.loop.step import Step
from testbed.loop.watching import Watcher
from testbed.stream.link import Link
from testbed.support import signals


class RunFailed(RadioError):
    """A run that the radio, the link or the disk cut short. `result` holds what was tracked until then."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


class _InputFailed(RunFailed, InputError):
    """One that a file cut short."""


class RunInterrupted(KeyboardInterrupt):
    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


class Loop:
    """Iterate over it for a Step after each frame. Once it has ended, or its block is left, it has a `result`."""

    def __init__(
        self,
        ledger: Ledger,
        controller: Controller,
        link: Link,
        watchers: Sequence[Watcher] = (),
        outputs: Sequence[FileSet] = (),
        folder: FileSet | None = None,
    ) -> None:
        """`outputs` replace their old files once the run has tracked something. The results go to `folder`."""
        self._ledger, self._session, self._controller, self._link = ledger, ledger.session, controller, link
        self._watchers, self._outputs, self._files, self._cleanup = watchers, outputs, folder, ExitStack()
        self.capabilities = ledger.session.capabilities
        self._result: Result | None = None
        self.seconds = 0.0  # that it took, once it has ended

    def __enter__(self) -> "Loop":
        self._stop = self._cleanup.enter_context(signals.deferred())
        self._frames, self._began = self._controller.frames(self._stop.is_set), time.perf_counter()
        return self

    def __iter__(self) -> Iterator[Step]:
        return self

    def __next__(self) -> Step:
        if self._result is None:
            try:
                with blaming(self._session.experiment.source):
                    frame = next(self._frames, None)
            except TestbedError as error:
                if isinstance(error, InputError) and not self._session.tracked:
                    raise
                self._finish(error)
            else:
                if frame is not None:
                    return self._ledger.scores.step()
                nothing = (UselessRecording if self._session.experiment.from_file else RadioError)(
                    " ".join([*self._ledger.tally.warnings, f"Nothing was tracked: {self._ledger.tally.why_nothing()}"])
                )
                self._finish(None if self._session.tracked or self._stop.is_set() else nothing)
        raise StopIteration

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with self._cleanup:
            if self._result is not None or (isinstance(error, InputError) and not self._session.tracked):
                return
            if error is None:
                self._finish(None, early=True)
            else:  # the caller's own exception is the one to raise
                cause = "Interrupted." if isinstance(error, KeyboardInterrupt) else f"Stopped by {error!r}."
                self._conclude(TestbedError(cause), early=True)

    @property
    def result(self) -> Result:
        if self._result is None:
            raise InputError("The loop has no result until it has ended, or its `with` block is left.")
        return self._result

    def _finish(self, failure: TestbedError | None, early: bool = False) -> None:
        if failure := self._conclude(failure, early):
            raise (_InputFailed if isinstance(failure, InputError) else RunFailed)(
                str(failure), self.result
            ) from failure
        if self._stop.is_set():
            raise RunInterrupted(self.result)

    def _conclude(self, failure: TestbedError | None, early: bool) -> TestbedError | None:
        """Let the radio go and keep the results. Returns the first thing that went wrong."""
        session, self.seconds = self._session, time.perf_counter() - self._began
        for close in (self._link.close, *(each.ending for each in self._watchers)):
            try:
                close()
            except RadioError as error:
                self._ledger.tally.warnings += [str(error)] if failure else []
                failure = failure or error
        cause = str(failure) if failure else "Interrupted." if self._stop.is_set() else None
        self._result = self._ledger.result(self._controller.counts(early), self.seconds, cause)
        folder = self._files.folder if self._files else None
        try:
            if self._files:
                self._result.save(self._files.place)
            for each in self._outputs if session.tracked else ():  # or else the old results stay
                each.commit()
        except OSError as error:
            failure = RadioError(
                f"{failure or ''} The results could not all be written to {folder}: {error.strerror}.".strip()
            )
            self._result.summary["error"] = str(failure)
        for watcher in self._watchers:
            watcher.concluded(self._result, folder)
        return failure

    def run(self) -> Result:
        for _ in self:
            pass
        return self.result
