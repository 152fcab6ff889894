"""Keeping a run's results on disk as it goes, so that a kill or a full disk loses only the last seconds."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path

from drivers.support.errors import RadioError
from testbed.loop.controller import Controller
from testbed.loop.ledger import Ledger
from testbed.loop.watching import Used, Watcher

_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 1.0, 8.0
_MOST_SHARE = 0.1  # of the run's time, however large its results
_RESERVE_BYTES = 1 << 18
UNFINISHED = "The run had not ended when these results were written. It is still going, or was killed."


class Checkpoints(Watcher):
    def __init__(self, folder: Path, ledger: Ledger, controller: Controller) -> None:
        self._folder, self._ledger, self._controller = folder, ledger, controller
        self._began, self._due, self._interval_s = time.perf_counter(), 0.0, _FIRST_INTERVAL_S
        self._kept = 0, 0  # frames and events
        # Room that is given back at the end, so that a full disk still takes the summary and any metadata.
        self._reserve = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        with suppress(OSError):
            self._reserve.write(bytes(_RESERVE_BYTES))

    def used(self, used: Used) -> None:
        self.waiting()

    def waiting(self) -> None:
        """Write the results so far, if it is time to or something was done at the console."""
        now, state = time.perf_counter(), (self._ledger.session.frames, len(self._ledger.tally.events))
        if state == self._kept or (now < self._due and state[1] == self._kept[1]):
            return
        try:
            self._ledger.result(self._controller.counts(early=True), now - self._began, UNFINISHED).save(
                self._folder, report=False
            )
        except OSError as error:
            raise RadioError(f"Writing the results to {self._folder} stopped: {error.strerror}.") from error
        self._kept, self._due = state, now + max(self._interval_s, (time.perf_counter() - now) / _MOST_SHARE)
        self._interval_s = min(2 * self._interval_s, _LONGEST_INTERVAL_S)

    def ending(self) -> None:
        self._reserve.close()
