"""A box-shaped room, whose echoes are the user's mirror images."""

import itertools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from drivers.array.geometry import LIGHT_SPEED, Geometry
from drivers.support.errors import require
from drivers.support.keys import AnyCase, Positive, Table
from drivers.support.numerics import RealArray
from drivers.world.rays import Rays

Point = Annotated[list[float], Field(min_length=3, max_length=3)]
_BOUNCES = 2
_MOST_ROWS = 100_000


class RoomTable(Table):
    size_m: Annotated[list[Positive], Field(min_length=3, max_length=3)]
    array_m: Point
    reflection: Annotated[float, Field(ge=0, le=1)] = 0.5
    wavefront: Annotated[Literal["spherical", "plane"], AnyCase] = "spherical"

    def holds(self, point: list[float]) -> bool:
        return all(0 <= value <= size for value, size in zip(point, self.size_m, strict=True))


def _steps(corners: RealArray, speed_m_s: float, spacing_m: float) -> tuple[RealArray, RealArray, RealArray]:
    """Return the times, places and velocities of rows along the route."""
    corners = corners[np.append(True, np.diff(corners, axis=0).any(axis=1))]
    if not speed_m_s or len(corners) < 2:
        return np.zeros(1), corners[:1], np.zeros((1, 3))
    reached = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    walked = np.linspace(0, reached[-1], min(int(reached[-1] / spacing_m) + 2, _MOST_ROWS))
    places = np.stack([np.interp(walked, reached, axis) for axis in corners.T], axis=1)
    leg = np.minimum(np.searchsorted(reached, walked, side="right") - 1, len(corners) - 2)
    return walked / speed_m_s, places, speed_m_s * (np.diff(corners, axis=0) / np.diff(reached)[:, None])[leg]


def trace_room(room: RoomTable, route_m: list[list[float]], speed_m_s: float, geometry: Geometry) -> Rays:
    """Return the paths to an array. One that spans the horizontal plane hears all around, and any other faces +x."""
    carrier_hz, centre_m = geometry.carrier_hz, geometry.positions_m.mean(axis=0)
    wavelength_m, array = LIGHT_SPEED / carrier_hz, np.array(room.array_m)
    nearest_m = np.linalg.norm(_steps(np.array(route_m), speed_m_s, 0.02)[1] - array, axis=1).min()
    require(nearest_m > 0.02, "the route passes through the array. Move it, or room.array_m.")
    # Rows so close that a path's length bends by under a thousandth of a wavelength between them.
    time_s, places, velocities = _steps(np.array(route_m), speed_m_s, np.sqrt(wavelength_m * nearest_m) / 30)
    reach = range(-_BOUNCES, _BOUNCES + 1)
    cells = np.array([cell for cell in itertools.product(reach, repeat=3) if sum(map(abs, cell)) <= _BOUNCES])
    mirror = 1 - 2 * (cells % 2)
    offsets = (cells + cells % 2) * room.size_m + mirror * places[:, None] - array
    distances = np.linalg.norm(offsets, axis=2)
    toward = offsets / distances[..., None]
    pattern = 1 if geometry.azimuth_limit_deg == 180 else np.maximum(toward[..., 0], 0)
    gain = (-room.reflection) ** abs(cells).sum(axis=1) * pattern / distances
    require(gain.any(), "the user is behind the array, which faces +x, and no echo reaches it. Move the route.")
    return Rays(
        carrier_hz,
        time_s,
        gain * np.exp(-2j * np.pi * (toward @ centre_m) / wavelength_m),
        distances / LIGHT_SPEED,
        np.degrees(np.arctan2(toward[..., 1], toward[..., 0])),
        np.degrees(np.arcsin(toward[..., 2])),
        -np.sum(toward * mirror * velocities[:, None], axis=2) / wavelength_m,
        spherical=room.wavefront == "spherical",
    )
