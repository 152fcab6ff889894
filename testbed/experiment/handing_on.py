"""Saving an experiment with the small files that it reads, so that its folder can be moved and run again."""

from contextlib import suppress
from pathlib import Path

from drivers.radios.recording.formats import files_of
from drivers.support.errors import InputError
from drivers.support.writing import write_bytes, write_text
from testbed.experiment.loading import as_toml, named_paths, with_paths
from testbed.experiment.schema import Experiment

INPUTS = "run-inputs"
_MOST_BYTES = 1 << 23  # for one key
_SECRETS = ("frontend.key", "frontend.node_key")


def _parts(path: Path) -> list[Path]:
    """Return the files behind a path, or none if they cannot all be read."""
    with suppress(InputError, OSError):
        parts = sorted(path.glob("*_val.pkl")) if path.is_dir() else list(files_of(path))
        return parts if all(each.is_file() for each in parts) else []
    return []


def save_experiment(experiment: Experiment, folder: Path) -> None:
    places: dict[Path, Path] = {}
    for key, paths in named_paths(experiment).items():
        parts = {path: _parts(path) for path in paths}
        size = sum(file.stat().st_size for files in parts.values() for file in files)
        if key in _SECRETS or size > _MOST_BYTES or not all(parts.values()):
            continue
        for number, (path, files) in enumerate(parts.items()):
            own = Path(INPUTS, key + f".{number}" * (len(paths) > 1))  # a file's own name may say what it holds
            places[path] = own if path.is_dir() else own / path.name
            (folder / own).mkdir(parents=True, exist_ok=True)
            for file in files:
                copy, data = folder / own / file.name, file.read_bytes()
                if not copy.exists() or copy.read_bytes() != data:
                    write_bytes(copy, data)
    write_text(folder / "experiment.toml", as_toml(with_paths(experiment, lambda path: places.get(path, path))))
