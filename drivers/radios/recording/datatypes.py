"""How raw bytes make samples. The names are SigMF's."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drivers.radios.recording.recording import Recording, read_rows
from drivers.support.errors import InputError, require
from drivers.support.numerics import ComplexArray

_CUSTOMARY = {
    "cf32_le": "cf32 fc32 cfile complex64",
    "cf64_le": "cf64 fc64 complex128",
    "ci32_le": "ci32 sc32 cs32",
    "ci16_le": "ci16 sc16 cs16 sc16q11",
    "cu16_le": "cu16",
    "ci8": "ci8 sc8 cs8",
    "cu8": "cu8",
}
ALIASES = {alias: name for name, aliases in _CUSTOMARY.items() for alias in aliases.split()}
_LOOKED_AT = 1 << 16  # bytes


@dataclass(frozen=True)
class Datatype:
    dtype: np.dtype  # of I or Q alone
    is_complex: bool = True
    bits: int = 0  # that full scale takes, where they are fewer than the type's

    @classmethod
    def named(cls, name: str, key: str) -> "Datatype":
        spelt = name.strip().lower()
        form = re.fullmatch(r"([rc])(?:(f)(32|64)|([iu])(8|16|32|64))(?:_([lb])e)?", ALIASES.get(spelt, spelt))
        if not form:
            raise InputError(f"{key} is {name!r}, which is not a sample type. Choose from {', '.join(_CUSTOMARY)}.")
        dtype = np.dtype(f"{'>' if form[6] == 'b' else '<'}{form[2] or form[4]}{int(form[3] or form[5]) // 8}")
        return cls(dtype, form[1] == "c", 12 if spelt == "sc16q11" else 0)

    @property
    def name(self) -> str:
        order = "" if self.dtype.itemsize == 1 else "_be" if self.dtype.byteorder == ">" else "_le"
        return f"{'rc'[self.is_complex]}{self.dtype.kind}{8 * self.dtype.itemsize}{order}"

    @property
    def parts(self) -> int:
        return 1 + self.is_complex

    @property
    def size(self) -> int:
        return self.parts * self.dtype.itemsize

    @property
    def _half_range(self) -> float:
        return 2.0 ** ((self.bits or 8 * self.dtype.itemsize) - 1)

    @property
    def full_scale(self) -> float | None:
        return None if self.dtype.kind == "f" else 1 - 1 / self._half_range

    def samples(self, stored: np.ndarray) -> ComplexArray:
        """Turn rows of values into rows of samples. Integers are scaled to ±1."""
        narrow = self.dtype.itemsize <= 2 or self.dtype.str[1:] == "f4"
        values = stored.astype(np.float32 if narrow else float, order="C")
        if self.dtype.kind != "f":
            values = (values - self._half_range * (self.dtype.kind == "u")) / self._half_range
        return values.view(np.result_type(values, np.complex64)) if self.is_complex else values.astype(complex)


def interleaved(path: Path, name: str, datatype: Datatype, channels: int, offset: int, size: int) -> Recording:
    """Return the whole samples in `size` bytes of a file."""
    samples, spare = divmod(size, channels * datatype.size)
    require(samples > 0, f"{name} is empty, or truncated within its first sample. Copy it again.")
    rows = read_rows(path, datatype.dtype, channels * datatype.parts, offset)
    cut = (
        f"{Path(name).name} is truncated: it ends {spare} bytes into a sample, and is used up to its last whole one. "
        f"If it was not cut short, it is not {channels} channels of {datatype.name}."
    )
    return Recording(
        samples=samples,
        channels=channels,
        read=lambda first, end: datatype.samples(rows(first, end)),
        full_scale=datatype.full_scale,
        warnings=[cut] if spare else [],
    )


def one_after_another(
    path: Path, datatype: Datatype, channels: int, samples: int, offset: int
) -> Callable[[int, int], ComplexArray]:
    """Return a reader of rows, where all of one channel's samples come before the next one's."""
    rows = read_rows(path, datatype.dtype, datatype.parts, offset)
    starts = range(0, channels * samples, samples)
    return lambda first, end: datatype.samples(np.hstack([rows(start + first, start + end) for start in starts]))


def _are_floats(data: bytes, dtype: np.dtype) -> bool:
    """Other bytes, read as floats, range over dozens of decades."""
    values = np.frombuffer(data, dtype)
    sizes = abs(values[np.isfinite(values) & (values != 0)].astype(float))
    if not len(sizes):
        return not np.isinf(values).any()
    middle = np.median(sizes)
    if dtype.itemsize == 4 and not values[::2].any() and sizes.max() < 16 and sizes.min() > 1:
        return False  # doubles that hold whole numbers
    return bool(1e-18 < middle < 1e15 and np.mean((sizes > 1e-7 * middle) & (sizes < 1e7 * middle)) > 0.8)


def _bits_a_byte(data: bytes, dtype: np.dtype) -> float:
    """What it takes to code the values as noise, which is least for the right type."""
    values = np.frombuffer(data, dtype).astype(np.int64)
    return float(np.log2(4.13 * values.std() / max(np.gcd.reduce(values), 1) + 1)) / dtype.itemsize


def likelier_type(path: Path, assumed: Datatype, offset: int = 0) -> Datatype | None:
    """Return what the bytes look like, if they cannot be of the assumed type."""
    size = path.stat().st_size - offset
    with path.open("rb") as file:
        file.seek(offset + max(size // 2 - _LOOKED_AT, 0) // 16 * 16)
        data = file.read(_LOOKED_AT)
    data = data[: len(data) // 16 * 16]
    if len(data) < 256 or len(set(data)) < 3:
        return None
    with np.errstate(all="ignore"):
        floats = [each for each in map(np.dtype, ("<f4", "<f8", ">f4", ">f8")) if _are_floats(data, each)]
    if assumed.dtype in floats:
        return None
    integers = map(np.dtype, ("<i2", "u1", "i1", "<u2", "<i4", "<u4", ">i2", ">i4"))
    bits = {each: _bits_a_byte(data, each) for each in integers}
    best = min(bits, key=bits.__getitem__)
    if floats and bits[best] > 6.5:
        return replace(assumed, dtype=floats[0], bits=0)
    if assumed.dtype.kind == "f" or (assumed.dtype.itemsize < 8 and _bits_a_byte(data, assumed.dtype) > bits[best] + 1):
        return replace(assumed, dtype=best, bits=0)
    return None
