"""The follower of one group: its users, and the interference, element gains and beams that they share."""

from dataclasses import replace

import numpy as np

from drivers.array.aperture import Aperture
from drivers.frontend import Capabilities
from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint
from testbed.estimation.estimator import Estimates
from testbed.estimation.following.acquisition import FINENESS, Acquisition
from testbed.estimation.following.bearings import COSINES, DELAY, Bearing, path_rows
from testbed.estimation.following.element_gains import ElementGains
from testbed.estimation.following.filter import Looks
from testbed.estimation.following.grid import cell_grid, search_grid
from testbed.estimation.following.health import Health
from testbed.estimation.following.interference import ByDirection, ByElement, Covariance, Interference
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import Paths
from testbed.estimation.following.repeats import RepeatWatch
from testbed.estimation.following.snapshots import Snapshots
from testbed.estimation.following.spectrum import Conditions
from testbed.estimation.following.speed import SpeedWatch
from testbed.estimation.following.steering import Steering
from testbed.estimation.following.user import User

_FEW_ELEMENTS = 64  # up to which the interference's whole covariance is learned, which needs no calibration
_REFRESH_BLOCKS = 192  # between two inversions of the interference, once it is learned
_LONGEST_GAP = 2000  # steps, after which nothing is left of a prediction
_SAME_DIRECTION = 0.9  # a path's overlap with the interference
_MOST_LEAK = 16.0  # of an interferer into the pilots' fit, over what noise of its power would give


class Model:
    def __init__(
        self, name: str, capabilities: Capabilities, users: int, taps: int, block: int, parameters: Parameters
    ) -> None:
        parameters = replace(parameters, rolloff=capabilities.rolloff or parameters.rolloff)
        self._capabilities, self._parameters, self._taps = capabilities, parameters, taps
        elements, limits, self._captures = capabilities.elements, capabilities.limits, not capabilities.contiguous
        self.aperture = Aperture.of(capabilities.geometry)
        self._directions = search_grid(self.aperture)
        self._cells = cell_grid(self.aperture, elements, parameters.oversampling)
        connections, subarrays = limits.connections(elements, capabilities.chains), limits.chain_of_element is not None
        self.steering = Steering(connections, subarrays, self._captures, self._cells, parameters)
        self.elements = ElementGains(np.asarray(connections.any(axis=1)), parameters)
        self.health, self.speed = Health(name, users, capabilities.symbol_rate_hz, parameters), SpeedWatch(parameters)
        self._interference: Interference | None = None
        self.noise = Covariance(1.0, np.zeros((elements, 0), complex))
        self._repeats, self._block = RepeatWatch(), block
        self._step = float(block)  # symbols from one block to the next
        self._variance = 1 / (block * capabilities.pilot_amplitude**2)  # of a block's measurement, for unit noise
        self._blocks = self._refreshed_at = 0
        self._seen = self._measured = 0  # blocks, and those of them with pilots
        self.users = [self._new_user() for _ in range(users)]
        self._bearings = [Bearing(self._directions) for _ in self.users] if self._directions else []
        self._fine = search_grid(self.aperture, FINENESS) if self._captures and capabilities.chains < elements else None
        self._acquisitions = [Acquisition(self._fine) if self._fine else None for _ in self.users]
        self.phases: RealArray = np.zeros((1, users))  # of the oscillators in the last frame's blocks
        self.time: float | None = None  # of the filters
        self._spacing_known = not self._captures

    def _new_user(self) -> User:
        pace = min(self._step / self._block, self._parameters.capture_pace) if self._captures else 1
        return User(self._taps, self._directions, self._cells, self._captures, self._parameters, pace)

    def restart(self) -> None:
        """Forget the channels, and keep what was learned of the array and the interference."""
        self.users, self.time = [self._new_user() for _ in self.users], None
        self.health.restart()

    def lead(self, symbol: float) -> float:
        """Return the symbols from the filters' time to this one."""
        return self._step if self.time is None else min(max(symbol - self.time, 0.0), _LONGEST_GAP * self._step)

    def plan(self, start: int, data: RealArray) -> ComplexArray:
        """Return weights for blocks from `start` on. `data` is the share of each block that is not pilots."""
        if any(each and each.searching for each in self._acquisitions):
            return self.steering.plan_at_random(len(data))
        users = [user for user in self.users if user.blocks]
        gains, heard = self.elements.gains, np.zeros((0, self._capabilities.elements))
        if self._captures or data.any():
            heard = np.vstack([heard, *(user.filter.channel(self.lead(start)) * gains for user in users)])
        return self.steering.plan(users, heard, gains, self._step, self._variance, data)

    def whiten(self, snapshots: Snapshots) -> ComplexArray:
        """Learn the interference, and return what whitens each block's chains."""
        beams, after = adjoint(snapshots.weights), self._capabilities.chain_noise
        if self._interference is None:
            heard = np.einsum("bii->bi", snapshots.residuals).real / np.maximum(snapshots.freedom, 1)[:, None]
            floors = (heard - after).clip(0.1 * heard) / np.sum(abs(beams) ** 2, axis=2).clip(1e-30)
            if not floors.any():
                return np.tile(np.eye(beams.shape[1], dtype=complex), (len(beams), 1, 1))
            floor, elements = float(np.quantile(floors[floors > 0], 0.3)), beams.shape[2]
            self._interference = (
                ByDirection(self._directions, floor, after)
                if self._directions and elements > _FEW_ELEMENTS
                else ByElement(elements, floor, after)
            )
        known = self._interference
        whiteners = known.whiten(beams, self.elements.gains, snapshots.residuals, snapshots.freedom)
        self._blocks += len(beams)
        if not self._captures:  # whose phases are random
            self._repeats.add(snapshots.rest @ whiteners.mT, snapshots.freedom)
        if known.surprised or self._blocks - self._refreshed_at > min(
            self._blocks / 10, 3 * beams.shape[2], _REFRESH_BLOCKS
        ):
            self.noise, self._refreshed_at = known.covariance(), self._blocks
            self.steering.adopt(self.noise, self.elements.gains)
        return whiteners

    def _keep_time(self, snapshots: Snapshots) -> None:
        gap = 0.0 if self.time is None else float(snapshots.middles[0] - self.time)
        if not self._captures:
            self._step = float(snapshots.block)
        elif gap and not self._spacing_known:  # the first capture's cells were given speeds for the wrong step
            self._step, self._spacing_known = gap, True
            self.restart()
        elif gap:
            self._step += 0.1 * (min(gap, 1.5 * self._step) - self._step)
        if gap > _LONGEST_GAP * self._step:
            self.restart()
        self.time = float(snapshots.middles[-1])

    def use(self, snapshots: Snapshots, whiteners: ComplexArray) -> Estimates:
        parameters, gains, blocks = self._parameters, self.elements.gains, len(whiteners)
        beams = (whiteners @ (adjoint(snapshots.weights) * gains)).astype(np.complex64)
        values, measured = snapshots.values @ whiteners.swapaxes(1, 2)[:, None], snapshots.measured
        self._keep_time(snapshots)
        self._seen, self._measured = self._seen + blocks, self._measured + int(measured.sum())
        if not self._captures:
            self.speed.add(snapshots, whiteners, values)
        variances = snapshots.variances + parameters.dynamic_range * np.sum(abs(values) ** 2, axis=(2, 3))[..., None]
        scales = variances**-0.5
        if measured.any():
            self._variance = float(np.median(variances[measured]))
        responses, look_noise = self._cells.responses(beams), self.noise.floor * self._variance
        channels, energies = np.zeros((*values.shape[:3], beams.shape[2]), complex), np.zeros(blocks)
        paths = np.full(
            (*values.shape[:2], max(parameters.most_paths, 1), COSINES + self.users[0].paths.dimensions),
            np.nan,
            np.float32,
        )
        self.phases = np.zeros(values.shape[:2])
        share = max(self._measured, 1) / self._seen
        interferers = tuple(self.noise.strongest() * gains.conj())
        now = Conditions(self._step / share, look_noise, self.steering.cell_noise * self._variance, share, interferers)
        for index, user in enumerate(self.users):
            own_values = values[:, index] * scales[:, index, :, None]
            looks = Looks(
                snapshots.middles, snapshots.spreads, snapshots.ends, beams, responses, scales[:, index], own_values
            )
            if (acquisition := self._acquisitions[index]) and measured[-1]:
                acquisition.add(looks)
            try:
                for own, update in user.follow(looks, now):
                    channels[own, index], self.phases[own, index] = update.channels * gains, update.phases
                    energies[own] += update.energies
                    paths[own, index] = path_rows(user, update.path_states, paths.shape[2])
                    beams_and_residuals = user.learn(looks.part(own), update.residuals, now)
                    self.elements.add(user, *beams_and_residuals, update.specular, user.nis)
            except np.linalg.LinAlgError:
                # Rounding has spoilt the covariance. The user shows as lost, and is sought anew.
                self.users[index] = self._new_user()
        dimensions = measured * values[0].size
        if dimensions.any():
            turn = self.speed.turn * snapshots.block
            self.health.note_fit(
                energies.sum() / dimensions.sum(), int(measured.sum()), int(snapshots.spans.sum()), turn
            )
        self._review(channels[-1], paths, int(snapshots.ends[-1]), now)
        rate_hz = self._capabilities.symbol_rate_hz
        paths[..., 1] *= rate_hz / (2 * np.pi) if rate_hz and not self._captures else np.nan
        errors = np.full(blocks, self.health.errors.mean())
        delays_s = paths[-1, :, :, DELAY] / rate_hz if rate_hz and self._taps > 1 else None
        estimates = Estimates(
            snapshots.ends,
            snapshots.spans,
            channels,
            errors,
            energies,
            dimensions,
            np.delete(paths, DELAY, axis=3),
            path_delays_s=delays_s,
        )
        estimates = self.health.added_to(estimates, self.steering.ratios, look_noise, self._taps)
        loudest = self.steering.ratios.max(initial=0) * look_noise * self._taps
        overlaps = self.steering.overlaps(channels[-1])
        self.health.note_interference(loudest, overlaps, self._repeats.repeats, int(snapshots.spans.sum()))
        return estimates

    def _review(self, channels: ComplexArray, paths: RealArray, symbol: int, now: Conditions) -> None:
        elements = self.elements
        elements.solve(len(paths))
        for index, user in enumerate(self.users):
            dopplers = user.paths.dopplers(user.paths.states)
            if self.health.found[index] and not self._captures:
                self.speed.note_paths(user.paths.powers, dopplers, user.power)
            if user.blocks:
                user.review(now, elements.gains, symbol - user.filter.time, channels[index])
            if self._repeats.repeats and len(user.paths):
                user.dissolve(self._leaks(user.paths), now)
            error = user.predicted_error(self.health.nis, now).plus(elements.error * user.power)
            self.health.judge(index, user.power, error, now.look_noise, symbol)
            self._give_bearings(index, paths[:, index], symbol, now)
        strongest_user, error = max(zip(self.users, self.health.errors, strict=True), key=lambda each: each[0].power)
        if self._directions and elements.adopt_unknown_phases(strongest_user, error, self._directions, len(paths)):
            self.health.phases_unknown = True
            self.restart()

    def _leaks(self, paths: Paths) -> BoolArray:
        """Tell which paths could be no more than what a repeating interferer leaks into the pilots' fit."""
        vectors = paths.vectors(paths.states) * self.elements.gains
        usual = self._variance * np.sum(abs(vectors @ self.noise.factor.conj()) ** 2, axis=1)
        return (self.steering.overlaps(vectors[:, None]) > _SAME_DIRECTION) & (paths.powers < _MOST_LEAK * usual)

    def _give_bearings(self, index: int, rows: RealArray, symbol: int, now: Conditions) -> None:
        """Turn a user's paths into what is reported. A bearing that has a rival is not given."""
        user, acquisition, rival = self.users[index], self._acquisitions[index], None
        sighting = acquisition.sighting() if acquisition and user.blocks else None
        if self.health.found[index] and self._directions:
            gains = self.elements.gains * self.elements.prior.conj()
            rival = self._bearings[index].correct(rows, user, gains, symbol - user.filter.time, now.step)
            if acquisition and sighting and rival is None:
                rival = acquisition.rival_to(rows[-1, 0, COSINES:], sighting)
            pair = (
                None
                if rival is None
                else self._directions.aperture.angles_deg(np.stack([rows[-1, 0, COSINES:], rival]))[0]
            )
            self.health.note_rivals(index, pair)
            if rival is not None:
                rows[..., 2] = rows[..., COSINES:] = np.nan
        else:
            rows[:] = np.nan
        if acquisition and sighting and sighting.certain:
            held = acquisition.near(user.paths.shapes(user.paths.states)[:, 1:], sighting.cosines).any()
            if not held and acquisition.unexplained_by(user.filter.channel(), sighting.tap) > 2 * sighting.unexplained:
                self.users[index] = self._new_user()
                self.users[index].start_from(sighting, user, now)
                self.users[index].review(now, self.elements.gains, 0, self.users[index].filter.channel())

    def error_covariance(self, symbol: int) -> ComplexArray:
        """Return (users, taps, elements, elements): the filter's own, scaled as the predicted error is."""
        elements, covariances = self._capabilities.elements, []
        for user, error in zip(self.users, self.health.errors, strict=True):
            if user.blocks:
                own = np.sum(abs(user.path_error) ** 2) + user.cell_errors.sum()
                covariances.append(user.error_covariance(self.lead(symbol)) * error / own)
            else:
                covariances.append(np.tile(np.eye(elements) / (elements * self._taps), (self._taps, 1, 1)))
        return np.array(covariances, complex)

    def channel(self, symbol: float) -> ComplexArray:
        """Return the estimate (users, taps, elements), predicted to a symbol."""
        own = [user.filter.channel(self.lead(symbol)) * np.exp(1j * user.filter.phase) for user in self.users]
        return np.array(own) * self.elements.gains
