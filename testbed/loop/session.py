"""A run's state: its groups, their scores and its counts. Frames come from a link or from a recording."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.statistics import Statistics
from calibration.store import fading_fields
from drivers.frontend import Capabilities, Frame
from drivers.support.errors import require
from drivers.support.numerics import decibels
from drivers.waveform.pilots import Pilots, pilots_digest
from drivers.world.truth import Truth
from testbed.assembly.statistics import stated_fading
from testbed.estimation.tracking.bound import error_bound
from testbed.estimation.tracking.tracker import Plan
from testbed.experiment.schema import Experiment
from testbed.loop.group import TrackedGroup
from testbed.loop.history import steady_mean
from testbed.loop.payload_scoring import PayloadScorer
from testbed.loop.scoring import Scorer
from testbed.results import RESULTS_VERSION, GroupResult, Result, versions
from testbed.stream.link import LinkCounts

_COUNT_WARNINGS = {
    "frames_lost": "{} frames were lost; the tracker predicted across them.",
    "frames_malformed": "{} messages were malformed or held NaN, and were not used.",
    "frames_repeated": "{} frames came twice.",
    "frames_reordered": "{} frames came out of order.",
    "reconnections": "The link broke {} times, as an oversized message makes it do, and was resumed.",
    "frames_without_pilot": "{} captures held no pilot and were not used.",
    "frames_clipped": "{} frames were clipped. Lower the gain.",
    "frames_overflowed": "The radio reported an overflow in {} frames; between separate captures that is expected.",
    "gaps": "The source lost samples {} times; the tracker predicted across the gaps.",
}


def settle(experiment: Experiment, capabilities: Capabilities) -> Experiment:
    """Return the experiment with the defaults that depend on the front end filled in, and checked against it."""
    settled = experiment.model_copy(deep=True)
    table, frontend, elements = settled.tracker, settled.frontend, capabilities.elements
    table.block = table.block or max(5 if capabilities.contiguous else 252, capabilities.shortest_dwell)
    require(
        table.block >= capabilities.shortest_dwell,
        f"tracker.block is {table.block}, but this front end holds a beam for {capabilities.shortest_dwell} symbols or "
        "more. Raise it.",
    )
    table.symbols = table.symbols or capabilities.length or 2000 * min(table.block, 50)
    usual = 8 if settled.link.pilots == "reference" else int(np.clip(630 // table.block, 2, 126))
    table.lookahead = table.lookahead or (usual if capabilities.contiguous else 1)
    most = elements if capabilities.digital else capabilities.chains
    if table.beams == "full":
        require(
            most == elements,
            f'tracker.beams = "full" needs every element digitised, and this front end has {most} chains for '
            f"{elements}. Any other design reports it as steady_bound_db.",
        )
    else:
        frontend.chains = frontend.chains or capabilities.chains
        fewest = 1 if capabilities.limits.chain_of_element is None else most
        require(
            fewest <= frontend.chains <= most,
            f"frontend.chains is {frontend.chains}, but the front end has {most}. Remove the key or set it to {most}.",
        )
    require(
        capabilities.contiguous or not (settled.data and settled.data.decision_directed),
        "data.decision_directed needs an unbroken stream, not captures. Remove it.",
    )
    return settled


def chain_shares(experiment: Experiment, capabilities: Capabilities) -> list[slice]:
    """Return each tracked group's chains. Groups that ask for no number share what is left."""
    elements, subarrays = capabilities.elements, capabilities.limits.chain_of_element is not None
    if experiment.tracker.beams == "full":
        return [slice(0, elements)] * len(experiment.tracked)
    total, asked = experiment.frontend.chains or elements, [group.chains or 0 for group in experiment.tracked]
    left, sharing = total - sum(asked), asked.count(0)
    require(
        left >= sharing,
        f"the tracked groups need {sum(asked) + sharing} chains, but frontend.chains is {total}. Lower group.chains.",
    )
    require(
        sharing or not (subarrays and left),
        f"the tracked groups have {sum(asked)} chains, but all {total} subarrays must be steered. Raise group.chains.",
    )
    shares = iter(map(len, np.array_split(np.arange(left), max(sharing, 1))))
    ends = np.cumsum([0, *(count or next(shares) for count in asked)]).tolist()
    return [slice(first, ends[index + 1]) for index, first in enumerate(ends[:-1])]


def is_finite(frame: Frame) -> bool:
    arrays = (frame.samples, frame.reference, frame.offsets, frame.weights[0])
    with np.errstate(all="ignore"):  # a dot product finds NaN faster than a test of each value
        return all(np.isfinite(np.vdot(each, each)) for each in arrays if each is not None)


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
        statistics: Statistics,
        pilots: list[Pilots],
        warnings: list[str],
    ) -> None:
        self.experiment, self.capabilities, self.statistics, self.pilots = experiment, capabilities, statistics, pilots
        self.warnings = [*capabilities.warnings, *warnings]
        if pilots and capabilities.pilots_digest not in (None, pilots_digest(pilots)):
            self.warnings.append(
                "The node sends other pilots than this experiment describes. "
                "Check link.pilots, [data] and the tracked groups' users."
            )
        self.block = experiment.tracker.block or 1
        fading, self.members = stated_fading(experiment, capabilities, statistics), []
        for index, chains in enumerate(chain_shares(experiment, capabilities)):
            own = pilots[index] if pilots else None
            group = TrackedGroup(experiment, index, capabilities, statistics, fading, own, chains)
            model = group.tracker.model
            payload = PayloadScorer(own, model.taps) if own and own.payload else None
            self.members.append(Member(group, Scorer(model, self.block, experiment.tracker.max_estimates), payload))
        self.counts: Counter[str] = Counter()
        self.last_frame: Frame | None = None
        self._first_start = 0

    @property
    def tracked(self) -> int:
        return self.members[0].scorer.tracked

    def usable(self, frame: Frame) -> bool:
        finite = is_finite(frame)
        fits = frame.offsets is None or frame.offsets.shape == (self.members[0].group.tracker.model.users,)
        self.counts["frames_malformed"] += not (finite and fits)
        return finite and fits

    def use(self, frame: Frame, truth: Truth | None, plans: list[Plan] | None = None) -> None:
        self.counts.update(
            frames_received=1,
            frames_without_pilot=int(not frame.pilot_found),
            frames_clipped=int(frame.clipped),
            frames_overflowed=int(frame.overflow),
            gaps=int(frame.missed > 0),
            symbols_missed=frame.missed,
        )
        self._first_start = self._first_start if self.last_frame else frame.start
        self.last_frame = frame
        for index, member in enumerate(self.members):
            own = (truth.symbols, truth.channels[index]) if truth and len(truth.channels) == len(self.members) else None
            for estimates in member.group.use(frame, plans[index] if plans else None):
                member.scorer.add(estimates, own, align_phase=not frame.continuous)
            member.scorer.note_beams(frame, member.group.chains)
            if member.payload and member.group.tracker.detector:
                member.payload.add(member.group.tracker.detector.take(), own, frame.continuous)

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
        warnings = [
            *self.warnings,
            *link.warnings,
            *(each for member in self.members for each in member.group.warnings),
        ]
        warnings += [sentence.format(counts[name]) for name, sentence in _COUNT_WARNINGS.items() if counts[name]]
        groups = {member.group.name: self._group_result(member) for member in self.members}
        summary = next(iter(groups.values())).summary | counts
        summary |= {"symbols_per_s": self.tracked / max(seconds, 1e-9), "warnings": warnings, "error": error}
        summary |= {
            "groups": {name: group.summary for name, group in groups.items()},
            "format_version": RESULTS_VERSION,
        }
        return Result(
            summary, groups, self.experiment.model_copy(update={"versions": versions()}), self.capabilities.geometry
        )

    def _group_result(self, member: Member) -> GroupResult:
        scorer, tracker, refresher = member.scorer, member.group.tracker, member.group.refresher
        model, gap = tracker.model, 0
        if self.last_frame and not self.capabilities.contiguous:
            gap = (self.last_frame.start - self._first_start) // max(self.counts["frames_received"] - 1, 1) - self.block
        curves = scorer.curves(
            error_bound(model, tracker.signal, self.block, max(gap, 0), scorer.tracked) if scorer.tracked else None
        )

        def in_db(value: float | None) -> float | None:
            return None if value is None else float(decibels(value))

        summary: dict[str, Any] = {
            "predicted_mse_db": in_db(model.error(tracker.kalman.uncertainty.matrix)),
            "steady_predicted_mse_db": in_db(steady_mean(curves.predicted, curves.span)),
            "steady_measured_mse_db": in_db(steady_mean(curves.measured, curves.span)),
            "steady_bound_db": in_db(steady_mean(curves.bound, curves.span)),
            "nis": scorer.nis(),
            "symbols": scorer.tracked,
            "cached_share": tracker.cached_symbols / max(scorer.tracked, 1),
            "states": len(tracker.kalman.state),
            "fading": fading_fields(model.fading),
        }
        if refresher:
            summary |= {"refits": refresher.refits, "look_share": refresher.look_symbols / max(scorer.tracked, 1)}
        summary |= member.payload.summary() if member.payload else {}
        symbol, channel = scorer.estimates.kept()
        return GroupResult(
            summary,
            symbol,
            channel,
            curves,
            np.array([time for time, _ in scorer.recent_beams], np.int64),
            np.array([weights for _, weights in scorer.recent_beams], np.complex64),
            np.array(member.payload.constellation if member.payload else [], np.complex64),
        )
