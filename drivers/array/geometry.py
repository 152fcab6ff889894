"""Array geometry, steering vectors and the covariance of a sector.

Broadside is +x, a line array runs along +y, azimuth grows toward +y and elevation toward +z.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from drivers.array.pattern import Pattern
from drivers.support.errors import InputError
from drivers.support.limits import MAX_ELEMENTS
from drivers.support.numerics import ComplexArray, RealArray, adjoint
from drivers.support.tables import read_table

LIGHT_SPEED = 299_792_458.0
DEFAULT_CARRIER_HZ = 2.4e9
_PLAUSIBLE_SPACING = 0.02, 3.9  # wavelengths; half a wavelength, taken for metres at 2.4 GHz, is 4
_UNITS_M = {"": 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3}


def unit_vectors(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> RealArray:
    """Return (directions, 3), pointing from the array."""
    azimuth, elevation = np.broadcast_arrays(np.radians(np.atleast_1d(azimuth_deg)), np.radians(elevation_deg))
    return np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]).T


@dataclass(frozen=True, eq=False)
class Geometry:
    """Element positions (elements, 3) in metres, and the carrier that turns them into phases."""

    positions_m: RealArray
    carrier_hz: float
    pattern: Pattern | None = None  # None: the elements are perfect

    @classmethod
    def line(cls, elements: int, spacing: float = 0.5, carrier_hz: float = DEFAULT_CARRIER_HZ) -> "Geometry":
        """A line along +y, with `spacing` in wavelengths."""
        return cls.grid(1, elements, spacing, carrier_hz)

    @classmethod
    def grid(cls, rows: int, columns: int, spacing: float = 0.5, carrier_hz: float = DEFAULT_CARRIER_HZ) -> "Geometry":
        """A grid in the y-z plane, numbered along each row, with `spacing` in wavelengths."""
        row, column = np.divmod(np.arange(rows * columns), columns)
        return cls(np.stack([0 * row, column, row], axis=1) * (spacing * LIGHT_SPEED / carrier_hz), carrier_hz)

    @classmethod
    def from_csv(cls, path: str | Path, carrier_hz: float) -> "Geometry":
        """Read one row of x, y, z per element: metres, unless a header such as `y (mm)` says otherwise."""
        table = read_table(Path(path))
        named = [re.fullmatch(r"([xyz])[\s_(\[]*(\w*)[)\]]?", name) for name in table.header or []]
        axes = {match[1]: (column, match[2]) for column, match in enumerate(named) if match}
        if not axes and table.width == 3:
            axes = {axis: (column, "") for column, axis in enumerate("xyz")}
        if not axes or any(table.column(column).imag.any() for column, _ in axes.values()):
            raise InputError(
                f"{path} has {table.width} columns, but positions are three real numbers a row. "
                "Give x, y, z in metres, or name the columns in a header."
            )
        if len(table.rows) > MAX_ELEMENTS:
            raise InputError(f"{path} lists {len(table.rows)} elements, above the limit of {MAX_ELEMENTS}.")
        positions = np.zeros((len(table.rows), 3))
        units_m = _UNITS_M | dict.fromkeys(("wavelengths", "wavelength", "lambda", "λ"), LIGHT_SPEED / carrier_hz)
        for axis, (column, unit) in axes.items():
            if unit not in units_m:
                raise InputError(f"{path}: column {axis} is in {unit!r}. Use m, cm, mm or wavelengths.")
            positions[:, "xyz".index(axis)] = table.column(column).real * units_m[unit]
        return cls(positions, carrier_hz)

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def wavelengths(self) -> RealArray:
        """The positions in wavelengths."""
        return self.positions_m * (self.carrier_hz / LIGHT_SPEED)

    @property
    def spacing(self) -> float | None:
        """The median distance from an element to its nearest neighbour, in wavelengths."""
        places = self.wavelengths
        apart = np.linalg.norm(places[:: -(-len(places) // 64), None] - places, axis=2)
        return float(np.median(np.sort(apart, axis=1)[:, 1])) if len(places) > 1 else None

    def doubts(self) -> list[str]:
        """Return a warning if the positions cannot be in the unit that they were taken to be in."""
        if (spacing := self.spacing) is None or _PLAUSIBLE_SPACING[0] < spacing < _PLAUSIBLE_SPACING[1]:
            return []
        return [
            f"The elements are {spacing:.3g} wavelengths apart at {self.carrier_hz / 1e6:g} MHz. Are the positions "
            "in another unit? A header such as `y (mm)`, `y (cm)` or `y (wavelengths)` says so. Check the carrier too."
        ]

    @property
    def azimuth_limit_deg(self) -> int:
        """180 where the elements span the horizontal plane, and 90 where front and back look alike."""
        level = self.wavelengths[:, :2] - self.wavelengths[:, :2].mean(axis=0)
        return 180 if np.linalg.eigvalsh(level.T @ level / self.elements)[0] > 0.02**2 else 90

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> ComplexArray:
        """Return exp(+j 2π p·u / λ) times any pattern, shaped (elements, directions)."""
        return self.response(unit_vectors(azimuth_deg, elevation_deg))

    def response(self, toward: RealArray) -> ComplexArray:
        """The same for unit vectors (directions, 3)."""
        return np.exp(2j * np.pi * (self.wavelengths @ toward.T)) * self.factors(toward)

    def factors(self, toward: RealArray) -> ComplexArray | float:
        """Return what the pattern makes of perfect elements' responses. A line knows only the angle from broadside."""
        if self.pattern is None:
            return 1.0
        is_line = np.ptp(self.wavelengths[:, ::2], axis=0).max() < 0.02
        angles = np.arcsin(toward[:, 1].clip(-1, 1)) if is_line else np.arctan2(toward[:, 1], toward[:, 0])
        return self.pattern.at(np.degrees(angles)).T

    def sector_covariance(self, sector_deg: Sequence[float]) -> ComplexArray:
        """Average a aᴴ over [azimuth from, to] or [azimuth from, to, elevation from, to]; the trace is 1."""
        covariance = np.zeros((self.elements, self.elements), complex)
        for rays in self.sector_rays(sector_deg):
            covariance += rays @ adjoint(rays)
        return covariance

    def sector_rays(self, sector_deg: Sequence[float]) -> Iterator[ComplexArray]:
        """Yield rays (elements, azimuths) for each elevation. The sum of their a aᴴ is the sector's covariance."""
        azimuths, azimuth_shares = self._quadrature(*sector_deg[:2])
        elevations, elevation_shares = self._quadrature(*(tuple(sector_deg[2:]) or (0.0, 0.0)))
        for elevation, share in zip(elevations, elevation_shares, strict=True):
            yield self.steering(azimuths, elevation) * np.sqrt(share * azimuth_shares / self.elements)

    def _quadrature(self, low_deg: float, high_deg: float) -> tuple[RealArray, RealArray]:
        if low_deg == high_deg:
            return np.array([low_deg]), np.ones(1)
        # Gauss-Legendre is exact to rounding with a few nodes for each turn of phase across the aperture.
        turns = np.linalg.norm(np.ptp(self.wavelengths, axis=0)) * np.radians(high_deg - low_deg)
        nodes, shares = np.polynomial.legendre.leggauss(min(int(2 * turns) + 16, 4096))
        return (low_deg + high_deg) / 2 + nodes * (high_deg - low_deg) / 2, shares / 2

    def power_by_azimuth(self, covariance: ComplexArray, azimuth_deg: RealArray) -> RealArray:
        """Return the power that a steered beam of norm 1 catches at each azimuth."""
        rays = self.steering(azimuth_deg)
        return np.maximum(np.sum(rays.conj() * (covariance @ rays), axis=0).real, 0) / self.elements

    def beam_patterns(self, weights: ComplexArray, azimuth_deg: RealArray) -> RealArray:
        """Return each beam's power gain (..., chains, azimuths), where a perfectly steered beam has 1."""
        norms = np.maximum(np.sum(abs(weights) ** 2, axis=-2), 1e-30)
        return abs(adjoint(weights) @ self.steering(azimuth_deg)) ** 2 / (self.elements * norms[..., None])
