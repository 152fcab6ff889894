"""Version 1 of what a recording stores about its front end and its frames. Nothing here follows the wire."""

from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.frontend import Capabilities

RECORDING_VERSION = 1
META, DATA, JOURNAL, ARRAYS, STATISTICS = RECORDING_FILES = (
    "recording.sigmf-meta",
    "recording.sigmf-data",
    "recording.frames.jsonl",
    "recording.arrays",
    "recording.statistics.npz",
)
RUN_FILES = ("summary.json", "experiment.toml", "estimates.npz", "report.html", *RECORDING_FILES)
FRAME_FIELDS = ("sequence", "start", "block", "continuous", "pilot_found", "clipped", "overflow", "missed")
OPTIONAL_FIELDS = ("origin", "notes", "clock_offset_ppm", "by_hand")  # left out where they are empty
Place = dict[str, Any]  # of an array in the arrays' file


class _StoredFrontEnd(msgspec.Struct):
    elements: int
    chains: int
    digital: bool
    contiguous: bool
    shortest_dwell: int
    pilot_amplitude: float
    pilots_digest: str | None
    chain_noise: float
    rolloff: float
    symbol_rate_hz: float | None
    real_time: bool
    length: int | None
    settings: dict[str, str | float]
    warnings: tuple[str, ...]
    carrier_hz: float
    phase_steps: int | None
    phase_only: bool
    bounded: bool
    delay_span_s: float | None = None
    coherent: bool = False


_LIMITS, _LIMIT_ARRAYS = ("phase_steps", "phase_only", "bounded"), ("chain_of_element", "gain_levels", "response")
_PLAIN = [name for name in _StoredFrontEnd.__struct_fields__ if name not in (*_LIMITS, "carrier_hz")]


def describe_front_end(capabilities: Capabilities, store: Callable[[np.ndarray], Place]) -> dict[str, Any]:
    limits, geometry = capabilities.limits, capabilities.geometry
    fields = {name: getattr(capabilities, name) for name in _PLAIN} | {name: getattr(limits, name) for name in _LIMITS}
    fields["carrier_hz"] = float(geometry.carrier_hz) if geometry else 0.0
    arrays = {"positions_m": geometry and geometry.positions_m, "subcarriers_hz": capabilities.subcarriers_hz} | {
        name: getattr(limits, name) for name in _LIMIT_ARRAYS
    }
    return {
        "beamspace:front_end": msgspec.to_builtins(fields, enc_hook=lambda value: value.item()),
        "beamspace:front_end_arrays": {
            name: store(np.asarray(each)) for name, each in arrays.items() if each is not None
        },
    }


def read_front_end(fields: dict[str, Any], load: Callable[[Place], np.ndarray]) -> Capabilities:
    stored = msgspec.convert(fields["beamspace:front_end"], _StoredFrontEnd)
    arrays = {name: load(place) for name, place in fields["beamspace:front_end_arrays"].items()}
    sized = [len(arrays[name]) for name in ("positions_m", "chain_of_element", "response") if name in arrays]
    if not 1 <= stored.chains <= stored.elements or set(sized) - {stored.elements}:
        raise ValueError("it describes an impossible array")
    limits: dict[str, Any] = {name: arrays.get(name) for name in _LIMIT_ARRAYS}
    return Capabilities(
        geometry=Geometry(arrays["positions_m"], stored.carrier_hz) if "positions_m" in arrays else None,
        subcarriers_hz=arrays.get("subcarriers_hz"),
        limits=WeightLimits(**limits, **{name: getattr(stored, name) for name in _LIMITS}),
        **{name: getattr(stored, name) for name in _PLAIN},
    )
