"""Checking a .mat file before v7.3 for size and for damage. SciPy trusts its type codes, and crashes on a wrong one."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from drivers.support.limits import check_loadable

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)  # of a real matrix, by its class: text, sparse, numbers
_IS_COMPLEX = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        start, place = place + 8, place + 8 + size + -size % 8 * (kind != _COMPRESSED)
        if kind >> 16:  # a short value shares its tag's eight bytes
            kind, size, start, place = kind & 0xFFFF, kind >> 16, start - 4, start
        if start + size > min(len(data), place):
            raise ValueError("a variable runs past its end")
        yield kind, data[start : start + size]


def _check_matrix(data: memoryview, order: str) -> None:
    if not (parts := list(_elements(data, order))):
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    plain = _PARTS.get(flags & 0xFF)
    if len(parts[0][1]) != 8 or (plain and len(parts) != plain + bool(flags & _IS_COMPLEX)):
        raise ValueError("a variable lacks a part")
    for kind, part in parts:
        if kind == _MATRIX and not plain:
            _check_matrix(part, order)
        elif kind not in _PLAIN:
            raise ValueError(f"a variable has the unknown type {kind}")


def check_mat(path: Path) -> None:
    check_loadable(path, path.stat().st_size)
    data, total = memoryview(path.read_bytes()), 0
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[126:128]))
    for kind, variable in _elements(data[128:], order) if order and 0 not in data[:4] else ():
        assert order
        if kind == _COMPRESSED:
            kind, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(variable[:4096], 8))
            check_loadable(path, total := total + size)
            variable = memoryview(zlib.decompressobj().decompress(variable, 8 + size))[8:]
        if kind == _MATRIX:
            _check_matrix(variable, order)
