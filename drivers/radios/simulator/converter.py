"""The analog-to-digital converter behind each simulated chain."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray


@dataclass(frozen=True)
class Converter:
    noise: float = 0.0  # power added after the combiner
    bits: int | None = None
    full_scale: float | None = None  # of I and of Q

    @property
    def step(self) -> float:
        return 2 * self.full_scale / 2**self.bits if self.bits and self.full_scale else 0.0

    @property
    def rounding_noise(self) -> float:
        return self.step**2 / 6

    def digitise(self, samples: ComplexArray) -> tuple[ComplexArray, bool]:
        """Return the samples rounded and clipped, and whether any was clipped."""
        if self.full_scale is None:
            return samples, False
        parts = np.ascontiguousarray(samples).view(float)
        clipped = bool((abs(parts) > self.full_scale).any())
        if self.step:
            parts = np.round(parts / self.step) * self.step
        return np.clip(parts, -self.full_scale, self.full_scale - self.step).view(complex), clipped
