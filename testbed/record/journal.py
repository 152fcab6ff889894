"""Version 1 of what a recording stores about its front end and its frames."""

from collections.abc import Callable
from typing import Any

import numpy as np

from drivers.description import describe, described
from drivers.frontend import Capabilities
from testbed.experiment.handing_on import INPUTS

RECORDING_VERSION = 1
META, DATA, JOURNAL, ARRAYS, STATISTICS = RECORDING_FILES = (
    "recording.sigmf-meta",
    "recording.sigmf-data",
    "recording.frames.jsonl",
    "recording.arrays",
    "recording.statistics.npz",
)
RUN_FILES = ("summary.json", "experiment.toml", "estimates.npz", "report.html", INPUTS, *RECORDING_FILES)
FRAME_FIELDS = ("sequence", "start", "block", "continuous", "pilot_found", "clipped", "overflow", "missed")
OPTIONAL_FIELDS = ("origin", "notes", "clock_offset_ppm", "by_hand", "probe")  # left out where they are empty
Place = dict[str, Any]  # of an array in the arrays' file
_OF_THE_RADIO = "longest_dwell", "transmits", "samples_per_symbol"  # a replay is not bound by these


def describe_front_end(capabilities: Capabilities, store: Callable[[np.ndarray], Place]) -> dict[str, Any]:
    plain, arrays = describe(capabilities)
    return {
        "beamspace:front_end": {name: value for name, value in plain.items() if name not in _OF_THE_RADIO},
        "beamspace:front_end_arrays": {name: store(each) for name, each in arrays.items()},
    }


def read_front_end(fields: dict[str, Any], load: Callable[[Place], np.ndarray]) -> Capabilities:
    arrays = {name: load(place) for name, place in fields["beamspace:front_end_arrays"].items()}
    return described(fields["beamspace:front_end"], arrays)
