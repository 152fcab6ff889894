"""The paths in an estimate, each with a direction and a delay. They are reported, and not used."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from drivers.waveform.subcarriers import Subcarriers
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.wavefronts import phasors
from testbed.estimation.wideband.delays import with_shifts
from testbed.estimation.wideband.user import WidebandUser

MOST_PATHS = 8
_LEAST_SNR = 16.0  # of a path, over the estimate's error along it
_LEAST_SHARE = 3e-3  # of the strongest path's power; below it lie the ghosts of an array's small errors
_SAME = 0.8  # overlap from which two paths are one
_MOST_STEPS, _SETTLED = 5, 0.02  # radians rms across the band or the aperture


class PathFit:
    """Least squares on the user's modes and elements. Each fit starts from the one before.

    A path's place is its delay and its cosines, each scaled so that 1 turns the phases by a radian rms.
    """

    def __init__(self, subcarriers: Subcarriers, grid: Grid) -> None:
        self._subcarriers, self._grid = subcarriers, grid
        turns, offsets = 2 * np.pi * (subcarriers.offsets_hz - subcarriers.offsets_hz.mean()), grid.aperture.offsets
        self._scales = np.append(turns.std(), offsets.std(axis=0))
        self._turns, self._offsets = turns / self._scales[0], offsets / self._scales[1:]
        self._places = np.zeros((0, len(self._scales)))

    def rows(self, user: WidebandUser) -> RealArray:
        """Return a row for each path, strongest first: power, radians a step, the cosines' deviation, the delay, and
        the cosines.
        """
        # On one mode alone, every delay would fit equally well.
        self._basis = adjoint(with_shifts(user.modes.basis, user.modes.basis, self._subcarriers))
        padding = (0, self._basis.shape[1] - len(user.modes.basis)), (0, 0)
        self._estimate, errors = np.pad(user.by_mode(), padding), np.pad(user.cells.errors(), padding)

        def error_along(delays: ComplexArray, waves: ComplexArray) -> RealArray:
            return np.sum((abs(delays) ** 2 @ errors) * abs(waves @ user.directions.conj()) ** 2, axis=1)

        def pruned(places: RealArray) -> RealArray:
            while len(places):
                delays, waves, gains, _ = self._fit(places)
                units = delays / np.linalg.norm(delays, axis=1, keepdims=True).clip(1e-9)
                powers = np.sum(abs(delays) ** 2, axis=1) * abs(gains) ** 2
                margins = powers / np.maximum(
                    _LEAST_SNR * error_along(units, waves), _LEAST_SHARE * powers.max() + 1e-300
                )
                with_stronger = abs(units.conj() @ units.T) * (powers >= powers[:, None]) * (1 - np.eye(len(places)))
                margins[(with_stronger * abs(waves.conj() @ waves.T)).max(axis=1) > _SAME] = 0
                # At one delay, paths that are more than half as many as the elements could explain anything.
                margins[np.sum(with_stronger > _SAME, axis=1) >= max(waves.shape[1] // 2, 1)] = 0
                if margins.min() > 1:
                    return places[np.argsort(-powers)]
                places = np.delete(places, margins.argmin(), axis=0)
            return places

        # The weakest of a full set must win its place again, so that a new path can always enter.
        places = pruned(self._refined(self._places[: MOST_PATHS - 1]))
        while len(places) < MOST_PATHS:
            found = np.vstack([places, self._strongest(user, self._fit(places)[3])])
            if len(more := pruned(self._refined(found))) <= len(places):  # within a cluster, two may run together
                more = pruned(found)
            if len(more) <= len(places):
                break
            places = more
        self._places = places
        delays, waves, gains, rest = self._fit(places)
        later = self._fit(places, np.pad(user.by_mode(0.5), padding))[2]
        powers, sizes = abs(gains) ** 2, np.sum(abs(delays) ** 2, axis=1)
        # The filter's own error counts, and so does what the paths leave at the same delay, as if it were noise.
        slopes = np.mean([error_along(delays, waves * axis) for axis in self._offsets.T], axis=0)
        scatter = np.sum(abs(delays.conj() @ rest) ** 2, axis=1) / max(waves.shape[1] - 1.5, 0.5)
        deviations = np.sqrt((slopes + scatter) / (2 * powers)) / sizes * np.mean(1 / self._scales[1:])
        columns = powers / len(self._subcarriers), 2 * np.angle(later * gains.conj()), deviations
        found = places / self._scales
        return np.column_stack([*columns, found[:, 0], self._grid.nearest_lobe(found[:, 1:])])[np.argsort(-powers)]

    def _over_band(self, places: RealArray) -> ComplexArray:
        return phasors(-places[:, :1] * self._turns) / np.sqrt(len(self._turns))

    def _fit(self, places: RealArray, estimate: ComplexArray | None = None) -> tuple[ComplexArray, ...]:
        """Return the paths' signatures on the modes and on the elements, their gains, and what they leave."""
        delays, estimate = self._over_band(places) @ self._basis, self._estimate if estimate is None else estimate
        waves = np.exp(1j * places[:, 1:] @ self._offsets.T) / np.sqrt(len(self._offsets))
        gram = delays.conj() @ delays.T * (waves.conj() @ waves.T) + 1e-6 * np.eye(len(places))
        gains = np.linalg.solve(gram, np.sum((delays.conj() @ estimate) * waves.conj(), axis=1))
        return delays, waves, gains, estimate - (delays.T * gains) @ waves

    def _refined(self, places: RealArray) -> RealArray:
        """Take Gauss-Newton steps on all places together, with the gains projected out."""
        for _ in range(_MOST_STEPS * bool(len(places))):
            delays, waves, gains, rest = self._fit(places)
            sizes = abs(gains) + 1e-3 * abs(gains).max() + 1e-300
            units, count, axes = (gains / sizes)[:, None], len(places), self._offsets.T
            by_delay = (-1j * self._turns * self._over_band(places)) @ self._basis
            left = np.vstack([delays, units * by_delay, *(units * delays for _ in axes)])
            right = np.vstack([waves, waves, *(1j * axis * waves for axis in axes)])
            gram = left.conj() @ left.T * (right.conj() @ right.T) + 1e-4 * np.eye(len(left))
            bend = gram[count:, count:] - gram[count:, :count] @ np.linalg.solve(
                gram[:count, :count], gram[:count, count:]
            )
            slope = np.sum((left[count:].conj() @ rest) * right[count:].conj(), axis=1)
            step = np.linalg.solve(bend.real, slope.real).reshape(-1, count).T / sizes[:, None]
            places = places + step.clip(-0.5, 0.5)
            if (abs(step).max(axis=1) * sizes).max() < _SETTLED * sizes.max():
                break
        return places

    def _strongest(self, user: WidebandUser, rest: ComplexArray) -> RealArray:
        held = np.flatnonzero(np.sum(abs(user.modes.by_delay) ** 2, axis=0) > 0.3)
        held = held if len(held) else np.arange(len(self._subcarriers.delays_s))
        caught = abs(user.modes.by_delay[:, held].T @ self._grid.responses(rest[: len(user.modes.basis)].conj()).conj())
        delay, direction = np.unravel_index(caught.argmax(), caught.shape)
        return np.append(self._subcarriers.delays_s[held[delay]], self._grid.cosines[direction]) * self._scales
