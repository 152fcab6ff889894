"""Sweeping beams through a front end, spread over enough fades to learn from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from calibration.clipping import ClippingCount
from calibration.looks import Look, take_look, window_symbols
from calibration.snapshots import FEWEST_SNAPSHOTS
from drivers.frontend import FrontEnd, Schedule
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray, whitener
from drivers.waveform.known import KnownSignal

_LONGEST_LAG = 1e10
_CAPTURE_SYMBOLS = 504


@dataclass(eq=False)
class Sweeper:
    front_end: FrontEnd
    signals: Sequence[KnownSignal]
    sets: ComplexArray

    def __post_init__(self) -> None:
        capabilities = self.front_end.capabilities
        shapes = [(signal.pilots.users if signal.pilots else 1, signal.taps) for signal in self.signals]
        firsts = np.cumsum([0, *(users * taps for users, taps in shapes)])
        self.columns: list[IntArray] = [
            first + np.arange(np.prod(shape)).reshape(shape) for first, shape in zip(firsts, shapes, strict=False)
        ]
        pilot_share = min(float(signal.expected(0, 4096)[1].mean()) for signal in self.signals)
        self._least = 3 * window_symbols(int(firsts[-1]))
        self.dwell = max(
            int(np.ceil(self._least / pilot_share)),
            capabilities.shortest_dwell,
            0
            if capabilities.contiguous
            else min(_CAPTURE_SYMBOLS, (capabilities.length or 1 << 30) // (2 * FEWEST_SNAPSHOTS)),
        )
        self.applied = capabilities.limits.realise(self.sets).copy()
        self.clipping = ClippingCount(capabilities)

    def look(self, beam_set: int, idle: int = 0) -> Look | None:
        """Return None for a frame that was cut short or spoilt."""
        frame = self.front_end.capture(Schedule(self.sets[beam_set][None], self.dwell, self.dwell, idle))
        self.applied[beam_set] = frame.weights[0]
        self.clipping.add(frame)
        parts = [signal.of(frame) for signal in self.signals]
        known = np.all([part[1] for part in parts], axis=0)
        regressors = np.concatenate([part[0].reshape(len(known), -1) for part in parts], axis=1)[known]
        if known.sum() < 0.6 * self._least or not (np.isfinite(frame.samples).all() and np.isfinite(regressors).all()):
            return None
        return take_look(beam_set, frame.start, regressors, frame.samples[known])

    def rounds(
        self, count: int, spacing: float, progress: Callable[[int, int], None], parts: Sequence[Sequence[int]] = ()
    ) -> list[Look]:
        """Go through the sets `count` times, a round every `spacing` symbols, or until the samples end.

        With `parts`, each round takes only the next of those lists of sets.
        """
        looks = []
        try:
            for turn, part in zip(range(count), cycle(parts or [range(len(self.sets))])):
                idle = max(int(spacing) - len(part) * self.dwell, 0) * bool(turn)
                looks += [self.look(beam_set, 0 if index else idle) for index, beam_set in enumerate(part)]
                self.clipping.refuse_too_many()
                progress(turn + 1, count)
        except EndOfStream:
            pass
        return [look for look in looks if look]

    def change(self, looks: Sequence[Look]) -> float:
        """Return the mean change from one look to the next: 0 for a frozen channel, about 1 for independent fades."""
        white = whitener(np.mean([look.residual for look in looks], axis=0))
        snapshots = np.array([look.snapshots @ white.T for look in looks])
        noise = len(white) * np.mean([look.noise_gains.sum() for look in looks])
        power = np.sum(abs(snapshots) ** 2, axis=(1, 2))
        contiguous = self.front_end.capabilities.contiguous
        kept = np.vdot(snapshots[:-1], snapshots[1:]).real
        if not contiguous:  # each user's phase is lost between captures, which hides most of the change
            kept = sum(_likeness(snapshots[:, own]) for columns in self.columns for own in columns)
        moved = np.sum(power[1:] + power[:-1]) / 2 - kept - (len(looks) - 1) * noise
        return max(moved, 0) / max((len(looks) - 1) * (power.mean() - noise), 1e-300) / (1 if contiguous else 0.25)

    def coherence_symbols(self, beam_set: int, longest: float) -> float:
        """Return a lag after which the channel has largely changed, or `longest` if it has not by then."""
        lag = float(self.dwell)
        while lag < min(longest, _LONGEST_LAG):
            looks = [look for _ in range(8) if (look := self.look(beam_set, int(lag) - self.dwell))]
            if len(looks) > 1 and self.change(looks) > 0.6:
                # Between captures the change is mostly hidden, so what shows is only its beginning.
                return lag if self.front_end.capabilities.contiguous else min(10 * lag, longest)
            lag *= 3
        return min(longest, _LONGEST_LAG)


def _likeness(snapshots: ComplexArray) -> float:
    """Sum |⟨next, last⟩| over one user's (looks, taps, chains), allowing for captures that slipped by a tap."""
    shifted = (np.roll(snapshots[1:], shift, axis=1) for shift in range(snapshots.shape[1]))
    return float(np.max([abs(np.sum(each * snapshots[:-1].conj(), axis=(1, 2))) for each in shifted], axis=0).sum())
