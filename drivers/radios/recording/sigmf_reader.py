"""SigMF recordings, archives and collections.

The samples are read here and not by the `sigmf` package, which narrows cf64, fails on a cut file without naming
the cause, and refuses harmless faults. That package still judges the metadata.
"""

import hashlib
import json
import posixpath
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from shutil import copyfileobj
from typing import Any

import numpy as np

from drivers.radios.recording.datatypes import Datatype, interleaved
from drivers.radios.recording.recording import Piece, Recording, end_to_end, positive, read_rows, retuned, side_by_side
from drivers.support.errors import InputError
from drivers.support.files import decode_text, require_file
from drivers.support.limits import MAX_ELEMENTS, MAX_TEXT_BYTES, check_loadable
from drivers.support.numerics import ComplexArray, RealArray


@dataclass(frozen=True)
class _Member:
    """A file, or a stretch of an archive."""

    name: str
    path: Path
    offset: int
    size: int

    def sha512(self) -> str:
        digest, read = hashlib.sha512(), read_rows(self.path, np.dtype(np.uint8), 1, self.offset)
        for first in range(0, self.size, 1 << 22):
            digest.update(read(first, min(first + (1 << 22), self.size)).tobytes())
        return digest.hexdigest()

    def document(self) -> Any:
        if self.size > MAX_TEXT_BYTES:
            raise InputError(f"{self.name} is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for metadata.")
        text = decode_text(np.fromfile(self.path, np.uint8, self.size, offset=self.offset).tobytes(), self.name)
        try:
            return json.loads(text, object_pairs_hook=lambda pairs: {key.lower(): value for key, value in pairs})
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.name} is truncated or is not valid JSON ({error}).") from error


Finder = Callable[[str], _Member]


def _on_disk(name: str) -> _Member:
    return _Member(name, Path(name), 0, require_file(Path(name)))


def open_sigmf(path: Path) -> Recording:
    if path.suffix.lower() == ".sigmf-collection":
        return _collection(_on_disk(str(path)), _on_disk)
    if path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
        base = str(path.with_suffix(""))
        return _recording(
            _on_disk(str(path) if path.suffix.lower() == ".sigmf-meta" else f"{base}.sigmf-meta"), base, _on_disk
        )
    return _archive(path)


def _archive(path: Path) -> Recording:
    size, scratch = require_file(path), tempfile.TemporaryDirectory()
    try:
        members = _members(path, Path(scratch.name) / "unpacked")
    except (tarfile.TarError, zipfile.BadZipFile, EOFError, OSError) as error:
        raise InputError(f"{path} is truncated or is not a SigMF archive ({size} bytes).") from error

    def find(name: str) -> _Member:
        if posixpath.normpath(name) in members:
            return members[posixpath.normpath(name)]
        alike = [member for key, member in members.items() if posixpath.basename(key) == posixpath.basename(name)]
        if len(alike) != 1:
            raise InputError(f"{path} lacks {posixpath.basename(name)}; it may be truncated.")
        return alike[0]

    collections = [member for name, member in members.items() if name.endswith(".sigmf-collection")]
    bases = [name.removesuffix(".sigmf-meta") for name in members if name.endswith(".sigmf-meta")]
    if not collections and len(bases) != 1:
        raise InputError(f"{path} holds {len(bases)} recordings and no collection. Unpack it, and name the one to use.")
    recording = (
        _collection(collections[0], find) if collections else _recording(find(f"{bases[0]}.sigmf-meta"), bases[0], find)
    )
    recording.close = scratch.cleanup
    return recording


def _members(path: Path, unpacked: Path) -> dict[str, _Member]:
    """Index an archive. A plain tar is read in place; any other is unpacked into one file, never by its names."""
    with path.open("rb") as file:
        plain = file.read(262)[257:] == b"ustar"
    if plain:
        with tarfile.open(path, "r:") as tar:
            return {
                posixpath.normpath(each.name): _Member(each.name, path, each.offset_data, each.size)
                for each in tar
                if each.isfile()
            }
    members = {}
    with unpacked.open("wb") as out:

        def add(name: str, size: int, stream: Any) -> None:
            check_loadable(path, out.tell() + size)
            members[posixpath.normpath(name)] = _Member(name, unpacked, out.tell(), size)
            copyfileobj(stream, out)

        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                for entry in archive.infolist():
                    add(entry.filename, entry.file_size, archive.open(entry))
        else:
            with tarfile.open(path) as tar:
                for member in tar:
                    if member.isfile():
                        add(member.name, member.size, tar.extractfile(member))
    return members


def _collection(member: _Member, find: Finder) -> Recording:
    try:
        fields = member.document()["collection"]
        streams = [
            (each["name"], each.get("hash")) if isinstance(each, dict) else tuple(each)
            for each in fields["core:streams"]
        ]
        bases = [(str(Path(member.name).parent / name.removesuffix(".sigmf-meta")), digest) for name, digest in streams]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{member.name} must list its recordings in collection/core:streams ({error}).") from error
    if not 0 < len(bases) <= MAX_ELEMENTS:
        raise InputError(f"{member.name} lists {len(bases)} recordings; 1 to {MAX_ELEMENTS} are allowed.")
    parts = []
    for base, digest in bases:
        meta = find(f"{base}.sigmf-meta")
        if digest and str(digest).lower() != meta.sha512():
            raise InputError(f"{meta.name} does not match its checksum in {member.name}. It was changed or damaged.")
        parts.append(_recording(meta, base, find))
    joined = side_by_side(sorted(parts, key=lambda part: part.first_element), member.name)
    if joined.positions_m is None:  # the streams' own take priority
        joined.positions_m = _positions(fields)
    return joined


def _recording(meta: _Member, base: str, find: Finder) -> Recording:
    document = meta.document()
    try:
        recording = _interpret(document, meta.name, base, find)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{meta.name} lacks a field that SigMF requires, or has a wrong one ({error!r}).") from error
    recording.warnings += _schema_faults(document, Path(meta.name).name)
    return recording


def _interpret(document: Any, name: str, base: str, find: Finder) -> Recording:
    fields, captures = document["global"], document.get("captures") or [{}]
    datatype = Datatype.named(fields["core:datatype"], f"{name}: core:datatype")
    channels = int(fields.get("core:num_channels", 1))
    if not 0 < channels <= MAX_ELEMENTS:
        raise InputError(f"{name}: core:num_channels is {channels}; 1 to {MAX_ELEMENTS} are allowed.")
    data = find(_data_name(fields, base))
    captures = sorted(captures, key=lambda capture: int(capture.get("core:sample_start", 0)))
    whole = _without_headers(data, datatype, channels, captures, fields)
    if fields.get("core:sha512") and fields["core:sha512"].lower() != data.sha512():
        raise InputError(
            f"{data.name} does not match its checksum, core:sha512. It is damaged or truncated: copy it again."
        )
    whole.sample_rate_hz = positive(fields.get("core:sample_rate"))
    whole.first_element = int(fields.get("spatial:channel_index", 0))
    if fields.get("beamspace:complete") is False:
        whole.warnings[:] = [f"{Path(name).name} was not closed properly; what was written is used."]
    return _segments(whole, captures, fields, Path(name).name)


def _stated_starts(captures: list[Any], fields: Any) -> tuple[list[int], int]:
    """Return each segment's core:sample_start, and that of the file's first sample."""
    stated, offset = (
        [int(capture.get("core:sample_start", 0)) for capture in captures],
        int(fields.get("core:offset", 0)),
    )
    return stated, offset * (stated[-1] >= offset)  # some recorders count from the file's own start all the same


def _without_headers(data: _Member, datatype: Datatype, channels: int, captures: list[Any], fields: Any) -> Recording:
    """Return the samples of a data set, in which any segment may have a header before it."""
    stated, offset = _stated_starts(captures, fields)
    headers = [max(int(capture.get("core:header_bytes", 0)), 0) for capture in captures]
    place, end, row = headers[0], data.size - max(int(fields.get("core:trailing_bytes", 0)), 0), 0
    spans = []  # of bytes
    for start, header in zip(stated[1:], headers[1:], strict=True):
        size = (start - offset - row) * channels * datatype.size
        if header and size >= 0:
            spans.append((place, min(size, end - place)))
            place, row = place + size + header, start - offset
    spans = [span for span in (*spans, (place, end - place)) if span[1] >= channels * datatype.size] or [(place, 0)]
    parts = [interleaved(data.path, data.name, datatype, channels, data.offset + at, size) for at, size in spans]
    return end_to_end(parts[-1], [Piece(part.read, part.samples) for part in parts]) if parts[1:] else parts[0]


def _data_name(fields: Any, base: str) -> str:
    dataset = fields.get("core:dataset")
    return str(Path(base).parent / Path(dataset).name) if dataset else f"{base}.sigmf-data"


def dataset_of(meta: Path) -> Path:
    """Return the file that holds a recording's samples."""
    base = str(meta.with_suffix(""))
    try:
        return Path(_data_name(_on_disk(str(meta)).document()["global"], base))
    except (InputError, KeyError, TypeError, AttributeError):
        return Path(f"{base}.sigmf-data")


def _segments(whole: Recording, captures: list[Any], fields: Any, name: str) -> Recording:
    """Keep the segments that hold the antennas' samples on the first frequency, each in its place in time."""
    stated, offset = _stated_starts(captures, fields)
    starts = [0, *(min(max(start - offset, 0), whole.samples) for start in stated[1:]), whole.samples]
    if stated[-1] - offset > whole.samples and fields.get("beamspace:complete") is not False:
        whole.warnings.append(f"{name} describes samples beyond the end of its data, which may be truncated.")
    pieces: list[Piece] = []
    ahead = int(captures[0].get("core:global_index", stated[0])) - stated[0]  # of the original stream, over the file
    lost = left_out = 0
    for capture, start, first, end in zip(captures, stated, starts, starts[1:], strict=False):
        jump = max(int(capture.get("core:global_index", start + ahead)) - start - ahead, 0)
        ahead, lost, frequency = ahead + jump, lost + jump, positive(capture.get("core:frequency"))
        if "spatial:calibration" in capture or end <= first:
            lost, left_out = lost + end - first, left_out + end - first
            continue
        if whole.carrier_hz and frequency and abs(frequency - whole.carrier_hz) > 1:
            whole.warnings.append(retuned(name, first, whole.carrier_hz, frequency))
            break
        whole.carrier_hz = whole.carrier_hz or frequency
        whole.positions_m = _positions(capture) if whole.positions_m is None else whole.positions_m
        with suppress(KeyError, TypeError, ValueError):
            taken = datetime.fromisoformat(capture["core:datetime"])
            began = taken.replace(tzinfo=taken.tzinfo or UTC).astimezone(UTC).isoformat()
            whole.started_utc = whole.started_utc if pieces else began
        pieces.append(Piece(_turned(whole, first, capture.get("spatial:phase_offset", 0)), end - first, lost))
        lost = 0
    if not pieces:
        raise InputError(f"{name} holds nothing but calibration segments.")
    if left_out:
        whole.warnings.append(f"{name}: {left_out} samples in calibration segments were left out.")
    if whole.positions_m is None:
        whole.positions_m = _positions(captures[0])
    return end_to_end(whole, pieces)


def _turned(whole: Recording, row: int, offset_deg: Any) -> Callable[[int, int], ComplexArray]:
    turn = np.broadcast_to(np.exp(-1j * np.radians(np.array(offset_deg, float))), whole.channels)
    if (turn == 1).all():
        return lambda first, end: whole.read(row + first, row + end)
    return lambda first, end: whole.read(row + first, row + end) * turn


def _positions(fields: Any) -> RealArray | None:
    try:
        positions = np.array([each["point"] for each in fields["spatial:element_geometry"]], float)
    except (KeyError, TypeError, ValueError):
        return None
    return positions if positions.shape[1:] == (3,) and (abs(positions) < 1e6).all() else None


def _schema_faults(document: Any, name: str) -> list[str]:
    from jsonschema.exceptions import ValidationError
    from sigmf.validate import validate

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            validate(document)
    except (ValidationError, KeyError, TypeError) as error:
        where = "/".join(map(str, getattr(error, "absolute_path", []))) or "the top"
        return [
            f"{name} breaks the SigMF schema at {where} ({str(getattr(error, 'message', error))[:120]}); it was opened "
            "anyway."
        ]
    return []
