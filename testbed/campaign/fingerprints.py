"""What a run's result depends on besides its settings: this package, its plug-ins and its input files."""

import hashlib
import inspect
import sys
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

from drivers.registry import DRIVERS
from testbed.campaign.points import Point
from testbed.experiment.loading import input_files
from testbed.loop.results import versions
from testbed.support.plugins import BEAM_DESIGNS, ESTIMATORS

_OWN_PACKAGES = ("calibration", "drivers", "testbed")


def _digest(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:20]


def _contents(files: Iterable[Path]) -> str:
    return _digest((file.name, hashlib.sha256(file.read_bytes()).digest()) for file in sorted(files) if file.is_file())


@cache
def _this_package() -> str:
    root = Path(__file__).parents[2]
    return _digest([versions(), *(_contents((root / name).rglob("*.py")) for name in _OWN_PACKAGES)])


def _source_of(module_name: str) -> str:
    """Return a digest of a module's whole package, or of the modules beside a lone one. Raises OSError without any."""
    top = sys.modules.get(module_name.partition(".")[0])
    if folders := list(getattr(top, "__path__", [])):
        return _contents(file for folder in folders for file in Path(folder).rglob("*.py"))
    if not (file := Path(getattr(top, "__file__", None) or "")).is_file():
        raise OSError(f"{module_name} has no source")
    return _contents([file] if file.parent.name.endswith("-packages") else file.parent.glob("*.py"))


def _as_loaded(thing: Any, depth: int = 0) -> object:
    """Describe code as it is in memory, which an edit of its file has not yet changed, with the values bound to it."""
    if isinstance(thing, str | bytes | int | float | complex | None):
        return thing
    parts: Iterable[Any] = ()
    if isinstance(thing, CodeType):
        parts = thing.co_code, *thing.co_names, *thing.co_consts
    elif isinstance(thing, partial):
        parts = thing.func, *thing.args, *thing.keywords.items()
    elif inspect.isfunction(thing):
        cells = (cell.cell_contents for cell in thing.__closure__ or ())
        parts = thing.__code__, thing.__defaults__, thing.__kwdefaults__, *cells
    elif isinstance(thing, property):
        parts = [thing.fget]
    elif inspect.isclass(thing):
        parts = [each for name, each in vars(thing).items() if name != "__slotnames__"] + list(thing.__bases__)
    elif isinstance(thing, tuple | list | dict):
        parts = thing.items() if isinstance(thing, dict) else thing
    return [_as_loaded(each, depth + 1) for each in parts] if depth < 6 and thing is not object else None


def _plug_in(registry: Any, name: str) -> str | None:
    """Return None for one whose source cannot be read, such as a notebook's."""
    if name in registry.built_in or name not in registry:
        return ""
    try:
        loaded = inner = registry[name]
        while isinstance(inner, partial):
            inner = inner.func
        modules = {each.__module__ for each in getattr(inner, "__mro__", [inner])}
        foreign = sorted(each for each in modules if each.partition(".")[0] not in sys.stdlib_module_names)
        return _digest([_as_loaded(loaded), *map(_source_of, foreign)])
    except Exception:  # one that cannot be loaded says so in its run
        return None


def fingerprints(points: list[Point]) -> dict[str, str | None]:
    """Return each point's, by its key. A point without one is always run."""
    plug_in, found = cache(_plug_in), dict[str, str | None]()
    for point in points:
        found[point.key] = None
        if experiment := point.experiment:
            beams = experiment.tracker.beams
            codes = [
                plug_in(ESTIMATORS, experiment.tracker_name),
                plug_in(DRIVERS, experiment.frontend.driver),
                plug_in(BEAM_DESIGNS, beams),
            ]
            # A copy may keep a file's size and date, but never the time at which it was last touched.
            touched = [file.stat().st_ctime_ns for file in input_files(experiment)]
            found[point.key] = None if None in codes else _digest([_this_package(), codes, touched])
    return found
