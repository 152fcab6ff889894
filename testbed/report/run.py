"""A run's figures and its report."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from drivers.support.numerics import RealArray, decibels
from testbed.experiment.loading import as_toml, named_paths, with_paths
from testbed.report.account import Account
from testbed.report.outcome import GroupResult, Outcome
from testbed.report.page import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PAGE_INCHES,
    azimuth_range,
    fix_margins,
    html_page,
    new_figure,
    plain,
    shade_sectors,
)
from testbed.report.places import delays_figure, directions_figure, room_figure
from testbed.report.shapes import beam_patterns, thinned, time_axis
from testbed.report.summary import summary_rows

_POINTS = 400
_MOST_NIS = 8  # that is drawn; the first blocks can give hundreds


def _smoothed(symbols: RealArray, values: RealArray) -> tuple[RealArray, RealArray]:
    symbols, means = thinned(symbols, values, _POINTS)
    return symbols[np.isfinite(means)], means[np.isfinite(means)]


def _edges(centres: RealArray) -> RealArray:
    beyond = np.pad(centres, 1, "reflect", reflect_type="odd") if len(centres) > 1 else centres + np.arange(-1, 2)
    return (beyond[1:] + beyond[:-1]) / 2


def _legend_above_lines(axes: Axes, columns: int) -> None:
    (low, high), rows = axes.get_ylim(), -(-len(axes.get_legend_handles_labels()[0]) // columns)
    axes.set_ylim(low, high + 0.17 * rows * (high - low))
    covering: dict[str, Any] = {"framealpha": 1, "edgecolor": "none", "borderaxespad": 0}  # sectors reach the top
    axes.legend(ncols=columns, fontsize="small", loc="upper right", columnspacing=1, **covering)


def _errors(result: Outcome, width: float) -> Figure:
    figure, (error, nis) = new_figure(2, 1, 2 + width / 3, width, sharex=True, height_ratios=(3, 1.2))
    unit, time_label = time_axis(next(iter(result.groups.values())).symbol_rate_hz)
    for index, (name, group) in enumerate(result.groups.items()):
        curves, alone = group.curves, len(result.groups) == 1
        lines = (
            ("measured", curves.measured, ORANGE, "-"),
            ("predicted", curves.predicted, BLUE, "-"),
            ("upper limit", curves.predicted_high, BLUE, ":"),
            ("every element digitised", curves.bound, GREY, "--"),
        )
        for label, values, colour, style in lines if alone else lines[: 1 if np.isfinite(curves.measured).any() else 2]:
            symbols, means = _smoothed(unit * curves.symbol, values)
            if len(symbols):
                error.plot(
                    symbols,
                    decibels(means),
                    style,
                    color=colour if alone else f"C{index}",
                    lw=1.4,
                    label=label if alone else f"{plain(name)}, {label}",
                )
        nis.plot(*_smoothed(unit * curves.symbol, curves.nis), color=BLUE if alone else f"C{index}", lw=1)
    error.set(title="Channel error", ylabel="mean squared error (dB)")
    if error.lines:  # a plug-in on a radio has neither a truth nor a prediction
        _legend_above_lines(error, 3 if width == PAGE_INCHES else 2)
    nis.axhline(1, color=GREY, ls="--", lw=1)
    nis.set(ylabel="NIS", xlabel=time_label, ylim=(0, np.clip(nis.get_ylim()[1], 2, _MOST_NIS)))
    if width == PAGE_INCHES:
        fix_margins(figure, bottom=0.1, hspace=0.08)
    return figure


def _beams(result: Outcome, group: GroupResult, width: float) -> Figure:
    figure, (last, used) = new_figure(2, 1, 2 + width / 2, width, sharex=True)
    if geometry := result.geometry:
        limit, (low, high) = geometry.azimuth_limit_deg, azimuth_range(result.experiment.group)
        whole = np.ptp(geometry.wavelengths[:, 1]) < 10 or result.experiment.follows
        axis = np.linspace(min(low, -limit) if whole else low, max(high, limit) if whole else high, 900)
        shade_sectors(last, result.experiment.group)
        for bearing in [] if group.path_azimuth_deg is None else group.path_azimuth_deg[-1, :, 0]:
            if np.isfinite(bearing):
                last.axvline(bearing, color=GREEN, ls="--", lw=1, label=f"user, {bearing:.1f}°")
    else:
        axis = np.arange(group.beams.shape[1], dtype=float)
    patterns = beam_patterns(geometry, group.beams, axis)
    last.plot(axis, decibels(patterns[-1, :12].T), lw=1)
    last.set(title="The last block's beams", ylabel="gain (dB)", ylim=(-60 if geometry else -40, 2))
    if last.get_legend_handles_labels()[0]:
        _legend_above_lines(last, 3)
    strongest, (unit, time_label) = patterns.max(axis=1), time_axis(group.symbol_rate_hz)
    mesh = used.pcolorfast(
        _edges(axis),
        unit * _edges(group.beam_symbol),
        decibels(strongest),
        vmin=-20,
        vmax=0 if geometry else None,
    )
    used.grid(False)
    used.set(
        title=f"The beams of the last {len(strongest)} blocks",
        ylabel=time_label,
        xlabel="azimuth (degrees)" if geometry else "element",
    )
    scale: dict[str, Any] = {"label": "best beam's gain (dB)", "ticks": MultipleLocator(10)}
    if width == PAGE_INCHES:
        fix_margins(figure, left=0.1, right=0.87, bottom=0.08, hspace=0.17)
        used.yaxis.set_label_coords(-0.1, 0.5)  # times have many digits
        figure.colorbar(mesh, figure.add_axes((0.89, 0.08, 0.02, used.get_position().height)), **scale)
    else:
        figure.colorbar(mesh, ax=used, **scale)
    return figure


def _constellation(group: GroupResult, width: float) -> Figure:
    figure, (axes,) = new_figure(width=min(width, 4.5), height=min(width, 4.5))
    axes.plot(group.constellation.real, group.constellation.imag, ".", color=BLUE, ms=3, alpha=0.5)
    axes.set(title="The last data symbols", xlabel="I", ylabel="Q", xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), aspect="equal")
    return figure


def run_figures(result: Outcome, width: float = PAGE_INCHES) -> dict[str, Figure]:
    """`width` is in inches."""
    first = next(iter(result.groups.values()))
    if not len(first.symbol):
        return {}
    figures = {
        "directions" + (f"-{name}" if index else ""): directions_figure(result, name, group, width)
        for index, (name, group) in enumerate(result.groups.items())
        if result.geometry and group.path_azimuth_deg is not None
    }
    figures |= {
        "delays" + (f"-{name}" if index else ""): delays_figure(result, name, group, width)
        for index, (name, group) in enumerate(result.groups.items())
        if result.geometry and group.subcarriers_hz is not None and len(group.symbol)
    }
    if result.experiment.room and result.experiment.simulated and result.experiment.tracked[0].routes:
        figures["room"] = room_figure(result, width)
    figures |= {"error": _errors(result, width), "beams": _beams(result, first, width)}
    return figures | ({"constellation": _constellation(first, width)} if len(first.constellation) else {})


def run_report(result: Outcome) -> str:
    summary, experiment = result.summary, result.experiment
    method = f"{experiment.tracker.beams} beams" if not experiment.follows else experiment.tracker_name
    title = f"{Path(experiment.source).stem}: {method} on {experiment.frontend.driver}"
    warnings = [*filter(None, [summary["error"]]), *summary["warnings"]]
    folders = {path.parent for paths in named_paths(experiment).values() for path in paths}
    for folder in sorted({*folders, Path(experiment.source).absolute().parent}, reverse=True):  # they may hold spaces
        warnings = [each.replace(f"{folder}{os.sep}", "") for each in warnings]
    return html_page(
        title,
        Account(notes=warnings, details=summary_rows(summary)),
        run_figures(result),
        as_toml(with_paths(experiment, lambda path: Path(path.name))),
    )
