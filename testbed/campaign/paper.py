"""The paper's three figures with `adaptive`, the baselines and the bound drawn in; one of following; and their data."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drivers.support.numerics import decibels
from testbed.api.running import run
from testbed.campaign.table import write_table
from testbed.loop.results import Result
from testbed.report.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, new_figure, save_figure, shade_sectors

_DESIGNS = {
    "random": ("random", "#999999", "x"),
    "scan": ("scanned DFT beams", "#56b4e9", "+"),
    "dft": ("DFT beams", PURPLE, "v"),
    "fixed": ("fixed GEB", ORANGE, "s"),
    "geb": ("GEB of the summed taps", RED, "D"),
    "sequential": ("sequential (Algorithm 1)", GREEN, "^"),
    "adaptive": ("adaptive", BLUE, "o"),
}
_BOUND = "bound for this model: all 100 elements"
SPEEDS_M_S, WALK_SYMBOLS = (0.3, 1.4, 3.0, 6.0, 12.0), 126_000
_IN_THE_HALL: dict[str, tuple[str, str, str, dict[str, Any]]] = {
    **{
        f"follow-{beams}": (f"follow, {_DESIGNS[beams][0]}", *_DESIGNS[beams][1:], {"tracker.beams": beams})
        for beams in ("adaptive", "scan", "random")
    },
    "refresh": (
        "the paper's tracker with refresh, told ±60°",
        ORANGE,
        "s",
        {"tracker.model": "statistics", "statistics.refresh": True, "group.0.sectors": [[-60, 60]]},
    ),
}
Drawing = tuple[Figure, list[str], Iterable[Iterable[Any]]]


def _run(beams: str, chains: int, symbols: int) -> Result:
    return run(
        "paper", {"tracker.beams": beams, "frontend.chains": chains, "tracker.symbols": symbols, "tracker.score": False}
    )


def _patterns() -> Drawing:
    figure, (axes,) = new_figure(height=4.6)
    azimuths, gains = np.linspace(-35, 35, 1401), {}
    for beams in ("dft", "fixed", "adaptive"):
        result = _run(beams, 6, 50)
        assert result.geometry
        span = np.linalg.qr(next(iter(result.groups.values())).beams[-1].astype(complex))[0]
        gains[beams] = decibels(result.geometry.beam_patterns(span, azimuths).sum(axis=0))
        label, colour, _ = _DESIGNS[beams]
        axes.plot(
            azimuths, gains[beams], color=colour, lw=1.5, label=label + (", tenth block" if beams == "adaptive" else "")
        )
    shade_sectors(axes, result.experiment.group)
    axes.set(
        title="What six beams catch together",
        xlabel="azimuth (degrees)",
        ylabel="gain (dB)",
        xlim=(-35, 35),
        ylim=(-70, 3),
    )
    figure.legend(frameon=False, loc="outside lower center", ncols=5)
    return (
        figure,
        ["azimuth_deg", *(f"{beams}_db" for beams in gains)],
        zip(azimuths.round(2), *gains.values(), strict=True),
    )


def _against_chains() -> Drawing:
    figure, (axes,) = new_figure(height=5.2, width=8)
    counts, rows = range(1, 13), []
    for beams, (label, colour, marker) in _DESIGNS.items():
        errors = [_run(beams, chains, 50).summary["predicted_mse_db"] for chains in counts]
        axes.plot(counts, errors, marker=marker, color=colour, ms=5, label=label)
        rows += [(beams, chains, error) for chains, error in zip(counts, errors, strict=True)]
    rows.append(("full", 100, _run("full", 6, 50).summary["predicted_mse_db"]))
    axes.axhline(rows[-1][2], color=GREY, ls="--", label=_BOUND)
    axes.set(
        title="Channel error after 50 training symbols",
        xlabel="receiver chains, D",
        ylabel="mean squared error (dB)",
        xticks=counts,
    )
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure, ["beams", "chains", "mse_db"], rows


def _against_training() -> Drawing:
    figure, panels = new_figure(1, 3, height=4.4, width=11, sharey=True)
    rows: list[tuple[Any, ...]] = []

    def curve(beams: str, chains: int) -> tuple[np.ndarray, np.ndarray]:
        curves = _run(beams, chains, 315).curves
        rows.extend(
            (beams, chains, symbol + 1, error)
            for symbol, error in zip(curves.symbol, decibels(curves.predicted), strict=True)
        )
        return curves.symbol + 1, decibels(curves.predicted)

    bound = curve("full", 100)
    for axes, chains in zip(panels, (2, 4, 6), strict=True):
        for beams, (_, colour, _) in _DESIGNS.items():
            axes.plot(*curve(beams, chains), color=colour)
        axes.plot(*bound, color=GREY, ls="--")
        axes.set(title=f"D = {chains}", xlabel="training symbols")
    panels[0].set_ylabel("mean squared error (dB)")
    keys = [Line2D([], [], color=colour, label=label) for label, colour, _ in _DESIGNS.values()]
    figure.legend(
        handles=[*keys, Line2D([], [], color=GREY, ls="--", label=_BOUND)],
        frameon=False,
        loc="outside lower center",
        ncols=4,
    )
    figure.suptitle("Channel error against training length")
    return figure, ["beams", "chains", "symbols", "mse_db"], rows


def _against_speed() -> Drawing:
    figure, (axes,) = new_figure(height=4.8, width=8)
    rows = []
    for name, (label, colour, marker, settings) in _IN_THE_HALL.items():
        walks = (settings | {"group.0.speed_m_s": speed, "tracker.symbols": WALK_SYMBOLS} for speed in SPEEDS_M_S)
        errors = [run("hall", walk).summary["steady_measured_mse_db"] for walk in walks]
        axes.semilogx(SPEEDS_M_S, errors, marker=marker, color=colour, ms=5, label=label)
        rows += [(name, speed, error) for speed, error in zip(SPEEDS_M_S, errors, strict=True)]
    axes.set_xticks(SPEEDS_M_S, map("{:g}".format, SPEEDS_M_S))
    axes.minorticks_off()
    axes.set(
        title="A user who moves through the hall: 4 chains of 64, at 28 GHz",
        xlabel="speed (m/s)",
        ylabel="measured mean squared error (dB)",
    )
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure, ["tracker", "speed_m_s", "mse_db"], rows


def write_paper_figures(folder: Path) -> list[Path]:
    written = []
    for name, draw in (
        ("beam-patterns", _patterns),
        ("error-against-chains", _against_chains),
        ("error-against-training", _against_training),
        ("error-against-speed", _against_speed),
    ):
        figure, header, rows = draw()
        written += [folder / f"{name}.{suffix}" for suffix in ("png", "pdf", "csv")]
        for picture in written[-3:-1]:
            save_figure(figure, picture, 150)
        rounded = ([round(cell, 4) if isinstance(cell, float) else cell for cell in row] for row in rows)
        write_table(written[-1], [dict(zip(header, row, strict=True)) for row in rounded])
    return written
