"""The kits' options, and a kit as a front end."""

from contextlib import ExitStack
from typing import Literal

from pydantic import Field

from drivers.driver import Driver, RadioOptions, Setup, Traits
from drivers.frontend import CHIP_SYNC, Capabilities, Frame, Schedule
from drivers.iq.capturing import CapturingFrontEnd, for_captures
from drivers.radios.adi.doctor import examine
from drivers.radios.adi.kits import KITS
from drivers.radios.adi.plan import KitPlan, Place
from drivers.radios.adi.report import describe
from drivers.support.clock import AirClock
from drivers.support.errors import EndOfStream, require
from drivers.support.keys import Positive
from drivers.support.numerics import ComplexArray, IntArray
from drivers.waveform.pilots import pilots_digest
from drivers.waveform.subcarriers import as_taps, response_of


class KitOptions(RadioOptions):
    emulate: bool = False
    uri: str | None = None
    sdr_uri: str | None = None
    gain_db: float = 30.0
    if_hz: Positive | None = None
    element_map: list[list[int]] | None = None
    chain_map: list[int] | None = None
    gain_table: list[tuple[int, float]] | None = Field(default=None, min_length=1)
    search_carrier: bool = False
    phase_sign: Literal[1, -1] = 1


class KitFrontEnd(CapturingFrontEnd):
    def __init__(self, setup: Setup, place: Place | None = None) -> None:
        plan = KitPlan(setup)
        with ExitStack() as cleanup:
            place = place or plan.locate(cleanup)
            radio, check = plan.connect(place, cleanup)
            try:
                found = check.run()
            finally:
                require(
                    not (place.bench and place.bench.ended),
                    "the emulated world ended during the start-up check. Lengthen the trace or the walk.",
                )
            self._cleanup = cleanup.pop_all()
        warnings = found.warnings
        sync = {}
        if radio.chip_sync and (not place.bench or setup.impairments.random_chip_phase):
            sync = {CHIP_SYNC: f"{radio.chip_sync:08x}"}
            warnings += (
                "The phase between an FMComms5's chips changes at each power-up and retune, and whenever another "
                "program opens it, which cannot be seen from here: run `testbed calibrate array` after each.",
            )
        tuned_hz = radio.settings.carrier_hz
        capabilities = Capabilities(
            elements=plan.kit.elements,
            chains=plan.chains,
            geometry=plan.geometry,
            limits=plan.limits,
            digital=not plan.kit.chips,
            longest_dwell=plan.longest_capture,
            pilot_amplitude=setup.pilot_amplitude,
            pilots_digest=pilots_digest(setup.pilots(True)),
            chain_noise=found.chain_noise,
            symbol_rate_hz=plan.symbol_rate_hz,
            transmits=radio.transmitter is not None,
            real_time=not isinstance(place.clock, AirClock),
            uncalibrated=not place.bench or setup.impairments.spoils_bearings,
            settings={
                "driver": setup.options.driver,
                "carrier_hz": plan.kit.carrier_hz,
                "sample_rate_hz": plan.kit.sample_rate_hz,
                "if_hz": plan.kit.if_hz,
                "gain_db": setup.options.gain_db,
                **sync,
                **({"tuned_hz": tuned_hz} if tuned_hz != plan.kit.carrier_hz else {}),
            },
            warnings=warnings,
        )
        super().__init__(radio, plan.receiver, for_captures(capabilities, plan.receiver))
        self.bench, self._transmitter, self._restart_clock = place.bench, radio.transmitter, radio.restart_clock
        self.true_channels = place.bench and self._true_channels
        self.true_interference = place.bench and place.bench.true_interference
        self.true_directions = place.bench and place.bench.true_directions

    def capture(self, schedule: Schedule) -> Frame:
        if not self._sequence:  # time counts from the first capture, as on every other source
            self._restart_clock()
            if self.bench:
                self.bench.begin_run()
        if self._transmitter:
            self._transmitter.mute(schedule.muted)
        frame = super().capture(schedule)
        if self.bench and self.bench.ended:
            raise EndOfStream(self.bench.ended)
        return frame

    def _true_channels(self, symbols: IntArray) -> list[ComplexArray]:
        """The emulator's taps are a sample apart. Soundings have theirs from their own subcarriers."""
        assert self.bench
        taps, offsets_hz = self.bench.true_channels(symbols), self.capabilities.subcarriers_hz
        if offsets_hz is None:
            return taps
        return [as_taps(response_of(each, offsets_hz / (self.capabilities.symbol_rate_hz or 1))) for each in taps]

    def close(self) -> None:
        self._cleanup.close()


def _traits(options: KitOptions, *_: object) -> Traits:
    require(
        not options.swap_iq, "frontend.swap_iq is for recordings and streams: a kit's start-up finds it out. Remove it."
    )
    require(
        not options.channel_order or not KITS[options.driver].chips,
        "frontend.channel_order is for elements that each have a channel. Use frontend.chain_map or element_map.",
    )
    return Traits(simulated=options.emulate, takes_captures=True, repeatable=options.emulate)


def _check(setup: Setup) -> None:
    if not setup.options.emulate:
        KitPlan(setup).addresses()


DRIVER = Driver(KitFrontEnd, _traits, _check, examine, describe)
