"""The paths as they are reported, with the strongest one's direction held to the estimated channel."""

from typing import NamedTuple

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, decibels
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.user import User
from testbed.estimation.following.wavefronts import Wavefronts

DELAY, COSINES = 3, 4  # columns of a path's row
_LEAST_SHARE = 0.5  # of the power that a wave must hold to be taken for the strongest
_BETWEEN_DIRECTIONS = 0.6  # of a wave's power is caught on the grid at the least
_MOST_LOBES, _MOST_RIVALS = 3, 8
_MOST_STEPS, _SETTLED = 6, 0.02  # radians rms across the aperture
_LEAST_EVIDENCE = 6.0  # a power over its variance: 3.5 standard deviations
_RESOLVING_STEPS = 34  # over which Doppler shifts are compared at the least
_RESOLVING_SHARE = 1 / 8  # of a path's age, if that is longer, since an old path's shift is better known
_FEWEST_FOR_CURVATURE = 5  # elements; on fewer it drifts unseen, and would bend the bearing
_SURE = 0.2  # radians rms across the aperture, within which an echo must be known before it is taken off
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


class _Wave(NamedTuple):
    shape: RealArray
    vector: ComplexArray
    power: float
    scatter: float  # the power that it leaves unexplained, in each other dimension
    readers: ComplexArray  # the imaginary part of readers @ error is how far an error of the estimate moves the cosines


def _fit_wave(fronts: Wavefronts, grid: Grid, shape: RealArray, estimate: ComplexArray) -> _Wave:
    """Climb from a shape to the nearest direction that fits best, by Gauss-Newton steps on the cosines."""
    shape, scales, moved = shape.copy(), fronts.scales[1:], np.inf
    gradients = fronts.phase_gradients(shape)[1:]
    gradients = gradients - gradients.mean(axis=1, keepdims=True)
    slopes = np.linalg.solve(gradients @ gradients.T / len(estimate), gradients)
    for steps_left in range(_MOST_STEPS, -1, -1):
        if last := not steps_left or moved < _SETTLED:
            shape[1:] = _visible(grid.nearest_lobe(shape[1:]))
        vector = fronts.vectors(shape)
        gain = np.vdot(vector, estimate) + 1e-150
        readers = slopes * vector.conj() / gain
        if last:
            break
        step = (readers @ estimate).imag.clip(-scales / 2, scales / 2)
        shape[1:], moved = shape[1:] + step, abs(step / scales).max()
    unexplained = np.sum(abs(estimate - gain * vector) ** 2)
    return _Wave(shape, vector, abs(gain) ** 2, unexplained / max(len(estimate) - 1.5, 0.5), readers)


def _visible(cosines: RealArray) -> RealArray:
    return cosines / np.maximum(np.linalg.norm(cosines, axis=-1, keepdims=True), 1)


def _strongest_waves(fronts: Wavefronts, grid: Grid, estimate: ComplexArray) -> list[_Wave]:
    """Fit each lobe over the whole field that may be the best one, and return the waves, strongest first."""
    caught, starts = abs(grid.responses(estimate.conj())) ** 2, list[RealArray]()
    least = _BETWEEN_DIRECTIONS * caught.max()
    if least < _LEAST_SHARE * _BETWEEN_DIRECTIONS * np.vdot(estimate, estimate).real:  # it may be a near source
        starts.append(fronts.best_wave(grid, estimate)[0])
    while caught.max() >= least > 0 and len(starts) < _MOST_LOBES:
        starts.append(np.append(0, cosines := grid.cosines[caught.argmax()]))
        caught[(abs(grid.cosines - cosines) < 1.5 * grid.steps).all(axis=1)] = 0
    return sorted((_fit_wave(fronts, grid, each, estimate) for each in starts), key=lambda wave: -wave.power)


def _rival(wave: _Wave, user: User, tap: int, grid: Grid) -> RealArray | None:
    """Return a direction outside the wave's own lobe that could stand in for it, given the estimate's error.

    The part of the wave that a rival lacks must stand clear of the error in that part. Scatter counts as error as far
    as the two look alike.
    """
    cosines, fronts = wave.shape[1:], user.paths.wavefronts
    beyond = cosines + grid.grating_shifts()
    overlaps = abs(grid.responses(wave.vector.conj())) * (abs(grid.cosines - cosines) > 2 * grid.steps).any(axis=1)
    likest = np.argsort(-overlaps)[: min(_MOST_RIVALS, np.count_nonzero(overlaps))]
    # A grating lobe within the field is no rival, but a property of the array, which has a warning of its own.
    others = np.vstack([_visible(beyond[np.linalg.norm(beyond, axis=1) > 1]), grid.cosines[likest]])
    others = others[(abs(grid.nearest_lobe(others) - others) < 1e-6).all(axis=1)]
    others = others[(abs(others - cosines) > fronts.scales[1:]).any(axis=1)]
    if not len(others):
        return None
    vectors = fronts.vectors(np.column_stack([np.full(len(others), wave.shape[0]), others]))
    shared = vectors.conj() @ wave.vector
    lacking = wave.vector - shared[:, None] * vectors
    sizes = np.sum(abs(lacking) ** 2, axis=1)
    errors = user.error_along(lacking.conj(), tap) + abs(shared) ** 2 * sizes * wave.scatter
    evidence = wave.power * sizes**2 / (errors + 1e-300)
    return others[evidence.argmin()] if evidence.min() < _LEAST_EVIDENCE else None


def hold_to_channel(
    rows: RealArray, user: User, grid: Grid, gains: ComplexArray, ahead: float, step: float, offset: RealArray
) -> RealArray | None:
    """Make the first of each row the best single wave of the estimate, over the array's whole field.

    Cells can make up for a path that is off, or cancel one that is gone, so a path's own state is no bearing. Returns
    the cosines of a rival direction that fits about as well, if there is one. `offset` is how far the best wave lay
    from the path before these rows, or NaN, and is updated.
    """
    paths, fronts, states = user.paths, user.paths.wavefronts, user.paths.states
    states = states @ paths.transition(ahead).T  # to the time of the last row
    channel, amplitudes = user.filter.channel(ahead) * gains, paths.gains(states)
    tap = int(np.linalg.norm(channel, axis=1).argmax())
    rows[..., COSINES:], path, wave = (
        grid.nearest_lobe(rows[..., COSINES:]),
        np.full(rows.shape[2] - COSINES, np.nan),
        None,
    )
    if len(paths):
        # Echoes bend the best wave of the whole. Without those that the filter has resolved, the fit is closer.
        first = int(abs(amplitudes).argmax())
        own_tap, path = int(abs(paths.profiles[:, first]).argmax()), grid.nearest_lobe(paths.shapes(states)[first, 1:])
        shape = np.append(paths.shapes(states)[first, 0] * (fronts.elements >= _FEWEST_FOR_CURVATURE), path)
        steps = max(_RESOLVING_SHARE * paths.ages[first], _RESOLVING_STEPS)
        resolved = paths.overlaps(states, step * steps)[first] < _UNRESOLVED
        resolved &= (paths.shapes(paths.variances)[:, 1:] < (_SURE * fronts.scales[1:]) ** 2).all(axis=1)
        echoes = (amplitudes * resolved * paths.profiles[own_tap]) @ paths.vectors(states) * gains
        wave = _fit_wave(fronts, grid, shape, channel[own_tap] - echoes)
    # A wave that holds most of the estimate is its best one, with no search, unless the fit had far to climb.
    waves = [_fit_wave(fronts, grid, shape, channel[tap])] if wave else []
    near = waves and (abs(waves[0].shape[1:] - path) < fronts.scales[1:] / 2).all()
    if not (near and waves[0].power > _LEAST_SHARE * np.vdot(channel[tap], channel[tap]).real):
        waves = _strongest_waves(fronts, grid, channel[tap])
    if not waves:
        rows[:] = np.nan
        return None
    if wave and wave.power > _LEAST_SHARE * waves[0].power and wave.scatter < waves[0].scatter:
        tap = own_tap
    else:
        wave = waves[0]
    # The filter's own error counts, and so does the rest of the estimate, as if it were noise.
    variances = user.error_along(wave.readers, tap) + wave.scatter * np.sum(abs(wave.readers) ** 2, axis=1)
    deviation, cosines = np.sqrt(variances.mean() / 2), wave.shape[1:]
    same = (abs(rows[:, 0, COSINES:] - path) < fronts.scales[1:]).all(axis=1)  # a path just born is in no row
    held = len(paths) and abs(amplitudes).max() ** 2 > _LEAST_SHARE**2 * wave.power
    if held and same[-1] and (abs(cosines - path) < fronts.scales[1:]).all():
        before = np.where(abs(offset - (cosines - path)) < fronts.scales[1:], offset, cosines - path)
        offset[:] = cosines - path
        offsets = np.linspace(before, offset, len(rows) + 1)[1:]
        rows[same, 0, 2], rows[same, 0, COSINES:] = deviation, (rows[:, 0, COSINES:] + offsets)[same]
    else:
        offset[:] = np.nan
        _put_first(rows, np.array([decibels(wave.power), np.nan, deviation, tap, *cosines]), fronts.scales[1:])
    return _rival(wave, user, tap, grid)


def _put_first(rows: RealArray, wave: RealArray, scales: RealArray) -> None:
    """A path in the wave's direction is part of it, and one that claims more power is being cancelled."""
    kept = (rows[..., 0] < wave[0]) & (abs(rows[..., COSINES:] - wave[COSINES:]) > scales).any(axis=2)
    order = np.argsort(~kept, axis=1, kind="stable")[:, :-1, None]
    rows[:, 1:] = np.take_along_axis(np.where(kept[..., None], rows, np.nan), order, axis=1)
    rows[:, 0] = wave
