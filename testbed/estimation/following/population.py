"""The births and deaths of one user's paths."""

from dataclasses import replace

import numpy as np

from drivers.support.numerics import RealArray, adjoint
from testbed.estimation.following.belief import Belief, NewPath
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.kernel import AGE, GAIN, SPIN

MOST_PATHS = 16
_MOST_WITH_CELLS = 40
_NEIGHBOURHOOD = 5.0  # steps of the grid
_CROWD = 4  # paths in one neighbourhood
_FAST_FADING = np.log(5e-4)  # of a path's power, renewed in each block


def _steps_from(belief: Belief, grid: Grid, cosines: RealArray) -> RealArray:
    return np.linalg.norm((belief.cosines - cosines) / grid.steps, axis=-1)


def bear(belief: Belief, grid: Grid, path: NewPath, restless: bool) -> None:
    """`restless` says that paths are born all the time, as they are in a cluster."""
    apart, power = _steps_from(belief, grid, path.cosines), np.mean(abs(path.gains) ** 2)
    near, powers = apart < _NEIGHBOURHOOD, belief.state.powers[1:].sum(axis=1)
    still = abs(path.turn) < 0.03 + np.exp(belief.state.levels[1:, GAIN] / 2)
    if (beside := belief.cells & (apart < 3) & still).any():
        nearest = np.flatnonzero(beside)[apart[beside].argmin()]
        shares = 0.1 * belief.state.powers[1 + nearest] + min(power, 0.003 * powers.max()) / belief.taps
        _add_cells(
            belief, grid, path.cosines[None], 1.1, belief.turns[nearest], shares, belief.state.levels[1 + nearest, GAIN]
        )
        return
    if (restless or belief.cells.any()) and _dissolve(belief, grid, near & ~belief.cells):
        return
    if np.sum(~belief.cells) >= MOST_PATHS:
        weakest = int(np.where(belief.cells, np.inf, powers).argmin())
        if powers[weakest] > power * belief.taps:
            return
        belief.drop_path(weakest)
    if near.any():
        # A neighbour has taken up part of it, so the innovations misstate its gain. The filter shares them out.
        path = replace(
            path, gains=0 * path.gains, gain_variance=min(float(power), 0.1 * powers[near].max() + path.gain_variance)
        )
    belief.add_path(path)


def _dissolve(belief: Belief, grid: Grid, crowd: np.ndarray) -> bool:
    """Replace a crowd of paths by cells, if they fade too fast to be paths at all."""
    if crowd.sum() < (2 if belief.cells.any() else _CROWD):
        return False
    by_tap = belief.state.powers[1:][crowd]
    powers = by_tap.sum(axis=1)
    level, turn = (np.average(each[crowd], weights=powers) for each in (belief.state.levels[1:, GAIN], belief.turns))
    # A path that turns faster than it fades is on the move, and is better followed.
    if level < _FAST_FADING or abs(turn) > np.exp(level / 2):
        return False
    centres = belief.cosines[crowd][powers > 0.01 * powers.max()]
    channel, before = belief.channel(), belief.paths - crowd.sum()
    for path in np.flatnonzero(crowd)[::-1]:
        belief.drop_path(path)
    channel -= belief.channel()
    _add_cells(belief, grid, centres, 2.1, 0.0, by_tap.sum(axis=0), level)
    steering = grid.aperture.steering(belief.cosines[before:])
    gains = np.linalg.solve(
        adjoint(steering) @ steering + 0.01 * np.eye(steering.shape[1]), adjoint(steering) @ channel.T
    )
    belief.restart_cells(
        before, gains, abs(gains) ** 2 + 0.03 * np.sum(abs(channel) ** 2, axis=1) + 1e-3 * powers.max()
    )
    return True


def _add_cells(
    belief: Belief, grid: Grid, centres: RealArray, reach: float, turn: float, powers: RealArray, level: float
) -> None:
    for cosines in grid.cosines[np.unique(np.concatenate([grid.near(centre, reach) for centre in centres]))]:
        if belief.paths < _MOST_WITH_CELLS and not (belief.cells & (_steps_from(belief, grid, cosines) < 0.5)).any():
            belief.add_cell(cosines, turn, powers, level)


def drop_dead(belief: Belief, grid: Grid, power: float, noise: float, grown_at: int) -> None:
    """`power` is the whole channel's, and `noise` that of one look. No path dies before it is `grown_at` blocks old."""
    state, powers, cells = belief.state, np.sum(abs(belief.gains) ** 2, axis=1), belief.cells
    doubts, lasting = belief.by_path(state.covariance.diagonal()), state.powers[1:].sum(axis=1)
    if state.scattered:
        caught = np.sum(abs(belief.channel().conj() @ grid.aperture.steering(belief.cosines)) ** 2, axis=0)
        dead = (powers < 0.01 * power) | (powers < 1.5 * state.powers[0].sum()) | (caught < 0.3 * powers)
    else:
        doubt = doubts[:, : 2 * belief.taps].sum(axis=1)
        dead = (powers < doubt) & (lasting < 3 * doubt) & ~cells | (lasting < 0.02 * noise)
    dead |= cells & ((lasting < 1e-3 * lasting.max()) | (lasting[cells].sum() < 0.05 * lasting.sum()))
    dead |= (doubts[:, 2 * belief.taps + 1 :][:, : belief.dimensions] > grid.steps**2).any(axis=1)
    dead |= np.linalg.norm(belief.cosines, axis=1) > 1 + 2 * grid.steps.max()
    twins = _steps_from(belief, grid, belief.cosines[:, None]) < 0.3
    twins &= (abs(belief.turns[:, None] - belief.turns) < 0.01) & (lasting[:, None] < lasting)
    for path in np.flatnonzero((state.levels[1:, AGE] > grown_at) & (dead | twins.any(axis=1)))[:1]:
        if state.scattered:
            belief.move_from_scatter(path, -1)
        elif twins[path].any():
            belief.merge(path, int(twins[path].argmax()))
        belief.drop_path(path)


def take_from_scatter(belief: Belief, grid: Grid, power: float, error: float) -> None:
    """Make a path of a direction that stands out of the scatter."""
    if belief.paths >= min(max(belief.elements // 4, 1), MOST_PATHS):
        return
    (values, slopes), elements = belief.scatter, belief.elements
    total, strongest = np.sum(abs(values) ** 2), np.sum(abs(grid.responses(values.conj())) ** 2, axis=0).max()
    if strongest < max(0.03 * power, error, min(0.55, 8 / elements) * total):
        return
    cosines = grid.peak(values)
    if belief.paths and np.sum(((belief.cosines - cosines) / grid.steps) ** 2, axis=1).min() < 4:
        return
    steering = grid.aperture.steering(cosines[None])[:, 0].conj()
    gains = values @ steering
    turn = np.vdot(gains, slopes @ steering).imag / np.sum(abs(gains) ** 2) + belief.state.levels[0, SPIN]
    variance = (total - np.sum(abs(gains) ** 2) + error) / values.size
    spread = np.sqrt(variance / np.sum(abs(gains) ** 2)) * grid.steps
    belief.add_path(NewPath(gains, variance, float(turn), 1e-3, cosines, np.maximum(spread, 0.1 * grid.steps)))
    belief.move_from_scatter(belief.paths - 1)
