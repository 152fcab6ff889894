"""The few shapes over frequency that one user's channel takes. All the rest of a sounding is noise."""

from collections import deque

import numpy as np
from scipy.special import gammainccinv

from drivers.support.numerics import ComplexArray, adjoint
from drivers.waveform.subcarriers import Subcarriers

_LOOKS = 512  # that are kept
_MOST_MODES = 64
_MOST_QUIET = 96  # delays at which the noise is read
_FALSE_ALARM = 0.02  # of adding a mode, at each review
_LEAST_NEW = 1e-5  # share of a delay's signature that must lie outside the modes
_LEAST_SHIFT = 0.01  # the same of a mode's change, when it is delayed by a radian rms across the band


def with_shifts(modes: ComplexArray, moving: ComplexArray, subcarriers: Subcarriers) -> ComplexArray:
    """Extend orthonormal rows by what a small delay would make of the rows `moving`."""
    offsets_hz = subcarriers.offsets_hz
    shifted = moving * (offsets_hz - offsets_hz.mean()) / offsets_hz.std()
    shifted -= shifted @ adjoint(modes) @ modes
    sizes, axes = np.linalg.eigh(shifted @ adjoint(shifted))
    kept = sizes > _LEAST_SHIFT
    return np.vstack([modes, adjoint(axes[:, kept] / np.sqrt(sizes[kept])) @ shifted])


class DelayModes:
    """The Karhunen-Loève modes of recent looks, within the span of the delays that stand out in them."""

    def __init__(self, subcarriers: Subcarriers) -> None:
        self._subcarriers, self._looks = subcarriers, deque[ComplexArray](maxlen=_LOOKS)
        self._bins = max(round(subcarriers.span_s / subcarriers.resolution_s), 2)  # delays that can be told apart
        self._most = min(3 * self._bins // 4, _MOST_MODES)
        self.basis = np.zeros((0, len(subcarriers)), complex)  # orthonormal rows
        self.by_delay = subcarriers.by_delay(self.basis)

    def add(self, looks: ComplexArray) -> None:
        """Keep rows (count, subcarriers) whose noise is white, and equally strong in all."""
        self._looks.extend(looks)

    def forget_looks(self) -> None:
        self._looks.clear()

    def noise_in(self, values: ComplexArray) -> ComplexArray:
        """Return samples (chains, count) of the noise in values (chains, subcarriers)."""
        return values @ self._quiet

    def review(self, least_noise: float) -> ComplexArray:
        """Add delays while the looks show more of one than chance would, and drop the modes that hold only noise.

        Returns the matrix that takes coefficients on the old modes to those on the new.
        """
        old, looks = self.basis, np.array(self._looks)
        chance = gammainccinv(len(looks), _FALSE_ALARM / len(self._subcarriers.delays_s)) / len(looks)
        basis, noise = self._extended(looks, chance, least_noise)
        if len(old) and len(basis) < min(self._most, len(looks) // 4):
            # The strongest mode needs room to move by less than would stand out as a new delay.
            basis = with_shifts(basis, old[-1:], self._subcarriers)
        amounts = looks @ adjoint(basis)
        powers, axes = np.linalg.eigh(amounts.T @ amounts.conj() / len(looks))
        # A mode is dropped well below where one is added, and only once there are looks enough to judge it by.
        kept = (powers > noise * (0.7 + 0.3 * chance)) | (powers == powers[-1]) | (len(looks) < 4 * len(basis))
        self.basis = axes[:, kept].T @ basis
        self.by_delay = self._subcarriers.by_delay(self.basis)
        self._choose_quiet(float(self._subcarriers.delays_s[(powers[kept] @ abs(self.by_delay) ** 2).argmax()]))
        return self.basis.conj() @ old.T

    def _extended(self, looks: ComplexArray, chance: float, least_noise: float) -> tuple[ComplexArray, float]:
        """Return the modes with the new delays, by orthogonal matching pursuit, and the noise that is left."""
        subcarriers, basis = self._subcarriers, self.basis
        rest = looks - looks @ adjoint(basis) @ basis
        matches = subcarriers.by_delay(rest)
        heard = np.vecdot(matches.T, matches.T).real / len(looks)
        outside = 1 - np.sum(abs(self.by_delay) ** 2, axis=0)
        while True:
            ratios = heard * (outside > _LEAST_NEW) / np.maximum(outside, _LEAST_NEW)
            noise = max(float(np.median(ratios[outside >= min(outside.max(), 0.5)])), least_noise)
            if len(basis) >= self._most or (len(basis) and ratios.max() < chance * noise):
                return basis, noise
            new = subcarriers.signatures(subcarriers.delays_s[ratios.argmax()])
            for _ in range(2):  # twice, since little of it may be left
                new = new - basis.conj() @ new @ basis
            new /= np.linalg.norm(new)
            amounts = rest @ new.conj()
            rest = rest - np.outer(amounts, new)
            own, mixed = subcarriers.by_delay(np.stack([new, amounts.conj() @ rest / len(looks)]))
            heard = heard - abs(own) ** 2 * np.mean(abs(amounts) ** 2) - 2 * (own.conj() * mixed).real
            basis, outside = np.vstack([basis, new]), outside - abs(own) ** 2

    def _choose_quiet(self, strongest_s: float) -> None:
        """Take delays far from the strongest, and rather before it than after, where its echoes are."""
        subcarriers, count = self._subcarriers, min(self._bins // 2, _MOST_QUIET)
        first, span = subcarriers.delays_s[0], subcarriers.span_s
        delays = strongest_s + 0.6 * span + (np.arange(count) - count / 2) * subcarriers.resolution_s
        quiet = subcarriers.signatures(first + (delays - first) % span)
        quiet = quiet - quiet @ adjoint(self.basis) @ self.basis
        self._quiet = adjoint(quiet / np.linalg.norm(quiet, axis=1, keepdims=True).clip(1e-9))
