"""How a real array's response differs from that of perfect elements at the same places, against the azimuth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drivers.support.numerics import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Pattern:
    """Each element's factor on its ideal response. A row has an rms of 1, and its phase changes as little as can be."""

    azimuth_deg: RealArray  # rising in even steps, so fine that straight lines may join them
    factors: ComplexArray  # (angles, elements)

    @classmethod
    def smooth(cls, azimuth_deg: RealArray, factors: ComplexArray) -> "Pattern":
        """Take rows of any scale and phase."""
        factors = factors / np.sqrt(np.mean(abs(factors) ** 2, axis=1, keepdims=True)).clip(1e-150)
        return cls(azimuth_deg, turned_onto_neighbours(factors))

    def at(self, azimuth_deg: ArrayLike) -> ComplexArray:
        """Return (..., elements). Beyond the measured angles the nearest is held."""
        first, step = self.azimuth_deg[0], self.azimuth_deg[1] - self.azimuth_deg[0]
        places = ((np.nan_to_num(self._near(azimuth_deg)) - first) / step).clip(0, len(self.factors) - 1.000001)
        rows = places.astype(int)
        return self.factors[rows] + (places - rows)[..., None] * (self.factors[rows + 1] - self.factors[rows])

    def covers(self, azimuth_deg: ArrayLike) -> np.ndarray:
        near = self._near(azimuth_deg)
        return (near >= self.azimuth_deg[0]) & (near <= self.azimuth_deg[-1])

    def _near(self, azimuth_deg: ArrayLike) -> RealArray:
        middle = (self.azimuth_deg[0] + self.azimuth_deg[-1]) / 2
        return (np.asarray(azimuth_deg, float) - middle + 180) % 360 - 180 + middle


def turned_onto_neighbours(rows: ComplexArray) -> ComplexArray:
    steps = np.angle(np.vecdot(rows[:-1], rows[1:]))
    return rows * np.exp(-1j * np.append(0, np.cumsum(steps)))[:, None]
