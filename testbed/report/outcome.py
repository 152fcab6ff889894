"""What a run found, as plain values."""

from dataclasses import dataclass
from typing import Any

from drivers.array.geometry import Geometry
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, IntArray, RealArray
from drivers.waveform.subcarriers import as_response
from testbed.experiment.schema import Experiment


@dataclass(frozen=True, eq=False)
class Curves:
    """Means over consecutive stretches of a run. Errors are linear, and NaN where unknown."""

    symbol: IntArray  # the air time of each stretch's last symbol
    span: IntArray  # the symbols tracked in it
    predicted: RealArray
    measured: RealArray
    nis: RealArray
    bound: RealArray
    predicted_high: RealArray  # an upper limit of the error


@dataclass(frozen=True, eq=False)
class GroupResult:
    summary: dict[str, Any]
    symbol: IntArray  # the last symbol used for each estimate
    channel: ComplexArray  # (rows, users, taps, elements)
    curves: Curves
    beam_symbol: IntArray  # the first symbol of each of the last blocks
    beams: ComplexArray  # (blocks, elements, chains), as applied
    constellation: ComplexArray  # the last equalised data symbols
    symbol_rate_hz: RealArray | None = None
    time_s: RealArray | None = None  # beside `symbol`
    # The rest is a follower's. Paths are (rows, users, paths), strongest first and padded with NaN.
    path_azimuth_deg: RealArray | None = None
    path_elevation_deg: RealArray | None = None
    path_doppler_hz: RealArray | None = None
    path_power_db: RealArray | None = None
    true_azimuth_deg: RealArray | None = None  # (rows, users), of a simulated world's strongest path
    true_elevation_deg: RealArray | None = None
    earlier_beam_symbol: IntArray | None = None  # of blocks from all over the run
    earlier_beams: ComplexArray | None = None
    interference_factor: ComplexArray | None = None  # F, where R_η = noise_floor · I + F Fᴴ
    noise_floor: RealArray | None = None
    pilot_amplitude: RealArray | None = None
    path_azimuth_std_deg: RealArray | None = None
    true_channel: ComplexArray | None = None  # beside `channel`, for any tracker, where the world gives one
    user_predicted_mse: RealArray | None = None  # (rows, users)
    path_delay_s: RealArray | None = None
    subcarriers_hz: RealArray | None = None  # with these, a channel's taps are the inverse DFT of its response
    lost_spans: IntArray | None = None  # a row for each loss: the user, and the first and last symbol
    by_hand_spans: IntArray | None = None  # the first and last symbol of each time that the beams were steered
    # Sums over the probes in bins of the air time, (bins, users). Over many bins, their ratio is the held-out error.
    heldout_symbol: IntArray | None = None
    heldout_error: RealArray | None = None
    heldout_power: RealArray | None = None
    heldout_stretches: RealArray | None = None  # all users' sums behind the interval; loop/heldout.py names the columns
    # The moments behind the sum rate. What all groups share is with the first.
    rate_symbol: IntArray | None = None
    rate_channel: ComplexArray | None = None
    rate_true_channel: ComplexArray | None = None
    rate_beams: ComplexArray | None = None
    rate_interference: ComplexArray | None = None
    # Those behind the scores of tracker.ahead_s.
    ahead_symbol: IntArray | None = None
    ahead_channel: ComplexArray | None = None
    held_channel: ComplexArray | None = None
    ahead_true_channel: ComplexArray | None = None

    def frequency_response(self) -> ComplexArray:
        """Return the estimates at the pilots' subcarriers, (rows, users, subcarriers, elements)."""
        require(self.subcarriers_hz is not None, "This run took no soundings, so it has no subcarriers. Use `channel`.")
        return as_response(self.channel)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`symbol`, `channel`, `curves`, `time_s` and the paths are the first tracked group's."""

    summary: dict[str, Any]
    groups: dict[str, GroupResult]
    experiment: Experiment
    geometry: Geometry | None

    @property
    def _first(self) -> GroupResult:
        return next(iter(self.groups.values()))

    @property
    def symbol(self) -> IntArray:
        return self._first.symbol

    @property
    def channel(self) -> ComplexArray:
        return self._first.channel

    @property
    def true_channel(self) -> ComplexArray | None:
        return self._first.true_channel

    @property
    def curves(self) -> Curves:
        return self._first.curves

    @property
    def time_s(self) -> RealArray | None:
        return self._first.time_s

    @property
    def phase_is_free(self) -> bool:
        """Whether each estimate has a phase of its own, which scoring must align."""
        return not self.summary.get("coherent", not self.experiment.takes_captures)

    @property
    def subcarriers_hz(self) -> RealArray | None:
        return self._first.subcarriers_hz

    def frequency_response(self) -> ComplexArray:
        return self._first.frequency_response()

    @property
    def path_delay_s(self) -> RealArray | None:
        return self._first.path_delay_s

    @property
    def path_azimuth_deg(self) -> RealArray | None:
        return self._first.path_azimuth_deg

    @property
    def true_azimuth_deg(self) -> RealArray | None:
        return self._first.true_azimuth_deg

    @property
    def path_azimuth_std_deg(self) -> RealArray | None:
        return self._first.path_azimuth_std_deg

    @property
    def path_elevation_deg(self) -> RealArray | None:
        return self._first.path_elevation_deg

    @property
    def path_doppler_hz(self) -> RealArray | None:
        return self._first.path_doppler_hz

    @property
    def path_power_db(self) -> RealArray | None:
        return self._first.path_power_db
