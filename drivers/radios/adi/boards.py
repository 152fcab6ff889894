"""Opening each kit's receive side through pyadi-iio, with every setting applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers.radios.adi.beamformer import Beamformer
from drivers.radios.adi.connection import retry_while_busy
from drivers.radios.adi.kits import Kit
from drivers.radios.adi.library import load_adi
from drivers.radios.adi.transceiver import open_ad9361, require_devices, set_if_changed, silence
from drivers.support.errors import InputError, RadioError
from drivers.support.numerics import ComplexArray

_STATUS_REGISTER, _OVERFLOW = 0x80000088, 4


@dataclass(frozen=True, kw_only=True)
class KitSettings:
    driver: str
    kit: Kit
    uri: str
    sdr_uri: str = ""  # the Phaser's Pluto
    carrier_hz: float
    sample_rate_hz: float
    gain_db: float = 30.0
    phase_sign: int = 1
    transmit_output: int | None = None  # the Phaser's TX_OUT, if it transmits
    patience_s: float = 6.0


class ReceiveBoard:
    def __init__(self, settings: KitSettings) -> None:
        require_devices(settings.uri, settings.kit.devices)
        opener = {"phaser": _open_phaser, "xband": _open_xband, "fmcomms5": _open_fmcomms5, "ad9361": _open_ad9361}
        self._radio, self._array = opener[settings.driver](settings)
        self.beamformer = self._array and Beamformer(self._array, settings.kit, settings.phase_sign)
        if settings.driver == "xband":
            self.beamformer.enable_receive_path()
        self._radio.rx_enabled_channels = list(range(settings.kit.chains))
        self._shorten_queue()
        self._abandoned = False

    @property
    def abandoned(self) -> bool:
        return self._abandoned

    @abandoned.setter
    def abandoned(self, value: bool) -> None:
        self._abandoned = value
        if self.beamformer:
            self.beamformer.stopped = value

    def _shorten_queue(self) -> None:
        retry_while_busy(lambda: self._radio._rxadc.set_kernel_buffers_count(1))

    def drop_stale(self, samples: int) -> None:
        """Read away the buffer that may have been filled before the last change."""
        if self._radio.rx_buffer_size != samples:
            self._radio.rx_destroy_buffer()  # a buffer keeps the size that it was made with
            self._radio.rx_buffer_size = samples
        retry_while_busy(self._radio.rx)

    def read(self, samples: int) -> tuple[ComplexArray, bool]:
        """Return raw counts (channels, samples), and whether the converter's core overflowed."""
        channels = np.array(self._radio.rx())
        if channels.shape[1] != samples:
            raise RadioError(f"a capture had {channels.shape[1]} samples instead of {samples}")
        overflow = bool(self._radio._rxadc.reg_read(_STATUS_REGISTER) & _OVERFLOW)
        if overflow:
            self._radio._rxadc.reg_write(_STATUS_REGISTER, _OVERFLOW)
        return channels, overflow

    def release(self) -> None:
        self._radio.rx_destroy_buffer()


def _tune(radio: Any, lo_hz: float, settings: KitSettings, chips: tuple[str, ...] = ("",)) -> None:
    rate = round(settings.sample_rate_hz)
    set_if_changed(radio, sample_rate=rate)
    for chip in chips:
        set_if_changed(radio, **{f"rx_lo{chip}": round(lo_hz), f"rx_rf_bandwidth{chip}": min(rate, 56_000_000)})
        for channel in (0, 1):
            # In any other mode pyadi-iio drops the gain without a word.
            setattr(radio, f"gain_control_mode{chip}_chan{channel}", "manual")
            setattr(radio, f"rx_hardwaregain{chip}_chan{channel}", float(settings.gain_db))


def _open_ad9361(settings: KitSettings) -> tuple[Any, Any]:
    radio = open_ad9361(settings.uri, two_channels=True)
    _tune(radio, settings.carrier_hz, settings)
    return radio, None


def _open_fmcomms5(settings: KitSettings) -> tuple[Any, Any]:
    radio = load_adi().FMComms5(uri=settings.uri)
    _tune(radio, settings.carrier_hz, settings, ("", "_chip_b"))
    return radio, None


def _open_phaser(settings: KitSettings) -> tuple[Any, Any]:
    radio = open_ad9361(settings.sdr_uri, two_channels=True)
    silence(radio)  # the CN0566 constructor switches the transmit mixer on
    _tune(radio, settings.kit.if_hz, settings)
    array = load_adi().CN0566(uri=settings.uri, sdr=radio)
    array._gpios.gpio_vctrl_2 = int(settings.transmit_output is not None)
    array._gpios.gpio_tx_sw = int(settings.transmit_output == 1)
    array.configure("rx")
    array.lo = settings.carrier_hz + settings.kit.if_hz
    return radio, array


def _open_xband(settings: KitSettings) -> tuple[Any, Any]:
    adi, kit = load_adi(), settings.kit
    radio = adi.ad9081(uri=settings.uri)
    if radio.rx_sample_rate != settings.sample_rate_hz:
        raise InputError(
            f"frontend.sample_rate_hz is {settings.sample_rate_hz:g}, but the AD9081 is fixed at "
            f"{radio.rx_sample_rate:g}. Set it to that."
        )
    converter_hz = radio.adc_frequency
    alias_hz = round((kit.if_hz + converter_hz / 2) % converter_hz - converter_hz / 2)
    for name, frequency in (("rx_main_nco_frequencies", alias_hz), ("rx_channel_nco_frequencies", 0)):
        if getattr(radio, name) != [frequency] * kit.chains:
            setattr(radio, name, [frequency] * kit.chains)
    array = adi.adar1000_array(
        uri=settings.uri,
        chip_ids=list(kit.chips),
        device_map=[list(range(1, len(kit.chips) + 1))],
        element_map=[list(range(1, kit.elements + 1))],
        device_element_map={number: list(elements) for number, elements in enumerate(kit.element_map, 1)},
    )
    return radio, array
