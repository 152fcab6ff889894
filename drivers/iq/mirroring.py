"""I and Q that have changed places, which mirrors the spectrum and every direction."""

import copy
from collections.abc import Iterable

import numpy as np

from drivers.iq.faults import named, odd_ones_out
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, IntArray
from drivers.waveform.code_phase import code_phase
from drivers.waveform.pilots import Pilots
from drivers.waveform.sync import Receiver

_SYMBOLS = 1008
_STRETCH = 2048  # samples
_CLEAR = 0.25  # the coherence below which nothing can be told


def swapped(samples: ComplexArray, channels: list[int] | None = None) -> ComplexArray:
    """Swap I and Q on some channels, or on all."""
    if channels is None:
        return 1j * samples.conj()
    return np.where(np.isin(np.arange(samples.shape[1]), channels), 1j * samples.conj(), samples)


def swapped_channels(swap_iq: bool | list[int], count: int) -> list[int]:
    channels = list(range(count)) if swap_iq is True else swap_iq or []
    require(max(channels, default=0) < count, f"frontend.swap_iq is {swap_iq}, but the channels are 0 to {count - 1}.")
    return channels


def _toggled(swap_iq: bool | list[int], channels: Iterable[int], count: int) -> str:
    """Return the value of frontend.swap_iq that also swaps these channels."""
    wanted = sorted({*swapped_channels(swap_iq, count)} ^ {*map(int, channels)})
    return "true" if len(wanted) == count else str(wanted) if wanted else "false"


def mirrored_channels(head: ComplexArray) -> IntArray:
    """Return the channels that match the others' conjugates clearly better than the others themselves."""
    head = np.nan_to_num(head, nan=0, posinf=0, neginf=0).astype(complex)
    head = head - head.mean(axis=0)
    head /= np.linalg.norm(head, axis=0) + 1e-150
    for anchor in head.T[:2]:  # the first may be dead
        # A source that moves turns the channels against each other, so they are matched stretch by stretch.
        stretches = np.array_split(np.arange(len(head)), max(len(head) // _STRETCH, 1))
        plain, mirrored = sum(abs(anchor[own].conj() @ head[own]) for own in stretches), abs(anchor @ head)
        if (group := mirrored > np.maximum(2 * plain, _CLEAR)).any():
            return odd_ones_out(group)
    return np.zeros(0, int)


def describe_mirrored(channels: IntArray, swap_iq: bool | list[int], count: int) -> str:
    others = np.delete(np.arange(count), channels)
    return (
        f"I and Q are swapped on {named(channels)}, against the others. Set frontend.swap_iq = "
        f"{_toggled(swap_iq, channels, count)}, or {_toggled(swap_iq, others, count)} if directions then come "
        "out mirrored."
    )


def _found(receiver: Receiver, head: ComplexArray) -> float:
    count = min(_SYMBOLS, int(len(head) / receiver.waveform.samples_per_symbol / 1.2) - 30)
    if count < receiver.shortest_capture:
        return 0.0
    trial = copy.deepcopy(receiver)
    trial.receive(head[len(head) - receiver.samples_needed(count) :].T, count)
    return trial.strength


def _caught(pilots: Pilots, taps: int, head: ComplexArray) -> float:
    return (code_phase(pilots, taps, head) or (0, 0.0))[1]


def refuse_swapped(
    head: ComplexArray, receiver: Receiver | None, pilots: list[Pilots], taps: int, swap_iq: bool | list[int]
) -> None:
    """Raise InputError if the pilot shows only with I and Q the other way round. A real pilot at DC shows both ways."""
    head = np.nan_to_num(head, nan=0, posinf=0, neginf=0).astype(complex)
    if receiver:
        head = head - head.mean(axis=0)
        mirrored = _found(receiver, swapped(head))
        upright = _found(receiver, head) if mirrored else 0
    else:
        upright, mirrored = (_caught(pilots[0], taps, each) if pilots else 0 for each in (head, swapped(head)))
    require(
        mirrored <= 3 * upright,
        "the pilot is there with I and Q swapped, which mirrors the spectrum. "
        f"Set frontend.swap_iq = {_toggled(swap_iq, range(head.shape[1]), head.shape[1])}.",
    )
