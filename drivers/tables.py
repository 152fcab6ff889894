"""Tables of numbers from CSV files, however a spreadsheet or a person wrote them."""

import cmath
import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files import read_text
from drivers.numerics import ComplexArray

_STARTS_AS_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,eEijIJ+\-() ]*$")


@dataclass(frozen=True)
class Table:
    header: list[str] | None  # in lower case
    values: ComplexArray  # (rows, columns)


def read_table(path: Path) -> Table:
    """Read numbers separated by commas, semicolons, tabs, bars or spaces.

    Titles and a header may stand above them; blank lines and # comments anywhere. With any separator but the
    comma, a comma is a decimal mark.
    """
    text = unicodedata.normalize("NFKC", read_text(path, legacy=True)).replace("\u2212", "-")
    lines = [(number, line.split("#")[0].strip(" ")) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(',;|\t" ')]
    if not lines:
        raise InputError(f"{path} holds no numbers.")
    delimiter = next((mark for mark in ";\t|," if mark in lines[-1][1]), " ")
    header: list[str] | None = None
    rows: list[list[complex]] = []
    for number, line in lines:
        cells = _split(line, delimiter)
        if not rows and not _STARTS_AS_NUMBER.match(cells[0]):
            header = [cell.lower() for cell in cells]
            continue
        rows.append([_number(cell, path, number) for cell in cells])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}: line {number} has {len(cells)} values, but the first row has {len(rows[0])}. "
                "Give every row the same number; with decimal commas, separate the values by semicolons."
            )
    if not rows:
        raise InputError(f"{path} holds no rows of numbers. Every column must be numeric.")
    if delimiter == "," and header and 1 <= len(header) < len(rows[0]) and _may_be_decimal_commas(lines[-len(rows) :]):
        raise InputError(
            f"{path}: line {lines[-1][0]} has more values than the header has names, so its commas may be decimal "
            "marks. Use decimal points, or name every column."
        )
    return Table(header if header and len(header) == len(rows[0]) else None, np.array(rows))


def _may_be_decimal_commas(lines: list[tuple[int, str]]) -> bool:
    return all(re.fullmatch(r"-?\d+,\d+(,-?\d+,\d+)*", line) for _, line in lines)


def _split(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, path: Path, line: int) -> complex:
    try:
        value = complex(re.sub(r"\s*([-+])\s*", r"\1", cell).lower().replace(",", ".").replace("i", "j"))
    except ValueError:
        value = complex("nan")
    if not cmath.isfinite(value):
        raise InputError(f"{path}: line {line} has {cell!r} where a number should be. Correct or remove it.")
    return value
