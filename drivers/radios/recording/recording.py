"""A capture on disk, whatever its format, read piece by piece."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from drivers.iq.source import Chunk, IqSource
from drivers.support.errors import EndOfStream, InputError
from drivers.support.numerics import ComplexArray, IntArray, RealArray

_CHUNK_VALUES = 1 << 19
_LARGEST = 1e15
_OVERVIEW_STRETCHES, _OVERVIEW_VALUES = 32, 1 << 20


@dataclass(eq=False, kw_only=True)
class Recording:
    samples: int
    channels: int
    read: Callable[[int, int], ComplexArray]  # rows first to end, as (samples, channels)
    gaps: list[tuple[int, int]] = field(default_factory=list)  # (row, its place in the original stream)
    full_scale: float | None = None  # of I and Q, where the format fixes it
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    positions_m: RealArray | None = None
    warnings: list[str] = field(default_factory=list)
    began_s: float | None = None  # by the clock of the program that wrote it
    started_utc: str | None = None
    first_element: int = 0  # of a larger array, of which this file holds a part
    packets: bool = False  # its gaps lie between packets, whose times it does not give
    close: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class Hints:
    """What a file does not say itself."""

    variable: str | None = None
    layout: str | None = None  # "samples-first" or "channels-first"
    channels: int | None = None  # interleaved in one raw file
    datatype: str | None = None
    join: str | None = None  # what several files add: "channels" or "time"
    skip_bytes: int | None = None  # of a raw file's header
    axes: str | None = None  # of an array, as in "sample,antenna,packet"


@dataclass(frozen=True)
class Piece:
    """Rows that follow one another in time."""

    read: Callable[[int, int], ComplexArray]
    samples: int
    lost: int = 0  # samples of the original stream that are missing before it


def checked_rows(recording: Recording, first: int, end: int) -> ComplexArray:
    """Return complex64 rows, with NaN for values so large that their squares would overflow."""
    with np.errstate(all="ignore"):
        samples = np.array(recording.read(first, end), np.complex64, order="C")
        if not abs(samples.view(np.float32)).max() < _LARGEST:
            samples[~(abs(samples) < _LARGEST)] = np.nan
    return samples


def overview(recording: Recording, lags: IntArray | None = None) -> tuple[IntArray, ComplexArray]:
    """Return where some stretches from all over a recording begin, and those (stretches, samples, channels)."""
    lags = np.zeros(recording.channels, int) if lags is None else lags - lags.min()
    usable = recording.samples - int(lags.max())
    count = int(np.clip(usable // 1024, 1, _OVERVIEW_STRETCHES))
    length = min(usable // count, max(_OVERVIEW_VALUES // (count * recording.channels), 64))
    firsts, places = np.linspace(0, usable - length, count).astype(np.int64), np.arange(length)[:, None] + lags
    read = (checked_rows(recording, first, first + length + int(lags.max())) for first in firsts.tolist())
    return firsts, np.array([np.take_along_axis(each, places, axis=0) for each in read])


def end_to_end(like: Recording, pieces: list[Piece]) -> Recording:
    """Return a recording of these pieces, and otherwise like the one given."""
    edges = np.cumsum([0, *(piece.samples for piece in pieces)], dtype=np.int64)
    lost = np.cumsum([0, *(min(piece.lost, 1 << 44) for piece in pieces[1:])], dtype=np.int64)

    def read(first: int, end: int) -> ComplexArray:
        touched = range(int(np.searchsorted(edges, first, side="right")) - 1, int(np.searchsorted(edges, end)))
        spans = ((index, max(first - edges[index], 0), min(end, edges[index + 1]) - edges[index]) for index in touched)
        return np.concatenate([pieces[index].read(int(low), int(high)) for index, low, high in spans])

    gaps = [(int(edges[index]), int(edges[index] + lost[index])) for index in np.flatnonzero(np.diff(lost)) + 1]
    return replace(like, samples=int(edges[-1]), read=read, gaps=gaps)


def positive(value: Any) -> float | None:
    """Return a rate or a frequency from a file's metadata, if it is one."""
    try:
        return float(value) if 1e-3 < float(value) < 1e15 else None
    except (TypeError, ValueError, OverflowError):
        return None


def retuned(name: object, row: int, before_hz: float, after_hz: float) -> str:
    return (
        f"{name} changes frequency at sample {row}, from {before_hz / 1e6:g} to {after_hz / 1e6:g} MHz. "
        "That is another channel, so only what comes before it is used."
    )


class RecordingSource(IqSource):
    def __init__(self, recording: Recording) -> None:
        self._recording, self.channels, self._row = recording, recording.channels, 0
        self.started_utc = recording.started_utc
        self.sample_rate_hz, self.carrier_hz = recording.sample_rate_hz, recording.carrier_hz
        self.positions_m, self.length, self.warnings = recording.positions_m, recording.samples, recording.warnings
        self.packets = recording.packets
        self._rows, self._places = np.array([(0, 0), *recording.gaps, (recording.samples, 0)], np.int64).T

    def next_chunk(self) -> Chunk:
        recording, first = self._recording, self._row
        if first >= recording.samples:
            raise EndOfStream("The recording has ended.")
        segment = np.searchsorted(self._rows, first, side="right") - 1
        self._row = int(min(first + max(_CHUNK_VALUES // self.channels, 1), self._rows[segment + 1]))
        samples = checked_rows(recording, first, self._row)
        clipped = recording.full_scale is not None and bool(abs(samples.view(np.float32)).max() >= recording.full_scale)
        return Chunk(int(self._places[segment] + first - self._rows[segment]), samples, clipped)

    def overview(self) -> ComplexArray:
        return overview(self._recording)[1]

    def close(self) -> None:
        self._recording.close()


def read_rows(path: Path, dtype: np.dtype, width: int, offset: int = 0) -> Callable[[int, int], np.ndarray]:
    """Return a reader of rows. It reads rather than maps, so memory stays flat however large the file."""

    def read(first: int, end: int) -> np.ndarray:
        values = np.fromfile(path, dtype, (end - first) * width, offset=offset + first * width * dtype.itemsize)
        if len(values) != (end - first) * width:
            raise InputError(f"{path} was truncated while it was being read.")
        return values.reshape(end - first, width)

    return read


def _joined_positions(parts: list[Recording]) -> RealArray | None:
    """Each part may give its own elements' positions, or the whole array's."""
    given = [part.positions_m for part in parts if part.positions_m is not None]
    if [len(each) for each in given] == [part.channels for part in parts]:
        return np.concatenate(given)
    return next((each for each in given if len(each) == sum(part.channels for part in parts)), None)


def closing_all(parts: list[Recording]) -> Callable[[], None]:
    def close() -> None:
        for part in parts:
            part.close()

    return close


def side_by_side(parts: list[Recording], name: object) -> Recording:
    """Join recordings of some channels each into one."""
    if len(parts) == 1:
        return parts[0]
    lengths = [part.samples for part in parts]
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
    if min(lengths) != max(lengths):
        warnings.append(
            f"{name}: the channels have {min(lengths)} to {max(lengths)} samples, so one may be truncated; the "
            "shortest sets the length."
        )
    if any(part.gaps != parts[0].gaps for part in parts):
        raise InputError(f"{name}: the channels lost different samples, so they are no longer in step.")
    for what in ("sample_rate_hz", "carrier_hz"):
        if len(stated := {getattr(part, what) for part in parts} - {None}) > 1 and max(stated) > 1.0001 * min(stated):
            raise InputError(f"{name}: the channels differ in {what}, from {min(stated):g} to {max(stated):g}.")

    return Recording(
        samples=min(lengths),
        channels=sum(part.channels for part in parts),
        read=lambda first, end: np.concatenate([part.read(first, end) for part in parts], axis=1),
        gaps=[gap for gap in parts[0].gaps if gap[0] < min(lengths)],
        full_scale=parts[0].full_scale,
        sample_rate_hz=parts[0].sample_rate_hz,
        carrier_hz=parts[0].carrier_hz,
        positions_m=_joined_positions(parts),
        warnings=warnings,
        close=closing_all(parts),
    )
