"""Everything that follows one group: its filter, its beams, and the checks on its model. It never sees the truth."""

from dataclasses import replace

import numpy as np

from calibration.fading import Fading
from calibration.measure import beam_sets
from calibration.statistics import Statistics
from drivers.frontend import Capabilities, Frame
from drivers.support.errors import require
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilots import Pilots
from testbed.estimation.beams.planner import Planner
from testbed.estimation.tracking.detector import Detector
from testbed.estimation.tracking.likelihood import FadingFitter, first_guess
from testbed.estimation.tracking.model import ChannelModel
from testbed.estimation.tracking.monitor import FitMonitor
from testbed.estimation.tracking.refresh import Refresher
from testbed.estimation.tracking.tracker import Estimates, Plan, Tracker
from testbed.experiment.schema import Experiment

_WARM_UP_BLOCKS = 128


class TrackedGroup:
    def __init__(
        self,
        experiment: Experiment,
        index: int,
        capabilities: Capabilities,
        statistics: Statistics,
        fading: Fading | None,
        pilots: Pilots | None,
        chains: slice,
    ) -> None:
        table, group, block = experiment.tracker, experiment.tracked[index], experiment.tracker.block or 1
        self.name, self.chains, self._cycle = group.name or "", chains, table.cycle
        self.fitter = None if fading else FadingFitter(block)
        guess = 1e4 if capabilities.contiguous else 1e6
        fading = fading or first_guess(experiment.link.fading == "smooth", guess)
        taps, interference, limits = (
            statistics.groups[index].taps,
            statistics.interference_for(index),
            capabilities.limits,
        )
        if limits.response is not None:  # a dead element carries nothing
            alive = np.outer(limits.response != 0, limits.response != 0)
            taps, interference = (
                taps * alive,
                interference * alive + statistics.noise_floor * np.diag(limits.response == 0),
            )
        model = ChannelModel(
            taps, interference, group.users, fading, capabilities.chain_noise, table.rank_cut or statistics.rank_cut
        )
        refresh = experiment.statistics.refresh
        self.tracker = Tracker(
            model,
            KnownSignal(pilots, group.tap_count, capabilities.pilot_amplitude),
            long_dwell=table.long_dwell,
            periodic=self.fitter is None,
            every_block=table.estimates == "block",
            remembered=self.fitter.remembered if self.fitter else _WARM_UP_BLOCKS * refresh,
            detector=Detector(pilots, experiment.data.decision_directed) if pilots and experiment.data else None,
        )
        if limits.chain_of_element is not None:
            limits = replace(limits, chain_of_element=limits.chain_of_element - chains.start)
        self.planner = Planner(self.tracker, table.beams, chains.stop - chains.start, limits, block)
        self.refresher = None
        if refresh:
            require(
                capabilities.geometry and len(experiment.tracked) == 1,
                "statistics.refresh needs the array's geometry and one tracked group.",
            )
            assert capabilities.geometry
            own = replace(capabilities, chains=chains.stop)
            sets = limits.realise(beam_sets(own))
            sets = np.pad(sets, ((0, 0), (0, 0), (0, chains.stop - sets.shape[2])))
            self.refresher = Refresher(
                self.tracker, capabilities.geometry, sets, block, experiment.statistics.refresh_share
            )
        self._monitor = FitMonitor()
        self.warnings: list[str] = []
        if not capabilities.contiguous and chains.stop - chains.start == 1 and not self.planner.held:
            self.warnings.append(
                "One chain sees each beam in a capture of its own, so the phases between beams drift unseen and the "
                "true error exceeds the predicted one. Use two chains or more."
            )
        self._complained = False

    @property
    def repeats(self) -> bool:
        """Whether the schedule can repeat from here on."""
        looking = self.refresher is not None and (self.refresher.busy or not self._cycle)
        wanted = self.planner.held or (self._cycle and self.planner.period is not None and self.planner.settled)
        return wanted and not looking and self.fitter is None

    def plan(self, start: int, symbols: int, block: int, repeat: bool) -> Plan:
        if repeat:
            return self.planner.repeat(start, symbols)
        looks = (
            self.refresher.looks_for(symbols // block, routine=not self._cycle or self.refresher.busy)
            if self.refresher
            else {}
        )
        return self.planner.plan(start, symbols, looks)

    def use(self, frame: Frame, plan: Plan | None) -> list[Estimates]:
        if self.chains != slice(0, frame.samples.shape[1]):
            frame = replace(
                frame,
                samples=np.ascontiguousarray(frame.samples[:, self.chains]),
                weights=frame.weights[:, :, self.chains],
            )
        estimates = self.tracker.process(frame, plan) if frame.pilot_found else []
        if self.fitter and estimates:
            self.fitter.after_frame(self.tracker, -(-len(frame.samples) // frame.block))
            if self.fitter.done:
                self.fitter, self.tracker.periodic = None, True
                self.tracker.remember(_WARM_UP_BLOCKS if self.refresher else 0)
        self._check_fit(frame, estimates)
        return estimates

    def _check_fit(self, frame: Frame, estimates: list[Estimates]) -> None:
        refresher = self.refresher
        judged = estimates and not (self.fitter and self.fitter.guessing)
        complaint = self._monitor.complaint(self.tracker, estimates) if judged else None
        if refresher and refresher.gather(frame):
            complaint = complaint or "a look elsewhere found the pilot"
        if complaint and not self._complained:
            remedy = (
                "They are being measured again." if refresher else "Calibrate again, or set statistics.refresh = true."
            )
            self.warnings.append(
                f"The statistics of {self.name} no longer fit at symbol {frame.end}: {complaint}. {remedy}"
            )
            self._complained = True
        if refresher and complaint:
            refresher.alarm()
        if refresher and refresher.refit_if_due():
            self._monitor = FitMonitor()
