"""GNU Radio's serialised values, which its tags and its files' headers are made of."""

import struct
from collections.abc import Iterator
from typing import Any

_SCALARS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_SYMBOL, _COMPLEX, _PAIRS, _SEQUENCES, _UNIFORM = 0x02, 0x05, (0x07, 0x09), (0x08, 0x0C), 0x0A


def leaves(data: bytes, place: int, count: int) -> Iterator[tuple[Any, int]]:
    """Yield the plain values within `count` serialised ones, each with where it ends.

    It counts instead of recursing, so nesting cannot overflow it. Raises IndexError, struct.error or ValueError.
    """
    while count:
        kind, place, count, value = data[place], place + 1, count - 1, None
        if kind in _PAIRS:
            count += 2
            continue
        if kind in _SEQUENCES:
            length, place = struct.unpack_from(">I", data, place)[0], place + 4
            count += length
            if length:
                continue
        elif kind in _SCALARS:
            value, place = struct.unpack_from(_SCALARS[kind], data, place)[0], place + struct.calcsize(_SCALARS[kind])
        elif kind == _SYMBOL:
            end = place + 2 + struct.unpack_from(">H", data, place)[0]
            value, place = data[place + 2 : end].decode("latin-1"), end
        elif kind == _UNIFORM:
            subtype, length, padding = struct.unpack_from(">BIB", data, place)
            place += 6 + padding + length * _UNIFORM_BYTES[subtype]
        elif kind == _COMPLEX:
            place += 16
        elif kind not in _CONSTANTS:
            raise ValueError(f"the unknown type {kind:#04x}")
        yield _CONSTANTS.get(kind, value), place
