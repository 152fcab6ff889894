"""An experiment's estimators, for a front end that has been opened."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from calibration.statistics import Statistics
from drivers.frontend import Capabilities
from drivers.support.errors import require
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilots import Pilots
from testbed.assembly.scene import usual_capture
from testbed.assembly.statistics import stated_fading
from testbed.estimation.estimator import Assignment, Estimator
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.paper import PaperOptions
from testbed.estimation.plugged_in import PluggedInEstimator
from testbed.estimation.setup import TrackerSetup
from testbed.estimation.sounders import PilotSounder, ResponseSounder, Sounder
from testbed.experiment.rules import check_following
from testbed.experiment.schema import Experiment
from testbed.support.plugins import estimator_named

_PROBE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class TrackedGroup:
    name: str
    chains: slice
    sounder: Sounder
    estimator: Estimator
    capabilities: Capabilities  # of its own chains

    @property
    def pilots(self) -> Pilots | None:
        return self.sounder.signal.pilots


def settle(experiment: Experiment, capabilities: Capabilities) -> Experiment:
    """Return the experiment with the defaults that depend on the front end filled in, and checked against it."""
    check_following(experiment)
    settled = experiment.model_copy(deep=True)
    table, frontend, elements = settled.tracker, settled.frontend, capabilities.elements
    if table.adapt_block is None and settled.tracker_name == "follow":
        table.adapt_block = not table.block
    streaming = min(63, settled.data.training or 20 if settled.data else 63) if settled.follows else 5
    capture = min(usual_capture(settled), capabilities.length or 1 << 30)
    if sounded := capabilities.subcarriers_hz is not None:
        _settle_soundings(settled, capabilities)
    require(
        sounded or not settled.sounded,
        "the front end gives no soundings. Give a node the same link.pilots, and let a driver return raw IQ.",
    )
    table.block = table.block or max(streaming if capabilities.contiguous else capture, capabilities.shortest_dwell)
    require(
        table.block >= capabilities.shortest_dwell,
        f"tracker.block is {table.block}, but this front end holds a beam for {capabilities.shortest_dwell} symbols or "
        "more. Raise it.",
    )
    if table.duration_s:
        require(
            capabilities.symbol_rate_hz or table.duration_s == np.inf,
            "tracker.duration_s needs a symbol rate. Give frontend.sample_rate_hz, or tracker.symbols instead.",
        )
        table.symbols = None
    elif not (table.symbols or capabilities.length) and (walk_ends(settled) or settled.frontend.driver == "recording"):
        table.duration_s = np.inf
    else:
        table.symbols = (
            table.symbols
            or capabilities.length
            or 2000 * (table.block if sounded else min(table.block, 400 if settled.pilotless else 50))
        )
    usual = 8 if settled.link.pilots == "reference" else int(np.clip(630 // table.block, 2, 126))
    if settled.follows and not sounded:
        usual = _settle_following(settled, capabilities)
    table.lookahead = table.lookahead or (usual if capabilities.contiguous else 1)
    if table.probe_share is None:  # the simulator has its truth, also behind a node
        table.probe_share = 0.0 if table.cycle or capabilities.settings.get("driver") == "sim" else _PROBE_SHARE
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


def _settle_soundings(experiment: Experiment, capabilities: Capabilities) -> None:
    assert capabilities.subcarriers_hz is not None
    sent, users = (
        capabilities.shortest_dwell // len(capabilities.subcarriers_hz),
        sum(each.users for each in experiment.tracked),
    )
    require(experiment.follows and not experiment.data, 'the node gives soundings. Set link.pilots = "srs" here too.')
    require(sent == users, f"the front end sounds {sent} users, but {users} are tracked here. Make the two agree.")
    experiment.tracker.block = capabilities.shortest_dwell


def walk_ends(experiment: Experiment) -> bool:
    """Whether a simulated user comes to the end of a route. On captures, nobody knows after how many symbols."""
    moving = (group for group in experiment.group if group.speed_m_s)
    return experiment.simulated and any(np.ptp(route, axis=0).any() for group in moving for route in group.routes)


def _settle_following(experiment: Experiment, capabilities: Capabilities) -> int:
    """Lengthen a block that cannot tell the users and taps apart, and return the usual lookahead."""
    table, unknowns = experiment.tracker, max(group.users * group.tap_count for group in experiment.tracked)
    assert table.block
    if table.block < 2 * unknowns + 2:
        table.block *= -(-(2 * unknowns + 2) // table.block)
    if data := experiment.data:
        training = data.training or (20 if capabilities.contiguous else 21)
        least = unknowns + max(group.tap_count for group in experiment.tracked) + 1
        require(
            training >= least or not capabilities.contiguous,
            f'data.training is {training}, but tracker.model = "{experiment.tracker_name}" needs {least} for these '
            "users and taps.",
        )
    if experiment.tracker_name != "follow":
        return 1
    if table.adapt_lookahead is None:
        # Data, and a plug-in's design, need beams that match the channel as it is now.
        table.adapt_lookahead = not (table.lookahead or experiment.data) and table.beams == "adaptive"
    return int(np.clip(2016 // table.block, 2, 32))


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


def _paper_options(experiment: Experiment, capabilities: Capabilities, statistics: Statistics) -> PaperOptions:
    table, refresh = experiment.tracker, experiment.statistics.refresh
    require(
        not refresh or (capabilities.geometry and len(experiment.tracked) == 1),
        "statistics.refresh needs the array's geometry and one tracked group.",
    )
    return PaperOptions(
        beams=table.beams,
        block=table.block or 1,
        symbols=table.symbols or int(min((table.duration_s or 0) * (capabilities.symbol_rate_hz or 1), 1 << 40)),
        seed=experiment.seed,
        fading=stated_fading(experiment, capabilities, statistics),
        smooth=experiment.link.fading == "smooth",
        rank_cut=table.rank_cut or statistics.rank_cut,
        cycle=table.cycle,
        long_dwell=table.long_dwell,
        every_block=table.estimates == "block",
        refresh_share=experiment.statistics.refresh_share if refresh else None,
        decision_directed=bool(experiment.data and experiment.data.decision_directed),
    )


def _own_part(capabilities: Capabilities, chains: slice) -> Capabilities:
    limits = capabilities.limits
    if limits.chain_of_element is not None:
        limits = replace(limits, chain_of_element=limits.chain_of_element - chains.start)
    return replace(capabilities, chains=chains.stop - chains.start, limits=limits)


def sounder_for(capabilities: Capabilities, signal: KnownSignal, users: int, rolloff: float) -> Sounder:
    """Behind this, nothing asks whether a run has taps or subcarriers."""
    if capabilities.subcarriers_hz is None:
        return PilotSounder(signal, users, capabilities, rolloff)
    return ResponseSounder(users, capabilities)


def tracked_groups(
    experiment: Experiment, capabilities: Capabilities, statistics: Statistics | None, pilots: list[Pilots]
) -> list[TrackedGroup]:
    """`experiment` has been settled. Only the paper's tracker has statistics."""
    groups = []
    for index, (group, chains) in enumerate(
        zip(experiment.tracked, chain_shares(experiment, capabilities), strict=True)
    ):
        name, own = group.name or "", _own_part(capabilities, chains)
        signal = KnownSignal(pilots[index] if pilots else None, group.tap_count, capabilities.pilot_amplitude)
        rolloff = (
            Parameters.from_options(experiment.tracker.options or {}).rolloff
            if experiment.tracker_name == "follow"
            else 0
        )
        sounder = sounder_for(own, signal, group.users, rolloff)
        estimator: Estimator
        table, kind = experiment.tracker, estimator_named(experiment.tracker_name)
        setup = TrackerSetup(
            elements=own.elements,
            chains=own.chains,
            users=group.users,
            taps=sounder.signal.taps,
            block=table.block or 1,
            geometry=own.geometry,
            symbol_rate_hz=own.symbol_rate_hz,
            subarrays=own.limits.chain_of_element is not None,
            captures=not own.contiguous,
            coherent=own.keeps_phase,
            subcarriers_hz=own.subcarriers_hz,
            delay_span_s=own.delay_span_s,
            seed=experiment.seed + index,
            options=copy.deepcopy(table.options or {}),
        )
        assignment = Assignment(name, setup, own, sounder, table.beams, bool(table.adapt_block))
        if statistics is not None:
            estimator = kind(name, own, signal, statistics, index, _paper_options(experiment, own, statistics))
        elif experiment.tracker_name == "follow":
            estimator = kind(assignment)
        else:
            estimator = PluggedInEstimator(experiment.tracker_name, kind, assignment)
        groups.append(TrackedGroup(name, chains, sounder, estimator, own))
    return groups
