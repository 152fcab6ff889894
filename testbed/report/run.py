"""A run's figures and its report."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from drivers.support.numerics import RealArray, decibels
from testbed.experiment.loading import as_toml
from testbed.outcome import GroupResult, Outcome
from testbed.report.page import BLUE, GREY, ORANGE, azimuth_range, html_page, new_figure, plain, shade_sectors
from testbed.report.shapes import beam_patterns, thinned
from testbed.report.summary import summary_rows

_POINTS = 400


def _smoothed(symbols: RealArray, values: RealArray) -> tuple[RealArray, RealArray]:
    symbols, means = thinned(symbols, values, _POINTS)
    return symbols[np.isfinite(means)], means[np.isfinite(means)]


def _errors(result: Outcome) -> Figure:
    figure, (error, nis) = new_figure(2, height=5, sharex=True, height_ratios=(3, 1.2))
    for index, (name, group) in enumerate(result.groups.items()):
        curves, alone = group.curves, len(result.groups) == 1
        lines = (
            ("measured", curves.measured, ORANGE, "-"),
            ("predicted", curves.predicted, BLUE, "-"),
            ("bound: every element digitised", curves.bound, GREY, "--"),
        )
        for label, values, colour, style in lines if alone else lines[: 1 if np.isfinite(curves.measured).any() else 2]:
            symbols, means = _smoothed(curves.symbol, values)
            if len(symbols):
                error.plot(
                    symbols,
                    decibels(means),
                    style,
                    color=colour if alone else f"C{index}",
                    lw=1.4,
                    label=label if alone else f"{plain(name)}, {label}",
                )
        nis.plot(*_smoothed(curves.symbol, curves.nis), color=BLUE if alone else f"C{index}", lw=1)
    error.set(title="Channel error", ylabel="mean squared error (dB)")
    error.legend(frameon=False, ncols=3, fontsize="small")
    nis.axhline(1, color=GREY, ls="--", lw=1)
    nis.set(ylabel="NIS", xlabel="air time (symbols)", ylim=(0, max(2, nis.get_ylim()[1])))
    return figure


def _beams(result: Outcome, group: GroupResult) -> Figure:
    figure, (last, used) = new_figure(2, height=6.4, sharex=True)
    if geometry := result.geometry:
        wide = np.ptp(geometry.wavelengths[:, 1]) < 10
        low, high = azimuth_range(result.experiment.group)
        axis = np.linspace(min(low, -90) if wide else low, max(high, 90) if wide else high, 600)
        shade_sectors(last, result.experiment.group)
    else:
        axis = np.arange(group.beams.shape[1], dtype=float)
    patterns = beam_patterns(geometry, group.beams, axis)
    last.plot(axis, decibels(patterns[-1, :12].T), lw=1)
    last.set(title="The last block's beams", ylabel="gain (dB)", ylim=(-60 if geometry else -40, 2))
    if last.get_legend_handles_labels()[0]:
        last.legend(frameon=False, loc="upper right", fontsize="small")
    strongest = patterns.max(axis=1)
    mesh = used.pcolormesh(
        axis,
        group.beam_symbol,
        decibels(strongest),
        vmin=-20,
        vmax=0 if geometry else None,
        shading="nearest",
        rasterized=True,
    )
    figure.colorbar(mesh, ax=used, label="best beam's gain (dB)")
    used.grid(False)
    used.set(
        title=f"Which beams were used when: the last {len(strongest)} blocks",
        ylabel="air time (symbols)",
        xlabel="azimuth (degrees)" if geometry else "element",
    )
    return figure


def _constellation(group: GroupResult) -> Figure:
    figure, (axes,) = new_figure(width=4.5, height=4.5)
    axes.plot(group.constellation.real, group.constellation.imag, ".", color=BLUE, ms=3, alpha=0.5)
    axes.set(title="The last data symbols", xlabel="I", ylabel="Q", xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), aspect="equal")
    return figure


def run_figures(result: Outcome) -> dict[str, Figure]:
    first = next(iter(result.groups.values()))
    if not len(first.symbol):
        return {}
    figures = {"error": _errors(result), "beams": _beams(result, first)}
    return figures | ({"constellation": _constellation(first)} if len(first.constellation) else {})


def run_report(result: Outcome) -> str:
    summary, experiment = result.summary, result.experiment
    title = f"{Path(experiment.source).stem}: {experiment.tracker.beams} beams on {experiment.frontend.driver}"
    warnings = [*filter(None, [summary["error"]]), *summary["warnings"]]
    return html_page(title, summary_rows(summary), warnings, run_figures(result), as_toml(experiment))
