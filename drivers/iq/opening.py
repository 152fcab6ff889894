"""Making a front end of any IqSource: the lag check, software beams and the receive chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.driver import Setup, Traits
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.capturing import CapturingFrontEnd, for_captures
from drivers.iq.digital import DigitalFrontEnd, StreamRadio
from drivers.iq.lags import Realigned, channel_lags, describe_lags
from drivers.iq.source import IqSource, Reblocker, Rewound
from drivers.support.errors import require

_LAG_SAMPLES = 16384


def stream_traits(options: Any, has_waveform: bool, _: object) -> Traits:
    """For a radio that is reached at frontend.address."""
    options.required_address()
    return Traits(takes_captures=has_waveform, raw_iq=True)


def open_iq(setup: Setup, source: IqSource) -> FrontEnd:
    """The source is closed if anything about it is wrong."""
    try:
        return _assemble(setup, source)
    except BaseException:
        source.close()
        raise


def _geometry(setup: Setup, source: IqSource, elements: int) -> Geometry | None:
    if described := setup.geometry(elements, source.carrier_hz):
        return described
    positions, reference = source.positions_m, setup.reference_channel
    if positions is None or len(positions) != source.channels or not source.carrier_hz:
        return None
    return Geometry(positions if reference is None else np.delete(positions, reference, axis=0), source.carrier_hz)


def _assemble(setup: Setup, source: IqSource) -> FrontEnd:
    options, reference = setup.options, setup.reference_channel
    require(
        reference is None or reference < source.channels,
        f"link.reference_channel is {reference}, but the channels are 0 to {source.channels - 1}.",
    )
    elements = source.channels - (reference is not None)
    chains = elements if setup.every_element else options.chains or elements
    require(
        1 <= chains <= elements,
        f"frontend.chains is {chains}, but there are {elements} elements. Set it to {elements} or fewer.",
    )
    stream: IqSource
    stream = rewound = Rewound(source, _LAG_SAMPLES)
    lags, warnings = channel_lags(rewound.head), list(source.warnings)
    if lags.any():
        done = "They were realigned." if options.realign else "Set frontend.realign = true to mend that."
        warnings.append(f"{describe_lags(lags)} {done}")
        stream = Realigned(stream, lags) if options.realign else stream
    rate_hz, carrier_hz = options.sample_rate_hz or source.sample_rate_hz, options.carrier_hz or source.carrier_hz
    settings = {"carrier_hz": carrier_hz, "sample_rate_hz": rate_hz}
    capabilities = Capabilities(
        elements=elements,
        chains=chains,
        digital=True,
        geometry=_geometry(setup, source, elements),
        length=source.length and source.length - (int(np.ptp(lags)) if options.realign else 0),
        pilot_amplitude=setup.pilot_amplitude
        if reference is None
        else float(np.sqrt(np.nanmean(abs(rewound.head[:, reference]) ** 2))),
        symbol_rate_hz=rate_hz,
        real_time=source.real_time,
        settings={key: float(value) for key, value in settings.items() if value},
        warnings=tuple(warnings),
    )
    require(
        capabilities.pilot_amplitude > 0,
        f"link.reference_channel {reference} is silent. Name the channel that carries the known signal.",
    )
    if setup.waveform is None:
        return DigitalFrontEnd(Reblocker(stream), capabilities, reference)
    require(rate_hz, "[waveform] needs the sample rate. Give frontend.sample_rate_hz.")
    per_symbol = setup.waveform.samples_per_symbol
    symbol_rate_hz = (rate_hz or 1) / per_symbol
    receiver = setup.receiver(setup.waveform, symbol_rate_hz, carrier_hz)
    capabilities = replace(
        for_captures(capabilities, receiver),
        symbol_rate_hz=symbol_rate_hz,
        length=capabilities.length and capabilities.length // per_symbol,
    )
    return CapturingFrontEnd(StreamRadio(Reblocker(stream), per_symbol), receiver, capabilities)
