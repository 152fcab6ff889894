"""The directions that are searched, two to a beamwidth on each axis."""

import itertools

import numpy as np
from scipy import fft

from drivers.array.aperture import Aperture
from drivers.support.numerics import ComplexArray, IntArray, RealArray

_MOST_ENTRIES = 1 << 24
_LONG_LINE = 128  # elements from which a transform beats a product


class Grid:
    def __init__(self, aperture: Aperture, steps: RealArray, cosines: RealArray, even_line: bool) -> None:
        self.aperture, self.steps, self.cosines = aperture, steps, cosines
        self._steering: ComplexArray | None = None
        if even_line and len(aperture.offsets) >= _LONG_LINE:
            self._bins = np.round(cosines[:, 0] / steps[0]).astype(int) % (2 * len(aperture.offsets))
            centring = np.exp(1j * aperture.offsets[0, 0] * cosines[:, 0]) / np.sqrt(len(aperture.offsets))
            self._centring = centring.astype(np.complex64)
        else:
            self._steering = aperture.steering(cosines).astype(np.complex64)

    @classmethod
    def of(cls, aperture: Aperture | None) -> "Grid | None":
        """None without a geometry, or for elements so far apart that directions are beyond counting."""
        if aperture is None:
            return None
        offsets = aperture.offsets
        gaps = [np.diff(np.sort(axis)) for axis in offsets.T]
        pitches = np.array([np.median(each[each > 0.1]) if (each > 0.1).any() else each.mean() for each in gaps])
        steps = np.pi / np.sqrt(12 * offsets.var(axis=0) + pitches**2)
        # Evenly spaced elements cannot tell grating lobes apart; the lobe nearest to broadside stands for them.
        even = [np.ptp(each[each > 0.1]) < 1e-3 if (each > 0.1).any() else False for each in gaps]
        reaches = np.where(even, np.minimum(np.pi / pitches, 1), 1)
        counts = (reaches / steps + 1e-6).astype(int)
        if np.prod(2.0 * counts + 1) > 1 << 20:
            return None
        cosines = np.array(list(itertools.product(*(range(-count, count + 1) for count in counts)))) * steps
        radii = np.linalg.norm(cosines, axis=1)
        cosines = cosines[abs(radii - 1) < steps.max() / 2 if len(steps) == 3 else radii < 1 + steps.min() / 2]
        even_line = len(steps) == 1 and bool(abs(np.diff(offsets[:, 0]) - pitches[0]).max() < 1e-6)
        return (
            cls(aperture, steps, cosines, even_line)
            if even_line or len(cosines) * len(offsets) <= _MOST_ENTRIES
            else None
        )

    def __len__(self) -> int:
        return len(self.cosines)

    def responses(self, beams: ComplexArray) -> ComplexArray:
        """Return rows (..., elements) times each direction's steering vector, (..., directions)."""
        flat = beams.reshape(-1, beams.shape[-1]).astype(np.complex64)
        if self._steering is not None:
            caught = flat @ self._steering
        else:
            caught = fft.ifft(flat, 2 * flat.shape[1], norm="forward")[:, self._bins] * self._centring
        return caught.reshape(*beams.shape[:-1], -1)

    def near(self, cosines: RealArray, steps: float) -> IntArray:
        return np.flatnonzero(np.sum(((self.cosines - cosines) / self.steps) ** 2, axis=1) <= steps**2)

    def peak(self, vectors: ComplexArray) -> RealArray:
        """Return the direction that catches the most of vectors (count, elements), between the grid's own."""
        best = self.cosines[np.sum(abs(self.responses(vectors.conj())) ** 2, axis=0).argmax()]
        around = np.array(list(itertools.product((0, -1, 1), repeat=len(self.steps)))) * self.steps
        for scale in 0.5 ** np.arange(1, 8):
            tried = best + scale * around
            best = tried[np.sum(abs(vectors.conj() @ self.aperture.steering(tried)) ** 2, axis=0).argmax()]
        return best
