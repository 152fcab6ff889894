"""Multi-user LMMSE detection across taps."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint
from drivers.waveform.pilots import Pilots
from testbed.estimation.projection import Projection


@dataclass(frozen=True, eq=False)
class DataPiece:
    """Consecutive symbols under one set of beams, each with data on some tap."""

    start: int
    weights: ComplexArray
    projection: Projection
    samples: ComplexArray  # whitened
    turns: ComplexArray  # (symbols, users): the amplitude, phase and frequency offset on each user's symbols


@dataclass(frozen=True, eq=False)
class Detection:
    """One stretch of data. The symbols start taps − 1 before the pieces do."""

    pieces: list[DataPiece]
    first: int  # the first symbol's index in the users' sequence
    symbols: ComplexArray  # (count, users), unbiased estimates; pilots stand as they were sent
    variances: RealArray
    whole: BoolArray  # (count,), data that was received on all its taps


def equalise(
    pieces: list[DataPiece], channels: list[ComplexArray], noises: list[ComplexArray | None], pilots: Pilots, shift: int
) -> Detection:
    """Solve x̂ = (GᴴΣ⁻¹G + I)⁻¹ GᴴΣ⁻¹ y for the data, with the pilots around it taken off.

    For each piece, `channels` is (symbols or 1, outputs, users, taps) and `noises` is Σ, the noise plus the
    channel estimate's error, or None for the noise alone.
    """
    users, taps = channels[0].shape[2:]
    grams, matches = [], []
    for piece, channel, noise in zip(pieces, channels, noises, strict=True):
        rows = (channel * piece.turns[:, None, :, None]).reshape(len(piece.samples), -1, users * taps)
        weighted = adjoint(rows if noise is None else np.linalg.solve(noise, rows))
        grams.append(weighted @ rows)
        matches.append((weighted @ piece.samples[:, :, None])[:, :, 0])
    gram, match = np.concatenate(grams), np.concatenate(matches)
    count, first = len(gram) + taps - 1, pieces[0].start + shift - taps + 1
    place = (
        (np.arange(len(gram))[:, None, None] + taps - 1 - np.arange(taps)) * users + np.arange(users)[:, None]
    ).reshape(len(gram), -1)
    normal, right = np.zeros((count * users, count * users), complex), np.zeros(count * users, complex)
    np.add.at(normal, (place[:, :, None], place[:, None, :]), gram)
    np.add.at(right, place, match)

    is_data = ~pilots.is_pilot(first, count)
    unknown = is_data.repeat(users)
    symbols, variances = np.where(unknown, 0, pilots.symbols(first, count).ravel()), np.zeros(count * users)
    error = np.linalg.inv(normal[np.ix_(unknown, unknown)] + np.eye(unknown.sum()))
    shrunk = np.maximum(1 - error.diagonal().real, 1e-12)
    symbols[unknown] = error @ (right - normal @ symbols)[unknown] / shrunk
    variances[unknown] = (1 - shrunk) / shrunk
    whole = is_data & (np.arange(count) >= taps - 1) & (np.arange(count) < len(gram))
    return Detection(pieces, first, symbols.reshape(count, users), variances.reshape(count, users), whole)
