"""A comparison's figures."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drivers.support.numerics import decibels
from testbed.report.page import new_figure, plain
from testbed.report.shapes import colour_of


def _panels(runs: list[dict[str, Any]]) -> tuple[Figure, list[tuple[Any, list[dict[str, Any]], dict[str, Any]]]]:
    """Return a figure with a panel for each scene, and for each tracker there its panel, its trials and its style."""
    scenes, lines = list(dict.fromkeys(run["scene"] for run in runs)), []
    columns = min(len(scenes), 3)
    rows = -(-len(scenes) // columns)
    figure, panels = new_figure(rows, columns, 1 + 2.6 * rows, max(0.6 + 3.2 * columns, 6))
    for unused in panels[len(scenes) :]:
        unused.remove()
    for scene, panel in zip(scenes, panels, strict=False):
        panel.set(title=plain(scene))
        for number, tracker in enumerate(dict.fromkeys(run["tracker"] for run in runs)):
            if trials := [run for run in runs if (run["scene"], run["tracker"]) == (scene, tracker)]:
                lines.append((panel, trials, {"color": colour_of(number), "label": plain(tracker), "lw": 1.2}))
    return figure, lines


def comparison_figures(runs: list[dict[str, Any]]) -> dict[str, Figure]:
    """`runs` have a scene, a tracker and whatever curves their results gave."""
    figures = {}
    if timed := [run for run in runs if run.get("nmse")]:
        figures["error-against-time"], lines = _panels(timed)
        for panel, trials, style in lines:
            times, kind = trials[0]["time"], "true" if "loss_db" in trials[0] else "held-out"
            means = np.mean([np.interp(times, run["time"], np.array(run["nmse"], float)) for run in trials], axis=0)
            panel.plot(times, decibels(means), marker="." * (kind != "true"), **style)
            unit = "s" if trials[0]["in_seconds"] else "symbols"
            panel.set(xlabel=f"air time ({unit})", ylabel=f"{kind} error, NMSE (dB)")
    if with_truth := [run for run in runs if "loss_db" in run]:
        figures["beamforming-loss"], lines = _panels(with_truth)
        for panel, trials, style in lines:
            panel.ecdf(np.concatenate([run["loss_db"] for run in trials]).clip(1e-3, 100), **style)
            panel.set(xlabel="beamforming loss (dB)", ylabel="share of blocks", xscale="log")
    for figure in figures.values():
        labelled = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
        figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=5, frameon=False)
    return figures
