"""The [array] table, and the geometry that it describes."""

from pathlib import Path

from drivers.array.geometry import DEFAULT_CARRIER_HZ, LIGHT_SPEED, Geometry
from drivers.support.errors import blaming, require
from drivers.support.keys import Elements, Positive, Table
from drivers.support.limits import MAX_ELEMENTS


class ArrayTable(Table):
    elements: Elements | None = None
    rows: Elements | None = None
    columns: Elements | None = None
    spacing: Positive = 0.5
    spacing_m: Positive | None = None
    positions: Path | None = None
    calibration: Path | None = None
    pattern: Path | None = None


def described_geometry(array: ArrayTable, carrier_hz: float | None, elements: int | None = None) -> Geometry | None:
    """Return the geometry, if the table gives one. `elements` is what a device says of itself."""
    require(
        carrier_hz or not (array.positions or array.spacing_m),
        "positions in metres need frontend.carrier_hz. Give the carrier.",
    )
    carrier_hz = carrier_hz or DEFAULT_CARRIER_HZ
    spacing = array.spacing_m * carrier_hz / LIGHT_SPEED if array.spacing_m else array.spacing
    if array.positions:
        with blaming("array.positions"):
            geometry = Geometry.from_csv(array.positions, carrier_hz)
    elif array.rows and array.columns:
        require(
            array.rows * array.columns <= MAX_ELEMENTS,
            f"array.rows × array.columns is above the limit of {MAX_ELEMENTS} elements.",
        )
        geometry = Geometry.grid(array.rows, array.columns, spacing, carrier_hz)
    elif array.elements:
        geometry = Geometry.line(array.elements, spacing, carrier_hz)
    else:
        return None
    require(
        array.elements in (None, geometry.elements),
        f"array.elements is {array.elements}, but the rest of [array] gives {geometry.elements}. Remove it.",
    )
    require(
        elements in (None, geometry.elements),
        f"[array] has {geometry.elements} elements, but the source has {elements}. Correct array.elements.",
    )
    return geometry
