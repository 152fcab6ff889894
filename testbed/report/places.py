"""Figures of where the users are."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from drivers.support.numerics import RealArray
from drivers.waveform.subcarriers import as_response
from testbed.estimation.estimator import user_names
from testbed.report.outcome import GroupResult, Outcome
from testbed.report.page import BLUE, GREY, ORANGE, PAGE_INCHES, RED, new_figure, plain
from testbed.report.shapes import beam_directions, power_by_direction_and_delay, time_axis

_MOST_PANELS = 4


def _legend_below(figure: Figure, width: float) -> None:
    handles = dict(zip(*figure.axes[0].get_legend_handles_labels()[::-1], strict=True))
    columns = 4 if width == PAGE_INCHES else 2
    figure.legend(handles.values(), handles, frameon=False, ncols=columns, loc="outside lower center", markerscale=1.5)


def directions_figure(result: Outcome, name: str, group: GroupResult, width: float) -> Figure:
    assert result.geometry and group.path_azimuth_deg is not None and group.path_power_db is not None
    figure, (axes,) = new_figure(height=1.8 + width / 3, width=width)
    (unit, time_label), rows = time_axis(group.symbol_rate_hz), slice(None, None, -(-len(group.symbol) // 1000))
    if group.earlier_beams is not None and group.earlier_beam_symbol is not None:
        aimed = beam_directions(result.geometry, group.earlier_beams)
        times = (unit * group.earlier_beam_symbol).repeat(aimed.shape[1])
        axes.plot(times, aimed.ravel(), "+", color="#b0b0b0", ms=1.2 + width / 5, mew=0.5, zorder=1, label="beams")
    for other in result.experiment.group:
        for low, high, *_ in [] if other.track else other.sectors or []:
            axes.axhspan(low, high, color=RED, alpha=0.15, lw=0, label="interferers")
    azimuths, powers = group.path_azimuth_deg[rows], group.path_power_db[rows]
    order = np.argsort(powers, axis=None)[: np.isfinite(powers).sum()]
    times, top = (unit * group.symbol[rows]).repeat(powers[0].size), powers.ravel()[order].max(initial=-300)
    dots = axes.scatter(
        times[order],
        azimuths.ravel()[order],
        width,
        powers.ravel()[order],
        vmin=top - 35,
        vmax=top,
        cmap="viridis_r",
        lw=0,
        label="paths found",
        rasterized=width == PAGE_INCHES,
    )
    if len(order):
        figure.colorbar(dots, ax=axes, label="path's power (dB)")
    if group.true_azimuth_deg is not None:
        axes.plot(unit * group.symbol, group.true_azimuth_deg, "--", color=ORANGE, lw=1.2, label="true strongest path")
    _legend_below(figure, width)
    axes.set(title=f"Where {plain(name)} is", xlabel=time_label, ylabel="azimuth (degrees)")
    return figure


def delays_figure(result: Outcome, name: str, group: GroupResult, width: float) -> Figure:
    """Draw the last estimate's power over direction and delay, for a group's first few users."""
    assert result.geometry and group.subcarriers_hz is not None
    names, responses = user_names(name, group.channel.shape[1])[:_MOST_PANELS], as_response(group.channel[-1])
    figure, panels = new_figure(len(names), 1, 0.8 + len(names) * width / 3.2, width, sharex=True)
    for user, (axes, own_name) in enumerate(zip(panels, names, strict=True)):
        known = group.path_azimuth_deg is not None and group.path_delay_s is not None
        paths = [each[-1, user] for each in (group.path_azimuth_deg, group.path_delay_s) if known and each is not None]
        reference = (paths[0][0] if paths else np.nan) if result.phase_is_free else None
        azimuths, delays_s, powers = power_by_direction_and_delay(
            result.geometry, group.subcarriers_hz, responses[user], reference, 120
        )
        mesh = axes.pcolormesh(azimuths, 1e9 * delays_s, powers, vmin=-30, vmax=0, rasterized=True)
        if paths:
            axes.plot(
                paths[0], 1e9 * paths[1], "o", mfc="none", mec=RED, mew=1.2, ms=3 + width / 2, label="paths found"
            )
        axes.grid(False)
        axes.set(title=f"Direction and delay of {plain(own_name)}", ylabel="delay (ns)")
    panels[-1].set(xlabel="azimuth (degrees)")
    figure.colorbar(mesh, ax=panels, label="power (dB)")
    if panels[0].lines:
        _legend_below(figure, width)
    return figure


def logged_figure(name: str, times_s: RealArray, bearings_deg: RealArray, logged_deg: RealArray) -> Figure:
    figure, (both, apart) = new_figure(2, 1, 5, sharex=True, height_ratios=(2, 1))
    both.plot(times_s, bearings_deg, ".", color=BLUE, ms=3, label="bearing")
    both.plot(times_s, logged_deg, color=ORANGE, label="log")
    apart.plot(times_s, (bearings_deg - logged_deg + 180) % 360 - 180, ".", color=BLUE, ms=3)
    both.set(title=f"Where {plain(name)} is", ylabel="azimuth (degrees)")
    apart.set(xlabel="air time (s)", ylabel="bearing less log (degrees)")
    _legend_below(figure, PAGE_INCHES)
    return figure


def room_figure(result: Outcome, width: float) -> Figure:
    """Draw a simulated room from above: the routes, and the bearings at a few times with where the user then was."""
    room = result.experiment.room
    assert room
    (length, breadth, _), array, inches = room.size_m, np.array(room.array_m[:2]), min(width, 7.0)
    figure, (axes,) = new_figure(height=1.1 + 0.85 * inches * min(breadth / length, 1.3), width=inches)
    walls = axes.add_patch(Rectangle((0, 0), length, breadth, fill=False, color=GREY, lw=2))
    for table, group in zip(result.experiment.tracked, result.groups.values(), strict=True):
        rows = np.unique(np.linspace(len(group.symbol) // 20, len(group.symbol) - 1, 7).astype(int))
        for user, corners in enumerate(map(np.array, table.routes)):
            axes.plot(*corners[:, :2].T, color=ORANGE, lw=1.5, label="route")
            if group.path_azimuth_deg is None or group.time_s is None:
                continue
            reached = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
            places = np.stack([np.interp(group.time_s[rows] * table.speed_m_s, reached, each) for each in corners.T])
            axes.plot(*places[:2], "o", color=ORANGE, ms=3, label="user at each bearing")
            reaches = 1.3 * np.linalg.norm(places[:2].T - array, axis=1)
            for reach, angle in zip(reaches, np.radians(group.path_azimuth_deg[rows, user, 0]), strict=True):
                line = array + np.outer([0, reach], [np.cos(angle), np.sin(angle)])
                axes.plot(*line.T, color=BLUE, lw=0.8, zorder=1, label="bearings")[0].set_clip_path(walls)
    axes.plot(*array, "s", color=GREY, ms=5, label="array")
    axes.set(title="The room from above", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set(xlim=(-0.02 * length, 1.02 * length), ylim=(-0.02 * breadth, 1.02 * breadth))
    _legend_below(figure, width)
    return figure
