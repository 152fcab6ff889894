"""A second opinion on a user's direction, for a front end that takes captures through few chains.

Each capture has a phase of its own, so a filter that starts in the wrong lobe can stay there for long. One wave, fitted
to the last few looks themselves, cannot. With c = (B a)ᴴ y for each look, the wave a leaves unexplained

    Σ ‖y‖² − (Σ |c|)² / Σ ‖B a‖².
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray
from drivers.waveform.basis import with_rows
from testbed.estimation.following.filter import Looks
from testbed.estimation.grid import Grid
from testbed.estimation.wavefronts import Wavefronts

FINENESS = 3  # of its grid, over that of the search for paths
_LOOKS = 10
_LEAST_EVIDENCE = 7.0  # the log of the likelihood ratio to the best other lobe


class Sighting(NamedTuple):
    tap: int
    cosines: RealArray
    rival: RealArray  # the best direction in another lobe
    certain: bool
    amplitude: float
    unexplained: float  # as a share of the looks' power


class _Look(NamedTuple):
    beams: ComplexArray  # (taps, chains, elements), scaled so that the noise is 1
    values: ComplexArray  # (taps, chains)
    matches: RealArray  # |c|, (taps, directions)
    information: RealArray  # ‖B a‖²


class Acquisition:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._scales = grid, Wavefronts(grid.aperture).scales[1:]
        self._looks: deque[_Look] = deque(maxlen=_LOOKS)
        self._confirmed: RealArray | None = None
        self._begun = False

    @property
    def searching(self) -> bool:
        """Whether the beams should look everywhere. After a few captures the filter's own choice is as good."""
        return not self._begun and len(self._looks) < _LOOKS

    def add(self, looks: Looks) -> None:
        beams, values = looks.gains[-1][:, None, None] * looks.beams[-1], looks.values[-1]
        responses = self._grid.responses(beams).astype(complex)
        matches = abs(values.conj()[:, None] @ responses)[:, 0]
        self._looks.append(_Look(beams, values, matches, np.sum(abs(responses) ** 2, axis=1)))

    def change_rows(self, places: IntArray) -> None:
        changed = (_Look(*(with_rows(each, places) for each in look)) for look in self._looks)
        self._looks = deque(changed, maxlen=_LOOKS)

    def sighting(self) -> Sighting:
        """Return the best wave on the strongest tap."""
        values, cosines = np.array([look.values for look in self._looks]), self._grid.cosines
        powers = np.sum(abs(values) ** 2, axis=(0, 2)) + 1e-300
        tap = int(powers.argmax())
        match = np.sum([look.matches[tap] for look in self._looks], axis=0)
        information = np.sum([look.information[tap] for look in self._looks], axis=0) + 1e-300
        left = np.maximum(1 - match**2 / information / powers[tap], 1e-6)
        best = int(left.argmin())
        rival = int(np.where(self.near(cosines, cosines[best]), np.inf, left).argmin())
        # The noise is taken from what the best wave leaves, so that echoes count as noise.
        freedom = len(values) * (2 * values.shape[2] - 1) - 1 - cosines.shape[1]
        certain = bool(len(values) > 2 and freedom / 2 * np.log(left[rival] / left[best]) > _LEAST_EVIDENCE)
        self._begun = self._begun or certain
        return Sighting(tap, cosines[best], cosines[rival], certain, match[best] / information[best], left[best])

    def unexplained_by(self, channel: ComplexArray, tap: int) -> float:
        """Return the share of the looks' power on a tap that an estimate (taps, elements) leaves."""
        expected = np.array([look.beams[tap] @ channel[tap] for look in self._looks])
        values = np.array([look.values[tap] for look in self._looks])
        sizes = np.sum(abs(expected) ** 2) * np.sum(abs(values) ** 2) + 1e-300
        return 1 - abs(np.vecdot(expected, values)).sum() ** 2 / sizes

    def near(self, first: RealArray, second: RealArray) -> np.ndarray:
        return (abs(first - second) < self._scales).all(axis=-1)

    def rival_to(self, bearing: RealArray, sighting: Sighting) -> RealArray | None:
        """Return None if the looks bear a bearing out, or did so for one that it follows on from."""
        agrees = self.near(bearing, sighting.cosines)
        follows = self._confirmed is not None and self.near(bearing, self._confirmed)
        if agrees if sighting.certain else follows:
            self._confirmed = bearing.copy()
            return None
        return sighting.rival if agrees else sighting.cosines
