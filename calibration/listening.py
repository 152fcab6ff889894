"""Hearing one source's amplitude on each chain, whatever the capture's timing and the delays between chains."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.clipping import ClippingCount
from drivers.frontend import FrontEnd, Schedule
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.pilot_fit import fit_pilots
from drivers.waveform.pilots import Pilots
from drivers.waveform.pulse import raised_cosine
from drivers.waveform.subcarriers import Subcarriers

_DWELL = 2016  # symbols
_FEWEST_CAPTURES = 16
_REACH = 5  # symbols either side in which a chain's pulse is sought


@dataclass(frozen=True, eq=False)
class Heard:
    pulses: ComplexArray  # (lags, chains): the pilot's response around its nominal place
    noise: ComplexArray  # (chains, chains), of one lag
    noise_gain: float  # that noise over the chains' own
    weights: ComplexArray  # as applied
    found: bool


class Listener:
    def __init__(self, front_end: FrontEnd, pilots: Pilots | None) -> None:
        """Without pilots, each frame brings a reference signal or a sounding."""
        self._front_end, self._pilots, self.capabilities = front_end, pilots, front_end.capabilities
        self.chains = self.capabilities.elements if self.capabilities.digital else self.capabilities.chains
        self.dwell = min(_DWELL, self.capabilities.longest_dwell or _DWELL)
        offsets_hz = self.capabilities.subcarriers_hz
        self._subcarriers = None if offsets_hz is None else Subcarriers(offsets_hz, self.capabilities.delay_span_s)
        if self._subcarriers:
            self.dwell = self.capabilities.shortest_dwell
        elif length := self.capabilities.length:  # a recording must last for all that is to be heard
            self.dwell = min(self.dwell, length // _FEWEST_CAPTURES)
            needed = max(self.capabilities.shortest_dwell, 63)
            require(
                self.dwell >= needed,
                f"There are {length} symbols, and calibrating needs {_FEWEST_CAPTURES * needed}. Record for longer.",
            )
        self._grid = np.arange(-_REACH + 1, _REACH - 1, 0.005)
        self._shapes = raised_cosine(np.arange(-_REACH, _REACH + 1) - self._grid[:, None], self.capabilities.rolloff)
        self._shapes_norm = np.sum(self._shapes**2, axis=1)
        self.delays = np.zeros(self.chains)
        self._clipping = ClippingCount(self.capabilities)

    def hear(self, weights: ComplexArray) -> Heard | None:
        """Listen through weights (elements, chains). Returns None for a frame that was cut short or spoilt."""
        frame = self._front_end.capture(Schedule(weights[None], self.dwell, self.dwell))
        self._clipping.add(frame)
        self._clipping.refuse_too_many()
        if frame.clipped or len(frame.samples) < self.dwell or not np.isfinite(frame.samples).all():
            return None
        if self._subcarriers:  # the first user's strongest path
            frame = replace(frame, samples=frame.samples[: len(self._subcarriers)])
            frame = replace(frame, reference=self._subcarriers.turns(self._subcarriers.best_delay(frame.samples.T)))
        if self._pilots is None:
            assert frame.reference is not None
            known = np.outer(frame.reference, np.arange(-_REACH, _REACH + 1) == 0).astype(complex)
        else:
            known = self._pilots.delayed(frame.start + _REACH, self.dwell, 2 * _REACH + 1, frame.offsets).reshape(
                self.dwell, -1
            )
        fit = fit_pilots(known, frame.samples)
        gain = float(fit.variances[_REACH])
        return Heard(fit.values, gain * fit.residuals / len(known), gain, frame.weights[0], frame.pilot_found)

    def find_delays(self, heard: list[Heard]) -> None:
        """Each capture has its own timing, but the differences between its chains stay."""
        scores = np.array(
            [
                abs(self._shapes @ each.pulses) ** 2
                / self._shapes_norm[:, None]
                / each.noise.diagonal().real.clip(1e-300)
                for each in heard
            ]
        )
        places, strengths = self._grid[scores.argmax(axis=1)], scores.max(axis=1)
        anchor = int(strengths.sum(axis=0).argmax())
        for chain in range(self.chains):
            weights = 1 / (1 / strengths[:, chain].clip(1e-9) + 1 / strengths[:, anchor].clip(1e-9))
            apart, sure = places[:, chain] - places[:, anchor], weights > 20
            self.delays[chain] = _significant_mean(apart[sure], weights[sure])
        self.delays -= self.delays[0]

    def amplitudes(self, heard: Heard) -> ComplexArray:
        if (self.capabilities.contiguous or self._pilots is None) and not self.delays.any():
            return heard.pulses[_REACH]
        shapes = raised_cosine(
            np.arange(-_REACH, _REACH + 1)[:, None] - self._grid[::4, None, None] - self.delays,
            self.capabilities.rolloff,
        )
        norms = np.sum(shapes**2, axis=1).clip(1e-3)
        matched = np.sum(shapes * heard.pulses, axis=1)
        best = int(np.sum(abs(matched) ** 2 / norms / heard.noise.diagonal().real.clip(1e-300), axis=1).argmax())
        return matched[best] / norms[best]


def _significant_mean(values: RealArray, weights: RealArray) -> float:
    """Return the weighted mean, or 0 where the values' own scatter could explain it."""
    if len(values) < 3:
        return 0.0
    mean = np.average(values, weights=weights)
    error = np.sqrt(np.sum(weights * (values - mean) ** 2) / weights.sum() / (len(values) - 1))
    return float(mean) if abs(mean) > 4 * error else 0.0
