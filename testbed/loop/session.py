"""A run's state: its groups, their scores and its counts. Frames come from a link or from a recording."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from calibration.statistics import Statistics
from drivers.array.aperture import Aperture
from drivers.frontend import Capabilities, Frame
from drivers.support.errors import require
from drivers.support.numerics import IntArray, RealArray
from drivers.waveform.pilots import Pilots, pilots_digest
from drivers.world.truth import Truth
from testbed.assembly.estimators import TrackedGroup, tracked_groups
from testbed.experiment.schema import Experiment
from testbed.loop.concluding import group_result, user_entries
from testbed.loop.parts import parts_of
from testbed.loop.payload_scoring import PayloadScorer
from testbed.loop.rates import Rates
from testbed.loop.results import RESULTS_VERSION, Result, versions
from testbed.loop.scores import turned_onto
from testbed.loop.scoring import Scorer
from testbed.loop.step import Step
from testbed.report.outcome import GroupResult
from testbed.stream.link import LinkCounts

_COUNT_WARNINGS = {
    "frames_lost": "{} frames were lost; the tracker predicted across them.",
    "frames_malformed": "{} messages were malformed or held NaN, and were not used.",
    "frames_repeated": "{} frames came twice.",
    "frames_reordered": "{} frames came out of order.",
    "reconnections": "The link broke {} times, as a restart or an oversized message makes it do, and was resumed.",
    "frames_without_pilot": "{} captures held no pilot and were not used.",
    "frames_clipped": "{} frames were clipped. Lower the gain.",
    "frames_overflowed": "The radio lost samples within {} frames.",
    "gaps": "The source lost samples {} times; the tracker predicted across the gaps.",
}

_NO_SOUNDING = {
    "srs": "no SRS was found. It may be too weak, or not what [ofdm] and the sample rate describe, or mirrored, which "
    "frontend.swap_iq mends.",
    "wifi": "no Wi-Fi packet was found. Check ofdm.bandwidth_hz, the sample rate and frontend.swap_iq.",
}


def once_each(warnings: list[str]) -> list[str]:
    return [text if count == 1 else f"{text} ({count} times)" for text, count in Counter(warnings).items()]


def is_finite(frame: Frame) -> bool:
    arrays = (frame.samples, frame.reference, frame.offsets, frame.weights[0])
    with np.errstate(all="ignore"):  # a dot product finds NaN faster than a test of each value
        return all(np.isfinite(np.vdot(each, each)) for each in arrays if each is not None)


@dataclass(eq=False)
class Member:
    group: TrackedGroup
    scorer: Scorer
    payload: PayloadScorer | None
    frame: Frame | None = None  # its part of the last one


class Session:
    def __init__(
        self,
        experiment: Experiment,
        capabilities: Capabilities,
        statistics: Statistics | None,
        pilots: list[Pilots],
        warnings: list[str],
    ) -> None:
        self.experiment, self.capabilities, self.statistics, self.pilots = experiment, capabilities, statistics, pilots
        self.warnings = [*capabilities.warnings, *warnings]
        self.warnings += capabilities.geometry.doubts() if capabilities.geometry else []
        if pilots and capabilities.pilots_digest not in (None, pilots_digest(pilots)):
            self.warnings.append(
                "The node sends other pilots than this experiment describes. "
                "Check link.pilots, [data] and the tracked groups' users."
            )
        self.block = experiment.tracker.block or 1
        self.members = [
            Member(
                group,
                Scorer(
                    group.estimator.shape,
                    self.block,
                    experiment.tracker.max_estimates,
                    Aperture.of(capabilities.geometry),
                ),
                PayloadScorer(group.pilots, group.estimator.shape[1])
                if group.pilots and group.pilots.payload
                else None,
            )
            for group in tracked_groups(experiment, capabilities, statistics, pilots)
        ]
        shapes = [member.group.estimator.shape for member in self.members]
        self._users = sum(shape[0] for shape in shapes)
        served = replace(capabilities, chains=self.members[-1].group.chains.stop)
        self._rates = Rates(served, sum(int(np.prod(shape)) for shape in shapes))
        require(
            capabilities.symbol_rate_hz or not experiment.tracker.ahead_s,
            "tracker.ahead_s needs a symbol rate. Give frontend.sample_rate_hz.",
        )
        self.observers: list[Callable[[Frame], None]] = []  # told of each frame once it has been used
        self.counts: Counter[str] = Counter()
        self.last_frame: Frame | None = None
        self.first_start = 0
        self.events: list[dict[str, Any]] = []  # what was done at the console

    @property
    def tracked(self) -> int:
        return self.members[0].scorer.tracked

    @property
    def air_s(self) -> float | None:
        """The air time from the first frame's start to the last one's end, with any dead time."""
        rate_hz = self.capabilities.symbol_rate_hz
        return ((self.last_frame.end - self.first_start) / rate_hz if self.last_frame else 0.0) if rate_hz else None

    def progress(self, frame: Frame) -> tuple[int, int]:
        """Return how many symbols are done with this frame, and of how many; of 0 if the run has no set end."""
        table = self.experiment.tracker
        total = (table.duration_s or np.inf) * (self.capabilities.symbol_rate_hz or 1)
        if total == np.inf:
            return self.tracked + len(frame.samples), table.symbols or self.capabilities.length or 0
        return min(frame.end - self.first_start, int(total)), int(total)

    def usable(self, frame: Frame) -> bool:
        finite = is_finite(frame)
        fits = frame.offsets is None or frame.offsets.shape == (self._users,)
        fits &= self.capabilities.subcarriers_hz is None or len(frame.samples) == self.block
        self.counts["frames_malformed"] += not (finite and fits)
        return finite and fits

    def use(self, frame: Frame, truth: Truth | None) -> None:
        self.counts.update(
            frames_received=1,
            frames_without_pilot=int(not (frame.pilot_found or frame.by_hand)),
            frames_clipped=int(frame.clipped),
            frames_overflowed=int(frame.overflow),
            gaps=int(frame.missed > 0),
            symbols_missed=frame.missed,
        )
        self.warnings += frame.notes
        self.first_start = self.first_start if self.last_frame else frame.start
        handed_back = self.last_frame and self.last_frame.by_hand and not frame.by_hand
        if handed_back or frame.origin != (self.last_frame.origin if self.last_frame else 0):
            for pilots in self.pilots:
                pilots.origin = frame.origin
            for member in self.members:
                member.group.estimator.restart()
        self.last_frame = frame
        truth = truth if truth and self._fits(truth) else None
        parts = parts_of(frame, [member.group for member in self.members], self.capabilities)
        for index, (member, part) in enumerate(zip(self.members, parts, strict=True)):
            own = (truth.symbols, truth.channels[index]) if truth else None
            estimator, member.frame = member.group.estimator, part
            for estimates in [] if frame.by_hand else estimator.use(part):
                turned = own and (own[0], turned_onto(estimates.channels, own[1], self.capabilities))
                member.scorer.add(estimates, turned, align_phase=not self.capabilities.keeps_phase)
                member.scorer.add_paths(estimates, self._true_directions(truth, index))
            member.scorer.note_beams(part)
            if member.payload:
                member.payload.add(estimator.detections(), own, frame.continuous)
        if truth:
            self._note_rates(frame, truth)
        for observer in self.observers:
            observer(frame)

    def _fits(self, truth: Truth) -> bool:
        return [each.shape[1:] for each in truth.channels] == [each.group.estimator.shape for each in self.members]

    def _note_rates(self, frame: Frame, truth: Truth) -> None:
        newest = [
            each for member in self.members if (each := member.scorer.newest) and each.symbols[-1] == frame.end - 1
        ]
        self._rates.verify(truth)
        if len(newest) < len(self.members):
            return
        held = [each.channels[-1] for each in newest]
        self._rates.note(frame.end - 1, held, truth)
        if (ahead := self._ahead()) and self._rates.wants_forecast():
            later = [member.group.estimator.predict(ahead) for member in self.members]
            self._rates.forecast(
                frame.end - 1 + ahead,
                [now if then is None else then for then, now in zip(later, held, strict=True)],
                held,
            )

    def _ahead(self) -> int:
        """Return tracker.ahead_s in symbols. Between captures no truth is known, so it is a whole number of those."""
        symbols = (self.experiment.tracker.ahead_s or 0) * (self.capabilities.symbol_rate_hz or 0)
        step = 1 if self.capabilities.contiguous else self._mean_gap() + self.block
        return (
            max(round(symbols / step), 1) * step if symbols and (step == 1 or self.counts["frames_received"] > 1) else 0
        )

    def _true_directions(self, truth: Truth | None, index: int) -> tuple[IntArray, RealArray] | None:
        edges = [0, *accumulate(member.group.estimator.shape[0] for member in self.members)]
        if truth is None or truth.directions is None or truth.directions.shape[1] != edges[-1]:
            return None
        return truth.symbols, truth.directions[:, edges[index] : edges[index + 1]]

    def why_nothing(self) -> str:
        """Return the cause, for a run that has tracked nothing."""
        if self.experiment.sounded and self.last_frame and not self.last_frame.by_hand:
            return _NO_SOUNDING.get(str(self.experiment.link.pilots), "every packet was zero, or held NaN.")
        captures, kind, length = (
            self.counts["frames_without_pilot"],
            self.experiment.pilotless,
            self.capabilities.length,
        )
        if self.last_frame and self.last_frame.by_hand:
            return "the beams were steered by hand."
        if captures and kind:
            where = " within link.band_hz" * bool(self.experiment.link.band_hz)
            sought = "a tone" if kind == "tone" else "a signal that the channels share"
            return f"none of {captures} captures held {sought}{where}. If it is weak, lengthen tracker.block."
        if captures:
            return (
                f"the pilot was found in none of {captures} captures. It may be too weak, which a longer tracker.block "
                "helps, or not what link.pilots and [waveform] describe."
            )
        if self.counts["frames_malformed"]:
            return "every frame held NaN, or was malformed."
        if length is not None and not self.capabilities.contiguous:
            return f"the recording is too short. A capture needs {self.block} symbols in a row, and it has {length}."
        return "no frame arrived."

    def step(self) -> Step:
        assert self.last_frame is not None
        groups = {member.group.name: member.scorer.latest() for member in self.members}
        return Step(**vars(next(iter(groups.values()))), groups=groups, frame=self.last_frame)

    def result(self, link: LinkCounts, seconds: float, error: str | None = None) -> Result:
        received = self.counts["frames_received"]
        sent = max(link.sent, received)
        counts = {"frames_sent": sent, "frames_received": received, "frames_lost": sent - received}
        counts |= {
            "frames_repeated": link.repeated,
            "frames_reordered": link.reordered,
            "reconnections": link.reconnections,
        }
        counts |= {"frames_malformed": link.malformed + self.counts["frames_malformed"]}
        counts |= {
            name: self.counts[name]
            for name in ("frames_without_pilot", "frames_clipped", "frames_overflowed", "gaps", "symbols_missed")
        }
        groups, doubts = {}, list[str]()
        for member in self.members:
            concluded = group_result(
                member.group, member.scorer, member.payload, self.capabilities, self.first_start, self._mean_gap()
            )
            groups[member.group.name], doubts = concluded[0], doubts + concluded[1]
        shared = self._add_rates(groups)
        warnings = [*self.warnings, *link.warnings, *dict.fromkeys(doubts)]
        # An emitter that sends no pilot pauses as it likes, and a file says why it leaves packets out.
        told = counts | (
            {"frames_without_pilot": 0}
            if self.experiment.pilotless
            or self.experiment.link.pilots == "wifi"
            or self.experiment.frontend.driver == "csi"
            else {}
        )
        warnings += [sentence.format(told[name]) for name, sentence in _COUNT_WARNINGS.items() if told[name]]
        warnings = once_each(warnings)
        summary = next(iter(groups.values())).summary | shared | counts
        summary |= {"symbols_per_s": self.tracked / max(seconds, 1e-9), "warnings": warnings, "error": error}
        rate_hz = self.capabilities.symbol_rate_hz if self.capabilities.real_time else None
        summary["carrier_hz"] = self.capabilities.settings.get("carrier_hz")
        summary["spacing_wavelengths"] = self.capabilities.geometry and self.capabilities.geometry.spacing
        summary |= {"duration_s": self.air_s, "events": list(self.events)}
        summary["clock_offset_ppm"] = self.last_frame.clock_offset_ppm if self.last_frame else None
        summary["real_time_share"] = min(summary["symbols_per_s"] / rate_hz, 1.0) if rate_hz else None
        summary |= {
            "groups": {name: group.summary for name, group in groups.items()},
            "format_version": RESULTS_VERSION,
        }
        return Result(
            summary, groups, self.experiment.model_copy(update={"versions": versions()}), self.capabilities.geometry
        )

    def _add_rates(self, groups: dict[str, GroupResult]) -> dict[str, Any]:
        """Give the groups the arrays behind the rates, and return the summary's fields that are about all users."""
        (uplink, sinrs_db, first), (downlink, second) = self._rates.uplink(), self._rates.downlink()
        for arrays in (first, second):
            groups |= {name: replace(group, **own) for (name, group), own in zip(groups.items(), arrays, strict=False)}
        users = [
            entry
            for member, (name, group) in zip(self.members, groups.items(), strict=True)
            for entry in user_entries(name, group, member.scorer, self.capabilities)
        ]
        for index, entry in enumerate(users):
            entry["sinr_db"] = None if sinrs_db is None else float(sinrs_db[index])
        ahead_s = self._ahead() / (self.capabilities.symbol_rate_hz or 1) or None
        return uplink | downlink | {"ahead_s": ahead_s, "users": users, "coherent": self.capabilities.keeps_phase}

    def _mean_gap(self) -> int:
        if self.last_frame is None or self.capabilities.contiguous:
            return 0
        spacing = (self.last_frame.start - self.first_start) // max(self.counts["frames_received"] - 1, 1)
        return max(spacing - self.block, 0)
