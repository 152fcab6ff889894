"""Finding channels that are out of step with one another."""

import numpy as np
from scipy import fft

from drivers.support.numerics import ComplexArray, IntArray


def channel_lags(samples: ComplexArray, echoes: int = 0) -> IntArray:
    """Return each channel's lag behind the first, in samples; positive is late.

    A lag is reported only where it correlates clearly better than none, so that noise, tones and repeating
    pilots, which match at many lags or at none, read as in step. Lags up to `echoes` are the channel's.
    """
    count, samples = len(samples), np.nan_to_num(samples, nan=0, posinf=0, neginf=0).astype(complex)
    centred = (samples - samples.mean(axis=0)).T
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
        # A repeating signal matches again a period on. Its sidelobes do that too, so it must match well.
        repeats = np.sum(match[candidates] > 0.7 * match[best]) > 2 * np.sum(
            match[np.arange(best - 40, best + 41) % size] > 0.7 * match[best]
        )
        weak = (
            repeats
            and match[best] < 0.5 * count * np.sqrt(power[anchor] * power[index])
            and match[best] < 4 * np.quantile(match[candidates], 0.9)
        )
        if (
            abs(best) > echoes
            and not weak
            and match[best] > 1.5 * near
            and match[best] > 7 * np.median(match[candidates])
        ):
            lags[index] = best
    return lags


def describe_lags(lags: IntArray) -> str:
    listed = ", ".join(f"channel {channel} by {lag:+d}" for channel, lag in enumerate(lags) if lag)
    return f"Channels are out of step with channel 0, in samples: {listed}."
