"""Making a front end of any IqSource: the lag check, software beams and the receive chain."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.driver import Setup, Traits
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.bands import occupied_bands
from drivers.iq.capturing import CapturingFrontEnd, for_captures
from drivers.iq.clipping import ClippingWatch
from drivers.iq.dc import DcBlocker
from drivers.iq.digital import DigitalFrontEnd, StreamRadio
from drivers.iq.faults import FaultWatch
from drivers.iq.gain_steps import SteadyGain
from drivers.iq.lags import channel_lags, describe_lags
from drivers.iq.mirroring import describe_mirrored, mirrored_channels, refuse_swapped, swapped, swapped_channels
from drivers.iq.slips import InStep
from drivers.iq.soundings import SoundingFrontEnd, receptions_in
from drivers.iq.source import Checked, IqSource, Mapped, Reblocker, Rewound
from drivers.repair.repairing import lag_remedy, repaired
from drivers.support.errors import InputError, require
from drivers.support.numerics import ComplexArray, IntArray
from drivers.waveform.code_phase import code_phase
from drivers.waveform.matched import MARGIN
from drivers.waveform.pilotless import PILOTLESS
from drivers.waveform.sync import Receiver

_LAG_SAMPLES = 16384
_ECHOES_S = 1e-6  # a shorter lag may be an echo's, and only the soundings tell
_READ_AHEAD_S = 0.3  # of a live source, to learn what is usual on it
_SAME_FREQUENCY = 0.005  # relative; so much moves a bearing of 45° by 0.3°


def stream_traits(options: Any, has_waveform: bool, _: object) -> Traits:
    """For a radio that is reached at frontend.address."""
    options.required_address()
    return Traits(takes_captures=has_waveform, raw_iq=True)


def open_iq(setup: Setup, source: IqSource) -> FrontEnd:
    """The source is closed if anything about it is wrong."""
    try:
        return (_assemble_sounded if setup.sounding else _assemble)(setup, source)
    except BaseException:
        source.close()
        raise


def _geometry(setup: Setup, source: IqSource, elements: int, offset_hz: float = 0.0) -> Geometry | None:
    if described := setup.geometry(elements, source.carrier_hz, offset_hz):
        return described
    positions, reference = source.positions_m, setup.reference_channel
    if positions is None or len(positions) != source.channels or not source.carrier_hz:
        return None
    own = positions if reference is None else np.delete(positions, reference, axis=0)
    return Geometry(own, source.carrier_hz + offset_hz)


def _signal_offset(setup: Setup, source: IqSource, head: ComplexArray, rate_hz: float | None) -> float:
    """Return how far the signal lies from the tuned frequency, in cycles a sample."""
    if not rate_hz or not (setup.pilotless or setup.waveform):
        return 0.0
    if setup.waveform and not setup.pilotless:
        per_symbol = setup.waveform.samples_per_symbol
        return setup.receiver(setup.waveform, rate_hz / per_symbol, None).waveform.centre / per_symbol
    stretches, band = source.overview(), setup.band(rate_hz)
    if stretches is None:
        stretches = head[None]
    elif mirrored := swapped_channels(setup.options.swap_iq, source.channels):
        stretches = np.array([swapped(each, mirrored) for each in stretches])
    if not (bands := occupied_bands(stretches, band)):
        return float(np.mean(np.clip(band, -0.5, 0.5))) if band else 0.0
    return max(bands, key=lambda each: each.height if setup.pilotless == "tone" else each.power).centre


def _has_dc(head: ComplexArray, reference: int | None) -> bool:
    """At one sample a symbol, a pilot's own mean is up to 3% of its power, and a reference may be nothing but DC."""
    head = np.nan_to_num(head, nan=0, posinf=0, neginf=0).astype(complex)
    shares = abs(head.mean(axis=0)) ** 2 / (np.mean(abs(head) ** 2, axis=0) + 1e-300)
    if reference is None:
        return bool(shares.max() > 0.1 + 20 / len(head))
    return bool(shares.max() > 0.003 + 20 / len(head) and shares[reference] < 0.98)


def _mended(
    setup: Setup, source: IqSource, geometry: Geometry | None, order: list[int]
) -> tuple[IqSource, ComplexArray, IntArray, list[str]]:
    """Return the stream with its faults mended or watched for, its first samples, their lags, and warnings."""
    options, reference = setup.options, setup.reference_channel
    stream: IqSource = ClippingWatch(Checked(source))
    if mirrored := swapped_channels(options.swap_iq, source.channels):
        stream = Mapped(stream, partial(swapped, channels=mirrored))
    stream = Rewound(stream, _LAG_SAMPLES)
    head = stream.head
    if len(odd := mirrored_channels(head)):
        raise InputError(describe_mirrored(odd, options.swap_iq, source.channels))
    echoes = round((setup.taps - 1) * (setup.waveform.samples_per_symbol if setup.waveform else 1))
    lags = channel_lags(head, echoes)
    warnings = [*source.warnings, *_lag_warnings(lags, options.realign)]
    if options.level_gain:
        stream = SteadyGain(stream)
    if not setup.pilotless and (setup.waveform or _has_dc(head, reference)):
        stream = Mapped(stream, DcBlocker().remove)
    positions = geometry.wavelengths[np.argsort(order)] if geometry and reference is None else None
    return FaultWatch(InStep(stream, lags, options.realign, echoes), positions), head, lags, warnings


def digital_chains(setup: Setup, elements: int) -> int:
    chains = elements if setup.every_element else setup.options.chains or elements
    require(
        1 <= chains <= elements,
        f"frontend.chains is {chains}, but there are {elements} elements. Set it to {elements} or fewer.",
    )
    return chains


def _assemble_sounded(setup: Setup, source: IqSource) -> FrontEnd:
    """OFDM comes in bursts among other signals, which would mislead the watches for slips and steps in the gain."""
    options, elements = setup.options, source.channels
    rate_hz, carrier_hz = options.sample_rate_hz or source.sample_rate_hz, options.carrier_hz or source.carrier_hz
    rate_hz = rate_hz or (setup.ofdm.bandwidth_hz if setup.sounding == "wifi" else None)
    require(rate_hz, f'link.pilots = "{setup.sounding}" needs the sample rate. Give frontend.sample_rate_hz.')
    assert rate_hz
    require(not options.coherent, "frontend.coherent is for CSI files and the simulator. Remove it.")
    receiver, stream = setup.ofdm_receiver(rate_hz, carrier_hz), Checked(source)
    upright = Mapped(stream, partial(swapped, channels=swapped_channels(options.swap_iq, elements)))
    rewound = Rewound(upright if options.swap_iq else stream, _LAG_SAMPLES)
    lags = channel_lags(rewound.head, round(_ECHOES_S * rate_hz)) if elements > 1 else np.zeros(1, int)
    mended: IqSource = InStep(rewound, lags, True) if options.realign and lags.any() else rewound
    settings = {"carrier_hz": carrier_hz, "sample_rate_hz": rate_hz}
    capabilities = Capabilities(
        elements=elements,
        chains=digital_chains(setup, elements),
        digital=True,
        geometry=_geometry(setup, source, elements),
        pilot_amplitude=setup.pilot_amplitude,
        symbol_rate_hz=rate_hz,
        real_time=source.real_time,
        started_utc=source.started_utc,
        uncalibrated=source.uncalibrated,
        settings={key: float(value) for key, value in settings.items() if value},
        warnings=(*source.warnings, *_lag_warnings(lags, options.realign)),
    )
    heard, patience = (
        receptions_in(mended, receiver, source.packets),
        _READ_AHEAD_S * rate_hz if source.real_time else np.inf,
    )
    receptions = repaired(heard, receiver.subcarriers, options.realign, 1 / rate_hz, patience)
    order = options.element_channels(elements)
    return SoundingFrontEnd(receptions, for_captures(capabilities, receiver), order, source.close)


def _lag_warnings(lags: IntArray, realign: bool) -> list[str]:
    return [f"{describe_lags(lags)} {lag_remedy(realign)}"] if lags.any() else []


def _assemble(setup: Setup, source: IqSource) -> FrontEnd:
    options, reference = setup.options, setup.reference_channel
    require(
        reference is None or reference < source.channels,
        f"link.reference_channel is {reference}, but the channels are 0 to {source.channels - 1}.",
    )
    elements = source.channels - (reference is not None)
    chains = digital_chains(setup, elements)
    geometry, order = _geometry(setup, source, elements), options.element_channels(source.channels, reference)
    stream, head, lags, warnings = _mended(setup, source, geometry, order)
    if options.channel_order:  # last, so that every warning names the channels as they came
        columns = order if reference is None else np.insert(order, reference, reference)
        stream = Mapped(stream, lambda samples: samples[:, columns])
    rate_hz, carrier_hz = options.sample_rate_hz or source.sample_rate_hz, options.carrier_hz or source.carrier_hz
    offset = _signal_offset(setup, source, head, rate_hz)
    if rate_hz and carrier_hz and _SAME_FREQUENCY / 10 < abs(offset) * rate_hz / carrier_hz < 1:
        geometry = _geometry(setup, source, elements, offset * rate_hz)
    settings = {"carrier_hz": carrier_hz, "sample_rate_hz": rate_hz}
    capabilities = Capabilities(
        elements=elements,
        chains=chains,
        digital=True,
        geometry=geometry,
        length=source.length and source.length - (int(np.ptp(lags)) if options.realign else 0),
        pilot_amplitude=setup.pilot_amplitude
        if reference is None
        else float(np.sqrt(np.mean(abs(np.nan_to_num(head[:, reference], posinf=0, neginf=0)) ** 2))),
        symbol_rate_hz=rate_hz,
        real_time=source.real_time,
        started_utc=source.started_utc,
        uncalibrated=source.uncalibrated,
        settings={key: float(value) for key, value in settings.items() if value},
        warnings=tuple(warnings),
    )
    require(
        capabilities.pilot_amplitude > 0,
        f"link.reference_channel {reference} is silent. Name the channel that carries the known signal.",
    )
    if setup.pilotless:
        pilotless = PILOTLESS[setup.pilotless](setup.band(rate_hz))
        pilotless.describe_array(
            geometry, offset, _SAME_FREQUENCY * carrier_hz / rate_hz if carrier_hz and rate_hz else 1
        )
        return CapturingFrontEnd(StreamRadio(Reblocker(stream), 1), pilotless, for_captures(capabilities, pilotless))
    if setup.waveform is None:
        if not (pilots := setup.pilots(False)):
            return DigitalFrontEnd(Reblocker(stream), capabilities, reference)
        refuse_swapped(head, None, pilots, setup.taps, options.swap_iq)
        find = partial(code_phase, pilots[0], setup.taps)
        found = find(head)
        # The recording may have begun before the transmitter.
        later = find if not found and pilots[0].period else None
        return DigitalFrontEnd(Reblocker(stream), capabilities, None, found[0] if found else 0, later)
    per_symbol = setup.waveform.samples_per_symbol
    require(rate_hz, "[waveform] needs the sample rate. Give frontend.sample_rate_hz.")
    symbol_rate_hz = (rate_hz or 1) / per_symbol
    receiver = setup.receiver(setup.waveform, symbol_rate_hz, carrier_hz)
    assert isinstance(receiver, Receiver)
    refuse_swapped(head, receiver, [], setup.taps, options.swap_iq)
    capabilities = replace(
        for_captures(capabilities, receiver),
        symbol_rate_hz=symbol_rate_hz,
        length=capabilities.length and max(int(capabilities.length / per_symbol * 0.9999) - 3 * MARGIN, 1),
    )
    return CapturingFrontEnd(StreamRadio(Reblocker(stream), per_symbol), receiver, capabilities)
