"""The keys of an experiment file. docs/experiment.md is their reference."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from drivers.support.limits import MAX_ELEMENTS, MAX_FRAME_SYMBOLS, MAX_TAPS, MAX_USERS

FORMAT_VERSION = 1
KIT_DRIVERS = ("phaser", "xband", "fmcomms5", "ad9361")
STREAM_DRIVERS = ("recording", "gnuradio", "kraken")
BUILT_IN_DRIVERS = ("sim", "remote", *KIT_DRIVERS, *STREAM_DRIVERS)
BUILT_IN_DESIGNS = ("dft", "geb", "fixed", "sequential", "adaptive", "optimal", "full")


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


AnyCase = BeforeValidator(_folded)
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_switch)]
Elements = Annotated[Count, Field(le=MAX_ELEMENTS)]
Index = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Alpha = Annotated[float, Field(gt=0, le=1)]
Doppler = Annotated[float, Field(gt=0, le=0.5)]
Decibels = Annotated[float, Field(ge=-120, le=120)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class ArrayTable(Table):
    elements: Elements | None = None
    rows: Elements | None = None
    columns: Elements | None = None
    spacing: Positive = 0.5
    spacing_m: Positive | None = None
    positions: Path | None = None
    calibration: Path | None = None


class FrontEndTable(Table):
    driver: str = "sim"
    chains: Elements | None = None
    carrier_hz: Positive | None = None
    sample_rate_hz: Positive | None = None
    timeout_s: Positive = 6.0
    # The simulator's limits
    subarrays: bool = False
    phase_bits: Annotated[Count, Field(le=24)] | None = None
    phase_only: bool = False
    gain_levels_db: list[Decibels] | None = Field(default=None, min_length=1)
    # Kits
    emulate: bool = False
    uri: str | None = None
    sdr_uri: str | None = None
    gain_db: float = 30.0
    if_hz: Positive | None = None
    element_map: list[list[int]] | None = None
    chain_map: list[int] | None = None
    gain_table: list[tuple[int, float]] | None = Field(default=None, min_length=1)
    phase_sign: Literal[1, -1] = 1
    # Nodes and streams
    address: str | None = None
    key: Path | None = None
    node_key: Path | None = None
    socket: Annotated[Literal["sub", "pull"], AnyCase] = "sub"
    tags: bool | None = None
    channels: Elements | None = None
    path: Path | Annotated[list[Path], Field(min_length=1)] | None = None
    variable: str | None = None
    layout: Annotated[Literal["samples-first", "channels-first"], AnyCase] | None = None
    realign: bool = False
    options: dict[str, Any] = {}


class TransmitterTable(Table):
    driver: Annotated[Literal["phaser", "pluto", "ad9361"], AnyCase]
    uri: str | None = None
    gain_db: Annotated[float, Field(ge=-89.75, le=0)] = -10.0
    output: Literal[1, 2] = 2
    upconverter_lo_hz: Positive | None = None
    side: Annotated[Literal["upper", "lower"], AnyCase] | None = None
    samples_per_symbol: Annotated[int, Field(ge=3, le=256)] | None = None


class WaveformTable(Table):
    samples_per_symbol: Annotated[int, Field(ge=2, le=256)] = 4
    rolloff: Annotated[float, Field(ge=0.1, le=1)] = 0.35
    search_hz: Annotated[float, Field(ge=0)] = 50e3
    offset_hz: float | None = None


class ImpairmentsTable(Table):
    element_gain_db: float | list[float] = 0.0
    element_phase_deg: float | list[float] = 0.0
    dead_elements: list[Index] = []
    frequency_offset_hz: float | list[float] = 0.0
    dead_time_s: Annotated[float, Field(ge=0)] = 0.0
    chain_delays: list[float] | None = None
    chain_noise_db: Decibels | None = None
    adc_bits: Annotated[int, Field(ge=2, le=32)] | None = None
    adc_full_scale: Positive | None = None
    mirrored: bool = True
    random_chip_phase: bool = False


class ChannelTable(Table):
    trace: Path | None = None
    symbols_per_snapshot: Count = 1000
    fading: Annotated[Literal["gauss-markov", "jakes"], AnyCase] = "gauss-markov"
    alpha: Alpha | None = None
    doppler: Doppler | None = None
    interference: Annotated[Literal["gaussian", "users"], AnyCase] = "gaussian"


class StatisticsTable(Table):
    file: Path | None = None
    learn_from: Path | Annotated[list[Path], Field(min_length=1)] | None = None
    shrinkage: Annotated[float, Field(ge=0, le=1)] | None = None
    refresh: bool = False
    refresh_share: Annotated[float, Field(gt=0, le=0.5)] = 0.05


class LinkTable(Table):
    snr_db: Decibels | None = None
    alpha: Alpha | None = None
    coherence_time_s: Positive | None = None
    fading: Annotated[Literal["gauss-markov", "smooth"], AnyCase] = "gauss-markov"
    doppler: Doppler | None = None
    damping: Annotated[float, Field(gt=0, le=100)] = 0.5
    pilots: Annotated[
        Annotated[Literal["kasami", "zadoff-chu", "reference"], AnyCase] | Path, Field(union_mode="left_to_right")
    ] = "kasami"
    pilot_length: Annotated[int, Field(ge=2, le=1 << 16)] = 63
    reference_channel: Index | None = None


class TrackerTable(Table):
    beams: str = "adaptive"
    block: Annotated[Count, Field(le=MAX_FRAME_SYMBOLS)] | None = None
    symbols: Count | None = None
    lookahead: Annotated[Count, Field(le=4096)] | None = None
    cycle: bool = False
    long_dwell: bool = True
    estimates: Annotated[Literal["period", "block"], AnyCase] = "period"
    max_estimates: Annotated[int, Field(ge=2)] = 4096
    rank_cut: Annotated[float, Field(ge=1e-15, lt=1)] | None = None
    score: bool = True


class DataTable(Table):
    modulation: Annotated[
        Literal["qpsk", "16qam", "64qam"], BeforeValidator(lambda name: str(_folded(name)).replace("-", ""))
    ] = "qpsk"
    training: Annotated[Count, Field(le=1 << 16)] | None = None
    payload: Annotated[Count, Field(le=1024)] | None = None
    seed: Index = 0
    decision_directed: bool = False


class CalibrationTable(Table):
    rounds: Annotated[Count, Field(le=100_000)] | None = None
    max_wait_s: Positive = 300.0
    method: Annotated[Literal["auto", "angles", "entries"], AnyCase] = "auto"
    azimuth_deg: Annotated[float, Field(ge=-180, le=180)] | None = None
    elevation_deg: Annotated[float, Field(ge=-90, le=90)] = 0.0


class PublishTable(Table):
    address: str = "tcp://127.0.0.1:5560"
    tags: bool = False
    insecure: bool = False


class Group(Table):
    name: str | None = None
    track: bool = False
    users: Annotated[Count, Field(le=MAX_USERS)] = 1
    taps: Annotated[Count, Field(le=MAX_TAPS)] | None = None
    sectors: list[list[float]] | None = Field(default=None, min_length=1, max_length=MAX_TAPS)
    profile: list[Annotated[float, Field(ge=0)]] | None = None
    power_db: Decibels = 0.0
    chains: Elements | None = None
    appears_at: Index = 0
    drift_deg: float = 0.0
    drift_at: Index = 0
    drift_symbols: Index = 0

    @property
    def tap_count(self) -> int:
        return len(self.sectors) if self.sectors else self.taps or 1


class Experiment(Table):
    """A checked experiment. Get one from `load_experiment`."""

    version: Annotated[int, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    seed: Index = 0
    array: ArrayTable = ArrayTable()
    frontend: FrontEndTable = FrontEndTable()
    transmitter: TransmitterTable | None = None
    waveform: WaveformTable | None = None
    impairments: ImpairmentsTable = ImpairmentsTable()
    channel: ChannelTable = ChannelTable()
    statistics: StatisticsTable = StatisticsTable()
    link: LinkTable = LinkTable()
    tracker: TrackerTable = TrackerTable()
    data: DataTable | None = None
    calibration: CalibrationTable = CalibrationTable()
    publish: PublishTable | None = None
    group: list[Group] = Field([], max_length=MAX_USERS)
    versions: dict[str, str] = {}  # written by a run, and not read
    _source: str = "the experiment"

    @property
    def tracked(self) -> list[Group]:
        return [group for group in self.group if group.track]

    @property
    def simulated(self) -> bool:
        return self.frontend.driver == "sim" or (self.frontend.driver in KIT_DRIVERS and self.frontend.emulate)

    @property
    def takes_captures(self) -> bool:
        """Whether each block is a capture of its own, whose timing and phase must be found."""
        impairments, driver = self.impairments, self.frontend.driver
        if driver == "sim":
            return bool(
                self.waveform or impairments.dead_time_s or impairments.frequency_offset_hz or impairments.chain_delays
            )
        return driver in KIT_DRIVERS or (driver in STREAM_DRIVERS and self.waveform is not None)
