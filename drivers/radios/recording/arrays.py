"""Making a recording of a file's named arrays: which of them, which axis is time, and where Q is."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np

from drivers.radios.recording.axes import CLEARLY_LONGER, arranged, places_of
from drivers.radios.recording.recording import Hints, Piece, Recording, end_to_end, positive, side_by_side
from drivers.support.errors import require
from drivers.support.files import in_number_order
from drivers.support.limits import MAX_ELEMENTS
from drivers.support.numerics import ComplexArray

_RATE = re.compile(r"fs|sr|(rx_?)?(sample?|sampling)_?(rate|freq(uency)?)(_?hz)?|(rx_)?rate")
_CARRIER = re.compile(r"fc|(cent(er|re)|carrier|rx)_?(freq(uency)?|hz)(_?hz)?|rx_lo")
_PARTNERS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("r", "i"), ("inphase", "quadrature"))
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]")


@dataclass(frozen=True)
class Stored:
    """An array that is read a slice at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def whole(self) -> np.ndarray:
        return _values(self.read((slice(None),) * len(self.shape)))

    @property
    def is_real(self) -> bool:
        return self.dtype.kind in "iuf"

    @property
    def is_numeric(self) -> bool:
        parts = [self.dtype[name] for name in self.dtype.names or ()]
        return self.dtype.kind in "iufc" or (len(parts) == 2 and all(part.kind in "iuf" for part in parts))


def in_memory(array: np.ndarray) -> Stored:
    return Stored(array.shape, array.dtype, array.__getitem__)


def is_q_of(name: str, in_phase: str) -> bool:
    """Whether two names differ in one word alone, as I and Q or re and im do."""
    return any(
        name.lower() == (in_phase[: word.start()] + q + in_phase[word.end() :]).lower()
        for word in _WORD.finditer(in_phase)
        for i, q in _PARTNERS
        if word[0].lower() == i
    )


def _values(part: np.ndarray) -> np.ndarray:
    if names := part.dtype.names:
        real, imaginary = names[::-1] if is_q_of(*names) else names
        return _values(part[real]) + 1j * _values(part[imaginary])
    return part - 2.0 ** (8 * part.itemsize - 1) if part.dtype.kind == "u" else part


def _paired(real: Stored, imaginary: Stored) -> Stored:
    return Stored(
        real.shape, np.dtype(complex), lambda cut: _values(real.read(cut)) + 1j * _values(imaginary.read(cut))
    )


def _plain(name: str) -> str:
    return name.strip().replace(".", "/").strip("/")


def chosen(path: Path, arrays: dict[str, Stored], variable: str | None) -> list[Stored]:
    """Return one array, or several that each hold some channels."""
    joined, partner = dict(arrays), {}
    for name, real in list(arrays.items())[:MAX_ELEMENTS]:
        same = (
            other for other, each in arrays.items() if each.is_real and each.shape == real.shape and other in joined
        )
        if (
            real.is_real
            and name in joined
            and np.prod(real.shape) > 1
            and (q := next((each for each in same if is_q_of(each, name)), None))
        ):
            joined[name], partner[q] = _paired(real, joined.pop(q)), name
    listed = ", ".join(f"{name} {each.shape}" for name, each in list(arrays.items())[:20]) or "no numeric arrays"
    advice = f"it has {listed}. Name one in frontend.variable or --variable, or one for each channel with *."
    names = list(joined)
    if variable is not None:
        names = []
        for wanted in map(_plain, [variable] if variable in arrays else variable.split(",")):
            found = sorted(
                (name for name in arrays if wanted == _plain(name) or fnmatchcase(_plain(name), wanted)),
                key=in_number_order,
            )
            names += [partner.get(name, name) for name in found]
            if not found:  # it may name a struct or a group
                inside = {name: each for name, each in arrays.items() if _plain(name).startswith(f"{wanted}/")}
                require(inside, f"{path} has no variable {variable!r}: {advice}")
                return chosen(path, inside, None)
        return [joined[name] for name in dict.fromkeys(names)]
    long = [name for name in names if max(joined[name].shape, default=0) > 16]
    wide = [name for name in long if sum(size > 1 for size in joined[name].shape) > 1]
    candidates = [name for name in wide or long if not joined[name].is_real] or wide or long
    require(len(names) == 1 or len(candidates) == 1, f"{path} does not show which variable holds the samples: {advice}")
    return [joined[(candidates or names)[0]]]


def refuse_covariance(path: Path, square: ComplexArray) -> None:
    """Raise InputError if the first rows of a file make a covariance matrix. Samples are never Hermitian by chance."""
    with np.errstate(all="ignore"):
        size, diagonal = abs(square).max(), square.diagonal()
        hermitian = abs(square - square.conj().T).max() <= 1e-4 * size and (diagonal.real > 0).all()
        require(
            not (hermitian and abs(square.imag).max() > 1e-3 * size),
            f"{path} holds a covariance matrix, not samples. Give the samples that it was made from.",
        )


def read_arranged(array: Stored, places: list[int | None], cuts: tuple[slice, ...]) -> ComplexArray:
    """Read a part of an array whose axes have roles. The first roles are cut, and the last is I and Q."""
    by_axis = dict(zip(places, cuts, strict=False))
    part = array.read(tuple(by_axis.get(axis, slice(None)) for axis in range(len(array.shape))))
    values = arranged(_values(part), places)
    return values[..., 0] + 1j * (values[..., 1] if places[-1] is not None else 0)


def _in_packets(path: Path, array: Stored, axes: str) -> Recording:
    places = places_of(path, array.shape, axes, ("packet", "sample", "antenna", "iq"), time="sample")
    packets, samples, channels = (1 if place is None else array.shape[place] for place in places[:3])
    require(
        samples > 1 and packets and 0 < channels <= MAX_ELEMENTS,
        f"{path} is shaped {array.shape}. Check frontend.axes.",
    )

    def read(packet: int, first: int, end: int) -> ComplexArray:
        return read_arranged(array, places, (slice(packet, packet + 1), slice(first, end)))[0]

    like = Recording(samples=samples, channels=channels, read=partial(read, 0), packets=packets > 1)
    return end_to_end(like, [Piece(partial(read, packet), samples, lost=samples) for packet in range(packets)])


def _oriented(path: Path, array: Stored, hints: Hints, alone: bool) -> Recording:
    if hints.axes:
        return _in_packets(path, array, hints.axes)
    shape = array.shape
    axes = [axis for axis, size in enumerate(shape) if size > 1 or len(shape) <= 2]
    pairs = [axis for axis in (*axes[-1:], *axes) if shape[axis] == 2]
    # One of several files that holds two columns is one element's I and Q.
    iq = pairs[0] if array.is_real and pairs and (len(axes) == 3 or (len(axes) == 2 and not alone)) else None
    axes = [axis for axis in axes if axis != iq]
    require(
        len(axes) in (1, 2) and min(shape),
        f"{path} is shaped {shape}, but a recording is (samples, channels) or (channels, samples), with perhaps an "
        'axis of length 2 for I and Q. Otherwise set frontend.axes or --axes, as in "sample,antenna,packet", or for '
        'channel estimates "time,subcarrier,antenna".',
    )
    sizes = (*(shape[axis] for axis in axes), 1)[:2]
    if sizes[0] == sizes[1] <= MAX_ELEMENTS and iq is None:
        refuse_covariance(path, _values(array.read((slice(None),) * len(shape))).reshape(sizes))
    require(
        hints.layout or max(sizes) >= CLEARLY_LONGER * min(sizes),
        f'{path} is shaped {shape}, and either axis could be time. Set frontend.layout or --layout to "samples-first" '
        'or "channels-first".',
    )
    time = axes[-1] if hints.layout == "channels-first" else axes[0] if hints.layout else axes[int(np.argmax(sizes))]
    channels = sizes[0] * sizes[1] // shape[time]
    require(
        channels <= MAX_ELEMENTS,
        f"{path} would have {channels} channels, above the limit of {MAX_ELEMENTS}. Check its layout.",
    )
    columns_pair = array.is_real and iq is None and (hints.datatype or "r").strip().lower()[0] != "r"
    require(not (columns_pair and channels % 2), f"{path} has {channels} columns, which are not pairs of I and Q.")

    def read(first: int, end: int) -> ComplexArray:
        part = array.read(tuple(slice(first, end) if axis == time else slice(None) for axis in range(len(shape))))
        if iq is None and not columns_pair:
            return np.moveaxis(part if array.is_real else _values(part), time, 0).reshape(end - first, -1) + 0j
        part = np.moveaxis(part, time, 0) if iq is None else np.moveaxis(part, (time, iq), (0, -1))
        values = _values(part).reshape(end - first, -1, 2)
        return values[..., 0] + 1j * values[..., 1]

    recording = Recording(samples=shape[time], channels=channels // (1 + columns_pair), read=read)
    if array.is_real and iq is None and not columns_pair:
        recording.warnings.append(
            f"{path.name} holds real numbers, each column of which was taken for a channel with no Q. If neighbouring "
            'columns are I and Q, set frontend.datatype or --datatype to "cf32".'
        )
    return recording


def recording_of(path: Path, arrays: dict[str, Stored], hints: Hints, alone: bool) -> Recording:
    """`arrays` are by their paths within the file."""
    arrays = {name: each for name, each in arrays.items() if each.is_numeric}
    own = chosen(path, arrays, hints.variable)
    recording = side_by_side([_oriented(path, each, hints, alone and len(own) == 1) for each in own], path.name)
    recording.sample_rate_hz, recording.carrier_hz = rate_and_carrier(arrays)
    return recording


def rate_and_carrier(arrays: dict[str, Stored]) -> tuple[float | None, float | None]:
    """A lone number with a customary name gives each."""

    def stated(pattern: re.Pattern[str]) -> float | None:
        values = {
            positive(np.ravel(each.read((slice(None),) * len(each.shape)))[0])
            for name, each in arrays.items()
            if each.is_real and np.prod(each.shape) == 1 and pattern.fullmatch(name.rpartition("/")[2].lower())
        }
        return values.pop() if len(values) == 1 else None

    return stated(_RATE), stated(_CARRIER)
