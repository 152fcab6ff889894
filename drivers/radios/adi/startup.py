"""The start-up check over the air: the noise floor, the spectrum's sign and the weights' sign."""

from dataclasses import dataclass

import numpy as np

from drivers.iq.capturing import AnyReceiver
from drivers.radios.adi.radio import KitRadio
from drivers.support.errors import RadioError
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.pilot_fit import fit_pilots
from drivers.waveform.pilotless import PilotlessReceiver
from drivers.waveform.pilots import Pilots
from drivers.waveform.pulse import Waveform

_FLOOR_SAMPLES = 1 << 16
_BRIEF_SAMPLES, _MOST_STALE = 2048, 4
_PROBE_SYMBOLS = 2016
_TRIES = 12
_FADE_S = 0.2  # between later tries, to let a fade pass
_GAIN_ADVICE = {  # by whether the kit has a gain to set
    True: ("Raise frontend.gain_db", "Lower frontend.gain_db"),
    False: ("Check the converter board and its cables", "Weaken the signals on the air"),
}
_SURE = 3.5  # standard errors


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
    per_symbol = 4 if waveform.samples_per_symbol == 1 else waveform.samples_per_symbol  # sets the resolution
    size = round(16 * per_symbol)
    window = np.blackman(size)
    segments = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, :: size // 2]
    density = np.mean(abs(np.fft.fft(segments * window)) ** 2, axis=1) / np.sum(window**2)
    frequencies = np.fft.fftfreq(size, 1 / per_symbol)
    usable = density[:, (abs(frequencies) > 0.2) & (abs(frequencies) < 0.35 * per_symbol)]
    spread = 1 + 6 / np.sqrt(segments.shape[1])
    return (
        np.array([row[row <= spread * np.quantile(row, 0.25)].mean() for row in usable]) / waveform.samples_per_symbol
    )


class StartupCheck:
    def __init__(self, radio: KitRadio, receiver: AnyReceiver, pilots: Pilots, taps: int, longest: int | None) -> None:
        """`longest` is the most symbols that one capture can hold."""
        self._probe_symbols = min(_PROBE_SYMBOLS, longest or _PROBE_SYMBOLS)
        self._radio, self._receiver, self._pilots, self._taps = radio, receiver, pilots, taps
        kit = radio.settings.kit
        self._analog = bool(kit.chips)
        self.all_on = kit.limits().connections(kit.elements, kit.chains).astype(complex)

    def run(self) -> StartupResult:
        """Measure, and set the radio so that it delivers the RF envelope with one element's noise at 1."""
        radio, warnings = self._radio, []
        radio.stale_reads = self._stale_reads() if self._analog else 0
        radio.watches_overflow = not all(radio.acquire(self.all_on, _BRIEF_SAMPLES).overflow for _ in range(3))
        if radio.chips_guessed:
            warnings.append(
                "The beamformer chips have no labels, so they were taken in the order of their bus. "
                "Check them with `testbed doctor`."
            )
        raise_gain, lower_gain = _GAIN_ADVICE[radio.settings.kit.has_gain]
        loud, clipped = self.noise(self.all_on)
        quiet = self.noise(0 * self.all_on)[0] if self._analog else 0 * loud
        per_element = float(np.sum(loud - quiet)) / len(self.all_on)
        if per_element <= 0.02 * quiet.mean():
            if not loud.any():
                raise RadioError(f"The receiver delivers only zeros. {raise_gain}, and check the kit's power.")
            per_element = 0.02 * float(quiet.mean())
            warnings.append(f"The elements' noise is hidden under the receiver's own. {raise_gain}, or check the LO.")
        if clipped:
            warnings.append(f"The receiver clipped while the noise floor was measured. {lower_gain}.")
        radio.counts_per_unit = float(np.sqrt(per_element))
        if radio.transmitter:
            radio.transmitter.start()
            radio.measure_leak(0 * self.all_on, _FLOOR_SAMPLES)
        self._find_signs()
        return StartupResult(radio.counts_per_unit, float(quiet.mean()) / per_element, radio.mirrored, tuple(warnings))

    def _stale_reads(self) -> int:
        """Switch the elements off and on, and count the reads that still show the state before, even at their start."""
        self._radio.stale_reads, stale = 0, 0

        def levels(weights: ComplexArray) -> list[RealArray]:
            reads = (self._radio.acquire(weights, _BRIEF_SAMPLES).samples for _ in range(2 + _MOST_STALE))
            # Below a count, the variance only tells how often the last bit flickered.
            return [np.log1p([np.var(each[:, :512], axis=1).sum(), each.var(axis=1).sum()]) for each in reads]

        on, off = np.array(levels(self.all_on))[-1, 1], np.array(levels(0 * self.all_on))
        if on - off[-1, 1] < np.log(2):
            return 1  # it cannot be told
        # A beam that is late to go off shows against the quiet, which is why that side has the tight limit.
        again = np.array(levels(self.all_on))
        for wrong in (off.max(axis=1) > off[-1, 1] + 0.35, again.min(axis=1) < (on + off[-1, 1]) / 2):
            stale = max(stale, int(np.flatnonzero(wrong).max(initial=-1)) + 1)
        return min(stale, _MOST_STALE)

    def noise(self, weights: ComplexArray) -> tuple[RealArray, bool]:
        capture = self._radio.acquire(weights, _FLOOR_SAMPLES)
        return noise_density(capture.samples, self._receiver.waveform), capture.clipped

    def power(self, weights: ComplexArray) -> RealArray:
        return self._radio.acquire(weights, _FLOOR_SAMPLES // 8).samples.var(axis=1)

    def _fit_pilot(self, weights: ComplexArray, conjugate: bool) -> tuple[ComplexArray, RealArray] | None:
        """Return the pilot's gain (users × taps, chains) and its variance on each chain, or None if it is unheard."""
        count = self._probe_symbols
        samples = self._radio.acquire(weights, self._receiver.samples_needed(count)).samples
        aligned = self._receiver.receive(samples.conj() if conjugate else samples, count)
        if aligned.frequencies is None:
            return None
        offsets = aligned.frequencies - aligned.frequencies.mean()
        known = self._pilots.is_pilot(aligned.code_phase, len(aligned.samples), self._taps)
        regressors = aligned.reference
        if regressors is None:
            regressors = self._pilots.delayed(aligned.code_phase, count, self._taps, offsets)[known]
        fit = fit_pilots(regressors.reshape(len(regressors), -1), aligned.samples[known])
        return fit.values, np.var(fit.rest, axis=0) / len(regressors) + 1e-30

    def pilot_gains(self, weights: ComplexArray, conjugate: bool = False) -> ComplexArray | None:
        """Return the pilot's gain in units of its own standard error, or None if it is unheard."""
        fit = self._fit_pilot(weights, conjugate)
        return None if fit is None else fit[0] / np.sqrt(fit[1])

    def pilot_power(self, weights: ComplexArray) -> float:
        fit = self._fit_pilot(weights, False)
        return 0.0 if fit is None else float(np.sum(abs(fit[0]) ** 2))

    def _find_signs(self) -> None:
        """The two signs are separate facts: a pilot mirrored twice arrives upright while the weights still do not."""
        if isinstance(self._receiver, PilotlessReceiver):  # which hears a source either way up
            if all(self.pilot_gains(weights) is None for weights in self._trial_weights(_TRIES)):
                raise RadioError(
                    "No source was heard at the carrier. Check that it is on; frontend.search_carrier seeks a tone."
                )
            self._radio.mirrored = self._analog and self._weights_turn_backward(False)
            self._receiver.lock = None
            return
        radio, conjugate = self._radio, self._pilot_is_mirrored()
        turned_over = self._weights_turn_backward(conjugate) if self._analog else conjugate
        radio.mirrored = conjugate != turned_over
        if turned_over:
            if not radio.transmitter:
                raise RadioError(
                    "The pilot is on the air with its spectrum turned over. Change transmitter.side where it is sent."
                )
            radio.transmitter.start(flip=True)
            radio.measure_leak(0 * self.all_on, _FLOOR_SAMPLES)

    def _trial_weights(self, count: int) -> ComplexArray:
        """Broadside first, then beams of random phases, of which some will miss an interferer."""
        quarters = np.random.default_rng(0).integers(4, size=(count, len(self.all_on), 1))
        quarters[0] = 0
        return self.all_on * 1j**quarters

    def _pilot_is_mirrored(self) -> bool:
        for weights in self._trial_weights(_TRIES):
            offsets: dict[bool, RealArray] = {}
            for conjugate in (False, True):
                self._receiver.lock = None
                self.pilot_gains(weights, conjugate)
                if self._receiver.lock is not None:
                    offsets[conjugate] = self._receiver.lock
            if offsets:  # a wide search may find the mirror image too, but further away
                conjugate = min(offsets, key=lambda each: abs(offsets[each]).max())
                self._receiver.lock = offsets[conjugate]
                return conjugate
        source = (
            "the antenna and transmitter.gain_db"
            if self._radio.transmitter
            else "that a transmitter is on: this experiment has no [transmitter] table"
        )
        reach_hz = (
            self._receiver.search * self._radio.settings.sample_rate_hz / self._receiver.waveform.samples_per_symbol
        )
        raise RadioError(
            f"No pilot was heard within {reach_hz / 1e3:.0f} kHz of its place, as far as that is sampled. "
            f"Check {source}, and the carrier. If the oscillators are further apart, raise waveform.search_hz or "
            "frontend.sample_rate_hz."
        )

    def _weights_turn_backward(self, conjugate: bool) -> bool:
        """Each chain keeps the clearest beam that it has met, until the phase step shows the same sign twice over."""
        best, clearest, votes = self.all_on.copy(), np.zeros(self.all_on.shape[1]), 0
        for attempt, weights in enumerate(self._trial_weights(4 * _TRIES)):
            self._radio.wait(_FADE_S * (attempt >= _TRIES))
            if (gains := self.pilot_gains(weights, conjugate)) is not None:
                clarity = np.sum(abs(gains) ** 2, axis=0)
                best, clearest = np.where(clarity > clearest, weights, best), np.maximum(clarity, clearest)
                votes += self._phase_step(best, conjugate)
            if abs(votes) >= 2:
                return votes < 0
        raise RadioError(
            "Stepping one subarray's phase did not turn its chain. The pilot may be too weak; if not, "
            "run `testbed doctor`, and check frontend.chain_map."
        )

    def _phase_step(self, weights: ComplexArray, conjugate: bool) -> int:
        """Advance the first chain by 90°. Returns +1 if it then leads the others by that, −1 if it lags, else 0."""
        products = []
        for step in (1, -1j):
            gains = self.pilot_gains(weights * np.append(step, np.ones(weights.shape[1] - 1)), conjugate)
            if gains is None:
                return 0
            # Products of two chains within one capture are free of its unknown phase, delay and tap order.
            products.append(gains[:, 0] @ gains[:, 1:].conj())
            if np.linalg.norm(products[-1]) < _SURE * np.linalg.norm(gains):
                return 0
        turn = np.vdot(*products)
        return int(np.sign(turn.imag)) if abs(turn.imag) > 2 * abs(turn.real) else 0
