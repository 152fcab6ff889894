"""Building the simulated world."""

from collections.abc import Callable

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.errors import blaming, require
from drivers.support.limits import MAX_STATES
from drivers.world.fading import FadingProcess, GaussMarkov, Jakes, Trace
from drivers.world.scene import Drift, Scatter, World, fading_scatter
from drivers.world.traces import read_trace
from testbed.assembly import scene
from testbed.experiment.schema import Experiment, Group


def build_world(experiment: Experiment, geometry: Geometry | None, symbol_rate_hz: float | None) -> World:
    channel = experiment.channel
    require(
        geometry or channel.trace,
        "the simulator needs an array. Give array.elements, array.rows and array.columns, or array.positions.",
    )
    # Each part draws from a stream of its own, so that changing one leaves the others' luck as it was.
    noise, errors, *fades = map(
        np.random.default_rng, np.random.SeedSequence(experiment.seed).spawn(2 + len(experiment.group))
    )
    pilots, groups, length = iter(scene.pilots_of(experiment)), [], None
    warnings: list[str] = []
    for group, random in zip(experiment.group, fades, strict=True):
        if group.track and channel.trace:
            require(len(experiment.tracked) == 1, "channel.trace is one group's channel. Track only that group.")
            scatter, length, warnings = _traced(experiment, group, geometry)
        else:
            require(
                group.sectors,
                f"group {group.name!r} has no sectors, so the simulator cannot place it. "
                "Give sectors, or channel.trace.",
            )
            process = (
                _process(experiment, symbol_rate_hz, random) if group.track or channel.interference == "users" else None
            )
            scatter = fading_scatter(scene.tap_covariances(group, geometry), group.users, process)
        scatter.pilots, scatter.appears_at = next(pilots) if group.track else None, group.appears_at
        if group.drift_deg and geometry and group.sectors:
            centres = [(sector[0] + sector[1]) / 2 for sector in group.sectors]
            scatter.drift = Drift(geometry, centres, group.drift_deg, group.drift_at, group.drift_symbols)
        groups.append(scatter)
    response = experiment.impairments.response(len(groups[0].factors[0]), errors)
    return World(groups, scene.pilot_amplitude(experiment), response, noise, geometry, length, tuple(warnings))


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
    factor = 10 ** (group.power_db / 20) * np.eye(elements, dtype=complex)
    return Scatter(group.users, [factor] * group.tap_count, trace), trace.length, warnings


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
