"""The known signal, as regressors for a channel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.frontend import Frame
from drivers.support.errors import InputError
from drivers.support.numerics import BoolArray, ComplexArray, complex_normal, oscillator
from drivers.waveform.pilots import Pilots, delay_line


@dataclass(frozen=True, eq=False)
class KnownSignal:
    """Pilots at their amplitude, or, without `pilots`, a reference channel that arrives with each frame."""

    pilots: Pilots | None
    taps: int
    amplitude: float  # for a reference channel, the rms to plan with

    @property
    def period(self) -> int | None:
        return self.pilots.period if self.pilots and not self.pilots.payload else None

    @cached_property
    def _planned(self) -> Pilots:
        # A reference signal is not known ahead, so beams are planned for a white one of its power.
        return self.pilots or Pilots(np.exp(1j * np.angle(complex_normal(np.random.default_rng(0), 251, 1))))

    def expected(self, start: int, count: int) -> tuple[ComplexArray, BoolArray]:
        """Return the regressors (count, users, taps) and which of them hold only known symbols."""
        sent = self._planned
        return self.amplitude * sent.delayed(start, count, self.taps), sent.is_pilot(start, count, self.taps)

    def turns(self, frame: Frame, phases: ComplexArray) -> ComplexArray:
        """Return the amplitude, the phase and the frequency offset on each user's symbols, (symbols, users)."""
        count, offsets = len(frame.samples), np.zeros(len(phases)) if frame.offsets is None else frame.offsets
        return (
            self.amplitude * phases * np.stack([oscillator(each, count, (1 - count) / 2) for each in offsets], axis=1)
        )

    def of(self, frame: Frame, shift: int = 0) -> tuple[ComplexArray, BoolArray]:
        """Return the same for a frame that has arrived, taking its pilots `shift` symbols later."""
        count = len(frame.samples)
        if self.pilots is not None:
            regressors = self.amplitude * self.pilots.delayed(frame.start + shift, count, self.taps, frame.offsets)
            return regressors, self.pilots.is_pilot(frame.start + shift, count, self.taps)
        if frame.reference is None:
            raise InputError('link.pilots is "reference", but the front end delivers no reference channel.')
        padded = np.concatenate([np.zeros(self.taps - 1, complex), frame.reference])
        return delay_line(padded[:, None], self.taps), np.arange(count) >= self.taps - 1
