"""The follower of one group on subcarriers: its users, and the noise and beams that they share."""

from typing import NamedTuple

import numpy as np

from drivers.array.aperture import Aperture
from drivers.frontend import Capabilities
from drivers.support.numerics import ComplexArray, RealArray, adjoint, decibels, whitener
from drivers.waveform.subcarriers import Subcarriers
from testbed.estimation.following.grid import search_grid
from testbed.estimation.following.predicted_error import UNKNOWN, PredictedError
from testbed.estimation.setup import dft_beams
from testbed.estimation.wideband.beams import Beams
from testbed.estimation.wideband.noise import Noise
from testbed.estimation.wideband.paths import PathFit
from testbed.estimation.wideband.user import WidebandUser

_LEAST_NOISE = 1e-6  # of the power heard; with less, as in a synthesised file, whitening would magnify rounding
_STEP_MEMORY = 50  # soundings


class Innovation(NamedTuple):
    energy: float  # normalised by its covariance
    dimensions: int
    missed: float  # the power of the sounding less its prediction
    heard: float  # and of the sounding


class WidebandModel:
    """Time counts in steps, each the mean time from one sounding to the next."""

    def __init__(self, capabilities: Capabilities, users: int) -> None:
        assert capabilities.subcarriers_hz is not None
        self.subcarriers = Subcarriers(capabilities.subcarriers_hz, capabilities.delay_span_s)
        self._coherent, self._count, limits = capabilities.coherent, users, capabilities.limits
        elements, chains = capabilities.elements, capabilities.chains
        self.aperture, self._scanned = (
            Aperture.of(capabilities.geometry),
            dft_beams(capabilities.geometry, elements, None),
        )
        self._grid = search_grid(self.aperture)
        self.noise = Noise(elements, chains < elements, self._grid)
        self._connections, self._subarrays = limits.connections(elements, chains), limits.chain_of_element is not None
        self.restart()

    def restart(self) -> None:
        """Forget the channels, and keep what was learned of the noise."""
        places = self.aperture.offsets if self.aperture else np.zeros((len(self._scanned), 0))
        self.users = [
            WidebandUser(self.subcarriers, self._scanned, (places / places.std(axis=0)).T) for _ in range(self._count)
        ]
        self._fits = [PathFit(self.subcarriers, self._grid) for _ in self.users] if self._grid else []
        self._beams = Beams(self._connections, self._subarrays, self._coherent, self._scanned)
        self.time_s: float | None = None
        self.step_s, self._gaps = 0.0, 0

    @property
    def swept(self) -> bool:
        """Whether every direction can have been looked at."""
        return self.users[0].soundings >= self._beams.sweep

    def plan(self) -> ComplexArray:
        return self._beams.plan(self.users, self.noise)

    def _steps_to(self, time_s: float) -> float:
        gap_s, self.time_s = 0.0 if self.time_s is None else time_s - self.time_s, time_s
        if gap_s <= 0:
            return 0.0
        self._gaps += 1
        self.step_s += (min(gap_s, 4 * self.step_s or gap_s) - self.step_s) / min(self._gaps, _STEP_MEMORY)
        return gap_s / self.step_s

    def use(self, response: ComplexArray, weights: ComplexArray, time_s: float) -> Innovation | None:
        """Take a sounding (users, subcarriers, chains). One of zeros is no measurement."""
        steps, orthonormal = self._steps_to(time_s), whitener(adjoint(weights) @ weights)
        beams, looks = orthonormal @ adjoint(weights), orthonormal @ response.swapaxes(1, 2)
        for user in self.users if steps and self.users[0].soundings else []:
            user.cells.predict(steps)
        if not looks.any():
            return None
        least = _LEAST_NOISE * float(np.mean(abs(looks) ** 2))
        for user, own in zip(self.users, looks, strict=True):
            if not self._coherent:
                user.align(beams, own)
            if not user.soundings:
                user.begin(beams, own, least)
        quiet = [user.modes.noise_in(own * user.turns.conj()) for user, own in zip(self.users, looks, strict=True)]
        white = self.noise.whitener(beams, np.hstack(quiet), least)
        energy = missed = 0.0
        for user, own in zip(self.users, looks, strict=True):
            if not user.soundings:  # again, now that no interferer can mislead it
                user.begin(white @ beams, white @ own, 0.5)
            elif not self._coherent:
                user.align(white @ beams, white @ own)
                user.find_gain(white @ beams, white @ own)
            missed += float(np.sum(abs(own - user.expected(beams) * (user.gain * user.turns)) ** 2))
            energy += user.update(white @ beams, white @ own, steps, self.noise.floor, self.swept)
        dimensions = len(beams) * sum(len(user.modes.basis) for user in self.users)
        return Innovation(energy, dimensions, missed, float(np.sum(abs(looks) ** 2)))

    def _steps(self, ahead_s: float) -> float:
        return ahead_s / self.step_s if self.step_s else 0.0

    def response(self, ahead_s: float = 0.0) -> ComplexArray:
        """Return the estimate (users, subcarriers, elements), predicted from the last sounding."""
        return np.array([user.response(self._steps(ahead_s)) for user in self.users])

    @property
    def errors(self) -> list[PredictedError]:
        """Each user's, as a mean over the subcarriers."""
        # Beside an interferer, a cell may be faint only because it is hidden.
        noise, share = 0.0 if self.noise.ratios.any() else self.noise.floor, 1 / len(self.subcarriers)
        return [user.predicted_error(noise).scaled(share) if user.soundings else UNKNOWN for user in self.users]

    @property
    def powers(self) -> RealArray:
        """Each estimate's ‖ĥ‖², likewise."""
        return np.array([np.sum(abs(user.gain * user.cells.values()) ** 2) for user in self.users]) / len(
            self.subcarriers
        )

    def paths(self, index: int) -> tuple[RealArray, RealArray]:
        """Return a user's paths as rows of dB, hertz, the cosines' deviation and the cosines; and their delays.

        Without a common phase and timing, Doppler shifts and delays count from the strongest path's.
        """
        if not (self._fits and self.swept):
            return np.zeros((0, 4)), np.zeros(0)
        rows = self._fits[index].rows(self.users[index])
        if not self._coherent:
            rows[:, [1, 3]] -= rows[:1, [1, 3]]
        rows[:, 0] = decibels(rows[:, 0] * self.users[index].gain ** 2)
        rows[:, 1] /= 2 * np.pi * (self.step_s or np.nan)
        return np.delete(rows, 3, axis=1), rows[:, 3]
