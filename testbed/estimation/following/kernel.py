"""One user's extended Kalman filter, compiled. Time is in steps, and a step is about a block.

Tap l is h_l = d_l + Σ_p g_pl a(u_p): scatter on each element, and paths with unit steering vectors. The state is real,
with each complex value as two neighbours:

    d (taps × elements), its slope          if scatter is tracked
    g (taps), turn, u, the rate of u        for each path

A cell is a path whose direction and turn are fixed, and whose TURN and RATE levels are −∞. Cells side by side stand
for a cluster that is too dense to take apart.

Each process noise is exp(level), and each level climbs the likelihood. With z = HᵀS⁻¹e, the gradient is taken as
z·ψ + ½ (z·Δx − tr KH) over the states that the noise drives, where ψ is the estimate's sensitivity to the scale of P.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from drivers.support.numerics import ComplexArray, RealArray

GAIN, TURN, RATE, AGE = range(4)  # a path's levels, and the blocks that it has lived
SPEED, SPIN = range(2)  # the scatter's: its natural frequency, and its common turn
_LONGEST_STEP = 0.3  # of a level
_PATH_MEMORY, _CELL_MEMORY = 150.0, 500.0  # steps, of the mean powers


class Paces(NamedTuple):
    """How far each level moves for a gradient of 1, and two limits."""

    gain: float
    turn: float  # and the direction's rate
    speed: float
    power: float  # the share of the scatter's power that each block renews
    fastest: float  # the highest GAIN level: a gain that looks white has no gradient to come back by


class State(NamedTuple):
    mean: RealArray
    covariance: RealArray
    sensitivity: RealArray
    levels: RealArray  # (1 + paths, 4); the scatter's come first
    powers: RealArray  # (1 + paths, taps), recent means; the scatter's is for one element
    offsets: RealArray  # (elements, dimensions), as in Aperture
    scattered: int  # taps × elements, or 0


@njit(cache=True)
def _path_place(state: State, path: int) -> tuple[int, int, int]:
    """Return where a path's gains, its turn and its direction start."""
    taps, dimensions = state.powers.shape[1], state.offsets.shape[1]
    first = 4 * state.scattered + path * (2 * taps + 1 + 2 * dimensions)
    return first, first + 2 * taps, first + 2 * taps + 1


@njit(cache=True)
def _scatter_motion(state: State, steps: float) -> RealArray:
    """Return the transition of a critically damped value and its slope."""
    speed = np.exp(state.levels[0, SPEED])
    angle, kept = speed * steps, np.exp(-speed * steps)
    return np.array([[kept * (1 + angle), kept * steps], [-kept * speed * angle, kept * (1 - angle)]])


@njit(cache=True)
def _carry(state: State, moved: RealArray, rows: RealArray, steps: float, linearised: bool) -> None:
    """Multiply rows (states, any) by the transition in place, or by its Jacobian about the moved mean."""
    size, taps, dimensions = state.scattered, state.powers.shape[1], state.offsets.shape[1]
    if size:
        transition, turn = _scatter_motion(state, steps), np.exp(1j * steps * state.levels[0, SPIN])
        for index in range(size):
            at, slope = 2 * index, 2 * (size + index)
            for column in range(rows.shape[1]):
                value = turn * complex(rows[at, column], rows[at + 1, column])
                change = turn * complex(rows[slope, column], rows[slope + 1, column])
                value, change = (
                    transition[0, 0] * value + transition[0, 1] * change,
                    transition[1, 0] * value + transition[1, 1] * change,
                )
                rows[at, column], rows[at + 1, column] = value.real, value.imag
                rows[slope, column], rows[slope + 1, column] = change.real, change.imag
    for path in range(len(state.powers) - 1):
        gains, turn_at, direction = _path_place(state, path)
        turn = np.exp(steps * complex(-np.exp(state.levels[1 + path, GAIN]) / 2, moved[turn_at]))
        for at in range(gains, gains + 2 * taps, 2):
            by_turn = 1j * steps * complex(moved[at], moved[at + 1]) if linearised else 0j
            for column in range(rows.shape[1]):
                value = turn * complex(rows[at, column], rows[at + 1, column]) + by_turn * rows[turn_at, column]
                rows[at, column], rows[at + 1, column] = value.real, value.imag
        for at in range(direction, direction + dimensions):
            for column in range(rows.shape[1]):
                rows[at, column] += steps * rows[at + dimensions, column]


@njit(cache=True)
def moved_mean(state: State, steps: float) -> RealArray:
    mean = state.mean.copy()
    _carry(state, state.mean, mean.reshape(-1, 1), steps, False)
    return mean


@njit(cache=True)
def _add_integrated(covariance: RealArray, value: int, slope: int, density: float, steps: float) -> None:
    covariance[value, value] += density * steps**3 / 3
    covariance[value, slope] += density * steps**2 / 2
    covariance[slope, value] += density * steps**2 / 2
    covariance[slope, slope] += density * steps


@njit(cache=True)
def _add_scatter_noise(state: State, steps: float) -> None:
    size, covariance, speed = state.scattered, state.covariance, np.exp(state.levels[0, SPEED])
    (kept, carried), (pulled, slowed) = _scatter_motion(state, steps)
    for value in range(2 * size):
        slope, variance = 2 * size + value, state.powers[0, value // (2 * len(state.offsets))] / 2
        if speed * steps < 0.01:  # the exact form cancels to nothing here
            _add_integrated(covariance, value, slope, 4 * speed**3 * variance, steps)
            continue
        cross = -variance * (kept * pulled + carried * slowed * speed**2)
        covariance[value, value] += variance * (1 - kept**2 - (carried * speed) ** 2)
        covariance[value, slope] += cross
        covariance[slope, value] += cross
        covariance[slope, slope] += variance * (speed**2 * (1 - slowed**2) - pulled**2)


@njit(cache=True)
def _add_pull(state: State, steps: float) -> None:
    """A higher level also pulls harder toward zero, which the sensitivity must hold or the levels run away."""
    mean, sensitivity, size = state.mean, state.sensitivity, 2 * state.scattered
    speed = np.exp(state.levels[0, SPEED])
    angle = speed * steps
    for at in range(size):
        pull = 0.5 * angle * np.exp(-angle) * (speed * mean[at] + mean[size + at])
        sensitivity[at] -= steps * pull
        sensitivity[size + at] -= (2 - angle) * pull
    for path in range(len(state.powers) - 1):
        gains, turn, _ = _path_place(state, path)
        for at in range(gains, turn):
            sensitivity[at] -= min(np.exp(state.levels[1 + path, GAIN]) * steps, 1.0) * mean[at]


@njit(cache=True)
def predict(state: State, steps: float) -> None:
    mean, covariance = state.mean, state.covariance
    taps, dimensions = state.powers.shape[1], state.offsets.shape[1]
    mean[:] = moved_mean(state, steps)
    _carry(state, mean, state.sensitivity.reshape(-1, 1), steps, True)
    _add_pull(state, steps)
    _carry(state, mean, covariance, steps, True)
    for row in range(len(mean)):
        for column in range(row):
            covariance[row, column], covariance[column, row] = covariance[column, row], covariance[row, column]
    _carry(state, mean, covariance, steps, True)
    if state.scattered:
        _add_scatter_noise(state, steps)
    for path in range(len(state.powers) - 1):
        gains, turn, direction = _path_place(state, path)
        levels, powers = np.exp(state.levels[1 + path, :AGE]), state.powers[1 + path]
        for at in range(2 * taps):
            power = powers[at // 2] + 1e-3 * powers.sum()
            covariance[gains + at, gains + at] -= np.expm1(-levels[GAIN] * steps) * power / 2
        covariance[turn, turn] += levels[TURN] * steps
        for at in range(direction, direction + dimensions):
            _add_integrated(covariance, at, at + dimensions, levels[RATE], steps)


@njit(cache=True)
def _steering(state: State, mean: RealArray) -> ComplexArray:
    """Return (paths, elements)."""
    elements, dimensions = state.offsets.shape
    steering = np.empty((len(state.powers) - 1, elements), np.complex128)
    for path in range(len(steering)):
        direction = _path_place(state, path)[2]
        for element in range(elements):
            phase = 0.0
            for axis in range(dimensions):
                phase += state.offsets[element, axis] * mean[direction + axis]
            steering[path, element] = complex(np.cos(phase), np.sin(phase)) * elements**-0.5
    return steering


@njit(cache=True)
def _channel(state: State, mean: RealArray, steering: ComplexArray, channel: ComplexArray) -> None:
    taps, elements = channel.shape
    for tap in range(taps):
        for element in range(elements):
            at = 2 * (tap * elements + element)
            channel[tap, element] = complex(mean[at], mean[at + 1]) if state.scattered else 0j
        for path in range(len(steering)):
            at = _path_place(state, path)[0] + 2 * tap
            gain = complex(mean[at], mean[at + 1])
            for element in range(elements):
                channel[tap, element] += gain * steering[path, element]


@njit(cache=True)
def _put(matrix: RealArray, row: int, column: int, value: complex) -> None:
    """Add what multiplies by a complex value."""
    matrix[row, column] += value.real
    matrix[row, column + 1] -= value.imag
    matrix[row + 1, column] += value.imag
    matrix[row + 1, column + 1] += value.real


@njit(cache=True)
def _jacobian(state: State, steering: ComplexArray, beams: ComplexArray) -> RealArray:
    """Return H, with a pair of rows for each tap and beam. `beams` (beams, elements) multiplies the channel."""
    (count, elements), taps, dimensions = beams.shape, state.powers.shape[1], state.offsets.shape[1]
    jacobian = np.zeros((2 * taps * count, len(state.mean)))
    for beam in range(count):
        for index in range(state.scattered):
            _put(jacobian, 2 * (index // elements * count + beam), 2 * index, beams[beam, index % elements])
        for path in range(len(steering)):
            gains, _, direction = _path_place(state, path)
            for axis in range(dimensions):
                caught, slope = 0j, 0j
                for element in range(elements):
                    part = beams[beam, element] * steering[path, element]
                    caught, slope = caught + part, slope + part * state.offsets[element, axis]
                for tap in range(taps):
                    row, at = 2 * (tap * count + beam), gains + 2 * tap
                    if axis == 0:
                        _put(jacobian, row, at, caught)
                    value = 1j * slope * complex(state.mean[at], state.mean[at + 1])
                    jacobian[row, direction + axis], jacobian[row + 1, direction + axis] = value.real, value.imag
    return jacobian


@njit(cache=True)
def _align(seen: ComplexArray, expected: ComplexArray, spread: RealArray, noise: RealArray) -> complex:
    """Return the capture's likeliest phase, and widen the noise by all that not knowing it costs."""
    along, across = expected.view(np.float64), (1j * expected).view(np.float64)
    precision = np.linalg.inv(spread + noise)
    weighted = (precision @ along + (-1j * (precision @ across).view(np.complex128)).view(np.float64)) / 2
    strength = along @ weighted
    if strength < 0.5:
        return 1 + 0j
    agreement = np.sum(weighted.view(np.complex128).conj() * seen)
    doubt = 1.0 if strength < 1 else 1 / strength  # of the phase; turning by it is not linear, hence the last two terms
    noise += 10 * np.outer(across, across) + 0.75 * doubt**2 * np.outer(along, along) + 0.5 * doubt * spread
    return agreement / abs(agreement) if abs(agreement) else 1 + 0j


@njit(cache=True)
def _allow_jumps(state: State, jacobian: RealArray, precision: RealArray, innovation: RealArray) -> bool:
    """Widen the covariance where the innovation is beyond belief, as after a jump. Returns whether it did."""
    pull, count, taps = precision @ innovation, len(innovation), state.powers.shape[1]
    if innovation @ pull < count + 4 * np.sqrt(2 * count) + 8:
        return False
    scores, information = pull @ jacobian, np.sum(jacobian * (precision @ jacobian), axis=0)
    size = 2 * state.scattered
    if size:
        excess = max(np.sum(scores[:size] ** 2) / np.sum(information[:size]) - 1, 0)
        added = min(
            excess * count / np.sum(information[:size]), np.sum(state.powers[0]) + np.mean(state.mean[:size] ** 2)
        )
        for at in range(size):
            state.covariance[at, at] += 0.3 * added
        state.levels[0, SPEED] = min(state.levels[0, SPEED] + 0.02, 1.0)
        return True
    for path in range(len(state.powers) - 1):
        gains = _path_place(state, path)[0]
        for at in range(gains, gains + 2 * taps, 2):
            known, score = information[at] + information[at + 1], scores[at] ** 2 + scores[at + 1] ** 2
            if score > 12 * known:
                added = min(2 * score / known**2, state.powers[1 + path].sum())
                state.covariance[at, at] += added
                state.covariance[at + 1, at + 1] += added
    return True


@njit(cache=True)
def _climbed(level: float, step: float, most: float, lowest: float, highest: float) -> float:
    return min(max(level + min(max(step, -most), most), lowest), highest)


@njit(cache=True)
def _youthful(state: State, pace: float) -> float:
    """The scatter starts from a guess, which it must leave quickly."""
    return max(pace, 0.06 / (1 + state.levels[0, AGE] / 60))


@njit(cache=True)
def _adapt(state: State, scores: RealArray, change: RealArray, learned: RealArray, pace: Paces) -> None:
    """`scores` is z, `change` is Δx and `learned` is the diagonal of KH."""
    mean, taps, dimensions = state.mean, state.powers.shape[1], state.offsets.shape[1]
    pushes = state.sensitivity + change / 2
    gradients = scores * pushes - learned / 2
    size = 2 * state.scattered
    if size:
        state.levels[0, AGE] += 1
        state.levels[0, SPEED] = _climbed(
            state.levels[0, SPEED],
            _youthful(state, pace.speed) * np.sum(gradients[:size]),
            _LONGEST_STEP / 3,
            -12.0,
            1.0,
        )
    for path in range(len(state.powers) - 1):
        gains, _, direction = _path_place(state, path)
        levels, around = state.levels[1 + path], 0.0
        for at in range(gains, gains + 2 * taps, 2):
            real, imaginary = mean[at], mean[at + 1]
            score, push = real * scores[at + 1] - imaginary * scores[at], real * pushes[at + 1] - imaginary * pushes[at]
            around += score * push / (real**2 + imaginary**2 + 1e-300) - (learned[at] + learned[at + 1]) / 4
        along, aside = (
            np.sum(gradients[gains : gains + 2 * taps]) - around,
            np.sum(gradients[direction : direction + dimensions]),
        )
        levels[AGE] += 1
        if np.isinf(levels[RATE]):
            levels[GAIN] = _climbed(levels[GAIN], pace.gain * (along + around), _LONGEST_STEP, -14.0, pace.fastest)
            continue
        youth = 1 + 2 / (1 + levels[AGE] / 200)
        levels[GAIN] = _climbed(levels[GAIN], youth * pace.gain * along, _LONGEST_STEP, -14.0, pace.fastest)
        levels[TURN] = _climbed(levels[TURN], youth * pace.turn * around, _LONGEST_STEP, -24.0, -7.0)
        levels[RATE] = _climbed(levels[RATE], youth * pace.turn * aside, _LONGEST_STEP, -42.0, -12.0)


@njit(cache=True)
def _note_powers(state: State, pace: Paces) -> None:
    mean, covariance, (elements, _) = state.mean, state.covariance, state.offsets.shape
    size, taps = 2 * state.scattered, state.powers.shape[1]
    for row in range(0 if size else 1, len(state.powers)):
        first, width = (_path_place(state, row - 1)[0], 2) if row else (0, 2 * elements)
        for tap in range(taps):
            found, doubt, before = 0.0, 0.0, state.powers[row, tap]
            for at in range(first + tap * width, first + (tap + 1) * width):
                found, doubt = found + mean[at] ** 2 * 2 / width, doubt + covariance[at, at] * 2 / width
            if row and np.isinf(state.levels[row, RATE]):
                # Plain EM crawls where neighbours can stand in for a cell, so it goes by the share that is determined.
                determined = max(1 - doubt / (before + 1e-3 * state.powers[row].sum()), 0.1)
                state.powers[row, tap] += (min(found / determined, 20 * before + found) - before) / _CELL_MEMORY
            elif row:
                state.powers[row, tap] = max(before + (found + doubt - before) / _PATH_MEMORY, found / 3)
            else:
                state.powers[row, tap] += (found + doubt - before) * pace.power
    if size:
        # A slope that only turns the scatter is handed over to its common turn.
        values, slopes = mean[:size].view(np.complex128), mean[size : 2 * size].view(np.complex128)
        spin = (
            _youthful(state, pace.power)
            * np.sum(values.conj() * slopes).imag
            / (elements * state.powers[0].sum() + np.sum(mean[:size] ** 2))
        )
        state.levels[0, SPIN] += spin
        slopes -= 1j * spin * values


@njit(cache=True)
def _correct(state: State, jacobian: RealArray, precision: RealArray, innovation: RealArray, pace: Paces) -> None:
    covariance = state.covariance
    seen = jacobian @ covariance
    gain = precision @ seen
    change = innovation @ gain
    _adapt(state, (precision @ innovation) @ jacobian, change, np.sum(gain * jacobian, axis=0), pace)
    state.sensitivity[:] += change
    state.sensitivity[:] -= (jacobian @ state.sensitivity) @ gain
    state.mean[:] += change
    lost = seen.T @ gain
    for row in range(len(change)):
        for column in range(row + 1):
            value = (covariance[row, column] + covariance[column, row] - lost[row, column] - lost[column, row]) / 2
            covariance[row, column] = covariance[column, row] = value
    _note_powers(state, pace)


class Trail(NamedTuple):
    """What a run of blocks leaves, a row for each."""

    channels: ComplexArray  # (taps, elements), at the block's end
    expected: ComplexArray  # (taps, elements), before the block was used
    paths: RealArray  # (paths, 2 + dimensions): power, turn and direction, at the block's end
    pulls: ComplexArray  # (taps, beams): S⁻¹e
    precisions: ComplexArray  # (taps, beams, beams): S⁻¹
    energies: RealArray  # eᴴS⁻¹e
    phases: ComplexArray  # of a capture


@njit(cache=True)
def _observe(
    state: State,
    beams: ComplexArray,
    snapshot: ComplexArray,
    variances: RealArray,
    remainder: float,
    own_phase: bool,
    pace: Paces,
    trail: Trail,
    block: int,
) -> None:
    (taps, count), steering = snapshot.shape, _steering(state, state.mean)
    _channel(state, state.mean, steering, trail.expected[block])
    expected, seen = (trail.expected[block] @ beams.T).ravel(), snapshot.ravel()
    overlap, noise = beams @ beams.conj().T, np.zeros((2 * taps * count, 2 * taps * count))
    for tap in range(taps):
        for row in range(count):
            for column in range(count):
                value = remainder * overlap[row, column] + variances[tap] * (row == column)
                _put(noise, 2 * (tap * count + row), 2 * (tap * count + column), value / 2)
    jacobian = _jacobian(state, steering, beams)
    spread = jacobian @ state.covariance @ jacobian.T
    if own_phase:
        trail.phases[block] = _align(seen, expected, spread, noise)
    innovation = (seen * np.conj(trail.phases[block]) - expected).view(np.float64)
    precision = np.linalg.inv(spread + noise)
    pull = precision @ innovation
    trail.energies[block] = innovation @ pull / 2
    trail.pulls[block] = pull.view(np.complex128).reshape(taps, count) / 2
    for tap in range(taps):
        for row in range(count):
            for column in range(count):
                i, j = 2 * (tap * count + row), 2 * (tap * count + column)
                value = complex(precision[i, j] + precision[i + 1, j + 1], precision[i + 1, j] - precision[i, j + 1])
                trail.precisions[block, tap, row, column] = value / 4
    if len(state.mean):
        if _allow_jumps(state, jacobian, precision, innovation):
            precision = np.linalg.inv(jacobian @ state.covariance @ jacobian.T + noise)
        _correct(state, jacobian, precision, innovation, pace)


@njit(cache=True)
def follow(
    state: State,
    steps: RealArray,
    to_ends: RealArray,
    beams: ComplexArray,
    snapshots: ComplexArray,
    variances: RealArray,
    remainder: float,
    own_phase: bool,
    pace: Paces,
    trail: Trail,
) -> None:
    """Use blocks whose snapshots (blocks, taps, beams) are `beams` (blocks, beams, elements) times the channel.

    Their noise is white, with `variances` (blocks, taps) that are infinite where nothing was measured. `remainder` is
    the power on each element that the state does not hold. Each block is measured `steps` after the last, and ends
    `to_ends` after that. With `own_phase` each has an unknown phase.
    """
    taps, dimensions = state.powers.shape[1], state.offsets.shape[1]
    for block in range(len(steps)):
        predict(state, steps[block])
        if np.isfinite(variances[block, 0]):
            _observe(state, beams[block], snapshots[block], variances[block], remainder, own_phase, pace, trail, block)
        mean = moved_mean(state, to_ends[block])
        _channel(state, mean, _steering(state, mean), trail.channels[block])
        for path in range(len(state.powers) - 1):
            gains, turn, _ = _path_place(state, path)
            trail.paths[block, path, 0] = np.sum(mean[gains : gains + 2 * taps] ** 2)
            for index in range(1 + dimensions):
                trail.paths[block, path, 1 + index] = mean[turn + index]
