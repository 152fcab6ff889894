"""A campaign's tables, and a sweep's plots."""

import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from drivers.support.writing import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = (
    "predicted_mse_db steady_predicted_mse_db steady_measured_mse_db steady_bound_db nis ber evm_db known_ber "
    "known_evm_db symbols frames_sent frames_received frames_lost symbols_per_s warnings error"
)
_OF_ONE_RUN = "heldout_low_db", "heldout_high_db", "lost"
_PLOTS = {
    "heldout_nmse_db": "held-out error, NMSE (dB)",
    "nmse_db": "NMSE (dB)",
    "beamforming_loss_db": "beamforming loss (dB)",
    "steady_measured_mse_db": "steady measured error (dB)",
    "steady_predicted_mse_db": "steady predicted error (dB)",
    "ber": "bit error rate",
    "evm_db": "EVM (dB)",
}


def row_of(summary: dict[str, Any]) -> dict[str, Any]:
    """Flatten a summary. Figures for each user become their mean."""
    row = {name: summary.get(name) for name in _FIELDS.split()}
    row["warnings"] = " ".join(row["warnings"] or [])
    for name, value in summary.items():
        if all(type(each) in (int, float, type(None)) for each in (value if isinstance(value, list) else [value])):
            row.setdefault(name, None if value == [] or name == "format_version" else value)
    row.pop("format_version", None)
    row["heldout_low_db"], row["heldout_high_db"] = row.pop("heldout_interval_db", None) or (None, None)
    users = summary.get("users") or []
    row["lost"] = any(each.get("ever_found") is False or each.get("times_lost") for each in users) if users else None
    return {name: float(np.mean(value)) if isinstance(value, list) else value for name, value in row.items()}


def mean_and_reach(values: list[float]) -> tuple[float, float | None]:
    """Return the mean, and how far its 95% interval reaches to each side by Student's t. One value gives none."""
    count = len(values)
    reach = float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)) if count > 1 else None
    return float(np.mean(values)), reach


def _possible(name: str) -> tuple[float, float]:
    if name.endswith(("share", "ber", "within_1_db", "_fit")):
        return 0, 1
    signed = name.endswith(("_db", "azimuth_deg", "_ppm")) and name != "beamforming_loss_db"
    return -np.inf if signed else 0, np.inf


def intervals(rows: list[dict[str, Any]], keys: list[str]) -> list[dict[str, Any]]:
    """Return a row for each combination of the keys: every figure's mean over the trials, with its interval."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(repr([row[key] for key in keys]), []).append(row)
    names = dict.fromkeys(name for row in rows for name in row)
    figures = [name for name in names if name not in (*keys, "trial", "seed", "warnings", "error", *_OF_ONE_RUN)]
    table = []
    for trials in groups.values():
        whole = [row for row in trials if not row["error"]]
        line = {key: trials[0][key] for key in keys} | {"trials": len(whole), "failed": len(trials) - len(whole)}
        for name in figures:
            values = [row[name] for row in whole if row.get(name) is not None]
            mean, reach = mean_and_reach(values) if values else (None, None)
            ends = None if mean is None or reach is None else np.clip([mean - reach, mean + reach], *_possible(name))
            low, high = (None, None) if ends is None else ends.tolist()
            line |= {name: mean, f"{name}_low": low, f"{name}_high": high}
        if len(whole) == 1 and "heldout_nmse_db" in line:  # one walk has an interval of its own
            line |= {f"heldout_nmse_db_{end}": whole[0][f"heldout_{end}_db"] for end in ("low", "high")}
        held_out = [line.get("heldout_nmse_db_low"), line.get("heldout_nmse_db_high")]
        line["heldout_interval_db"] = None if None in held_out else held_out
        line |= {"lost": sum(bool(row["lost"]) for row in whole), "warned": sum(bool(row["warnings"]) for row in whole)}
        line["warning"] = next((row["warnings"] for row in whole if row["warnings"]), None)
        table.append(line | {"error": next((row["error"] for row in trials if row["error"]), None)})
    return table


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    # A spreadsheet would run such a text as a formula.
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, rows[0]), *(map(_cell, row.values()) for row in rows)])
    write_text(path, text.getvalue())


def sweep_figures(rows: list[dict[str, Any]], keys: list[str]) -> dict[str, "Figure"]:
    """Plot against the last numeric key, with a line for each value of the others and a 95% band over the trials."""
    from testbed.report.page import new_figure, plain  # matplotlib is slow to import

    numeric = [key for key in keys if all(type(row[key]) in (int, float) for row in rows)]
    figures, across = {}, (numeric or keys or ["trial"])[-1]
    for field, label in _PLOTS.items():
        lines: dict[str, dict[Any, list[float]]] = {}
        for row in rows:
            if row.get(field) is not None:
                name = ", ".join(f"{key} = {row[key]}" for key in keys if key != across)
                lines.setdefault(name, {}).setdefault(row[across] if numeric else plain(row[across]), []).append(
                    row[field]
                )
        if not lines:
            continue
        figure, (axes,) = new_figure(height=4.5, width=7.5)
        for name, points in lines.items():
            places = sorted(points) if numeric else list(points)
            means, reach = np.nan_to_num(np.array([mean_and_reach(points[place]) for place in places], float)).T
            (line,) = axes.plot(places, means, "o-", label=plain(name))
            axes.fill_between(
                places,
                *np.clip([means - reach, means + reach], *_possible(field)),
                color=line.get_color(),
                alpha=0.2,
                lw=0,
            )
        axes.set(xlabel=plain(across), ylabel=label, title="Mean over the trials, with its 95% band")
        if field == "ber" and any(row[field] for row in rows):
            axes.set_yscale("log")
        if any(lines):
            axes.legend(frameon=False)
        figures[field] = figure
    return figures
