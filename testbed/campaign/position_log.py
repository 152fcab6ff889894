"""A log of where a user was, as motion capture or a spreadsheet saves it."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from drivers.support.errors import InputError, require
from drivers.support.numerics import RealArray
from drivers.support.tables import Table, read_table

_TIME = r"(utc|clock|date[ _]?time|time[ _]?stamp|time|t|seconds)\b.*|(time|t|utc|timestamp)_\w+"
_AZIMUTH = r"(true[ _])?(azimuth|az|bearing|angle)(\b|_).*"
_AXIS = r"(?:t|pos(?:ition)?[ _.]?)?{}(?:[ _(\[].*)?"
_CLOCK = re.compile(
    r"(?:(?P<day>\d{4}-\d\d-\d\d)[T ]|\d{1,4}[./]\d\d?[./]\d{2,4},? )?(?P<hour>\d\d?):(?P<minute>\d\d):"
    r"(?P<second>\d\d(?:\.\d+|,\d+(?=[;\t\"]))?)(?P<half> ?[AP]M)?(?P<zone>Z|[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_METRES = {"mm": 1e-3, "millimeters": 1e-3, "cm": 1e-2, "centimeters": 1e-2}
_SINCE_1970 = 1e8  # seconds, from which a time is a clock's


@dataclass(frozen=True, eq=False)
class PositionLog:
    times_s: RealArray  # rising, and since 1970 if `is_clock`
    is_clock: bool
    azimuths_deg: RealArray | None
    places_m: RealArray | None  # (rows, 3) in the log's own axes; the last is NaN where it gives no height
    y_is_up: bool
    warnings: list[str]


def _seconds(found: re.Match[str], near: datetime) -> str:
    """Only ISO dates are read, since 01/02 may be either. Other times are put on the day nearest to the run."""
    hour = int(found["hour"]) % 12 + 12 * ("p" in found["half"].lower()) if found["half"] else int(found["hour"])
    day = found["day"] or near.astimezone().date().isoformat()
    try:
        time = datetime.fromisoformat(f"{day}T{hour:02}:{found['minute']}{(found['zone'] or '').upper()}").astimezone()
    except ValueError:
        return found[0]
    time += timedelta(days=0 if found["day"] else round((near - time) / timedelta(days=1)))
    return f"{time.timestamp() + float(found['second'].replace(',', '.')):.6f}"


def _after(table: Table, label: str) -> str | None:
    """Return what follows a label among the titles."""
    return next((row[row.index(label) + 1] for row in table.preamble if label in row[:-1]), None)


def _column(table: Table, pattern: str) -> int | None:
    """Motive names a body's rotation x, y and z too, under a row that tells them from its position."""
    kinds = next((row for row in table.preamble[:-1] if "position" in row), None)
    for index, (name, place) in enumerate(zip(table.header or [], table.places, strict=False)):
        if re.fullmatch(pattern, name) and not (kinds and kinds[place : place + 1] == ["rotation"]):
            return index
    return None


def _times(table: Table) -> tuple[RealArray, bool]:
    if (index := _column(table, _TIME)) is None:  # Vicon counts frames, under a line with their rate
        rates = [row[0] for row in table.preamble if len(row) == 1 and re.fullmatch(r"[1-9][\d.]*", row[0])]
        index = _column(table, "frame")
        require(rates and index is not None, f"{table.path} has no column of times. Name it time.")
        return (table.column(index or 0, gaps=True).real - 1) / float(rates[0]), False
    times, unit = (
        table.column(index, gaps=True).real,
        re.search(r"\b[mun]s\b", (table.header or [])[index].replace("_", " ")),
    )
    if (latest := np.nanmax(times, initial=0)) > _SINCE_1970 * (1e3 if unit else 1):
        return times / 1e3 ** round(np.log10(latest / 1.7e9) / 3), True
    times = times / (1e3 ** (1 + "mun".index(unit[0][0])) if unit else 1)
    if began := _after(table, "capture start time"):
        try:
            return times + datetime.strptime(began.upper(), "%Y-%m-%d %I.%M.%S.%f %p").timestamp(), True
        except ValueError:
            raise InputError(f"{table.path}: the capture's start time, {began}, cannot be read. Remove it.") from None
    return times, False


def read_log(path: Path, started_utc: str | None) -> PositionLog:
    near = datetime.fromisoformat(started_utc) if started_utc else datetime.now(UTC)
    table = read_table(path, heading=f"{_TIME}|frame", rewrite=partial(_CLOCK.sub, partial(_seconds, near=near)))
    (times, is_clock), header = _times(table), table.header or []
    axes, azimuth = [_column(table, _AXIS.format(axis)) for axis in "xyz"], _column(table, _AZIMUTH)
    require(
        azimuth is not None or (axes[0] is not None and axes[1] is not None),
        f"{path} has no column azimuth, and no columns x and y. It has {', '.join(header)}.",
    )
    if azimuth is not None:
        values = table.column(azimuth, gaps=True).real[:, None] * (180 / np.pi if "rad" in header[azimuth] else 1)
    else:
        units = re.findall(r"[a-z]+", header[axes[0] or 0])[1:] or [_after(table, "length units") or "m"]
        columns = [table.column(each, gaps=True).real for each in axes if each is not None]
        values = np.column_stack(columns) * _METRES.get(units[-1], 1)
    known = np.flatnonzero(np.isfinite(times + values.sum(axis=1)))
    times, firsts = np.unique(times[known], return_index=True)
    require(len(times) > 1, f"{path} has fewer than two rows with a time and a place.")
    values = values[known[firsts]]
    if azimuth is not None:
        return PositionLog(times, is_clock, values[:, 0], None, False, table.warnings)
    places = np.pad(values, ((0, 0), (0, 3 - values.shape[1])), constant_values=np.nan)
    return PositionLog(times, is_clock, None, places, bool(_after(table, "format version")), table.warnings)
