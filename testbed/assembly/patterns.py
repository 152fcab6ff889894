"""Reading `array.pattern`, and making it the array's own."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.pattern import FORMAT, MeasuredPattern
from calibration.pattern_fit import fit_pattern
from drivers.array.geometry import Geometry
from drivers.array.weights import inverse_response
from drivers.frontend import Capabilities
from drivers.radios.recording.containers import container_of
from drivers.radios.recording.formats import damage_named
from drivers.support.errors import blaming, require
from drivers.support.files import load_npz, require_file
from drivers.support.limits import MAX_ELEMENTS, check_loadable
from drivers.support.numerics import ComplexArray
from drivers.support.tables import read_table
from testbed.experiment.schema import Experiment

_AZIMUTH = r"az(imuth)?|angle|phi|theta"


def _named(name: str, words: str) -> bool:
    return bool(re.search(rf"(?<![a-z])({words})(?![a-z])", name))


def _from_text(path: Path) -> tuple[ComplexArray, ComplexArray]:
    """An element has one column of complex numbers, or two: real and imaginary, or its level and its phase."""
    table = read_table(path)
    names = table.header or ["azimuth", *[""] * (table.width - 1)]
    first = next((index for index, name in enumerate(names) if _named(name, _AZIMUTH)), 0)
    azimuth_deg = table.column(first) * (180 / np.pi if _named(names[first], "rad") else 1)
    others = [
        index for index, name in enumerate(names) if index != first and not _named(name, "el(evation)?(?![ _]?\\d)")
    ]

    def columns(words: str) -> tuple[ComplexArray, str]:
        chosen = [index for index in others if _named(names[index], words)]
        return np.array([table.column(index) for index in chosen]).T, names[chosen[0]] if chosen else ""

    values = np.array([table.column(index) for index in others]).T
    (real, _), (imaginary, _) = columns("re|real|i"), columns("im|imag|imaginary|q")
    (level, level_name), (phase, phase_name) = (
        columns("gain|mag|magnitude|amp|amplitude|level|db"),
        columns("phase|deg|rad"),
    )
    if values.imag.any():
        return azimuth_deg, values
    if real.shape == imaginary.shape and 2 * real.size == values.size:
        return azimuth_deg, real + 1j * imaginary
    require(
        level.shape == phase.shape and 2 * level.size == values.size,
        "its columns hold no complex numbers, and their names do not tell what they are. Call them re_0, im_0, … or "
        "gain_db_0, phase_deg_0, …, after azimuth_deg.",
    )
    in_db = _named(level_name, "dbi?") or (level.real < 0).any()
    turns = np.exp(1j * (phase.real if _named(phase_name, "rad") else np.radians(phase.real)))
    return azimuth_deg, (10 ** (level.real / 20) if in_db else level) * turns


def read_pattern(path: Path) -> MeasuredPattern:
    require_file(path)
    with damage_named(path):
        return _read(path)


def _read(path: Path) -> MeasuredPattern:
    if container := container_of(path):
        with closing(container):
            named = {name.lower().rpartition("/")[2]: each for name, each in container.arrays.items()}
            require(
                {"azimuth_deg", "response"} <= set(named),
                f"it needs azimuth_deg and response, but has {', '.join(named)}.",
            )
            check_loadable(path, 16 * int(np.prod(named["response"].shape)))
            azimuth_deg, response = (np.array(named[name].whole()) for name in ("azimuth_deg", "response"))
    else:
        azimuth_deg, response = _from_text(path)
    azimuth_deg, response = np.ravel(azimuth_deg).real.astype(float), np.squeeze(response).astype(complex)
    response = (
        response[None] if len(azimuth_deg) == 1 else response if len(response) == len(azimuth_deg) else response.T
    )
    require(
        response.ndim == 2 and len(response) == len(azimuth_deg) and 1 < response.shape[1] <= MAX_ELEMENTS,
        f"response is shaped {response.shape}, but must have a row for each of the {len(azimuth_deg)} azimuths, and a "
        "column for each element.",
    )
    require(
        np.isfinite(azimuth_deg).all() and (abs(response) < 1e100).all(), "it holds NaN or infinity. Remove those rows."
    )
    require(
        len(azimuth_deg) < 9 or np.ptp(azimuth_deg) > 2 * np.pi + 0.1,
        "its azimuths seem to be in radians. Give degrees.",
    )
    pattern = MeasuredPattern(azimuth_deg, response)
    if container and "format" in named and str((arrays := load_npz(path))["format"]) == FORMAT:
        return pattern.with_conditions_in(arrays)
    return pattern


def patterned(pattern: MeasuredPattern, elements: int, stated: Geometry | None, trusted: bool) -> Geometry:
    own = pattern.response.shape[1]
    require(own == elements, f"it is for {own} elements, but this array has {elements}.")
    return fit_pattern(pattern.azimuth_deg, pattern.response, stated or pattern.geometry, trusted)


def with_pattern(experiment: Experiment, capabilities: Capabilities) -> Capabilities:
    """Return what the front end is, given what the experiment knows of its elements."""
    array = experiment.array
    if array.pattern is None:
        return replace(capabilities, uncalibrated=capabilities.uncalibrated and not array.calibration)
    with blaming(f"array.pattern ({array.pattern.name})"):
        pattern, response = read_pattern(array.pattern), capabilities.limits.response
        stale = pattern.conditions.check(capabilities, "The pattern") if pattern.conditions else []
        if response is not None and len(response) == pattern.response.shape[1]:  # which the front end takes off
            pattern = replace(pattern, response=pattern.response * inverse_response(response))
        guessed = array.elements and array.spacing == 0.5 and not (array.positions or array.spacing_m or array.rows)
        geometry = patterned(pattern, capabilities.elements, capabilities.geometry, not guessed)
    return replace(
        capabilities,
        geometry=geometry,
        uncalibrated=False,
        warnings=tuple(dict.fromkeys((*capabilities.warnings, *stale))),
    )
