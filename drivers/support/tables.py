"""Tables of numbers from CSV files, however a spreadsheet or a person wrote them."""

import cmath
import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.support.errors import InputError
from drivers.support.files import read_text
from drivers.support.numerics import ComplexArray

_STARTS_AS_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,eEijIJ+\-() ]*$")
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!).*")  # those are a spreadsheet's failed cells


@dataclass(frozen=True)
class Table:
    header: list[str] | None  # in lower case
    values: ComplexArray  # (rows, columns)


def read_table(path: Path) -> Table:
    """Read numbers separated by commas, semicolons, tabs, bars or spaces.

    Titles and a header may stand above them; blank lines and # comments anywhere. Columns of labels are left out.
    With any separator but the
    comma, a comma is a decimal mark.
    """
    text = unicodedata.normalize("NFKC", read_text(path, legacy=True)).replace("\u2212", "-")
    lines = [(number, _COMMENT.sub("", line).strip(" ")) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(',;|\t" ')]
    if not lines:
        raise InputError(f"{path} holds no numbers.")
    delimiter = next((mark for mark in ";\t|," if mark in lines[-1][1]), " ")
    table = [(number, _split(line, delimiter)) for number, line in lines]
    first = next((index for index, (_, cells) in enumerate(table) if _is_row(cells, len(table[-1][1]))), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers. Give one under the header.")
    header, rows = [cell.lower() for cell in table[first - 1][1]] if first else [], table[first:]
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}: line {number} has {len(cells)} values, but line {rows[0][0]} has {width}. "
                "Give every row the same number; with decimal commas, separate the values by semicolons."
            )
    if delimiter == "," and 1 <= len(header) < width and _may_be_decimal_commas(lines[first:]):
        raise InputError(
            f"{path}: line {lines[-1][0]} has more values than the header has names, so its commas may be decimal "
            "marks. Use decimal points, or name every column."
        )
    kept = [column for column in range(width) if not all(_is_label(cells[column]) for _, cells in rows)]
    values = np.array([[_number(cells[column], path, number) for column in kept] for number, cells in rows])
    return Table([header[column] for column in kept] if len(header) == width else None, values)


def _is_label(cell: str) -> bool:
    return cell[:1].isalpha() and not _NO_VALUE.fullmatch(cell)


def _is_row(cells: list[str], width: int) -> bool:
    """A first row with one spoilt value must not pass for a header."""
    numeric = [bool(_STARTS_AS_NUMBER.match(cell) or _NO_VALUE.fullmatch(cell)) for cell in cells]
    return all(numeric) or (any(numeric) and len(cells) == width)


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
    # In brackets, a real number is a negative one to a spreadsheet and a positive one to Python.
    if not cmath.isfinite(value) or re.fullmatch(r"\([\d.,\s]+\)", cell):
        raise InputError(f"{path}: line {line} has {cell!r} where a number should be. Correct or remove it.")
    return value
