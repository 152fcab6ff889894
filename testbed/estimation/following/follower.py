"""The follower on plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.array.geometry import Geometry
from drivers.frontend import Capabilities
from drivers.support.errors import require
from drivers.support.limits import MAX_ELEMENTS, MAX_TAPS, MAX_USERS
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.pilots import delay_line
from testbed.estimation.arguments import checked_array, checked_count
from testbed.estimation.following.model import Model
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.snapshots import snapshots_of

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


class ChannelFollower:
    """Follows users of whom nothing is known, with the methods of `ChannelTracker`.

    `geometry` may be just a number of elements, and there are then no paths. `block` is the symbols that an update
    will usually have. `parameters` overrides tuning values, as `[tracker.options]` does.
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
    ) -> None:
        known = geometry if isinstance(geometry, Geometry) else None
        elements = known.elements if known else checked_count("geometry, unless it is a Geometry,", geometry)
        chains, self._block = checked_count("chains", chains), checked_count("block", block)
        self._shape = users, taps, _ = checked_count("users", users), checked_count("taps", taps), elements
        for name, count, most in zip(("users", "taps", "elements"), self._shape, _MOST, strict=True):
            require(count <= most, f"There are {count} {name}, and the limit is {most}.")
        require(chains <= elements, f"chains is {chains}, but there are {elements} elements. Give that many or fewer.")
        require(block > users * taps, f"block is {block}, too short to tell {users * taps} users and taps apart.")
        require(
            symbol_rate_hz is None or 0 < symbol_rate_hz < np.inf,
            f"symbol_rate_hz must be above 0, not {symbol_rate_hz}.",
        )
        if not isinstance(parameters, Parameters):
            parameters = Parameters.from_options(parameters or {})
        capabilities = Capabilities(
            elements=elements, chains=chains, geometry=known, symbol_rate_hz=symbol_rate_hz or 1.0
        )
        self._model = Model("the user", capabilities, users, taps, block, parameters)
        self._rate_hz, self._time = symbol_rate_hz, 0  # the next symbol
        self._earlier, self._rows = np.zeros((taps - 1, users), complex), np.zeros((users, 0, 4), np.float32)
        self._next: ComplexArray | None = None
        self._channel: ComplexArray = np.zeros(self._shape, complex)
        self.nis = float("nan")  # of the last update; 1 when the model fits

    def next_weights(self) -> ComplexArray:
        """Return S (elements, chains) for the next block. The chains output Sᴴr."""
        if self._next is None:
            self._model.steering.pending.clear()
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
        self.nis = float(estimates.innovation_energy[-1] / max(estimates.innovation_dimensions[-1], 1))
        self._time, self._next = self._time + len(seen), None

    def skip(self, symbols: int) -> None:
        """Let symbols pass unseen."""
        if symbols := checked_count("symbols", symbols, least=0):
            self._time, self._earlier, self._next = self._time + symbols, 0 * self._earlier, None
            self._channel = self._model.channel(self._time - 1)

    @property
    def channel(self) -> ComplexArray:
        """The estimate at the last symbol, (users, taps, elements)."""
        return self._channel.copy()

    @property
    def error_covariance(self) -> ComplexArray:
        """The covariance of each user's and tap's error, (users, taps, elements, elements)."""
        return self._model.error_covariance(self._time - 1)

    @property
    def misfit_share(self) -> float:
        """The share of the symbols so far for which the model was known not to fit."""
        return self._model.health.misfit_share

    @property
    def paths(self) -> list[UserPaths]:
        """Each user's, at the last update. A user who is not found has none."""
        aperture, found = self._model.aperture, []
        for rows in self._rows.astype(float):
            power_db, doppler, deviation = (own := rows[np.isfinite(rows[:, 0])]).T[:3]
            azimuth = spread = elevation = np.zeros(0)
            if aperture and len(own):
                (azimuth, elevation), spread = (
                    aperture.angles_deg(own[:, 3:]),
                    aperture.azimuth_std_deg(own[:, 3:], deviation),
                )
            doppler = doppler / (self._rate_hz or 1)
            found.append(UserPaths(azimuth, spread, elevation, power_db, doppler * (self._rate_hz or np.nan), doppler))
        return found
