"""Building the simulated world."""

from collections.abc import Callable

import numpy as np

from drivers.array.geometry import Geometry, unit_vectors
from drivers.support.errors import blaming, require
from drivers.support.limits import MAX_STATES
from drivers.support.numerics import RealArray
from drivers.waveform.options import WaveformTable
from drivers.world.cdl import cdl_rays
from drivers.world.fading import FadingProcess, GaussMarkov, Jakes, Trace
from drivers.world.rays import read_rays
from drivers.world.room import trace_room
from drivers.world.scene import Drift, Scatter, World, fading_scatter
from drivers.world.traces import read_trace
from drivers.world.walk import Walk, Walker
from testbed.assembly import scene
from testbed.assembly.scene import usual_capture
from testbed.experiment.schema import Experiment, Group


def build_world(
    experiment: Experiment,
    geometry: Geometry | None,
    symbol_rate_hz: float | None,
    subcarriers_hz: RealArray | None = None,
) -> World:
    # The front end tells others its geometry, and must not tell them the true pattern.
    channel, told, geometry = experiment.channel, geometry, experiment.impairments.patterned(geometry, experiment.seed)
    require(
        geometry or channel.trace,
        "the simulator needs an array. Give array.elements, array.rows and array.columns, or array.positions.",
    )
    # Each part draws from a stream of its own, so that changing one leaves the others' luck as it was.
    noise, errors, *fades, jitter = map(
        np.random.default_rng, np.random.SeedSequence(experiment.seed).spawn(3 + len(experiment.group))
    )
    pilots, groups, length = iter(scene.sent_by_users(experiment)), [], None
    warnings: list[str] = []
    coupling = experiment.impairments.coupling(geometry)
    ending = "The channel trace has ended."
    for group, random in zip(experiment.group, fades, strict=True):
        if group.track and channel.trace:
            require(len(experiment.tracked) == 1, "channel.trace is one group's channel. Track only that group.")
            scatter, ends, warnings = _traced(experiment, group, geometry)
            length = min(ends, length or ends)
        elif group.walks:
            with blaming(f"group {group.name!r}"):
                walk = _walk(experiment, group, geometry, symbol_rate_hz, random, subcarriers_hz)
            scatter = _on_elements(group, geometry.elements if geometry else 0, walk)
            if walk.length is not None and walk.length < (length or np.inf):
                length, ending = walk.length, "The walk has ended."
        else:
            require(
                group.sectors,
                f"group {group.name!r} has no sectors, so the simulator cannot place it. "
                "Give sectors, rays, route_m, cdl or channel.trace.",
            )
            process = (
                _process(experiment, symbol_rate_hz, random) if group.track or channel.interference == "users" else None
            )
            scatter = fading_scatter(scene.tap_factors(group, geometry), group.users, process)
        scatter.pilots, scatter.appears_at = next(pilots) if group.track else None, group.appears_at
        if group.drift_deg and geometry and group.sectors:
            centres = [(sector[0] + sector[1]) / 2 for sector in group.sectors]
            scatter.drift = Drift(geometry, centres, group.drift_deg, group.drift_at, group.drift_symbols)
        if group.track:
            scatter.oscillators = experiment.impairments.oscillators(group.users, symbol_rate_hz, jitter.spawn(1)[0])
        if coupling is not None:
            scatter.couple(coupling)
        groups.append(scatter)
    response = experiment.impairments.response(len(groups[0].factors[0]), errors)
    return World(groups, scene.pilot_amplitude(experiment), response, noise, told, length, tuple(warnings), ending)


def _traced(experiment: Experiment, group: Group, geometry: Geometry | None) -> tuple[Scatter, int, list[str]]:
    assert experiment.channel.trace
    with blaming("channel.trace"):
        snapshots, warnings = read_trace(experiment.channel.trace, group.users, group.tap_count)
    elements = snapshots.shape[3]
    require(
        not geometry or geometry.elements == elements,
        f"channel.trace has {elements} elements, but [array] does not. Correct one of them.",
    )
    trace = Trace(snapshots.reshape(len(snapshots), group.users, -1), experiment.channel.symbols_per_snapshot)
    return _on_elements(group, elements, trace), trace.length, warnings


def _on_elements(group: Group, elements: int, process: FadingProcess) -> Scatter:
    factor = 10 ** (group.power_db / 20) * np.eye(elements, dtype=complex)
    return Scatter(group.users, [factor] * group.tap_count, process)


def rays_carrier_hz(experiment: Experiment) -> float | None:
    """Return the carrier that a simulated world's rays were traced at, if it has any."""
    files = [file for group in experiment.group for file in group.rays_files] if experiment.simulated else []
    with blaming("group.rays"):
        return read_rays(files[0]).carrier_hz if files else None


def _walk(
    experiment: Experiment,
    group: Group,
    geometry: Geometry | None,
    symbol_rate_hz: float | None,
    random: np.random.Generator,
    subcarriers_hz: RealArray | None,
) -> Walk:
    require(geometry, "paths need a geometry. Give array.elements, array.rows and array.columns, or array.positions.")
    require(symbol_rate_hz, "a walk takes seconds, so it needs a rate. Give frontend.sample_rate_hz.")
    assert geometry and symbol_rate_hz
    paths = [read_rays(file) for file in group.rays_files]
    for file, rays in zip(group.rays_files, paths, strict=True):
        require(
            abs(rays.carrier_hz / geometry.carrier_hz - 1) < 0.01,
            f"{file} was traced at {rays.carrier_hz:g} Hz, but the carrier is {geometry.carrier_hz:g} Hz. "
            "Remove frontend.carrier_hz, or trace at that carrier.",
        )
    if room := experiment.room:
        paths += [trace_room(room, route, group.speed_m_s, geometry) for route in group.routes]
    if group.cdl:
        for heading_deg in random.uniform(0, 360, group.users):
            velocity = group.speed_m_s * unit_vectors(heading_deg, 0)[0]
            paths.append(cdl_rays(group.cdl, group.delay_spread_s, velocity, geometry.carrier_hz, random))
    rolloff, table = (experiment.waveform or WaveformTable()).rolloff, experiment.tracker
    walkers = [
        Walker(rays, geometry, group.tap_count, symbol_rate_hz, rolloff, group.shadow_s, subcarriers_hz)
        for rays in paths
    ]
    run_s = table.duration_s or (table.symbols or np.inf) / symbol_rate_hz
    if experiment.sounded and not table.duration_s:
        run_s = np.inf
    elif experiment.takes_captures and table.symbols and not table.duration_s:
        run_s += table.symbols / (table.block or usual_capture(experiment)) * experiment.impairments.dead_time_s
    return Walk(walkers, symbol_rate_hz, run_s)


def _process(
    experiment: Experiment, symbol_rate_hz: float | None, random: np.random.Generator
) -> Callable[[tuple[int, int]], FadingProcess]:
    channel = experiment.channel
    alpha = channel.alpha or scene.stated_alpha(experiment, symbol_rate_hz)
    if channel.fading == "jakes":
        require(channel.doppler, 'channel.fading = "jakes" needs channel.doppler, in cycles a symbol.')
    else:
        require(
            alpha, "the simulated channel needs a speed. Give link.alpha, or channel.alpha to keep it from the tracker."
        )

    def process(shape: tuple[int, int]) -> FadingProcess:
        require(
            shape[0] * shape[1] <= MAX_STATES,
            f"a group has {shape[0] * shape[1]} states, above the limit of {MAX_STATES}. "
            "Narrow its sectors, or give it fewer users.",
        )
        return (
            Jakes(channel.doppler or 0, shape, random)
            if channel.fading == "jakes"
            else GaussMarkov(alpha or 1, shape, random)
        )

    return process
