"""The single waves that fit an estimate best. Every tracker's bearing is one of them."""

from typing import NamedTuple

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.grid import Grid
from testbed.estimation.wavefronts import Wavefronts

LEAST_SHARE = 0.5  # of the power that a wave must hold to be taken for the strongest
_BETWEEN_DIRECTIONS = 0.6  # of a wave's power is caught on the grid at the least
_MOST_LOBES = 3
_MOST_STEPS, _SETTLED = 6, 0.02  # radians rms across the aperture


class Wave(NamedTuple):
    shape: RealArray
    vector: ComplexArray
    power: float
    scatter: float  # the power that it leaves unexplained, in each other dimension
    readers: ComplexArray  # the imaginary part of readers @ error is how far an error of the estimate moves the cosines


def fit_wave(fronts: Wavefronts, grid: Grid, shape: RealArray, estimate: ComplexArray) -> Wave:
    """Climb from a shape to the nearest direction that fits best, by Gauss-Newton steps on the cosines."""
    shape, scales, moved = shape.copy(), fronts.scales[1:], np.inf
    slopes = None
    for steps_left in range(_MOST_STEPS, -1, -1):
        if last := not steps_left or moved < _SETTLED:
            shape[1:] = visible(grid.nearest_lobe(shape[1:]))
        vector = fronts.vectors(shape)
        if slopes is None or not fronts.is_ideal:
            gradients, shares = fronts.phase_gradients(shape)[1:].conj(), abs(vector) ** 2
            gradients = gradients - (gradients @ shares)[:, None]
            slopes = np.linalg.solve((gradients * shares @ gradients.conj().T).real, gradients)
        gain = np.vdot(vector, estimate) + 1e-150
        readers = slopes * vector.conj() / gain
        if last:
            break
        step = (readers @ estimate).imag.clip(-scales / 2, scales / 2)
        shape[1:], moved = shape[1:] + step, abs(step / scales).max()
    unexplained = np.sum(abs(estimate - gain * vector) ** 2)
    return Wave(shape, vector, abs(gain) ** 2, unexplained / max(len(estimate) - 1.5, 0.5), readers)


def visible(cosines: RealArray) -> RealArray:
    return cosines / np.maximum(np.linalg.norm(cosines, axis=-1, keepdims=True), 1)


def strongest_waves(fronts: Wavefronts, grid: Grid, estimate: ComplexArray) -> list[Wave]:
    """Fit each lobe over the whole field that may be the best one, and return the waves, strongest first."""
    caught, starts = abs(grid.responses(estimate.conj())) ** 2, list[RealArray]()
    least = _BETWEEN_DIRECTIONS * caught.max()
    if least < LEAST_SHARE * _BETWEEN_DIRECTIONS * np.vdot(estimate, estimate).real:  # it may be a near source
        starts.append(fronts.best_wave(grid, estimate)[0])
    while caught.max() >= least > 0 and len(starts) < _MOST_LOBES:
        starts.append(np.append(0, cosines := grid.cosines[caught.argmax()]))
        caught[(abs(grid.cosines - cosines) < 1.5 * grid.steps).all(axis=1)] = 0
    return sorted((fit_wave(fronts, grid, each, estimate) for each in starts), key=lambda wave: -wave.power)
