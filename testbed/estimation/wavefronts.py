"""Spherical waves at the array. A wave's shape is its curvature, 1 / (2π · range in wavelengths), then its cosines."""

import numpy as np

from drivers.array.aperture import Aperture
from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.grid import Grid

_STEP = 0.005  # of a cosine, over which a pattern's slope is taken


def phasors(phases: RealArray) -> ComplexArray:
    """Return exp(j · phases) in single precision, which is many times faster."""
    phases = phases.astype(np.float32, copy=False)
    result = np.empty(phases.shape, np.complex64)
    result.real, result.imag = np.cos(phases), np.sin(phases)
    return result


class Wavefronts:
    def __init__(self, aperture: Aperture) -> None:
        self._aperture, offsets, self.is_ideal = aperture, aperture.offsets, aperture.pattern is None
        self._offsets, self.elements = offsets.T.astype(np.float32), len(offsets)
        self._squares = np.sum(self._offsets**2, axis=0)
        # The change of each part of a shape that turns the elements by about a radian rms.
        self.scales = 1 / np.append(max(self._squares.std() / 2, np.mean(self._squares) / 4), offsets.std(axis=0)).clip(
            1e-3
        )
        self.most_curvature = 1 / (4 * np.sqrt(self._squares.max()) + 1)  # of a source two apertures away

    def _geometry(self, shapes: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """Return u·x, 2 u·x − κ |x|², and each element's distance from the source over the centre's."""
        shapes = shapes.astype(np.float32)
        along = np.dot(shapes.reshape(-1, shapes.shape[-1])[:, 1:], self._offsets)
        along = along.reshape(*shapes.shape[:-1], self._offsets.shape[1])
        bent = 2 * along - shapes[..., :1] * self._squares
        return along, bent, np.sqrt(np.maximum(1 - shapes[..., :1] * bent, 0.01))

    def vectors(self, shapes: RealArray) -> ComplexArray:
        """Return the array's unit responses (..., elements)."""
        waves = self._waves(shapes)
        return waves if self.is_ideal else (waves * self._aperture.factors(shapes[..., 1:])).astype(np.complex64)

    def _waves(self, shapes: RealArray) -> ComplexArray:
        """The phase (1 − distance) / κ is written so that κ may be 0."""
        _, bent, distances = self._geometry(shapes)
        return phasors(bent / (1 + distances)) * np.float32(bent.shape[-1] ** -0.5)

    def phase_gradients(self, shapes: RealArray) -> np.ndarray:
        """Return the elements' phases differentiated by each part of the shape, (..., parts, elements).

        With a pattern they are complex, since the elements' gains change too.
        """
        along, bent, distances = self._geometry(shapes)
        by_curvature = (bent * (bent - along) / (distances * (1 + distances)) - self._squares) / (1 + distances)
        by_cosines = self._offsets / distances[..., None, :]
        if not self.is_ideal:
            cosines, factors = shapes[..., None, 1:], self._aperture.factors
            steps, here = _STEP * np.eye(len(self._offsets)), factors(cosines)
            slopes = (factors(cosines + steps) - factors(cosines - steps)) / (2 * _STEP)
            by_cosines = (by_cosines - 1j * slopes * np.conj(here) / (np.abs(here) ** 2 + 1e-4)).astype(np.complex64)
        return np.concatenate([by_curvature[..., None, :], by_cosines], axis=-2)

    def best_wave(self, grid: Grid, vector: ComplexArray) -> tuple[RealArray, float]:
        """Return the shape that is most like a vector, and the share of the vector's power in it."""
        curvatures = np.arange(max(int(2 * self.most_curvature / self.scales[0]), 1)) * self.scales[0] / 2
        broadside = np.outer(curvatures, np.arange(len(self.scales)) == 0)
        caught = abs(grid.responses(vector.conj() * self._waves(broadside)))
        row, column = np.unravel_index(caught.argmax(), caught.shape)
        cosines = grid.cosines[column]
        # Seen from the side, a line is shorter, so the same bend means a nearer source.
        foreshortening = max(1 - cosines @ cosines, 0.2) if len(cosines) == 1 else 1
        shape, moves = np.append(curvatures[row] / foreshortening, cosines), np.diag(self.scales)
        moves[0] *= self.most_curvature > self.scales[0] / 2  # a small array cannot tell a range
        around = np.vstack([0 * shape, moves, -moves])
        for size in (0.5, 0.5, 0.25, 0.25, 0.12, 0.12, 0.06, 0.03):
            fits = abs(self.vectors(shape + size * around) @ vector.conj()) ** 2
            shape = shape + size * around[fits.argmax()]
        return shape, float(fits.max() / (np.sum(abs(vector) ** 2) + 1e-300))
