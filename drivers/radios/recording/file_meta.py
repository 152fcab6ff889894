"""What GNU Radio's File Meta Sink writes: a header before each segment, inline or in a .hdr file beside the samples."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drivers.iq.pmt import leaves
from drivers.radios.recording.datatypes import Datatype, interleaved
from drivers.radios.recording.recording import Piece, Recording, end_to_end, positive, retuned
from drivers.support.errors import require
from drivers.support.limits import MAX_ELEMENTS

_TYPES = ("i1", "<i2", "<i4", "<i8", "<i8", "<f4", "<f8")
_FIXED_BYTES = 160  # a little more than the part that every header has
_LONGEST_HEADER = 1 << 20


def starts_with_header(head: bytes) -> bool:
    return head[:1] in (b"\x07", b"\x09") and b"\x00\x07rx_rate" in head and b"\x00\x04strt" in head


def _fields(data: bytes, place: int) -> tuple[dict[str, list[Any]], int]:
    """Return the values that follow each key of one dictionary, and where it ends."""
    fields: dict[str, list[Any]] = {}
    key = ""
    for value, end in leaves(data, place, 1):
        place = end
        if isinstance(value, str):
            key = value
        else:
            fields.setdefault(key, []).append(value)
    return fields, place


def _headers(path: Path, inline: bool) -> Iterator[tuple[dict[str, list[Any]], int]]:
    """Yield each whole header, and where it ends."""
    place, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while place < size:
            file.seek(place)
            try:
                fields, end = _fields(file.read(_FIXED_BYTES), 0)
                length = fields["strt"][0]
                require(end <= length <= _LONGEST_HEADER, f"{path} has a damaged header at byte {place}.")
                file.seek(place)
                fields = (_fields(file.read(length), end)[0] if length > end else {}) | fields
            except (IndexError, struct.error):  # the writing stopped within it
                return
            yield fields, place + length
            if inline and not fields["bytes"][0] and not starts_with_header(file.read(_FIXED_BYTES)):
                return
            place += length + inline * fields["bytes"][0]


def open_file_meta(path: Path, detached: Path | None) -> Recording:
    headers, size = list(_headers(detached or path, inline=not detached)), path.stat().st_size
    require(headers, f"{detached or path} is truncated within its first header.")
    first = headers[0][0]
    datatype, item = Datatype(np.dtype(_TYPES[first["type"][0]]), bool(first["cplx"][0])), first["size"][0]
    channels, rate = item // datatype.size, positive(first["rx_rate"][0])
    require(
        0 < channels <= MAX_ELEMENTS and item % datatype.size == 0,
        f"{path} has items of {item} bytes, which fit no {datatype.name}.",
    )
    pieces, warnings, carrier_hz, offset, due_s, whole = list[Piece](), list[str](), None, 0, 0.0, None
    for index, (fields, header_end) in enumerate(headers):
        offset, stated = offset if detached else header_end, fields["bytes"][0]
        unfinished = offset + stated > size or (index == len(headers) - 1 and not stated and offset < size)
        length, frequency = size - offset if unfinished else stated, positive(fields.get("rx_freq", [None])[0])
        if unfinished:
            warnings.append(f"{path.name} is truncated or was not closed; it is used up to its last whole sample.")
        if length < item:
            continue
        rows = sum(piece.samples for piece in pieces) if frequency != carrier_hz else 0
        if carrier_hz and frequency and abs(frequency - carrier_hz) > 1:
            warnings.append(retuned(path.name, rows, carrier_hz, frequency))
            break
        if pieces and positive(fields["rx_rate"][0]) != rate:
            warnings.append(f"{path.name} changes its sample rate, and only what comes before that is used.")
            break
        rate, carrier_hz = positive(fields["rx_rate"][0]), carrier_hz or frequency
        whole = interleaved(path, str(path), datatype, channels, offset, length)
        # Whole seconds are taken apart from their fraction, which keeps the time exact to a sample.
        time_s = fields["rx_time"][0] - first["rx_time"][0] + fields["rx_time"][1]
        lost = round((time_s - due_s) * rate) if rate and abs(time_s - due_s) < 1e6 else 0
        pieces.append(Piece(whole.read, whole.samples, max(lost, 0)))
        offset, due_s = offset + length, time_s + whole.samples / (rate or np.inf)
    require(whole, f"{path} holds no samples.")
    assert whole
    whole.sample_rate_hz, whole.carrier_hz, whole.warnings = rate, carrier_hz, warnings[:1]
    return end_to_end(whole, pieces)
