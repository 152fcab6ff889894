"""The header of the IQ frames that KrakenSDR's Heimdall firmware sends, and that its recorder writes."""

import struct
from dataclasses import dataclass

from drivers.support.errors import RadioError
from drivers.support.limits import MAX_MESSAGE_BYTES

HEADER_BYTES = 1024
SYNC_WORD = struct.pack("<I", 0x2BF7B95A)
_DATA_FRAME = 0


@dataclass(frozen=True)
class Header:
    channels: int
    samples: int  # for each channel
    payload_bytes: int
    index: int
    carrier_hz: int
    sample_rate_hz: int
    usable: bool  # data from the antennas, aligned in delay and in phase
    overdriven: bool
    block: int  # the receiver's own count of blocks, several of which make a data frame


def parse_header(data: bytes) -> Header:
    def field(offset: int, form: str = "<I") -> int:
        return struct.unpack_from(form, data, offset)[0]

    if len(data) != HEADER_BYTES or not data.startswith(SYNC_WORD):
        raise RadioError("That is not a Heimdall IQ frame: its sync word is wrong. Use the data port, 5000.")
    channels, samples, bits = field(28), field(64), field(100)
    payload_bytes = channels * samples * 2 * bits // 8
    if channels > 32 or payload_bytes > MAX_MESSAGE_BYTES:
        raise RadioError(
            f"A Heimdall frame claims {channels} channels and {payload_bytes} bytes, above the limit. Lower cpi_size."
        )
    usable = field(4) == _DATA_FRAME and field(236) == field(240) == 1 and payload_bytes > 0
    if usable and bits != 32:
        raise RadioError(f"A Heimdall data frame has {bits}-bit samples, not 32-bit floats.")
    return Header(
        channels,
        samples,
        payload_bytes,
        field(84),
        field(40, "<Q"),
        field(56, "<Q"),
        usable,
        bool(field(104)),
        field(80),
    )
