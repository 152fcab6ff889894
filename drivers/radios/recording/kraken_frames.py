"""KrakenSDR's frames on disk: each is a header, then one channel's samples after another's."""

from pathlib import Path

import numpy as np

from drivers.iq.heimdall import HEADER_BYTES, Header, parse_header
from drivers.radios.recording.datatypes import Datatype, one_after_another
from drivers.radios.recording.recording import Piece, Recording, end_to_end, positive, retuned
from drivers.support.errors import InputError, RadioError

_SAMPLE = Datatype(np.dtype("<f4"))


def _frames(path: Path) -> tuple[list[tuple[int, Header]], list[str]]:
    """Return where each whole frame's samples begin, with its header, and a warning if the file holds more."""
    frames, offset, size = [], 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            try:
                header = parse_header(file.read(HEADER_BYTES))
            except RadioError:
                break
            if offset + HEADER_BYTES + header.payload_bytes > size:
                break
            frames.append((offset + HEADER_BYTES, header))
            offset += HEADER_BYTES + header.payload_bytes
    cut = f"{path.name} is truncated or damaged after {len(frames)} of Heimdall's frames, and is used up to there."
    return frames, [cut] * (offset < size)


def open_kraken_frames(path: Path) -> Recording:
    frames, warnings = _frames(path)
    usable = [(offset, header) for offset, header in frames if header.usable]
    if not usable:
        raise InputError(f"{path} begins as Heimdall's frames do, but holds no whole data frame that is in sync.")
    first, pieces, index = usable[0][1], list[Piece](), usable[0][1].index - 1
    for offset, header in usable:
        row = sum(piece.samples for piece in pieces) if header.carrier_hz != first.carrier_hz else 0
        if row:
            warnings.append(retuned(path.name, row, first.carrier_hz, header.carrier_hz))
            break
        if (header.channels, header.sample_rate_hz) != (first.channels, first.sample_rate_hz):
            warnings.append(f"{path.name} changes its channels or its rate. Only what comes before that is used.")
            break
        skipped, index = header.index - index - 1, header.index
        read = one_after_another(path, _SAMPLE, header.channels, header.samples, offset)
        pieces.append(Piece(read, header.samples, skipped * header.samples if skipped >= 0 else 1))
    if len(usable) < len(frames):
        warnings.append(f"{path.name}: {len(frames) - len(usable)} frames of calibration or out of sync were left out.")
    rate_hz, carrier_hz = positive(first.sample_rate_hz), positive(first.carrier_hz)
    like = Recording(samples=0, channels=first.channels, read=pieces[0].read, warnings=warnings)
    like.sample_rate_hz, like.carrier_hz = rate_hz, carrier_hz
    return end_to_end(like, pieces)
