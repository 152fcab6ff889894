"""kalman.py's update for first-order fading, compiled, for all the blocks of a frame. A test holds the two together.

H_s is the beams' gain G with each tap's columns scaled by that tap's pilot, so H P costs a third of a plain product.
Real and imaginary parts lie apart, on the first axis, which lets the loops use vector instructions.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, objmode

from drivers.support.compiling import compiled
from drivers.support.numerics import ComplexArray, IntArray, RealArray
from testbed.estimation.projection import strongest


class Layout(NamedTuple):
    """What stays the same from block to block. The last three are kalman.py's f, C and c."""

    tap_edges: IntArray  # (taps + 1,), in one user's coefficients
    powers: RealArray  # of each state
    reach: RealArray
    among: RealArray
    to_last: RealArray


@njit(inline="always")
def _add_rows(into: RealArray, row: int, factors: ComplexArray, source: RealArray, first: int, stride: int) -> None:
    """into[row] += Σ_i factors[i] · source[first + i · stride], two at a time."""
    count, width = len(factors), source.shape[2]
    for index in range(0, count, 2):
        a, one = factors[index], first + index * stride
        b, two = (factors[index + 1], one + stride) if index + 1 < count else (0j, one)
        for column in range(width):
            p, q, r, s = source[0, one, column], source[1, one, column], source[0, two, column], source[1, two, column]
            into[0, row, column] += a.real * p - a.imag * q + b.real * r - b.imag * s
            into[1, row, column] += a.real * q + a.imag * p + b.real * s + b.imag * r


@compiled(fastmath=True)
def _step(
    layout: Layout, covariance: RealArray, gain: ComplexArray, pilots: ComplexArray, root: ComplexArray, out: RealArray
) -> bool:
    """Update the covariance. Leave E's Cholesky factor L in `root` and L⁻¹Xᴴ in `out`. False if E is not positive."""
    (symbols, users, taps), (beams, rank), edges = pilots.shape, gain.shape, layout.tap_edges
    size, count, kept = users * rank, symbols * beams, layout.reach[-1]
    through, rows = np.zeros((2, users * taps * beams, size)), np.empty((2, count, size))
    seen, overlaps = np.zeros((2, count, size)), np.zeros((taps, beams, beams), np.complex128)
    for tap in range(taps):
        for beam in range(beams):
            own = gain[beam, edges[tap] : edges[tap + 1]]
            for user in range(users):
                _add_rows(through, (user * taps + tap) * beams + beam, own, covariance, user * rank + edges[tap], 1)
            for other in range(beams):
                for column in range(edges[tap], edges[tap + 1]):
                    overlaps[tap, beam, other] += gain[beam, column] * np.conj(gain[other, column])
    for row in range(count):
        symbol, beam = divmod(row, beams)
        _add_rows(seen, row, pilots[symbol].ravel(), through, beam, beams)
        for user in range(users):
            for tap in range(taps):
                for column in range(edges[tap], edges[tap + 1]):
                    value = pilots[symbol, user, tap] * gain[beam, column]
                    rows[0, row, user * rank + column], rows[1, row, user * rank + column] = value.real, value.imag
    alike = np.zeros((symbols, symbols, taps), np.complex128)
    for symbol in range(symbols):
        for earlier in range(symbol + 1):
            for user in range(users):
                for tap in range(taps):
                    product = pilots[symbol, user, tap] * np.conj(pilots[earlier, user, tap])
                    alike[symbol, earlier, tap] += layout.among[symbol, earlier] * product
    factors, target = np.empty(count, np.complex128), np.empty((2, 1, size))
    for row in range(count):
        symbol, beam, earlier, other = row // beams, row % beams, 0, 0
        for column in range(row + 1):
            real = imaginary = 0.0
            for state in range(size):
                p, q, r, s = seen[0, row, state], seen[1, row, state], rows[0, column, state], rows[1, column, state]
                real, imaginary = real + p * r + q * s, imaginary + q * r - p * s
            value = complex(real, imaginary) * (layout.reach[symbol] * layout.reach[earlier]) + (row == column)
            for tap in range(taps):
                value += alike[symbol, earlier, tap] * overlaps[tap, beam, other]
            for before in range(column):
                value -= root[row, before] * np.conj(root[column, before])
            if column < row:
                root[row, column] = value * (1 / root[column, column].real)
                factors[column] = -root[row, column]
            elif value.real > 0:
                root[row, row] = np.sqrt(value.real)
            else:
                return False
            earlier, other = (earlier + 1, 0) if other + 1 == beams else (earlier, other + 1)
        carried, fresh, scale = kept * layout.reach[symbol], layout.to_last[symbol], 1 / root[row, row].real
        for part in range(2):
            for state in range(size):
                target[part, 0, state] = carried * seen[part, row, state] + fresh * rows[part, row, state]
        _add_rows(target, 0, factors[:row], out, 0, 1)
        for part in range(2):
            for state in range(size):
                out[part, row, state] = scale * target[part, 0, state]
    # With A = L⁻¹Xᴴ, the real part of AᴴA is symmetric and its imaginary part skew, so one product holds both.
    for row in range(count):
        for state in range(size):
            rows[0, row, state] = out[0, row, state] + out[1, row, state]
            rows[1, row, state] = out[1, row, state] - out[0, row, state]
    both = out.reshape(2 * count, size).T @ rows.reshape(2 * count, size)
    for row in range(size):
        for column in range(size):
            covariance[0, row, column] = (
                kept**2 * covariance[0, row, column] - (both[row, column] + both[column, row]) / 2
            )
            covariance[1, row, column] = (
                kept**2 * covariance[1, row, column] - (both[row, column] - both[column, row]) / 2
            )
        covariance[0, row, row] += 1 - kept**2
    return True


@compiled()
def _adaptive_directions(layout: Layout, covariance: RealArray, seen: ComplexArray, beams: int) -> ComplexArray:
    """Return `adaptive`'s directions (beamspace, beams), for the covariance one symbol on."""
    edges, rank, kept = layout.tap_edges, seen.shape[1], layout.reach[0] ** 2
    summed = np.zeros((rank, rank), np.complex128)
    for first in range(0, covariance.shape[1], rank):
        for tap in range(len(edges) - 1):
            for row in range(edges[tap], edges[tap + 1]):
                for column in range(edges[tap], edges[tap + 1]):
                    value = complex(
                        covariance[0, first + row, first + column], covariance[1, first + row, first + column]
                    )
                    summed[row, column] += kept * value + (1 - kept) * (row == column)
    error = seen @ summed @ seen.conj().T
    # Numba's own eigh gives the vectors other phases, and a seed would then give other noise.
    with objmode(directions="complex128[:, ::1]"):
        directions = strongest(error, beams).copy()
    return directions


@compiled()
def walk(
    layout: Layout,
    covariance: RealArray,
    pilots: ComplexArray,
    gains: ComplexArray,
    seen: ComplexArray,
    directions: ComplexArray,
    roots: ComplexArray,
    corrections: RealArray,
    errors: RealArray,
) -> bool:
    """Carry the covariance through blocks of pilots (blocks, symbols, users, taps) and gains (blocks, beams, rank).

    If `directions` has room for them, `adaptive` chooses those in the beamspace `seen`, and the gains follow.
    """
    for block in range(len(pilots)):
        if len(directions):
            directions[block] = _adaptive_directions(layout, covariance, seen, gains.shape[1])
            gains[block] = directions[block].conj().T @ seen
        if not _step(layout, covariance, gains[block], pilots[block], roots[block], corrections[block]):
            return False
        errors[block] = 0
        for state in range(len(layout.powers)):
            errors[block] += layout.powers[state] * covariance[0, state, state]
    return True


@compiled(fastmath=True)
def apply(
    layout: Layout,
    state: ComplexArray,
    pilots: ComplexArray,
    gains: ComplexArray,
    roots: ComplexArray,
    corrections: RealArray,
    samples: ComplexArray,
) -> tuple[ComplexArray, RealArray]:
    """Return the state and the innovations' energy after each block of whitened samples (blocks, symbols, beams)."""
    (blocks, symbols, users, taps), (_, beams, rank), edges = pilots.shape, gains.shape, layout.tap_edges
    states, energies = np.empty((blocks, len(state)), np.complex128), np.zeros(blocks)
    caught, white = np.empty((beams, users, taps), np.complex128), np.empty(symbols * beams, np.complex128)
    change = np.empty((2, 1, len(state)))
    for block in range(blocks):
        caught[:] = 0
        for beam in range(beams):
            for user in range(users):
                for tap in range(taps):
                    for column in range(edges[tap], edges[tap + 1]):
                        caught[beam, user, tap] += gains[block, beam, column] * state[user * rank + column]
        for row in range(len(white)):
            symbol, beam = divmod(row, beams)
            value = samples[block, symbol, beam]
            for user in range(users):
                for tap in range(taps):
                    value -= layout.reach[symbol] * pilots[block, symbol, user, tap] * caught[beam, user, tap]
            for before in range(row):
                value -= roots[block, row, before] * white[before]
            white[row] = value * (1 / roots[block, row, row].real)
            energies[block] += white[row].real ** 2 + white[row].imag ** 2
        change[:] = 0
        _add_rows(change, 0, white.conj(), corrections[block], 0, 1)
        for index in range(len(state)):
            states[block, index] = layout.reach[-1] * state[index] + complex(change[0, 0, index], -change[1, 0, index])
        state = states[block]
    return states, energies
