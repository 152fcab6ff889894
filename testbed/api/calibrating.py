"""Calibrating the front end that an experiment describes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.elements import measure_array
from calibration.grouping import group_users, propose_groups
from calibration.measure import SweepOptions, measure_statistics, measure_users
from calibration.snapshots import covariances_from_snapshots
from calibration.statistics import GroupStatistics, Statistics
from calibration.store import Calibration
from drivers.array.geometry import unit_vectors
from drivers.frontend import FrontEnd
from drivers.support.errors import EndOfStream, InputError, RadioError, UselessRecording, blaming, require
from drivers.support.numerics import adjoint, raise_eigenvalues
from drivers.waveform.pilots import Pilots
from testbed.api.running import Progress, Source, link_to, one_blas_thread
from testbed.assembly import scene
from testbed.assembly.estimators import settle
from testbed.assembly.frontends import open_corrected
from testbed.assembly.statistics import stated_fading
from testbed.assembly.world import rays_carrier_hz
from testbed.estimation.paper import PaperEstimator
from testbed.experiment.loading import Settings, as_document, load_experiment
from testbed.experiment.schema import Experiment
from testbed.loop.controller import Controller, Seat
from testbed.loop.results import Result
from testbed.loop.session import Session

_FOLLOWED_SHRINKAGE = 0.02  # about what a follower leaves unexplained


@contextmanager
def measuring(experiment: Experiment) -> Iterator[FrontEnd]:
    """Open the front end. What is known to be wrong with it is the likeliest cause of a failure, and is told too."""
    with closing(open_corrected(experiment)) as front_end:
        try:
            yield front_end
        except (RadioError, EndOfStream) as error:
            kind = UselessRecording if experiment.from_file else type(error)
            raise kind(" ".join([*front_end.capabilities.warnings, str(error)])) from error


def _swept_pilots(experiment: Experiment, front_end: FrontEnd) -> list[Pilots]:
    capabilities = front_end.capabilities
    require(capabilities.subcarriers_hz is None, "statistics are measured with single-carrier pilots, not soundings.")
    require(
        capabilities.contiguous or len(experiment.tracked) == 1, "on captures, statistics are measured for one group."
    )
    return scene.pilots_of(experiment, not capabilities.contiguous)


def _options(experiment: Experiment, progress: Progress | None) -> SweepOptions:
    table = experiment.calibration
    options = SweepOptions(
        rounds=table.rounds, max_wait_s=table.max_wait_s, method=table.method, shrinkage=experiment.statistics.shrinkage
    )
    return replace(options, progress=progress) if progress else options


def calibrate_statistics(
    experiment: Source, settings: Settings = (), *, progress: Progress | None = None
) -> Calibration:
    """Measure the covariances, told only each tracked group's users and taps; then the fading, unless it is stated."""
    experiment = load_experiment(load_experiment(experiment, settings, to_run=False), {"statistics.file": None})
    with one_blas_thread(), blaming(experiment.source), measuring(experiment) as front_end:
        pilots = _swept_pilots(experiment, front_end)
        taps = [group.tap_count for group in experiment.tracked]
        calibration = measure_statistics(front_end, pilots or None, taps, _options(experiment, progress))
        assert calibration.statistics
        statistics = _with_fading(experiment, front_end, replace(calibration.statistics, fading=None))
        return replace(
            calibration, statistics=statistics, warnings=(*front_end.capabilities.warnings, *calibration.warnings)
        )


def _with_fading(experiment: Experiment, front_end: FrontEnd, statistics: Statistics) -> Statistics:
    """Track for a while, which fits the fading by likelihood. A source that has run out leaves that to each run."""
    capabilities = front_end.capabilities
    if fading := stated_fading(experiment, capabilities, statistics):
        return replace(statistics, fading=fading)
    brief = {
        "tracker.model": "statistics",
        "tracker.beams": "adaptive",
        "tracker.score": False,
        "tracker.cycle": False,
        "tracker.probe_share": 0,
        "statistics.refresh": False,
        "tracker.options": None,
        "tracker.duration_s": np.inf,
    }
    settled = settle(load_experiment(experiment, brief), capabilities)
    session = Session(settled, capabilities, statistics, scene.pilots_of(settled, not capabilities.contiguous))
    estimator = session.groups[0].estimator
    assert isinstance(estimator, PaperEstimator)
    for _ in Controller([Seat(session, [])], link_to(front_end)).frames(
        lambda: estimator.fading is not None or session.frames - session.tracked / session.block > 1000
    ):
        pass
    return replace(statistics, fading=estimator.fading)


def _placed(experiment: Experiment, azimuth_deg: float, elevation_deg: float) -> dict[str, object]:
    """Return the keys that stand the first tracked user in a direction, with no echoes."""
    source, groups = experiment.tracked[0], as_document(experiment)["group"]
    own = groups[experiment.group.index(source)]
    for key in ("profile", "taps", "rays", "route_m", "cdl", "shadow_s", "sectors", "drift_deg"):
        own.pop(key, None)
    toward = unit_vectors(azimuth_deg, elevation_deg)[0]
    if not source.walks or toward[0] < 0.01:  # a room's elements hear nothing from behind
        own["sectors"] = [[azimuth_deg] * 2 + [elevation_deg] * 2]
        return {"group": groups} | ({"channel.alpha": 1.0, "channel.fading": None} if source.walks else {})
    own["route_m"] = [[(50 + 40 * toward).tolist()]] * source.users
    return {
        "group": [each for each in groups if each is own or "route_m" not in each],
        "room": {"size_m": [100.0] * 3, "array_m": [50.0] * 3, "reflection": 0.0, "wavefront": "plane"},
        "frontend.carrier_hz": experiment.frontend.carrier_hz or rays_carrier_hz(experiment),
    }


def before_a_source(experiment: Experiment, azimuth_deg: float, elevation_deg: float) -> Experiment:
    """Return the experiment with its elements as they are, and in a simulated world with its source in place."""
    require(
        experiment.link.pilots != "reference",
        f"{experiment.source}: calibrating the array needs pilots, not a reference channel. Change link.pilots.",
    )
    changes: dict[str, object] = dict.fromkeys(("array.calibration", "array.pattern", "statistics.file", "data"))
    changes |= _placed(experiment, azimuth_deg, elevation_deg) if experiment.simulated else {}
    return load_experiment(experiment, changes)


def source_pilots(experiment: Experiment) -> Pilots | None:
    groups = scene.pilots_of(experiment)[: None if experiment.takes_captures else 1]
    return Pilots.together(groups) if groups else None


def calibrate_array(experiment: Source, settings: Settings = ()) -> Calibration:
    """Measure the elements from a source at `calibration.azimuth_deg`.

    In a simulated or emulated world the first tracked user is put there, as a person would place the antenna.
    """
    experiment = load_experiment(experiment, settings, to_run=False)
    table, source = experiment.calibration, experiment.tracked[0]
    sector = source.sectors[0] if source.sectors and len(source.sectors) == 1 else None
    narrow = (sector[0] + sector[1]) / 2 if sector and sector[1] - sector[0] <= 2 else 0.0
    azimuth_deg = narrow if table.azimuth_deg is None else table.azimuth_deg
    experiment = before_a_source(experiment, azimuth_deg, table.elevation_deg)
    with one_blas_thread(), blaming(experiment.source), measuring(experiment) as front_end:
        return measure_array(front_end, source_pilots(experiment), azimuth_deg, table.elevation_deg)


def calibrate_groups(
    experiment: Source, settings: Settings = (), *, progress: Progress | None = None
) -> tuple[list[list[int]], str]:
    """Measure every tracked user alone. Returns the users of each proposed group, from 0, and the [[group]] tables."""
    experiment = load_experiment(experiment, settings)
    with one_blas_thread(), blaming(experiment.source), measuring(experiment) as front_end:
        pilots = _swept_pilots(experiment, front_end)
        require(pilots, "grouping needs pilots, not a reference channel. Change link.pilots.")
        options = _options(experiment, progress)
        covariances = measure_users(
            front_end,
            pilots,
            [group.tap_count for group in experiment.tracked],
            replace(options, rounds=options.rounds or 40),
        )
        groups = group_users(covariances)
        return groups, propose_groups(covariances, groups, front_end.capabilities.geometry)


def statistics_from_run(run: Result | str | Path) -> Calibration:
    """Return the covariances of the channels that a run followed, and the interference that it learned."""
    result = run if isinstance(run, Result) else Result.load(run)
    groups, interferences = [], []
    with one_blas_thread(), blaming("The run" if isinstance(run, Result) else run):
        for name, group in result.groups.items():
            factor, floor, amplitude = group.interference_factor, group.noise_floor, group.pilot_amplitude
            require(group.subcarriers_hz is None, "it took soundings, and statistics are for single-carrier pilots.")
            if factor is None or floor is None or amplitude is None:
                raise InputError('it was given its statistics, and learned none. Run with tracker.model = "follow".')
            require(group.summary["acquired_at"] is not None, f"{name} was never found, so nothing was learned of it.")
            snapshots = group.channel[group.symbol >= group.summary["acquired_at"]].astype(complex)
            shrinkage = result.experiment.statistics.shrinkage
            taps, _ = covariances_from_snapshots(
                snapshots, shrinkage=_FOLLOWED_SHRINKAGE if shrinkage is None else shrinkage
            )
            groups.append(GroupStatistics(snapshots.shape[1], taps))
            interferences.append((float(floor), factor @ adjoint(factor), float(amplitude)))
    noise_floor, others, pilot_amplitude = interferences[0]
    # To the first group the other tracked ones were interference, and the statistics list them apart.
    others = raise_eigenvalues(others - sum(each.received(pilot_amplitude) for each in groups[1:]))
    interference = others + noise_floor * np.eye(len(others))
    statistics = Statistics(tuple(groups), interference, noise_floor, pilot_amplitude, rank_cut=1e-5)
    return Calibration(elements=len(others), geometry=result.geometry, statistics=statistics)
