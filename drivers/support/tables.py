"""Tables of numbers from CSV files, however a spreadsheet or a person wrote them."""

import cmath
import csv
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from drivers.support.errors import InputError, require
from drivers.support.files import read_text
from drivers.support.numerics import ComplexArray

_STARTS_AS_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,eEijIJ+\-() ]*$")
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|#(n/a|\w+(/0)?[!?])", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!).*")  # those are a spreadsheet's failed cells


_LENGTH = "[cm]?m|wavelengths?|lambda|λ"
_UNIT = re.compile(rf"[(\[]?({_LENGTH}|m?v(olts?)?|[mun]?s(econds?)?|deg|rad|-)?[)\]]?")
_AXIS = re.compile(rf"[xyz]([\s_(\[]+({_LENGTH})[)\]]?)?")
_LONGEST_PREAMBLE = 100  # lines

Lines = list[tuple[int, str]]
Rows = list[tuple[int, list[str]]]  # each line's number and cells


@dataclass(frozen=True)
class Table:
    """The columns that hold numbers. Each is judged only when it is asked for."""

    path: Path
    header: list[str] | None  # in lower case
    rows: Rows
    preamble: list[list[str]]  # all that stands above the numbers, in lower case
    warnings: list[str]
    places: list[int]  # of its columns among the file's

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def column(self, index: int, gaps: bool = False) -> ComplexArray:
        """With `gaps`, a cell without a value is NaN."""
        cells = ((cells[index], number) for number, cells in self.rows)
        return np.array(
            [
                np.nan if gaps and _NO_VALUE.fullmatch(cell or "nan") else _number(cell, self.path, number)
                for cell, number in cells
            ]
        )

    @property
    def values(self) -> ComplexArray:
        """(rows, columns)"""
        return np.stack([self.column(index) for index in range(self.width)], axis=1)


def read_table(
    path: Path, exported: bool = False, heading: str | None = None, rewrite: Callable[[str], str] = str
) -> Table:
    """Read numbers separated by commas, semicolons, tabs, bars or spaces.

    Titles and a header may stand above them; blank lines and # comments anywhere. Columns of text are left out. With
    any separator but the comma, a comma is a decimal mark. An instrument's file is `exported`: its titles may hold
    numbers, and its last line may be cut short. `heading` is a pattern for a name that the header must have, and
    `rewrite` may first turn the text's other values into numbers.
    """
    text = rewrite(unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-"))
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), 1)]
    try:
        return _table(path, [(number, _without_comment(line)) for number, line in lines], exported, heading)
    except InputError as error:
        if not any(re.match(r'"?#\w', line) for _, line in lines[-3:]):
            raise
        try:  # the elements may be called #1, #2 and so on
            return _table(path, lines, exported, heading)
        except InputError:
            raise error from None


def _without_comment(line: str) -> str:
    if "#" not in line or not (comment := _COMMENT.search(line)):
        return line
    before = line[: comment.start()]
    numbers_before = len(re.findall(r"\d[,;|\t ]", before))
    numbers_after = len(re.findall(r"[,;|\t] *-?[\d.]+", comment[0]))
    in_a_name = before.strip('" ') and (before.count('"') % 2 or numbers_after > 1 >= numbers_before)
    return line if in_a_name else before.strip(" ")


def _is_number(cell: str) -> bool:
    return bool(_STARTS_AS_NUMBER.match(cell) or _NO_VALUE.fullmatch(cell))


def _cells(lines: Lines) -> tuple[str, Rows]:
    """Split by whichever mark leaves the most numbers."""
    last = [line for _, line in lines[-5:]]
    marks = [mark for mark in ";\t|, " if any(mark in line for line in last)] or [" "]
    delimiter = max(marks, key=lambda mark: sum(_is_number(cell) for line in last for cell in _split(line, mark)))
    return delimiter, [(number, _split(line, delimiter)) for number, line in lines]


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _numeric_columns(sample: list[list[str]]) -> list[int]:
    return [
        column
        for column in range(max(map(len, sample), default=0))
        if 2 * sum(bool(_STARTS_AS_NUMBER.match(_cell(cells, column))) for cells in sample) >= len(sample)
    ]


def _first_row(table: Rows, kept: list[int], exported: bool) -> int:
    shares = [np.mean([_is_number(_cell(cells, each)) for each in kept]) for _, cells in table[:_LONGEST_PREAMBLE]]
    if exported:
        return max((index + 1 for index, share in enumerate(shares[: len(table) // 2]) if share < 1), default=0)
    # A first row with one spoilt value must not pass for a header.
    return next((index for index, share in enumerate(shares) if share >= 0.5), 0)


def _require_even(path: Path, rows: Rows, width: int, named: int) -> None:
    """Text may trail off to the right, but numbers may not."""
    for number, cells in rows:
        beyond = cells[max(width, named) :]
        if max(len(cells), named) < width or (beyond and all(map(_STARTS_AS_NUMBER.match, beyond))):
            other = next((row for row in rows if len(row[1]) != len(cells)), rows[0])
            raise InputError(
                f"{path}: line {number} has {len(cells)} values, but line {other[0]} has {len(other[1])}. "
                "Give every row the same number; with decimal commas, separate the values by semicolons."
            )


def _table(path: Path, lines: Lines, exported: bool, heading: str | None) -> Table:
    lines = [(number, line) for number, line in lines if line.strip(',;|\t" ')]
    require(lines, f"{path} holds no numbers.")
    (delimiter, table), warnings = _cells(lines), []
    if exported and len(table) > 2 and sum(map(_is_whole, table[-1][1])) < sum(map(_is_whole, table[-2][1])):
        warnings.append(f"{path.name} is truncated within line {table.pop()[0]}, which was left out.")
    sample = [cells for _, cells in table[-200:] if any(map(_STARTS_AS_NUMBER.match, cells))]
    kept = _numeric_columns(sample[len(sample) // 2 :] if exported else sample)
    require(kept, f"{path} holds no rows of numbers. Give one under the header.")
    top = enumerate(table[:_LONGEST_PREAMBLE] if heading else [])
    headers = [index for index, (_, cells) in top if any(re.fullmatch(heading or "", cell.lower()) for cell in cells)]
    skipped = headers[-1] if headers else 0
    first = skipped + _first_row(table[skipped:], kept, exported)
    if headers:  # the rows under it may have gaps
        first = next((index for index in range(skipped + 1, first) if any(map(_is_number, table[index][1]))), first)
    preamble, rows = [[cell.lower() for cell in cells] for _, cells in table[:first]], table[first:]
    header = preamble[-1] if preamble else []
    if len(preamble) > 1 and all(_UNIT.fullmatch(cell) for cell in header):
        header = [f"{name} {unit}".strip() for name, unit in zip_longest(*preamble[-2:], fillvalue="")]
    rows = rows[:-1] if len(rows) > 1 and rows[-1][1][0].lower() in ("total", "sum") else rows
    _require_even(path, rows, kept[-1] + 1, len(header))
    named = len(header) > kept[-1]
    if delimiter == "," and header and not named and _may_be_decimal_commas(lines[first:]):
        raise InputError(
            f"{path}: line {lines[-1][0]} has more values than the header has names, so its commas may be decimal "
            "marks. Use decimal points, or name every column."
        )
    if named and not exported:  # a column that is called an axis is needed, whatever it holds
        axes = (column for column, name in enumerate(header) if _AXIS.fullmatch(name))
        kept = sorted({*kept, *(column for column in axes if any(_cell(cells, column) for cells in sample))})
    cut = [(number, [_cell(cells, column) for column in kept]) for number, cells in rows]
    return Table(path, [header[column] for column in kept] if named else None, cut, preamble, warnings, kept)


def _is_whole(cell: str) -> bool:
    return _is_number(cell) and cell[-1] not in "eE+-"


def _may_be_decimal_commas(lines: list[tuple[int, str]]) -> bool:
    return all(re.fullmatch(r"-?\d+,\d+(,-?\d+,\d+)*", line) for _, line in lines)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("'") for cell in cells]
    for index in range(len(cells) - 1, 0, -1) if delimiter == " " else ():  # "y (mm)" is one name
        if re.fullmatch(r"[(\[][^\W\d]+[)\]]", cells[index]) and cells[index - 1][-1:].isalpha():
            cells[index - 1 : index + 1] = [" ".join(cells[index - 1 : index + 1])]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, path: Path, line: int) -> complex:
    with suppress(ValueError):
        if "_" not in cell and cmath.isfinite(plain := float(cell)):
            return plain
    try:
        value = complex(re.sub(r"\s*([-+])\s*", r"\1", cell).lower().replace(",", ".").replace("i", "j"))
    except ValueError:
        value = complex("nan")
    # In brackets, a real number is a negative one to a spreadsheet and a positive one to Python.
    if not cmath.isfinite(value) or re.fullmatch(r"\([\d.,\s]+\)", cell):
        raise InputError(f"{path}: line {line} has {cell!r} where a number should be. Correct or remove it.")
    return value
