"""The follower on plain arrays."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.array.aperture import Aperture
from drivers.array.geometry import Geometry
from drivers.frontend import Capabilities
from drivers.support.errors import InputError, require
from drivers.support.limits import MAX_ELEMENTS, MAX_TAPS, MAX_USERS
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.pilots import delay_line
from drivers.waveform.subcarriers import as_taps
from testbed.estimation.arguments import checked_array, checked_count
from testbed.estimation.following.model import Model
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.snapshots import snapshots_of
from testbed.estimation.wideband.model import WidebandModel

_MOST = MAX_USERS, MAX_TAPS, MAX_ELEMENTS


@dataclass(frozen=True, eq=False)
class UserPaths:
    """One user's paths, strongest first. What cannot be known is NaN."""

    azimuth_deg: RealArray
    azimuth_std_deg: RealArray
    elevation_deg: RealArray
    power_db: RealArray
    doppler_hz: RealArray  # needs the symbol rate
    doppler: RealArray  # in cycles a symbol
    delay_s: RealArray = field(default_factory=lambda: np.zeros(0))  # needs subcarriers, or taps and the symbol rate


def _user_paths(
    aperture: Aperture | None, rows: RealArray, delay_s: RealArray, hertz: float, cycles: float
) -> UserPaths:
    """`hertz` and `cycles` turn the rows' Doppler shifts into each unit."""
    (power_db, doppler, deviation), cosines = rows.T[:3], rows[:, 3:]
    azimuth = spread = elevation = np.zeros(0)
    if aperture and len(rows):
        (azimuth, elevation), spread = aperture.angles_deg(cosines), aperture.azimuth_std_deg(cosines, deviation)
    return UserPaths(azimuth, spread, elevation, power_db, doppler * hertz, doppler * cycles, delay_s)


def _checked_ahead(ahead_s: float) -> float:
    require(0 <= ahead_s < np.inf, f"ahead_s must be a number from 0 up, not {ahead_s}.")
    return ahead_s


class ChannelFollower:
    """Follows users of whom nothing is known, with the methods of `ChannelTracker`.

    `geometry` may be just a number of elements, and there are then no paths. `block` is the symbols that an update
    will usually have. `parameters` overrides tuning values, as `[tracker.options]` does.

    With `subcarriers_hz`, offsets from the carrier, it takes soundings through `update_response` instead of samples.
    With `coherent=False`, each sounding has a gain, a phase and a timing offset of its own.
    """

    def __init__(
        self,
        geometry: Geometry | int,
        chains: int,
        users: int = 1,
        taps: int = 1,
        block: int = 63,
        symbol_rate_hz: float | None = None,
        parameters: Parameters | Mapping[str, Any] | None = None,
        subcarriers_hz: ArrayLike | None = None,
        coherent: bool = True,
    ) -> None:
        known = geometry if isinstance(geometry, Geometry) else None
        elements = known.elements if known else checked_count("geometry, unless it is a Geometry,", geometry)
        chains, self._block = checked_count("chains", chains), checked_count("block", block)
        self._shape = users, taps, _ = checked_count("users", users), checked_count("taps", taps), elements
        for name, count, most in zip(("users", "taps", "elements"), self._shape, _MOST, strict=True):
            require(count <= most, f"There are {count} {name}, and the limit is {most}.")
        require(chains <= elements, f"chains is {chains}, but there are {elements} elements. Give that many or fewer.")
        require(
            symbol_rate_hz is None or 0 < symbol_rate_hz < np.inf,
            f"symbol_rate_hz must be above 0, not {symbol_rate_hz}.",
        )
        capabilities = Capabilities(
            elements=elements, chains=chains, geometry=known, symbol_rate_hz=symbol_rate_hz or 1.0
        )
        self._next: ComplexArray | None = None
        self.nis = float("nan")  # of the last update; 1 when the model fits
        self._wideband: WidebandModel | None = None
        if subcarriers_hz is not None:
            require(taps == 1 and not parameters, "A follower of subcarriers takes no taps and no parameters.")
            offsets = checked_array("subcarriers_hz", subcarriers_hz, ("subcarriers",)).real
            self._wideband = WidebandModel(replace(capabilities, subcarriers_hz=offsets, coherent=coherent), users)
            return
        require(coherent, "coherent=False is for soundings. Give subcarriers_hz.")
        require(block > users * taps, f"block is {block}, too short to tell {users * taps} users and taps apart.")
        if not isinstance(parameters, Parameters):
            parameters = Parameters.from_options(parameters or {})
        for warning in parameters.warnings:
            warnings.warn(warning, FutureWarning, stacklevel=2)
        self._narrowband = Model("the user", capabilities, users, taps, block, parameters)
        self._rate_hz, self._time = symbol_rate_hz, 0  # the next symbol
        self._earlier, self._rows = np.zeros((taps - 1, users), complex), np.zeros((users, 0, 4), np.float32)
        self._delays_s: RealArray | None = None
        self._channel: ComplexArray = np.zeros(self._shape, complex)

    @property
    def _model(self) -> Model:
        require(not self._wideband, "This follower has subcarriers. Use update_response and frequency_response.")
        return self._narrowband

    @property
    def _of_soundings(self) -> WidebandModel:
        if self._wideband is None:
            raise InputError("This follower has taps. Use update and predict, or make it with subcarriers_hz.")
        return self._wideband

    def next_weights(self) -> ComplexArray:
        """Return S (elements, chains) for the next block. The chains output Sᴴr."""
        if self._next is None and self._wideband:
            self._next = self._wideband.plan()
        elif self._next is None:
            self._next = self._model.plan(self._time, np.zeros(1))[0]
        return self._next.copy()

    def update(
        self, samples: ArrayLike, pilots: ArrayLike, weights: ArrayLike, earlier: ArrayLike | None = None
    ) -> None:
        """Use samples (symbols, chains), taken through `weights` while `pilots` (symbols, users) were sent.

        The pilots before these are remembered from the last call, and are 0 at first and after a gap. `earlier`
        (taps − 1, users), oldest first, gives them instead.
        """
        (users, taps, elements), model = self._shape, self._model
        beams = checked_array("weights", weights, (elements, "chains"))
        seen = checked_array("samples", samples, ("symbols", beams.shape[1]))
        sent = checked_array("pilots", pilots, (len(seen), users))
        require(len(seen) > users * taps, f"samples has {len(seen)} symbols, and an update needs over {users * taps}.")
        before = self._earlier if earlier is None else checked_array("earlier", earlier, self._earlier.shape)
        sent = np.concatenate([before, sent])
        for first in range(0, len(seen), length := -(-len(seen) // max(len(seen) // self._block, 1))):
            own, regressors = seen[first : first + length], delay_line(sent, taps)[first : first + length]
            snapshots = snapshots_of(
                self._time + first, len(own), own, beams[None], regressors, np.ones(len(own), bool)
            )
            estimates = model.use(snapshots, model.whiten(snapshots))
        assert estimates.paths is not None
        self._channel, self._rows, self._earlier = estimates.channels[-1], estimates.paths[-1], sent[len(seen) :]
        self._delays_s = estimates.path_delays_s
        self.nis = float(estimates.innovation_energy[-1] / max(estimates.innovation_dimensions[-1], 1))
        self._time, self._next = self._time + len(seen), None

    def update_response(self, response: ArrayLike, weights: ArrayLike, time_s: float) -> None:
        """Use a sounding (users, subcarriers, chains): Sᴴh and noise, taken through `weights` at a time."""
        model, (users, _, elements) = self._of_soundings, self._shape
        beams = checked_array("weights", weights, (elements, "chains"))
        seen = checked_array("response", response, (users, len(model.subcarriers), beams.shape[1]))
        time_s = float(checked_array("time_s", time_s, ()).real)
        require(
            model.time_s is None or time_s >= model.time_s,
            f"time_s is {time_s:g}, before the last sounding's. Give them in the order of their times.",
        )
        innovation, self._next = model.use(seen, beams, time_s), None
        self.nis = innovation.energy / innovation.dimensions if innovation else float("nan")

    def frequency_response(self, ahead_s: float = 0.0) -> ComplexArray:
        """Return the estimate (users, subcarriers, elements), so long after the last sounding."""
        return self._of_soundings.response(_checked_ahead(ahead_s))

    def predict(self, ahead_s: float) -> ComplexArray:
        """Return what `channel` is expected to be so long after the last symbol or sounding."""
        if self._wideband:
            return as_taps(self.frequency_response(ahead_s))
        require(self._rate_hz or not ahead_s, "predict takes seconds, so the follower needs symbol_rate_hz.")
        return self._model.channel(self._time - 1 + _checked_ahead(ahead_s) * (self._rate_hz or 0))

    @property
    def predicted_mse(self) -> RealArray:
        """Each user's ‖h − ĥ‖², as a sum over the taps or a mean over the subcarriers."""
        if self._wideband:
            return np.array([each.likely for each in self._wideband.errors])
        return np.einsum("klnn->k", self.error_covariance).real

    def skip(self, symbols: int) -> None:
        """Let symbols pass unseen."""
        model = self._model
        if symbols := checked_count("symbols", symbols, least=0):
            self._time, self._earlier, self._next = self._time + symbols, 0 * self._earlier, None
            self._channel = model.channel(self._time - 1)

    @property
    def channel(self) -> ComplexArray:
        """The estimate at the last symbol, (users, taps, elements). Subcarriers give the taps of their inverse DFT."""
        return self.predict(0) if self._wideband else self._channel.copy()

    @property
    def error_covariance(self) -> ComplexArray:
        """The covariance of each user's and tap's error, (users, taps, elements, elements)."""
        return self._model.error_covariance(self._time - 1)

    @property
    def misfit_share(self) -> float:
        """The share of the symbols so far for which the model was known not to fit."""
        return self._model.health.misfit_share

    @property
    def warnings(self) -> list[str]:
        """What a run would have warned of so far, such as a user who was lost or an interferer that hides one."""
        told = self._model.health.warnings(ended=False)
        return told if self._rate_hz else [re.sub(r" \([\d.]+ s\)", "", each) for each in told]  # symbols have no time

    @property
    def paths(self) -> list[UserPaths]:
        """Each user's, at the last update. A user who is not found has none."""
        if model := self._wideband:
            return [_user_paths(model.aperture, *model.paths(user), 1, np.nan) for user in range(self._shape[0])]
        rows, rate_hz = self._rows.astype(float), self._rate_hz
        delays_s = self._delays_s if rate_hz and self._delays_s is not None else np.full(rows.shape[:2], np.nan)
        units = (1.0, 1 / rate_hz) if rate_hz else (np.nan, 1.0)
        return [
            _user_paths(self._model.aperture, rows[user, found], delays_s[user, found], *units)
            for user, found in enumerate(np.isfinite(rows[..., 0]))
        ]
