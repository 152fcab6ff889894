"""Steps that the AD9361 needs whether it receives or transmits."""

from typing import Any

from drivers.radios.adi.kits import TRANSCEIVER
from drivers.radios.adi.library import load_adi
from drivers.support.errors import RadioError

LOWEST_TX_GAIN_DB = -89.75


def missing_devices(uri: str, expected: tuple[str, ...]) -> str | None:
    """Return a sentence on what is expected at the address but not there."""
    load_adi()
    import iio

    context = iio.Context(uri)
    found = [
        device.label or (device.attrs["label"].value if "label" in device.attrs else device.name)
        for device in context.devices
    ]
    missing = [name for name in expected if name.lower() not in {str(each).lower() for each in found}]
    if not missing:
        return None
    return (
        f"{uri} lacks {', '.join(missing)}; it has {', '.join(sorted(map(str, filter(None, found))))}. "
        "A chip without power is "
        "left out and labels come from the device tree: check those, and that the addresses are not swapped"
    )


def require_devices(uri: str, expected: tuple[str, ...]) -> None:
    if problem := missing_devices(uri, expected):
        raise RadioError(problem)


def open_ad9361(uri: str, two_channels: bool) -> Any:
    require_devices(uri, TRANSCEIVER)
    radio = load_adi().ad9361(uri=uri)
    if two_channels and not has_second_channel(radio):
        raise RadioError(f"{uri} has one channel, and two are needed. Switch the Pluto to its 2r2t mode")
    return radio


def has_second_channel(radio: Any) -> bool:
    return radio._txdac.find_channel("voltage2", True) is not None


def set_if_changed(radio: Any, **settings: int) -> None:
    """Rewriting an LO or a rate, even with its present value, moves the phase between chips."""
    for name, value in settings.items():
        if abs(getattr(radio, name) - value) > 5:  # the synthesisers land a few hertz off
            setattr(radio, name, value)


def silence(radio: Any) -> None:
    """Lower the gain, and zero the tone generators that take over whenever no buffer is open."""
    radio.tx_hardwaregain_chan0 = LOWEST_TX_GAIN_DB
    if has_second_channel(radio):
        radio.tx_hardwaregain_chan1 = LOWEST_TX_GAIN_DB
    radio.dds_scales = [0.0] * 8
