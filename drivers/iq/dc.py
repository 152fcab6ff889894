"""Taking off the constant that a receiver's own LO leaves at 0 Hz."""

import numpy as np

from drivers.support.numerics import ComplexArray

_MEMORY = 1 << 17  # samples


class DcBlocker:
    """Goes by the mean over many captures, since one capture's own mean may be a line of the pilot."""

    def __init__(self) -> None:
        self._samples = 0
        self._mean: ComplexArray | float = 0.0

    def remove(self, samples: ComplexArray) -> ComplexArray:
        """`samples` is (samples, channels)."""
        if len(samples):
            mean = samples.mean(axis=0, dtype=complex)
            mean = mean if np.isfinite(mean).all() else np.nan_to_num(samples, nan=0, posinf=0, neginf=0).mean(axis=0)
            self._samples = min(self._samples, _MEMORY) + len(samples)
            self._mean = self._mean + (mean - self._mean) * len(samples) / self._samples
        return samples - np.asarray(self._mean, samples.dtype)
