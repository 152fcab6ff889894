"""Opening each kit's receive side through pyadi-iio, with every setting applied."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers.radios.adi.beamformer import Beamformer
from drivers.radios.adi.connection import retry_while_busy
from drivers.radios.adi.discovery import open_context, opened_on
from drivers.radios.adi.kits import Kit
from drivers.radios.adi.library import load_adi
from drivers.radios.adi.switches import Switches
from drivers.radios.adi.transceiver import open_ad9361, set_if_changed, silence
from drivers.support.errors import InputError, RadioError, TestbedError
from drivers.support.numerics import ComplexArray

_STATUS_REGISTER, _OVERFLOW, _SCRATCH_REGISTER = 0x80000088, 4, 0x80000008
_WIDEST_FILTER_HZ = 56_000_000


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
    channel_order: list[int] | None = None  # for each chain, its index in rx()
    transmit_output: int | None = None  # the Phaser's TX_OUT, if it transmits
    patience_s: float = 6.0
    number_sync: Callable[[int], int] = lambda last: 1 + secrets.randbelow(1 << 30)


class ReceiveBoard:
    def __init__(self, settings: KitSettings, switches: Switches) -> None:
        self._switches, self._contexts = switches, dict[str, Any]()
        context = open_context(settings.uri, settings.kit.devices, settings.kit.chips)
        self.chips_guessed = bool(context.guessed)
        self.chip_sync: int | None = None
        opener = {"phaser": _open_phaser, "xband": _open_xband, "fmcomms5": _open_fmcomms5, "ad9361": _open_ad9361}
        try:
            self.switch_on(settings.uri, context)
            self._radio, self._array = opener[settings.driver](settings, context, self)
            self.beamformer = self._array and Beamformer(self._array, settings.kit, settings.phase_sign)
            self._radio.rx_enabled_channels = list(range(settings.kit.chains))
            self._shorten_queue()
        except (TestbedError, ValueError):
            self.put_back()
            raise
        self._abandoned = False

    def switch_on(self, uri: str, context: Any) -> None:
        self._contexts[uri] = context
        self._switches.switch_on(uri, context)

    def put_back(self) -> None:
        for uri, context in self._contexts.items():
            self._switches.put_back(uri, context)

    @property
    def abandoned(self) -> bool:
        return self._abandoned

    @abandoned.setter
    def abandoned(self, value: bool) -> None:
        self._abandoned = value
        if self.beamformer:
            self.beamformer.stopped = value

    def retune(self, settings: KitSettings) -> None:
        """For a Phaser, or an AD9361 by itself."""
        rate, lo = round(settings.sample_rate_hz), round(settings.kit.if_hz or settings.carrier_hz)
        set_if_changed(self._radio, sample_rate=rate, rx_rf_bandwidth=min(rate, _WIDEST_FILTER_HZ), rx_lo=lo)
        if self._array:
            self._array.lo = settings.carrier_hz + settings.kit.if_hz

    def _shorten_queue(self) -> None:
        retry_while_busy(lambda: self._radio._rxadc.set_kernel_buffers_count(1))

    def drop_stale(self, samples: int, reads: int) -> None:
        """Read away the buffers that may have been filled before the last change."""
        if self._radio.rx_buffer_size != samples:
            self._radio.rx_destroy_buffer()  # a buffer keeps the size that it was made with
            self._radio.rx_buffer_size = samples
        for _ in range(reads):
            retry_while_busy(self._radio.rx)

    def read(self, samples: int, watch_overflow: bool) -> tuple[ComplexArray, bool]:
        """Return raw counts (channels, samples), and whether the converter's core overflowed meanwhile."""
        core = self._radio._rxadc
        if watch_overflow:  # the pause before a capture sets the flag too
            core.reg_write(_STATUS_REGISTER, _OVERFLOW)
        channels = np.array(retry_while_busy(self._radio.rx))
        if channels.shape[1] != samples:
            raise RadioError(f"a capture had {channels.shape[1]} samples instead of {samples}")
        # The write has left the register's address in place, which saves reg_read's first round trip.
        return channels, watch_overflow and bool(int(core.debug_attrs["direct_reg_access"].value, 0) & _OVERFLOW)

    def release(self) -> None:
        self._radio.rx_destroy_buffer()


def _tune(radio: Any, lo_hz: float, settings: KitSettings, chips: tuple[str, ...] = ("",)) -> bool:
    """Return whether anything was retuned."""
    rate = round(settings.sample_rate_hz)
    moved = set_if_changed(radio, sample_rate=rate)
    for chip in chips:
        moved |= set_if_changed(
            radio, **{f"rx_lo{chip}": round(lo_hz), f"rx_rf_bandwidth{chip}": min(rate, _WIDEST_FILTER_HZ)}
        )
        for channel in (0, 1):
            # In any other mode pyadi-iio drops the gain without a word.
            setattr(radio, f"gain_control_mode{chip}_chan{channel}", "manual")
            setattr(radio, f"rx_hardwaregain{chip}_chan{channel}", float(settings.gain_db))
    return moved


def _open_ad9361(settings: KitSettings, context: Any, _: ReceiveBoard) -> tuple[Any, Any]:
    radio = open_ad9361(settings.uri, two_channels=True)
    _tune(radio, settings.carrier_hz, settings)
    return radio, None


def _open_fmcomms5(settings: KitSettings, context: Any, board: ReceiveBoard) -> tuple[Any, Any]:
    """Synchronising the chips moves the phase between them, so it is done only when it must be.

    Each synchronisation gets a number in the core's scratch register, which a power cycle clears.
    """
    vendor = load_adi().fmcomms5
    library, vendor.libad9361 = vendor.libad9361, None  # or the constructor synchronises them
    try:
        radio = opened_on(context, vendor.FMComms5, uri=settings.uri)
        moved = _tune(radio, settings.carrier_hz, settings, ("", "_chip_b"))
    finally:
        vendor.libad9361 = library
    for chip in (radio._ctrl, radio._ctrl_b):
        tracking = chip.find_channel("voltage0").attrs["quadrature_tracking_en"]
        if tracking.value != "0":
            tracking.value, moved = "0", True
    board.chip_sync = radio._rxadc.reg_read(_SCRATCH_REGISTER)
    if moved or not board.chip_sync:
        if library:
            library.fmcomms5_multichip_sync(context, 3)
        board.chip_sync = settings.number_sync(board.chip_sync or 0)
        radio._rxadc.reg_write(_SCRATCH_REGISTER, board.chip_sync)
    return radio, None


def _open_phaser(settings: KitSettings, context: Any, board: ReceiveBoard) -> tuple[Any, Any]:
    radio = open_ad9361(settings.sdr_uri, two_channels=True)
    silence(radio)  # the CN0566 constructor switches the transmit mixer on
    board.switch_on(settings.sdr_uri, radio._ctx)
    _tune(radio, settings.kit.if_hz, settings)
    array = opened_on(context, load_adi().CN0566, uri=settings.uri, sdr=radio)
    array._gpios.gpio_vctrl_2 = int(settings.transmit_output is not None)
    array._gpios.gpio_tx_sw = int(settings.transmit_output == 1)
    array.configure("rx")
    array.lo = settings.carrier_hz + settings.kit.if_hz
    return radio, array


def _open_xband(settings: KitSettings, context: Any, _: ReceiveBoard) -> tuple[Any, Any]:
    adi, kit = load_adi(), settings.kit
    radio = opened_on(context, adi.ad9081, uri=settings.uri)
    if radio.rx_sample_rate != settings.sample_rate_hz:
        raise InputError(
            f"frontend.sample_rate_hz is {settings.sample_rate_hz:g}, but the AD9081 is fixed at "
            f"{radio.rx_sample_rate:g}. Set it to that."
        )
    converter_hz = radio.adc_frequency
    alias_hz = round(
        (kit.if_hz + settings.carrier_hz - kit.carrier_hz + converter_hz / 2) % converter_hz - converter_hz / 2
    )
    for name, frequency in (("rx_main_nco_frequencies", alias_hz), ("rx_channel_nco_frequencies", 0)):
        if getattr(radio, name) != [frequency] * kit.chains:
            setattr(radio, name, [frequency] * kit.chains)
    array = opened_on(
        context,
        adi.adar1000_array,
        uri=settings.uri,
        chip_ids=list(kit.chips),
        device_map=[list(range(1, len(kit.chips) + 1))],
        element_map=[list(range(1, kit.elements + 1))],
        device_element_map={number: list(elements) for number, elements in enumerate(kit.element_map, 1)},
    )
    return radio, array
