"""The follower on plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.array.aperture import Aperture
from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.frontend import Capabilities, Frame
from drivers.support.errors import InputError, require
from drivers.support.limits import MAX_ELEMENTS, MAX_TAPS, MAX_USERS
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.basis import Taps
from drivers.waveform.pilots import delay_line
from testbed.estimation.arguments import checked_array, checked_count
from testbed.estimation.estimates import Estimates
from testbed.estimation.following.model import Model
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.presence import Presence
from testbed.estimation.setup import TrackerSetup
from testbed.estimation.sounders import ResponseSounder
from testbed.estimation.sounding import pilot_sounding

_CLOCK_HZ = 1e9  # on which the times of soundings are counted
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
        (azimuth, elevation), spread = aperture.bearings_deg(cosines), aperture.azimuth_std_deg(cosines, deviation)
    return UserPaths(azimuth, spread, elevation, power_db, doppler * hertz, doppler * cycles, delay_s)


def _checked_ahead(ahead_s: float) -> float:
    require(0 <= ahead_s < np.inf, f"ahead_s must be a number from 0 up, not {ahead_s}.")
    return ahead_s


class ChannelFollower:
    """Follows users of whom nothing is known, with the methods of `ChannelTracker`.

    `geometry` may be just a number of elements, and there are then no paths. It may also be a `TrackerSetup`, which
    gives all the rest. `block` is the symbols that an update will usually have. `parameters` are the options of
    `[tracker.options]`.

    With `subcarriers_hz`, offsets from the carrier, it takes soundings through `update_response` instead of samples.
    With `coherent=False`, each sounding has a gain, a phase and a timing offset of its own.
    """

    def __init__(
        self,
        geometry: Geometry | int | TrackerSetup,
        chains: int | None = None,
        users: int = 1,
        taps: int = 1,
        block: int = 63,
        symbol_rate_hz: float | None = None,
        parameters: Parameters | Mapping[str, Any] | None = None,
        subcarriers_hz: ArrayLike | None = None,
        coherent: bool = True,
    ) -> None:
        if isinstance(setup := geometry, TrackerSetup):
            self._parameters = Parameters.from_options(setup.options)
            self._begin(setup)
            return
        known = geometry if isinstance(geometry, Geometry) else None
        elements = known.elements if known else checked_count("geometry, unless it is a Geometry,", geometry)
        chains, block = checked_count("chains", chains), checked_count("block", block)
        shape = users, taps, _ = checked_count("users", users), checked_count("taps", taps), elements
        for name, count, most in zip(("users", "taps", "elements"), shape, _MOST, strict=True):
            require(count <= most, f"There are {count} {name}, and the limit is {most}.")
        require(chains <= elements, f"chains is {chains}, but there are {elements} elements. Give that many or fewer.")
        require(
            symbol_rate_hz is None or 0 < symbol_rate_hz < np.inf,
            f"symbol_rate_hz must be above 0, not {symbol_rate_hz}.",
        )
        if sounded := subcarriers_hz is not None:
            require(taps == 1, "A follower of subcarriers takes no taps.")
            subcarriers_hz = checked_array("subcarriers_hz", subcarriers_hz, ("subcarriers",)).real
        else:
            require(coherent, "coherent=False is for soundings. Give subcarriers_hz.")
            require(block > users * taps, f"block is {block}, too short to tell {users * taps} users and taps apart.")
        self._parameters = (
            parameters if isinstance(parameters, Parameters) else Parameters.from_options(parameters or {})
        )
        sizes: dict[str, Any] = {"elements": elements, "chains": chains, "users": users, "taps": taps, "block": block}
        timing: dict[str, Any] = {"symbol_rate_hz": symbol_rate_hz, "captures": sounded, "coherent": coherent}
        self._begin(TrackerSetup(geometry=known, subcarriers_hz=subcarriers_hz, **(timing | sizes)))

    def set_front_end(self, setup: TrackerSetup) -> None:
        """Start afresh, knowing of a front end's subarrays and dead time. A run calls it on a plug-in."""
        told = {
            name: getattr(setup, name)
            for name in ("subarrays", "captures", "coherent", "subcarriers_hz", "delay_span_s")
        }
        self._begin(replace(self._setup, **told))

    def _begin(self, setup: TrackerSetup) -> None:
        self._setup, self._rate_hz, elements = setup, setup.symbol_rate_hz, setup.elements
        capabilities = Capabilities(
            elements=elements,
            chains=setup.chains,
            geometry=setup.geometry,
            limits=WeightLimits(np.arange(elements) * setup.chains // elements if setup.subarrays else None),
            contiguous=not setup.captures,
            coherent=setup.coherent,
            symbol_rate_hz=self._rate_hz or 1.0,
            subcarriers_hz=setup.subcarriers_hz,
            delay_span_s=setup.delay_span_s,
        )
        self._sounder, self._shape = None, (setup.users, setup.taps, elements)
        if setup.subcarriers_hz is None:
            self._basis, block = Taps(setup.taps, self._parameters.rolloff, self._rate_hz), setup.block
        else:
            capabilities, self._rate_hz, block = replace(capabilities, symbol_rate_hz=_CLOCK_HZ), _CLOCK_HZ, 1
            self._sounder = ResponseSounder(setup.users, capabilities)
        basis, shape = (self._sounder.basis, self._sounder.shape) if self._sounder else (self._basis, self._shape)
        self._model = Model("the user", capabilities, basis, shape, block, self._parameters)
        self._presence = Presence("the user", setup.users, self._rate_hz)
        self._next: ComplexArray | None = None
        self._newest: Estimates | None = None
        self._first_s: float | None = None
        self.nis, self._time = float("nan"), 0  # of the last update, and 1 when the model fits; the next symbol
        self._earlier, self._channel = np.zeros((setup.taps - 1, setup.users), complex), np.zeros(shape, complex)

    @property
    def _of_soundings(self) -> ResponseSounder:
        if self._sounder is None:
            raise InputError("This follower has taps. Use update and predict, or make it with subcarriers_hz.")
        return self._sounder

    def next_weights(self) -> ComplexArray:
        """Return S (elements, chains) for the next block. The chains output Sᴴr."""
        if self._next is None:
            self._next = self._model.plan(self._model.next_start(self._time), np.zeros(1))[0]
        return self._next.copy()

    def _note(self, estimates: Estimates, symbols: int) -> None:
        self._newest, self._channel, self._time, self._next = estimates, estimates.channels[-1], symbols, None
        self._presence.note(estimates)
        self.nis = float(estimates.innovation_energy[-1] / max(estimates.innovation_dimensions[-1], 1))

    def update(
        self, samples: ArrayLike, pilots: ArrayLike, weights: ArrayLike, earlier: ArrayLike | None = None
    ) -> None:
        """Use samples (symbols, chains), taken through `weights` while `pilots` (symbols, users) were sent.

        The pilots before these are remembered from the last call, and are 0 at first and after a gap. `earlier`
        (taps − 1, users), oldest first, gives them instead.
        """
        require(not self._sounder, "This follower has subcarriers. Use update_response and frequency_response.")
        (users, taps, elements), model = self._shape, self._model
        beams = checked_array("weights", weights, (elements, "chains"))
        seen = checked_array("samples", samples, ("symbols", beams.shape[1]))
        sent = checked_array("pilots", pilots, (len(seen), users))
        require(len(seen) > users * taps, f"samples has {len(seen)} symbols, and an update needs over {users * taps}.")
        before = self._earlier if earlier is None else checked_array("earlier", earlier, self._earlier.shape)
        sent = np.concatenate([before, sent])
        for first in range(0, len(seen), length := -(-len(seen) // max(len(seen) // self._setup.block, 1))):
            own, regressors = seen[first : first + length], delay_line(sent, taps)[first : first + length]
            known = np.ones(len(own), bool)
            sounding = pilot_sounding(self._basis, self._time + first, len(own), own, beams[None], regressors, known)
            estimates = model.use(sounding, model.whiten(sounding))
        self._earlier = sent[len(seen) :]
        self._note(estimates, self._time + len(seen))

    def update_response(self, response: ArrayLike, weights: ArrayLike, time_s: float) -> None:
        """Use a sounding (users, subcarriers, chains): Sᴴh and noise, taken through `weights` at a time."""
        sounder, model = self._of_soundings, self._model
        beams = checked_array("weights", weights, (self._shape[2], "chains"))
        seen = checked_array("response", response, (*sounder.shape[:2], beams.shape[1]))
        time_s = float(checked_array("time_s", time_s, ()).real)
        self._first_s = time_s if self._first_s is None else self._first_s
        start = round((time_s - self._first_s) * _CLOCK_HZ)
        require(
            start >= self._time - 1,
            f"time_s is {time_s:g}, before the last sounding's. Give them in the order of their times.",
        )
        frame = Frame(sequence=0, start=start, samples=np.concatenate(seen), weights=beams[None], block=1)
        if sounding := sounder.sound(frame, lambda: model.channel(start)):
            self._note(sounder.reported(model.use(sounding, model.whiten(sounding))), start + 1)
        else:
            self._time, self._next, self.nis = start + 1, None, float("nan")

    def _ahead(self, ahead_s: float) -> ComplexArray:
        require(self._rate_hz or not ahead_s, "predict takes seconds, so the follower needs symbol_rate_hz.")
        return self._model.channel(self._time - 1 + _checked_ahead(ahead_s) * (self._rate_hz or 0))

    def frequency_response(self, ahead_s: float = 0.0) -> ComplexArray:
        """Return the estimate (users, subcarriers, elements), so long after the last sounding."""
        return self._of_soundings.response(self._ahead(ahead_s))

    def predict(self, ahead_s: float) -> ComplexArray:
        """Return what `channel` is expected to be so long after the last symbol or sounding."""
        return self._sounder.result(self._ahead(ahead_s)) if self._sounder else self._ahead(ahead_s)

    @property
    def predicted_mse(self) -> RealArray:
        """Each user's ‖h − ĥ‖², as a sum over the taps or a mean over the subcarriers."""
        return np.einsum("klnn->k", self.error_covariance).real

    def skip(self, symbols: int) -> None:
        """Let symbols pass unseen. Soundings carry their own times, so it does nothing to those."""
        if (symbols := checked_count("symbols", symbols, least=0)) and not self._sounder:
            self._time, self._earlier, self._next = self._time + symbols, 0 * self._earlier, None
            self._channel = self._model.channel(self._time - 1)

    @property
    def channel(self) -> ComplexArray:
        """The estimate at the last symbol, (users, taps, elements). Subcarriers give the taps of their inverse DFT."""
        return self._channel.copy()

    @property
    def error_covariance(self) -> ComplexArray:
        """The covariance of each user's and tap's error, (users, taps, elements, elements).

        Subcarriers count as one tap, which has their mean.
        """
        each, taps = self._model.error_covariances(self._time - 1), self._setup.taps
        covariances = np.array([own.reshape(taps, -1, *own.shape[1:]).sum(axis=1) for own in each])
        return covariances * np.reshape(self._sounder.powers if self._sounder else 1, (-1, 1, 1, 1))

    @property
    def misfit_share(self) -> float:
        """The share of the blocks so far for which the model was known not to fit."""
        return self._model.health.misfit_share

    @property
    def warnings(self) -> list[str]:
        """What a run would have warned of so far, such as a user who was lost."""
        return self._presence.warnings(ended=False) + self._model.health.warnings(ended=False)

    @property
    def paths(self) -> list[UserPaths]:
        """Each user's, at the last update. A user who is not found has none."""
        newest, rate_hz = self._newest, self._rate_hz
        rows = (
            newest.paths[-1].astype(float) if newest and newest.paths is not None else np.zeros((self._shape[0], 0, 4))
        )
        delays_s = newest.path_delays_s if newest and newest.path_delays_s is not None else np.nan * rows[..., 0]
        units = (np.nan, 1.0) if not rate_hz else (1.0, np.nan if self._sounder else 1 / rate_hz)
        return [
            _user_paths(self._model.aperture, rows[user, found], delays_s[user, found], *units)
            for user, found in enumerate(np.isfinite(rows[..., 0]))
        ]
