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
from drivers.support.numerics import IntArray, RealArray
from drivers.waveform.pilots import Pilots, pilots_digest
from drivers.world.truth import Truth
from testbed.assembly.estimators import TrackedGroup, tracked_groups
from testbed.experiment.schema import Experiment
from testbed.loop.concluding import group_result
from testbed.loop.payload_scoring import PayloadScorer
from testbed.loop.results import RESULTS_VERSION, Result, versions
from testbed.loop.scoring import Scorer
from testbed.loop.step import Step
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


def once_each(warnings: list[str]) -> list[str]:
    return [text if count == 1 else f"{text} ({count} times)" for text, count in Counter(warnings).items()]


def is_finite(frame: Frame) -> bool:
    arrays = (frame.samples, frame.reference, frame.offsets, frame.weights[0])
    with np.errstate(all="ignore"):  # a dot product finds NaN faster than a test of each value
        return all(np.isfinite(np.vdot(each, each)) for each in arrays if each is not None)


def _chains_of(frame: Frame, chains: slice) -> Frame:
    if chains == slice(0, frame.samples.shape[1]):
        return frame
    return replace(frame, samples=np.ascontiguousarray(frame.samples[:, chains]), weights=frame.weights[:, :, chains])


@dataclass(eq=False)
class Member:
    group: TrackedGroup
    scorer: Scorer
    payload: PayloadScorer | None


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
        fits = frame.offsets is None or frame.offsets.shape == (self.members[0].group.estimator.shape[0],)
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
        for index, member in enumerate(self.members):
            own = (truth.symbols, truth.channels[index]) if truth and len(truth.channels) == len(self.members) else None
            estimator, part = member.group.estimator, _chains_of(frame, member.group.chains)
            for estimates in [] if frame.by_hand else estimator.use(part):
                member.scorer.add(estimates, own, align_phase=not frame.continuous)
                member.scorer.add_paths(estimates, self._true_directions(truth, index))
            member.scorer.note_beams(part)
            if member.payload:
                member.payload.add(estimator.detections(), own, frame.continuous)
        for observer in self.observers:
            observer(frame)

    def _true_directions(self, truth: Truth | None, index: int) -> tuple[IntArray, RealArray] | None:
        edges = [0, *accumulate(member.group.estimator.shape[0] for member in self.members)]
        if truth is None or truth.directions is None or truth.directions.shape[1] != edges[-1]:
            return None
        return truth.symbols, truth.directions[:, edges[index] : edges[index + 1]]

    def why_nothing(self) -> str:
        """Return the cause, for a run that has tracked nothing."""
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
        warnings = [*self.warnings, *link.warnings, *dict.fromkeys(doubts)]
        # An emitter that sends no pilot pauses as it likes.
        told = counts | ({"frames_without_pilot": 0} if self.experiment.pilotless else {})
        warnings += [sentence.format(told[name]) for name, sentence in _COUNT_WARNINGS.items() if told[name]]
        warnings = once_each(warnings)
        summary = next(iter(groups.values())).summary | counts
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

    def _mean_gap(self) -> int:
        if self.last_frame is None or self.capabilities.contiguous:
            return 0
        spacing = (self.last_frame.start - self.first_start) // max(self.counts["frames_received"] - 1, 1)
        return max(spacing - self.block, 0)
