"""Receivers for an emitter that sends no pilot. Each makes a reference signal from the capture itself.

A sample is a symbol, and a capture's phase is its own. docs/emitters.md says what cannot be known that way.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import fft

from drivers.array.geometry import Geometry
from drivers.array.sources import source_directions
from drivers.array.weights import inverse_response
from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint, complex_normal, oscillator, whitener
from drivers.waveform.clock import ClockOffset
from drivers.waveform.pulse import Waveform
from drivers.waveform.sync import Synchronised

TONE_PLACE = 1 / 8  # cycles a sample: clear of the receiver's own leakage at 0 Hz, and of its filter's edge
_FALSE_ALARM = 1e-6
_NEIGHBOURS = 48  # bins to each side, whose median is the noise that a tone must stand above
_LOCKED_REACH = 0.02  # cycles a sample that a tone may drift between two captures
_AT_DC = "The tone is at 0 Hz, where it cannot be told from the receiver's own leakage. Tune a little off it."
_ELSEWHERE = (
    "The signal was at times so far from the frequency that the array is steered at that its bearing is off. "
    "Give link.band_hz, to say where it is."
)
_STRETCHES = 8  # of a capture, in which a burst or a moving source is about steady
_LEVEL_MEMORY = 32  # captures
_SECOND_SOURCE = 0.02  # of the first eigenvalue
_TWO_WAVES = 0.85  # of each of the two eigenvectors must lie in the span of two plane waves

Band = tuple[float, float]  # in cycles a sample


def sent_without_pilot(kind: str) -> ComplexArray:
    """Return one period (symbols, 1) of what a simulated user or a kit's own transmitter sends."""
    if kind == "tone":
        return oscillator(TONE_PLACE, 8)[:, None]
    return 1j ** np.random.default_rng(0).integers(4, size=(4096, 1))


class PilotlessReceiver(ABC):
    waveform, period, search, shortest_capture = Waveform(1, 0.0, 0.0), 1, 0.5, 128

    def __init__(self, band: Band | None = None) -> None:
        self._band, self._said = band, set[str]()
        self._geometry: Geometry | None = None
        self._steered_at, self._tolerance = 0.0, 1.0
        self.response: ComplexArray | float = 1.0  # the elements' calibrated gains
        self.lock: RealArray | None = None  # a tone's frequency when it was last found
        self.delays: RealArray | None = None
        self.clock = ClockOffset()
        self.noise_shape: ComplexArray | None = None  # what white noise at the elements becomes behind the beams

    def describe_array(self, geometry: Geometry | None, steered_at: float, tolerance: float) -> None:
        """For channels that are the elements themselves. The geometry holds within `tolerance` of one frequency."""
        self._geometry, self._steered_at, self._tolerance = geometry, steered_at, tolerance

    def _once(self, kind: str, note: str) -> tuple[str, ...]:
        new, self._said = kind not in self._said, self._said | {kind}
        return (note,) * new

    def _frequency_notes(self, frequency: float) -> tuple[str, ...]:
        moved = self._geometry and abs(frequency - self._steered_at) > self._tolerance
        return self._once("frequency", _ELSEWHERE) if moved else ()

    def samples_needed(self, symbols: int) -> int:
        return symbols

    def symbols_within(self, samples: int) -> int:
        return samples

    @abstractmethod
    def receive(self, raw: ComplexArray, count: int) -> Synchronised:
        """`raw` is (channels, count)."""


def _inside(frequencies: RealArray, band: Band | None) -> BoolArray:
    """Return which bins of a transform lie in a band, or are the nearest to a very narrow one."""
    low, high = band or (-1, 1)
    return np.asarray(abs(frequencies - (low + high) / 2) <= max((high - low) / 2, 2 / len(frequencies)))


def strongest_tone(samples: ComplexArray, near: float | None = None, band: Band | None = None) -> float | None:
    """Return the frequency of the strongest line in samples (count, channels), in cycles a sample, if there is one."""
    count = len(samples)
    powers = np.sum(abs(fft.fft(samples, 2 * count, axis=0)) ** 2, axis=1)
    frequencies = np.fft.fftfreq(2 * count)
    allowed = _inside(frequencies, band) & (near is None or abs((frequencies - near + 0.5) % 1 - 0.5) < _LOCKED_REACH)
    if not allowed.any():
        return None
    peak = int(np.argmax(powers * allowed))
    around = powers.take(peak + 2 * np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), mode="wrap")
    # An exponential's median is ln 2 of its mean. An interferer makes the channels one, so no more is assumed.
    if powers[peak] * np.log(2) <= 1.5 * np.log(count / _FALSE_ALARM) * np.median(around):
        return None
    frequency, times = float(frequencies[peak]), 2 * np.pi * (np.arange(count) - (count - 1) / 2)
    for _ in range(3):  # Newton's method on the periodogram
        value, slope, bend = (times ** np.arange(3)[:, None] * oscillator(-frequency, count)) @ samples
        step = np.vdot(value, slope).imag / max(np.vdot(value, bend).real - np.vdot(slope, slope).real, 1e-300)
        frequency += float(np.clip(step, -0.25 / count, 0.25 / count))
    return frequency


class ToneReceiver(PilotlessReceiver):
    """The reference is the tone. A line at 0 Hz is taken for the receiver's own, unless there is no other."""

    def receive(self, raw: ComplexArray, count: int) -> Synchronised:
        samples = raw.T.astype(complex)
        centred = samples - samples.mean(axis=0)
        frequency = None if self.lock is None else strongest_tone(centred, float(self.lock[0]), self._band)
        anywhere = strongest_tone(centred, band=self._band)
        # A sidelobe of a tone that has jumped can pass for one near the old place.
        if frequency is None or (anywhere is not None and _power(centred, anywhere) > 100 * _power(centred, frequency)):
            frequency = anywhere
        if frequency is not None and abs(frequency) * count > 2:
            tone, self.lock = oscillator(frequency, count), np.array([frequency])
            leakage = np.linalg.lstsq(np.stack([np.ones(count), tone], axis=1), samples)[0][0]
            notes = self._frequency_notes(frequency)
            return Synchronised(samples - leakage, True, frequencies=self.lock, reference=tone, notes=notes)
        found_off_dc = self.lock is not None and abs(self.lock[0]) * count > 8
        if found_off_dc or (frequency := strongest_tone(samples, 0.0, self._band)) is None:
            return Synchronised(centred, False, reference=np.zeros(count, complex))
        self.lock, notes = np.array([frequency]), self._once("dc", _AT_DC)
        return Synchronised(samples, True, frequencies=self.lock, reference=oscillator(frequency, count), notes=notes)


def _power(samples: ComplexArray, frequency: float) -> float:
    return float(np.sum(abs(oscillator(-frequency, len(samples)) @ samples) ** 2))


class UnknownReceiver(PilotlessReceiver):
    """The reference is the channels' principal component, with as much noise added as it holds already.

    Without that noise, the reference would explain the component's own noise too: the channel would come out too
    strong, and its direction would seem free of noise. With a band, the reference is made of that band alone, and the
    tracker takes the rest for interference.
    """

    def __init__(self, band: Band | None = None) -> None:
        super().__init__(band)
        # With a plain seed, the added noise could be the very signal that someone synthesised from that seed.
        self._random = np.random.default_rng(list(b"reference"))
        self._level: float | None = None  # the signal's power while it is on
        self._followed: ComplexArray | None = None  # the steering vector of the one of two sources

    def receive(self, raw: ComplexArray, count: int) -> Synchronised:
        samples = raw.T - raw.mean(axis=1, dtype=complex)
        unheard = Synchronised(samples, False, reference=np.zeros(count, complex))
        white = samples if self.noise_shape is None else samples @ whitener(self.noise_shape).T
        if white.shape[1] < 2 or not white.any():
            return unheard
        added, bins, floor = complex_normal(self._random, count), count, np.inf
        if self._band:
            spectra, inside = fft.fft(white, axis=0), _inside(np.fft.fftfreq(count), self._band)
            bins, white = int(inside.sum()), fft.ifft(spectra * inside[:, None], axis=0)
            added = fft.ifft(fft.fft(added) * inside) * np.sqrt(count / bins)
            floor = np.median(abs(spectra) ** 2) / np.log(2) * bins / count**2
        covariance = white.T @ white.conj() / count
        values, vectors = np.linalg.eigh(covariance)
        levels = np.sqrt(covariance.diagonal().real) + 1e-150
        shared = np.linalg.eigvalsh(covariance / np.outer(levels, levels))[-1]
        # Channels that merely differ in their noise share nothing. Behind beams, one alone may hold the emitter, and
        # a narrow band has too few values to show what is shared.
        noise, chance = max(float(np.median(values[:-1])), 0.0), _beyond_chance(len(values), bins)
        alone = values[-1] > min(max(chance, 4) * floor, np.inf if self.noise_shape is None else max(chance, 4) * noise)
        if not (shared > chance or alone):
            return unheard
        combiner, notes = self._one_of_two(white, covariance, bins) or (vectors[:, -1], ())
        component = white @ combiner.conj()
        if abs(step := np.vdot(component[:-1], component[1:])) > 0.5 * np.vdot(component, component).real:
            notes += self._frequency_notes(float(np.angle(step)) / (2 * np.pi))
        reference = component + np.sqrt(noise) * added
        return replace(
            unheard, found=True, frequencies=np.zeros(1), reference=self._scaled(reference, noise), notes=notes
        )

    def _scaled(self, reference: ComplexArray, noise: float) -> ComplexArray:
        """Scale the reference so that the channel gets the signal's level while it is on, however briefly that is.

        Where every element is heard, the level is smoothed: the signal's own ups and downs are not the channel's.
        """
        powers = np.array([np.mean(abs(each) ** 2) for each in np.array_split(reference, 2 * _STRETCHES)])
        level = float(powers @ powers / powers.sum())
        if self.noise_shape is None:
            level = self._level = self._level * (level / self._level) ** (1 / _LEVEL_MEMORY) if self._level else level
        # Least squares shrinks the channel by the share of the reference that is added noise.
        return reference * (1 - noise / max(powers.mean(), 2 * noise)) / np.sqrt(level)

    def _one_of_two(
        self, samples: ComplexArray, covariance: ComplexArray, bins: int
    ) -> tuple[ComplexArray, tuple[str, ...]] | None:
        """If two plane waves come at once, return a combiner that hears one. The principal component mixes them."""
        geometry, (values, vectors) = self._geometry, np.linalg.eigh(covariance)
        if geometry is None or len(values) < 3 or values[-2] < _SECOND_SOURCE * values[-1]:
            return None
        # One source that jumps or moves has a second eigenvalue too, but not within every stretch.
        stretches = np.array_split(samples, int(np.clip(bins // 32, 1, _STRETCHES)))
        own = np.linalg.eigvalsh(np.array([adjoint(each) @ each for each in stretches]))
        noise = np.median(own[:, :-2], axis=1)
        second = (own[:, -2] - noise > _SECOND_SOURCE * own[:, -1]) & (own[:, -2] > 2 * noise)
        if second.mean() < 0.75 or values[-2] < _beyond_chance(len(values), bins) * np.median(values[:-2]):
            return None
        inverse = inverse_response(self.response * np.ones(len(values), complex))
        azimuths = source_directions(inverse[:, None] * covariance * inverse.conj(), geometry, 2)
        waves = (geometry.steering(azimuths).T * self.response).T
        if np.sum(abs(adjoint(np.linalg.qr(waves)[0]) @ vectors[:, -2:]) ** 2, axis=0).min() < _TWO_WAVES:
            return None
        chosen = 0 if self._followed is None else int(abs(self._followed.conj() @ waves).argmax())
        combiner, self._followed = np.linalg.pinv(waves)[chosen].conj(), waves[:, chosen]
        note = (
            f"There are two sources, at {azimuths[chosen]:.1f}° and {azimuths[1 - chosen]:.1f}°, and the first is "
            "followed. If they differ in frequency, link.band_hz picks one."
        )
        return combiner / np.linalg.norm(combiner), self._once("two", note)


def _beyond_chance(channels: int, values: int) -> float:
    """Return what the largest eigenvalue of white noise's covariance stays under, over its mean."""
    return float((1 + (np.sqrt(channels) + 4) / np.sqrt(values)) ** 2)


PILOTLESS: dict[str, type[ToneReceiver] | type[UnknownReceiver]] = {"tone": ToneReceiver, "unknown": UnknownReceiver}
