"""Whether each user is found, and its bearing, for a tracker that gives only an estimate."""

import numpy as np
from scipy.special import i0e

from drivers.array.aperture import Aperture
from drivers.frontend import Capabilities
from drivers.support.numerics import ComplexArray, RealArray, decibels, whiteners
from testbed.estimation.grid import search_grid
from testbed.estimation.sounding import Sounding
from testbed.estimation.wavefronts import Wavefronts
from testbed.estimation.waves import strongest_waves

_MOST_A_BLOCK = 5.0  # of evidence, so that no single block decides
_LOST, _FOUND, _MOST = 2.5, 9.0, 20.0  # of the summed evidence; noise alone reaches e with a chance of exp(−e)
_LEAST_MEMORY = 16  # blocks


class Sightings:
    """The evidence of a block is the log of the likelihood ratio of "the channel is as estimated" to "nobody sends"."""

    def __init__(self, users: int, capabilities: Capabilities, row_power: float) -> None:
        """`row_power` is what a row of the estimate counts for in the channel's power."""
        self._evidence, self.found = np.zeros(users), np.zeros(users, bool)
        # A sweep may look elsewhere for a long time.
        self._kept = 1 - 1 / max(2 * capabilities.elements / capabilities.chains, _LEAST_MEMORY)
        self._scale, self._keeps_phase = row_power**0.5, capabilities.keeps_phase
        aperture = Aperture.of(capabilities.geometry)
        self._grid, self._fronts = search_grid(aperture), aperture and Wavefronts(aperture)

    def note(self, sounding: Sounding, block: int, channel: ComplexArray) -> None:
        """`channel` is the estimate from before the block."""
        if not sounding.measured[block]:
            return
        white = whiteners(sounding.residuals[block] / max(sounding.freedom[block], 1)).T
        heard, expected = sounding.values[block] @ white, channel @ sounding.weights[block].conj() @ white
        weighted = expected.conj() / sounding.variances[block, ..., None]
        match, size = 2 * np.sum(weighted * heard, axis=(1, 2)), np.sum(weighted * expected, axis=(1, 2)).real
        # A phase that is unknown is averaged over. Fitted, it would make noise pass for a faint user.
        gained = (match.real if self._keeps_phase else abs(match) + np.log(i0e(abs(match)))) - size
        self._evidence = (self._kept * self._evidence + gained.clip(-_MOST_A_BLOCK, _MOST_A_BLOCK)).clip(0, _MOST)
        self.found = self._evidence > np.where(self.found, _LOST, _FOUND)

    def paths(self, channels: ComplexArray) -> RealArray | None:
        """Return the best single wave of each found user, as `Estimates.paths` has it."""
        if not (self._grid and self._fronts):
            return None
        rows = np.full((*channels.shape[:2], 1, 3 + self._grid.cosines.shape[1]), np.nan, np.float32)
        for block, user in np.argwhere(self.found & channels.any(axis=(2, 3))):
            # A path between two taps lies on many, with one signature over the elements.
            _, sizes, signatures = np.linalg.svd(channels[block, user], full_matrices=False)
            for wave in strongest_waves(self._fronts, self._grid, self._scale * sizes[0] * signatures[0])[:1]:
                # The estimate's error is not known, and so neither is the bearing's.
                rows[block, user, 0] = decibels(wave.power), np.nan, np.nan, *wave.shape[1:]
        return rows
