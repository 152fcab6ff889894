"""A capture on disk, whatever its format, read piece by piece."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from drivers.iq.source import Chunk, IqSource
from drivers.support.errors import EndOfStream, InputError
from drivers.support.numerics import ComplexArray, RealArray

_CHUNK_VALUES = 1 << 19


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
    close: Callable[[], None] = lambda: None


class RecordingSource(IqSource):
    def __init__(self, recording: Recording) -> None:
        self._recording, self.channels, self._row = recording, recording.channels, 0
        self.sample_rate_hz, self.carrier_hz = recording.sample_rate_hz, recording.carrier_hz
        self.positions_m, self.length, self.warnings = recording.positions_m, recording.samples, recording.warnings
        self._rows, self._places = np.array([(0, 0), *recording.gaps, (recording.samples, 0)]).T

    def next_chunk(self) -> Chunk:
        recording, first = self._recording, self._row
        if first >= recording.samples:
            raise EndOfStream("The recording has ended.")
        segment = np.searchsorted(self._rows, first, side="right") - 1
        self._row = int(min(first + max(_CHUNK_VALUES // self.channels, 1), self._rows[segment + 1]))
        samples = np.ascontiguousarray(recording.read(first, self._row), np.complex64)
        clipped = recording.full_scale is not None and bool(abs(samples.view(np.float32)).max() >= recording.full_scale)
        return Chunk(int(self._places[segment] + first - self._rows[segment]), samples, clipped)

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
    return Recording(
        samples=min(lengths),
        channels=sum(part.channels for part in parts),
        read=lambda first, end: np.concatenate([part.read(first, end) for part in parts], axis=1),
        gaps=[gap for gap in parts[0].gaps if gap[0] < min(lengths)],
        full_scale=parts[0].full_scale,
        sample_rate_hz=parts[0].sample_rate_hz,
        carrier_hz=parts[0].carrier_hz,
        positions_m=parts[0].positions_m,
        warnings=warnings,
    )
