"""The simulator's options, and opening it."""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.driver import Driver, RadioOptions, Setup, Traits
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.capturing import CapturingFrontEnd, for_captures
from drivers.radios.simulator.captures import SimulatedRadio
from drivers.radios.simulator.converter import Converter
from drivers.radios.simulator.soundings import SimulatedSoundings
from drivers.radios.simulator.stream import SimulatedFrontEnd
from drivers.support.errors import require
from drivers.support.keys import Count, Decibels
from drivers.support.limits import check_sounding
from drivers.waveform.ofdm.srs import Srs
from drivers.waveform.ofdm.wifi import SPACING_HZ, long_field
from drivers.waveform.options import WaveformTable
from drivers.waveform.pilots import pilots_digest
from drivers.waveform.subcarriers import Subcarriers
from drivers.world.air import Air, Emission
from drivers.world.impairments import ImpairmentsTable
from drivers.world.scene import World

_CAPTURE_RATE_HZ = 3e6
_SOUNDING_PERIOD_S = 5e-3


class SimulatorOptions(RadioOptions):
    subarrays: bool = False
    phase_bits: Annotated[Count, Field(le=24)] | None = None
    phase_only: bool = False
    gain_levels_db: list[Decibels] | None = Field(default=None, min_length=1)


def _traits(_: object, has_waveform: bool, impairments: ImpairmentsTable) -> Traits:
    unaligned = (
        impairments.dead_time_s
        or impairments.frequency_offset_hz
        or impairments.chain_delays
        or impairments.clock_offset_ppm
    )
    return Traits(simulated=True, takes_captures=bool(has_waveform or unaligned), repeatable=True)


def _limits(options: SimulatorOptions, elements: int, chains: int, converter: Converter) -> WeightLimits:
    levels = None
    if options.gain_levels_db:
        levels = np.append(0, np.unique(10 ** ((np.array(options.gain_levels_db) - max(options.gain_levels_db)) / 20)))
    return WeightLimits(
        chain_of_element=np.arange(elements) * chains // elements if options.subarrays else None,
        phase_steps=options.phase_bits and 2**options.phase_bits,
        gain_levels=levels,
        phase_only=options.phase_only,
        bounded=converter != Converter(),
    )


def _described(setup: Setup, world: World, rate_hz: float | None, captures: bool) -> tuple[Capabilities, Converter]:
    options, impairments, geometry = setup.options, setup.impairments, world.geometry
    elements = len(world.response)
    chains = elements if setup.every_element else options.chains or setup.group_chains or elements
    require(
        chains <= elements,
        f"frontend.chains is {chains}, but the array has {elements} elements. Set it to {elements} or fewer.",
    )
    converter = Converter(impairments.chain_noise, impairments.adc_bits, impairments.adc_full_scale)
    capabilities = Capabilities(
        elements=elements,
        chains=chains,
        geometry=geometry,
        limits=WeightLimits(bounded=converter != Converter())
        if setup.every_element
        else _limits(options, elements, chains, converter),
        pilot_amplitude=world.amplitude,
        pilots_digest=pilots_digest(setup.pilots(captures)),
        chain_noise=converter.noise + converter.rounding_noise,
        symbol_rate_hz=rate_hz,
        length=world.length,
        settings={"driver": "sim"} | ({"carrier_hz": geometry.carrier_hz} if geometry else {}),
        warnings=world.warnings,
    )
    return capabilities, converter


def _open_sounded(setup: Setup, geometry: Geometry | None) -> FrontEnd:
    table, impairments, users = setup.ofdm, setup.impairments, setup.users
    for key in ("adc_full_scale", "chain_delays"):
        require(not getattr(impairments, key), f"impairments.{key} needs samples, and soundings have none. Remove it.")
    srs = Srs(table, users, None) if setup.sounding == "srs" else None
    own = srs.subcarriers if srs else Subcarriers(long_field(table.bandwidth_hz or 20e6)[0] * SPACING_HZ)
    spacing_hz = srs.spacing_hz if srs else SPACING_HZ
    rate_hz = spacing_hz * 2 ** math.ceil(math.log2(max(2 * abs(own.offsets_hz).max() / spacing_hz, 64)))
    check_sounding(users, len(own), geometry.elements if geometry else 1)
    world = setup.world(geometry, rate_hz, own.offsets_hz)
    drifts = impairments.frequency_offset_hz or impairments.clock_offset_ppm or world.tracked[0].oscillators
    coherent = not drifts and bool(srs) if setup.options.coherent is None else setup.options.coherent
    capabilities = _described(setup, world, rate_hz, True)[0].of_soundings(own.offsets_hz, own.span_s, users, coherent)
    period = round((table.period_s or impairments.dead_time_s or _SOUNDING_PERIOD_S) * rate_hz)
    require(period >= capabilities.shortest_dwell, "ofdm.period_s is shorter than a sounding. Raise it.")
    return SimulatedSoundings(world, capabilities, srs, period)


def _open(setup: Setup) -> FrontEnd:
    options, impairments, geometry = setup.options, setup.impairments, setup.geometry()
    require(
        impairments.adc_full_scale or not impairments.adc_bits,
        "impairments.adc_bits needs impairments.adc_full_scale, where one element's noise has an rms of 1.",
    )
    if setup.sounding:
        return _open_sounded(setup, geometry)
    require(options.coherent is None, 'frontend.coherent is for soundings. Remove it, or set link.pilots = "srs".')
    captures = _traits(options, bool(setup.waveform or setup.pilotless), impairments).takes_captures
    waveform, rate_hz = setup.waveform_or(WaveformTable()), options.sample_rate_hz
    if captures:
        rate_hz = (rate_hz or _CAPTURE_RATE_HZ) / waveform.samples_per_symbol
    world = setup.world(geometry, rate_hz)
    capabilities, converter = _described(setup, world, rate_hz, captures)
    if not captures:
        return SimulatedFrontEnd(world, capabilities, converter)
    receiver = setup.receiver(waveform, rate_hz, geometry.carrier_hz if geometry else options.carrier_hz)
    sent = replace(receiver.waveform, samples_per_symbol=math.ceil(waveform.samples_per_symbol))
    symbols = setup.sent.period or 1
    shaped = sent.shape(setup.sent.symbols(0, symbols))
    emissions: list[Emission | None] = [
        Emission(period, symbols / (1 + 1e-6 * impairments.clock_offset_ppm), offset / rate_hz)
        for period, offset in zip(shaped, impairments.offsets_hz(len(shaped)), strict=True)
    ]
    air = Air(world, receiver.waveform, impairments.delays(capabilities.chains))
    capabilities = replace(
        for_captures(capabilities, receiver),
        chain_noise=converter.noise + converter.rounding_noise / receiver.waveform.samples_per_symbol,
    )
    radio = SimulatedRadio(air, emissions, impairments.dead_time_s * rate_hz, converter)
    return CapturingFrontEnd(radio, receiver, capabilities)


DRIVER = Driver(_open, _traits, check=lambda setup: _open(setup).close())
