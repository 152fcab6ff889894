"""SigMF recordings, archives and collections.

The samples are read here and not by the `sigmf` package, which narrows cf64, fails on a cut file without naming
the cause, and refuses harmless faults. That package still judges the metadata.
"""

import hashlib
import json
import posixpath
import re
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from shutil import copyfileobj
from typing import Any

import numpy as np

from drivers.radios.recording.recording import Recording, read_rows, side_by_side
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
    joined = side_by_side(parts, member.name)
    if (positions := _positions(fields)) is not None:
        joined.positions_m = positions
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
    form = re.fullmatch(
        r"([rc])(?:([fiu])(16|32|64)_([lb])e|([iu])(8)(?:_[lb]e)?)", fields["core:datatype"].strip().lower()
    )
    if not form:
        raise InputError(
            f"{name}: core:datatype is {fields['core:datatype']!r}, which SigMF does not define. Try cf32_le."
        )
    kind, bits = form[2] or form[5], int(form[3] or form[6])
    dtype, parts = np.dtype(f"{'>' if form[4] == 'b' else '<'}{kind}{bits // 8}"), 2 if form[1] == "c" else 1
    channels = int(fields.get("core:num_channels", 1))
    if not 0 < channels <= MAX_ELEMENTS:
        raise InputError(f"{name}: core:num_channels is {channels}; 1 to {MAX_ELEMENTS} are allowed.")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError(f"{name} has headers between its samples, which are not supported. Convert it to plain SigMF.")
    dataset = fields.get("core:dataset")
    data = find(str(Path(base).parent / Path(dataset).name) if dataset else f"{base}.sigmf-data")
    header = int(captures[0].get("core:header_bytes", 0))
    samples, spare = divmod(
        data.size - header - int(fields.get("core:trailing_bytes", 0)), channels * parts * dtype.itemsize
    )
    unfinished = fields.get("beamspace:complete") is False
    if (spare and not unfinished) or samples <= 0:
        cause = (
            "is empty" if samples <= 0 else f"is truncated: it ends {spare} bytes into a sample of {channels} channels"
        )
        raise InputError(f"{data.name} {cause}. Copy it again, or check core:datatype and core:num_channels.")
    if fields.get("core:sha512") and fields["core:sha512"].lower() != data.sha512():
        raise InputError(
            f"{data.name} does not match its checksum, core:sha512. It is damaged or truncated: copy it again."
        )
    rows, half_range = read_rows(data.path, dtype, channels * parts, data.offset + header), 2.0 ** (bits - 1)

    def read(first: int, end: int) -> ComplexArray:
        values = rows(first, end).astype(np.float32 if bits <= 16 or (kind, bits) == ("f", 32) else float)
        if kind != "f":
            values = (values - (half_range if kind == "u" else 0)) / half_range
        return values.view(np.result_type(values, np.complex64)) if parts == 2 else values.astype(complex)

    first_row = int(fields.get("core:offset", 0))
    starts = [max(int(capture.get("core:sample_start", 0)) - first_row, 0) for capture in captures]
    notes = [f"{Path(name).name} was not closed properly; what was written is used."] if unfinished else []
    if max(starts) > samples and not unfinished:
        notes.append(f"{Path(name).name} describes samples beyond the end of its data, which may be truncated.")
    return Recording(
        samples=samples,
        channels=channels,
        read=read,
        gaps=_gaps(captures, starts, samples),
        full_scale=None if kind == "f" else 1 - 1 / half_range,
        sample_rate_hz=_positive(fields.get("core:sample_rate")),
        carrier_hz=_positive(captures[0].get("core:frequency")),
        positions_m=_positions(captures[0]),
        warnings=notes,
    )


def _gaps(captures: list[Any], starts: list[int], samples: int) -> list[tuple[int, int]]:
    gaps, lost = [], 0
    for capture, row in zip(captures, starts, strict=True):
        place = int(capture.get("core:global_index", 0))
        if row < samples and place > row + lost:
            gaps.append((row, place))
            lost = place - row
    return sorted(gaps)


def _positive(value: Any) -> float | None:
    try:
        return float(value) if 0 < float(value) < np.inf else None
    except (TypeError, ValueError):
        return None


def _positions(fields: Any) -> RealArray | None:
    try:
        positions = np.array([each["point"] for each in fields["spatial:element_geometry"]], float)
    except (KeyError, TypeError, ValueError):
        return None
    return positions if positions.shape[1:] == (3,) else None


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
