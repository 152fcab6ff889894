"""A front end's capabilities as plain values and arrays, for the wire and for recordings."""

from dataclasses import fields, replace
from typing import Any, get_type_hints

import msgspec
import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.weights import WeightLimits
from drivers.frontend import Capabilities
from drivers.support.limits import MAX_ELEMENTS

_LIMIT_ARRAYS = "chain_of_element", "gain_levels", "response"
_PLAIN: dict[type, list[str]] = {
    Capabilities: [
        each.name for each in fields(Capabilities) if each.name not in ("geometry", "limits", "subcarriers_hz")
    ],
    WeightLimits: [each.name for each in fields(WeightLimits) if each.name not in _LIMIT_ARRAYS],
}


def describe(capabilities: Capabilities) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    limits, geometry = capabilities.limits, capabilities.geometry
    plain = {
        name: getattr(each, name)
        for each, kind in ((capabilities, Capabilities), (limits, WeightLimits))
        for name in _PLAIN[kind]
    }
    plain["carrier_hz"] = float(geometry.carrier_hz) if geometry else 0.0
    arrays = {name: getattr(limits, name) for name in _LIMIT_ARRAYS}
    arrays |= {
        "positions_m": geometry and geometry.positions_m.astype(float),
        "subcarriers_hz": capabilities.subcarriers_hz,
    }
    present = {name: np.asarray(each) for name, each in arrays.items() if each is not None}
    return msgspec.to_builtins(plain, enc_hook=lambda value: value.item()), present


def described(plain: dict[str, Any], arrays: dict[str, np.ndarray]) -> Capabilities:
    """Raises ValueError, TypeError or KeyError for what no front end can be."""

    def checked(kind: type) -> dict[str, Any]:
        hints = get_type_hints(kind)
        return {name: msgspec.convert(plain[name], hints[name]) for name in _PLAIN[kind] if name in plain}

    held: dict[str, Any] = {name: arrays.get(name) for name in _LIMIT_ARRAYS}
    limits = WeightLimits(**checked(WeightLimits), **held)
    found = Capabilities(
        limits=limits, subcarriers_hz=(offsets := arrays.get("subcarriers_hz")), **checked(Capabilities)
    )
    shapes = {"positions_m": (found.elements, 3), "chain_of_element": (found.elements,), "response": (found.elements,)}
    fits = all(arrays[name].shape == shape for name, shape in shapes.items() if name in arrays)
    if not (fits and 1 <= found.chains <= found.elements <= MAX_ELEMENTS):
        raise ValueError(f"it describes an impossible array of {found.elements} elements and {found.chains} chains")
    if offsets is not None and not (offsets.ndim == 1 and offsets.dtype.kind == "f" and np.isfinite(offsets).all()):
        raise ValueError("it describes impossible subcarriers")
    geometry = Geometry(arrays["positions_m"], float(plain["carrier_hz"])) if "positions_m" in arrays else None
    return replace(found, geometry=geometry)
