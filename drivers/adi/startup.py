"""The start-up check over the air: the noise floor, the spectrum's sign and the weights' sign."""

from dataclasses import dataclass

import numpy as np

from drivers.adi.radio import KitRadio
from drivers.errors import RadioError
from drivers.numerics import ComplexArray, RealArray
from drivers.waveform.pilots import Pilots
from drivers.waveform.pulse import Waveform
from drivers.waveform.sync import Receiver

_FLOOR_SAMPLES = 1 << 16
_PROBE_SYMBOLS = 2016
_TRIES = 8


@dataclass(frozen=True)
class StartupResult:
    noise_rms_counts: float  # one element's, after the matched filter
    chain_noise: float  # added after the combiner, relative to that
    mirrored: bool
    warnings: tuple[str, ...]


def noise_density(samples: ComplexArray, waveform: Waveform) -> RealArray:
    """Return each channel's noise after the matched filter, read off the quiet part of its spectrum.

    An interferer cannot be switched off, so bins that stand out are dropped, as are DC and the filters' skirts.
    """
    size = 16 * waveform.samples_per_symbol
    window = np.blackman(size)
    segments = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, :: size // 2]
    density = np.mean(abs(np.fft.fft(segments * window)) ** 2, axis=1) / np.sum(window**2)
    frequencies = np.fft.fftfreq(size, 1 / waveform.samples_per_symbol)
    usable = density[:, (abs(frequencies) > 0.2) & (abs(frequencies) < 0.35 * waveform.samples_per_symbol)]
    spread = 1 + 6 / np.sqrt(segments.shape[1])
    return (
        np.array([row[row <= spread * np.quantile(row, 0.25)].mean() for row in usable]) / waveform.samples_per_symbol
    )


class StartupCheck:
    def __init__(self, radio: KitRadio, receiver: Receiver, pilots: Pilots, taps: int) -> None:
        self._radio, self._receiver, self._pilots, self._taps = radio, receiver, pilots, taps
        kit = radio.settings.kit
        self._analog = bool(kit.chips)
        self.all_on = kit.limits().connections(kit.elements, kit.chains).astype(complex)

    def run(self) -> StartupResult:
        """Measure, and set the radio so that it delivers the RF envelope with one element's noise at 1."""
        radio, warnings = self._radio, []
        loud, clipped = self.noise(self.all_on)
        quiet = self.noise(0 * self.all_on)[0] if self._analog else 0 * loud
        per_element = float(np.sum(loud - quiet)) / len(self.all_on)
        if per_element <= 0.02 * quiet.mean():
            if not loud.any():
                raise RadioError("The receiver delivers only zeros. Raise frontend.gain_db, and check the kit's power.")
            per_element = 0.02 * float(quiet.mean())
            warnings.append(
                "The elements' noise is hidden under the receiver's own. Raise frontend.gain_db, or check the LO."
            )
        if clipped:
            warnings.append("The receiver clipped while the noise floor was measured. Lower frontend.gain_db.")
        radio.counts_per_unit = float(np.sqrt(per_element))
        if radio.transmitter:
            radio.transmitter.start()
        self._find_signs()
        return StartupResult(radio.counts_per_unit, float(quiet.mean()) / per_element, radio.mirrored, tuple(warnings))

    def noise(self, weights: ComplexArray) -> tuple[RealArray, bool]:
        capture = self._radio.acquire(weights, _FLOOR_SAMPLES)
        return noise_density(capture.samples, self._receiver.waveform), capture.clipped

    def power(self, weights: ComplexArray) -> RealArray:
        return self._radio.acquire(weights, _FLOOR_SAMPLES // 8).samples.var(axis=1)

    def pilot_gains(self, weights: ComplexArray, conjugate: bool = False) -> ComplexArray | None:
        """Return the pilot's gain (users × taps, chains) through the weights, or None if it is not heard."""
        samples = self._radio.acquire(weights, self._receiver.samples_needed(_PROBE_SYMBOLS)).samples
        aligned = self._receiver.receive(samples.conj() if conjugate else samples, _PROBE_SYMBOLS)
        if aligned.frequencies is None:
            return None
        offsets = aligned.frequencies - aligned.frequencies.mean()
        known = self._pilots.is_pilot(aligned.code_phase, _PROBE_SYMBOLS, self._taps)
        regressors = self._pilots.delayed(aligned.code_phase, _PROBE_SYMBOLS, self._taps, offsets)[known]
        return np.linalg.lstsq(regressors.reshape(len(regressors), -1), aligned.samples[known])[0]

    def _find_signs(self) -> None:
        """The two signs are separate facts: a pilot mirrored twice arrives upright while the weights still do not."""
        radio, random = self._radio, np.random.default_rng(0)
        heard, votes, conjugate = False, 0.0, False
        for attempt in range(_TRIES):
            weights = self.all_on * np.exp(
                0.5j * np.pi * random.integers(4, size=(len(self.all_on), 1)) * (attempt > 0)
            )
            choices = (conjugate,) if heard else (False, True)
            for conjugate in choices:
                if (before := self.pilot_gains(weights, conjugate)) is not None:
                    heard = True
                    votes += self._phase_step(weights, before, conjugate) if self._analog else (-2 if conjugate else 2)
                    break
            if abs(votes) >= 1.5:
                break
        if not heard:
            source = (
                "the antenna and transmitter.gain_db"
                if radio.transmitter
                else "that a transmitter is on: this experiment has no [transmitter] table"
            )
            raise RadioError(f"No pilot was heard. Check {source}, the carrier, and waveform.search_hz.")
        if abs(votes) < 1.5:
            raise RadioError(
                "Stepping one subarray's phase did not turn its chain. "
                "Run `testbed doctor`, and check frontend.chain_map."
            )
        radio.mirrored = conjugate != (votes < 0)
        if votes < 0:
            if not radio.transmitter:
                raise RadioError(
                    "The pilot is on the air with its spectrum turned over. Change transmitter.side where it is sent."
                )
            radio.transmitter.start(flip=True)

    def _phase_step(self, weights: ComplexArray, before: ComplexArray, conjugate: bool) -> float:
        """Advance the first chain by 90°. Returns +1 if it leads the others by that, −1 if it lags, else 0."""
        stepped = weights.copy()
        stepped[:, 0] *= -1j
        if (after := self.pilot_gains(stepped, conjugate)) is None:
            return 0
        # Products of two chains within one capture are free of its unknown phase, delay and tap order.
        turn = np.vdot(before[:, 0] @ before[:, 1:].conj(), after[:, 0] @ after[:, 1:].conj())
        return float(np.sign(turn.imag)) if abs(turn.imag) > 2 * abs(turn.real) else 0
