"""The standard suite: built-in scenes, which need no outside file. docs/comparing.md describes them."""

from typing import Any

from testbed.experiment.loading import load_experiment
from testbed.experiment.schema import Experiment

_SCENES = "room-walking xband-walking room nr-uplink cell hall cdl-a cdl-b cdl-c cdl-d cdl-e car paper"
_LENGTHS: dict[str, dict[str, Any]] = {
    "nr-uplink": {"tracker.duration_s": 2.0},
    "hall": {"tracker.duration_s": 2.0},
    "paper": {"tracker.symbols": 40_000},
}


def standard_suite() -> dict[str, Experiment]:
    return {name: load_experiment(name, _LENGTHS.get(name, {})) for name in _SCENES.split()}
