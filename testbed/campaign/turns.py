"""Several trackers on one walk, capture by capture, where a walk cannot be repeated."""

from contextlib import closing
from typing import Any

from drivers.support.errors import TestbedError
from testbed.api.running import link_to, one_blas_thread, start_ledger
from testbed.assembly.frontends import array_calibration, open_calibrated
from testbed.campaign.points import curves_of, error_of
from testbed.experiment.loading import load_experiment
from testbed.experiment.schema import Experiment
from testbed.loop.controller import Controller, Seat
from testbed.loop.ledger import Ledger
from testbed.loop.loop import Loop, RunFailed, RunInterrupted
from testbed.stream.link import Link, LinkCounts

_ONE_BLOCK_EACH = {"tracker.lookahead": 1, "tracker.adapt_lookahead": False, "tracker.adapt_block": False}


def run_in_turns(experiments: list[Experiment]) -> list[dict[str, Any]]:
    """Return a summary for each experiment. They differ only in their trackers, and the first opens the radio."""
    outcomes: list[Ledger | dict[str, Any]] = []
    try:
        calibration = array_calibration(experiments[0])
        with one_blas_thread(), closing(link_to(open_calibrated(experiments[0], calibration))) as link:
            for own in experiments:
                try:
                    outcomes.append(start_ledger(load_experiment(own, _ONE_BLOCK_EACH), link.capabilities, calibration))
                except TestbedError as error:
                    outcomes.append(error_of(error, own))
            summaries = iter(_walk([each for each in outcomes if isinstance(each, Ledger)], link))
    except TestbedError as error:
        return [error_of(error, own) for own in experiments]
    return [next(summaries) if isinstance(each, Ledger) else each for each in outcomes]


def _walk(ledgers: list[Ledger], link: Link) -> list[dict[str, Any]]:
    """A walk that is cut short cannot be taken again, so what it gave until then is kept."""
    if not ledgers:
        return []
    seats, cut_short = [Seat(each.session, each.watchers) for each in ledgers], []
    loop = Loop(ledgers[0], Controller(seats, link), link)
    try:
        with loop:
            loop.run()
    except (RunFailed, RunInterrupted) as stopped:
        cut_short = [f"The walk ended early: {stopped.result.summary['error']}"]
    summaries, air_s = [], max(each.session.air_s or 0 for each in ledgers)
    for ledger, seat in zip(ledgers, seats, strict=True):
        nothing = None if ledger.session.tracked else f"Nothing was tracked: {ledger.tally.why_nothing()}"
        result = ledger.result(LinkCounts(), loop.seconds, str(seat.failure or "") or nothing)
        turns = result.summary["frames_received"] - result.summary["probes"]
        own = {"warnings": result.summary["warnings"] + cut_short, "turns_per_s": turns / air_s if air_s else None}
        summaries.append(result.summary | curves_of(result) | own)
    return summaries
