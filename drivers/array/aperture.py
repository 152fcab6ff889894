"""Directions as an array can tell them: one cosine for a line, two for a plane, three for a solid."""

from dataclasses import dataclass

import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.pattern import Pattern
from drivers.support.numerics import ComplexArray, RealArray

_FLAT = 0.02  # wavelengths rms; an array no thicker than this has no such axis


@dataclass(frozen=True, eq=False)
class Aperture:
    axes: RealArray  # (dimensions, 3), orthonormal
    offsets: RealArray  # (elements, dimensions): each element's phase, about the centre, for a cosine of 1
    pattern: Pattern | None = None

    @classmethod
    def of(cls, geometry: Geometry | None) -> "Aperture | None":
        """None where there is no geometry, or no extent."""
        if geometry is None:
            return None
        centred = geometry.wavelengths - geometry.wavelengths.mean(axis=0)
        _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
        axes, along = axes[sizes > _FLAT * np.sqrt(len(centred))], np.eye(3)[centred.std(axis=0) > _FLAT]
        axes = along if len(along) == len(axes) else np.array([_oriented(axis, 1) for axis in axes])
        return cls(axes, np.ascontiguousarray(2 * np.pi * centred @ axes.T), geometry.pattern) if len(axes) else None

    @property
    def dimensions(self) -> int:
        return len(self.axes)

    def steering(self, cosines: RealArray) -> ComplexArray:
        """Return unit vectors (elements, directions) for cosines (directions, dimensions)."""
        return (
            np.exp(1j * (self.offsets @ cosines.T)) / np.sqrt(len(self.offsets)) * np.transpose(self.factors(cosines))
        )

    def factors(self, cosines: RealArray) -> ComplexArray | float:
        """Return the pattern's factors (..., elements) on perfect elements' responses."""
        return 1.0 if self.pattern is None else self.pattern.at(self.angles_deg(cosines)[0])

    def bearings_deg(self, cosines: RealArray) -> tuple[RealArray, RealArray]:
        """Return `angles_deg`, but NaN beyond the angles at which a pattern was measured."""
        azimuth, elevation = self.angles_deg(cosines)
        known = self.pattern is None or self.pattern.covers(azimuth)
        return np.where(known, azimuth, np.nan), np.where(known, elevation, np.nan)

    def _toward(self, cosines: RealArray) -> RealArray:
        """A plane cannot tell its two sides apart, and is taken to be lit from the front, or else from above."""
        toward = cosines @ self.axes
        if self.dimensions == 2:
            depth = np.sqrt(np.maximum(1 - np.sum(cosines**2, axis=-1, keepdims=True), 0))
            toward = toward + depth * _oriented(np.cross(*self.axes), 0)
        return toward / np.linalg.norm(toward, axis=-1, keepdims=True).clip(1e-12)

    def angles_deg(self, cosines: RealArray) -> tuple[RealArray, RealArray]:
        """Return azimuth and elevation. A line gives the angle from its broadside; what cannot be known is NaN."""
        unknown = np.full(cosines.shape[:-1], np.nan)
        if self.dimensions == 1:
            return np.degrees(np.arcsin(cosines[..., 0].clip(-1, 1))), unknown
        x, y, z = np.moveaxis(self._toward(cosines), -1, 0)
        level = self.dimensions == 2 and abs(self.axes[:, 2]).max() < 1e-3  # up and down look alike
        return np.degrees(np.arctan2(y, x)), unknown if level else np.degrees(np.arcsin(z.clip(-1, 1)))

    def azimuth_std_deg(self, cosines: RealArray, deviations: RealArray) -> RealArray:
        """Return the azimuth's standard deviation, where each cosine has that deviation by itself.

        Near endfire the two sides differ, and the larger counts.
        """
        cosines = cosines.astype(float) / np.maximum(np.linalg.norm(cosines, axis=-1, keepdims=True), 1)
        squares, here = np.zeros(deviations.shape), self.angles_deg(cosines)[0]
        for axis in np.eye(self.dimensions):
            sides = np.array([self.angles_deg(cosines + sign * deviations[..., None] * axis)[0] for sign in (1, -1)])
            squares += np.max(((sides - here + 180) % 360 - 180) ** 2, axis=0)
        return np.sqrt(squares)

    def apart_deg(self, first: RealArray, second: RealArray) -> RealArray:
        """Return the angle between directions that are given as cosines."""
        if self.dimensions == 1:
            return abs(self.angles_deg(first)[0] - self.angles_deg(second)[0])
        chord = np.linalg.norm(self._toward(first) - self._toward(second), axis=-1)
        return np.degrees(2 * np.arcsin((chord / 2).clip(0, 1)))


def _oriented(vector: RealArray, preferred: int) -> RealArray:
    leading = preferred if abs(vector[preferred]) > 1e-3 else int(abs(vector).argmax())
    return vector * np.sign(vector[leading])
