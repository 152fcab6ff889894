"""The keys of an experiment file. docs/experiment.md is their reference."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from drivers.array.options import ArrayTable
from drivers.driver import Traits, TransmitterTable
from drivers.registry import DRIVERS, BuiltInOptions
from drivers.support.keys import AnyCase, Count, Decibels, Elements, Index, Positive, Table, folded
from drivers.support.limits import MAX_FRAME_SYMBOLS, MAX_TAPS, MAX_USERS
from drivers.waveform.ofdm.options import SOUNDED, OfdmTable
from drivers.waveform.options import WaveformTable
from drivers.world.impairments import ImpairmentsTable
from drivers.world.room import Point, RoomTable

FORMAT_VERSION = 1
BUILT_IN_DRIVERS = (*DRIVERS.built_in, "remote")


Alpha = Annotated[float, Field(gt=0, le=1)]
Route = Annotated[list[Point], Field(min_length=1)]
Doppler = Annotated[float, Field(gt=0, le=0.5)]


def _cdl_letter(name: Any) -> str:
    return str(name).strip().upper().removeprefix("CDL").lstrip("-_ ")


class FrontEndTable(BuiltInOptions):
    """The radios' own keys, and those of a remote node."""

    key: Path | None = None
    node_key: Path | None = None
    reconnect_s: Annotated[float, Field(ge=0)] = 0.0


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
        Annotated[Literal["kasami", "zadoff-chu", "reference", "tone", "unknown", "srs", "wifi"], AnyCase] | Path,
        Field(union_mode="left_to_right"),
    ] = "kasami"
    pilot_length: Annotated[int, Field(ge=2, le=1 << 16)] = 63
    reference_channel: Index | None = None
    band_hz: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None


class TrackerTable(Table):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    model: str | None = None
    options: dict[str, Any] | None = None
    beams: str = "adaptive"
    block: Annotated[Count, Field(le=MAX_FRAME_SYMBOLS)] | None = None
    adapt_block: bool | None = None
    symbols: Count | None = None
    duration_s: Annotated[float, Field(gt=0, allow_inf_nan=True)] | None = None
    lookahead: Annotated[Count, Field(le=4096)] | None = None
    adapt_lookahead: bool | None = None
    cycle: bool = False
    long_dwell: bool = True
    estimates: Annotated[Literal["period", "block"], AnyCase] = "period"
    max_estimates: Annotated[int, Field(ge=2)] = 4096
    rank_cut: Annotated[float, Field(ge=1e-15, lt=1)] | None = None
    score: bool = True
    ahead_s: Positive | None = None
    probe_share: Annotated[float, Field(ge=0, le=0.5)] | None = None


class DataTable(Table):
    modulation: Annotated[
        Literal["qpsk", "16qam", "64qam"], BeforeValidator(lambda name: str(folded(name)).replace("-", ""))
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
    combine: bool = False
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
    rays: Path | Annotated[list[Path], Field(min_length=1)] | None = None
    route_m: Route | Annotated[list[Route], Field(min_length=1)] | None = None
    cdl: Annotated[Literal["A", "B", "C", "D", "E"], BeforeValidator(_cdl_letter)] | None = None
    delay_spread_s: Annotated[float, Field(ge=0, le=1)] = 100e-9
    speed_m_s: Annotated[float, Field(ge=0, le=1000)] = 1.4
    shadow_s: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None

    @property
    def rays_files(self) -> list[Path]:
        return self.rays if isinstance(self.rays, list) else [self.rays] if self.rays else []

    @property
    def routes(self) -> list[Any]:
        """Each user's corners."""
        if not self.route_m:
            return []
        return self.route_m if isinstance(self.route_m[0][0], list) else [self.route_m]

    @property
    def walks(self) -> bool:
        return bool(self.rays or self.route_m or self.cdl)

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
    ofdm: OfdmTable | None = None
    impairments: ImpairmentsTable = ImpairmentsTable()
    channel: ChannelTable = ChannelTable()
    room: RoomTable | None = None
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
    def tracker_name(self) -> str:
        """One group of which nothing is known decides for all, since it is the others' interference."""
        described = all(group.sectors for group in self.tracked) or self.statistics.file or self.statistics.learn_from
        return self.tracker.model or ("statistics" if described and not self.sounded else "follow")

    @property
    def follows(self) -> bool:
        """Whether the tracker is told no statistics."""
        return self.tracker_name != "statistics"

    @property
    def pilotless(self) -> str | None:
        return str(self.link.pilots) if self.link.pilots in ("tone", "unknown") else None

    @property
    def sounded(self) -> bool:
        """Whether the channel is measured on subcarriers."""
        return self.link.pilots in SOUNDED or self.frontend.driver == "csi"

    @property
    def from_file(self) -> bool:
        return self.frontend.driver in ("recording", "csi")

    @property
    def pauses(self) -> bool:
        """Whether the users may be silent as they like: they send no pilots for us, or a file leaves packets out."""
        return self.link.pilots in ("tone", "unknown", "wifi") or self.frontend.driver == "csi"

    @property
    def source(self) -> str:
        """The file's or the built-in's name, for messages."""
        return self._source

    def named(self, source: str) -> "Experiment":
        self._source = source
        return self

    @property
    def traits(self) -> Traits:
        """Of a node or a plug-in nothing is known until it is opened."""
        driver = DRIVERS.built_in.get(self.frontend.driver)
        return (
            driver.traits(self.frontend, bool(self.waveform or self.pilotless or self.sounded), self.impairments)
            if driver
            else Traits()
        )

    @property
    def simulated(self) -> bool:
        return self.traits.simulated

    @property
    def takes_captures(self) -> bool:
        """Whether each block is a capture of its own, whose timing and phase must be found."""
        return self.traits.takes_captures
