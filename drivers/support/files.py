"""Reading files as people save them."""

import json
import re
import zipfile
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.support.errors import InputError
from drivers.support.limits import MAX_TEXT_BYTES, check_loadable

_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}


def require_file(path: Path) -> int:
    """Return the size of a file that must exist."""
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    return path.stat().st_size


def in_number_order(name: str) -> str:
    """A key that sorts channel2 before channel10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name)


def read_text(path: Path) -> str:
    if require_file(path) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for a text file.")
    try:
        return decode_text(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def decode_text(data: bytes, name: object) -> str:
    """Read any Unicode encoding. A byte of an 8-bit code page is taken for Latin-1's, whose µ they nearly all share."""
    try:
        text = data.decode(json.detect_encoding(data), "surrogateescape").translate(_LATIN_1)
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not {error.encoding.upper()} text throughout. Save it as UTF-8.") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def map_npy(path: Path, pairs: bool = False) -> NDArray[Any]:
    """Open a numeric .npy file without reading it. `pairs` admits records of two fields."""
    require_file(path)
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError, SyntaxError, TokenError, TypeError, OverflowError) as error:
        cause = "is truncated" if "mmap length" in str(error) else f"is not a .npy file of numbers ({error})"
        raise InputError(f"{path} {cause}. Copy it again, or save it with numpy.save.") from error
    if array.dtype.kind not in "iufc" and not (pairs and len(array.dtype.names or ()) == 2):
        raise InputError(f"{path} holds {array.dtype}, not numbers. Save a numeric array with numpy.save.")
    return array


def load_npz(path: Path) -> dict[str, NDArray[Any]]:
    """Read every array of an .npz file, refusing pickles and archives that unpack beyond the limit."""
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            check_loadable(path, sum(member.file_size for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as arrays:
            return {name: arrays[name] for name in arrays.files}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own kinds
        raise InputError(f"{path} is truncated or is not an .npz file of plain arrays ({error}).") from error
