"""The interface between an array and everything that uses one."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.support.errors import InputError
from drivers.support.limits import MAX_FRAME_SYMBOLS, MAX_MESSAGE_BYTES, check_sounding
from drivers.support.numerics import ComplexArray, RealArray

CHIP_SYNC = "chip synchronisation"  # a setting under whose other values no calibration holds


@dataclass(frozen=True, eq=False, kw_only=True)
class Capabilities:
    """What a front end is and what it can do."""

    elements: int
    chains: int
    geometry: Geometry | None = None
    limits: WeightLimits = field(default_factory=WeightLimits)
    digital: bool = False  # every element is digitised, so any number of beams can be formed
    contiguous: bool = True  # False: each block is a capture of its own, with its own timing and phase
    shortest_dwell: int = 1  # symbols
    longest_dwell: int | None = None  # symbols, where the radio cannot store more of one capture
    pilot_amplitude: float = 1.0
    pilots_digest: str | None = None  # of the pilots that it sends or searches for
    chain_noise: float = 0.0  # power added after the combiner
    rolloff: float = 0.0  # of the pulse behind the symbols
    samples_per_symbol: float = 1.0  # before the receive chain
    symbol_rate_hz: float | None = None
    real_time: bool = False  # the air does not wait for the controller
    transmits: bool = False  # it has a transmitter of its own, which a schedule can mute
    length: int | None = None  # symbols, for a trace or a recording
    uncalibrated: bool = False  # its elements' phases are known to need a calibration, without which bearings are off
    started_utc: str | None = None  # when a recording's first sample was taken, in ISO 8601
    settings: dict[str, str | float] = field(default_factory=dict)  # those on which a calibration depends
    warnings: tuple[str, ...] = ()
    # A front end that has subcarriers gives soundings. A frame is then one, with a row for each user and subcarrier.
    subcarriers_hz: RealArray | None = None  # offsets from the carrier
    delay_span_s: float | None = None  # each user's share of the delays, where users share the subcarriers
    coherent: bool = False  # the soundings have a common gain, phase and timing

    @property
    def keeps_phase(self) -> bool:
        """Whether the channel's own phase can be known from one frame to the next."""
        return self.contiguous or self.coherent

    def of_soundings(self, subcarriers_hz: RealArray, span_s: float, users: int, coherent: bool) -> "Capabilities":
        """Return those of the same array when it gives soundings."""
        check_sounding(users, len(subcarriers_hz), self.elements)
        rows = users * len(subcarriers_hz)
        sounded = replace(self, subcarriers_hz=subcarriers_hz, delay_span_s=span_s, coherent=coherent)
        return replace(sounded, contiguous=False, shortest_dwell=rows, longest_dwell=rows)

    def check(self, schedule: "Schedule") -> None:
        """Raise InputError unless this front end can carry the schedule out."""
        shape = schedule.weights.shape
        most = self.elements if self.digital else self.chains
        fewest = 1 if self.limits.chain_of_element is None else self.chains
        if len(shape) != 3 or shape[0] < 1 or shape[1] != self.elements or not fewest <= shape[2] <= most:
            raise InputError(
                f"The weights are shaped {shape}, but this front end takes (sets, {self.elements}, {self.chains})."
            )
        if not np.isfinite(schedule.weights).all():
            raise InputError("The weights hold NaN or infinity.")
        width = shape[2] + (self.elements if schedule.keep_elements else 0)
        width += round(self.elements * self.samples_per_symbol) if schedule.keep_raw else 0
        longest = min(MAX_FRAME_SYMBOLS, MAX_MESSAGE_BYTES // (16 * width))
        if not 1 <= schedule.symbols <= longest or schedule.idle < 0:
            raise InputError(f"A frame must have 1 to {longest} symbols, not {schedule.symbols}.")
        if not self.shortest_dwell <= schedule.block <= MAX_FRAME_SYMBOLS:
            raise InputError(
                f"This front end holds a beam for {self.shortest_dwell} symbols or more, not {schedule.block}."
            )
        if schedule.block > (self.longest_dwell or schedule.block):
            raise InputError(
                f"This front end stores at most {self.longest_dwell} symbols of a capture, not {schedule.block}. "
                "Lower tracker.block."
            )
        if not self.contiguous and schedule.symbols != schedule.block:
            raise InputError("This front end takes one capture at a time, so a schedule must be exactly one block.")


@dataclass(frozen=True, eq=False)
class Schedule:
    """A request for one frame. Each set of weights is held for `block` symbols, and the sets repeat."""

    weights: ComplexArray  # (sets, elements, chains)
    block: int
    symbols: int
    idle: int = 0  # symbols to let pass first
    keep_elements: bool = False  # ask a digital front end for its elements' samples too
    muted: bool = False  # silence the front end's own transmitter, until a schedule without this comes
    keep_raw: bool = False  # ask a digital front end that takes captures for them as they were sampled


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """Symbol-rate samples, and all that is needed to use them. It may be shorter than was asked for."""

    sequence: int  # counts the frames from 0, so a missing number is a lost one
    start: int  # the first symbol's time on the air clock
    samples: ComplexArray  # (symbols, chains): Sᴴr. A sounding has a row for each user and subcarrier instead
    weights: ComplexArray  # (sets, elements, chains), as really applied
    block: int  # the symbols for which each set of weights was held. The sets repeat
    continuous: bool = True  # timing and phase carry on from the frame before
    pilot_found: bool = True  # False: nobody was heard, and the tracker predicts across the frame
    clipped: bool = False  # a converter reached its full scale
    overflow: bool = False  # the radio lost samples within the frame
    missed: int = 0  # symbols that the source lost just before this frame
    notes: tuple[str, ...] = ()  # warnings about the source, each given once
    clock_offset_ppm: float | None = None  # of the transmitter, as far as it is known by now
    origin: int = 0  # the air time at which the node that took it began, and with it the pilots
    offsets: RealArray | None = None  # each user's remaining frequency offset, in cycles a symbol
    reference: ComplexArray | None = None  # (symbols,), the known signal where it is received
    elements: ComplexArray | None = None  # (symbols, elements), on request
    raw: ComplexArray | None = None  # (samples, elements) before the receive chain, on request
    by_hand: bool = False  # its beams were steered at the console, so the tracker leaves it out
    probe: str | None = None  # no tracker sees it: its weights are "random", or the "data" beams of the prediction

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


class FrontEnd(Protocol):
    """An open array. Whoever opens one closes it."""

    @property
    def capabilities(self) -> Capabilities: ...

    def capture(self, schedule: Schedule) -> Frame:
        """Apply the weights and return the next frame. Raises RadioError, or EndOfStream when nothing is left."""

    def close(self) -> None:
        """Stop transmitting and let the hardware go. Safe to call twice."""
