"""A run's trackers, and the handing of each frame to them. Frames come from a link or from a recording."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from calibration.statistics import Statistics
from drivers.frontend import Capabilities, Frame
from drivers.support.numerics import BoolArray, ComplexArray, IntArray
from drivers.waveform.pilots import Pilots
from drivers.world.truth import Truth
from testbed.assembly.estimators import tracked_groups
from testbed.estimation.estimates import Estimates
from testbed.experiment.schema import Experiment
from testbed.loop.parts import parts_of
from testbed.loop.watching import Used, Watcher


def is_finite(frame: Frame) -> bool:
    arrays = (frame.samples, frame.reference, frame.offsets, frame.weights[0])
    with np.errstate(all="ignore"):  # a dot product finds NaN faster than a test of each value
        return all(np.isfinite(np.vdot(each, each)) for each in arrays if each is not None)


class Session:
    def __init__(
        self, experiment: Experiment, capabilities: Capabilities, statistics: Statistics | None, pilots: list[Pilots]
    ) -> None:
        self.experiment, self.capabilities, self.statistics, self.pilots = experiment, capabilities, statistics, pilots
        self.groups, self.block = (
            tracked_groups(experiment, capabilities, statistics, pilots),
            experiment.tracker.block or 1,
        )
        self.last_frame: Frame | None = None
        self.started_utc = capabilities.started_utc  # when the air clock read 0
        self.last_used: Frame | None = None  # the last that was no probe
        self.resumed_at: list[int] = []  # the symbols at which the trackers began afresh
        self.first_start = self.frames = self.tracked = 0  # the last counts the symbols that gave estimates
        self.probed = 0  # symbols, across which the trackers predicted
        self._newest: list[Estimates | None] = [None] * len(self.groups)

    @property
    def found(self) -> bool:
        """Whether the trackers hold every user."""
        return all(each and each.found for each in self._newest)

    @property
    def symbols(self) -> int:
        """Those that count toward tracker.symbols."""
        return self.tracked + self.probed

    @property
    def air_s(self) -> float | None:
        """The air time from the first frame's start to the last one's end, with any dead time."""
        rate_hz = self.capabilities.symbol_rate_hz
        return ((self.last_frame.end - self.first_start) / rate_hz if self.last_frame else 0.0) if rate_hz else None

    @property
    def mean_gap(self) -> int:
        """The symbols from one capture's end to the next one's start."""
        if self.last_frame is None or self.capabilities.contiguous:
            return 0
        return max((self.last_frame.start - self.first_start) // max(self.frames - 1, 1) - self.block, 0)

    @property
    def hears_every_element(self) -> bool:
        """Whether every frame can score the trackers, so that none need be kept from them."""
        return self.capabilities.digital or self.experiment.tracker.beams == "full"

    def predicted(self, index: int, symbol: float) -> ComplexArray:
        """Return a group's channel at a time, as its tracker predicts it or else holds it."""
        estimator, newest = self.groups[index].estimator, self._newest[index]
        if newest is None:
            return np.zeros(estimator.shape, complex)
        later = estimator.predict(max(symbol - newest.symbols[-1], 0))
        return newest.channels[-1].astype(complex) if later is None else later

    def is_settled(self, symbols: IntArray) -> BoolArray:
        """Tell which times are clear of a fresh search. Like the first one, that is given a fifth of the run."""
        fifth = ((self.last_frame.end if self.last_frame else 0) - self.first_start) / 5
        since = symbols[:, None] - np.array(self.resumed_at)
        return ~((since >= 0) & (since < fifth)).any(axis=1)

    def set_clock(self, frame: Frame) -> None:
        """Note that a frame has just come from the air. A file's came whenever it was recorded."""
        if self.started_utc is None and not self.experiment.from_file:
            since = timedelta(seconds=frame.end / (self.capabilities.symbol_rate_hz or np.inf))
            self.started_utc = (datetime.now(UTC) - since).isoformat(timespec="milliseconds")

    def usable(self, frame: Frame) -> bool:
        fits = frame.offsets is None or frame.offsets.shape == (sum(each.sounder.shape[0] for each in self.groups),)
        whole = self.capabilities.contiguous or len(frame.samples) >= self.capabilities.shortest_dwell
        return fits and whole and is_finite(frame)

    def use(self, frame: Frame, truth: Truth | None, watchers: Sequence[Watcher]) -> None:
        """The truth goes to the watchers alone."""
        for watcher in watchers:
            watcher.received(frame, truth)
        before, self.last_frame, self.frames = self.last_frame, frame, self.frames + 1
        self.first_start = self.first_start if before else frame.start
        if (before and before.by_hand and not frame.by_hand) or frame.origin != (before.origin if before else 0):
            for pilots in self.pilots:
                pilots.origin = frame.origin
            for group in self.groups:
                group.estimator.restart()
            self._newest = [None] * len(self.groups)
            self.resumed_at += [frame.start] * bool(before)
        if frame.probe:
            self.probed += len(frame.samples) * bool(self.tracked and frame.pilot_found)
            return
        self.last_used, parts = frame, parts_of(frame, self.groups)
        each = [
            [] if frame.by_hand else group.estimator.use(part) for group, part in zip(self.groups, parts, strict=True)
        ]
        self.tracked += sum(int(estimates.spans.sum()) for estimates in each[0])
        self._newest = [own[-1] if own else older for own, older in zip(each, self._newest, strict=True)]
        for watcher in watchers:
            watcher.used(Used(frame, truth, parts, each))
