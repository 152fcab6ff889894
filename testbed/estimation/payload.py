"""Equalising payloads with an estimated channel."""

from collections.abc import Callable
from functools import partial

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray, adjoint, runs
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilots import Pilots
from testbed.estimation.equaliser import DataPiece, Detection, equalise
from testbed.estimation.projection import Projection

Describe = Callable[
    [], tuple[ComplexArray, ComplexArray | None]
]  # a piece's channel and noise, as `equalise` takes them


class Stretches:
    """Gathers the pieces of a stretch of data, which may span blocks and frames, and equalises each whole stretch."""

    def __init__(self, pilots: Pilots, detected: Callable[[Detection], None] = lambda _: None) -> None:
        self._pilots, self._detected, self._shift = pilots, detected, 0
        self._pieces: list[tuple[DataPiece, Describe]] = []
        self._finished: list[Detection] = []

    def add(self, piece: DataPiece, shift: int, describe: Describe) -> None:
        """`describe` is called once the stretch is whole."""
        if self._pieces and (last := self._pieces[-1][0]).start + len(last.samples) != piece.start:
            self.finish()
        self._pieces.append((piece, describe))
        self._shift = shift

    def finish(self) -> None:
        gathered, self._pieces = self._pieces, []
        if gathered:
            channels, noises = zip(*(describe() for _, describe in gathered), strict=True)
            pieces = [piece for piece, _ in gathered]
            self._finished.append(equalise(pieces, list(channels), list(noises), self._pilots, self._shift))
            self._detected(self._finished[-1])

    def take(self) -> list[Detection]:
        """Hand over the stretches that were finished since the last call."""
        finished, self._finished = self._finished, []
        return finished


def _between(ends: ComplexArray, shares: np.ndarray) -> tuple[ComplexArray, None]:
    return ends[0] + np.multiply.outer(shares, ends[1] - ends[0]), None


class Payloads:
    """For a tracker that gives a channel at the end of each block. Straight lines join those."""

    def __init__(self, signal: KnownSignal) -> None:
        assert signal.pilots
        self._signal, self.stretches = signal, Stretches(signal.pilots)
        self._before: ComplexArray | None = None

    def add(
        self, frame: Frame, whiteners: ComplexArray, channels: ComplexArray, phases: ComplexArray, shift: int
    ) -> None:
        """`channels` is (blocks, users, taps, elements), and `phases` has each user's in a capture."""
        known, turns = self._signal.of(frame, shift)[1], self._signal.turns(frame, phases)
        for index, (whitener, channel) in enumerate(zip(whiteners, channels, strict=True)):
            first, weights = index * frame.block, frame.weights[index % len(frame.weights)]
            own = known[first : first + frame.block]
            before = channel if self._before is None or not frame.continuous else self._before
            ends = np.einsum("dn,ekln->edkl", whitener @ adjoint(weights), np.stack([before, channel]))
            projection = Projection(whitener, np.zeros((len(whitener), 0)))
            for low, high, is_known in runs(own):
                if is_known:
                    self.stretches.finish()
                else:
                    part, shares = slice(first + low, first + high), np.arange(low + 1, high + 1) / len(own)
                    white = projection.whiten(frame.samples[part])
                    piece = DataPiece(frame.start + part.start, weights, projection, white, turns[part])
                    self.stretches.add(piece, shift, partial(_between, ends, shares))
            self._before = channel
        if not frame.continuous:
            self.stretches.finish()
