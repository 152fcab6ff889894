"""Scoring all tracked groups as their frames are used. Only from here on does the truth matter."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from drivers.frontend import Frame
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, IntArray, RealArray
from drivers.world.truth import Truth
from testbed.assembly.estimators import TrackedGroup
from testbed.estimation.data_beams import data_beams
from testbed.estimation.presence import Presence
from testbed.loop.concluding import group_result, user_entries
from testbed.loop.parts import every_element, parts_of
from testbed.loop.payload_scoring import PayloadScorer
from testbed.loop.rates import Rates
from testbed.loop.scoring import Scorer
from testbed.loop.session import Session
from testbed.loop.step import Step
from testbed.loop.watching import Used, Watcher
from testbed.report.outcome import GroupResult


@dataclass(eq=False)
class Member:
    group: TrackedGroup
    scorer: Scorer
    payload: PayloadScorer | None
    frame: Frame | None = None  # its part of the last one


class Scoreboard(Watcher):
    def __init__(self, session: Session) -> None:
        self._session, self._capabilities, table = session, session.capabilities, session.experiment.tracker
        require(
            self._capabilities.symbol_rate_hz or not table.ahead_s,
            "tracker.ahead_s needs a symbol rate. Give frontend.sample_rate_hz.",
        )
        self.members = [
            Member(
                group,
                Scorer(
                    group.estimator.shape,
                    session.block,
                    table.max_estimates,
                    self._capabilities,
                    Presence(group.name, group.estimator.shape[0], self._capabilities.symbol_rate_hz),
                ),
                PayloadScorer(group.pilots, group.estimator.shape[1])
                if group.pilots and group.pilots.payload
                else None,
            )
            for group in session.groups
        ]
        served = replace(self._capabilities, chains=session.groups[-1].chains.stop)
        self._rates = Rates(served, [group.sounder for group in session.groups], session.is_settled)
        self._by_hand: list[list[int]] = []  # the first and last symbols of each time that the beams were

    @property
    def _scores_every_frame(self) -> bool:
        return bool(self._session.experiment.tracker.probe_share) and self._session.hears_every_element

    def scores_the_error(self, frame: Frame) -> bool:
        return not frame.by_hand and (frame.probe == "random" or (self._scores_every_frame and not frame.probe))

    def parts_to_measure(self, frame: Frame) -> list[Frame]:
        whole = self._scores_every_frame and frame.elements is not None
        return (every_element if whole else parts_of)(frame, self._session.groups)

    def prediction_for(self, index: int, part: Frame) -> ComplexArray:
        """Pilots measure the channel in the middle of their block, and a response at one instant, its frame's end."""
        middle = part.start + (min(part.block, len(part.samples)) - 1) / 2
        return self._session.predicted(
            index, part.end - 1 if self._session.groups[index].sounder.gives_responses else middle
        )

    def received(self, frame: Frame, truth: Truth | None) -> None:
        if frame.by_hand:
            before = self._session.last_frame
            self._by_hand += [] if before and before.by_hand else [[frame.start, frame.end]]
            self._by_hand[-1][1] = frame.end
        for index, part in enumerate(
            self.parts_to_measure(frame) if frame.probe or self.scores_the_error(frame) else ()
        ):
            heldout, group = self.members[index].scorer.heldout, self._session.groups[index]
            measured = group.sounder.measure(part, self.prediction_for(index, part)) if part.pilot_found else None
            if frame.probe == "data":
                heldout.add_served(frame.start, measured)
            elif measured or not frame.continuous:  # a stream's block without pilots says nothing
                heldout.add(frame.start, measured)
                if self._scores_every_frame:
                    served = measured and measured.through(data_beams(measured.expected, group.capabilities))
                    heldout.add_served(frame.start, served)

    def used(self, used: Used) -> None:
        frame, truth = used.frame, used.truth if used.truth and self._fits(used.truth) else None
        for index, member in enumerate(self.members):
            own, member.frame = (truth.symbols, truth.channels[index]) if truth else None, used.parts[index]
            for estimates in used.estimates[index]:
                turned = own and (own[0], member.group.sounder.turned_onto(estimates.channels, own[1]))
                member.scorer.add(estimates, turned, align_phase=not self._capabilities.keeps_phase)
                member.scorer.add_paths(estimates, self._true_directions(truth, index))
            if frame.by_hand:
                member.scorer.presence.release()
            elif not (used.estimates[index] or frame.pilot_found):
                member.scorer.presence.note_silence(frame.end)
                if own:
                    member.scorer.add_unheard(frame, partial(self._beside_truth, index, frame.end - 1, own[1][-1:]))
            member.scorer.note_beams(member.frame)
            if member.payload:
                member.payload.add(member.group.estimator.detections(), own, frame.continuous)
        if truth:
            self._note_rates(frame, truth)

    def _beside_truth(self, index: int, symbol: int, truth: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        predicted = self._session.predicted(index, symbol).astype(np.complex64)
        return predicted, self._session.groups[index].sounder.turned_onto(predicted[None], truth)[0]

    def _fits(self, truth: Truth) -> bool:
        return [each.shape[1:] for each in truth.channels] == [each.group.estimator.shape for each in self.members]

    def _note_rates(self, frame: Frame, truth: Truth) -> None:
        newest = [
            each for member in self.members if (each := member.scorer.newest) and each.symbols[-1] == frame.end - 1
        ]
        self._rates.verify(truth)
        if len(newest) < len(self.members):
            if not (frame.pilot_found or frame.by_hand):  # a capture that heard nobody counts too
                last, groups = frame.end - 1, range(len(self.members))
                self._rates.note(last, [self._session.predicted(index, last) for index in groups], truth)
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
        symbols = (self._session.experiment.tracker.ahead_s or 0) * (self._capabilities.symbol_rate_hz or 0)
        step = 1 if self._capabilities.contiguous else self._session.mean_gap + self._session.block
        return max(round(symbols / step), 1) * step if symbols and (step == 1 or self._session.frames > 1) else 0

    def _true_directions(self, truth: Truth | None, index: int) -> tuple[IntArray, RealArray] | None:
        edges = [0, *accumulate(member.group.estimator.shape[0] for member in self.members)]
        if truth is None or truth.directions is None or truth.directions.shape[1] != edges[-1]:
            return None
        return truth.symbols, truth.directions[:, edges[index] : edges[index + 1]]

    def step(self) -> Step:
        assert self._session.last_frame is not None
        groups = {member.group.name: member.scorer.latest() for member in self.members}
        return Step(**vars(next(iter(groups.values()))), groups=groups, frame=self._session.last_frame)

    def conclude(self) -> tuple[dict[str, GroupResult], dict[str, Any], list[str]]:
        """Return each group's result, the summary's fields that are about all users, and the trackers' warnings."""
        groups, warnings = {}, list[str]()
        for each in self.members:
            result, own = group_result(each.group, each.scorer, each.payload, self._session)
            groups[each.group.name] = replace(result, by_hand_spans=np.array(self._by_hand) if self._by_hand else None)
            warnings += own
        return groups, self._add_rates(groups), list(dict.fromkeys(warnings))

    def _add_rates(self, groups: dict[str, GroupResult]) -> dict[str, Any]:
        """Give the groups the arrays behind the rates, and return the summary's fields that are about all users."""
        (uplink, sinrs_db, first), (downlink, second) = self._rates.uplink(), self._rates.downlink()
        for arrays in (first, second):
            groups |= {name: replace(group, **own) for (name, group), own in zip(groups.items(), arrays, strict=False)}
        users = [
            entry
            for member, (name, group) in zip(self.members, groups.items(), strict=True)
            for entry in user_entries(name, group, member.scorer, self._session)
        ]
        for index, entry in enumerate(users):
            entry["sinr_db"] = None if sinrs_db is None else float(sinrs_db[index])
        ahead_s = self._ahead() / (self._capabilities.symbol_rate_hz or 1) or None
        return uplink | downlink | {"ahead_s": ahead_s, "users": users, "coherent": self._capabilities.keeps_phase}
