"""The paths as they are reported, with the strongest one's direction held to the estimated channel."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, decibels
from testbed.estimation.following.paths import Paths
from testbed.estimation.following.user import User
from testbed.estimation.grid import Grid
from testbed.estimation.wavefronts import Wavefronts
from testbed.estimation.waves import LEAST_SHARE, Wave, fit_wave, strongest_waves, visible

DELAY, COSINES = 3, 4  # columns of a path's row
_MOST_RIVALS, _MOST_HELD = 8, 6
_LEAST_EVIDENCE = 6.0  # a power over its variance: 3.5 standard deviations
_RESOLVING_STEPS = 34  # over which Doppler shifts are compared at the least
_RESOLVING_SHARE = 1 / 8  # of a path's age, if that is longer, since an old path's shift is better known
_FEWEST_FOR_CURVATURE = 5  # elements; on fewer it drifts unseen, and would bend the bearing
_SURE = 0.2  # radians rms across the aperture, within which an echo must be known before it is taken off
_MISFIT_LEVERAGE = 2.5  # over white noise's: coupling spoils the outermost elements most, and they move a bearing most
_UNRESOLVED = 0.25  # overlap in direction and Doppler shift, from which two paths are one wave; a sidelobe has 0.22


def path_rows(user: User, states: RealArray, most: int) -> RealArray:
    """Return (blocks, most, columns): dB, radians a symbol, the cosines' deviation, the delay, and the cosines.

    The paths are strongest first, and padded with NaN.
    """
    paths = user.paths
    variances = paths.shapes(paths.variances)[:, 1:].mean(axis=1)
    columns = (
        decibels(abs(paths.gains(states)) ** 2),
        paths.dopplers(states),
        np.broadcast_to(np.sqrt(abs(variances)), states.shape[:2]),
        paths.delays(states),
    )
    own = np.concatenate([np.stack(columns, axis=2), paths.shapes(states)[..., 1:]], axis=2)
    rows = np.full((len(states), most, own.shape[2]), np.nan, np.float32)
    rows[:, : len(paths)] = np.take_along_axis(own, np.argsort(-own[..., :1], axis=1), axis=1)
    return rows


def _rival(wave: Wave, user: User, mix: ComplexArray, grid: Grid) -> RealArray | None:
    """Return a direction outside the wave's own lobe that could stand in for it, given the estimate's error.

    The part of the wave that a rival lacks must stand clear of the error in that part. Scatter counts as error as far
    as the two look alike.
    """
    cosines, fronts = wave.shape[1:], user.paths.wavefronts
    beyond = cosines + grid.grating_shifts()
    overlaps = abs(grid.responses(wave.vector.conj())) * (abs(grid.cosines - cosines) > 2 * grid.steps).any(axis=1)
    likest = np.argsort(-overlaps)[: min(_MOST_RIVALS, np.count_nonzero(overlaps))]
    # A grating lobe within the field is no rival, but a property of the array, which has a warning of its own.
    others = np.vstack([visible(beyond[np.linalg.norm(beyond, axis=1) > 1]), grid.cosines[likest]])
    others = others[(abs(grid.nearest_lobe(others) - others) < 1e-6).all(axis=1)]
    others = others[(abs(others - cosines) > fronts.scales[1:]).any(axis=1)]
    if not len(others):
        return None
    vectors = fronts.vectors(np.column_stack([np.full(len(others), wave.shape[0]), others]))
    shared = vectors.conj() @ wave.vector
    lacking = wave.vector - shared[:, None] * vectors
    sizes = np.sum(abs(lacking) ** 2, axis=1)
    errors = user.error_along(lacking.conj(), mix) + abs(shared) ** 2 * sizes * wave.scatter
    evidence = wave.power * sizes**2 / (errors + 1e-300)
    return others[evidence.argmin()] if evidence.min() < _LEAST_EVIDENCE else None


def _best_waves(fronts: Wavefronts, grid: Grid, estimate: ComplexArray, start: RealArray | None) -> list[Wave]:
    """A wave that holds most of the estimate is its best one, with no search, unless the fit had far to climb."""
    if start is not None:
        wave = fit_wave(fronts, grid, start, estimate)
        near = (abs(wave.shape - start)[1:] < fronts.scales[1:] / 2).all()
        if near and wave.power > LEAST_SHARE * np.vdot(estimate, estimate).real:
            return [wave]
    return strongest_waves(fronts, grid, estimate)


def _resolved_echoes(paths: Paths, states: RealArray, first: int, step: float) -> ComplexArray:
    """Return the channel of the paths that are well known, and clearly apart from the `first`."""
    steps = max(_RESOLVING_SHARE * paths.ages[first], _RESOLVING_STEPS)
    resolved = paths.overlaps(states, step * steps)[first] < _UNRESOLVED
    resolved &= (paths.shapes(paths.variances)[:, 1:] < (_SURE * paths.wavefronts.scales[1:]) ** 2).all(axis=1)
    return (paths.gains(states) * resolved * paths.profiles) @ paths.vectors(states)


class Bearing:
    """Makes the first of a user's paths the best single wave of the estimate, over the array's whole field.

    Cells can make up for a path that is off, or cancel one that is gone, so a path's own state is no bearing.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._offset = np.full(grid.cosines.shape[1], np.nan)  # of the best wave from the path, after the last frame
        self._last: tuple[RealArray, RealArray | None] | None = None  # that wave's row, and its rival
        self._blocks_since = 0

    def correct(self, rows: RealArray, user: User, gains: ComplexArray, ahead: float, step: float) -> RealArray | None:
        """Change a frame's rows, which end so many symbols `ahead` of the filter.

        Returns the cosines of a rival direction that fits about as well, if there is one.
        """
        rows[..., COSINES:], self._blocks_since = (
            self._grid.nearest_lobe(rows[..., COSINES:]),
            self._blocks_since + len(rows),
        )
        # A fit costs as much as an update of several rows, so its result stands for as many blocks.
        if self._last and self._blocks_since < min(len(user.basis), _MOST_HELD):
            best, rival = self._last
            path, scales = rows[-1, 0, COSINES:].copy(), user.paths.wavefronts.scales[1:]
            moved = np.where(
                (abs(path + self._offset - best[COSINES:]) < scales).all(), path + self._offset, best[COSINES:]
            )
            self._write(rows, np.append(best[:COSINES], moved), path + 0 * self._offset, scales)
            return rival
        self._last, self._blocks_since = None, 0
        paths, fronts, grid = user.paths, user.paths.wavefronts, self._grid
        states, channel = paths.states @ paths.transition(ahead).T, user.filter.channel(ahead) * gains
        row, sizes = int(np.linalg.norm(channel, axis=1).argmax()), abs(paths.gains(states))
        mix, delay = np.eye(len(channel))[row], user.basis.delay_of(row)
        start = None
        if len(paths):
            shape = paths.shapes(states)[first := int(sizes.argmax())]
            start = np.append(shape[0] * (fronts.elements >= _FEWEST_FOR_CURVATURE), grid.nearest_lobe(shape[1:]))
        if not (waves := _best_waves(fronts, grid, channel[row], start)):
            rows[:] = np.nan
            return None
        wave = waves[0]
        if start is not None:
            # Echoes bend the best wave of the whole. Without those that the filter has resolved, the fit is closer.
            own = paths.profiles[:, first].conj() / (np.linalg.norm(paths.profiles[:, first]) + 1e-150)
            alone = own @ (channel - _resolved_echoes(paths, states, first, step) * gains)
            closer = fit_wave(fronts, grid, start, alone)
            if closer.power > LEAST_SHARE * wave.power and closer.scatter / closer.power < wave.scatter / wave.power:
                wave, mix, delay = closer, own, paths.delays(states)[first]
        # The filter's own error counts, and so does all that the wave leaves: scatter, and the array's misfit.
        misfit = _MISFIT_LEVERAGE * wave.scatter * np.sum(abs(wave.readers) ** 2, axis=1)
        variances = user.error_along(wave.readers, mix) + misfit
        now, soon = (
            np.vdot(wave.vector, mix @ each) for each in (channel, user.filter.channel(ahead + step / 8) * gains)
        )
        doppler = np.angle(soon * now.conj()) / (step / 8)
        best = np.array([decibels(wave.power), doppler, np.sqrt(variances.mean() / 2), delay, *wave.shape[1:]])
        held = start[1:] if start is not None and sizes.max() ** 2 > LEAST_SHARE**2 * wave.power else np.nan
        self._write(rows, best, held, fronts.scales[1:])
        self._last = best, _rival(wave, user, mix, grid)
        return self._last[1]

    def _write(self, rows: RealArray, wave: RealArray, path: RealArray | float, scales: RealArray) -> None:
        """Shift the strongest path onto the wave, smoothly over the rows. A wave that is no path's is put before it."""
        offset = wave[COSINES:] - rows[-1, 0, COSINES:]  # not the path's own, which a review may have moved since
        same = np.asarray((abs(rows[:, 0, COSINES:] - path) < scales).all(axis=1))  # a path just born is in no row
        if same[-1] and (abs(offset) < scales).all():
            before, self._offset = np.where(abs(self._offset - offset) < scales, self._offset, offset), offset
            offsets = np.linspace(before, offset, len(rows) + 1)[1:]
            rows[same, 0, 2], rows[same, 0, COSINES:] = wave[2], (rows[:, 0, COSINES:] + offsets)[same]
        else:
            self._offset = np.nan * offset
            _put_first(rows, wave, scales)


def _put_first(rows: RealArray, wave: RealArray, scales: RealArray) -> None:
    """A path in the wave's direction is part of it, and one that claims more power is being cancelled."""
    kept = (rows[..., 0] < wave[0]) & (abs(rows[..., COSINES:] - wave[COSINES:]) > scales).any(axis=2)
    order = np.argsort(~kept, axis=1, kind="stable")[:, :-1, None]
    rows[:, 1:] = np.take_along_axis(np.where(kept[..., None], rows, np.nan), order, axis=1)
    rows[:, 0] = wave
