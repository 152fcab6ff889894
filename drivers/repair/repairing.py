"""One pass over a source's receptions. The first of them show what is usual, and are then given out with the rest."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from drivers.repair.chains import Jumps, chain_lags_s, copies
from drivers.repair.reception import Reception
from drivers.repair.rows import NarrowFrames, standard_turn
from drivers.repair.senders import Senders
from drivers.support.errors import TestbedError
from drivers.support.numerics import BoolArray, ComplexArray
from drivers.waveform.subcarriers import Subcarriers

HEAD_PACKETS, _HEAD_VALUES = 256, 1 << 22
ENOUGH_PACKETS = 0.1  # the share of the packets that must have an antenna, for those without it to be left out
_NARROW = "Frames that fill only a part of the band were left out."
_NAN = "Packets that hold NaN, or lack an antenna, were left out."
_OTHER_SENDER = "Another sender was heard, with another crystal and another channel. The busiest one is followed."
_JUMPS = (
    "Chains jump in phase, delay or gain from packet to packet, and were put in their commonest state. Which state is "
    "the true one cannot be known, so bearings need a calibration."
)
_ONE_JUMP = (
    "The chains' phases, delays or gains step between two packets. Unless the sender was moved then, a chain has "
    "jumped, and the bearings on one side of the step are wrong."
)


def head_of(receptions: Iterator[Reception], longest: float = np.inf) -> tuple[list[Reception], Iterator[Reception]]:
    """Return the first receptions, of at most `longest` ticks of air, and all of them again."""
    head, values, failures = list[Reception](), 0, list[TestbedError]()
    try:
        for each in receptions:
            head.append(each)
            values += 0 if each.response is None else each.response.size
            if len(head) >= HEAD_PACKETS or values > _HEAD_VALUES or each.start - head[0].start > longest:
                break
    except TestbedError as error:  # what came before it is still good
        failures.append(error)

    def rest() -> Iterator[Reception]:
        if failures:
            raise failures[0]
        yield from receptions

    return head, chain(head, rest())


def repaired(
    receptions: Iterator[Reception],
    subcarriers: Subcarriers,
    realign: bool,
    sample_s: float | None = None,
    patience: float = np.inf,
) -> Iterator[Reception]:
    """Yield each reception mended, or without its response if that is not the user's channel.

    Lags are whole multiples of `sample_s`, where that is known. A live source is read ahead for `patience` ticks.
    """
    for first in receptions:
        if first.response is None:
            yield first
            continue
        head, receptions = head_of(chain([first], receptions), patience)
        repair, told = _Repair(head, subcarriers, realign, sample_s), set[str]()
        for reception in receptions:
            response, notes = repair.mend(reception)
            new = tuple(each for each in (*repair.notes, *notes) if each not in told)
            told.update(new)
            yield replace(reception, response=response, notes=reception.notes + new)
        return


class _Repair:
    def __init__(self, head: list[Reception], subcarriers: Subcarriers, realign: bool, sample_s: float | None) -> None:
        head = [each for each in head if each.response is not None]
        self._live = live_antennas([each.response for each in head])
        self._factors: ComplexArray = np.ones((len(subcarriers), len(self._live)))
        self._narrow: NarrowFrames | None = None
        self._jumps: Jumps | None = None
        self.notes = [
            f"Channel {each} holds only zeros or NaN, and was left out." for each in np.flatnonzero(~self._live)
        ] * bool(self._live.any())
        self._senders = Senders([], subcarriers)
        if not (head := self._usable(head)):
            return
        self._narrow = NarrowFrames(np.array([each.response for each in head]), subcarriers.offsets_hz)
        self._senders, judge = (Senders(self._usable(head), subcarriers) for _ in range(2))
        if not (head := [each for each in self._usable(head) if judge.is_users(each)]):
            return
        responses = np.array([each.response for each in head])[:, 0]
        self.notes += [
            f"Channel {copy} is a copy of channel {original}: their numbers are identical. Bearings need each "
            "antenna's own."
            for original, copy in copies(responses)
        ]
        signs = standard_turn(responses, subcarriers.offsets_hz)[:, None]
        lags_s = chain_lags_s(responses[:: -(-len(head) // 32)] * signs, subcarriers)
        lags_s = np.round(lags_s / sample_s) * sample_s if sample_s else lags_s
        if lags_s.any():
            late = ", ".join(f"channel {each} by {1e9 * lags_s[each]:+.0f} ns" for each in np.flatnonzero(lags_s))
            self.notes.append(f"Channels are out of step: {late}. " + lag_remedy(realign))
        self._factors = signs * subcarriers.turns(-lags_s * realign).T
        self._jumps = Jumps(self._usable(head), subcarriers) if self._live.sum() > 1 else None

    def _usable(self, head: list[Reception]) -> list[Reception]:
        screened = (replace(each, response=self._screened(each.response)[0]) for each in head)
        return [each for each in screened if each.response is not None]

    def _screened(self, response: ComplexArray | None) -> tuple[ComplexArray | None, list[str]]:
        if response is None:
            return None, []
        if not (self._live.any() and _heard(response)[self._live].all()):
            return None, [_NAN]
        response = np.where(self._live, response, 0) * self._factors
        return (None, [_NARROW]) if self._narrow and self._narrow.is_narrow(response) else (response, [])

    def mend(self, reception: Reception) -> tuple[ComplexArray | None, list[str]]:
        response, notes = self._screened(reception.response)
        if response is None:
            return None, notes
        if not self._senders.is_users(reception := replace(reception, response=response)):
            return None, [_OTHER_SENDER]
        if not (jumps := self._jumps):
            return response, []
        response = jumps.mended(reception)
        return response, [_JUMPS if jumps.recur else _ONE_JUMP] * jumps.jumped


def _heard(response: ComplexArray | None) -> np.ndarray:
    assert response is not None
    return np.isfinite(response).all(axis=(0, 1)) & response[0].any(axis=0)


def live_antennas(responses: Iterable[ComplexArray | None]) -> BoolArray:
    return np.mean([_heard(each) for each in responses], axis=0) >= ENOUGH_PACKETS


def lag_remedy(realign: bool) -> str:
    return "They were realigned." if realign else "Remove frontend.realign = false to mend that."
