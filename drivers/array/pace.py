"""How fast a user can move and still be followed by separate captures. docs/hardware.md says how this was checked."""

import numpy as np

from drivers.array.geometry import LIGHT_SPEED, Geometry

_BEAMWIDTHS = 0.1  # that the bearing may move from one capture to the next
_WAVELENGTHS = 0.1  # that the user may move, for the echoes' phases to be followed too


def fastest_turn_deg_s(geometry: Geometry, captures_per_s: float) -> float:
    width = np.ptp(geometry.wavelengths[:, :2], axis=0).max() + (geometry.spacing or 0.5)
    return float(np.degrees(_BEAMWIDTHS * 0.886 / width) * captures_per_s)


def fastest_for_echoes_m_s(geometry: Geometry, captures_per_s: float) -> float:
    return _WAVELENGTHS * LIGHT_SPEED / geometry.carrier_hz * captures_per_s
