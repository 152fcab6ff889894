"""Reading files as people save them."""

import codecs
import re
import zipfile
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.support.errors import InputError
from drivers.support.limits import MAX_TEXT_BYTES, check_loadable


def require_file(path: Path) -> int:
    """Return the size of a file that must exist."""
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    return path.stat().st_size


def in_number_order(name: str) -> str:
    """A key that sorts channel2 before channel10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name)


def read_text(path: Path, legacy: bool = False) -> str:
    """Read a text file in any Unicode encoding. `legacy` also admits 8-bit code pages, for files of numbers."""
    if require_file(path) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for a text file.")
    try:
        return decode_text(path.read_bytes(), path, legacy)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def decode_text(data: bytes, name: object, legacy: bool = False) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}: line {line} is not {encoding.upper()} text. Save it as UTF-8.") from error
        text = data.decode("latin-1")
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
