"""A tracker in a comparison: its name, its own options, and the options that it may be tuned over."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from drivers.support.errors import InputError, require
from testbed.estimation.following.parameters import KINDS
from testbed.experiment.loading import Settings, load_experiment, parse_setting, parse_value
from testbed.experiment.schema import Experiment
from testbed.support.plugins import ESTIMATORS, estimator_named

_FOR_STATISTICS = ("tracker.beams", "tracker.block", "tracker.cycle", "tracker.lookahead", "statistics.refresh")
_OPTIONS = "tracker.options."
_MODES = (6, 12, 24)  # that are tried on soundings


@dataclass(frozen=True)
class Contestant:
    label: str  # as it was given: "omp", or "omp:measurements=8,oversampling=16"
    name: str
    options: dict[str, Any]

    @classmethod
    def parse(cls, label: str) -> "Contestant":
        name, _, listed = (label, "", "") if label in ESTIMATORS else label.partition(":")
        if isinstance(table := parse_value(f"{{{listed}}}"), dict):
            return cls(label, name.strip(), table)
        require(all("=" in each for each in listed.split(",")), f"--tracker {label}: write name:key=value,key=value.")
        return cls(label, name.strip(), dict(map(parse_setting, listed.split(","))))

    def knows(self, option: str) -> bool:
        """What options a plug-in has cannot be told, so it is given all."""
        if self.name not in ESTIMATORS.built_in:
            return True
        if self.name in ("follow", "statistics"):
            return self.name == "follow" and option in KINDS
        return option in (*estimator_named(self.name).defaults, "modes")

    def on(self, experiment: Experiment, settings: Settings, field: list["Contestant"]) -> Experiment:
        """Keys that were set for the experiment's own tracker are left to it, and options to those that know them."""
        changes: dict[str, Any] = {"tracker.model": self.name}
        if not experiment.follows and self.name != "statistics":
            changes |= dict.fromkeys(_FOR_STATISTICS)
        if experiment.from_file and not experiment.tracker.cycle:  # each frame is scored once, so all need the same
            changes["tracker.lookahead"] = 1
        if experiment.tracker_name != self.name:
            changes["tracker.options"] = None
        given = dict(settings) if isinstance(settings, Mapping) else dict(map(parse_setting, settings))
        for key in [key for key in given if key.startswith(_OPTIONS)]:
            option = key.removeprefix(_OPTIONS)
            if not self.knows(option) and any(each.knows(option) for each in field):
                del given[key]
        return with_options(load_experiment(load_experiment(experiment, changes), given), self.options)

    def candidates(self, experiment: Experiment) -> list[dict[str, Any]]:
        """Return the options to try, from the class's `grid`: lists of values by name, or a list of whole settings.

        Options that the experiment sets are not tuned.
        """
        kind = None
        with suppress(InputError):  # its runs say why it cannot be loaded
            kind = estimator_named(self.name)
        grid = getattr(kind, "grid", None) or []
        if isinstance(grid, Mapping):
            grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
        if grid and experiment.sounded and not hasattr(kind, "update_response"):
            grid = [dict(each) | {"modes": modes} for each in grid for modes in _MODES]
        fixed = experiment.tracker.options or {}
        free = [{name: value for name, value in each.items() if name not in fixed} for each in grid]
        return [each for index, each in enumerate(free) if each and each not in free[:index]]


def with_options(experiment: Experiment, options: Mapping[str, Any]) -> Experiment:
    return load_experiment(experiment, {_OPTIONS + name: value for name, value in options.items()})


def as_text(options: Mapping[str, Any] | None) -> str:
    return ",".join(f"{name}={value}" for name, value in (options or {}).items())
