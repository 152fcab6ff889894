"""A run's figures and its report."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from drivers.support.numerics import RealArray, decibels
from testbed.experiment.loading import as_toml
from testbed.outcome import GroupResult, Outcome
from testbed.report.page import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    azimuth_range,
    fix_margins,
    html_page,
    new_figure,
    plain,
    shade_sectors,
)
from testbed.report.shapes import beam_directions, beam_patterns, thinned, time_axis
from testbed.report.summary import summary_rows

_POINTS = 400


def _smoothed(symbols: RealArray, values: RealArray) -> tuple[RealArray, RealArray]:
    symbols, means = thinned(symbols, values, _POINTS)
    return symbols[np.isfinite(means)], means[np.isfinite(means)]


def _edges(centres: RealArray) -> RealArray:
    beyond = np.pad(centres, 1, "reflect", reflect_type="odd") if len(centres) > 1 else centres + np.arange(-1, 2)
    return (beyond[1:] + beyond[:-1]) / 2


def _errors(result: Outcome) -> Figure:
    figure, (error, nis) = new_figure(2, height=5, sharex=True, height_ratios=(3, 1.2))
    unit, time_label = time_axis(next(iter(result.groups.values())).symbol_rate_hz)
    for index, (name, group) in enumerate(result.groups.items()):
        curves, alone = group.curves, len(result.groups) == 1
        lines = (
            ("measured", curves.measured, ORANGE, "-"),
            ("predicted", curves.predicted, BLUE, "-"),
            ("bound for this model: every element digitised", curves.bound, GREY, "--"),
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
    error.legend(frameon=False, ncols=3, fontsize="small")
    nis.axhline(1, color=GREY, ls="--", lw=1)
    nis.set(ylabel="NIS", xlabel=time_label, ylim=(0, max(2, nis.get_ylim()[1])))
    fix_margins(figure, bottom=0.1, hspace=0.08)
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
        title=f"Which beams were used when: the last {len(strongest)} blocks",
        ylabel=time_label,
        xlabel="azimuth (degrees)" if geometry else "element",
    )
    fix_margins(figure, left=0.1, right=0.87, bottom=0.08, hspace=0.17)
    figure.colorbar(
        mesh,
        figure.add_axes((0.89, 0.08, 0.02, used.get_position().height)),
        label="best beam's gain (dB)",
        ticks=MultipleLocator(10),
    )
    return figure


def _directions(result: Outcome, name: str, group: GroupResult) -> Figure:
    assert result.geometry and group.path_azimuth_deg is not None and group.path_power_db is not None
    figure, (axes,) = new_figure(height=4.8)
    (unit, time_label), rows = time_axis(group.symbol_rate_hz), slice(None, None, -(-len(group.symbol) // 1000))
    if group.earlier_beams is not None and group.earlier_beam_symbol is not None:
        aimed = beam_directions(result.geometry, group.earlier_beams)
        times = (unit * group.earlier_beam_symbol).repeat(aimed.shape[1])
        axes.plot(times, aimed.ravel(), "+", color="#b0b0b0", ms=3, mew=0.6, zorder=1, label="beams")
    for other in result.experiment.group:
        for low, high, *_ in [] if other.track else other.sectors or []:
            axes.axhspan(low, high, color=RED, alpha=0.15, lw=0, label="interferers")
    azimuths, powers = group.path_azimuth_deg[rows], group.path_power_db[rows]
    order = np.argsort(powers, axis=None)[: np.isfinite(powers).sum()]
    times, top = (unit * group.symbol[rows]).repeat(powers[0].size), powers.ravel()[order].max(initial=-300)
    dots = axes.scatter(
        times[order],
        azimuths.ravel()[order],
        9,
        powers.ravel()[order],
        vmin=top - 35,
        vmax=top,
        cmap="viridis_r",
        lw=0,
        label="paths found",
        rasterized=True,
    )
    if len(order):
        figure.colorbar(dots, ax=axes, label="path's power (dB)")
    if group.true_azimuth_deg is not None:
        axes.plot(unit * group.symbol, group.true_azimuth_deg, "--", color=ORANGE, lw=1.2, label="true strongest path")
    handles = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles, frameon=False, ncols=4, loc="outside lower center", markerscale=2)
    axes.set(title=f"Where {plain(name)} is", xlabel=time_label, ylabel="azimuth (degrees)")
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
    figures = {
        "directions" + (f"-{name}" if index else ""): _directions(result, name, group)
        for index, (name, group) in enumerate(result.groups.items())
        if result.geometry and group.path_azimuth_deg is not None
    }
    figures |= {"error": _errors(result), "beams": _beams(result, first)}
    return figures | ({"constellation": _constellation(first)} if len(first.constellation) else {})


def run_report(result: Outcome) -> str:
    summary, experiment = result.summary, result.experiment
    title = f"{Path(experiment.source).stem}: {experiment.tracker.beams} beams on {experiment.frontend.driver}"
    warnings = [*filter(None, [summary["error"]]), *summary["warnings"]]
    return html_page(title, summary_rows(summary), warnings, run_figures(result), as_toml(experiment))
