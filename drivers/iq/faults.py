"""Faults between channels that can be named but not mended: a dead input, and a phase that moves between boards."""

from collections import deque
from dataclasses import replace

import numpy as np

from drivers.iq.lags import best_matches
from drivers.iq.source import Chunk, IqSource, Stage
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray

_WINDOW = 4096  # samples
_MOST_CHANNELS = 256
_HEARD, _DEAF = 0.5, 0.1  # coherences with the likest other channel
_DEAD_WINDOWS = 3
_CHANCE = 3.5 / np.sqrt(_DEAD_WINDOWS * _WINDOW)
_LEAST_TURN = np.radians(15)
_LEVEL_STEP = 2.2  # a step of 180° in mid-window halves the level
_MOST_NOTES = 3


def named(channels: IntArray | list[int]) -> str:
    *others, last = map(str, channels)
    return f"channels {', '.join(others)} and {last}" if others else f"channel {last}"


def odd_ones_out(group: BoolArray) -> IntArray:
    """Return the smaller side of a split, or at a tie the side without channel 0."""
    smaller = 2 * group.sum() < len(group) or (2 * group.sum() == len(group) and not group[0])
    return np.flatnonzero(group if smaller else ~group)


class FaultWatch(Stage):
    """Passes every sample on at once, and judges each whole window. `positions` is (channels, 3), in any unit."""

    def __init__(self, source: IqSource, positions: RealArray | None) -> None:
        super().__init__(source)
        line = np.arange(self.channels)[:, None]
        self._ramps = np.column_stack([np.ones(self.channels), line if positions is None else positions])
        self._parts, self._start, self._end = list[ComplexArray](), 0, 0
        self._recent_hearing: list[RealArray] = []
        self._coherences: deque[ComplexArray] = deque(maxlen=_DEAD_WINDOWS)
        self._invalid = np.zeros(self.channels, bool)
        self._deaf_windows = np.zeros(self.channels, int)
        self._reference: ComplexArray | None = None  # the strongest source's signature, when it was last at rest
        self._recent_turns: list[tuple[RealArray, int]] = []
        self.dead: list[int] = []
        self._phase_notes, self._level = 0, 0.0

    def next_chunk(self) -> Chunk:
        chunk = self.source.next_chunk()
        notes = self._newly_invalid(chunk)
        if chunk.start != self._end:
            self._parts, self._start = [], chunk.start
        self._parts, self._end = [*self._parts, chunk.samples], chunk.end
        if self._end - self._start < _WINDOW:
            return replace(chunk, notes=(*chunk.notes, *notes))
        samples = np.concatenate(self._parts)
        while len(samples) >= _WINDOW:
            window, samples, self._start = samples[:_WINDOW], samples[_WINDOW:], self._start + _WINDOW
            if 1 < self.channels <= _MOST_CHANNELS and np.isfinite(window).all():
                notes += self._judge(window - window.mean(axis=0, dtype=complex))
        self._parts = [samples]
        return replace(chunk, notes=(*chunk.notes, *notes))

    def _newly_invalid(self, chunk: Chunk) -> list[str]:
        with np.errstate(all="ignore"):  # a sum finds NaN faster than a test of each value
            if np.isfinite(chunk.samples.sum()):
                return []
        invalid = ~np.isfinite(chunk.samples) & ~self._invalid
        if not invalid.any():
            return []
        self._invalid |= invalid.any(axis=0)
        return [
            f"There is NaN or infinity on {named(np.flatnonzero(invalid.any(axis=0)))}, first at sample "
            f"{chunk.start + int(invalid.any(axis=1).argmax())}. Directions may be wrong wherever it is."
        ]

    def _judge(self, window: ComplexArray) -> list[str]:
        covariance = window.T @ window.conj()
        sizes = np.sqrt(covariance.diagonal().real) + 1e-150
        coherence = covariance / np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(coherence)
        self._coherences.append(coherence - np.diag(coherence.diagonal()))
        notes = self._newly_dead(window, sizes, abs(self._coherences[-1]).max(axis=1))
        if values[-1] > 3 * values[-2]:  # one source stands out
            signature = vectors[:, -1] * sizes
            # A board that turns leaves the level alone. At another level, it is another source that stands out.
            level, self._level = self._level, float(values[-1] * np.sum(abs(signature) ** 2))
            if not 1 / _LEVEL_STEP < self._level / (level or self._level) < _LEVEL_STEP:
                self._reference, self._recent_turns = None, []
            notes += self._turned(signature / np.linalg.norm(signature))
        return notes

    def _newly_dead(self, window: ComplexArray, sizes: RealArray, hearing: RealArray) -> list[str]:
        silent = sizes < 0.01 * np.median(sizes[sizes > 1e-100]) if sizes.max() > 1e-100 else sizes < 0
        if np.sum(hearing > _HEARD) < max(2, self.channels / 2) and not silent.any():
            return []
        # A fade comes on slowly. An input is dead from the start, or dies at once.
        before = self._recent_hearing[0] if self._recent_hearing else np.ones(self.channels)
        deaf = (silent | (hearing < _DEAF)) & ((before > _HEARD) | (self._deaf_windows > 0))
        self._deaf_windows = np.where(deaf, self._deaf_windows + 1, 0)
        self._recent_hearing = [*self._recent_hearing[-1:], hearing]
        due = [int(each) for each in np.flatnonzero(self._deaf_windows == _DEAD_WINDOWS) if each not in self.dead]
        # One that is only out of step hears the others at some lag, and one that is mirrored hears their conjugate.
        heard = window[:, hearing.argmax()]
        both = np.column_stack([heard, heard.conj()])
        # One that is only weak shares more with the others than chance would, once the windows are taken together.
        weak = (abs(np.mean(self._coherences, axis=0)).max(axis=1) > _CHANCE) & ~silent
        dead = [each for each in due if not weak[each] and best_matches(window[:, each], both)[1].max() < 2 * _DEAF]
        if not dead:
            return []
        self.dead += dead
        return [
            f"The input of {named(dead)} seems dead: it hears nothing of what the others hear. Check its antenna and "
            "cable. A calibration in array.calibration leaves it out."
        ]

    def _turned(self, signature: ComplexArray) -> list[str]:
        """A board turns its own channels alike and leaves their sizes alone. A source that moves does neither."""
        reference = self._reference
        if reference is None:
            self._reference = signature
            return []
        alive = abs(reference) > 0.3 * abs(reference).max()
        turns = np.angle(signature * reference.conj() * (signature * reference.conj())[alive][0].conj()) * alive
        self._recent_turns = [*self._recent_turns[-3:], (turns, self._start)]
        if len(self._recent_turns) < 2:
            return []
        size, (before, _) = abs(turns).max(), self._recent_turns[-2]
        if size < _LEAST_TURN or abs(before).max() < _LEAST_TURN:
            return []
        moved = abs(turns) > size / 2
        turn = float(np.angle(np.exp(1j * turns[moved]).sum()))
        alike = abs(np.angle(np.exp(1j * (turns - turn * moved)))).max() < 0.2 * size
        same_sizes = abs(abs(signature) - abs(reference)).max() < 0.1 * abs(reference).max()
        settled = abs(np.angle(np.exp(1j * (turns - before)))).max() < 0.15 * size
        sudden = any(abs(earlier).max() < 0.2 * size for earlier, _ in self._recent_turns)
        if sudden and not settled:
            return []  # the step lay within the last window
        at = next(end for earlier, end in self._recent_turns if abs(earlier).max() >= 0.2 * size)
        self._reference, self._recent_turns = signature, []
        like_motion = abs(turns - self._ramps @ np.linalg.lstsq(self._ramps[alive], turns[alive])[0])[alive].max()
        if not (alike and same_sizes and (sudden or like_motion > 0.2 * size)) or self._phase_notes >= _MOST_NOTES:
            return []
        self._phase_notes += 1 if sudden else _MOST_NOTES
        channels = odd_ones_out(moved)
        degrees = np.degrees(turn if moved[channels[0]] else -turn)
        how = f"stepped by {degrees:+.0f}° within {_WINDOW} samples before" if sudden else f"drifted {degrees:+.0f}° by"
        return [
            f"The phase of {named(channels)} {how} sample {at}, against the others. Directions are wrong from there "
            "on, unless the source itself moved so. Give the boards one LO, and calibrate again for array.calibration."
        ]
