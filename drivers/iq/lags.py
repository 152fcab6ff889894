"""Finding channels that are out of step with one another."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray

_STRETCH = 2048  # samples


def correlations(anchor: ComplexArray, others: ComplexArray) -> ComplexArray:
    """Return Σ_t others[t + lag] anchor[t]*, shaped (lags, channels). A negative lag indexes from the end."""
    size = fft.next_fast_len(len(anchor) + len(others))
    return fft.ifft(fft.fft(others, size, axis=0) * fft.fft(anchor, size).conj()[:, None], axis=0)


def best_matches(anchor: ComplexArray, others: ComplexArray) -> tuple[IntArray, RealArray, BoolArray]:
    """Return each channel's best lag behind the anchor, its coherence there, and whether other lags match too."""
    matches = [_Match(anchor - anchor.mean(), other - other.mean()) for other in others.T.astype(complex)]
    lags, coherences, repeats = zip(*((each.lag, each.coherence, each.repeats) for each in matches), strict=True)
    return np.array(lags), np.array(coherences), np.array(repeats)


class _Match:
    """One channel against the anchor, at every lag up to half their length."""

    def __init__(self, anchor: ComplexArray, channel: ComplexArray) -> None:
        sizes = abs(correlations(anchor, channel[:, None])[:, 0])
        candidates = np.arange(-(len(anchor) // 2), len(anchor) // 2 + 1)
        self.lag = int(candidates[sizes[candidates].argmax()])
        peak, every = sizes[self.lag], sizes[candidates]
        self.coherence = peak / (np.linalg.norm(anchor) * np.linalg.norm(channel) + 1e-300)
        around = sizes[np.arange(self.lag - 40, self.lag + 41) % len(sizes)]
        self.repeats = np.sum(every > 0.7 * peak) > 2 * np.sum(around > 0.7 * peak)
        # A repeating signal matches again a period on. Its sidelobes do that too, so it must match well.
        sidelobe = self.repeats and self.coherence < 0.5 and peak < 4 * np.quantile(every, 0.9)
        # Echoes that lie a few samples apart are no lag. The match in step is summed over short stretches, since a
        # moving source turns its phase.
        stretches = np.arange(0, len(anchor), _STRETCH)
        in_step = max(
            abs(np.add.reduceat(np.roll(channel, -lag) * anchor.conj(), stretches)).sum()
            for lag in (range(-2, 3) if abs(self.lag) > 8 else [0])
        )
        self.beats_none = not sidelobe and peak > 1.5 * in_step and peak > 7 * np.median(every)
        self.beats_none = self.beats_none and not (abs(self.lag) > 8 and _bursts_in_step(anchor, channel, self.lag))


def _bursts_in_step(anchor: ComplexArray, channel: ComplexArray, lag: int) -> bool:
    """Whether the signal comes in bursts, whose edges do not show this lag.

    An SRS repeats within its symbol, and several phones may cancel each other in step and add up one repeat later.
    """
    first, second = (uniform_filter1d(abs(each) ** 2, min(abs(lag), 128)) for each in (anchor, channel))
    long = uniform_filter1d(first, 128)
    if np.quantile(long, 0.75) > 0.6 * long.max():
        return False
    first, second = (np.log(np.maximum(each, 0) + 1e-3 * each.max()) for each in (first, second))
    return bool(np.var(np.roll(second, -lag) - first) > 0.9 * np.var(second - first))


def channel_lags(samples: ComplexArray, echoes: int = 0) -> IntArray:
    """Return each channel's lag behind the first, in samples; positive is late.

    A lag is reported only where it correlates clearly better than none, so that noise, tones and repeating
    pilots, which match at many lags or at none, read as in step. Lags up to `echoes` are the channel's.
    """
    samples = np.nan_to_num(samples, nan=0, posinf=0, neginf=0).astype(complex)
    centred = (samples - samples.mean(axis=0)).T
    power = np.mean(abs(centred) ** 2, axis=1)
    anchor = centred[np.argmax(power > 1e-6 * power.max())]
    matches = [_Match(anchor, channel) for channel in centred]
    return np.array([each.lag if each.beats_none and abs(each.lag) > echoes else 0 for each in matches])


def describe_lags(lags: IntArray) -> str:
    listed = ", ".join(f"channel {channel} by {lag:+d}" for channel, lag in enumerate(lags) if lag)
    return f"Channels are out of step with channel 0, in samples: {listed}."
