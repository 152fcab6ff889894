"""Reading and writing experiment files."""

import copy
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args

import tomli_w
from pydantic import ValidationError

from drivers.radios.recording.formats import files_of, matching
from drivers.support.errors import InputError, blaming
from drivers.support.files import read_text
from drivers.support.keys import Table
from drivers.waveform.ofdm.options import SOUNDED, unsupported
from testbed.experiment.rules import check_rules
from testbed.experiment.schema import Experiment
from testbed.experiment.spelling import suggestion
from testbed.experiment.variants import VARIANTS

Settings = Mapping[str, Any] | Iterable[str]
_PATH_KEYS = (
    "array.positions",
    "array.calibration",
    "array.pattern",
    "frontend.path",
    "frontend.key",
    "frontend.node_key",
    "channel.trace",
    "statistics.file",
    "statistics.learn_from",
    "link.pilots",
)
_PILOT_NAMES = ("kasami", "zadoff-chu", "reference", "tone", "unknown", *SOUNDED)
_BUILT_IN = files("testbed.experiment") / "builtin"


def built_in_names() -> list[str]:
    stored = (each.name.removesuffix(".toml") for each in _BUILT_IN.iterdir() if each.name.endswith(".toml"))
    return sorted([*stored, *VARIANTS])


def built_in_text(name: str) -> str:
    if name not in built_in_names():
        raise InputError(f"{name} is neither a file nor a built-in experiment. {suggestion(name, built_in_names())}")
    if variant := VARIANTS.get(name):
        document = tomllib.loads(built_in_text(variant.base))
        for key, value in variant.settings.items():
            _assign(document, key, value)
        return f"# {variant.about}\n{tomli_w.dumps(document)}"
    return (_BUILT_IN / f"{name}.toml").read_text(encoding="utf-8")


def load_experiment(
    source: str | Path | Mapping[str, Any] | Experiment, settings: Settings = (), *, to_run: bool = True
) -> Experiment:
    """Return a checked experiment from a TOML file, a built-in name, a dictionary or another experiment.

    `settings` changes keys: {"tracker.beams": "geb"}, or strings as for --set. A value of None removes a key.
    With `to_run=False` the files and plug-ins that it names need not be at hand.
    """
    folder = Path.cwd()
    if isinstance(source, Experiment):
        name, document = source.source, as_document(source)
    elif isinstance(source, Mapping):
        name, document = "the experiment", copy.deepcopy(dict(source))
    elif Path(source).is_file() or Path(source).suffix or len(Path(source).parts) > 1:
        name, document, folder = str(source), _parse(read_text(Path(source)), source), Path(source).absolute().parent
    else:
        name, document = str(source), _parse(built_in_text(str(source)), source)
    with blaming(name):
        document = _lower_keys(document)
        changes = settings if isinstance(settings, Mapping) else dict(map(parse_setting, settings))
        for key, value in changes.items():
            _assign(document, key, value)
        if refusal := unsupported(document.get("ofdm")):
            raise InputError(refusal)
        try:
            experiment = Experiment.model_validate(document)
        except ValidationError as error:
            raise InputError(_explain(error)) from None
        check_rules(experiment.named(name), to_run)
        rays_were_set = any(key.lower().endswith(".rays") for key in changes)
        for key, (table, field) in path_keys(experiment).items():
            was_set = key in changes or (field == "rays" and rays_were_set)
            _resolve(table, key, [Path.cwd(), folder] if was_set else [folder], to_run)
    return experiment


def path_keys(experiment: Experiment) -> dict[str, tuple[Table, str]]:
    """Return the table and the field of each key that may name files."""
    keys = {key: (getattr(experiment, key.split(".")[0]), key.split(".")[1]) for key in _PATH_KEYS}
    return keys | {f"group.{index}.rays": (group, "rays") for index, group in enumerate(experiment.group)}


def named_paths(experiment: Experiment) -> dict[str, list[Path]]:
    values = {key: getattr(*place) for key, place in path_keys(experiment).items()}
    return {
        key: value if isinstance(value, list) else [value]
        for key, value in values.items()
        if isinstance(value, Path | list)
    }


def input_files(experiment: Experiment) -> list[Path]:
    """Return every file that the experiment reads, with those that a SigMF file or a vendor's folder brings."""
    files: set[Path] = set()
    for path in (file for paths in named_paths(experiment).values() for named in paths for file in matching(named)):
        files.update(path.glob("*_val.pkl") if path.is_dir() else files_of(path))
    return sorted(files)


def protected_files(experiment: Experiment) -> list[Path]:
    """Return the experiment's own file, and those that it reads."""
    with suppress(InputError):  # a stored run's inputs may be gone
        return [Path(experiment.source), *input_files(experiment)]
    return [Path(experiment.source)]


def with_paths(experiment: Experiment, change: Callable[[Path], Path]) -> Experiment:
    experiment = experiment.model_copy(deep=True)
    for table, field in path_keys(experiment).values():
        if isinstance(value := getattr(table, field), Path | list):
            setattr(table, field, list(map(change, value)) if isinstance(value, list) else change(value))
    return experiment


def as_document(experiment: Experiment) -> dict[str, Any]:
    return experiment.model_dump(mode="json", exclude_none=True)


def as_toml(experiment: Experiment) -> str:
    return tomli_w.dumps(as_document(experiment))


def _parse(text: str, source: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:  # the first also for an integer of thousands of digits
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = {
            r"\\": "Write paths with / or in single quotes.",
            r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
            "[“”‘’]": "Use straight quotes.",
        }
        hint = next((hint for sign, hint in hints.items() if re.search(sign, line)), "Correct that line.")
        raise InputError(f"{source}: not valid TOML: {error}{f' in {line[:60]!r}' if line else ''}. {hint}") from None


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(each) for each in value]
    if not isinstance(value, dict):
        return value
    lowered = {
        key.lower(): each if key.lower() in ("options", "versions") else _lower_keys(each)
        for key, each in value.items()
    }
    if len(lowered) < len(value):
        raise InputError(f"two of the keys {', '.join(value)} differ only in letter case. Keep one.")
    return lowered


def parse_value(text: str) -> Any:
    """Read a TOML value, or take the text as it stands. `none` removes a key."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return None if text.strip().lower() in ("none", "") else text.strip()


def parse_setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text} has no value. Write table.key=value.")
    return key.strip(), parse_value(value)


def _assign(document: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = key.split(".")
    place: Any = document
    for table in tables:
        if isinstance(place, list):
            chosen = [each for index, each in enumerate(place) if table in (str(index), each.get("name"))]
            place = chosen[0] if chosen else None
        elif isinstance(place, dict):
            place = place.setdefault(table.lower(), {})
    if not isinstance(place, dict):
        raise InputError(
            f"{key} does not name a key. Write table.key, or for a group group.INDEX.key or group.NAME.key."
        )
    last = last if "options" in tables else last.lower()
    if value is None:
        place.pop(last, None)
    else:
        place[last] = value


def table_of(annotation: Any) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(table_of, get_args(annotation))), None)


def _explain(error: ValidationError) -> str:
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    table: type[Table] | None = Experiment
    parts = []
    for part in first["loc"]:
        if table is None:
            break
        parts.append(str(part))
        if isinstance(part, str) and part in table.model_fields:
            table = table_of(table.model_fields[part].annotation)
    key = ".".join(parts)
    if first["type"] == "extra_forbidden" and table is not None:
        tables = {name: table_of(field.annotation) for name, field in Experiment.model_fields.items()}
        elsewhere = [f"{name}.{parts[-1]}" for name, each in tables.items() if each and parts[-1] in each.model_fields]
        return f"{key} is not a known key. " + (
            f"Did you mean {' or '.join(elsewhere)}?" if elsewhere else suggestion(parts[-1], table.model_fields)
        )
    if first["type"] == "missing":
        return f"{key} is missing. Add it."
    rule = (
        "should be in (0, 1]"
        if key.endswith("alpha")
        else first["msg"].removeprefix("Input ").removeprefix("Value error, ")
    )
    given = "huge" if isinstance(first["input"], int) and abs(first["input"]) > 1e60 else str(first["input"])[:60]
    return f"{key} is {given}, but it {rule[0].lower()}{rule[1:]}. Change it."


def _resolve(table: Table, key: str, folders: list[Path], files_exist: bool) -> None:
    name = key.split(".")[-1]
    value = getattr(table, name)
    if not isinstance(value, Path | list):
        return

    def found(path: Path) -> Path:
        spellings = [path.expanduser(), Path(str(path).replace("\\", "/"))]
        places = [(folder / spelling).resolve() for folder in folders for spelling in spellings]
        for place in places:
            if (
                place.exists()
                or Path(f"{place}.sigmf-meta").exists()
                or ("*" in place.name and any(place.parent.glob(place.name)))
            ):
                return place
        if key == "link.pilots" and not path.suffix:
            raise InputError(
                f"link.pilots is {str(path)!r}, neither a known code nor a file. {suggestion(str(path), _PILOT_NAMES)}"
            )
        if files_exist:
            raise InputError(
                f"{key} names {places[0]}, which does not exist. "
                "Correct the path; it is relative to the experiment file."
            )
        return places[0]

    setattr(table, name, [found(each) for each in value] if isinstance(value, list) else found(value))
