"""Subcarriers that hold no channel, or hold it turned."""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, RealArray
from drivers.waveform.ofdm.wifi import SPACING_HZ
from drivers.waveform.subcarriers import Subcarriers

_FEWEST_PACKETS = 8
_COHERENT = 0.6  # from one packet to the next; below that, the best rows are no measure for the others
_JUNK = 0.35  # of the best rows' coherence
_EMPTY = 0.05  # of a quarter of the band's usual power
_TURNED_FROM_HZ = -64.5 * SPACING_HZ


def channel_rows(responses: ComplexArray, offsets_hz: RealArray) -> BoolArray:
    """Return which subcarriers of some packets (packets, subcarriers, elements) hold a channel.

    Guards and status words are zero, or stay the same while the channel changes, or do not change along with it.
    """
    used = np.asarray(responses.any(axis=(0, 2)))
    if used.sum() < 4 or len(responses) < _FEWEST_PACKETS:
        return used if used.any() else ~used
    stuck = np.mean((responses[1:] == responses[:-1]).all(axis=2), axis=0) > 0.9
    if np.sum(used & ~stuck) > used.sum() / 4:
        used &= ~stuck
    rows, subcarriers = responses[:, used], Subcarriers(offsets_hz[used])
    rows = rows / np.sqrt(np.mean(abs(rows) ** 2, axis=(0, 2), keepdims=True))
    products = np.vecdot(rows[:-1], rows[1:])
    aligned = products * np.array([subcarriers.alignment(each[None], np.ones(1)) for each in products]).conj()
    sizes = np.linalg.norm(rows, axis=2)
    coherence = abs(aligned.sum(axis=0)) / np.maximum(np.sum(sizes[:-1] * sizes[1:], axis=0), 1e-30)
    if (best := np.quantile(coherence, 0.85)) > _COHERENT:
        used[used] = coherence + 1 / np.sqrt(len(products) * rows.shape[2]) > _JUNK * best
    return used


class NarrowFrames:
    """Tells a frame that fills part of the band, as one of 20 MHz does in a capture of 80."""

    def __init__(self, responses: ComplexArray, offsets_hz: RealArray) -> None:
        self._quarters = np.array_split(np.argsort(offsets_hz), 4)
        self._usual = np.quantile([self._shares(each) for each in responses], 0.9, axis=0) + 1e-30

    def _shares(self, response: ComplexArray) -> RealArray:
        powers = np.array([np.mean(abs(response[:, each]) ** 2) for each in self._quarters])
        return powers / powers.sum()

    def is_narrow(self, response: ComplexArray) -> bool:
        levels = np.sort(self._shares(response) / self._usual)
        return bool(levels[1] < _EMPTY * levels[-1])


def standard_turn(responses: ComplexArray, offsets_hz: RealArray) -> RealArray:
    """Return ±1 for each subcarrier. 802.11ac turns the upper 60 of 80 MHz by 180°, and some chips leave that in."""
    order, signs = np.argsort(offsets_hz), np.where(offsets_hz < _TURNED_FROM_HZ, 1.0, -1.0)
    edge = int(np.sum(signs > 0))
    if not (60e6 < np.ptp(offsets_hz) < 80e6 and 2 <= edge <= len(signs) - 2):
        return abs(signs)
    near = responses[:, order[edge - 2 : edge + 2]]
    below, across, above = (near[:, 1:] * near[:, :-1].conj()).swapaxes(0, 1)
    bends = across * (below + above).conj()
    return signs if bends.sum().real < -0.5 * abs(bends).sum() else abs(signs)
