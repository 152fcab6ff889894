"""Building the simulated world and the simulated front end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.capturing import CapturingFrontEnd
from drivers.radios.simulator.converter import Converter
from drivers.radios.simulator.stream import SimulatedFrontEnd
from drivers.support.errors import blaming, require
from drivers.support.limits import MAX_STATES
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.pilots import pilots_digest
from drivers.waveform.pulse import Waveform
from drivers.world.air import Air, Emission, SimulatedRadio
from drivers.world.fading import FadingProcess, GaussMarkov, Jakes, Trace
from drivers.world.scene import Drift, Scatter, World, fading_scatter
from drivers.world.traces import read_trace
from testbed.assembly import scene
from testbed.experiment.schema import Experiment, Group


def build_world(experiment: Experiment, geometry: Geometry | None) -> World:
    channel = experiment.channel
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
            process = _process(experiment, random) if group.track or channel.interference == "users" else None
            scatter = fading_scatter(scene.tap_covariances(group, geometry), group.users, process)
        scatter.pilots, scatter.appears_at = next(pilots) if group.track else None, group.appears_at
        if group.drift_deg and geometry and group.sectors:
            centres = [(sector[0] + sector[1]) / 2 for sector in group.sectors]
            scatter.drift = Drift(geometry, centres, group.drift_deg, group.drift_at, group.drift_symbols)
        groups.append(scatter)
    response = _response(experiment, len(groups[0].factors[0]), errors)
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


def _process(experiment: Experiment, random: np.random.Generator) -> Callable[[tuple[int, int]], FadingProcess]:
    channel = experiment.channel
    alpha = channel.alpha or scene.stated_alpha(experiment, scene.symbol_rate_hz(experiment))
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


def _response(experiment: Experiment, elements: int, random: np.random.Generator) -> ComplexArray:
    impairments = experiment.impairments

    def drawn(key: str) -> RealArray:
        value, spread = getattr(impairments, key), random.standard_normal(elements)
        require(
            not isinstance(value, list) or len(value) == elements,
            f"impairments.{key} must be one rms value, or a list of {elements}.",
        )
        return np.array(value) if isinstance(value, list) else value * spread

    response = 10 ** (drawn("element_gain_db") / 20) * np.exp(1j * np.radians(drawn("element_phase_deg")))
    require(
        max(impairments.dead_elements, default=0) < elements,
        f"impairments.dead_elements count from 0 to {elements - 1}.",
    )
    response[impairments.dead_elements] = 0
    return response


def frequency_offsets_hz(experiment: Experiment) -> list[float]:
    offsets, users = experiment.impairments.frequency_offset_hz, experiment.tracked[0].users
    require(
        not isinstance(offsets, list) or len(offsets) == users,
        f"impairments.frequency_offset_hz must be one value, or a list of {users}.",
    )
    return offsets if isinstance(offsets, list) else [offsets] * users


def chain_noise(experiment: Experiment) -> float:
    level_db = experiment.impairments.chain_noise_db
    return 0.0 if level_db is None else 10 ** (level_db / 10)


def build_air(experiment: Experiment, world: World, waveform: Waveform, chains: int) -> Air:
    delays = experiment.impairments.chain_delays
    require(
        delays is None or len(delays) == chains,
        f"impairments.chain_delays must have one value for each of the {chains} chains.",
    )
    return Air(world, waveform, None if delays is None else np.array(delays))


def _limits(experiment: Experiment, elements: int, chains: int, converter: Converter) -> WeightLimits:
    frontend = experiment.frontend
    levels = None
    if frontend.gain_levels_db:
        levels = np.append(
            0, np.unique(10 ** ((np.array(frontend.gain_levels_db) - max(frontend.gain_levels_db)) / 20))
        )
    return WeightLimits(
        chain_of_element=np.arange(elements) * chains // elements if frontend.subarrays else None,
        phase_steps=frontend.phase_bits and 2**frontend.phase_bits,
        gain_levels=levels,
        phase_only=frontend.phase_only,
        bounded=converter != Converter(),
    )


def open_simulator(experiment: Experiment) -> FrontEnd:
    impairments, geometry = experiment.impairments, scene.geometry_of(experiment)
    require(
        geometry or experiment.channel.trace,
        "the simulator needs an array. Give array.elements, array.rows and array.columns, or array.positions.",
    )
    require(
        impairments.adc_full_scale or not impairments.adc_bits,
        "impairments.adc_bits needs impairments.adc_full_scale, where one element's noise has an rms of 1.",
    )
    world = build_world(experiment, geometry)
    elements, full = len(world.response), experiment.tracker.beams == "full"
    shares = [group.chains or 0 for group in experiment.tracked]
    chains = elements if full else experiment.frontend.chains or (sum(shares) if all(shares) else elements)
    require(
        chains <= elements,
        f"frontend.chains is {chains}, but the array has {elements} elements. Set it to {elements} or fewer.",
    )
    converter = Converter(chain_noise(experiment), impairments.adc_bits, impairments.adc_full_scale)
    pilots = scene.pilots_of(experiment)
    capabilities = Capabilities(
        elements=elements,
        chains=chains,
        geometry=geometry,
        limits=WeightLimits(bounded=converter != Converter())
        if full
        else _limits(experiment, elements, chains, converter),
        pilot_amplitude=world.amplitude,
        pilots_digest=pilots_digest(pilots),
        chain_noise=converter.noise + converter.rounding_noise,
        symbol_rate_hz=scene.symbol_rate_hz(experiment),
        length=world.length,
        settings={"driver": "sim"} | ({"carrier_hz": geometry.carrier_hz} if geometry else {}),
        warnings=world.warnings,
    )
    if not experiment.takes_captures:
        return SimulatedFrontEnd(world, capabilities, converter)
    rate = capabilities.symbol_rate_hz or 1.0
    receiver = scene.receiver_of(experiment, pilots[0], rate)
    shaped = receiver.waveform.shape(pilots[0].symbols(0, receiver.period))
    emissions: list[Emission | None] = [
        Emission(period, receiver.period, offset / rate)
        for period, offset in zip(shaped, frequency_offsets_hz(experiment), strict=True)
    ]
    radio = SimulatedRadio(
        build_air(experiment, world, receiver.waveform, chains), emissions, impairments.dead_time_s * rate, converter
    )
    capabilities = replace(
        capabilities,
        contiguous=False,
        shortest_dwell=scene.shortest_capture(receiver),
        rolloff=receiver.waveform.rolloff,
        chain_noise=converter.noise + converter.rounding_noise / receiver.waveform.samples_per_symbol,
    )
    return CapturingFrontEnd(radio, receiver, capabilities)
