"""Each element's gain and phase, and the delay between chains, from one source in a known direction.

The source's own amplitude and phase change from capture to capture, so elements are only ever compared within
one: each is heard alone on its chain, beside a reference element on another.
"""

from dataclasses import dataclass

import numpy as np

from calibration.store import Calibration
from drivers.correction import ArrayErrors
from drivers.errors import InputError, RadioError
from drivers.frontend import FrontEnd, Schedule
from drivers.numerics import ComplexArray, IntArray, RealArray, adjoint
from drivers.waveform.pilots import Pilots
from drivers.waveform.pulse import raised_cosine

_DWELL = 2016
_REACH = 5  # symbols either side in which a chain's pulse is sought
_TARGET_RAD = np.radians(0.7)
_USELESS_RAD = np.radians(6)
_MOST_REPEATS = 150
_DEAD = 0.1  # of the median gain


@dataclass(frozen=True, eq=False)
class _Heard:
    pulses: ComplexArray  # (lags, chains): the pilot's response around its nominal place
    noise: ComplexArray  # (chains, chains), of one lag


class _Listener:
    def __init__(self, front_end: FrontEnd, pilots: Pilots) -> None:
        self._front_end, self._pilots, self.capabilities = front_end, pilots, front_end.capabilities
        self.chains = self.capabilities.elements if self.capabilities.digital else self.capabilities.chains
        self._grid = np.arange(-_REACH + 1, _REACH - 1, 0.005)
        self._shapes = raised_cosine(np.arange(-_REACH, _REACH + 1) - self._grid[:, None], self.capabilities.rolloff)
        self._shapes_norm = np.sum(self._shapes**2, axis=1)
        self.delays = np.zeros(self.chains)
        self._frames = self._clipped = 0

    def hear(self, elements: IntArray) -> _Heard | None:
        """Listen to one element on each chain."""
        weights = np.zeros((1, self.capabilities.elements, self.chains), complex)
        weights[0, elements, np.arange(self.chains)] = 1
        frame = self._front_end.capture(Schedule(weights, _DWELL, _DWELL))
        self._frames, self._clipped = self._frames + 1, self._clipped + frame.clipped
        if self._clipped > max(2, 0.02 * self._frames):
            raise RadioError(
                f"Clipping in {self._clipped} of {self._frames} captures would spoil the calibration. Lower the gain."
            )
        if (
            not frame.pilot_found
            or frame.clipped
            or len(frame.samples) < _DWELL
            or not np.isfinite(frame.samples).all()
        ):
            return None
        known = self._pilots.delayed(frame.start + _REACH, _DWELL, 2 * _REACH + 1, frame.offsets).reshape(_DWELL, -1)
        inverse = np.linalg.pinv(adjoint(known) @ known, hermitian=True)
        pulses = inverse @ (adjoint(known) @ frame.samples)
        rest = frame.samples - known @ pulses
        applied = frame.weights[0, elements, np.arange(self.chains)].conj()
        noise = inverse[_REACH, _REACH].real * rest.T @ rest.conj() / _DWELL
        return _Heard(pulses[: 2 * _REACH + 1] / applied, noise / np.outer(applied, applied.conj()))

    def find_delays(self, heard: list[_Heard]) -> None:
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
            self.delays[chain] = np.average(apart[sure], weights=weights[sure]) if sure.any() else 0
        self.delays -= self.delays[0]

    def amplitudes(self, heard: _Heard) -> ComplexArray:
        if self.capabilities.contiguous and not self.delays.any():
            return heard.pulses[_REACH]
        shapes = raised_cosine(
            np.arange(-_REACH, _REACH + 1)[:, None] - self._grid[::4, None, None] - self.delays,
            self.capabilities.rolloff,
        )
        norms = np.sum(shapes**2, axis=1).clip(1e-3)
        matched = np.sum(shapes * heard.pulses, axis=1)
        best = int(np.sum(abs(matched) ** 2 / norms / heard.noise.diagonal().real.clip(1e-300), axis=1).argmax())
        return matched[best] / norms[best]

    def compare(self, elements: IntArray, reference: int) -> tuple[ComplexArray, float, float]:
        """Return each chain's gain over the reference's, its standard error, and the power that no ratio explains."""
        signal, noise = np.zeros((2, self.chains, self.chains), complex)
        count, error = 0, np.inf
        for attempt in range(_MOST_REPEATS):
            if heard := self.hear(elements):
                values = self.amplitudes(heard)
                signal, noise, count = (
                    signal + np.outer(values, values.conj()) - heard.noise,
                    noise + heard.noise,
                    count + 1,
                )
                strength = signal[reference, reference].real
                error = np.sqrt(noise.diagonal().real.max() / count / strength) if strength > 0 else np.inf
            if (count >= 6 and error < _TARGET_RAD) or (attempt >= 20 and error > 5 * _USELESS_RAD):
                break
        if error > _USELESS_RAD:
            raise RadioError(
                "Too little signal to calibrate single elements. Raise the source's power, or switch interferers off."
            )
        values = np.linalg.eigvalsh(signal)
        unexplained = (values[:-1].sum() - 4 * noise.trace().real / np.sqrt(count)) / values[-1]
        return signal[:, reference] / signal[reference, reference].real, float(error), float(unexplained)


def measure_array(
    front_end: FrontEnd, pilots: Pilots, azimuth_deg: float = 0.0, elevation_deg: float = 0.0
) -> Calibration:
    """Measure the array from the first user of `pilots`, who must be in plain sight in the given direction.

    The gains have an rms of 1, and the first living element has the phase 0.
    """
    capabilities, listener = front_end.capabilities, _Listener(front_end, pilots)
    if capabilities.geometry is None:
        raise InputError(
            "The array's geometry is unknown, so the source's direction says nothing. Describe it in [array]."
        )
    if listener.chains < 2 or capabilities.limits.phase_only:
        raise InputError("Calibrating the array needs two chains or more, and elements that can be switched off.")
    members = _members(capabilities.limits.chain_of_element, capabilities.elements, listener.chains)
    rounds = [np.array([own[turn % len(own)] for own in members]) for turn in range(max(map(len, members)))]
    repeats = max(4, 24 // len(rounds))
    first = [(elements, heard) for elements in rounds for _ in range(repeats) if (heard := listener.hear(elements))]
    if not first:
        raise RadioError("Too little signal: no element hears the pilot. Check the source, or raise its power.")
    if not capabilities.contiguous:
        listener.find_delays([heard for _, heard in first])
    loudness = np.zeros(capabilities.elements)
    for elements, heard in first:
        loudness[elements] += abs(listener.amplitudes(heard)) ** 2
    anchors = np.array([own[loudness[own].argmax()] for own in members])
    main, second = (int(chain) for chain in np.argsort(-loudness[anchors])[:2])

    gains = np.zeros(capabilities.elements, complex)
    gains[anchors[main]], worst = 1, 0.0
    unexplained: list[float] = []
    # Every other chain's elements are compared with the main anchor; the main chain's own, with the second.
    for reference, stepped in (
        (main, np.arange(listener.chains) != main),
        (second, np.arange(listener.chains) == main),
    ):
        for elements in rounds if reference == main else [each for each in rounds if each[main] != anchors[main]]:
            ratios, error, spread = listener.compare(np.where(stepped, elements, anchors), reference)
            gains[elements[stepped]] = ratios[stepped] * gains[anchors[reference]]
            worst, unexplained = max(worst, error), [*unexplained, spread]
    if np.median(unexplained) > 0.02:
        raise RadioError(
            "The elements do not see one steady wave, so this is not a single source in plain sight. "
            "Move it, or damp the reflections."
        )
    errors = ArrayErrors(
        _normalised(gains / capabilities.geometry.steering(azimuth_deg, elevation_deg)[:, 0]), _settled(listener.delays)
    )
    warnings = [f"Dead elements, counted from 0: {', '.join(map(str, errors.dead))}."] if len(errors.dead) else []
    if worst > 3 * _TARGET_RAD:
        warnings.append(f"The signal was weak, so the phases are only good to {np.degrees(worst):.1f} degrees.")
    return Calibration.measured_on(capabilities, errors=errors, warnings=(*capabilities.warnings, *warnings))


def _members(chain_of_element: IntArray | None, elements: int, chains: int) -> list[IntArray]:
    chain_of_element = np.arange(elements) % chains if chain_of_element is None else chain_of_element
    return [np.flatnonzero(chain_of_element == chain) for chain in range(chains)]


def _normalised(response: ComplexArray) -> ComplexArray:
    response = np.where(abs(response) < _DEAD * np.median(abs(response)), 0, response)
    return response * np.exp(-1j * np.angle(response[response != 0][0])) / np.sqrt(np.mean(abs(response) ** 2))


def _settled(delays: RealArray) -> RealArray:
    """Delays too small to tell from noise are better left alone."""
    return np.where(abs(delays) < 0.02, 0.0, delays)
