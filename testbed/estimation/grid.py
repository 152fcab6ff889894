"""Sets of fixed directions: those that are searched, and the cells of the diffuse part."""

import itertools
from functools import cached_property

import numpy as np
from scipy import fft

from drivers.array.aperture import Aperture
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray

_MOST_ENTRIES = 1 << 24
_LONG_LINE = 128  # elements from which a transform beats a product


class Grid:
    """`cosines` is (directions, dimensions), and `steps` their spacing on each axis. A full lattice has a `shape`."""

    def __init__(self, aperture: Aperture, steps: RealArray, cosines: RealArray, shape: tuple[int, ...] = ()) -> None:
        self.aperture, self.steps, self.cosines, self.shape = aperture, steps, cosines, shape
        self._steering: ComplexArray | None = None
        offsets = aperture.offsets
        pitches = np.diff(offsets[:, 0])
        long_line = len(steps) == 1 and len(offsets) >= _LONG_LINE and aperture.pattern is None
        if long_line and abs(pitches - abs(pitches[0])).max() < 1e-6:
            self._length = round(2 * np.pi / (pitches[0] * steps[0]))
            self._bins = np.round(cosines[:, 0] / steps[0]).astype(int) % self._length
            self._centring = (np.exp(1j * offsets[0, 0] * cosines[:, 0]) / np.sqrt(len(offsets))).astype(np.complex64)
        else:
            self._steering = aperture.steering(cosines).astype(np.complex64)

    def __len__(self) -> int:
        return len(self.cosines)

    @cached_property
    def _periods(self) -> RealArray:
        """On each axis, the shift of the cosine that no element can see. It is huge without even spacing."""
        pitches, _, even = _lattice(self.aperture)
        return np.where(even, 2 * np.pi / pitches, 1e3)

    def nearest_lobe(self, cosines: RealArray) -> RealArray:
        """Return, of the directions that look just like these, the ones nearest to broadside."""
        return cosines - self._periods * np.round(cosines / self._periods * (1 - 1e-6))

    def grating_shifts(self) -> RealArray:
        """Return the steps (count, dimensions) from a direction to the next ones that look just like it."""
        shifts = np.diag(self._periods)[self._periods < 4]
        return np.vstack([shifts, -shifts])

    def vectors(self, chosen: IntArray) -> ComplexArray:
        """Return unit steering vectors (elements, chosen)."""
        return self.aperture.steering(self.cosines[chosen]) if self._steering is None else self._steering[:, chosen]

    def overlaps(self, size: int) -> ComplexArray:
        """Return (groups, size, size): fⱼᴴ fᵢ at [i, j], within each group of so many directions in a row."""
        groups = (self.vectors(each) for each in np.arange(len(self)).reshape(-1, size))
        return np.array([each.T @ each.conj() for each in groups], np.complex64)

    def responses(self, beams: ComplexArray) -> ComplexArray:
        """Return rows (..., elements) times each direction's steering vector, (..., directions)."""
        flat = beams.reshape(-1, beams.shape[-1]).astype(np.complex64)
        if self._steering is not None:
            caught = flat @ self._steering
        else:
            caught = fft.ifft(flat, self._length, norm="forward")[:, self._bins] * self._centring
        return caught.reshape(*beams.shape[:-1], len(self))

    def sums(self, values: ComplexArray) -> ComplexArray:
        """Return the channels (..., elements) that have these values (..., directions)."""
        flat, elements = values.reshape(-1, len(self)).astype(np.complex64), len(self.aperture.offsets)
        if self._steering is not None:
            summed = flat @ self._steering.T
        else:
            spread = np.zeros((len(flat), self._length), np.complex64)
            spread[:, self._bins] = flat * self._centring
            summed = fft.ifft(spread, norm="forward")[:, :elements]
        return summed.reshape(*values.shape[:-1], elements)


def _lattice(aperture: Aperture) -> tuple[RealArray, IntArray, BoolArray]:
    """Return, for each axis, the pitch, the number of places, and whether they are evenly spaced."""
    gaps = [np.diff(np.sort(axis)) for axis in aperture.offsets.T]
    wide = [each[each > 0.1] if (each > 0.1).any() else each for each in gaps]
    pitches = np.array([np.median(each) for each in wide])
    return pitches, np.array([len(each) + 1 for each in wide]), np.array([np.ptp(each) < 1e-3 for each in wide])


def search_grid(aperture: Aperture | None, fineness: int = 1) -> Grid | None:
    """Two directions to a beamwidth, times `fineness`. None without a geometry, or if they are countless."""
    if aperture is None:
        return None
    pitches, _, even = _lattice(aperture)
    steps = np.pi / np.sqrt(12 * aperture.offsets.var(axis=0) + pitches**2) / fineness
    # Evenly spaced elements cannot tell grating lobes apart; the lobe nearest to broadside stands for them.
    counts = (np.where(even, np.minimum(np.pi / pitches, 1), 1) / steps + 1e-6).astype(int)
    if np.prod(2.0 * counts + 1) > 1 << 20:
        return None
    cosines = np.array(list(itertools.product(*(range(-count, count + 1) for count in counts)))) * steps
    radii = np.linalg.norm(cosines, axis=1)
    cosines = cosines[abs(radii - 1) < steps.max() / 2 if len(steps) == 3 else radii < 1 + steps.min() / 2]
    if len(cosines) * len(aperture.offsets) > _MOST_ENTRIES and not (len(steps) == 1 and even[0]):
        return None
    return Grid(aperture, steps, cosines)


def cell_grid(aperture: Aperture | None, elements: int, oversampling: float) -> Grid:
    """Cells that span every channel. Where the elements form no lattice, they are the DFT over their numbers."""
    if aperture is not None:
        pitches, sizes, even = _lattice(aperture)
    if aperture is None or not even.all() or np.prod(sizes) > 2 * elements:
        aperture = Aperture(np.eye(3)[1:2], np.pi * (np.arange(elements)[:, None] - (elements - 1) / 2))
        pitches, sizes, oversampling = np.array([np.pi]), np.array([elements]), 1
    counts = np.round(sizes * oversampling ** (1 / len(sizes))).astype(int)
    steps = 2 * np.pi / (pitches * counts)
    indices = np.array(list(itertools.product(*(range(-(count // 2), count - count // 2) for count in counts))))
    return Grid(aperture, steps, indices * steps, tuple(counts))
