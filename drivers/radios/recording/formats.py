"""Opening a capture by the kind of its file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from drivers.iq.heimdall import SYNC_WORD
from drivers.radios.recording.arrays import refuse_covariance
from drivers.radios.recording.cards import card_of
from drivers.radios.recording.containers import ENDINGS, STARTS, open_container
from drivers.radios.recording.digital_rf import PATTERN, digital_rf_files, open_digital_rf
from drivers.radios.recording.file_meta import open_file_meta, starts_with_header
from drivers.radios.recording.joining import joined
from drivers.radios.recording.kraken_frames import open_kraken_frames
from drivers.radios.recording.raw import open_raw
from drivers.radios.recording.recording import Hints, Recording
from drivers.radios.recording.sigmf_reader import dataset_of, open_sigmf
from drivers.radios.recording.text import open_text
from drivers.radios.recording.wav import open_wav
from drivers.support.errors import InputError, require
from drivers.support.files import in_number_order, require_file
from drivers.support.limits import MAX_ELEMENTS
from drivers.support.numerics import ComplexArray

Opener = Callable[[Path, Hints, bool], Recording]  # the last says whether the file is the only one
_FORMATS: tuple[tuple[Opener, str, tuple[bytes, ...]], ...] = (  # by name's ending, or else by first bytes
    (open_container, ENDINGS, STARTS),
    (lambda path, *_: open_wav(path), ".wav .rf64 .bw64", (b"RIFF", b"RF64", b"BW64")),
    (lambda path, *_: open_kraken_frames(path), "", (SYNC_WORD,)),
    (open_text, ".csv .tsv .txt", ()),
)


def open_recording(paths: Sequence[Path], hints: Hints | None = None, elements: int | None = None) -> Recording:
    """Open one file or several. A name with * stands for its matches, in the order of their numbers.

    `elements` is how many channels are expected, which helps to tell parts in time from more channels.
    """
    hints, files = hints or Hints(), [file for path in paths for file in matching(path)]
    files = [file for file in files if not (file.suffix == ".hdr" and file.with_suffix("") in files)]
    if all(file.match(PATTERN) for file in files):
        return _guarded(files[0].parent.parent, lambda: open_digital_rf(files))
    require(len(files) <= MAX_ELEMENTS, f"{len(files)} files are more than the {MAX_ELEMENTS} allowed.")
    # A raw file that is said to interleave all of the array's channels is a part in time.
    alone = (
        len(files) == 1
        or hints.join == "time"
        or ((hints.channels or 1) > 1 and hints.channels == elements != len(files))
    )
    parts = [_guarded(file, partial(_open, file, hints, alone)) for file in files]
    recording = joined(parts, files[0].name, hints, elements)
    if 1 < recording.channels <= min(recording.samples, 256):
        try:
            refuse_covariance(files[0], recording.read(0, recording.channels))
        except InputError:
            recording.close()
            raise
    return recording


def matching(path: Path) -> list[Path]:
    if "*" not in path.name:
        return digital_rf_files(path) or [path]
    found = sorted(path.parent.glob(path.name), key=lambda file: in_number_order(file.name))
    require(found, f"No file matches {path}. Check the path.")
    return found


def files_of(path: Path) -> list[Path]:
    """Return a file with those that belong to it."""
    base = path.with_suffix("") if path.suffix.startswith(".sigmf-") or path.suffix == ".hdr" else path
    metas = path.parent.glob("*.sigmf-meta") if path.suffix == ".sigmf-collection" else [Path(f"{base}.sigmf-meta")]
    beside = [each for meta in metas if meta.is_file() for each in (meta, dataset_of(meta))]
    return [each for each in (path, base, Path(f"{base}.hdr"), *beside) if each.is_file()]


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # h5py, zlib and scipy each have their own kinds
        raise InputError(f"{path} is truncated or damaged ({error!r:.200}). Copy it again.") from error


def _guarded(path: Path, opener: Callable[[], Recording]) -> Recording:
    def read(first: int, end: int) -> ComplexArray:
        with damage_named(path):
            return recording.read(first, end)

    with damage_named(path):
        recording = opener()
    try:
        read(recording.samples - 1, recording.samples)
    except InputError:
        recording.close()
        raise
    return replace(recording, read=read)


def _open(path: Path, hints: Hints, alone: bool) -> Recording:
    if not path.exists() and Path(f"{path}.sigmf-meta").exists():
        path = Path(f"{path}.sigmf-meta")
    if any(suffix.lower().startswith(".sigmf") for suffix in path.suffixes):
        return open_sigmf(path)
    path = path.with_suffix("") if path.suffix == ".hdr" else path
    if starts_with_header(_head(header := Path(f"{path}.hdr"))):
        require_file(path)
        return open_file_meta(path, header, hints)
    require(require_file(path), f"{path} is empty.")
    if starts_with_header(head := _head(path)):
        return open_file_meta(path, None, hints)
    require(not card_of(path), f'{path} holds a Wi-Fi card\'s channel estimates. Set frontend.driver = "csi".')
    by_name = (opener for opener, endings, _ in _FORMATS if path.suffix.lower() in endings.split())
    by_content = (opener for opener, _, starts in _FORMATS if head.startswith(starts))
    return next(by_content, next(by_name, open_raw))(path, hints, alone)


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(160)
