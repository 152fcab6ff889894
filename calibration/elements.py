"""Each element's gain and phase, and the delay between chains, from one source in a known direction.

The source's own amplitude and phase change from capture to capture, so elements are only ever compared within
one: each is heard alone on its chain, beside a reference element on another.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibration.hybrid import MOST_ELEMENTS_BY_ENTRY
from calibration.listening import Heard, Listener
from calibration.refinement import refined
from calibration.store import Calibration
from drivers.array.errors import ArrayErrors
from drivers.frontend import FrontEnd
from drivers.support.errors import EndOfStream, InputError, RadioError
from drivers.support.numerics import ComplexArray, IntArray, RealArray
from drivers.waveform.pilots import Pilots

_TARGET_RAD = np.radians(0.5)
_USELESS_RAD = np.radians(6)
_MOVED_RAD = np.radians(2)
_TOO_WEAK = "Too little signal to calibrate single elements. Raise the source's power, or switch interferers off."
_MOST_REPEATS = 400
_DEAD = 0.1  # of the median gain


class _ElementListener(Listener):
    def __init__(self, front_end: FrontEnd, pilots: Pilots | None) -> None:
        super().__init__(front_end, pilots)
        self.log: dict[tuple[int, ...], list[Heard]] = {}  # all that was heard, by the elements that were on

    def refuse_if_moved(self) -> None:
        """The same elements must hear the same wave at the end as at the start, as far as the noise allows."""
        for heard in (each for each in self.log.values() if len(each) > 3):
            count, waves, chance = min(len(heard) // 2, 6), [], 0.0
            for part in (heard[:count], heard[-count:]):
                values = np.array([self.amplitudes(each) for each in part])
                waves.append(np.linalg.svd(values, full_matrices=False)[2][0])
                chance += np.mean([each.noise.trace().real for each in part]) / np.sum(abs(values) ** 2)
            if (apart := 1 - abs(np.vdot(*waves)) ** 2) > _MOVED_RAD**2 + 15 * chance:
                raise RadioError(
                    f"The source moved while it was measured: the elements' phases changed by about "
                    f"{np.degrees(np.arcsin(np.sqrt(apart))):.0f} degrees. Fix it in place, and keep people still."
                )

    def hear_alone(self, elements: IntArray) -> Heard | None:
        """Listen to one element on each chain."""
        places = elements, np.arange(self.chains)
        weights = np.zeros((self.capabilities.elements, self.chains), complex)
        weights[places] = 1
        if (heard := self.hear(weights)) is None or not heard.found:
            return None
        applied = heard.weights[places].conj()
        heard = replace(heard, pulses=heard.pulses / applied, noise=heard.noise / np.outer(applied, applied.conj()))
        self.log.setdefault(tuple(elements), []).append(heard)
        return heard

    def hear_rounds(self, rounds: list[IntArray], repeats: int) -> list[tuple[IntArray, Heard]]:
        return [(each, heard) for each in rounds for _ in range(repeats) if (heard := self.hear_alone(each))]

    def compare(
        self, elements: IntArray, reference: int, patience: int, target_rad: float
    ) -> tuple[ComplexArray, float, float]:
        """Return each chain's gain over the reference's, its standard error, and the power that no ratio explains.

        After `patience` captures a rough answer will do.
        """
        signal, noise = np.zeros((2, self.chains, self.chains), complex)
        count, error = 0, np.inf
        for attempt in range(_MOST_REPEATS):
            try:
                heard = self.hear_alone(elements)
            except EndOfStream:
                if count < 3:
                    raise
                break
            if heard:
                values = self.amplitudes(heard)
                signal, noise, count = (
                    signal + np.outer(values, values.conj()) - heard.noise,
                    noise + heard.noise,
                    count + 1,
                )
                strength = signal[reference, reference].real
                error = np.sqrt(noise.diagonal().real.max() / count / strength) if strength > 0 else np.inf
            if count >= 6 and error < (target_rad if attempt < patience else 2 * _USELESS_RAD):
                break
        if error > 5 * _USELESS_RAD:
            raise RadioError(_TOO_WEAK)
        values = np.linalg.eigvalsh(signal)
        unexplained = (values[:-1].sum() - 4 * noise.trace().real / np.sqrt(count)) / values[-1]
        return signal[:, reference] / signal[reference, reference].real, float(error), float(unexplained)


class ElementResponse(NamedTuple):
    gains: ComplexArray  # what each element delivers of the source, with a phase that is common to all
    delays: RealArray  # between the chains
    error_rad: float


def measure_response(front_end: FrontEnd, pilots: Pilots | None, target_rad: float) -> ElementResponse:
    """Measure until each element's phase is known so well, or as well as the signal allows."""
    capabilities, listener = front_end.capabilities, _ElementListener(front_end, pilots)
    if listener.chains < 2 or capabilities.limits.phase_only:
        raise InputError("Calibrating the array needs two chains or more, and elements that can be switched off.")
    members = _members(capabilities.limits.chain_of_element, capabilities.elements, listener.chains)
    rounds = [np.array([own[turn % len(own)] for own in members]) for turn in range(max(map(len, members)))]
    # Nobody knows how many soundings a recording holds.
    captures = (capabilities.length or (np.inf if capabilities.subcarriers_hz is None else 0)) / listener.dwell
    repeats = max(4, int(min(24, captures / 3)) // len(rounds))
    first = listener.hear_rounds(rounds, repeats)
    if not first:
        raise RadioError("Too little signal: no element hears the source. Check the source, or raise its power.")
    if pilots and not capabilities.contiguous:
        listener.find_delays([heard for _, heard in first])
    loudness = np.zeros(capabilities.elements)
    for elements, heard in first:
        loudness[elements] += abs(listener.amplitudes(heard)) ** 2
    anchors = np.array([own[loudness[own].argmax()] for own in members])
    main, second = (int(chain) for chain in np.argsort(-loudness[anchors])[:2])

    gains = np.zeros(capabilities.elements, complex)
    gains[anchors[main]], worst = 1, 0.0
    unexplained: list[float] = []
    refinable = not capabilities.digital and capabilities.elements <= MOST_ELEMENTS_BY_ENTRY
    # Every other chain's elements are compared with the main anchor; the main chain's own, with the second.
    for reference, stepped in (
        (main, np.arange(listener.chains) != main),
        (second, np.arange(listener.chains) == main),
    ):
        for elements in rounds if reference == main else [each for each in rounds if each[main] != anchors[main]]:
            ratios, error, spread = listener.compare(
                np.where(stepped, elements, anchors), reference, 16 if refinable else _MOST_REPEATS, target_rad
            )
            gains[elements[stepped]] = ratios[stepped] * gains[anchors[reference]]
            worst, unexplained = max(worst, error), [*unexplained, spread]
    steady = np.median(unexplained) <= 0.02
    if steady and refinable and worst > target_rad:
        gains, worst = refined(listener, gains, target_rad / 2)  # beams that avoid an interferer magnify what is left
    with suppress(EndOfStream):
        listener.hear_rounds(rounds, repeats)
    if not steady:
        raise RadioError(
            "The elements do not see one steady wave, so this is not a single source that stands in plain sight. "
            "It may have moved, or echoes may be strong. Fix it in place, or damp the reflections."
        )
    listener.refuse_if_moved()
    if worst > _USELESS_RAD:
        raise RadioError(_TOO_WEAK)
    level = np.sqrt(loudness[anchors[main]] / sum(anchors[main] in elements for elements, _ in first))
    return ElementResponse(gains / abs(gains[anchors[main]]) * level, _settled(listener.delays), worst)


def measure_array(
    front_end: FrontEnd, pilots: Pilots | None, azimuth_deg: float = 0.0, elevation_deg: float = 0.0
) -> Calibration:
    """Measure the array from the first user of `pilots`, who must be in plain sight in the given direction.

    `pilots` is None for a tone, an unknown signal or soundings.
    The gains have an rms of 1, and the first living element has the phase 0.
    """
    capabilities = front_end.capabilities
    if capabilities.geometry is None:
        raise InputError(
            "The array's geometry is unknown, so the source's direction says nothing. Describe it in [array]."
        )
    gains, delays, worst = measure_response(front_end, pilots, _TARGET_RAD)
    errors = ArrayErrors(_normalised(gains / capabilities.geometry.steering(azimuth_deg, elevation_deg)[:, 0]), delays)
    warnings = [f"Dead elements, counted from 0: {', '.join(map(str, errors.dead))}."] if len(errors.dead) else []
    if worst > 4 * _TARGET_RAD:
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
