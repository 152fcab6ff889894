"""What the receivers of OFDM training signals share. Frequencies are in hertz, and places in samples."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import fft

from drivers.support.numerics import ComplexArray, RealArray, adjoint, fourier_series, oscillator, whitener
from drivers.waveform.clock import ClockOffset
from drivers.waveform.pulse import Waveform
from drivers.waveform.subcarriers import Subcarriers
from drivers.waveform.sync import Synchronised

_MOST_CHANNELS = 4  # that are searched


@dataclass(frozen=True, eq=False)
class Found:
    place: int  # of the training symbol's first sample
    response: ComplexArray  # (users, subcarriers, channels), with the strongest path at a delay of 0
    offset_hz: float
    notes: tuple[str, ...] = ()  # warnings, each given once


class OfdmReceiver(ABC):
    """It also has the members by which a front end that takes captures knows any receiver. A sample is a symbol."""

    waveform, period = Waveform(1, 0.0, 0.0), 1
    lead: int  # samples that `find` needs before a place,
    tail: int  # and after it
    shortest_tail: int  # of which so many must not be padding
    unsure: int  # samples after a stream's start in which a cut symbol may pass for a whole one
    stretch: int  # samples that are best searched at once

    def __init__(self, subcarriers: Subcarriers, users: int, rate_hz: float, search_hz: float) -> None:
        self.subcarriers, self.users, self.rate_hz, self.search = subcarriers, users, rate_hz, search_hz / rate_hz
        self.shortest_capture = users * len(subcarriers)  # the rows of a sounding
        self.lock: RealArray | None = None  # the frequency offset when it was last found, in cycles a sample
        self.delays: RealArray | None = None
        self.clock, self.period_samples = ClockOffset(), 0

    @abstractmethod
    def find(self, samples: ComplexArray, first: int, end: int) -> Found | None:
        """Return a training symbol that begins from `first` to `end` in samples (count, channels)."""

    def samples_needed(self, symbols: int) -> int:
        return self.lead + self.period_samples + self.tail

    def symbols_within(self, samples: int) -> int:
        return self.shortest_capture

    def receive(self, raw: ComplexArray, count: int) -> Synchronised:
        """Return the sounding in a capture (channels, samples). The reference picks the first user's strongest path."""
        found = self.find(raw.T, self.lead, raw.shape[1] - self.tail)
        reference = (np.arange(self.shortest_capture) < len(self.subcarriers)).astype(complex)
        if found is None:
            return Synchronised(np.zeros((len(reference), len(raw)), complex), False, reference=reference)
        rows = found.response.reshape(len(reference), -1)
        return Synchronised(
            rows, True, frequencies=np.array([found.offset_hz / self.rate_hz]), reference=reference, notes=found.notes
        )

    def _lines(self, window: ComplexArray, first_hz: float, step_hz: float, count: int) -> ComplexArray:
        """Return the amplitudes (channels, count) of evenly spaced frequencies in a window (samples, channels)."""
        shifted, size = window.T * oscillator(-first_hz / self.rate_hz, len(window)), len(window)
        if abs((bins := step_hz * size / self.rate_hz) - round(bins)) < 1e-9:
            return fft.fft(shifted, norm="forward")[:, : round(bins) * count : round(bins)]
        return fourier_series(shifted, 0, -step_hz / self.rate_hz, count) / size

    def _is_channel(self, responses: ComplexArray, heard: ComplexArray) -> bool:
        """Whether more of what was heard lies near a delay of 0 than noise, data or an interferer would put there.

        `responses` is (users, subcarriers, channels), and `heard` (values, channels) is what they were made from. The
        share is taken in the best combination of the channels, and its limit is that of a Jacobi ensemble.
        """
        count, subcarriers = len(heard), self.subcarriers
        reach = int(min(2, subcarriers.span_s / subcarriers.resolution_s / 8))
        near = subcarriers.signatures(np.arange(-reach, reach + 1) * subcarriers.resolution_s)
        strongest = np.linalg.eigh(adjoint(heard) @ heard)[1][:, -int(np.clip(count // 24, 1, _MOST_CHANNELS)) :]
        heard = heard @ strongest
        white = strongest @ adjoint(whitener(adjoint(heard) @ heard))
        caught = (near.conj() @ responses).reshape(-1, len(white)) @ white
        angle = sum(np.arcsin(np.minimum(np.sqrt([len(caught), (caught.shape[1] ** 0.5 + 2.5) ** 2]) / count**0.5, 1)))
        return bool(caught.size and np.linalg.norm(caught, 2) ** 2 > min(np.sin(min(angle, np.pi / 2)) ** 2, 0.85))


def principal(samples: ComplexArray) -> ComplexArray:
    """Return the few strongest combinations of the channels, as rows."""
    centred = (samples - samples.mean(axis=0)).astype(np.complex64)
    centred /= max(float(abs(centred).max()), 1e-30)
    if samples.shape[1] > _MOST_CHANNELS:
        centred = centred @ np.linalg.eigh(adjoint(centred) @ centred)[1][:, -_MOST_CHANNELS:]
    return np.ascontiguousarray(centred.T)


def running_sums(values: np.ndarray, length: int) -> np.ndarray:
    """Return the sum of so many values from each place on, with zeros beyond the end."""
    sums = np.cumsum(np.pad(values, (1, length - 1)), dtype=np.result_type(values, float))
    return sums[length:] - sums[:-length]
