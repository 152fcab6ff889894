"""A sweep's results.csv and its plots."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from drivers.support.files import write_text

_FIELDS = (
    "predicted_mse_db steady_predicted_mse_db steady_measured_mse_db steady_bound_db nis ber evm_db known_ber "
    "known_evm_db symbols frames_sent frames_received frames_lost symbols_per_s warnings error"
)
_PLOTS = {
    "steady_measured_mse_db": "steady measured error (dB)",
    "steady_predicted_mse_db": "steady predicted error (dB)",
    "ber": "bit error rate",
    "evm_db": "EVM (dB)",
}


def row_of(summary: dict[str, Any]) -> dict[str, Any]:
    """Flatten a summary. Figures for each user become their mean."""
    row = {name: summary.get(name) for name in _FIELDS.split()}
    row["warnings"] = " ".join(row["warnings"] or [])
    return {name: float(np.mean(value)) if isinstance(value, list) else value for name, value in row.items()}


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    # A spreadsheet would run such a text as a formula.
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, rows[0]), *(map(_cell, row.values()) for row in rows)])
    write_text(path, text.getvalue())


def write_plots(folder: Path, rows: list[dict[str, Any]], keys: list[str]) -> None:
    """Plot against the last numeric key, with a line for each value of the others and a 95% band over the trials."""
    from testbed.report.page import new_figure, plain

    numeric = [key for key in keys if all(type(row[key]) in (int, float) for row in rows)]
    across = (numeric or keys or ["trial"])[-1]
    for field, label in _PLOTS.items():
        lines: dict[str, dict[Any, list[float]]] = {}
        for row in rows:
            if row[field] is not None:
                name = ", ".join(f"{key} = {row[key]}" for key in keys if key != across)
                lines.setdefault(name, {}).setdefault(row[across] if numeric else plain(row[across]), []).append(
                    row[field]
                )
        if not lines:
            continue
        figure, (axes,) = new_figure(height=4.5, width=7.5)
        for name, points in lines.items():
            places = sorted(points) if numeric else list(points)
            trials = [np.array(points[place]) for place in places]
            means = np.array([each.mean() for each in trials])
            reach = np.array(
                [
                    stdtrit(len(each) - 1, 0.975) * each.std(ddof=1) / np.sqrt(len(each)) if len(each) > 1 else 0
                    for each in trials
                ]
            )
            (line,) = axes.plot(places, means, "o-", label=plain(name))
            axes.fill_between(places, means - reach, means + reach, color=line.get_color(), alpha=0.2, lw=0)
        axes.set(xlabel=plain(across), ylabel=label, title="Mean over the trials, with its 95% band")
        if field == "ber" and any(row[field] for row in rows):
            axes.set_yscale("log")
        if any(lines):
            axes.legend(frameon=False)
        figure.savefig(folder / f"{field}.png", dpi=130)
