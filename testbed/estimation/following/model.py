"""The follower of one group: its users, and the interference, element gains and beams that they share."""

import numpy as np

from drivers.array.aperture import Aperture
from drivers.frontend import Capabilities
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint
from drivers.waveform.basis import Basis
from testbed.estimation.estimates import Estimates
from testbed.estimation.following.acquisition import FINENESS, Acquisition
from testbed.estimation.following.bearings import COSINES, DELAY, Bearing, path_rows
from testbed.estimation.following.element_gains import ElementGains
from testbed.estimation.following.filter import Looks
from testbed.estimation.following.health import Health
from testbed.estimation.following.interference import ByDirection, ByElement, Covariance, Interference
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import Paths
from testbed.estimation.following.repeats import RepeatWatch
from testbed.estimation.following.spectrum import Conditions
from testbed.estimation.following.speed import SpeedWatch
from testbed.estimation.following.steering import Steering
from testbed.estimation.following.user import MOST_PACE, User
from testbed.estimation.grid import cell_grid, search_grid
from testbed.estimation.sounding import Sounding

_FEW_ELEMENTS = 64  # up to which the interference's whole covariance is learned, which needs no calibration
_REFRESH_BLOCKS = 192  # between two inversions of the interference, once it is learned
_LONGEST_GAP = 2000  # steps, after which nothing is left of a prediction
_SAME_DIRECTION = 0.9  # a path's overlap with the interference
_DYNAMIC_RANGE = 1e-6  # of a block's power, added to its noise: no linearisation is better than that
_OWN_ERROR = 3e-3  # of a row's power, likewise, in a sounding with a gain and timing of its own, as a card's are
_COHERENT_PACE = 3.0  # the most pace where the phase is kept, since such soundings are close enough to predict
_MOST_LEAK = 16.0  # of an interferer into the pilots' fit, over what noise of its power would give


class Model:
    def __init__(
        self,
        name: str,
        capabilities: Capabilities,
        basis: Basis,
        shape: tuple[int, int, int],
        block: int,
        parameters: Parameters,
    ) -> None:
        """`shape` counts the users, a sounding's rows and the elements."""
        self._capabilities, self._parameters, self._basis, self._shape = capabilities, parameters, basis, shape
        (users, _, elements), limits = shape, capabilities.limits
        self._captures, self._free_phase = not capabilities.contiguous, not capabilities.keeps_phase
        self.aperture = Aperture.of(capabilities.geometry)
        self._directions = search_grid(self.aperture)
        self._cells = cell_grid(self.aperture, elements, parameters.oversampling)
        connections, subarrays = limits.connections(elements, capabilities.chains), limits.chain_of_element is not None
        self.steering = Steering(connections, subarrays, self._free_phase, self._cells, parameters)
        self.elements = ElementGains(np.asarray(connections.any(axis=1)))
        self.health, self.speed = (
            Health(name, users, parameters.found_snr),
            SpeedWatch(parameters.most_turn),
        )
        self._interference: Interference | None = None
        self.noise = Covariance(1.0, np.zeros((elements, 0), complex))
        self._repeats, self._block = RepeatWatch(), block
        self._step = float(block)  # symbols from one block to the next
        self._variance = 1 / (block * capabilities.pilot_amplitude**2)  # of a block's measurement, for unit noise
        self._blocks = self._refreshed_at = 0
        self._seen = self._measured = 0  # blocks, and those of them with pilots
        self._bearings = [Bearing(self._directions) for _ in range(users)] if self._directions else []
        self._fine = (
            search_grid(self.aperture, FINENESS) if self._free_phase and capabilities.chains < elements else None
        )
        self._acquisitions = [Acquisition(self._fine) if self._fine else None for _ in range(users)]
        self.users = [self._new_user(basis.for_one_user()) for _ in range(users)]
        self.phases: RealArray = np.zeros((1, users))  # of the oscillators in the last frame's blocks
        self.time: float | None = None  # of the filters
        self._gaps = 0  # between captures, so far

    def _new_user(self, basis: Basis) -> User:
        pace = (
            float(np.clip(self._step / self._block, 1, MOST_PACE if self._free_phase else _COHERENT_PACE))
            if self._captures
            else 1
        )
        return User(basis, self._directions, self._cells, self._free_phase, self._parameters, pace)

    def restart(self) -> None:
        """Forget the channels, and keep what was learned of the array and the interference."""
        self.users, self.time = [self._new_user(each.basis) for each in self.users], None
        self.health.restart()

    def lead(self, symbol: float) -> float:
        """Return the symbols from the filters' time to this one."""
        return self._step if self.time is None else min(max(symbol - self.time, 0.0), _LONGEST_GAP * self._step)

    def next_start(self, earliest: int) -> int:
        """Return when the next block is expected. A capture comes after its dead time."""
        return round(self.time + self._step) if self._captures and self.time is not None else earliest

    def plan(self, start: int, data: RealArray) -> ComplexArray:
        """Return weights for blocks from `start` on. `data` is the share of each block that is not pilots."""
        if any(each and each.searching for each in self._acquisitions):
            return self.steering.plan_at_random(len(data))
        users = [user for user in self.users if user.blocks]
        gains, heard = self.elements.gains, []
        if self._free_phase or data.any():
            heard = [user.filter.channel(self.lead(start)) * gains for user in users]
        return self.steering.plan(users, heard, gains, self._step, self._variance, data)

    def whiten(self, sounding: Sounding) -> ComplexArray:
        """Learn the interference, and return what whitens each block's chains."""
        beams, after = adjoint(sounding.weights), self._capabilities.chain_noise
        if self._interference is None:
            heard = np.einsum("bii->bi", sounding.residuals).real / np.maximum(sounding.freedom, 1)[:, None]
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
        whiteners = known.whiten(beams, self.elements.gains, sounding.residuals, sounding.freedom)
        self._blocks += len(beams)
        if not self._captures:  # whose phases are random
            self._repeats.add(sounding.rest @ whiteners.mT, sounding.freedom)
        if known.surprised or self._blocks - self._refreshed_at > min(
            self._blocks / 10, 3 * beams.shape[2], _REFRESH_BLOCKS
        ):
            self.noise, self._refreshed_at = known.covariance(), self._blocks
            self.steering.adopt(self.noise, self.elements.gains)
        return whiteners

    def _keep_time(self, sounding: Sounding) -> None:
        gap = 0.0 if self.time is None else float(sounding.middles[0] - self.time)
        if not self._captures:
            self._step = float(sounding.block)
        elif gap:
            self._gaps += 1
            self._step += ((gap if self._gaps == 1 else min(gap, 3 * self._step)) - self._step) / min(self._gaps, 20)
            if self._gaps == 1:  # the first capture's cells were given speeds for the wrong step
                self.restart()
        if gap > _LONGEST_GAP * self._step:
            self.restart()
        self.time = float(sounding.middles[-1])

    def use(self, sounding: Sounding, whiteners: ComplexArray) -> Estimates:
        """The estimates are on the sounding's rows."""
        gains, blocks, measured = self.elements.gains, len(whiteners), sounding.measured
        beams = (whiteners @ (adjoint(sounding.weights) * gains)).astype(np.complex64)
        values = sounding.values @ whiteners.swapaxes(1, 2)[:, None]
        self._keep_time(sounding)
        self._seen, self._measured = self._seen + blocks, self._measured + int(measured.sum())
        if not self._captures:
            self.speed.add(sounding, whiteners, values)
        responses, changes, each = self._cells.responses(beams), [], []
        for user, own, variances in zip(
            self.users, values.swapaxes(0, 1), sounding.variances.swapaxes(0, 1), strict=True
        ):
            changes.append(user.basis.learn(own[-1] / np.sqrt(variances[-1, :, None])))
            own, variances = user.basis.reduce(own, variances)
            powers = np.sum(abs(own) ** 2, axis=2)
            errors = _DYNAMIC_RANGE * powers.sum(axis=1, keepdims=True) + _OWN_ERROR * user.basis.relative * powers
            scales = (variances + errors) ** -0.5
            times = sounding.middles, sounding.spreads, sounding.ends
            each.append(Looks(*times, beams, responses, scales, own * scales[..., None]))
        if measured.any():
            self._variance = float(np.median(np.hstack([looks.gains[measured] for looks in each]))) ** -2
        share, look_noise = max(self._measured, 1) / self._seen, self.noise.floor * self._variance
        interferers = tuple(self.noise.strongest() * gains.conj())
        now = Conditions(self._step / share, look_noise, self.steering.cell_noise * self._variance, share, interferers)
        width = max(self._parameters.most_paths, 1), COSINES + self.users[0].paths.dimensions
        paths, energies = np.full((blocks, len(each), *width), np.nan, np.float32), np.zeros(blocks)
        self.phases = np.zeros((blocks, len(each)))
        channels = [
            self._follow(index, looks, places, now, paths[:, index], energies)
            for index, (looks, places) in enumerate(zip(each, changes, strict=True))
        ]
        dimensions, symbols = measured * sum(looks.values[0].size for looks in each), int(sounding.spans.sum())
        if dimensions.any():
            turn = self.speed.turn * sounding.block
            self.health.note_fit(energies.sum() / dimensions.sum(), int(measured.sum()), symbols, turn)
        expanded = np.stack([user.basis.expand(own) for user, own in zip(self.users, channels, strict=True)], axis=1)
        self._review([own[-1] for own in channels], paths, int(sounding.ends[-1]), now)
        delays_s, errors = self._in_units(paths), np.full(blocks, self.health.errors.mean())
        rows = sounding.ends, sounding.spans, expanded, errors, energies, dimensions, np.delete(paths, DELAY, axis=3)
        noise = look_noise * float(np.mean([len(user.basis) for user in self.users]))
        return self.health.added_to(Estimates(*rows, path_delays_s=delays_s), self.steering.ratios, noise)

    def _follow(
        self, index: int, looks: Looks, places: IntArray | None, now: Conditions, paths: RealArray, energies: RealArray
    ) -> ComplexArray:
        """Return one user's channels (blocks, rows, elements), and fill in its paths and its innovations' energies."""
        user, acquisition, gains = self.users[index], self._acquisitions[index], self.elements.gains
        if places is not None:
            user.change_rows(places, looks, now)
            if acquisition:
                acquisition.change_rows(places)
        if acquisition and looks.measured[-1]:
            acquisition.add(looks)
        channels = np.zeros((*looks.gains.shape, len(gains)), complex)
        try:
            for own, update in user.follow(looks, now):
                channels[own], self.phases[own, index] = update.channels * gains, update.phases
                energies[own] += update.energies
                paths[own] = path_rows(user, update.path_states, paths.shape[1])
                self.elements.add(user, *user.learn(looks.part(own), update.residuals, now), update.specular, user.nis)
        except np.linalg.LinAlgError:
            # Rounding has spoilt the covariance. The user shows as lost, and is sought anew.
            self.users[index] = self._new_user(user.basis)
        return channels

    def _in_units(self, paths: RealArray) -> RealArray | None:
        """Turn the paths' Doppler shifts into hertz, and return the last block's delays in seconds."""
        rate_hz, basis = self._capabilities.symbol_rate_hz, self._basis
        if basis.relative:
            paths[..., [1, DELAY]] -= paths[..., :1, [1, DELAY]]
        paths[..., 1] *= rate_hz / (2 * np.pi) if rate_hz and (basis.relative or not self._free_phase) else np.nan
        return paths[-1, :, :, DELAY] * basis.unit_s if basis.unit_s else None

    def _review(self, channels: list[ComplexArray], paths: RealArray, symbol: int, now: Conditions) -> None:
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
            self.health.judge(index, user.power, error, now.look_noise * len(user.basis))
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
                self.users[index] = self._new_user(user.basis)
                self.users[index].start_from(sighting, user, now)
                self.users[index].review(now, self.elements.gains, 0, self.users[index].filter.channel())

    def error_covariances(self, symbol: int) -> list[ComplexArray]:
        """Return each user's (rows, elements, elements): the filter's own, scaled as the predicted error is."""
        elements, covariances = self._capabilities.elements, []
        for user, error in zip(self.users, self.health.errors, strict=True):
            if user.blocks:
                own = np.sum(abs(user.path_error) ** 2) + user.cell_errors.sum()
                covariances.append(user.error_covariance(self.lead(symbol)) * error / own)
            else:
                rows = max(len(user.basis), 1)
                covariances.append(np.tile(np.eye(elements, dtype=complex) / (elements * rows), (rows, 1, 1)))
        return covariances

    def channel(self, symbol: float) -> ComplexArray:
        """Return the estimate (users, rows, elements) on a sounding's rows, predicted to a symbol."""
        channels = np.zeros(self._shape, complex)
        for own, user in zip(channels, self.users, strict=True):
            if user.blocks:
                own[:] = user.basis.expand(user.filter.channel(self.lead(symbol)) * np.exp(1j * user.filter.phase))
        return channels * self.elements.gains
