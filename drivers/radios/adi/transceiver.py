"""Steps that the AD9361 needs whether it receives or transmits."""

import errno
from typing import Any

from drivers.radios.adi.discovery import open_context, opened_on
from drivers.radios.adi.kits import TRANSCEIVER
from drivers.radios.adi.library import load_adi
from drivers.support.errors import RadioError

LOWEST_TX_GAIN_DB = -89.75


def open_ad9361(uri: str, two_channels: bool) -> Any:
    radio = opened_on(open_context(uri, TRANSCEIVER), load_adi().ad9361, uri=uri)
    if two_channels and not has_second_channel(radio):
        raise RadioError(f"{uri} has one channel, and two are needed. Switch the Pluto to its 2r2t mode")
    return radio


def delivers_samples(uri: str) -> bool:
    """Try one short read, and change no setting."""
    radio = open_ad9361(uri, two_channels=False)
    radio.rx_enabled_channels = [0]
    radio._rx_channel_names = radio._rx_channel_names[:2]  # a Pluto may have no others
    try:
        radio.rx()
    except OSError as error:
        return error.errno == errno.EBUSY  # another program is reading
    finally:
        radio.rx_destroy_buffer()
    return True


def has_second_channel(radio: Any) -> bool:
    return radio._txdac.find_channel("voltage2", True) is not None


def set_if_changed(radio: Any, **settings: int) -> bool:
    """Rewriting an LO or a rate, even with its present value, moves the phase between chips."""
    changed = False
    for name, value in settings.items():
        if abs(getattr(radio, name) - value) > 5:  # the synthesisers land a few hertz off
            setattr(radio, name, value)
            changed = True
    return changed


def silence(radio: Any) -> None:
    """Lower the gain, and zero the tone generators that take over whenever no buffer is open."""
    radio.tx_hardwaregain_chan0 = LOWEST_TX_GAIN_DB
    if has_second_channel(radio):
        radio.tx_hardwaregain_chan1 = LOWEST_TX_GAIN_DB
    radio.dds_scales = [0.0] * 8
