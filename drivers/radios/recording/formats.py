"""Opening a capture by the kind of its file."""

import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drivers.radios.recording.recording import Recording, read_rows, side_by_side
from drivers.radios.recording.sigmf_reader import open_sigmf
from drivers.support.errors import InputError
from drivers.support.files import map_npy, require_file
from drivers.support.limits import MAX_ELEMENTS, check_loadable
from drivers.support.numerics import ComplexArray

_CLEARLY_LONGER = 8  # an axis this many times the other is taken for time


@dataclass(frozen=True)
class Hints:
    """What a file does not say itself."""

    variable: str | None = None
    layout: str | None = None  # "samples-first" or "channels-first"
    channels: int | None = None  # interleaved in one raw file


def open_recording(paths: Sequence[Path], hints: Hints | None = None) -> Recording:
    """Open one file, or one for each channel. A name with * stands for its matches, in the order of their numbers."""
    hints, files = hints or Hints(), [file for path in paths for file in matching(path)]
    if len(files) > MAX_ELEMENTS:
        raise InputError(f"{len(files)} files are more than the {MAX_ELEMENTS} channels allowed.")
    return side_by_side([_open(file, hints, alone=len(files) == 1) for file in files], files[0].name)


def matching(path: Path) -> list[Path]:
    if "*" not in path.name:
        return [path]
    found = sorted(
        path.parent.glob(path.name), key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(12), file.name)
    )
    if not found:
        raise InputError(f"No file matches {path}. Check the path.")
    return found


def _open(path: Path, hints: Hints, alone: bool) -> Recording:
    if not path.exists() and Path(f"{path}.sigmf-meta").exists():
        path = Path(f"{path}.sigmf-meta")
    if any(suffix.lower().startswith(".sigmf") for suffix in path.suffixes):
        return open_sigmf(path)
    size = require_file(path)
    openers = {".npy": _npy, ".npz": _npz, ".mat": _mat}
    if path.suffix.lower() in openers:
        try:
            return openers[path.suffix.lower()](path, hints)
        except InputError:
            raise
        except Exception as error:  # h5py, zlib and scipy each have their own kinds
            raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    if alone and hints.channels is None:
        raise InputError(
            f"{path} is taken for raw complex64 samples, which do not say how many channels they interleave. "
            "Give frontend.channels or --channels, or list one file for each channel."
        )
    channels = hints.channels if alone and hints.channels else 1
    if size % (8 * channels) or not size:
        raise InputError(f"{path} is truncated: {size} bytes are not whole complex64 samples of {channels} channels.")
    samples = size // (8 * channels)
    if hints.layout == "channels-first":
        return _oriented(path, (channels, samples), hints, _file_slicer(path, np.dtype("<c8"), (channels, samples), 0))
    return Recording(samples=samples, channels=channels, read=read_rows(path, np.dtype("<c8"), channels))


Slicer = Callable[[int, int, int], np.ndarray]  # (time axis, first, end) -> (samples, channels)


def _file_slicer(path: Path, dtype: np.dtype, shape: tuple[int, ...], offset: int, fortran: bool = False) -> Slicer:
    rows, width = (*shape, 1)[:2][:: -1 if fortran else 1]

    def cut(axis: int, first: int, end: int) -> np.ndarray:
        if axis == fortran:
            return read_rows(path, dtype, width, offset)(first, end)
        read = read_rows(path, dtype, 1, offset)
        return np.concatenate([read(row * width + first, row * width + end) for row in range(rows)], axis=1)

    return cut


def _array_slicer(array: Any, transposed: bool = False) -> Slicer:
    def cut(axis: int, first: int, end: int) -> np.ndarray:
        part = array[first:end] if axis == transposed else array[:, first:end].T
        return (part["real"] + 1j * part["imag"] if part.dtype.names else part).reshape(end - first, -1)

    return cut


def _oriented(path: Path, shape: tuple[int, ...], hints: Hints, cut: Slicer) -> Recording:
    if len(shape) not in (1, 2) or not min(shape):
        raise InputError(f"{path} is shaped {shape}, but a recording is (samples, channels) or (channels, samples).")
    shape = (*shape, 1)[:2]
    if hints.layout is None and max(shape) < _CLEARLY_LONGER * min(shape):
        raise InputError(
            f"{path} is shaped {shape}, and either axis could be time. "
            'Set frontend.layout or --layout to "samples-first" '
            'or "channels-first".'
        )
    axis = int(np.argmax(shape)) if hints.layout is None else int(hints.layout == "channels-first")
    if shape[1 - axis] > MAX_ELEMENTS:
        raise InputError(
            f"{path} would have {shape[1 - axis]} channels, above the limit of {MAX_ELEMENTS}. Check its layout."
        )

    def read(first: int, end: int) -> ComplexArray:
        return cut(axis, first, end) + 0j

    return Recording(samples=shape[axis], channels=shape[1 - axis], read=read)


def _choose(path: Path, shapes: dict[str, tuple[int, ...]], hints: Hints) -> str:
    if hints.variable in shapes:
        return str(hints.variable)
    candidates = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1 and max(shape) > 16]
    candidates = candidates or [name for name, shape in shapes.items() if np.prod(shape) > 16]
    if hints.variable is None and len(candidates) == 1:
        return candidates[0]
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no numeric arrays"
    problem = (
        f"has no variable {hints.variable!r}" if hints.variable else "does not show which variable holds the samples"
    )
    raise InputError(f"{path} {problem}: it has {listed}. Name one in frontend.variable or --variable.")


def _npy(path: Path, hints: Hints) -> Recording:
    array: Any = map_npy(path)
    return _oriented(
        path,
        array.shape,
        hints,
        _file_slicer(path, array.dtype, array.shape, array.offset, not array.flags.c_contiguous),
    )


def _npz(path: Path, hints: Hints) -> Recording:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for entry in archive.infolist():
            with archive.open(entry) as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                shape, fortran, dtype = (
                    np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                )(member)
                if dtype.kind in "iufc":
                    headers[entry.filename.removesuffix(".npy")] = entry, shape, fortran, dtype, member.tell()
        entry, shape, fortran, dtype, header_bytes = headers[
            _choose(path, {name: each[1] for name, each in headers.items()}, hints)
        ]
        if entry.compress_type != zipfile.ZIP_STORED:
            check_loadable(path, max(entry.file_size, int(np.prod(shape, dtype=float)) * dtype.itemsize))
            return _oriented(
                path, shape, hints, _array_slicer(np.lib.format.read_array(archive.open(entry), allow_pickle=False))
            )
    name_and_extra = np.fromfile(path, "<u2", 2, offset=entry.header_offset + 26)  # in the member's own zip header
    offset = entry.header_offset + 30 + int(name_and_extra.sum()) + header_bytes
    return _oriented(path, shape, hints, _file_slicer(path, dtype, shape, offset, fortran))


def _mat(path: Path, hints: Hints) -> Recording:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        listed = {
            name: shape for name, shape, kind in scipy.io.whosmat(path) if kind in ("double", "single") or "int" in kind
        }
        name = _choose(path, listed, hints)
        check_loadable(path, 8 * int(np.prod(listed[name], dtype=float)))
        return _oriented(path, listed[name], hints, _array_slicer(scipy.io.loadmat(path, variable_names=[name])[name]))
    file = h5py.File(path, "r")
    # MATLAB 7.3 stores the transpose. Links are not followed, since they could name any other file.
    own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
    arrays = {
        name: each
        for name, each in own.items()
        if isinstance(each, h5py.Dataset) and not each.external and not each.is_virtual
    }
    array = arrays[_choose(path, {name: each.shape[::-1] for name, each in arrays.items()}, hints)]
    recording = _oriented(path, array.shape[::-1], hints, _array_slicer(array, transposed=array.ndim == 2))
    recording.close = file.close
    return recording
