"""A comparison's table as Markdown and LaTeX, and its figures."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from drivers.support.numerics import decibels
from drivers.support.writing import write_text

_COLUMNS = {
    "nmse_db": ("NMSE (dB)", 1),
    "beamforming_loss_db": ("Beamforming loss (dB)", 2),
    "within_1_db": ("Within 1 dB", 2),
    "spectral_efficiency": ("Bits a symbol, no interferers", 2),
    "known_spectral_efficiency": ("Known channel", 2),
    "sum_rate": ("Sum rate", 2),
    "acquired_s": ("Acquired (s)", 3),
}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}


def _with_interval(row: dict[str, Any], name: str, digits: int) -> str:
    if row.get(name) is None:
        return "failed" if not row["trials"] else ""
    high = row[f"{name}_high"]
    return f"{row[name]:.{digits}f}" + ("" if high is None else f" ± {high - row[name]:.{digits}f}")


def table_cells(table: list[dict[str, Any]]) -> list[list[str]]:
    """Return the headings and then each row, as text."""
    rows = [["Scene", "Tracker", *(title for title, _ in _COLUMNS.values())]]
    for row in table:
        failed = f" ({row['failed']} failed)" if row["failed"] else ""
        figures = (_with_interval(row, name, digits) for name, (_, digits) in _COLUMNS.items())
        rows.append([row["scene"], row["tracker"] + failed, *figures])
    return rows


def _for_latex(cell: str) -> str:
    escaped = re.sub(r"[\\~^±&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), cell)
    return re.sub(r"^-", "$-$", escaped)


def write_texts(folder: Path, table: list[dict[str, Any]]) -> None:
    rows = table_cells(table)
    lines = ["| " + " | ".join(re.sub(r"([|<\\])", r"\\\1", cell) for cell in row) + " |" for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    write_text(folder / "table.md", "\n".join([*lines, "", "Means over the trials, with their 95% intervals.", ""]))
    heading, *body = (" & ".join(map(_for_latex, row)) + r" \\" for row in rows)
    opening = r"\begin{tabular}{ll" + "r" * len(_COLUMNS) + "}"
    lines = [opening, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    write_text(folder / "table.tex", "\n".join(lines))


def write_figures(folder: Path, runs: list[dict[str, Any]]) -> None:
    """Draw a panel for each scene. `runs` have a scene, a tracker and, given a truth, their curves."""
    from testbed.report.page import new_figure, plain, save_figure  # matplotlib is slow to import

    runs = [run for run in runs if "nmse" in run]
    scenes, trackers = (list(dict.fromkeys(run[key] for run in runs)) for key in ("scene", "tracker"))
    if not scenes:
        return
    columns = min(len(scenes), 3)
    rows = -(-len(scenes) // columns)
    (errors, error_axes), (losses, loss_axes) = (
        new_figure(rows, columns, 0.7 + 2.4 * rows, 0.6 + 3.2 * columns) for _ in range(2)
    )
    for scene, error, loss in zip(scenes, error_axes, loss_axes, strict=False):
        for number, tracker in enumerate(trackers):
            if trials := [run for run in runs if (run["scene"], run["tracker"]) == (scene, tracker)]:
                style: dict[str, Any] = {"color": f"C{number}", "label": plain(tracker), "lw": 1.2}
                times = trials[0]["time"]
                means = np.mean([np.interp(times, run["time"], run["nmse"]) for run in trials], axis=0)
                error.plot(times, decibels(means), **style)
                error.set(xlabel="air time (s)" if trials[0]["in_seconds"] else "air time (symbols)")
                loss.ecdf(np.concatenate([run["loss_db"] for run in trials]).clip(1e-3, 100), **style)
        error.set(title=plain(scene), ylabel="NMSE (dB)")
        loss.set(title=plain(scene), xlabel="beamforming loss (dB)", ylabel="share of blocks", xscale="log")
    for figure, name in ((errors, "error-against-time"), (losses, "beamforming-loss")):
        for unused in figure.axes[len(scenes) :]:
            unused.remove()
        lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=2 * columns, frameon=False)
        save_figure(figure, folder / f"{name}.png")
        save_figure(figure, folder / f"{name}.pdf")
