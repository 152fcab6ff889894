"""Setting a SoapySDR device's references, rate, carrier and ports."""

import time
from contextlib import suppress
from typing import Any

from drivers.radios.soapy.families import Family, has_several_boards, references_of
from drivers.radios.soapy.library import RX, Device
from drivers.support.errors import RadioError, require

AHEAD_NS = 100_000_000  # for a timed command to reach every channel


def _choose(device: Device, key: str, wanted: str, what: str, *channel: int) -> None:
    offered = device.names(f"list{what}s", *channel)
    require(wanted in offered or not offered, f"{key} is {wanted!r}, but the radio has {', '.join(offered)}.")
    device(f"set{what}", *channel, wanted.encode())


def set_clocks(device: Device, options: Any, channels: dict[int, int]) -> None:
    """Set the references, the rate and the time, in that order: each of the first two may restart the clock.

    `channels` counts those of each direction.
    """
    for key, source in references_of(options).items():
        _choose(device, f"frontend.{key}", source, key.title().replace("_", ""))
    for direction, count in channels.items():
        for channel in range(count):
            device("setSampleRate", direction, channel, rate_hz := options.sample_rate_hz)
            made_hz = device("getSampleRate", direction, channel)
            require(
                abs(made_hz / rate_hz - 1) < 1e-6,
                f"frontend.sample_rate_hz is {rate_hz:.10g}, but the radio makes {made_hz:.10g}. Set it to that.",
            )
    if has_several_boards(device.name):
        try:
            device("setHardwareTime", 0, b"UNKNOWN_PPS", takes_s=3.0)
        except RadioError as error:
            raise RadioError(f"{error} Several boards need one 10 MHz reference and one PPS signal.") from None


def tune(device: Device, family: Family, direction: int, channels: int, carrier_hz: float) -> None:
    """Retuning all channels at one moment keeps the phases between their LOs, where it can be done."""
    timed = family.takes_timed_commands or device("hasHardwareTime", b"CMD")
    if timed:
        device("setHardwareTime", device("getHardwareTime", b"") + AHEAD_NS, b"CMD")
    try:
        for channel in range(channels):
            device("setFrequency", direction, channel, carrier_hz, None)
    finally:
        if timed:
            device("setHardwareTime", 0, b"CMD")
    time.sleep(timed * 1.2e-9 * AHEAD_NS)
    tuned_hz = device("getFrequency", direction, 0)
    require(
        abs(tuned_hz - carrier_hz) < 1e-3 * device("getSampleRate", direction, 0),
        f"frontend.carrier_hz is {carrier_hz:.10g}, but the radio tunes to {tuned_hz:.10g}. Keep within its range.",
    )


def set_ports(
    device: Device, family: Family, direction: int, channels: int, carrier_hz: float, ports: str | list[str] | None
) -> None:
    key = "frontend.antenna" if direction == RX else "transmitter.antenna"
    lowest_hz, high_port = family.high_band.get(direction, (0, ""))
    if not ports and carrier_hz >= lowest_hz and high_port in device.names("listAntennas", direction, 0):
        ports = high_port
    if not ports:
        return
    each = [ports] * channels if isinstance(ports, str) else ports
    require(len(each) == channels, f"{key} has {len(each)} names for {channels} channels. Give one, or one for each.")
    for channel, port in enumerate(each):
        _choose(device, key, port, "Antenna", direction, channel)


def set_manual_gain(device: Device, channels: int, gain_db: float) -> None:
    for channel in range(channels):
        automatic = False
        with suppress(RadioError):  # UHD's module throws for the channels of a second board
            automatic = device("hasGainMode", RX, channel)
        if automatic:
            device("setGainMode", RX, channel, False)
        device("setGain", RX, channel, gain_db)
