"""The live page's HTML: page.html with Bokeh's plots in it. The page's script fills their sources, by name."""

from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from bokeh.embed import components
from bokeh.models import ColumnDataSource, LinearColorMapper
from bokeh.palettes import Viridis256
from bokeh.plotting import figure
from bokeh.transform import transform

from testbed.live.server import LONGEST_NOTE
from testbed.loop.session import Session
from testbed.report.shapes import time_axis


def _source(name: str, columns: str) -> ColumnDataSource:
    return ColumnDataSource({key: [] for key in columns.split()}, name=name)


def _plot(title: str, x_label: str, y_label: str, **ranges: Any) -> Any:
    labels: dict[str, Any] = {"title": title, "x_axis_label": x_label, "y_axis_label": y_label}
    return figure(height=280, tools="", toolbar_location=None, sizing_mode="stretch_width", **labels, **ranges)


def _top_view_width(limit_deg: int) -> int:
    return 280 if limit_deg == 180 else 518


def _top_view(limit_deg: int) -> Any:
    bottom = -1.25 if limit_deg == 180 else -0.1
    ranges: dict[str, Any] = {"x_range": (-1.25, 1.25), "y_range": (bottom, 1.25)}
    size: dict[str, Any] = {"height": 280, "width": _top_view_width(limit_deg), "sizing_mode": "scale_width"}
    plot: Any = figure(tools="", toolbar_location=None, min_border=0, **size, **ranges)
    plot.axis.visible = plot.grid.visible = False
    plot.outline_line_color = None
    circle, marks = (
        np.radians(np.arange(-limit_deg, limit_deg + 1)),
        np.arange(max(-limit_deg, -150), limit_deg + 1, 30),
    )
    for radius in (1 / 3, 2 / 3, 1):  # 10 dB apart
        plot.line(-radius * np.sin(circle), radius * np.cos(circle), color="#dddddd")
    left, up = -np.sin(np.radians(marks)), np.cos(np.radians(marks))
    plot.segment(0 * left, 0 * up, left, up, color="#dddddd")
    names = [f"{each}°" for each in marks]
    plot.text(1.14 * left, 1.14 * up, names, text_align="center", text_baseline="middle", text_font_size="12px")
    plot.multi_line("xs", "ys", color="color", source=_source("lobes", "xs ys color"))
    plot.multi_line("xs", "ys", color="color", line_width=4, source=_source("needle", "xs ys color"))
    return plot


def _plots(session: Session) -> dict[str, Any]:
    """Return each plot, under the names of the sources that it is shown for."""
    geometry, time_label = session.capabilities.geometry, time_axis(session.capabilities.symbol_rate_hz)[1]
    axis_label = "azimuth (degrees)" if geometry else "element"
    title = "Where the users are" + " (uncalibrated)" * session.capabilities.uncalibrated
    directions = _plot(title, time_label, "azimuth (degrees)")
    by_power = transform("power", LinearColorMapper(palette=Viridis256[::-1]))
    for name, label, style in (
        ("aimed", "beams", {"marker": "cross", "size": 4, "color": "silver"}),
        ("paths", "paths", {"size": 6, "color": by_power}),
        ("truth", "truth", {"size": 2, "color": "#e69f00"}),
    ):
        columns = "time azimuth" + " power" * (name == "paths")
        directions.scatter("time", "azimuth", legend_label=label, source=_source(name, columns), **style)
    directions.legend.update(orientation="horizontal", padding=0, margin=0, border_line_color=None)
    directions.add_layout(directions.legend[0], "above")
    error = _plot("Channel error: measured, and predicted in dots", time_label, "dB over the channel's power")
    for name, dash in (("measured", "solid"), ("predicted", "dotted")):
        error.multi_line("xs", "ys", color="color", line_dash=dash, line_width=2, source=_source(name, "xs ys color"))
    nis = _plot("NIS: 1 when the model fits", time_label, "")
    nis.line("time", "value", line_width=2, source=_source("nis", "time value"))
    nis.y_range.start = 0
    beams = _plot("Present beams as computed, and any sectors", axis_label, "gain (dB)", y_range=(-50, 2))
    for group in session.experiment.group:
        for low, high, *_ in set(map(tuple, group.sectors or [])):
            beams.quad(low, high, 5, -60, color="green" if group.track else "red", alpha=0.2)
    beams.multi_line("xs", "ys", color="color", source=_source("beams", "xs ys color"))
    profile = _plot("Estimated power, a line for each tap", axis_label, "dB")
    profile.multi_line("xs", "ys", color="color", source=_source("profile", "xs ys color"))
    levels = _plot("Chain levels: red while clipping", "chain", "dB")
    levels.vbar("chain", 0.7, "level", color="color", source=_source("levels", "chain level color"))
    levels.xaxis.ticker.update(min_interval=1, num_minor_ticks=0)
    points = _plot("Constellation", "I", "Q", x_range=(-2.4, 2.4), y_range=(-1.6, 1.6))
    points.scatter("i", "q", size=3, alpha=0.5, source=_source("points", "i q"))
    spread = _plot("The first user's power, and its paths", axis_label, "delay (ns)")
    shade = transform("power", LinearColorMapper(palette=Viridis256[::-1], low=-30, high=0))
    spread.rect(
        "azimuth", "delay", "width", "height", color=shade, source=_source("spread", "azimuth delay width height power")
    )
    spread.scatter(
        "azimuth",
        "delay",
        size=11,
        fill_alpha=0,
        line_color="red",
        line_width=2,
        source=_source("marks", "azimuth delay"),
    )
    plots = {
        "paths": directions,
        "spread": spread,
        "measured predicted": error,
        "beams": beams,
        "profile": profile,
        "nis": nis,
    }
    plots |= {"levels": levels, "points": points}
    return plots | ({"lobes needle": _top_view(geometry.azimuth_limit_deg)} if geometry else {})


def page_html(session: Session) -> str:
    script, divs = components(_plots(session))
    assert isinstance(divs, dict)
    panels = {names: f'<div data-sources="{names}" hidden>{div}</div>' for names, div in divs.items()}
    geometry = session.capabilities.geometry
    return Template((files("testbed.live") / "page.html").read_text(encoding="utf-8")).substitute(
        title=escape(f"{session.experiment.source}: {', '.join(each.name for each in session.groups)}"),
        limit=geometry.azimuth_limit_deg if geometry else 90,
        top_view_width=_top_view_width(geometry.azimuth_limit_deg if geometry else 90),
        top_view=panels.pop("lobes needle", ""),
        panels="\n".join(panels.values()),
        plots=script,
        longest_note=LONGEST_NOTE,
    )
