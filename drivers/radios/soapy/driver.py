"""The options of a SoapySDR device, and opening it."""

import re
from dataclasses import replace
from typing import Any

from drivers.driver import Driver, RadioOptions, Setup, Traits, TransmitterTable
from drivers.frontend import Frame, FrontEnd, Schedule
from drivers.iq.opening import open_iq
from drivers.radios.soapy.families import Family, open_device, references_of
from drivers.radios.soapy.library import RX, TX, Device, parsed
from drivers.radios.soapy.source import SoapySource
from drivers.radios.soapy.transmitter import Transmitter
from drivers.radios.soapy.tuning import set_clocks, set_manual_gain, set_ports, tune
from drivers.support.errors import require
from drivers.waveform.ofdm.srs import Srs
from drivers.waveform.options import WaveformTable

_SRS_PERIOD_S = 0.01


class SoapyOptions(RadioOptions):
    device: str | None = None
    gain_db: float = 30.0
    antenna: str | list[str] | None = None
    stream_args: str | dict[str, Any] = ""
    clock_source: str | None = None
    time_source: str | None = None


def _traits(options: SoapyOptions, has_waveform: bool, _: object) -> Traits:
    # Without a driver's name, SoapySDR asks every module to search, and some of them broadcast.
    require(
        re.search(r"(^|,)\s*driver\s*=\s*[^\s,]", options.device or ""),
        'the soapy driver needs frontend.device with the module\'s name, such as "driver=uhd,serial=31A5B2C".',
    )
    require(
        options.sample_rate_hz and options.carrier_hz,
        "the soapy driver needs frontend.sample_rate_hz and frontend.carrier_hz. Give both.",
    )
    return Traits(takes_captures=has_waveform, raw_iq=True)


def _check(setup: Setup) -> None:
    if table := setup.transmitter:
        require(
            table.driver == "soapy", 'a SoapySDR device sends on its own outputs. Set transmitter.driver = "soapy".'
        )
        require(setup.sounding != "wifi", "No Wi-Fi is sent. Remove [transmitter].")
        require(
            setup.waveform or setup.pilotless or setup.sounding,
            "[transmitter] needs a [waveform], to shape the pilot. Add one.",
        )


class _Transmitting:
    """A front end whose transmitter a schedule can mute."""

    def __init__(self, inner: FrontEnd, source: SoapySource, transmitter: Transmitter) -> None:
        self.capabilities, self.close = replace(inner.capabilities, transmits=True), inner.close
        self.compensate_delays = getattr(inner, "compensate_delays", None)
        self.note_response = getattr(inner, "note_response", None)
        self._inner, self._source, self._transmitter = inner, source, transmitter

    def capture(self, schedule: Schedule) -> Frame:
        if schedule.muted != self._transmitter.muted:
            self._transmitter.mute(schedule.muted)
            self._source.skip_to_now()
        return self._inner.capture(schedule)


def _inputs(device: Device, wanted: int | None) -> int:
    most = int(device("getNumChannels", RX))
    require(most > 1, f"The radio {device.name!r} has {most} receive channels, and an array needs two.")
    require((wanted or most) <= most, f"frontend.channels is {wanted}, but the radio has {most}. Lower it.")
    return wanted or most


def _outputs(setup: Setup, device: Device, family: Family) -> int:
    if not setup.transmitter:
        return 0
    users, most = setup.users, device("getNumChannels", TX)
    require(users <= most, f"The radio has {most} outputs, too few for {users} users.")
    return 2 if family.pairs_outputs and most == 2 else users


def _transmitter(setup: Setup, table: TransmitterTable, device: Device, family: Family, outputs: int) -> Transmitter:
    options, shape, pilots = setup.options, setup.waveform_or(WaveformTable()), setup.sent
    if setup.sounding:
        period = Srs(setup.ofdm, pilots.users, options.sample_rate_hz).repeated(
            options.sample_rate_hz, setup.ofdm.period_s or _SRS_PERIOD_S
        )
    else:
        receiver = setup.receiver(shape, options.sample_rate_hz / shape.samples_per_symbol, options.carrier_hz)
        period = receiver.waveform.shape(pilots.symbols(0, pilots.period or 1))
    tune(device, family, TX, outputs, options.carrier_hz)
    set_ports(device, family, TX, pilots.users, options.carrier_hz, table.antenna)
    return Transmitter(device, period, outputs, table.gain_db)


def _stream_args(given: str | dict[str, Any]) -> dict[str, str]:
    if isinstance(given, str):
        return parsed(given)
    return {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in given.items()}


def _open(setup: Setup) -> FrontEnd:
    _check(setup)
    options = setup.options
    device, family = open_device(options.device, options.timeout_s, references_of(options))
    source = SoapySource(device, options.sample_rate_hz, options.carrier_hz)
    try:
        inputs, outputs = _inputs(device, options.channels), _outputs(setup, device, family)
        set_clocks(device, options, {RX: inputs, TX: outputs})
        tune(device, family, RX, inputs, options.carrier_hz)
        set_ports(device, family, RX, inputs, options.carrier_hz, options.antenna)
        set_manual_gain(device, inputs, options.gain_db)
        if setup.transmitter:
            source.transmitter = _transmitter(setup, setup.transmitter, device, family, outputs)
        # A LimeSDR starts all its streams with the first, so both are set up before either starts.
        source.open_stream(inputs, family.stream_args | _stream_args(options.stream_args))
        if source.transmitter:
            source.transmitter.mute(False)
        source.start(family)
    except BaseException:
        source.close()
        raise
    front_end = open_iq(setup, source)
    return _Transmitting(front_end, source, source.transmitter) if source.transmitter else front_end


DRIVER = Driver(_open, _traits, _check)
