"""The IIO devices of the emulated kits: the attributes that drivers use, with the boards' own habits."""

import errno
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from drivers.support.numerics import ComplexArray

Key = tuple[str, str, str]  # "INPUT", "OUTPUT", "DEBUG" or "", the channel or "", the attribute


def refuse(code: int = errno.EINVAL) -> OSError:
    return OSError(code, errno.errorcode[code])


@dataclass(eq=False)
class Device:
    name: str
    label: str | None = None
    values: dict[Key, str] = field(default_factory=dict)
    scan: list[tuple[str, str, str]] = field(default_factory=list)  # (direction, channel, format), in buffer order
    channel_names: dict[tuple[str, str], str] = field(default_factory=dict)
    writes: deque[tuple[Key, str]] = field(default_factory=lambda: deque(maxlen=100_000))

    def add(self, direction: str = "", channel: str = "", /, **attributes: object) -> "Device":
        self.values.update({(direction, channel, name): str(value) for name, value in attributes.items()})
        return self

    def number(self, direction: str, channel: str, name: str) -> float:
        return float(self.values[direction, channel, name].split()[0])

    def read(self, key: Key) -> str:
        if key not in self.values:
            raise refuse(errno.ENOENT)
        return self.values[key]

    def write(self, key: Key, value: str) -> None:
        self.read(key)
        self.writes.append((key, value))
        try:
            self.values[key] = self.accept(key, value)
        except ValueError:
            raise refuse() from None

    def accept(self, key: Key, value: str) -> str:
        """Act on a write, and return what reads back."""
        return value

    def describe(self, identifier: str) -> Element:
        device = Element(
            "device", {"id": identifier, "name": self.name} | ({"label": self.label} if self.label else {})
        )
        formats = {(direction, name): (index, form) for index, (direction, name, form) in enumerate(self.scan)}
        channels = {}
        for place in dict.fromkeys([*formats, *(key[:2] for key in self.values if key[1])]):
            channels[place] = SubElement(device, "channel", id=place[1], type=place[0].lower())
            if place in self.channel_names:
                channels[place].set("name", self.channel_names[place])
            if place in formats:
                SubElement(channels[place], "scan-element", index=str(formats[place][0]), format=formats[place][1])
        for direction, channel, name in self.values:
            parent = channels[direction, channel] if channel else device
            SubElement(parent, "debug-attribute" if direction == "DEBUG" else "attribute", name=name)
        return device


class Adar1000(Device):
    """Powers up off, and changes its beam only when latched."""

    _FLAGS = "bias_ctrl bias_current_rx bias_current_rx_lna bias_current_tx bias_current_tx_drv bias_enable lna_bias_off lna_bias_on lna_bias_out_enable pol reset rx_en rx_lna_enable rx_load_spi rx_vga_enable rx_vm_enable sequencer_enable sw_drv_en_pol sw_drv_en_tr sw_drv_tr_state tr_source tr_spi tx_drv_enable tx_en tx_load_spi tx_vga_enable tx_vm_enable"  # noqa: E501

    def __init__(self, name: str, label: str, amplitude_of_code: Callable[[float], float]) -> None:
        super().__init__(name, label)
        self._amplitude_of_code = amplitude_of_code
        self.add(**dict.fromkeys(self._FLAGS.split(), 0), beam_mem_enable=1, bias_mem_enable=1)
        self.add("DEBUG", "", direct_reg_access="0x0")
        for channel in range(4):
            self.add("INPUT", f"voltage{channel}", attenuation=0, hardwaregain=0, phase=0, powerdown=1)
            self.add("OUTPUT", f"voltage{channel}", pa_bias_off=0, pa_bias_on=0, powerdown=1)
        self._latched = np.zeros(4, complex)

    def accept(self, key: Key, value: str) -> str:
        if key[2] == "hardwaregain":
            return str(int(value) & 0x7F)
        if key[2] == "phase":
            if "e" in value.lower():
                raise refuse()
            return str(round(float(value) / 2.8125) % 128 * 2.8125)
        if key[2] == "rx_load_spi":
            for channel in range(4):
                code, passed, phase = (
                    self.number("INPUT", f"voltage{channel}", name) for name in ("hardwaregain", "attenuation", "phase")
                )
                amplitude = max(self._amplitude_of_code(code), 0.005) * (1 if passed else 0.1)  # off still leaks
                self._latched[channel] = amplitude * np.exp(1j * np.radians(phase))
        return value

    def multipliers(self) -> ComplexArray:
        """Return what each channel does to the RF envelope."""
        on = all(self.number("", "", name) for name in ("rx_en", "rx_lna_enable", "rx_vga_enable", "rx_vm_enable"))
        powered = [not self.number("INPUT", f"voltage{channel}", "powerdown") for channel in range(4)]
        elsewhere = any(self.number("", "", name) for name in ("beam_mem_enable", "tr_spi", "tx_en"))
        # A code is −18.8 mV on the external LNA's gate, and much beyond −1 V pinches it off.
        pinched = self.number("", "", "lna_bias_out_enable") and self.number("", "", "lna_bias_on") > 64
        return self._latched * powered * (on and not elsewhere) * (0.003 if pinched else 1)


class Ad9361(Device):
    """The control side. It starts under automatic gain control, with its transmitter turned up."""

    def __init__(self, name: str = "ad9361-phy", channels: int = 2) -> None:
        super().__init__(name)
        self.retunes = 0
        rates = "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000"
        self.add("DEBUG", "", direct_reg_access="0x0")
        self.add(filter_fir_config="", tx_path_rates=rates, ensm_mode="fdd", multichip_sync=0).add(
            "INPUT", "out", voltage_filter_fir_en=0
        )
        shared = {"rf_bandwidth": 18_000_000, "sampling_frequency": 30_720_000}
        for channel in range(channels):
            self.add(
                "INPUT", f"voltage{channel}", gain_control_mode="slow_attack", hardwaregain="57.000000 dB", **shared
            )
            self.add("INPUT", f"voltage{channel}", quadrature_tracking_en=1)
            self.add("OUTPUT", f"voltage{channel}", hardwaregain="-10.000000 dB", **shared)
        for channel, name in enumerate(("RX_LO", "TX_LO")):
            self.add("OUTPUT", f"altvoltage{channel}", frequency=2_450_000_000, powerdown=0)
            self.channel_names["OUTPUT", f"altvoltage{channel}"] = name

    def accept(self, key: Key, value: str) -> str:
        direction, channel, name = key
        ranges = {"frequency": (70e6, 6e9), "sampling_frequency": (520_833, 61.44e6), "rf_bandwidth": (200e3, 56e6)}
        ranges["hardwaregain"] = (-3, 71) if direction == "INPUT" else (-89.75, 0)
        if name in ranges and not ranges[name][0] <= float(value) <= ranges[name][1]:
            raise refuse()
        if name == "hardwaregain":
            if direction == "INPUT" and self.values[direction, channel, "gain_control_mode"] != "manual":
                raise refuse(errno.EOPNOTSUPP)
            return f"{float(value):f} dB"
        self.retunes += name in ("sampling_frequency", "multichip_sync") or (channel, name) == (
            "altvoltage0",
            "frequency",
        )
        return "0x0" if name == "direct_reg_access" else value

    def awake(self, lo_channel: str) -> bool:
        return self.values["", "", "ensm_mode"] == "fdd" and not self.number("OUTPUT", lo_channel, "powerdown")

    @property
    def sample_rate_hz(self) -> float:
        return self.number("INPUT", "voltage0", "sampling_frequency")


class TddCore(Device):
    """axi_tdd. An idle channel puts out its polarity, which it takes on only while the core is enabled."""

    def __init__(self, polarities: list[int], booted_with: list[int] | None = None) -> None:
        """`booted_with` is what the FPGA puts out until the core is first enabled. No register shows it."""
        super().__init__("adi-iio-fakedev", "iio-axi-tdd-0")
        self.add(enable=0, sync_internal=0, sync_external=0, sync_soft=0, burst_count=0, frame_length_ms=0)
        for index, polarity in enumerate(polarities):
            self.add("OUTPUT", f"channel{index}", enable=0, polarity=polarity, on_ms=0, off_ms=0)
        self.levels = list(booted_with or polarities)
        self.ever_high = set[int]()

    def write(self, key: Key, value: str) -> None:
        super().write(key, value)
        if self.number("", "", "enable"):
            self.latch()
        self.ever_high |= {index for index, level in enumerate(self.levels) if level or self._runs(index)}

    @property
    def polarities(self) -> list[int]:
        return [int(self.number("OUTPUT", f"channel{index}", "polarity")) for index in range(len(self.levels))]

    def latch(self) -> None:
        self.levels = self.polarities

    def _runs(self, index: int) -> bool:
        started = self.number("", "", "enable") and self.number("", "", "sync_internal")
        return bool(started and self.number("OUTPUT", f"channel{index}", "enable"))

    def holds(self, index: int, level: int) -> bool:
        return self.levels[index] == level and not self._runs(index)


class Core(Device):
    """A converter's FPGA core, which owns a buffer."""

    def __init__(self, name: str, direction: str, channels: list[str], form: str) -> None:
        super().__init__(name, scan=[(direction, channel, form) for channel in channels])
        self.add("DEBUG", "", direct_reg_access="0x0")
        self.status = self.scratch = 0  # registers 0x80000088 and 0x80000008
        self._address, self._cleared = 0, False
        self.overflows = 0  # a fault: so many of the next captures lose samples
        self.fewest_buffers = 1  # a fault: a kernel that keeps more than it is asked to
        self.queue_depth = 4
        self.enabled: list[int] | None = None  # scan indices, while a buffer is open
        self.samples = 0
        self.queued: deque[tuple[ComplexArray, list[ComplexArray]]] = deque()
        self.cyclic = False
        self.playing: dict[int, ComplexArray] = {}  # by complex channel
        self.fill: Callable[[int], tuple[ComplexArray, list[ComplexArray]]] | None = None
        self.passes: Callable[[], bool] = lambda: True  # whether its gate is open
        self.store: int | None = None  # the samples of a channel that the FPGA can hold
        self.delivered_truth: list[ComplexArray] | None = None

    def read(self, key: Key) -> str:
        registers = {0x80000088: self.status, 0x80000008: self.scratch}
        return hex(registers.get(self._address, 0)) if key[2] == "direct_reg_access" else super().read(key)

    def accept(self, key: Key, value: str) -> str:
        if key[2] == "direct_reg_access":
            self._address, *written = (int(word, 0) for word in value.split())
            if written and self._address == 0x80000088:
                self.status, self._cleared = self.status & ~written[0], True
            elif written and self._address == 0x80000008:
                self.scratch = written[0]
        return value

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        if self.enabled is not None:
            raise refuse(errno.EBUSY)
        enabled = [index for index in range(len(self.scan)) if mask >> index & 1]
        if not 0 < 2 * samples * len(enabled) <= 16 << 20:
            raise refuse(errno.ENOMEM)
        self.enabled, self.samples, self.cyclic = enabled, samples, cyclic
        if self.fill and self.queue_depth > 1 and self.passes():
            self.queued.extend(self.fill(samples) for _ in range(self.queue_depth))

    def close(self) -> None:
        self.enabled, self.playing = None, {}
        self.queued.clear()

    def take(self) -> bytes:
        """Hand out the oldest buffer, which was filled before whatever has been written since.

        A lone buffer is queued only when it is asked for, so it is fresh, and the pause before it overflows.
        """
        if self.fill is None or self.enabled is None:
            raise refuse(errno.EBADF)
        if not self.passes() or self.samples > (self.store or self.samples):
            raise refuse(errno.ETIMEDOUT)
        self.status |= 4 * bool(self.overflows or not (self.queued or self._cleared))
        self.overflows, self._cleared = max(self.overflows - 1, 0), False
        self.queued.append(self.fill(self.samples))
        counts, self.delivered_truth = self.queued.popleft()
        full_scale = 2048 if "S12" in self.scan[0][2] else 32768
        parts = np.ascontiguousarray(counts.T).view(float)[:, self.enabled]
        return np.clip(np.round(parts), -full_scale, full_scale - 1).astype("<i2").tobytes()

    def play(self, data: bytes) -> None:
        if self.enabled is None:
            raise refuse(errno.EBADF)
        counts = np.frombuffer(data, "<i2").astype(float).view(complex).reshape(-1, len(self.enabled) // 2)
        # A buffer that is not cyclic is over long before anybody listens.
        self.playing = {
            index // 2: column for index, column in zip(self.enabled[::2], counts.T, strict=True) if self.cyclic
        }


def adc_core(name: str, channels: int) -> Core:
    return Core(name, "INPUT", [f"voltage{index}" for index in range(2 * channels)], "le:S12/16>>0")


def dac_core(name: str, channels: int) -> Core:
    """With its tone generators on, as the boards boot."""
    core = Core(name, "OUTPUT", [f"voltage{index}" for index in range(2 * channels)], "le:S16/16>>0")
    for tone in range(4 * min(channels, 2)):
        core.add("OUTPUT", f"altvoltage{tone}", raw=1, scale=0.25)
    core.add("OUTPUT", "altvoltage0", sampling_frequency=30_720_000)
    return core


def ad9081_cores() -> tuple[Core, Core]:
    names = [f"voltage{index}_{part}" for index in range(4) for part in "iq"]
    receive = Core("axi-ad9081-rx-hpc", "INPUT", names, "le:S16/16>>0")
    for index, name in enumerate(names):
        path = f"FDDC{(0, 1, 4, 5)[index // 2]}->CDDC{index // 2}->ADC{index // 2}"
        receive.add("INPUT", name, label=path, adc_frequency=4_000_000_000, sampling_frequency=250_000_000)
        receive.add("INPUT", name, main_nco_frequency=400_000_000, channel_nco_frequency=0)
    receive.store = 65_536
    return receive, Core("axi-ad9081-tx-hpc", "OUTPUT", names, "le:S16/16>>0")


def converter_control() -> Device:
    """The XUD1A's switches. The first selects its high receive gain, and the next four are T/R lines."""
    control = Device("one-bit-adc-dac", "xud_control")
    for index in range(6):
        control.add("OUTPUT", f"voltage{index}", raw=0)
    return control


def phaser_support() -> tuple[Device, Device, Device]:
    """Return the Phaser's synthesiser, GPIO block and voltage monitor."""
    synthesiser = Device("adf4159", "pll0").add(
        "OUTPUT", "altvoltage0", frequency=3_000_000_000, powerdown=0, ramp_mode="disabled"
    )
    synthesiser.add("OUTPUT", "altvoltage0", ramp_mode_available="disabled continuous_sawtooth")
    synthesiser.add("OUTPUT", "altvoltage0", **{f"frequency_deviation_{name}": 0 for name in ("range", "step", "time")})
    switches = (
        "delay-clk-sel-pfd-x-clk1",
        "delay-start",
        "ramp-delay",
        "single-full-triangle",
        "txdata-trigger",
        "txdata-trigger-delay",
    )
    synthesiser.add("DEBUG", "", **{f"adi,{name}-enable": 0 for name in switches}, **{"adi,delay-start-word": 0})
    pins = Device("one-bit-adc-dac", "gpios").add("INPUT", "voltage0", label="MUXOUT", raw=1)
    for index, pin in enumerate(
        ("DIV_S0", "RX_LOAD", "TR", "DIV_S1", "DIV_S2", "DIV_MR", "VCTRL_1", "VCTRL_2", "TX_SW", "BURST")
    ):
        pins.add("OUTPUT", f"voltage{index}", label=pin, raw=0)
    return synthesiser, pins, Device("ad7291", "housekeeping_adc").add("INPUT", "voltage0", raw=1475, scale=0.61)
