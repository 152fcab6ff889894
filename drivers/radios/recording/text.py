"""Captures as text: what oscilloscopes and MATLAB export."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.radios.recording.arrays import in_memory, is_q_of, recording_of
from drivers.radios.recording.recording import Hints, Recording, positive
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray
from drivers.support.tables import read_table

_SECONDS = {"m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}


def _counts_up(column: ComplexArray) -> bool:
    """Whether it is a time or an index. Times are often printed with too few digits to be evenly spaced."""
    line = np.linspace(column[0], column[-1], len(column))
    span = (column[-1] - column[0]).real
    return bool(span > 0 and (np.diff(column.real) >= 0).all() and abs(column - line).max() < 0.02 * span)


def _stated_interval(preamble: list[list[str]]) -> float | None:
    """Return the sample interval that stands beside its name, or under it."""
    for row, below in zip(preamble, [*preamble[1:], []], strict=False):
        for column, cell in enumerate(row):
            if re.fullmatch(r"(x ?)?incr(ement)?|sampl(e|ing) ?(interval|period):?", cell):
                return next(
                    filter(None, map(_tiny, [*row[column + 1 : column + 2], *below[column : column + 1]])), None
                )
    return None


def _tiny(cell: str) -> float | None:
    try:
        return float(cell) if 0 < float(cell) < 1 else None
    except ValueError:
        return None


def open_text(path: Path, hints: Hints, alone: bool) -> Recording:
    table = read_table(path, exported=True)
    values, names, interval = table.values, table.header or [], _stated_interval(table.preamble)
    while len(values) > 8 and values.shape[1] > 1 and _counts_up(values[:, 0]):
        step = (values[-1, 0] - values[0, 0]).real / (len(values) - 1)
        unit = re.search(r"(?:\b|_)([muμn])(?:s|sec)\b", " ".join(row[0] for row in table.preamble[-2:] if row))
        interval = interval or (step * _SECONDS[unit[1]] if unit else step if step < 0.5 else None)
        values, names = values[:, 1:], names[1:]
    require(values.size, f"{path} holds no samples.")
    if not values.imag.any():
        values = values.real
        partners = [(i, q) for i in range(len(names)) for q in range(len(names)) if is_q_of(names[q], names[i])]
        if names and 2 * len(partners) == len(names):
            values = np.stack([values[:, i] + 1j * values[:, q] for i, q in partners], axis=1)
    recording = recording_of(path, {path.stem: in_memory(values)}, replace(hints, variable=None), alone)
    recording.sample_rate_hz = positive(float(f"{1 / interval:.7g}")) if interval else None
    recording.warnings += table.warnings
    return recording
