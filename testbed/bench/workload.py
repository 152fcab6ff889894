"""What every contestant is given: one model, one frozen `adaptive` schedule, and samples made beforehand."""

import time
from dataclasses import dataclass

import numpy as np

from calibration.fading import GaussMarkovFading
from drivers.array.geometry import Geometry
from drivers.frontend import Capabilities, Frame
from drivers.support.numerics import ComplexArray, complex_normal
from drivers.waveform.known import KnownSignal
from testbed.assembly import scene
from testbed.assembly.statistics import statistics_for
from testbed.estimation.beams.planner import Planner
from testbed.estimation.tracking.model import ChannelModel
from testbed.estimation.tracking.tracker import Tracker
from testbed.experiment.loading import load_experiment
from testbed.loop.controller import LARGE_FRAME_SYMBOLS

BLOCK, PERIOD = 5, 315


def noise_samples(chains: int) -> ComplexArray:
    """One frame's samples. No path's cost depends on their values."""
    return complex_normal(np.random.default_rng(0), LARGE_FRAME_SYMBOLS, chains).astype(np.complex64)


@dataclass(eq=False)
class Workload:
    """The paper's scenario. With more elements the sectors narrow in proportion, which keeps their rank."""

    elements: int = 100
    chains: int = 6
    users: int = 2

    def __post_init__(self) -> None:
        experiment = load_experiment("paper", {"array.elements": self.elements, "group.0.users": self.users})
        for group in experiment.group:
            group.sectors = (np.array(group.sectors) * 100 / self.elements).tolist()
        amplitude = scene.pilot_amplitude(experiment)
        capabilities = Capabilities(
            elements=self.elements,
            chains=self.chains,
            geometry=Geometry.line(self.elements),
            pilot_amplitude=amplitude,
        )
        statistics = statistics_for(experiment, capabilities)[0]
        assert statistics
        fading = GaussMarkovFading(experiment.link.alpha or 1)
        self.model = ChannelModel(statistics.groups[0].taps, statistics.interference, self.users, fading)
        self.signal = KnownSignal(scene.pilots_of(experiment)[0], self.model.taps, amplitude)
        self.samples = noise_samples(self.chains)
        self._planner = Planner(
            Tracker(self.model, self.signal, compiled=True), "adaptive", self.chains, capabilities.limits, BLOCK
        )
        self._planned = 0
        while not self._planner.settled:
            self._design_period()
        self.weights = self._design_period()

    def _design_period(self) -> ComplexArray:
        start, self._planned = self._planned, self._planned + PERIOD
        return self._planner.plan(start, PERIOD, {}).weights

    def design_seconds(self) -> float:
        began = time.perf_counter()
        self._design_period()
        return time.perf_counter() - began

    def next_frame(self, tracker: Tracker, symbols: int = LARGE_FRAME_SYMBOLS) -> Frame:
        start = tracker.kalman.uncertainty.time + 1
        return Frame(sequence=0, start=start, samples=self.samples[:symbols], weights=self.weights, block=BLOCK)

    def exact_tracker(self, compiled: bool = True) -> Tracker:
        return Tracker(self.model, self.signal, periodic=False, compiled=compiled)

    def cycling_tracker(self, every_block: bool = False) -> Tracker:
        """Return a tracker whose gains have settled."""
        tracker = Tracker(self.model, self.signal, every_block=every_block)
        while not tracker.cached_symbols:
            tracker.process(self.next_frame(tracker, 5 * PERIOD))
        return tracker

    def rate(self, tracker: Tracker, frames: int, symbols: int = LARGE_FRAME_SYMBOLS) -> float:
        """Return symbols a second, for frames that are already in this process."""
        began = time.perf_counter()
        for _ in range(frames):
            tracker.process(self.next_frame(tracker, symbols))
        return frames * symbols / (time.perf_counter() - began)
