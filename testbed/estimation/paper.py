"""The paper's tracker as an estimator: its filter, its beams, and the checks on its model."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.fading import Fading
from calibration.measure import beam_sets
from calibration.statistics import Statistics
from calibration.store import fading_fields
from drivers.frontend import Capabilities, Frame
from drivers.support.numerics import ComplexArray
from drivers.waveform.known import KnownSignal
from testbed.estimation.beams.blind import blind_design
from testbed.estimation.beams.catalogue import HELD
from testbed.estimation.beams.planner import Planner
from testbed.estimation.compiling import repays
from testbed.estimation.equaliser import Detection
from testbed.estimation.estimates import Estimates
from testbed.estimation.estimator import ONE_CHAIN_ON_CAPTURES, Conclusion, Repetition
from testbed.estimation.tracking.bound import error_bound
from testbed.estimation.tracking.detector import Detector
from testbed.estimation.tracking.likelihood import FadingFitter, first_guess
from testbed.estimation.tracking.model import ChannelModel
from testbed.estimation.tracking.monitor import FitMonitor
from testbed.estimation.tracking.refresh import Refresher
from testbed.estimation.tracking.tracker import StateEstimates, Tracker

_WARM_UP_BLOCKS = 128

_FOLLOW = 'For a user who moves, set tracker.model = "follow".'
_LOST_SHARE, _LOST_BLOCKS = 0.12, 500  # so much of the channel left unknown, for so long
_UNLEARNED_SHARE = 0.5  # at the end, however short the run
_PATIENCE_SYMBOLS = 157_500  # for a cycle's gains to settle


@dataclass(frozen=True, kw_only=True)
class PaperOptions:
    beams: str
    block: int
    symbols: int
    seed: int
    fading: Fading | None  # None: it is fitted
    smooth: bool
    rank_cut: float
    cycle: bool
    long_dwell: bool
    every_block: bool
    refresh_share: float | None
    decision_directed: bool


class PaperEstimator:
    """`capabilities` are those of the group's own chains, and `index` is its place in the statistics."""

    def __init__(
        self,
        name: str,
        capabilities: Capabilities,
        signal: KnownSignal,
        statistics: Statistics,
        index: int,
        options: PaperOptions,
    ) -> None:
        self._name, self._options, self._chains, self.block = name, options, capabilities.chains, options.block
        self._contiguous, block, refresh = capabilities.contiguous, options.block, options.refresh_share is not None
        self._fitter = None if options.fading else FadingFitter(block)
        fading = options.fading or first_guess(options.smooth, 1e4 if capabilities.contiguous else 1e6)
        group, limits, pilots = statistics.groups[index], capabilities.limits, signal.pilots
        taps, interference = group.taps, statistics.interference_for(index)
        if limits.response is not None:  # a dead element carries nothing
            alive = np.outer(limits.response != 0, limits.response != 0)
            taps = taps * alive
            interference = interference * alive + statistics.noise_floor * np.diag(limits.response == 0)
        model = ChannelModel(taps, interference, group.users, fading, capabilities.chain_noise, options.rank_cut)
        self.shape = model.users, model.taps, model.elements
        self._tracker = Tracker(
            model,
            signal,
            long_dwell=options.long_dwell,
            periodic=self._fitter is None,
            every_block=options.every_block,
            remembered=self._fitter.remembered if self._fitter else _WARM_UP_BLOCKS * refresh,
            compiled=repays(
                fading.order,
                options.symbols,
                block,
                weights_repeat=options.cycle or options.beams in HELD,
                payload=bool(pilots and pilots.payload),
            ),
            detector=Detector(pilots, options.decision_directed) if pilots and pilots.payload else None,
        )
        blind = blind_design(options.beams, capabilities, options.seed)
        self._planner = Planner(self._tracker, options.beams, self._chains, limits, block, blind)
        self._adapts = not (self._planner.held or blind)
        self._refresher = None
        if options.refresh_share and capabilities.geometry:
            sets = limits.realise(beam_sets(capabilities))
            sets = np.pad(sets, ((0, 0), (0, 0), (0, self._chains - sets.shape[2])))
            self._refresher = Refresher(self._tracker, capabilities.geometry, sets, block, options.refresh_share)
        self._monitor, self._complained, self._repeated_symbols = FitMonitor(), False, 0
        self._lost_blocks = 0
        self.warnings: list[str] = []
        self._misfit = False
        if options.cycle and not (capabilities.contiguous and self._planner.period):
            self.warnings.append(
                "tracker.cycle was not used: it needs an unbroken stream of pilots that soon repeat with the blocks."
            )
        if not capabilities.contiguous and self._chains == 1 and not self._planner.held:
            self.warnings.append(ONE_CHAIN_ON_CAPTURES)

    @property
    def fading(self) -> Fading | None:
        """None while it is still being fitted."""
        return None if self._fitter else self._tracker.model.fading

    def repetition(self) -> Repetition | None:
        planner, cycle, block = self._planner, self._options.cycle, self._options.block
        looking = self._refresher is not None and (self._refresher.busy or not cycle)
        wanted = planner.held or (cycle and planner.period is not None and planner.settled)
        if not (wanted and self._contiguous) or looking or self._fitter:
            return None
        sets = 1 if planner.held else (planner.period or 0) // block
        period = self._tracker.period(sets, block, self._chains)
        return Repetition(period or sets * block, bool(period) and not self._options.every_block)

    def plan(self, start: int, symbols: int, repeat: bool, block: int) -> ComplexArray:
        if repeat:
            self._repeated_symbols += symbols
            return self._planner.repeat(start, symbols).weights
        looks = {}
        if refresher := self._refresher:
            looks = refresher.looks_for(symbols // self._options.block, not self._options.cycle or refresher.busy)
        return self._planner.plan(start, symbols, looks).weights

    def use(self, frame: Frame) -> list[Estimates]:
        estimates = self._tracker.process(frame, self._planner.oldest) if frame.pilot_found else []
        if self._fitter and estimates:
            self._fitter.after_frame(self._tracker, -(-len(frame.samples) // frame.block))
            if self._fitter.done:
                self._fitter, self._tracker.periodic = None, True
                self._tracker.remember(_WARM_UP_BLOCKS if self._refresher else 0)
        self._check_fit(frame, estimates)
        self._check_lost(frame, estimates)
        return [
            Estimates(
                each.symbols, each.spans, each.channels, each.errors, each.innovation_energy, each.innovation_dimensions
            )
            for each in estimates
        ]

    def predict(self, symbols: float) -> ComplexArray | None:
        return None

    def detections(self) -> list[Detection]:
        return self._tracker.detector.stretches.take() if self._tracker.detector else []

    def arrived(self, next_start: int, gap: int) -> None:
        self._planner.arrived(next_start, gap)

    def restart(self) -> None:
        self._tracker.observations.clear()
        self._tracker.adopt(copy.copy(self._tracker.model))
        self._monitor = FitMonitor()

    def conclude(self, tracked: int, gap: int) -> Conclusion:
        tracker, model, warnings = self._tracker, self._tracker.model, list(self.warnings)
        error = model.error(tracker.kalman.uncertainty.matrix)
        if tracked and not self._complained and (share := error * model.users / model.powers.sum()) > _UNLEARNED_SHARE:
            warnings.append(
                f"{min(share, 1):.0%} of the channel of {self._name} is still unknown. The signal is too weak for so "
                "short a run, or the channel changes too fast."
            )
        if self._options.cycle and self._repeated_symbols > max(2 * tracker.cached_symbols, _PATIENCE_SYMBOLS):
            warnings.append(
                "The tracker fell behind its cycle: most symbols needed exact gains, because frames were lost or the "
                "gains never settled."
            )
        fields: dict[str, Any] = {
            "cached_share": tracker.cached_symbols / max(tracked, 1),
            "states": len(tracker.kalman.state),
            "fading": fading_fields(model.fading),
        }
        if refresher := self._refresher:
            fields |= {"refits": refresher.refits, "look_share": refresher.look_symbols / max(tracked, 1)}
        bound = error_bound(model, tracker.signal, self._options.block, gap, tracked) if tracked else None
        return Conclusion(error, fields, bound, warnings=warnings, misfit=self._misfit)

    def _check_lost(self, frame: Frame, estimates: list[StateEstimates]) -> None:
        """A wide prior, or a fading that was fitted to a moving user, fits the samples well and still knows little."""
        if self._complained or not (self._adapts and estimates):
            return
        model, error = self._tracker.model, float(estimates[-1].errors.mean())
        share, blocks = error * model.users / model.powers.sum(), -(-len(frame.samples) // frame.block)
        self._lost_blocks = self._lost_blocks + blocks if share > _LOST_SHARE else 0
        if self._lost_blocks > _LOST_BLOCKS:
            self._complained = True
            self.warnings.append(
                f"The tracker has lost {self._name} by symbol {frame.end}: {min(share, 1):.0%} of its channel stays "
                f"unknown, because it is too weak, too fast or too widely spread. {_FOLLOW}"
            )

    def _check_fit(self, frame: Frame, estimates: list[StateEstimates]) -> None:
        refresher = self._refresher
        judged = estimates and not (self._fitter and self._fitter.guessing)
        complaint = self._monitor.complaint(self._tracker, estimates) if judged else None
        if refresher and refresher.gather(frame):
            complaint = complaint or "a look elsewhere found the pilot"
        if complaint and not self._complained:
            remedy = (
                "They are being measured again." if refresher else "Calibrate again, or set statistics.refresh = true."
            ) + f" {_FOLLOW}"
            self.warnings.append(
                f"The statistics of {self._name} no longer fit at symbol {frame.end}: {complaint}. {remedy}"
            )
            self._complained = self._misfit = True
        if refresher and complaint:
            refresher.alarm()
        if refresher and refresher.refit_if_due():
            self._monitor = FitMonitor()
