"""Opening a kit, real or emulated, and its transmitter."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from drivers.array.geometry import LIGHT_SPEED, Geometry
from drivers.frontend import Capabilities
from drivers.iq.capturing import CapturingFrontEnd
from drivers.radios.adi.boards import KitSettings
from drivers.radios.adi.doctor import Finding, check_address, check_elements
from drivers.radios.adi.emulator.bench import Bench, BenchSettings
from drivers.radios.adi.kits import KITS, TRANSCEIVER, Kit, explicit_uri
from drivers.radios.adi.library import library_versions, load_adi
from drivers.radios.adi.radio import KitRadio
from drivers.radios.adi.startup import StartupCheck
from drivers.radios.adi.transmitter import TransmitSettings
from drivers.support.clock import AirClock, Clock, WallClock
from drivers.support.errors import RadioError, require
from drivers.waveform.pilots import pilots_digest
from drivers.world.air import Air
from testbed.assembly import scene
from testbed.assembly import world as simulation
from testbed.experiment.schema import Experiment

_HIGHEST_DIRECT_HZ = 6e9
_FASTEST_TRANSMITTER_HZ = 30.72e6


class KitPlan:
    """An experiment's kit, checked before anything is opened."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, frontend = experiment, experiment.frontend
        require(
            frontend.driver in KITS, f"frontend.driver is {frontend.driver!r}, but this needs a kit: {', '.join(KITS)}."
        )
        overrides: dict[str, Any] = {
            key: getattr(frontend, key)
            for key in ("if_hz", "element_map", "chain_map", "gain_table", "carrier_hz", "sample_rate_hz")
        }
        self.kit: Kit = replace(
            KITS[frontend.driver], **{key: value for key, value in overrides.items() if value is not None}
        )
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
        spacing_m = (
            experiment.array.spacing_m or kit.spacing_m or experiment.array.spacing * LIGHT_SPEED / kit.carrier_hz
        )
        described = scene.geometry_of(experiment, kit.elements, kit.carrier_hz)
        keeps_own = described is None or (kit.chips and not experiment.array.positions)
        self.geometry = (
            Geometry(kit.positions_m(spacing_m), kit.carrier_hz) if keeps_own or not described else described
        )
        self.symbol_rate_hz = scene.symbol_rate_hz(experiment) or 1.0
        self.pilots = scene.pilots_of(experiment)[0]
        self.receiver = scene.receiver_of(experiment, self.pilots, self.symbol_rate_hz)
        self._check_transmitter()

    def _check_transmitter(self) -> None:
        table, users = self.experiment.transmitter, self.pilots.users
        if table is None:
            return
        if table.driver == "phaser":
            require(
                self.experiment.frontend.driver == "phaser",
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
        frontend, table = self.experiment.frontend, self.experiment.transmitter
        given = {"frontend.uri": frontend.uri}
        if frontend.driver == "phaser":
            given["frontend.sdr_uri"] = frontend.sdr_uri
        if table and table.driver != "phaser":
            given["transmitter.uri"] = table.uri
        return {key: explicit_uri(uri, key) for key, uri in given.items()}

    def transmit_settings(self, addresses: dict[str, str]) -> TransmitSettings | None:
        table, waveform = self.experiment.transmitter, self.receiver.waveform
        if table is None:
            return None
        own = table.driver == "phaser"
        same_rate = own or self.kit.sample_rate_hz <= _FASTEST_TRANSMITTER_HZ
        per_symbol = (
            waveform.samples_per_symbol
            if own
            else table.samples_per_symbol or (waveform.samples_per_symbol if same_rate else 4)
        )
        return TransmitSettings(
            uri=addresses["frontend.sdr_uri" if own else "transmitter.uri"],
            channels=(1,) if own else tuple(range(self.pilots.users)),
            lo_hz=self.kit.if_hz if own else abs(self.kit.carrier_hz - (table.upconverter_lo_hz or 0)),
            sample_rate_hz=per_symbol * self.symbol_rate_hz,
            gain_db=table.gain_db,
            mirrored=own or table.side == "lower",
            period=replace(waveform, samples_per_symbol=per_symbol).shape(self.pilots.symbols(0, self.receiver.period)),
            patience_s=self.experiment.frontend.timeout_s,
        )

    def emulate(self, clock: Clock, first_port: int = 0) -> Bench:
        experiment = self.experiment.model_copy(
            update={"frontend": self.experiment.frontend.model_copy(update={"emulate": True})}
        )
        table, impairments = experiment.transmitter, experiment.impairments
        settings = BenchSettings(
            kit=experiment.frontend.driver,
            carrier_hz=self.kit.carrier_hz,
            symbol_rate_hz=self.symbol_rate_hz,
            if_hz=self.kit.if_hz,
            transmitter=table.driver if table else None,
            transmit_gain_db=table.gain_db if table else 0,
            upconverter_lo_hz=table.upconverter_lo_hz if table else None,
            upconverter_mirrors=bool(table and table.upconverter_lo_hz and table.side == "lower"),
            frequency_offsets_hz=tuple(simulation.frequency_offsets_hz(experiment)),
            dead_time_s=impairments.dead_time_s,
            chain_noise=simulation.chain_noise(experiment),
            mirrored=impairments.mirrored,
            random_chip_phase=impairments.random_chip_phase,
        )

        def new_air() -> Air:
            world = simulation.build_world(experiment, self.geometry)
            return simulation.build_air(experiment, world, self.receiver.waveform, self.kit.chains)

        return Bench(settings, new_air, clock, first_port)

    def locate(self, cleanup: ExitStack) -> "Place":
        if not self.experiment.frontend.emulate:
            return Place(self.addresses(), WallClock(), None)
        bench = self.emulate(AirClock())
        cleanup.callback(bench.close)
        return Place({key: server.uri for key, server in bench.servers.items()}, bench.clock, bench)

    def connect(self, place: "Place", cleanup: ExitStack) -> tuple[KitRadio, StartupCheck]:
        frontend, table = self.experiment.frontend, self.experiment.transmitter
        settings = KitSettings(
            driver=frontend.driver,
            kit=self.kit,
            uri=place.addresses["frontend.uri"],
            sdr_uri=place.addresses.get("frontend.sdr_uri", ""),
            carrier_hz=self.kit.carrier_hz,
            sample_rate_hz=self.kit.sample_rate_hz,
            gain_db=frontend.gain_db,
            phase_sign=frontend.phase_sign,
            transmit_output=table.output if table and table.driver == "phaser" else None,
            patience_s=frontend.timeout_s,
        )
        load_adi()
        radio = KitRadio(settings, self.symbol_rate_hz, place.clock, self.transmit_settings(place.addresses))
        cleanup.callback(radio.close)
        return radio, StartupCheck(radio, self.receiver, self.pilots, self.experiment.tracked[0].tap_count)


@dataclass(frozen=True)
class Place:
    addresses: dict[str, str]
    clock: Clock
    bench: Bench | None


class KitFrontEnd(CapturingFrontEnd):
    def __init__(self, experiment: Experiment, place: Place | None = None) -> None:
        plan = KitPlan(experiment)
        with ExitStack() as cleanup:
            place = place or plan.locate(cleanup)
            radio, check = plan.connect(place, cleanup)
            found = check.run()
            self._cleanup = cleanup.pop_all()
        if place.bench:
            # The check takes as many captures as it needs, which must not change the fades that a seed stands for.
            place.bench.reseed()
        warnings = found.warnings
        if experiment.frontend.driver == "fmcomms5" and not place.bench:
            warnings += (
                "The phase between an FMComms5's chips changes at each power-up and retune: "
                "run `testbed calibrate array` after each.",
            )
        capabilities = Capabilities(
            elements=plan.kit.elements,
            chains=plan.chains,
            geometry=plan.geometry,
            limits=plan.limits,
            digital=not plan.kit.chips,
            contiguous=False,
            shortest_dwell=scene.shortest_capture(plan.receiver),
            pilot_amplitude=scene.pilot_amplitude(experiment),
            pilots_digest=pilots_digest([plan.pilots]),
            chain_noise=found.chain_noise,
            rolloff=plan.receiver.waveform.rolloff,
            symbol_rate_hz=plan.symbol_rate_hz,
            real_time=not isinstance(place.clock, AirClock),
            settings={
                "driver": experiment.frontend.driver,
                "carrier_hz": plan.kit.carrier_hz,
                "sample_rate_hz": plan.kit.sample_rate_hz,
                "if_hz": plan.kit.if_hz,
                "gain_db": experiment.frontend.gain_db,
            },
            warnings=warnings,
        )
        super().__init__(radio, plan.receiver, capabilities)
        self.bench = place.bench
        self.true_channels = place.bench and place.bench.true_channels

    def close(self) -> None:
        self._cleanup.close()


def examine(experiment: Experiment) -> Iterator[Finding]:
    """Check the installation, the addresses, the start-up and the elements, stopping where the rest cannot be tried."""
    plan, stage = KitPlan(experiment), "libraries"
    try:
        with ExitStack() as cleanup:
            place = plan.locate(cleanup)
            yield Finding(stage, True, library_versions())
            reached = [
                check_address(key, uri, plan.kit.devices if key == "frontend.uri" else TRANSCEIVER)
                for key, uri in place.addresses.items()
            ]
            yield from reached
            if not all(finding.passed for finding in reached):
                return
            stage = "start-up"
            check = plan.connect(place, cleanup)[1]
            try:
                found = check.run()
                spectrum = "mirrored" if found.mirrored else "upright"
                noise = f"an element's noise is {found.noise_rms_counts:.1f} counts rms"
                detail = f"The pilot is heard, the spectrum is {spectrum}, and {noise}."
                yield Finding(stage, not found.warnings, " ".join([detail, *found.warnings]))
            except RadioError as error:
                yield Finding(stage, False, str(error))
            stage = "elements"
            yield from check_elements(check, analog=bool(plan.kit.chips))
    except RadioError as error:
        yield Finding(stage, False, str(error))
