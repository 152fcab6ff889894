"""Raw samples, which say nothing of themselves, and the signs that a file is something else."""

import re
from pathlib import Path

import numpy as np

from drivers.radios.recording.datatypes import ALIASES, Datatype, interleaved, likelier_type, one_after_another
from drivers.radios.recording.recording import Hints, Recording, checked_rows
from drivers.support.errors import InputError, require
from drivers.support.numerics import ComplexArray

_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[\t\n\r -~]*")
_LOOKED_AT = 1 << 16  # bytes
_LEAST_TEXT = 24  # bytes; noise spells so many by chance once in 10¹⁰ files
_ROWS = 1 << 15


def open_raw(path: Path, hints: Hints, alone: bool) -> Recording:
    ending, skip, size = path.suffix.lower()[1:], hints.skip_bytes or 0, path.stat().st_size
    datatype = Datatype.named(hints.datatype or (ending if ending in ALIASES else "cf32_le"), "frontend.datatype")
    require(skip < size, f"frontend.skip_bytes is {skip}, but {path} has only {size} bytes.")
    header = _text_header(path, skip, datatype)
    if likelier := likelier_type(path, datatype, skip):
        raise InputError(
            header
            or f"{path} cannot be {datatype.name} samples; its bytes look like {likelier.name}. "
            f'Set frontend.datatype or --datatype to "{likelier.name}", or to what it is.'
        )
    require(
        hints.channels or not alone,
        f"{path} is taken for raw {datatype.name} samples, which do not say how many channels they interleave. "
        "Give frontend.channels or --channels, or list one file for each channel.",
    )
    channels = hints.channels if alone and hints.channels else 1
    recording = interleaved(path, str(path), datatype, channels, skip, size - skip)
    in_blocks = one_after_another(path, datatype, channels, recording.samples, skip)
    if hints.layout == "channels-first" and channels > 1:
        require(
            not recording.warnings,
            f"{path} is truncated or has a header, so where each channel starts in it is not known. "
            "frontend.skip_bytes skips a header.",
        )
        recording.read = in_blocks
    elif not hints.layout and channels > 1 and not recording.warnings:
        rows = min(recording.samples, _ROWS, (1 << 22) // channels)
        other = Recording(samples=recording.samples, channels=channels, read=in_blocks)
        middle = (recording.samples - rows) // 2
        if _looks_like_blocks(
            checked_rows(recording, middle, middle + rows), checked_rows(other, middle, middle + rows)
        ):
            recording.warnings.append(
                f"{path.name} seems to hold one channel after another, not interleaved, which makes every direction "
                'wrong. Set frontend.layout or --layout to "channels-first", or to "samples-first" if it is not so.'
            )
    if header:
        recording.warnings[:] = [header]
    elif recording.warnings and "truncated" in recording.warnings[0]:
        recording.warnings[0] += " Or it begins with a header, which frontend.skip_bytes skips."
    return recording


def _text_header(path: Path, skip: int, datatype: Datatype) -> str | None:
    """Return a warning if the file begins with text. Raises InputError if that is all there is."""
    head = np.fromfile(path, np.uint8, _LOOKED_AT, offset=skip).tobytes()
    text = match[0] if (match := _TEXT.match(head)) else b""
    if text.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"[") and len(text) == len(head):
        raise InputError(
            f"{path} is JSON, not samples. If it describes a SigMF recording, end its name in .sigmf-meta. If it holds "
            "the samples, save them as .npy or .csv."
        )
    # Quiet samples in offset bytes lie just around 128, and so can pass for the last few characters.
    if len(text) < _LEAST_TEXT or (datatype.dtype.kind == "u" and min(text) > ord("9")):
        return None
    require(len(text) < len(head), f"{path} is text, not raw samples. If it is a table, end its name in .csv.")
    length = skip + len(head) - len(head[len(text) :].lstrip(b"\0"))
    return (
        f"{path.name} begins with a header of about {length} bytes, which can put every sample on the wrong channel. "
        "Set frontend.skip_bytes or --skip-bytes to its length."
    )


def _looks_like_blocks(as_interleaved: ComplexArray, as_blocks: ComplexArray) -> bool:
    """Read as interleaved, one channel after another is one stream, which does not know where a row ends."""
    first, second = (np.nan_to_num(each).astype(complex) for each in (as_interleaved, as_blocks))
    stream, second, rows = (first - first.mean()).ravel(), second - second.mean(axis=0), len(first)
    if rows < 64 or not (stream.any() and second.any()):
        return False
    products = (stream[1:] * stream[:-1].conj())[: (rows - 1) * first.shape[1]].reshape(rows - 1, -1)
    steps, power = products.mean(axis=0), np.mean(abs(stream) ** 2)
    chance = 2.5 * np.sqrt(len(steps) * max(1 - abs(steps.mean() / power) ** 2, 0) / rows) + 4 / rows
    shared = abs(np.vecdot(second.T[:-1], second.T[1:])).sum() / np.sum(abs(second[:, 1:]) ** 2).clip(1e-300)
    return bool(abs(steps - steps.mean()).max() < chance * power and shared > max(10 / np.sqrt(rows), 0.1))
