"""The logs of Wi-Fi cards: the Intel 5300's, the Atheros CSI Tool's and Nexmon's.

csiread decodes each record. It trusts the lengths in a file, so the records are found and checked here.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.radios.recording.series import Series, wifi_subcarriers
from drivers.support.errors import InputError, require
from drivers.support.numerics import ComplexArray
from drivers.waveform.ofdm.wifi import SPACING_HZ

_PCAP = {b"\xd4\xc3\xb2\xa1": ("<", 1), b"\xa1\xb2\xc3\xd4": (">", 1), b"\x4d\x3c\xb2\xa1": ("<", 1000)}
_CHIPS = {0x0001: "4339", 0x0065: "43455c0", 0xA6DC: "43455c0", 0x0003: "4358", 0xDEAD: "4358"}
_CHIPS |= {0xE834: "4366c0", 0x006A: "4366c0"}
# By the transform's size: the highest subcarrier, the lowest, and the pilots, whose estimates are not the channel's.
_NEXMON = {64: (26, 1, (7, 21)), 128: (58, 2, (11, 25, 53)), 256: (122, 2, (11, 39, 75, 103))}
_LOOKED_AT = 1 << 16  # bytes


class Record(NamedTuple):
    """One that holds no estimate has no `kind`. Records of one kind have the same antennas, streams and subcarriers."""

    start: int
    end: int
    microseconds: int = 0
    kind: Any = None


def _intel(data: memoryview) -> Iterator[Record]:
    place = 0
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
            yield Record(place + 2, end, time, (inputs, streams, bool(rate & 0x800)))
        elif data[place + 2] == 0xC1:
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
            yield Record(
                place + 2, place + 2 + size, time, (antennas, streams, tones, megahertz, order) if fits else None
            )
            place += 2 + size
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
        size, kind = (place - start - 18) // 4, None
        if size // 64 in (1, 2, 4) and data[start : start + 2] == b"\x11\x11":
            sender, sequence, low, high, channel, chip = struct.unpack_from("<6sHBBBxH", data, start + 4)
            kind = (sender, size // 64 * 64, channel, chip), sequence, ((low | high) >> 3 & 7, (low | high) & 7)
        yield Record(start, place, 10**6 * seconds + fraction // finer, kind)


_CARDS = {"Nexmon": _nexmon, "Atheros": _atheros, "Intel 5300": _intel}


def card_of(path: Path) -> str | None:
    """Return the kind of card whose log a file is, if it is one."""
    head = memoryview(np.fromfile(path, np.uint8, _LOOKED_AT).tobytes())
    return next((name for name, walk in _CARDS.items() if any(each.kind for each in islice(walk(head), 200))), None)


def _commonest(packets: list[Any], kind_of: Callable[[Any], Any], warnings: list[str], name: str) -> list[Any]:
    ((kind, count),) = Counter(map(kind_of, packets)).most_common(1)
    if count < len(packets):
        warnings.append(
            f"{name}: {len(packets) - count} of {len(packets)} packets differ from most in their sender, channel, "
            "antennas or streams, and were left out."
        )
    return [each for each in packets if kind_of(each) == kind]


def open_card(path: Path, card: str) -> Series:
    try:
        import csiread
    except ImportError as error:
        raise InputError(f"{path} is {card}'s log, which needs: pip install 'beamspace-testbed[csi]'") from error
    data = memoryview(np.memmap(path, np.uint8, "r"))  # type: ignore[arg-type]
    every, warnings = list(_CARDS[card](data)), list[str]()
    if every[-1].end < len(data):
        warnings.append(f"{path.name} is cut or damaged after byte {every[-1].end} of {len(data)}, and is used so far.")
    records = [each for each in every if each.kind]
    opener = {"Nexmon": _nexmon_series, "Atheros": _atheros_series, "Intel 5300": _intel_series}[card]
    # csiread may read a few bytes past a record's end.
    series, times = opener(
        csiread, records, lambda each: bytes(data[each.start : each.end]) + bytes(8), warnings, path.name
    )
    # The cards' clocks wrap round at 32 bits, and may be set back.
    gaps = np.array([(later - earlier) % (1 << 32) for earlier, later in pairwise(times)], float)
    gaps = np.where(gaps < 1 << 31, gaps, np.median(gaps) if len(gaps) else 0)
    series.kind, series.times_s, series.warnings = card, 1e-6 * np.append(0, np.cumsum(gaps)), warnings
    return series


Read = Callable[[Record], bytes]


def _intel_series(
    csiread: Any, records: list[Record], read: Read, warnings: list[str], name: str
) -> tuple[Series, list[int]]:
    records = _commonest(records, lambda each: each.kind, warnings, name)
    (inputs, streams, wide), decoder = records[0].kind, csiread.Intel(None, 3, 3, if_report=False)

    def packets() -> Iterator[ComplexArray]:
        before = None
        for record in records:
            decoder.pmsg(read(record))
            packet = decoder.csi[0][:, inputs, :streams].transpose(2, 0, 1)
            yield (before := packet if before is None else packet * _quarter_turns(packet, before))

    numbers = np.r_[-58:0:4, 2:59:4] if wide else np.asarray(wifi_subcarriers(30))
    shape = len(records), streams, 30, len(inputs)
    series = Series(kind="", shape=shape, packets=packets, subcarriers_hz=SPACING_HZ * numbers)
    return series, [each.microseconds for each in records]


def _quarter_turns(packet: ComplexArray, before: ComplexArray) -> ComplexArray:
    """Return what undoes the multiples of 90° by which this card may turn an antenna from one packet to the next."""
    changes = packet * before.conj()
    products = changes * changes[..., :1].conj()
    match = products.sum(axis=(0, 1))
    turns = 1j ** np.round(np.angle(match) / (np.pi / 2))
    return np.where((match * turns.conj()).real > 0.8 * abs(products).sum(axis=(0, 1)), turns.conj(), 1)


def _atheros_series(
    csiread: Any, records: list[Record], read: Read, warnings: list[str], name: str
) -> tuple[Series, list[int]]:
    records = _commonest(records, lambda each: each.kind, warnings, name)
    antennas, streams, tones, megahertz, order = records[0].kind
    decoder = csiread.Atheros(None, antennas, streams, tones=tones, if_report=False)

    def packets() -> Iterator[ComplexArray]:
        for record in records:
            decoder.pmsg(read(record), "little" if order == "<" else "big")
            yield decoder.csi[0].transpose(2, 0, 1).copy()

    offsets_hz, shape = SPACING_HZ * np.asarray(wifi_subcarriers(tones)), (len(records), streams, tones, antennas)
    series = Series(
        kind="", shape=shape, packets=packets, subcarriers_hz=offsets_hz, carrier_hz=1e6 * megahertz or None
    )
    return series, [each.microseconds for each in records]


def _nexmon_series(
    csiread: Any, records: list[Record], read: Read, warnings: list[str], name: str
) -> tuple[Series, list[int]]:
    frames: list[dict[tuple[int, int], Record]] = []  # by stream and core
    for _, alike in groupby(records, lambda each: each.kind[:2]):
        frames.append({})
        for record in alike:  # some frames carry no sequence number of their own
            frames += [{}] * (record.kind[2] in frames[-1])
            frames[-1][record.kind[2]] = record
    frames = _commonest(frames, lambda each: (min(each.values()).kind[0], frozenset(each)), warnings, name)
    (_, size, channel, chip), parts = min(frames[0].values()).kind[0], sorted(frames[0])
    streams, cores = (len(set(each)) for each in zip(*parts, strict=True))
    require(chip in _CHIPS, f"{name} is from a chip that calls itself {chip:#06x}, whose numbers cannot be read.")
    require(streams * cores == len(parts), f"{name} lacks some of its cores' streams in most packets.")
    decoder, (highest, lowest, pilots) = csiread.NexmonPull46(None, _CHIPS[chip], size * 5 // 16, False), _NEXMON[size]
    numbers = np.array(
        [each for each in range(-highest, highest + 1) if abs(each) >= lowest and abs(each) not in pilots]
    )

    def decoded(record: Record) -> ComplexArray:
        decoder.pmsg(read(record))
        return decoder.csi[0, numbers]

    def packets() -> Iterator[ComplexArray]:
        for frame in frames:
            yield np.array([decoded(frame[part]) for part in parts]).reshape(streams, cores, -1).swapaxes(1, 2)

    series = Series(kind="", shape=(len(frames), streams, len(numbers), cores), packets=packets)
    series.subcarriers_hz, series.carrier_hz = (
        SPACING_HZ * numbers,
        1e6 * (5 * channel + (2407 if channel < 15 else 5000)),
    )
    return series, [min(each.values()).microseconds for each in frames]
