"""The channel estimates in a Wi-Fi card's log. Each number format is that of its tool's own reader."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from drivers.radios.recording.cards import CARDS, Record
from drivers.radios.recording.series import Series, wifi_subcarriers
from drivers.radios.recording.units import packet_times_s
from drivers.repair.repairing import ENOUGH_PACKETS
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, IntArray
from drivers.waveform.ofdm.wifi import SPACING_HZ

# By a Nexmon chip's number, the bits of its floats: a part's with its sign, and the exponent's. The others give int16.
_FLOATS = {0x0003: (9, 5), 0xDEAD: (9, 5), 0xE834: (12, 6), 0x006A: (12, 6), 0x0001: None, 0x0065: None, 0xA6DC: None}
# By the transform's size: the highest subcarrier, the lowest, and the pilots, whose estimates are not the channel's.
_NEXMON = {64: (26, 1, (7, 21)), 128: (58, 2, (11, 25, 53)), 256: (122, 2, (11, 39, 75, 103))}
_STATUS_WORD = 2  # the subcarrier that Nexmon overwrites at 40 and 80 MHz


class _Log:
    def __init__(self, path: Path) -> None:
        self.name, self.data, self.warnings = path.name, np.memmap(path, np.uint8, "r"), list[str]()

    def of_sender(self, records: list[Record], wanted: str | None) -> list[Record]:
        counts = Counter(each.sender for each in records if each.sender)
        heard = ", ".join(f"{address} ({count / len(records):.0%})" for address, count in counts.most_common(8))
        if wanted:
            digits = "".join(filter(str.isalnum, wanted)).lower()
            own = [each for each in records if each.sender.replace(":", "") == digits != ""]
            require(own, f"frontend.sender is {wanted!r}, but {self.name} holds {heard or 'no addresses'}.")
            return own
        if len(counts) < 2:
            return records
        self.warnings.append(
            f"{self.name} holds several senders: {heard}. The first is followed. frontend.sender chooses another."
        )
        busiest = counts.most_common(1)[0][0]
        return [each for each in records if each.sender == busiest]

    def alike(self, packets: list[Any], kind_of: Callable[[Any], Any], antennas: Callable[[Any], int]) -> list[Any]:
        """Return the packets of one kind: the commonest of those with the most antennas."""
        counts = Counter(map(kind_of, packets))
        common = [each for each in counts if counts[each] >= ENOUGH_PACKETS * max(counts.values())]
        kind = max(common, key=lambda each: (antennas(each), counts[each]))
        if left := len(packets) - counts[kind]:
            self.warnings.append(
                f"{self.name}: {left} of {len(packets)} packets have another channel, fewer antennas or other streams, "
                "and were left out."
            )
        return [each for each in packets if kind_of(each) == kind]

    def bits(self, start: int, count: int) -> IntArray:
        return np.unpackbits(self.data[start : start + -(-count // 8)], count=count, bitorder="little")


def open_card(path: Path, card: str, sender: str | None = None, period_s: float | None = None) -> Series:
    log = _Log(path)
    every = list(CARDS[card](memoryview(log.data)))  # type: ignore[arg-type]
    if every[-1].end < len(log.data):
        log.warnings.append(
            f"{path.name} is cut or damaged after byte {every[-1].end} of {len(log.data)}, and is used so far."
        )
    opener = {"Nexmon": _nexmon, "Atheros": _atheros, "Intel 5300": _intel}[card]
    series, records = opener(log, log.of_sender([each for each in every if each.kind], sender))
    microseconds = np.array([each.microseconds % 2**63 for each in records])
    series.times_s, warnings = packet_times_s(microseconds, 1e-6, path.name, period_s)
    series.kind, series.warnings = card, log.warnings + warnings
    return series


def _signed(bits: IntArray) -> IntArray:
    """Return the numbers whose two's complement is in the last axis, lowest bit first."""
    return bits @ np.append(2 ** np.arange(bits.shape[-1] - 1), -(2 ** (bits.shape[-1] - 1)))


def _intel(log: _Log, records: list[Record]) -> tuple[Series, list[Record]]:
    records = log.alike(records, lambda each: each.kind, lambda kind: len(kind[0]))
    inputs, streams, wide = records[0].kind

    def packets() -> Iterator[ComplexArray]:
        before = None
        for record in records:
            bits = log.bits(record.start + 21, 30 * (3 + 16 * len(inputs) * streams)).reshape(30, -1)[:, 3:]
            by_chain = _signed(bits.reshape(30, len(inputs), streams, 2, 8)) @ [1, 1j]
            antennas = int(log.data[record.start + 16]) >> 2 * np.arange(len(inputs)) & 3
            packet = by_chain[:, np.argsort(antennas)].transpose(2, 0, 1)
            yield (before := packet if before is None else packet * _quarter_turns(packet, before))

    numbers = np.r_[-58:0:4, 2:59:4] if wide else np.asarray(wifi_subcarriers(30))
    shape = len(records), streams, 30, len(inputs)
    return Series(shape=shape, packets=packets, subcarriers_hz=SPACING_HZ * numbers), records


def _quarter_turns(packet: ComplexArray, before: ComplexArray) -> ComplexArray:
    """Return what undoes the multiples of 90° by which this card may turn an antenna from one packet to the next."""
    changes = packet * before.conj()
    products = changes * changes[..., :1].conj()
    match = products.sum(axis=(0, 1))
    turns = 1j ** np.round(np.angle(match) / (np.pi / 2))
    return np.where((match * turns.conj()).real > 0.8 * abs(products).sum(axis=(0, 1)), turns.conj(), 1)


def _atheros(log: _Log, records: list[Record]) -> tuple[Series, list[Record]]:
    """Each chain's estimates carry its own automatic gain, and its RSSI does not."""
    records = log.alike(records, lambda each: each.kind, lambda kind: kind[0])
    antennas, streams, tones, megahertz = records[0].kind

    def packets() -> Iterator[ComplexArray]:
        for record in records:
            bits = log.bits(record.start + 25, 20 * tones * streams * antennas)
            packet = (_signed(bits.reshape(tones, streams, antennas, 2, 10)) @ [1j, 1]).swapaxes(0, 1)
            rssi, powers = log.data[record.start + 20 :][:antennas], np.mean(abs(packet) ** 2, axis=(0, 1))
            readable = 0 < rssi.min() <= rssi.max() < 128 and powers.all()  # 128 stands for no reading
            yield packet * np.sqrt(10 ** (rssi / 10) / powers) if readable else packet

    offsets_hz, shape = SPACING_HZ * np.asarray(wifi_subcarriers(tones)), (len(records), streams, tones, antennas)
    return Series(shape=shape, packets=packets, subcarriers_hz=offsets_hz, carrier_hz=1e6 * megahertz or None), records


def _nexmon_values(data: np.ndarray, floats: tuple[int, int] | None) -> ComplexArray:
    """A float's word holds, from its lowest bit: the exponent, then Q and I, each as a size and a sign."""
    if floats is None:
        return data.view("<i2").reshape(-1, 2) @ [1, 1j]
    words, (part, exponent) = data.view("<u4").astype(np.int64), floats
    parts = words[:, None] >> np.array([exponent + part, exponent])
    values = (parts & (1 << part - 1) - 1) * (1 - 2 * (parts >> part - 1 & 1))
    return values @ [1, 1j] * 2.0 ** ((words + (1 << exponent - 1)) % (1 << exponent) - (1 << exponent - 1))


def _nexmon(log: _Log, records: list[Record]) -> tuple[Series, list[Record]]:
    frames: list[dict[tuple[int, int], Record]] = []  # by stream and core
    for _, alike in groupby(records, lambda each: each.kind[:2]):
        frames.append({})
        for record in alike:  # some frames carry no sequence number of their own
            frames += [{}] * (record.kind[2] in frames[-1])
            frames[-1][record.kind[2]] = record
    frames = log.alike(
        frames,
        lambda each: (min(each.values()).kind[0], frozenset(each)),
        lambda kind: len({core for _, core in kind[1]}),
    )
    (size, channel, chip), parts = min(frames[0].values()).kind[0], sorted(frames[0])
    streams, cores = (len(set(each)) for each in zip(*parts, strict=True))
    require(chip in _FLOATS, f"{log.name} is from a chip that calls itself {chip:#06x}, whose numbers cannot be read.")
    require(streams * cores == len(parts), f"{log.name} lacks some of its cores' streams in most packets.")
    highest, lowest, pilots = _NEXMON[size]
    numbers = np.arange(-highest, highest + 1)
    numbers = numbers[(abs(numbers) >= lowest) & ~np.isin(abs(numbers), pilots)]
    numbers = numbers[(numbers != _STATUS_WORD) | (size == 64)]

    def packets() -> Iterator[ComplexArray]:
        for frame in frames:
            each = [_nexmon_values(log.data[frame[part].start + 18 :][: 4 * size], _FLOATS[chip]) for part in parts]
            yield np.array(each)[:, numbers].reshape(streams, cores, -1).swapaxes(1, 2)

    shape, carrier_hz = (len(frames), streams, len(numbers), cores), 5 * channel + (2407 if channel < 15 else 5000)
    series = Series(shape=shape, packets=packets, subcarriers_hz=SPACING_HZ * numbers, carrier_hz=1e6 * carrier_hz)
    return series, [min(each.values()) for each in frames]
