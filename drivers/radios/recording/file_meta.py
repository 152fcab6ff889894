"""What GNU Radio's File Meta Sink writes: a header before each segment, inline or in a .hdr file beside the samples."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from drivers.iq.pmt import leaves
from drivers.radios.recording.datatypes import Datatype, interleaved
from drivers.radios.recording.recording import Hints, Piece, Recording, end_to_end, positive, retuned
from drivers.support.errors import require
from drivers.support.limits import MAX_ELEMENTS

_TYPES = ("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")  # its `long` has 4 bytes
_FIXED_BYTES = 160  # a little more than the part that every header has
_LONGEST_HEADER = 1 << 20
_LARGEST_DECIMATION = 4096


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


def _lost_samples(times_s: list[float], lengths: list[int], rate_hz: float) -> list[int]:
    """Return how many samples are missing before each segment.

    The sink advances the time only when a segment is full. After any tag it repeats the time that it had, and lags
    from then on, until the radio stamps a new one.
    """
    lost, due_s = [0], times_s[0]
    for before_s, time_s, length in zip(times_s, times_s[1:], lengths, strict=False):
        due_s += length / rate_hz
        inherited = min(abs(time_s - before_s), abs(time_s - before_s - length / rate_hz)) < 0.5 / rate_hz
        stamped = not inherited and abs(time_s - due_s) < 1e6
        lost.append(max(round((time_s - due_s) * rate_hz), 0) if stamped else 0)
        due_s = due_s if inherited else time_s
    return lost


def _rate_of_times(times_s: list[float], lengths: list[int], stated_hz: float) -> float:
    """Return the rate at which most full segments advance the time, if it is a small ratio of the stated one.

    The sink applies its relative_rate to the times, but to the stated rate only when a tag brings one.
    """
    steps = zip(lengths, np.diff(times_s), strict=False)
    ratios = [length / step / stated_hz for length, step in steps if length == max(lengths) and step > 0]
    if not ratios or any(abs(each - 1) < 1e-6 for each in ratios):
        return stated_hz
    ratio = float(Fraction(max(ratios)).limit_denominator(_LARGEST_DECIMATION))
    agreeing = sum(abs(each - ratio) < 1e-7 * ratio for each in ratios)
    return stated_hz * ratio if 2 * agreeing > len(ratios) and (agreeing > 1 or ratio > 1) else stated_hz


def _sample_type(path: Path, header: dict[str, list[Any]], hints: Hints) -> tuple[Datatype, int, list[str]]:
    """Return it, the bytes of one sample on all channels, and a warning if that is a guess.

    GNU Radio has no stream of complex shorts, so its radios give I and Q as shorts in turn, which the sink calls real.
    """
    stated, item = Datatype(np.dtype(_TYPES[header["type"][0]]), bool(header["cplx"][0])), header["size"][0]
    if stated.dtype != np.dtype("<i2") or (item % 4 and item != 2):
        return stated, item, []
    told = Datatype.named(hints.datatype, "frontend.datatype").is_complex if hints.datatype else None
    if not stated.is_complex and (told is False or (told is None and hints.channels == item // 2)):
        return stated, item, []
    guess = (
        f"{path.name} holds shorts, which were taken as I and Q in turn. Confirm that with frontend.datatype = "
        '"ci16_le", or set "ri16_le" if they are real samples.'
    )
    return Datatype(stated.dtype), max(item, 4), [] if stated.is_complex or told else [guess]


def open_file_meta(path: Path, detached: Path | None, hints: Hints) -> Recording:
    headers, size = list(_headers(detached or path, inline=not detached)), path.stat().st_size
    require(headers, f"{detached or path} is truncated within its first header.")
    first = headers[0][0]
    datatype, item, guesses = _sample_type(path, first, hints)
    channels, rate = item // datatype.size, positive(first["rx_rate"][0])
    require(
        0 < channels <= MAX_ELEMENTS and item % datatype.size == 0,
        f"{path} has items of {item} bytes, which fit no {datatype.name}.",
    )
    segments, times_s, warnings, carrier_hz, offset = list[Recording](), list[float](), list[str](), None, 0
    for index, (fields, header_end) in enumerate(headers):
        offset, stated = offset if detached else header_end, fields["bytes"][0]
        unfinished = offset + stated > size or (index == len(headers) - 1 and not stated and offset < size)
        length, frequency = size - offset if unfinished else stated, positive(fields.get("rx_freq", [None])[0])
        if unfinished:
            warnings.append(f"{path.name} is truncated or was not closed; it is used up to its last whole sample.")
        if length < item:
            continue
        if carrier_hz and frequency and abs(frequency - carrier_hz) > 1:
            warnings.append(retuned(path.name, sum(each.samples for each in segments), carrier_hz, frequency))
            break
        if segments and positive(fields["rx_rate"][0]) != rate:
            warnings.append(f"{path.name} changes its sample rate, and only what comes before that is used.")
            break
        rate, carrier_hz = positive(fields["rx_rate"][0]), carrier_hz or frequency
        segments.append(interleaved(path, str(path), datatype, channels, offset, length))
        # Whole seconds are taken apart from their fraction, which keeps the time exact to a sample.
        times_s.append(fields["rx_time"][0] - first["rx_time"][0] + fields["rx_time"][1])
        offset += length
    require(segments, f"{path} holds no samples.")
    lengths, warnings = [each.samples for each in segments], guesses + warnings[:1]
    if rate and (true_rate := _rate_of_times(times_s, lengths, rate)) != rate:
        warnings.append(
            f"{path.name} states {rate:g} samples a second, but its times advance as at {true_rate:g}, which is used. "
            "The sink's relative_rate does that; so would bursts that are evenly spaced."
        )
        rate = true_rate
    lost = _lost_samples(times_s, lengths, rate) if rate else [0] * len(segments)
    whole = replace(segments[0], sample_rate_hz=rate, carrier_hz=carrier_hz, warnings=warnings)
    return end_to_end(whole, [Piece(each.read, each.samples, gap) for each, gap in zip(segments, lost, strict=True)])
