"""What each maker's SoapySDR module needs, and does not do by itself. All of it was read in their sources."""

import re
from dataclasses import dataclass, field
from typing import Any

from drivers.radios.soapy.library import RX, TX, Device, parsed


@dataclass(frozen=True, kw_only=True)
class Family:
    device_args: dict[str, str] = field(default_factory=dict)
    stream_args: dict[str, str] = field(default_factory=dict)  # of the receive stream
    high_band: dict[int, tuple[float, str]] = field(default_factory=dict)  # by direction: from where on, which port
    takes_timed_commands: bool = False  # although it says that it does not
    starts_together: bool = False  # its channels are on one chip, and a timed start would come too late
    pairs_outputs: bool = False  # it refuses two inputs with one of its two outputs


# A B210's own 16 frames hold 8 ms at 2 MS/s.
_MORE_FRAMES = {"num_recv_frames": "256"}
_FAMILIES = {
    r"uhd|usrp|\b[benx]\d{3}\b": Family(
        device_args=_MORE_FRAMES, stream_args=_MORE_FRAMES, takes_timed_commands=True, pairs_outputs=True
    ),
    "lime": Family(
        stream_args={"alignPhase": "true"}, high_band={RX: (1.5e9, "LNAH"), TX: (2e9, "BAND2")}, starts_together=True
    ),
    # Without metadata it stamps one constant time, and reports no overrun.
    "bladerf": Family(stream_args={"meta": "meta"}),
}


def _named(names: str) -> Family:
    return next((family for pattern, family in _FAMILIES.items() if re.search(pattern, names, re.I)), Family())


def open_device(arguments: str, patience_s: float, references: dict[str, str]) -> tuple[Device, Family]:
    """Open a device with the arguments that its family needs. What the user gave comes first."""
    given = parsed(arguments)
    modules, prefix = f"{given.get('driver')} {given.get('remote:driver')}", "remote:" * ("remote:driver" in given)
    # UHD's module sets the first board's references alone, but every board reads these arguments.
    own = _named(modules).device_args | (references if has_several_boards(arguments) else {})
    needed = {prefix + key: value for key, value in own.items()}
    added = "".join(f",{key}={value}" for key, value in needed.items() if key not in given)
    device = Device(arguments, patience_s, added)
    return device, _named(f"{modules} {device('getDriverKey')!r} {device('getHardwareKey')!r}")


def references_of(options: Any) -> dict[str, str]:
    """Return the clock's source and the time's, where one is set. Several boards need external ones."""
    given = {key.removeprefix("remote:"): value for key, value in parsed(options.device).items()}
    shared = "external" if has_several_boards(options.device) else None
    sources = {key: getattr(options, key) or given.get(key) or shared for key in ("clock_source", "time_source")}
    return {key: source for key, source in sources.items() if source}


def has_several_boards(arguments: str) -> bool:
    return any(re.fullmatch(r"(remote:)?(addr|serial|resource|name)1", key) for key in parsed(arguments))
