"""Steps in the receiver's gain, as automatic gain control makes them: finding them, and taking them out.

They move a channel's own noise just as much as all that it receives. No transmitter, wanted or not, does that.
"""

from dataclasses import replace

import numpy as np

from drivers.iq.source import Chunk, IqSource, Stage
from drivers.support.numerics import ComplexArray, RealArray, adjoint, decibels

_LEAST_DB, _ALIKE_DB = 1.5, 0.8
_MOST_NOTES = 5


def _levels(window: ComplexArray) -> tuple[RealArray, RealArray, ComplexArray]:
    """Return each channel's power and its own noise in dB, and the channels' coherences."""
    centred = window.astype(complex) - window.mean(axis=0)
    covariance = adjoint(centred) @ centred
    power = covariance.diagonal().real + 1e-300
    coherence = covariance / np.sqrt(np.outer(power, power))
    own = power / np.linalg.inv(coherence + 1e-6 * np.eye(len(power))).diagonal().real
    return decibels(power), decibels(own), coherence


class SteadyGain(Stage):
    def __init__(self, source: IqSource) -> None:
        super().__init__(source)
        self._window = max(1024, 16 * self.channels)
        self._recent = Chunk(0, np.zeros((0, self.channels), np.complex64))  # not yet judged
        self._parts, self._end = list[ComplexArray](), 0
        self._factors, self._steps = np.ones(self.channels, np.float32), 0

    def next_chunk(self) -> Chunk:
        chunk, size = self.source.next_chunk(), self._window
        if chunk.start != self._end:
            self._recent, self._parts = Chunk(chunk.start, chunk.samples[:0]), []
        samples = chunk.samples * self._factors if self._steps else chunk.samples
        self._parts.append(samples)
        self._end, notes = chunk.end, list(chunk.notes)
        if self._end - self._recent.start < 4 * size:
            return replace(chunk, samples=samples)
        first, recent, self._parts = self._recent.start, np.concatenate([self._recent.samples, *self._parts]), []
        count = len(recent) // size
        with np.errstate(all="ignore"):
            powers = decibels(
                np.mean(abs(recent[: count * size].reshape(count, size, -1)[:, ::4]) ** 2, axis=1, dtype=float)
            )
            # The step lies in the window between the two that are compared.
            for index in np.flatnonzero((abs(powers[2:-1] - powers[:-3]) > _LEAST_DB - 0.5).any(axis=1)):
                if step := self._step(recent[index * size : (index + 4) * size]):
                    at, steps_db = index * size + step[0], step[1]
                    factors = (10 ** (-steps_db / 20)).astype(np.float32)
                    recent[at:] *= factors
                    self._factors, self._steps = self._factors * factors, self._steps + 1
                    notes += [_described(int(first + at), steps_db)] * (self._steps <= _MOST_NOTES)
        self._recent = Chunk(first, recent).after((count - 3) * size)
        return Chunk(chunk.start, recent[len(recent) - len(samples) :], chunk.clipped, tuple(notes))

    def _step(self, samples: ComplexArray) -> tuple[int, RealArray] | None:
        """Return where in four windows a step lies, and each channel's size of it."""
        if not np.isfinite(samples).all():
            return None
        before, _, after, later = (_levels(each) for each in np.split(samples, 4))
        steps, noise = later[0] - before[0], later[1] - before[1]
        settled = abs(later[0] - after[0]).max() < 0.5 and abs(later[2] - before[2]).max() < 0.15
        if not settled or not _LEAST_DB < abs(steps).max() < 90 or abs(steps - noise).max() > _ALIKE_DB:
            return None
        steps = (
            np.full(len(steps), steps.mean())
            if np.ptp(steps) < _ALIKE_DB
            else np.where(abs(steps) > _ALIKE_DB, steps, 0)
        )
        # The likeliest place for a change of variance.
        level = 10 ** (before[0] / 10) / self._window
        odds = abs(samples) ** 2 @ ((10 ** (-steps / 10) - 1) / level) + np.log(10) / 10 * steps.sum()
        at = int(np.cumsum(odds).argmax()) + 1
        return (at, steps) if at > 0.9 * self._window else None


def _described(at: int, steps_db: RealArray) -> str:
    own = ", ".join(f"{step:+.1f} dB on channel {channel}" for channel, step in enumerate(steps_db) if step)
    return (
        f"The receiver's gain stepped by {own if np.ptp(steps_db) else f'{steps_db[0]:+.1f} dB'} near sample {at}, and "
        "that was taken out. Switch its automatic gain control off."
    )
