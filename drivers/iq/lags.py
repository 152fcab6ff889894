"""Finding channels that are out of step with one another."""

from dataclasses import replace

import numpy as np
from scipy import fft

from drivers.iq.source import Chunk, IqSource, Stage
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


class Realigned(Stage):
    """A source with each channel's lag, in samples, taken off."""

    def __init__(self, source: IqSource, lags: IntArray) -> None:
        super().__init__(source)
        self._offsets = lags - lags.min()
        self._earliest = int(lags.min())
        self._tail: Chunk | None = None

    def next_chunk(self) -> Chunk:
        span = int(self._offsets.max())
        chunk = self.source.next_chunk()
        if self._tail is not None and self._tail.end == chunk.start:
            chunk = Chunk(self._tail.start, np.concatenate([self._tail.samples, chunk.samples]), chunk.clipped)
        count = max(len(chunk.samples) - span, 0)
        self._tail = replace(chunk, start=chunk.start + count, samples=chunk.samples[count:])
        columns = [chunk.samples[offset : offset + count, channel] for channel, offset in enumerate(self._offsets)]
        return Chunk(chunk.start - self._earliest, np.stack(columns, axis=1), chunk.clipped)
