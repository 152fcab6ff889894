"""The power on each element that nothing in the state explains, measured by the innovations."""

import numpy as np

from drivers.support.numerics import ComplexArray, adjoint

_MEMORIES = np.array([64.0, 4096.0])  # blocks


class Remainder:
    """One scoring step of the likelihood for each frame, averaged over a long time unless a short one disagrees."""

    def __init__(self) -> None:
        self._sums, self._information = np.zeros(2), np.zeros(2)
        self.estimate, self.deviation = 0.0, np.inf

    @property
    def sure(self) -> float:
        return max(self.estimate - 2 * self.deviation, 0.0)

    def forget(self) -> None:
        self._sums[:] = self._information[:] = 0
        self.estimate, self.deviation = 0.0, np.inf

    def add(self, beams: ComplexArray, pulls: ComplexArray, precisions: ComplexArray) -> None:
        """The innovations were judged with `sure` counted as noise."""
        overlaps = (beams @ adjoint(beams))[:, None]
        weighted = precisions @ overlaps
        score = np.vdot(pulls, overlaps @ pulls[..., None]).real - np.einsum("btii->", weighted).real
        information = np.vdot(adjoint(weighted), weighted).real
        if information <= 0:
            return
        kept = np.exp(-len(beams) / _MEMORIES)
        self._sums = kept * self._sums + score + self.sure * information
        self._information = kept * self._information + information
        recent, lasting = self._sums / self._information
        if abs(recent - lasting) > 5 / np.sqrt(self._information[0]):
            self._sums[1], self._information[1] = self._sums[0], self._information[0]
        self.estimate, self.deviation = self._sums[1] / self._information[1], self._information[1] ** -0.5
