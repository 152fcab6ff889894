"""Telling the user's packets from a neighbour's, where no address does."""

from dataclasses import dataclass

import numpy as np

from drivers.repair.reception import Reception, likeness
from drivers.support.numerics import ComplexArray
from drivers.waveform.subcarriers import Subcarriers

_SAME_CRYSTAL_HZ = 2e3
_SAME_CHANNEL = 0.7
_MOST_SENDERS = 16


@dataclass(eq=False)
class _Sender:
    offset_hz: float
    response: ComplexArray
    packets: int = 0


class Senders:
    """Another sender has another crystal and another channel. The user is the busiest in the first packets."""

    def __init__(self, head: list[Reception], subcarriers: Subcarriers) -> None:
        self._subcarriers, self._known = subcarriers, list[_Sender]()
        offsets_hz = [each.offset_hz for each in head if each.offset_hz is not None]
        jitter_hz = np.quantile(abs(np.diff(offsets_hz)), 0.2) if len(offsets_hz) > 8 else 0
        self._same_hz = max(_SAME_CRYSTAL_HZ, 10 * float(jitter_hz))
        senders = [self._sender_of(each) for each in head]
        self._user = max(self._known, key=lambda each: each.packets, default=None)
        for sender, reception in reversed(list(zip(senders, head, strict=True))):  # they are heard again from the start
            self._remember(sender, reception)

    def _sender_of(self, reception: Reception) -> _Sender | None:
        offset_hz, response = reception.offset_hz, reception.response
        if offset_hz is None or response is None:
            return None
        for sender in sorted(self._known, key=lambda each: abs(each.offset_hz - offset_hz)):
            if (
                abs(sender.offset_hz - offset_hz) < self._same_hz
                or likeness(self._subcarriers, sender.response, response) > _SAME_CHANNEL
            ):
                break
        else:
            self._known = sorted(self._known, key=lambda each: -each.packets)[:_MOST_SENDERS]
            self._known.append(sender := _Sender(offset_hz, response))
        sender.packets += 1
        self._remember(sender, reception)
        return sender

    @staticmethod
    def _remember(sender: _Sender | None, reception: Reception) -> None:
        if sender and reception.offset_hz is not None and reception.response is not None:
            sender.offset_hz, sender.response = reception.offset_hz, reception.response

    def is_users(self, reception: Reception) -> bool:
        sender = self._sender_of(reception)
        self._user = self._user or sender
        return sender is self._user
