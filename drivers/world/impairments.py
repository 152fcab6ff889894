"""The [impairments] table: how a simulated or emulated radio falls short."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from drivers.array.geometry import Geometry
from drivers.array.pattern import Pattern
from drivers.support.errors import require
from drivers.support.keys import AnyCase, Decibels, Index, Positive, Table
from drivers.support.numerics import ComplexArray, RealArray, complex_normal
from drivers.world.oscillator import Oscillators

_RIPPLES = 3  # the most periods of an element's pattern round the circle
_PATTERN_STREAM = 0xA77  # keeps its numbers apart from all others that the seed gives


class ImpairmentsTable(Table):
    element_gain_db: float | list[float] = 0.0
    element_phase_deg: float | list[float] = 0.0
    element_pattern_db: Annotated[float, Field(ge=0, le=6)] = 0.0
    dead_elements: list[Index] = []
    frequency_offset_hz: float | list[float] = 0.0
    clock_offset_ppm: Annotated[float, Field(ge=-200, le=200)] = 0.0
    linewidth_hz: Annotated[float, Field(ge=0)] = 0.0
    frequency_drift_hz_s: float = 0.0
    coupling_db: Annotated[float, Field(ge=-120, le=-6)] | None = None
    dead_time_s: Annotated[float, Field(ge=0)] = 0.0
    chain_delays: list[float] | None = None
    chain_noise_db: Decibels | None = None
    adc_bits: Annotated[int, Field(ge=2, le=32)] | None = None
    adc_full_scale: Positive | None = None
    mirrored: bool = True
    random_chip_phase: bool = False
    labels: Annotated[Literal["stock", "absent", "older", "sixteen"], AnyCase] = "stock"
    firmware: Annotated[Literal["current", "older"], AnyCase] = "current"
    leftover: Annotated[Literal["none", "range-doppler", "chirp-sync"], AnyCase] = "none"
    transmit_leak_db: Decibels | None = None
    settling_s: Annotated[float, Field(ge=0)] = 0.0

    @property
    def chain_noise(self) -> float:
        return 0.0 if self.chain_noise_db is None else 10 ** (self.chain_noise_db / 10)

    @property
    def spoils_bearings(self) -> bool:
        errors = self.element_gain_db, self.element_phase_deg, self.element_pattern_db, self.random_chip_phase
        return any(np.any(each) for each in errors) or self.coupling_db is not None

    def patterned(self, geometry: Geometry | None, seed: int) -> Geometry | None:
        """Give each element a ripple of its own over the azimuth, as large in its phase as in its gain."""
        if not (geometry and self.element_pattern_db):
            return geometry
        azimuth_deg, random = np.linspace(-180, 180, 1441), np.random.default_rng([seed, _PATTERN_STREAM])
        turns = np.radians(np.outer(azimuth_deg, np.arange(1, _RIPPLES + 1)))
        ripple = np.hstack([np.cos(turns), np.sin(turns)]) @ complex_normal(random, 2 * _RIPPLES, geometry.elements)
        nepers = self.element_pattern_db * np.log(10) / 20 * np.sqrt(2 / _RIPPLES)
        return replace(geometry, pattern=Pattern.smooth(azimuth_deg, np.exp(nepers * ripple)))

    def response(self, elements: int, random: np.random.Generator) -> ComplexArray:
        def drawn(key: str) -> RealArray:
            value, spread = getattr(self, key), random.standard_normal(elements)
            require(
                not isinstance(value, list) or len(value) == elements,
                f"impairments.{key} must be one rms value, or a list of {elements}.",
            )
            return np.array(value) if isinstance(value, list) else value * spread

        response = 10 ** (drawn("element_gain_db") / 20) * np.exp(1j * np.radians(drawn("element_phase_deg")))
        require(
            max(self.dead_elements, default=0) < elements, f"impairments.dead_elements count from 0 to {elements - 1}."
        )
        response[self.dead_elements] = 0
        return response

    def oscillators(self, users: int, symbol_rate_hz: float | None, random: np.random.Generator) -> Oscillators | None:
        if not (self.linewidth_hz or self.frequency_drift_hz_s):
            return None
        require(symbol_rate_hz, "impairments in hertz need a rate. Give frontend.sample_rate_hz.")
        assert symbol_rate_hz
        return Oscillators(
            users, self.linewidth_hz / symbol_rate_hz, self.frequency_drift_hz_s / symbol_rate_hz**2, random
        )

    def coupling(self, geometry: Geometry | None) -> ComplexArray | None:
        """Return the matrix by which each element also delivers some of its nearest neighbours' signals."""
        if self.coupling_db is None:
            return None
        require(
            geometry and geometry.elements > 1, "impairments.coupling_db needs neighbours. Describe them in [array]."
        )
        assert geometry
        apart = np.linalg.norm(geometry.wavelengths[:, None] - geometry.wavelengths, axis=2)
        neighbours = (apart > 0) & (apart < 1.05 * apart[apart > 0].min())
        return np.eye(len(apart)) + 10 ** (self.coupling_db / 20) * neighbours * np.exp(-2j * np.pi * apart)

    def offsets_hz(self, users: int) -> list[float]:
        offsets = self.frequency_offset_hz
        require(
            not isinstance(offsets, list) or len(offsets) == users,
            f"impairments.frequency_offset_hz must be one value, or a list of {users}.",
        )
        return offsets if isinstance(offsets, list) else [offsets] * users

    def delays(self, chains: int) -> RealArray | None:
        require(
            self.chain_delays is None or len(self.chain_delays) == chains,
            f"impairments.chain_delays must have one value for each of the {chains} chains.",
        )
        return None if self.chain_delays is None else np.array(self.chain_delays)
