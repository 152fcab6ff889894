"""Writing files that are never seen half written, and that replace nothing unasked."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from drivers.support.errors import InputError, require


def _is_within(file: Path, path: Path) -> bool:
    return file.samefile(path) or (path.is_dir() and file.resolve().is_relative_to(path.resolve()))


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def check_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse to write where something is already, unless asked to; and over one of `inputs` even then."""
    own = path.exists() and any(each.exists() and _is_within(each, path) for each in inputs)
    require(not own, f"{path} is this command's own input, and is never replaced. Write somewhere else.")
    taken = any(path.iterdir()) if path.is_dir() else path.exists()
    require(overwrite or not taken, f"{path} exists already. Write somewhere else, or give --overwrite.")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Write somewhere else.") from error


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class FileSet:
    """Files that belong together. Where an older set is in the way, they are written in a folder of their own, `place`,
    until `commit` replaces all of the old ones."""

    def __init__(self, folder: Path, names: Iterable[str], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
        self.folder, self._names, inputs = folder, list(names), list(inputs)
        self._beside = folder / f"unfinished-{self._names[0].partition('.')[0]}"
        for name in self._names:
            check_free(folder / name, overwrite, inputs)
            check_free(self._beside / name, True, inputs)
        self.place = self._beside if any((folder / name).exists() for name in self._names) else folder

    def open(self) -> Path:
        """Return the folder to write to, without what a killed command left there."""
        make_folder(self.place)
        self._remove(self.place)
        return self.place

    def _remove(self, folder: Path) -> None:
        for name in self._names:
            _delete(folder / name)

    def commit(self) -> None:
        if self.place != self.folder:
            for name in self._names:
                if not (self.place / name).is_file():
                    _delete(self.folder / name)
                if (self.place / name).exists():
                    (self.place / name).replace(self.folder / name)
            self.discard()

    def discard(self) -> None:
        """Give up a set that has not replaced the old one."""
        if self.place != self.folder:
            self._remove(self.place)
            with suppress(OSError):
                self.place.rmdir()
            self.place = self.folder


def write_all(file: IO[bytes], data: bytes | NDArray[Any]) -> None:
    """Write to a file without a buffer, which may take less than it is given."""
    rest = memoryview(data.reshape(-1).view(np.uint8).data if isinstance(data, np.ndarray) else data)
    while rest:
        rest = rest[file.write(rest) :]
