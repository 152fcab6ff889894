"""The few shapes over frequency that one user's channel takes. All the rest of a sounding is noise."""

from collections import deque

import numpy as np
from scipy.special import gammainccinv

from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint
from drivers.waveform.basis import Basis
from drivers.waveform.subcarriers import Subcarriers

_KEPT, _KEPT_VALUES = 96, 1 << 19  # the most soundings that a review reads, and the most values in them
_MOST_MODES = 64
_REVIEW = 24  # soundings between two reviews
_FALSE_ALARM = 0.02  # of adding a mode, at each review
_RIPPLE = 1.8  # by which telling users apart on one comb raises the noise at some delays
_LEAST_NEW = 1e-5  # share of a delay's signature that must lie outside the modes


class DelayModes(Basis):
    """Orthonormal modes, each the part of one delay's signature that the earlier modes lack.

    A mode stays as it is until it is dropped, so what a filter knows of it stays true. The powers of a channel's modes
    add up to the mean power of a subcarrier.
    """

    def __init__(self, subcarriers: Subcarriers, coherent: bool) -> None:
        self._subcarriers, self.unit_s, self.relative = subcarriers, subcarriers.resolution_s, not coherent
        self._cycles = (subcarriers.offsets_hz - subcarriers.offsets_hz.mean()) * subcarriers.resolution_s
        self._most = int(np.clip(0.6 * subcarriers.span_s / subcarriers.resolution_s, 1, _MOST_MODES))
        self._modes, self._delays = np.zeros((0, len(subcarriers)), complex), np.zeros(0)
        self._heard, self._count, self._reviewed_at = deque[ComplexArray](), 0, 0

    def __len__(self) -> int:
        return len(self._modes)

    def for_one_user(self) -> "DelayModes":
        return DelayModes(self._subcarriers, not self.relative)

    def signatures(self, delays: RealArray) -> ComplexArray:
        rates = -2j * np.pi * self._cycles[:, None]
        whole = np.exp(rates * delays) / np.sqrt(len(rates))
        return self._modes.conj() @ np.array([whole, rates * whole])

    def delay_of(self, row: int) -> float:
        return float(self._delays[row])

    def delays_near(self, row: int) -> RealArray:
        delays = self._delays[row] + np.linspace(-2, 2, 81)
        held = np.sum(abs(self.signatures(delays)[0]) ** 2, axis=0)
        return delays[held > 0.7 * held.max()]

    def reduce(self, values: ComplexArray, variances: RealArray) -> tuple[ComplexArray, RealArray]:
        count = len(self._cycles)
        return self._modes.conj() @ values / np.sqrt(count), variances[..., :1].repeat(len(self), axis=-1) / count

    def expand(self, channels: ComplexArray) -> ComplexArray:
        return np.sqrt(len(self._cycles)) * self._modes.T @ channels

    def learn(self, white: ComplexArray) -> IntArray | None:
        self._heard.append(white.T)
        while len(self._heard) > max(min(_KEPT, _KEPT_VALUES // white.size), 1):
            self._heard.popleft()
        self._count += 1
        outside = np.sum(abs(white) ** 2) - np.sum(abs(self._modes.conj() @ white) ** 2)
        wait = _REVIEW if outside < 1.5 * white.size else _REVIEW / 8
        if self._count - self._reviewed_at < min(self._count / 4, wait):
            return None
        self._reviewed_at, heard, before = self._count, np.vstack(self._heard), len(self)
        chance = gammainccinv(len(heard), _FALSE_ALARM / len(self._subcarriers.delays_s)) / len(heard)
        ripple = _RIPPLE if self._subcarriers.is_shared else 1
        noise = ripple * self._extend(heard, ripple * chance)
        powers = np.mean(abs(heard @ adjoint(self._modes)) ** 2, axis=0)
        # A mode is dropped well below where one is added. The strongest keeps what shows a change of its delay.
        slope = self._slope_of(self._modes[powers.argmax()])
        kept = (powers > noise * (0.7 + 0.3 * chance)) | (abs(self._modes.conj() @ slope) ** 2 > 0.2)
        kept[powers.argmax()] = True
        places = np.where(np.arange(len(self)) < before, np.arange(len(self)), -1)[kept]
        strongest, self._modes, self._delays = self._delays[powers.argmax()], self._modes[kept], self._delays[kept]
        if np.sum(abs(self._modes.conj() @ slope) ** 2) < 0.2 and len(self) < self._most:
            self._add(slope, strongest)
            places = np.append(places, -1)
        return None if np.array_equal(places, np.arange(before)) else places

    def _slope_of(self, mode: ComplexArray) -> ComplexArray:
        slope = mode * self._cycles
        slope = slope - np.vdot(mode, slope) * mode
        return slope / np.linalg.norm(slope)

    def _add(self, shape: ComplexArray, delay: float) -> ComplexArray:
        for _ in range(2):  # twice, since little of it may be left
            shape = shape - self._modes.conj() @ shape @ self._modes
        shape = shape / np.linalg.norm(shape)
        self._modes, self._delays = np.vstack([self._modes, shape]), np.append(self._delays, delay)
        return shape

    def _extend(self, heard: ComplexArray, chance: float) -> float:
        """Add delays while one stands out, by orthogonal matching pursuit. Returns the noise that is left."""
        subcarriers = self._subcarriers
        rest = heard - heard @ adjoint(self._modes) @ self._modes
        matches = subcarriers.by_delay(rest)
        powers = np.vecdot(matches.T, matches.T).real / len(heard)
        outside = 1 - np.sum(abs(subcarriers.by_delay(self._modes)) ** 2, axis=0)
        while True:
            ratios = powers * (outside > _LEAST_NEW) / np.maximum(outside, _LEAST_NEW)
            noise = max(float(np.median(ratios[outside >= min(outside.max(), 0.5)])), 0.5)
            if len(self) >= self._most or (len(self) and ratios.max() < chance * noise):
                return noise
            delay_s = subcarriers.delays_s[ratios.argmax()] if len(self) else subcarriers.best_delay(heard)
            delay = delay_s / subcarriers.resolution_s
            new = self._add(np.exp(-2j * np.pi * self._cycles * delay), delay)
            amounts = rest @ new.conj()
            rest = rest - np.outer(amounts, new)
            own, mixed = subcarriers.by_delay(np.stack([new, amounts.conj() @ rest / len(heard)]))
            powers = powers - abs(own) ** 2 * np.mean(abs(amounts) ** 2) - 2 * (own.conj() * mixed).real
            outside = outside - abs(own) ** 2
