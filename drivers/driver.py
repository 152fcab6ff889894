"""What a radio's driver is, and what it is told. Built-in drivers and plug-ins are alike in this."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from drivers.array.geometry import Geometry
from drivers.array.options import ArrayTable, described_geometry
from drivers.frontend import FrontEnd
from drivers.support.errors import require
from drivers.support.keys import AnyCase, Elements, Index, Positive, Table
from drivers.waveform.ofdm.options import OfdmTable
from drivers.waveform.ofdm.receiver import OfdmReceiver
from drivers.waveform.ofdm.srs import Srs
from drivers.waveform.ofdm.srs_receiver import SrsReceiver
from drivers.waveform.ofdm.wifi import WifiReceiver
from drivers.waveform.options import WaveformTable, receiver_of, search_hz_of
from drivers.waveform.pilotless import PILOTLESS, PilotlessReceiver
from drivers.waveform.pilots import Pilots
from drivers.waveform.sync import Receiver
from drivers.world.impairments import ImpairmentsTable
from drivers.world.scene import World


class RadioOptions(Table):
    """The keys of [frontend] that any driver may read."""

    driver: str = "sim"
    chains: Elements | None = None
    carrier_hz: Positive | None = None
    sample_rate_hz: Positive | None = None
    timeout_s: Positive = 6.0
    address: str | None = None
    channels: Elements | None = None
    realign: bool = True
    swap_iq: Annotated[list[Index] | bool, Field(union_mode="left_to_right")] = False
    channel_order: list[Index] | None = None
    level_gain: bool = True
    coherent: bool | None = None
    options: dict[str, Any] = {}

    def element_channels(self, channels: int, reference: int | None = None) -> list[int]:
        """Return the channel on which each element arrives."""
        own = [channel for channel in range(channels) if channel != reference]
        require(
            self.channel_order is None or sorted(self.channel_order) == own,
            f"frontend.channel_order is {self.channel_order}, but it must hold each of {own} once.",
        )
        return self.channel_order or own

    def required_address(self) -> str:
        require(self.address, f'the {self.driver} driver needs frontend.address, such as "tcp://127.0.0.1:5555".')
        return self.address or ""


class TransmitterTable(Table):
    driver: Annotated[Literal["phaser", "pluto", "ad9361", "soapy"], AnyCase]
    uri: str | None = None
    gain_db: Annotated[float, Field(ge=-89.75, le=0)] = -10.0
    output: Literal[1, 2] = 2
    upconverter_lo_hz: Positive | None = None
    side: Annotated[Literal["upper", "lower"], AnyCase] | None = None
    samples_per_symbol: Annotated[int, Field(ge=3, le=256)] | None = None
    antenna: str | list[str] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """All that a driver is told. Nothing in it has been opened."""

    options: Any  # [frontend]: RadioOptions, and the driver's own
    array: ArrayTable
    waveform: WaveformTable | None
    transmitter: TransmitterTable | None
    impairments: ImpairmentsTable
    pilots: Callable[[bool], list[Pilots]]  # each tracked group's, for separate captures or for a stream
    taps: int  # the most of any tracked group
    pilot_amplitude: float
    reference_channel: int | None  # carries the known signal, in place of pilots
    every_element: bool  # the beam design wants each element on a chain of its own
    group_chains: int | None  # what the tracked groups ask for together
    world: Callable[..., World]  # for a geometry and a symbol rate, and for soundings also the subcarriers
    pilotless: str | None = None  # "tone" or "unknown"; `pilots` is then what a simulated user would send
    band_hz: tuple[float, float] | None = None  # where that emitter is, from the tuned frequency
    sounding: str | None = None  # "srs" or "wifi"; `pilots` then only tells each group's users
    ofdm: OfdmTable = field(default_factory=OfdmTable)

    @property
    def users(self) -> int:
        """Of all tracked groups."""
        return sum(each.users for each in self.pilots(True))

    @property
    def sent(self) -> Pilots:
        """The pilots of all tracked groups together, for separate captures."""
        require(self.users, "separate captures need repeating pilots, not a reference channel. Change link.pilots.")
        return Pilots.together(self.pilots(True))

    def geometry(
        self, elements: int | None = None, carrier_hz: float | None = None, offset_hz: float = 0.0
    ) -> Geometry | None:
        """Return what [array] describes, for a signal `offset_hz` from the carrier. The rest is what a device says."""
        carrier_hz = self.options.carrier_hz or carrier_hz
        return described_geometry(self.array, carrier_hz and carrier_hz + offset_hz, elements)

    def band(self, sample_rate_hz: float | None) -> tuple[float, float] | None:
        """Return link.band_hz in cycles a sample."""
        if not self.band_hz:
            return None
        require(sample_rate_hz, "link.band_hz needs the sample rate. Give frontend.sample_rate_hz.")
        low, high = (edge / (sample_rate_hz or 1) for edge in self.band_hz)
        require(
            low < 0.5 and high > -0.5,
            f"link.band_hz is {list(self.band_hz)}, outside the ±{(sample_rate_hz or 1) / 2:g} Hz that are sampled. "
            "Count it from the tuned frequency.",
        )
        return low, high

    def waveform_or(self, usual: WaveformTable) -> WaveformTable:
        """Without a single-carrier pilot there are no symbols, and each sample counts as one."""
        plain = WaveformTable.model_construct(samples_per_symbol=1)
        return plain if self.pilotless or self.sounding else self.waveform or usual

    def ofdm_receiver(self, rate_hz: float, carrier_hz: float | None, period_s: float | None = None) -> OfdmReceiver:
        """`period_s` stands in for ofdm.period_s."""
        if self.sounding == "wifi":
            return WifiReceiver(self.ofdm.bandwidth_hz, rate_hz)
        search_hz = search_hz_of(self.waveform or WaveformTable(), carrier_hz)
        return SrsReceiver(Srs(self.ofdm, self.users, rate_hz), rate_hz, search_hz, self.ofdm.period_s or period_s)

    def receiver(
        self, waveform: WaveformTable, symbol_rate_hz: float, carrier_hz: float | None
    ) -> Receiver | PilotlessReceiver:
        if self.pilotless:
            return PILOTLESS[self.pilotless](self.band(symbol_rate_hz))
        return receiver_of(waveform, self.sent, self.taps, symbol_rate_hz, carrier_hz)


@dataclass(frozen=True)
class Finding:
    check: str
    passed: bool
    detail: str
    measured: dict[str, Any] = field(default_factory=dict)  # for a bug report


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What is known of a radio from its options alone."""

    simulated: bool = False  # its world is the experiment's
    takes_captures: bool = False  # each block has its own timing and phase
    raw_iq: bool = False
    repeatable: bool = False  # it needs no hardware, and gives the same samples each time


@dataclass(frozen=True)
class Driver:
    open: Callable[[Setup], FrontEnd]
    # For [frontend], whether there is a [waveform], and [impairments]. It raises InputError for options that clash.
    traits: Callable[[Any, bool, ImpairmentsTable], Traits] = lambda *_: Traits()
    check: Callable[[Setup], object] = lambda _: None  # raises InputError, and touches no hardware
    examine: Callable[[Setup], Iterable[Finding]] | None = None  # for `testbed doctor`
    describe: Callable[[Setup], dict[str, Any]] | None = None  # the radio as it is found, for `doctor --report`
