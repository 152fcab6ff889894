"""A kit, real or emulated, and its transmitter: what the options ask for, and reaching it."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drivers.array.geometry import LIGHT_SPEED, Geometry
from drivers.driver import Setup
from drivers.iq.capturing import AnyReceiver
from drivers.radios.adi.boards import KitSettings
from drivers.radios.adi.emulator.bench import Bench, BenchSettings
from drivers.radios.adi.kits import KITS, Kit, explicit_uri
from drivers.radios.adi.library import load_adi
from drivers.radios.adi.radio import KitRadio
from drivers.radios.adi.startup import StartupCheck
from drivers.radios.adi.tone_search import find_tone
from drivers.radios.adi.transmitter import TransmitSettings
from drivers.support.clock import AirClock, Clock, WallClock
from drivers.support.errors import require
from drivers.waveform.ofdm.receiver import OfdmReceiver
from drivers.waveform.ofdm.srs import Srs
from drivers.waveform.options import WaveformTable
from drivers.waveform.pilotless import TONE_PLACE
from drivers.world.air import Air

_HIGHEST_DIRECT_HZ = 6e9
_FASTEST_TRANSMITTER_HZ = 30.72e6
_SRS_PERIOD = 3.0  # over the subcarrier spacing


class KitPlan:
    """A kit, checked before anything is opened."""

    def __init__(self, setup: Setup) -> None:
        self.setup, frontend = setup, setup.options
        require(
            frontend.driver in KITS, f"frontend.driver is {frontend.driver!r}, but this needs a kit: {', '.join(KITS)}."
        )
        overrides: dict[str, Any] = {
            key: getattr(frontend, key)
            for key in ("if_hz", "element_map", "chain_map", "gain_table", "carrier_hz", "sample_rate_hz")
        }
        self.kit: Kit = replace(
            KITS[frontend.driver], **{key: value for key, value in overrides.items() if value is not None}
        ).tuned(if_is_given=frontend.if_hz is not None)
        kit, self.limits = self.kit, self.kit.limits()
        self.chains = frontend.chains or kit.chains
        if kit.chips:
            require(
                self.chains == kit.chains,
                f"frontend.chains is {self.chains}, but a {kit.name} has {kit.chains} chains. "
                f"Remove the key or set it to {kit.chains}.",
            )
        require(
            self.chains <= kit.chains,
            f"frontend.chains is {self.chains}, but a {kit.name} has {kit.chains} elements. "
            f"Set it to {kit.chains} or fewer.",
        )
        spacing_m = setup.array.spacing_m or kit.spacing_m or setup.array.spacing * LIGHT_SPEED / kit.carrier_hz
        described = setup.geometry(kit.elements, kit.carrier_hz)
        keeps_own = described is None or (kit.chips and not setup.array.positions)
        self.geometry = (
            Geometry(kit.positions_m(spacing_m), kit.carrier_hz) if keeps_own or not described else described
        )
        waveform = setup.waveform_or(WaveformTable(samples_per_symbol=kit.samples_per_symbol))
        self.symbol_rate_hz = kit.sample_rate_hz / waveform.samples_per_symbol
        require(
            setup.sounding != "wifi", 'A kit cannot wait for a Wi-Fi packet. Record, or choose link.pilots = "srs".'
        )
        require(not frontend.coherent, "frontend.coherent is for CSI files and the simulator. Remove it.")
        # A capture must span a whole period, so a kit's own SRS comes far more often than a phone's.
        self._period_s = setup.ofdm.period_s or _SRS_PERIOD / (setup.ofdm.subcarrier_spacing_hz or 30e3)
        self.pilots = setup.sent
        self.receiver: AnyReceiver = (
            setup.ofdm_receiver(kit.sample_rate_hz, kit.carrier_hz, self._period_s)
            if setup.sounding
            else setup.receiver(waveform, self.symbol_rate_hz, kit.carrier_hz)
        )
        require(
            not setup.sounding or self.receiver.samples_needed(1) <= (kit.most_samples or 1 << 22),
            f"A capture of a {kit.name} is too short to be sure of holding an SRS. Lower ofdm.period_s.",
        )
        self._check_transmitter()
        self.longest_capture = kit.most_samples and self.receiver.symbols_within(kit.most_samples)

    def _check_transmitter(self) -> None:
        table, users = self.setup.transmitter, self.pilots.users
        if self.setup.options.search_carrier:
            require(self.setup.pilotless == "tone", 'frontend.search_carrier seeks a tone. Set link.pilots = "tone".')
            require(table is None, "frontend.search_carrier is for a source of its own. Remove [transmitter].")
            require(
                self.setup.options.driver in ("phaser", "ad9361"),
                f"A {self.kit.name} cannot be swept. Remove frontend.search_carrier, and give the carrier.",
            )
        if table is None:
            return
        require(table.driver != "soapy", 'transmitter.driver = "soapy" needs frontend.driver = "soapy".')
        require(not table.antenna, "transmitter.antenna is for a SoapySDR device. Remove it.")
        if table.driver == "phaser":
            require(
                self.setup.options.driver == "phaser",
                'transmitter.driver = "phaser" needs a Phaser to receive too. Choose "pluto".',
            )
            require(
                users == 1,
                f"the Phaser transmits for one user, not {users}. "
                'Set transmitter.driver = "pluto" behind an upconverter.',
            )
            return
        require(users <= 2, f"a transmitter has two outputs, too few for {users} users. Track one or two.")
        require(
            table.upconverter_lo_hz or self.kit.carrier_hz <= _HIGHEST_DIRECT_HZ,
            "the transmitter reaches only 6 GHz. Give transmitter.upconverter_lo_hz and transmitter.side.",
        )
        if lo_hz := table.upconverter_lo_hz:
            side = "upper" if self.kit.carrier_hz > lo_hz else "lower"
            require(
                table.side == side,
                f"the carrier is on the {side} side of transmitter.upconverter_lo_hz. "
                f'Set transmitter.side = "{side}", or correct the LO.',
            )

    def addresses(self) -> dict[str, str]:
        """Return each explicit address, by its key."""
        frontend, table = self.setup.options, self.setup.transmitter
        given = {"frontend.uri": frontend.uri}
        if frontend.driver == "phaser":
            given["frontend.sdr_uri"] = frontend.sdr_uri
        if table and table.driver != "phaser":
            given["transmitter.uri"] = table.uri
        return {key: explicit_uri(uri, key) for key, uri in given.items()}

    def transmit_settings(self, addresses: dict[str, str]) -> TransmitSettings | None:
        table, waveform = self.setup.transmitter, self.receiver.waveform
        if table is None:
            return None
        own = table.driver == "phaser"
        same_rate = own or self.kit.sample_rate_hz <= _FASTEST_TRANSMITTER_HZ
        per_symbol = (
            waveform.samples_per_symbol
            if own
            else table.samples_per_symbol or (math.ceil(waveform.samples_per_symbol) if same_rate else 4)
        )
        rate_hz = per_symbol * self.symbol_rate_hz
        if self.setup.sounding:
            rate_hz = min(self.kit.sample_rate_hz, _FASTEST_TRANSMITTER_HZ)
            period = Srs(self.setup.ofdm, self.pilots.users, self.kit.sample_rate_hz).repeated(rate_hz, self._period_s)
        else:
            period = replace(waveform, samples_per_symbol=per_symbol).shape(
                self.pilots.symbols(0, self.pilots.period or 1)
            )
        return TransmitSettings(
            uri=addresses["frontend.sdr_uri" if own else "transmitter.uri"],
            channels=(1,) if own else tuple(range(self.pilots.users)),
            lo_hz=self.kit.if_hz if own else abs(self.kit.carrier_hz - (table.upconverter_lo_hz or 0)),
            sample_rate_hz=rate_hz,
            gain_db=table.gain_db,
            mirrored=own or table.side == "lower",
            period=period,
            patience_s=self.setup.options.timeout_s,
        )

    def emulate(self, clock: Clock, first_port: int = 0) -> Bench:
        setup = self.setup
        table, impairments = setup.transmitter, setup.impairments
        leak_db = impairments.transmit_leak_db
        require(
            leak_db is None or (table and table.driver == "phaser"),
            "impairments.transmit_leak_db is for a Phaser that hears its own transmitter. Remove it.",
        )
        settings = BenchSettings(
            kit=setup.options.driver,
            carrier_hz=self.kit.carrier_hz,
            symbol_rate_hz=self.symbol_rate_hz,
            if_hz=self.kit.if_hz,
            transmitter=table.driver if table else None,
            transmit_gain_db=table.gain_db if table else 0,
            upconverter_lo_hz=table.upconverter_lo_hz if table else None,
            upconverter_mirrors=bool(table and table.upconverter_lo_hz and table.side == "lower"),
            frequency_offsets_hz=tuple(impairments.offsets_hz(self.pilots.users)),
            dead_time_s=impairments.dead_time_s,
            chain_noise=impairments.chain_noise,
            mirrored=impairments.mirrored,
            random_chip_phase=impairments.random_chip_phase,
            clock_offset_ppm=impairments.clock_offset_ppm,
            labels=impairments.labels,
            firmware=impairments.firmware,
            leftover=impairments.leftover,
            transmit_leak=0.0 if leak_db is None else 10 ** (leak_db / 20),
            settling_s=impairments.settling_s,
        )

        geometry = self.geometry
        if setup.pilotless and not table:
            geometry = replace(geometry, carrier_hz=self.kit.carrier_hz + settings.frequency_offsets_hz[0])
            settings = replace(settings, source=np.ones(1) if setup.pilotless == "tone" else self.pilots.codes[:, 0])

        sounded = self.receiver.subcarriers.offsets_hz if isinstance(self.receiver, OfdmReceiver) else None
        reach = None if sounded is None else float(abs(sounded).max() / self.symbol_rate_hz)

        def new_air() -> Air:
            world = setup.world(geometry, self.symbol_rate_hz)
            return Air(world, self.receiver.waveform, impairments.delays(self.kit.chains), reach)

        return Bench(settings, new_air, clock, first_port)

    def locate(self, cleanup: ExitStack) -> "Place":
        if not self.setup.options.emulate:
            return Place(self.addresses(), WallClock(), None)
        bench = self.emulate(AirClock())
        cleanup.callback(bench.close)
        return Place({key: server.uri for key, server in bench.servers.items()}, bench.clock, bench)

    def connect(self, place: "Place", cleanup: ExitStack) -> tuple[KitRadio, StartupCheck]:
        frontend, table = self.setup.options, self.setup.transmitter
        # A tone at the carrier would hide in the receiver's own leakage.
        outside = self.setup.pilotless == "tone" and not table
        beside_hz = TONE_PLACE * self.kit.sample_rate_hz * outside
        settings = KitSettings(
            driver=frontend.driver,
            kit=self.kit,
            uri=place.addresses["frontend.uri"],
            sdr_uri=place.addresses.get("frontend.sdr_uri", ""),
            carrier_hz=self.kit.carrier_hz - beside_hz,
            sample_rate_hz=self.kit.sample_rate_hz,
            gain_db=frontend.gain_db,
            phase_sign=frontend.phase_sign,
            channel_order=frontend.element_channels(self.kit.chains),
            transmit_output=table.output if table and table.driver == "phaser" else None,
            patience_s=frontend.timeout_s,
        )
        if place.bench:  # an emulated run must repeat
            settings = replace(settings, number_sync=lambda last: last + 1)
        load_adi()
        transmit, pause = self.transmit_settings(place.addresses), place.bench.pause if place.bench else None
        radio = KitRadio(settings, self.symbol_rate_hz, place.clock, transmit, pause)
        cleanup.callback(radio.close)
        if frontend.search_carrier:
            found_hz = find_tone(radio, keep_if=frontend.if_hz is not None)
            self.kit = replace(radio.settings.kit, carrier_hz=found_hz)
            self.geometry = replace(self.geometry, carrier_hz=found_hz)
        return radio, StartupCheck(radio, self.receiver, self.pilots, self.setup.taps, self.longest_capture)


@dataclass(frozen=True)
class Place:
    addresses: dict[str, str]
    clock: Clock
    bench: Bench | None
