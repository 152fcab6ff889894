"""A front end made of a radio that takes separate captures and the receive chain that aligns them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drivers.array.weights import apply_weights
from drivers.frontend import Capabilities, Frame, Schedule
from drivers.support.numerics import ComplexArray, RealArray, adjoint
from drivers.waveform.matched import MARGIN
from drivers.waveform.ofdm.receiver import OfdmReceiver
from drivers.waveform.pilotless import PilotlessReceiver
from drivers.waveform.sync import Receiver


@dataclass(frozen=True, eq=False)
class Capture:
    samples: ComplexArray  # (channels, samples)
    time: float  # of the first sample, in symbols
    clipped: bool = False
    overflow: bool = False
    missed: int = 0
    notes: tuple[str, ...] = ()


class Radio(Protocol):
    def acquire(self, weights: ComplexArray, samples: int, idle: int = 0) -> Capture:
        """Wait `idle` symbols, apply weights (elements, chains) unless digital, and take fresh samples."""

    def close(self) -> None: ...


AnyReceiver = Receiver | PilotlessReceiver | OfdmReceiver


class CapturingFrontEnd:
    def __init__(self, radio: Radio, receiver: AnyReceiver, capabilities: Capabilities) -> None:
        self.capabilities, self.radio, self.receiver = capabilities, radio, receiver
        self.true_channels = getattr(radio, "true_channels", None)
        self.true_directions = getattr(radio, "true_directions", None)
        self.true_interference = getattr(radio, "true_interference", None)
        self._sequence = self._end = 0

    def compensate_delays(self, chain_delays: RealArray) -> None:
        self.receiver.delays = chain_delays if chain_delays.any() else None

    def note_response(self, response: ComplexArray) -> None:
        """Take note of the elements' calibrated gains."""
        if isinstance(self.receiver, PilotlessReceiver):
            self.receiver.response = response

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        weights, period = self.capabilities.limits.realise(schedule.weights[:1]), self.receiver.period
        taken = self.radio.acquire(weights[0], self.receiver.samples_needed(schedule.symbols), schedule.idle)
        if isinstance(self.receiver, PilotlessReceiver) and not self.capabilities.digital:
            after = self.capabilities.chain_noise * np.eye(weights.shape[2])
            self.receiver.noise_shape = adjoint(weights[0]) @ weights[0] + after
        aligned, raw = self.receiver.receive(taken.samples, schedule.symbols), taken.samples.T
        if go_on := getattr(self.radio, "go_on_from", None):  # a stream, whose samples are all counted
            used = schedule.symbols if aligned.next_start is None else aligned.next_start
            go_on(used)
            raw = raw[: round(used * self.receiver.waveform.samples_per_symbol)]
            if aligned.found and aligned.reference is None:
                self.receiver.clock.note_timing(taken.time + aligned.middle, aligned.variance)
        # The clock places the frame roughly; the pilot places it within their period.
        start = max(round(taken.time) + MARGIN * (aligned.reference is None) - period // 2, self._end)
        start += (aligned.code_phase - start) % period * (aligned.found or not go_on)
        self._sequence, self._end = self._sequence + 1, start + schedule.symbols
        if isinstance(self.receiver, OfdmReceiver):
            aligned = replace(aligned, reference=None, frequencies=None)
        samples, digital = np.ascontiguousarray(aligned.samples, np.complex64), self.capabilities.digital
        reference = None if aligned.reference is None else self.capabilities.pilot_amplitude * aligned.reference
        return Frame(
            sequence=self._sequence - 1,
            start=start,
            samples=apply_weights(samples, weights, schedule.block) if digital else samples,
            weights=weights,
            block=schedule.block,
            continuous=False,
            pilot_found=aligned.found,
            clipped=taken.clipped,
            overflow=taken.overflow,
            missed=taken.missed,
            notes=taken.notes + aligned.notes,
            reference=None if reference is None else reference.astype(np.complex64),
            clock_offset_ppm=self.receiver.clock.ppm,
            offsets=None if aligned.frequencies is None else aligned.frequencies - aligned.frequencies.mean(),
            elements=samples if digital and schedule.keep_elements else None,
            raw=raw.astype(np.complex64) if digital and schedule.keep_raw else None,
        )

    def close(self) -> None:
        self.radio.close()


def for_captures(capabilities: Capabilities, receiver: AnyReceiver) -> Capabilities:
    if isinstance(receiver, OfdmReceiver):
        own = receiver.subcarriers
        return capabilities.of_soundings(own.offsets_hz, own.span_s, receiver.users, coherent=False)
    return replace(
        capabilities,
        contiguous=False,
        samples_per_symbol=float(receiver.waveform.samples_per_symbol),
        shortest_dwell=receiver.shortest_capture,
        rolloff=receiver.waveform.rolloff,
    )
