"""A training signal as every element received it, before any beam is formed."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray
from drivers.waveform.subcarriers import Subcarriers


@dataclass(frozen=True, eq=False)
class Reception:
    start: int  # on the air clock
    response: ComplexArray | None  # (users, subcarriers, elements); None where nothing usable was heard
    clipped: bool = False
    missed: int = 0
    notes: tuple[str, ...] = ()
    offset_hz: float | None = None  # of the sender's crystal, where samples show it


def likeness(subcarriers: Subcarriers, first: ComplexArray, second: ComplexArray) -> float:
    """Return the share of a response's power that another explains, given one gain, phase and delay."""
    cross = np.vecdot(first[0].astype(complex), second[0])
    match = np.vdot(subcarriers.turns(subcarriers.best_delay(cross[None])), cross)
    return float(abs(match) ** 2 / max(float(np.linalg.norm(first[0])) * float(np.linalg.norm(second[0])), 1e-150) ** 2)
