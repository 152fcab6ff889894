"""A first look at a file of channel estimates, and an experiment for it."""

from pathlib import Path
from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.sources import azimuth_axis, source_directions
from drivers.radios.recording.axes import roles_of
from drivers.radios.recording.cards import card_of
from drivers.radios.recording.csi import BadList, open_csi
from drivers.radios.recording.csi_driver import receptions_of, subcarriers_of
from drivers.radios.recording.recording import Hints
from drivers.radios.recording.series import USUAL_PERIOD_S, Series
from drivers.repair.repairing import head_of
from drivers.support.errors import InputError
from drivers.support.numerics import adjoint, decibels
from drivers.waveform.ofdm.options import OfdmTable
from drivers.waveform.ofdm.wifi import SPACING_HZ
from testbed.inspection.drafting import array_lines, line, relative
from testbed.inspection.inspecting import Inspection


def series_in(files: list[Path], hints: Hints) -> Series | None:
    """Open a file if it holds channel estimates: by its kind, by the axes that were named, or by its sizes."""
    if len(files) > 1 or not files[0].is_file():
        return None
    if card_of(files[0]) or "subcarrier" in roles_of(hints.axes or ""):
        return open_csi(files[0], hints, OfdmTable(), hints.channels)
    try:
        return None if hints.axes else open_csi(files[0], hints, OfdmTable(), hints.channels)
    except BadList:
        raise
    except InputError:  # the reader of samples says what is wrong
        return None


def inspect_series(series: Series, geometry: Geometry) -> Inspection:
    packets, streams, count, channels = series.shape
    offsets_hz = subcarriers_of(series, OfdmTable(subcarrier_spacing_hz=SPACING_HZ))
    head = head_of(receptions_of(series, np.asarray(offsets_hz))[2])[0]
    rows = np.vstack([each.response[0] for each in head if each.response is not None] or [np.zeros(channels)])
    covariance, azimuths = (adjoint(rows) @ rows).T / len(rows), azimuth_axis(geometry)
    directed = channels > 1 and covariance.any()
    fields = {
        "kind": "channel estimates" + f" of {series.kind}" * (series.kind != "array"),
        "packets": packets,
        "streams": streams,
        "subcarriers": count,
        "channels": channels,
        "duration_s": None if series.times_s is None else float(series.times_s[-1]),
        "carrier_hz": series.carrier_hz,
        "levels_db": decibels(covariance.diagonal().real).tolist(),
        "eigenvalues_db": decibels(np.linalg.eigvalsh(covariance)[::-1]).tolist(),
        "directions_deg": source_directions(covariance, geometry) if directed else [],
        "warnings": [*series.warnings, *(note for each in head for note in each.notes), *geometry.doubts()],
    }
    return Inspection(fields, geometry.power_by_azimuth(covariance, azimuths) if directed else None, azimuths)


def draft_for_series(series: Series, file: Path, hints: Hints, array: dict[str, Any], folder: Path) -> str:
    carrier_hz, placed = array["carrier_hz"] or series.carrier_hz, subcarriers_of(series, OfdmTable()) is not None
    lines = [
        "# Written by `testbed inspect`. What it could not find out is left as comments.",
        "[frontend]",
        line("driver", "csi"),
        line("path", relative(file, folder)),
        *(line(key, value) for key, value in (("variable", hints.variable), ("axes", series.axes)) if value),
        line("carrier_hz", carrier_hz or 2.4e9, "" if carrier_hz else "the file does not say", bool(carrier_hz)),
        line("coherent", True, "if the packets have a common gain, phase and timing", False),
        line("chains", 2, "to see what fewer receiver chains would give", False),
        *array_lines(array, series.shape[3], folder),
        "\n[ofdm]",
    ]
    if not placed:
        lines.append(line("subcarrier_spacing_hz", 312.5e3, "a guess, which only scales the delays"))
    if series.times_s is None:
        lines.append(line("period_s", USUAL_PERIOD_S, "a guess, which only scales times and Doppler shifts"))
    return "\n".join(
        [*lines, "\n[[group]]", "track = true", line("users", series.shape[1], "the transmit streams"), ""]
    )
