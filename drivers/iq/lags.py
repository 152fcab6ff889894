"""Finding channels that are out of step with one another."""

import numpy as np
from scipy import fft

from drivers.support.numerics import ComplexArray, IntArray


def channel_lags(samples: ComplexArray) -> IntArray:
    """Return each channel's lag behind the first, in samples; positive is late.

    A lag is reported only where it correlates clearly better than none, so that noise, tones and repeating
    pilots, which match at many lags or at none, read as in step.
    """
    count = len(samples)
    centred = np.nan_to_num(samples - np.nan_to_num(samples).mean(axis=0)).T
    size = fft.next_fast_len(2 * count)
    power = np.mean(abs(centred) ** 2, axis=1)
    anchor = int(np.argmax(power > 1e-6 * power.max()))
    first = fft.fft(centred[anchor], size).conj()
    candidates = np.arange(-(count // 2), count // 2 + 1)
    lags = np.zeros(len(centred), int)
    for index, channel in enumerate(centred):
        match = abs(fft.ifft(fft.fft(channel, size) * first))
        best = candidates[match[candidates].argmax()]
        near = (
            match[np.arange(-2, 3) % size].max() if abs(best) > 8 else match[0]
        )  # echoes a few samples apart are no slip
        if match[best] > 1.5 * near and match[best] > 7 * np.median(match[candidates]):
            lags[index] = best
    return lags


def describe_lags(lags: IntArray) -> str:
    listed = ", ".join(f"channel {channel} by {lag:+d}" for channel, lag in enumerate(lags) if lag)
    return f"Channels are out of step with channel 0, in samples: {listed}."
