"""I and Q that have changed places, which mirrors the spectrum and every direction."""

import copy

import numpy as np

from drivers.support.errors import require
from drivers.support.numerics import ComplexArray
from drivers.waveform.pilots import Pilots
from drivers.waveform.sync import Receiver

_SYMBOLS = 1008


def swapped(samples: ComplexArray) -> ComplexArray:
    return 1j * samples.conj()


def _found(receiver: Receiver, head: ComplexArray) -> float:
    count = min(_SYMBOLS, int(len(head) / receiver.waveform.samples_per_symbol / 1.2) - 30)
    if count < receiver.shortest_capture:
        return 0.0
    trial = copy.deepcopy(receiver)
    trial.receive(head[len(head) - receiver.samples_needed(count) :].T, count)
    return trial.strength


def pilots_share(pilots: Pilots, taps: int, head: ComplexArray) -> float:
    """Return the power that the pilots explain, beyond chance, in stretches over which the channel may hold still."""
    size = min(252, len(head))
    count = len(head) // size * size
    sent = pilots.delayed(0, count, taps).reshape(count // size, size, -1)
    power = np.mean(abs(sent.conj().swapaxes(1, 2) @ head[:count].reshape(len(sent), size, -1)) ** 2) / size
    return max(float(power / (np.mean(abs(head) ** 2) + 1e-300)) - 3, 0.0)


def refuse_swapped(
    head: ComplexArray, receiver: Receiver | None, pilots: list[Pilots], taps: int, swap_iq: bool
) -> None:
    """Raise InputError if the pilot shows only with I and Q the other way round. A real pilot at DC shows both ways."""
    head = np.nan_to_num(head, nan=0, posinf=0, neginf=0).astype(complex)
    if receiver:
        head = head - head.mean(axis=0)
        mirrored = _found(receiver, swapped(head))
        upright = _found(receiver, head) if mirrored else 0
    else:
        upright, mirrored = (pilots_share(pilots[0], taps, each) if pilots else 0 for each in (head, swapped(head)))
    require(
        mirrored <= 3 * upright,
        "the pilot is there with I and Q swapped, which mirrors the spectrum. "
        f"Set frontend.swap_iq = {str(not swap_iq).lower()}.",
    )
