"""Finding the records in the logs of Wi-Fi cards: the Intel 5300's, the Atheros CSI Tool's and Nexmon's."""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.support.errors import require

_PCAP = {b"\xd4\xc3\xb2\xa1": ("<", 1), b"\xa1\xb2\xc3\xd4": (">", 1), b"\x4d\x3c\xb2\xa1": ("<", 1000)}
_LOOKED_AT = 1 << 16  # bytes


class Record(NamedTuple):
    """One that holds no estimate has no `kind`. Records of one kind have the same antennas, streams and subcarriers."""

    start: int
    end: int
    microseconds: int = 0
    kind: Any = None
    sender: str = ""  # its address, where the log has it


def _sender(frame: memoryview) -> str:
    """Return the transmitter's address in an 802.11 header."""
    return frame[10:16].hex(":") if len(frame) >= 16 else ""


def _intel(data: memoryview) -> Iterator[Record]:
    """A frame, if it is logged, comes before its estimate."""
    place, sender = 0, ""
    while place + 3 <= len(data) and place + 2 < (end := place + 2 + struct.unpack_from(">H", data, place)[0]) <= len(
        data
    ):
        if data[place + 2] == 0xBB:
            if end - place < 23:
                return
            time, antennas, streams, order, length, rate = struct.unpack_from("<I4xBB5xBHH", data, place + 3)
            inputs = tuple(sorted({order >> 2 * each & 3 for each in range(min(antennas, 3))}))
            whole = length == 60 * antennas * streams + 12 <= end - place - 23
            if not (whole and 0 < streams < 4 and 0 < antennas == len(inputs) and max(inputs) < 3):
                return
            yield Record(place + 2, end, time, (inputs, streams, bool(rate & 0x800)), sender)
        elif data[place + 2] == 0xC1:
            sender = _sender(data[place + 3 : end])
            yield Record(place, end)
        else:
            return
        place = end


def _atheros(data: memoryview) -> Iterator[Record]:
    """Later versions of the tool put a byte first, which tells the byte order."""
    for place, order in ((0, "<"), (0, ">"), (1, "<"), (1, ">")):
        first = place
        while place + 27 <= len(data):
            size, time, length, megahertz, tones, antennas, streams, payload = struct.unpack_from(
                order + "HQHH4xBBB4xH", data, place
            )
            fits = (
                tones in (56, 114)
                and 0 < antennas < 4
                and 0 < streams < 4
                and 8 * length >= 20 * tones * antennas * streams
            )
            if (
                size != 25 + length + payload
                or place + 2 + size > len(data)
                or not (fits or (megahertz > 2000 and not length))
            ):
                break
            kind, end = (antennas, streams, tones, megahertz) if fits else None, place + 2 + size
            yield Record(place + 2, end, time, kind, _sender(data[end - payload : end]))
            place = end
        if place > first:
            return


def _nexmon(data: memoryview) -> Iterator[Record]:
    """A record is one core's estimate of one stream."""
    if (header := _PCAP.get(bytes(data[:4]))) is None:
        return
    (order, finer), place = header, 24
    while place + 16 <= len(data):
        seconds, fraction, length = struct.unpack_from(order + "III", data, place)
        start, place = place + 16 + 42, place + 16 + length  # past the Ethernet, IP and UDP headers
        if place > len(data):
            return
        size, kind, sender = (place - start - 18) // 4, None, b""
        if size // 64 in (1, 2, 4) and data[start : start + 2] == b"\x11\x11":
            sender, sequence, low, high, channel, chip = struct.unpack_from("<6sHBBBxH", data, start + 4)
            kind = (size // 64 * 64, channel, chip), sequence, ((low | high) >> 3 & 7, (low | high) & 7)
        yield Record(start, place, 10**6 * seconds + fraction // finer, kind, sender.hex(":"))


CARDS = {"Nexmon": _nexmon, "Atheros": _atheros, "Intel 5300": _intel}


def card_of(path: Path) -> str | None:
    """Return the kind of card whose log a file is, if it is one. Logs that have no reader here are refused."""
    head = memoryview(np.fromfile(path, np.uint8, _LOOKED_AT).tobytes())
    tool = _other_tool(bytes(head))
    require(
        not tool,
        f"{path} holds channel estimates from {tool}, whose files cannot be read. Decode it with that tool or with "
        "CSIKit, and save the estimates as an array (time, subcarrier, antenna) in a .npz or .mat file.",
    )
    return next((name for name, walk in CARDS.items() if any(each.kind for each in islice(walk(head), 200))), None)


def _other_tool(head: bytes) -> str | None:
    length, antennas, streams, subcarriers = struct.unpack_from("<I42xBB4xI", head.ljust(56, b"\0"))
    signs = {
        "an ESP32": re.search(rb'CSI_DATA"?[,;\t]', head.replace(b"\0", b"")),
        "PicoScenes": head[4:8] == b"\x15\x03\x15\x20",
        "FeitCSI": length == 4 * antennas * streams * subcarriers and 0 < antennas * streams <= 4 and subcarriers >= 48,
    }
    return next((tool for tool, found in signs.items() if found), None)
