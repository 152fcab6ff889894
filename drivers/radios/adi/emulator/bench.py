"""Emulated kits wired to the simulated world.

The wiring here is written from the boards' documentation and shares no table with the drivers, so that a slip in
either shows.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers.radios.adi.emulator.devices import (
    Ad9361,
    Adar1000,
    Core,
    Device,
    TddCore,
    ad9081_cores,
    adc_core,
    converter_control,
    dac_core,
    phaser_support,
)
from drivers.radios.adi.emulator.iiod import IiodServer
from drivers.radios.adi.emulator.likeness import like
from drivers.support.clock import Clock
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray
from drivers.world.air import Air, Emission, jittered

# For each element from the first: its chip and that chip's input. Then each chip's index in rx().
_PHASER_INPUTS = [
    ("BEAM1", 2),
    ("BEAM1", 3),
    ("BEAM1", 0),
    ("BEAM1", 1),
    ("BEAM0", 2),
    ("BEAM0", 3),
    ("BEAM0", 0),
    ("BEAM0", 1),
]
_PHASER_OUTPUTS = {"BEAM1": 1, "BEAM0": 0}
_XBAND_ELEMENTS = {
    "1_1": (2, 6, 5, 1), "1_2": (4, 8, 7, 3), "1_3": (10, 14, 13, 9), "1_4": (12, 16, 15, 11),
    "2_1": (18, 22, 21, 17), "2_2": (20, 24, 23, 19), "2_3": (26, 30, 29, 25), "2_4": (28, 32, 31, 27),
}  # fmt: skip
_XBAND_OUTPUTS = {"1_1": 3, "1_3": 3, "1_2": 1, "1_4": 1, "2_2": 0, "2_4": 0, "2_1": 2, "2_3": 2}
# As the vendor's Range_Doppler_Plot and FMCW_RADAR_Waterfall_ChirpSync leave a Pluto's three channels.
_PLUTO_POLARITIES = {"none": None, "range-doppler": [0, 0, 0], "chirp-sync": [0, 1, 0]}
_NOMINAL_DAC_RMS = 4096  # with the experiment's transmit gain, this gives the experiment's SNR


def _xband_amplitude(code: float) -> float:
    return float(
        10 ** (np.interp(code, [0, 4, 10, 18, 34, 60, 95, 117, 127], [-40, -18, -15, -12, -9, -6, -3, -1, 0]) / 20)
    )


@dataclass(frozen=True, kw_only=True)
class BenchSettings:
    kit: str
    carrier_hz: float
    symbol_rate_hz: float
    if_hz: float = 0.0  # where the X-band platform's external LO puts the carrier
    transmitter: str | None = None  # "phaser", or the kind of a separate radio
    transmit_gain_db: float = -10.0
    upconverter_lo_hz: float | None = None
    upconverter_mirrors: bool = False
    frequency_offsets_hz: tuple[float, ...] = (0.0, 0.0)
    dead_time_s: float = 0.0
    chain_noise: float = 0.0
    mirrored: bool = True  # the kit's mixers turn the spectrum over
    random_chip_phase: bool = False
    clock_offset_ppm: float = 0.0
    labels: str = "stock"  # or "absent", "older" or "sixteen"
    firmware: str = "current"  # or "older": a Pluto's 0.38 for its 0.39, and the X-band image 2022_R2 for 2023_R2
    leftover: str = "none"  # the vendor's radar lab that a Pluto ran last
    transmit_leak: float = 0.0  # an amplitude, against one element's signal
    settling_s: float = 0.0  # for which a capture still has the weights of the one before
    source: ComplexArray | None = None  # one period of what a free-running source sends, at the carrier plus its offset


class Bench:
    """Serves a kit, and a transmitter if it is a separate radio. `servers` is keyed by the experiment's keys."""

    def __init__(self, settings: BenchSettings, new_air: Callable[[], Air], clock: Clock, first_port: int = 0) -> None:
        self._settings, self._new_air, self._air, self.clock = settings, new_air, new_air(), clock
        self._errors, self.true_directions = self._air.world.response, self._air.world.directions
        self._noise_rms = np.sqrt(np.mean(abs(self._errors) ** 2))
        self.ended: str | None = None
        self._origin_s, self._running = 0.0, False
        self._chips: dict[str, Adar1000] = {}
        self._phys: list[Ad9361] = []
        self._sender: tuple[Ad9361, Core] | None = None
        self._converter: Device | None = None
        self._gates: dict[str, TddCore] = {}
        contexts = {"phaser": self._phaser, "xband": self._xband, "fmcomms5": self._fmcomms5, "ad9361": self._ad9361}[
            settings.kit
        ]()
        self._adc.fill = self._fill
        if settings.transmitter not in (None, "phaser"):
            channels = (
                1 if settings.transmitter == "pluto" and sum(each.users for each in self._air.world.tracked) == 1 else 2
            )
            self._sender = Ad9361(channels=channels), dac_core("cf-ad9361-dds-core-lpc", channels)
            contexts["transmitter.uri"] = [*self._sender, idle := adc_core("cf-ad9361-lpc", channels)]
            idle.fill = lambda samples: (np.zeros((channels, samples), complex), [])
            idle.passes = lambda: self._gate_is_open("transmitter.uri", 1)
        plutos = ["frontend.sdr_uri"] * (settings.kit == "phaser") + ["transmitter.uri"] * (
            settings.transmitter == "pluto"
        )
        self._relabel(contexts["frontend.uri"])
        for key in plutos:
            left = _PLUTO_POLARITIES[settings.leftover]
            self._gates[key] = TddCore(left or [0, 0, 0], left or [0, 1, int(settings.firmware == "current")])
        if settings.kit == "xband" and settings.firmware == "current":
            self._gates["frontend.uri"] = TddCore([0] * 6)
        for key, core in self._gates.items():
            contexts[key].append(core)
        self._adc.passes = lambda: self._gate_is_open(
            "frontend.sdr_uri" if settings.kit == "phaser" else "frontend.uri", 1
        )
        self._settled: ComplexArray | None = None
        lock = threading.Lock()
        self.servers = {
            key: IiodServer(devices, lock, first_port and first_port + index)
            for index, (key, devices) in enumerate(contexts.items())
        }
        for key in plutos:
            self.servers[key].attributes["fw_version"] = "v0.39" if settings.firmware == "current" else "v0.38"

    def _gate_is_open(self, key: str, channel: int) -> bool:
        """Channel 1 starts the receive DMA. Channel 2 starts a Pluto's transmit DMA, or in 0.38 holds it in reset."""
        resets = channel == 2 and key in self._gates and "0.38" in self.servers[key].attributes.get("fw_version", "")
        return key not in self._gates or self._gates[key].holds(channel, int(not resets))

    def _relabel(self, devices: list[Device]) -> None:
        labels = self._settings.labels
        if labels in ("absent", "older"):
            for device in devices:
                device.label = device.label if device is self._converter and labels == "older" else None
        if labels == "sixteen" and self._converter:  # one device tree declares the chips of two platforms
            devices[:0] = [
                Adar1000("", f"adar1000_csb_{board}_{chip}", _xband_amplitude)
                for board in (3, 4)
                for chip in (1, 2, 3, 4)
            ]
            for chip in (each for each in devices if isinstance(each, Adar1000) and each.label):
                chip.name, chip.label = str(chip.label), "csb{}_chip{}".format(*str(chip.label).split("_")[2:])
        if labels == "older":
            for index, chip in enumerate(self._chips.values()):
                chip.label = f"csb{index // 4 + 1}_chip{index % 4 + 1}"

    def make_like(self, contexts: dict[str, Any], gates_closed: bool = False) -> None:
        """Take on the names, labels and state in a user's report. Polarities of 0 alone may be a fresh Pluto's."""
        for key in self.servers.keys() & contexts.keys():
            server = self.servers[key]
            server.devices = like(list(server.devices.values()), contexts[key])
            server.attributes = {name: str(value) for name, value in contexts[key].get("attributes", {}).items()}
            if (core := self._gates.get(key)) not in server.devices.values() or core is None:
                self._gates.pop(key, None)
            elif gates_closed or any(core.polarities):
                core.latch()
            elif len(core.levels) == 3:
                core.levels = [0, 1, int("0.38" not in server.attributes.get("fw_version", ""))]

    def pause(self, reading_s: float) -> None:
        """Let the dead time before a capture pass on the air clock, less what reads that are thrown away will take."""
        self.clock.sleep(max(jittered(self._settings.dead_time_s, self._air.world.random) - reading_s, 1e-5))

    def begin_run(self) -> None:
        """Start the world afresh from its seed, however long starting up took. From here on it can end."""
        self._rewind()
        self._running = True

    def _rewind(self) -> None:
        self._air, self._origin_s = self._new_air(), self.clock.now_s()

    def _now(self) -> float:
        """Return the world's time, in symbols."""
        return (self.clock.now_s() - self._origin_s) * self._settings.symbol_rate_hz

    def _ad9361(self) -> dict[str, list[Device]]:
        self._phys, self._adc, self._dac = (
            [Ad9361()],
            adc_core("cf-ad9361-lpc", 2),
            dac_core("cf-ad9361-dds-core-lpc", 2),
        )
        return {"frontend.uri": [*self._phys, self._dac, self._adc]}

    def _fmcomms5(self) -> dict[str, list[Device]]:
        self._phys, self._adc = [Ad9361(), Ad9361("ad9361-phy-B")], adc_core("cf-ad9361-A", 4)
        others = [dac_core("cf-ad9361-dds-core-lpc", 4), Device("cf-ad9361-dds-core-B"), Device("cf-ad9361-B")]
        return {"frontend.uri": [*self._phys, self._adc, *others]}

    def _phaser(self) -> dict[str, list[Device]]:
        pluto = self._ad9361()["frontend.uri"]
        self._sender = self._phys[0], self._dac
        self._chips = {
            f"BEAM{index}": Adar1000(f"adar1000_{index}", f"BEAM{index}", lambda code: code / 127) for index in (0, 1)
        }
        self._inputs, self._outputs = _PHASER_INPUTS, _PHASER_OUTPUTS
        self._synthesiser, self._pins, monitor = phaser_support()
        return {
            "frontend.uri": [*self._chips.values(), self._synthesiser, self._pins, monitor],
            "frontend.sdr_uri": pluto,
        }

    def _xband(self) -> dict[str, list[Device]]:
        self._chips = {
            place: Adar1000("adar1000", f"adar1000_csb_{place}", _xband_amplitude) for place in _XBAND_ELEMENTS
        }
        for chip in self._chips.values():
            # As the platform's boot script leaves it: the chip's own stages ready, and all that is outside off.
            chip.add(beam_mem_enable=0, bias_mem_enable=0, rx_vga_enable=1, rx_vm_enable=1, rx_lna_enable=1)
            chip.add(bias_enable=1, bias_ctrl=1, sw_drv_tr_state=1, sw_drv_en_tr=1)
            chip.add(lna_bias_out_enable=1, lna_bias_on=106, lna_bias_off=106)
            for channel in range(4):
                chip.add("OUTPUT", f"voltage{channel}", pa_bias_on=132, pa_bias_off=132)
        wired = {
            element: (place, channel) for place, row in _XBAND_ELEMENTS.items() for channel, element in enumerate(row)
        }
        self._inputs, self._outputs = [wired[element] for element in range(1, 33)], _XBAND_OUTPUTS
        self._adc, transmit = ad9081_cores()
        self._converter = converter_control()
        return {"frontend.uri": [*self._chips.values(), self._adc, transmit, self._converter]}

    @property
    def radiating(self) -> bool:
        """Whether a buffer or a tone generator reaches the transmit antenna."""
        if self._sender is None:
            return False
        phy, dac = self._sender
        tones = any(float(value) for key, value in dac.values.items() if key[2] == "scale")
        gains = [phy.number(*key) for key in phy.values if key[0] == "OUTPUT" and key[2] == "hardwaregain"]
        return max(gains) > -89 and bool(dac.playing or tones)

    def _phaser_lo_hz(self) -> float:
        return 4 * self._synthesiser.number("OUTPUT", "altvoltage0", "frequency")

    def _tuned_hz(self, chain: int) -> float:
        """Return the RF frequency that lands at this chain's DC."""
        settings = self._settings
        if settings.kit == "xband":
            ncos = sum(
                self._adc.number("INPUT", f"voltage{chain}_i", f"{name}_nco_frequency") for name in ("main", "channel")
            )
            return settings.carrier_hz + (ncos - settings.if_hz + 2e9) % 4e9 - 2e9
        lo_hz = self._phys[chain // 2].number("OUTPUT", "altvoltage0", "frequency")
        return self._phaser_lo_hz() - lo_hz if settings.kit == "phaser" else lo_hz

    def _speed(self) -> float:
        """Return the sample rate over the experiment's. Only a source's plain tone is modelled at other rates."""
        source = self._settings.source
        if source is None or len(source) > 1 or not self._phys:
            return 1.0
        return self._phys[0].sample_rate_hz / self._settings.symbol_rate_hz

    def _emissions(self) -> list[Emission | None]:
        settings = self._settings
        if settings.source is not None:
            detuning = (
                settings.carrier_hz + settings.frequency_offsets_hz[0] - self._tuned_hz(0)
            ) / settings.symbol_rate_hz
            speed = self._speed()  # a faster converter sees a slower tone, and more noise in each sample
            emission = Emission(settings.source / np.sqrt(speed), len(settings.source), detuning / speed)
            return [emission] if abs(emission.frequency) < 0.5 else []
        if self._sender is None:
            return []
        phy, dac = self._sender
        rf_hz, channels, mirrors = (
            phy.number("OUTPUT", "altvoltage1", "frequency"),
            [0, 1],
            settings.upconverter_mirrors,
        )
        if settings.transmitter in (None, "phaser"):
            rf_hz, mirrors = self._phaser_lo_hz() - rf_hz, settings.mirrored
            channels = [1] if self._pins.number("OUTPUT", "voltage7", "raw") else []
        elif settings.upconverter_lo_hz:
            rf_hz = settings.upconverter_lo_hz + (-rf_hz if mirrors else rf_hz)
        emissions: list[Emission | None] = []
        for channel, offset_hz in zip(channels, settings.frequency_offsets_hz, strict=False):
            detuning = (rf_hz + offset_hz - self._tuned_hz(0)) / settings.symbol_rate_hz
            if channel not in dac.playing or abs(detuning) > self._air.waveform.samples_per_symbol / 2:
                emissions.append(None)
                continue
            gain_db = phy.number("OUTPUT", f"voltage{channel}", "hardwaregain") - settings.transmit_gain_db
            period = dac.playing[channel] * 10 ** (gain_db / 20) / _NOMINAL_DAC_RMS
            symbols = (
                len(period) / phy.sample_rate_hz * settings.symbol_rate_hz / (1 + 1e-6 * settings.clock_offset_ppm)
            )
            emissions.append(Emission(period.conj() if mirrors else period, symbols, detuning))
        return emissions

    def _weights(self) -> ComplexArray:
        chains = len(self._adc.scan) // 2
        if not self._chips:
            return np.eye(chains, dtype=complex)
        multipliers = {label: chip.multipliers() for label, chip in self._chips.items()}
        weights = np.zeros((len(self._inputs), chains), complex)
        for element, (label, channel) in enumerate(self._inputs):
            weights[element, self._outputs[label]] = multipliers[label][channel].conj()
        return weights

    def _counts_per_unit(self, chain: int) -> float:
        if self._converter:  # its low gain is about 14 dB less
            return 64.0 if self._converter.values.get(("OUTPUT", "voltage0", "raw")) != "0" else 12.8
        phy, channel = self._phys[chain // 2], f"voltage{chain % 2}"
        manual = phy.values["INPUT", channel, "gain_control_mode"] == "manual"
        gain_db = phy.number("INPUT", channel, "hardwaregain") if manual else self._air.world.random.uniform(20, 40)
        return 12 * 10 ** ((gain_db - 30) / 20)

    def _fill(self, samples: int) -> tuple[ComplexArray, list[ComplexArray]]:
        settings, per_symbol = self._settings, self._air.waveform.samples_per_symbol
        if not self._running and self._now() + samples / per_symbol + 2 > (self._air.world.length or np.inf):
            self._rewind()  # a walk goes round again for as long as no run has begun
        world, rate_hz = self._air.world, per_symbol * settings.symbol_rate_hz * self._speed()
        duration_s = samples / rate_hz

        if settings.random_chip_phase and len(self._phys) == 2:
            phase = np.random.default_rng([phy.retunes for phy in self._phys]).random()
            if any(phy.number("INPUT", "voltage0", "quadrature_tracking_en") for phy in self._phys):
                phase += 0.1 * np.sin(self.clock.now_s())
            world.response = self._errors * np.exp(2j * np.pi * phase * np.array([0, 0, 1, 1]))
        rates_agree = all(abs(phy.sample_rate_hz - rate_hz) < 5 for phy in self._phys)
        locked = settings.kit != "phaser" or 10.5e9 <= self._phaser_lo_hz() <= 12.7e9
        awake = all(phy.awake("altvoltage0") for phy in self._phys) and (
            settings.source is not None
            or (
                self._sender
                and self._sender[0].awake("altvoltage1")
                and self._gate_is_open(
                    "transmitter.uri" if "transmitter.uri" in self.servers else "frontend.sdr_uri", 2
                )
            )
        )
        emissions = self._emissions() if rates_agree and locked and awake else []
        weights, before = self._weights(), self._settled
        self._settled = weights
        try:
            now = self._now()
            now = round(now * per_symbol) / per_symbol if settings.transmit_leak else now  # one clock runs both ends
            chains, truth = self._air.render(weights, emissions, now, samples)
            if before is not None and (late := min(round(samples * settings.settling_s / duration_s), samples)):
                chains[:, :late] = self._air.render(before, emissions, now, samples)[0][:, :late]
        except EndOfStream as end:
            # iiod has no word for this. The air falls silent, and whoever owns the bench can ask why.
            self.ended = str(end)
            chains, truth = np.sqrt(per_symbol) * world.noise(len(self._adc.scan) // 2, samples), []
        self.clock.sleep(duration_s)
        chains += np.sqrt(settings.chain_noise * per_symbol) * world.noise(*chains.shape)
        for chain in range(len(chains)):
            if abs(self._tuned_hz(chain) - self._tuned_hz(0)) > 10:
                chains[chain] = np.sqrt(per_symbol) * world.noise(samples)
            chains[chain] *= self._counts_per_unit(chain)
        chains = chains.conj() if self._chips and settings.mirrored else chains
        if settings.transmit_leak and awake and rates_agree and truth:
            chains = chains + self._leak(round(now * per_symbol), samples)
        return chains + (3 + 2j), truth  # with the LO's own leakage, at DC

    def _leak(self, first: int, samples: int) -> ComplexArray:
        """Return the counts that a Pluto's second transmitter puts straight into its receivers, past every mixer."""
        phy, dac = self._phys[0], self._dac
        if (
            1 not in dac.playing
            or abs(phy.number("OUTPUT", "altvoltage1", "frequency") - phy.number("OUTPUT", "altvoltage0", "frequency"))
            > 10
        ):
            return np.zeros((2, samples))
        world, gain_db = (
            self._air.world,
            phy.number("OUTPUT", "voltage1", "hardwaregain") - self._settings.transmit_gain_db,
        )
        one_element = world.amplitude / np.sqrt(len(world.response)) * 10 ** (gain_db / 20) / _NOMINAL_DAC_RMS
        sent = dac.playing[1][(first + np.arange(samples)) % len(dac.playing[1])]
        paths = [self._counts_per_unit(chain) * np.exp(1j * phase) for chain, phase in enumerate((0.7, -2.1))]
        return self._settings.transmit_leak * one_element * np.outer(paths, sent)

    def true_channels(self, symbols: IntArray) -> list[ComplexArray]:
        """Return the channel behind the buffer last handed out, in units of the elements' mean noise."""
        assert self._adc.delivered_truth is not None
        return [each.repeat(len(symbols), axis=0) / self._noise_rms for each in self._adc.delivered_truth]

    def true_interference(self, symbol: int) -> ComplexArray:
        return self._air.world.interference(symbol) / self._noise_rms

    def close(self) -> None:
        for server in self.servers.values():
            server.close()
