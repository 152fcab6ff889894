"""The arrays inside NumPy, MATLAB and HDF5 files."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from drivers.radios.recording.arrays import Stored, in_memory, recording_of
from drivers.radios.recording.mat_check import check_mat
from drivers.radios.recording.recording import Hints, Recording
from drivers.support.errors import require
from drivers.support.files import map_npy
from drivers.support.limits import check_loadable

_MOST_COMPRESSION = 100_000


@dataclass(frozen=True)
class Container:
    arrays: dict[str, Stored]  # by their paths within the file
    close: Callable[[], None] = lambda: None
    named: bool = True


def _mapped(path: Path, dtype: np.dtype, shape: tuple[int, ...], offset: int, fortran: bool) -> Stored:
    """The file is mapped anew for each slice, so memory stays flat however large it is."""
    return Stored(
        shape,
        dtype,
        lambda cut: np.array(np.memmap(path, dtype, "r", offset, shape or (1,), "F" if fortran else "C")[cut]),
    )


def _npy(path: Path) -> Container:
    array: Any = map_npy(path, pairs=True)
    stored = _mapped(path, array.dtype, array.shape, array.offset, not array.flags.c_contiguous)
    return Container({path.stem: stored}, named=False)


def _member(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Stored:
    with archive.open(entry) as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            member
        )
        header_bytes = member.tell()
    if entry.compress_type == zipfile.ZIP_STORED:
        name_and_extra = np.fromfile(path, "<u2", 2, offset=entry.header_offset + 26)  # in the member's own zip header
        return _mapped(path, dtype, shape, entry.header_offset + 30 + int(name_and_extra.sum()) + header_bytes, fortran)

    @cache
    def whole() -> np.ndarray:
        check_loadable(path, max(entry.file_size, int(np.prod(shape, dtype=float)) * dtype.itemsize))
        with zipfile.ZipFile(path) as again:
            return np.lib.format.read_array(again.open(entry), allow_pickle=False)

    return Stored(shape, dtype, lambda cut: whole()[cut])


def _npz(path: Path) -> Container:
    with zipfile.ZipFile(path) as archive:
        arrays = {entry.filename.removesuffix(".npy"): _member(path, archive, entry) for entry in archive.infolist()}
    return Container(arrays)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """Yield the arrays within structs and cells. Those of several are numbered from 1, as in MATLAB."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, in_memory(value)
        return
    for number, each in enumerate(value.ravel(order="F"), 1):
        own = f"{name}/{number}" if value.size > 1 else name
        for field in value.dtype.names or [None]:
            yield from _flattened(f"{own}/{field}", each[field]) if field else _flattened(own, each)


def _mat(path: Path) -> Container:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return _hdf5(path, matlab=True)
    check_mat(path)
    # Names that begin with two underscores are MATLAB's own, such as the bytes behind its objects.
    variables = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    return Container(dict(each for name, value in variables.items() for each in _flattened(name, value)))


def _hdf5(path: Path, matlab: bool = False) -> Container:
    import h5py

    file, arrays = h5py.File(path, "r"), {}

    def note(name: str, item: Any) -> None:
        for key in item.attrs:
            if item.attrs.get_id(key).dtype.kind in "iuf" and item.attrs.get_id(key).shape in ((), (1,)):
                arrays[f"{name}/{key}".lstrip("/")] = in_memory(np.array(item.attrs[key]))
        # Links and external data are not followed, since they could name any other file.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or item.shape is None:
            return
        require(
            item.nbytes < _MOST_COMPRESSION * path.stat().st_size,
            f"{path} is damaged: {name} claims far more samples than it holds.",
        )
        check_loadable(path, int(np.prod(item.chunks or 1, dtype=float)) * item.dtype.itemsize)
        if not name.startswith("#") and item.attrs.get("MATLAB_class") not in (b"char", b"logical"):
            transposed = Stored(item.shape[::-1], item.dtype, lambda cut: item[cut[::-1]].T)  # as MATLAB stores it
            arrays[name] = transposed if matlab else Stored(item.shape, item.dtype, item.__getitem__)

    try:
        note("", file)
        file.visititems(note)
    except BaseException:
        file.close()
        raise
    return Container({name: each for name, each in arrays.items() if "MATLAB_" not in name}, file.close)


_KINDS = (
    (_npy, ".npy", b"\x93NUMPY"),
    (_npz, ".npz", None),
    (_mat, ".mat", b"MATLAB "),
    (_hdf5, ".h5 .hdf5 .hdf .he5", b"\x89HDF\r\n"),
)
ENDINGS, STARTS = " ".join(kind[1] for kind in _KINDS), tuple(kind[2] for kind in _KINDS if kind[2])


def container_of(path: Path) -> Container | None:
    """Open a file by its first bytes, or else by its name's ending. None if it is of no such kind."""
    with path.open("rb") as file:
        head = file.read(16)
    by_name = (read for read, endings, _ in _KINDS if path.suffix.lower() in endings.split())
    read = next((read for read, _, start in _KINDS if start and head.startswith(start)), next(by_name, None))
    return read(path) if read else None


def open_container(path: Path, hints: Hints, alone: bool) -> Recording:
    container = container_of(path)
    assert container
    try:
        recording = recording_of(
            path, container.arrays, hints if container.named else replace(hints, variable=None), alone
        )
    except BaseException:
        container.close()
        raise
    return replace(recording, close=container.close)
