"""Figures of where the users are."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from drivers.support.numerics import RealArray
from drivers.waveform.subcarriers import as_response
from testbed.report.outcome import Outcome
from testbed.report.page import BLUE, GREY, ORANGE, RED, legend_below, new_figure, plain
from testbed.report.shapes import are_beams, beam_directions, power_by_direction_and_delay
from testbed.report.timeline import Timeline, users_of

_ECHO_RANGE_DB = 35  # under the strongest path, over which an echo's dot fades


def azimuth_label(result: Outcome) -> str:
    return "azimuth (degrees" + ", uncalibrated" * bool(result.summary.get("uncalibrated")) + ")"


def directions_figure(result: Outcome, width: float) -> Figure | None:
    geometry, users, timeline = result.geometry, users_of(result), Timeline(result)
    bearings = [each.path_azimuth_deg for each in result.groups.values() if each.path_azimuth_deg is not None]
    if not (geometry and any(np.isfinite(each).any() for each in bearings)):
        return None
    figure, (axes,) = new_figure(height=1.8 + width / 3, width=width)
    for user in users:
        group, rows = user.group, slice(None, None, -(-len(user.group.symbol) // 1000))
        if group.path_azimuth_deg is None or group.path_power_db is None:
            continue
        azimuths, powers = group.path_azimuth_deg[rows, user.number], group.path_power_db[rows, user.number]
        label = user.label + " (no bearing)" * (not np.isfinite(azimuths).any())
        times = timeline.unit * group.symbol[rows]
        axes.plot(times, azimuths[:, 0], ".", color=user.colour, ms=1 + width / 3, mew=0, label=label)
        strengths = (1 + (powers - powers[:, :1]) / _ECHO_RANGE_DB).clip(0.05, 1)
        at, echo = np.nonzero(np.isfinite(azimuths + strengths)[:, 1:])
        if len(at):
            looks: dict[str, Any] = {"color": user.colour, "lw": 0, "alpha": strengths[at, echo + 1] / 2}
            axes.scatter(times[at], azimuths[at, echo + 1], width / 2, rasterized=True, **looks)
        if group.true_azimuth_deg is not None:
            truth = group.true_azimuth_deg[:, user.number]
            timeline.plot(axes, group.symbol, truth, "--", color="black", lw=0.8, label="true strongest path")
    for group in result.groups.values():
        if group.earlier_beams is not None and group.earlier_beam_symbol is not None and are_beams(group.beams):
            aimed = beam_directions(geometry, group.earlier_beams)
            times = (timeline.unit * group.earlier_beam_symbol).repeat(aimed.shape[1])
            axes.plot(times, aimed.ravel(), "+", color="#c8c8c8", ms=1 + width / 5, mew=0.5, zorder=1, label="beams")
    for other in result.experiment.group:
        for low, high, *_ in [] if other.track else other.sectors or []:
            axes.axhspan(low, high, color=RED, alpha=0.15, lw=0, label="interferers")
    timeline.shade(axes)
    legend_below(figure)
    title = "Bearings" + ", with echoes as faint dots" * bool(axes.collections)
    axes.set(title=title, xlabel=timeline.label, ylabel=azimuth_label(result))
    return figure


def delays_figure(result: Outcome, width: float) -> Figure | None:
    """Draw the last estimate's power over direction and delay. Of a user who is not held, that would be noise."""
    users = [each for each in users_of(result) if each.held and each.group.channel[-1, each.number].any()]
    if not (result.geometry and result.subcarriers_hz is not None and users):
        return None
    columns = 2 if len(users) > 2 and width > 6 else 1
    rows = -(-len(users) // columns)
    figure, panels = new_figure(rows, columns, 1 + rows * width / 3.6, width)
    for unused in panels[len(users) :]:
        unused.remove()
    for axes, user in zip(panels, users, strict=False):
        group = user.group
        known = group.path_azimuth_deg is not None and group.path_delay_s is not None
        both = group.path_azimuth_deg, group.path_delay_s
        paths = [each[-1, user.number] for each in both if known and each is not None]
        reference = (paths[0][0] if paths else np.nan) if result.phase_is_free else None
        azimuths, delays_s, powers = power_by_direction_and_delay(
            result.geometry, result.subcarriers_hz, as_response(group.channel[-1])[user.number], reference, 120
        )
        mesh = axes.pcolormesh(azimuths, 1e9 * delays_s, powers, vmin=-30, vmax=0, cmap="Greys", rasterized=True)
        if paths and np.isfinite(paths[1]).any():
            looks: dict[str, Any] = {"mfc": "none", "mec": user.colour, "mew": 1.6, "ms": 4 + width / 2}
            axes.plot(paths[0], 1e9 * paths[1], "o", label=f"paths of {user.label}", **looks)
        axes.grid(False)
        axes.set(xlabel=azimuth_label(result), ylabel="delay (ns)")
        axes.set_title(f"{user.label} at the end", color=user.colour)
    figure.colorbar(mesh, ax=panels[: len(users)], label="power under the user's peak (dB)", aspect=20 * rows)
    legend_below(figure)
    return figure


def logged_figure(name: str, times_s: RealArray, bearings_deg: RealArray, logged_deg: RealArray) -> Figure:
    figure, (both, apart) = new_figure(2, 1, 5, sharex=True, height_ratios=(2, 1))
    both.plot(times_s, bearings_deg, ".", color=BLUE, ms=3, label="bearing")
    both.plot(times_s, logged_deg, color=ORANGE, label="log")
    apart.plot(times_s, (bearings_deg - logged_deg + 180) % 360 - 180, ".", color=BLUE, ms=3)
    both.set(title=f"Where {plain(name)} is", ylabel="azimuth (degrees)")
    apart.set(xlabel="air time (s)", ylabel="bearing less log (degrees)")
    legend_below(figure)
    return figure


def room_figure(result: Outcome, width: float) -> Figure | None:
    """Draw a simulated room from above: the routes, and the bearings at a few times with where the user then was."""
    room = result.experiment.room
    if not (room and result.experiment.simulated and result.experiment.tracked[0].routes):
        return None
    (length, breadth, _), array, inches = room.size_m, np.array(room.array_m[:2]), min(width, 7.0)
    figure, (axes,) = new_figure(height=1.1 + 0.85 * inches * min(breadth / length, 1.3), width=inches)
    walls = axes.add_patch(Rectangle((0, 0), length, breadth, fill=False, color=GREY, lw=2))
    for table, group in zip(result.experiment.tracked, result.groups.values(), strict=True):
        rows = np.unique(np.linspace(len(group.symbol) // 20, len(group.symbol) - 1, 7).astype(int))
        for user, corners in enumerate(map(np.array, table.routes)):
            own = next(each for each in users_of(result) if each.group is group and each.number == user)
            axes.plot(*corners[:, :2].T, color=own.colour, lw=2, label=own.label)
            if group.path_azimuth_deg is None or group.time_s is None:
                continue
            reached = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
            places = np.stack([np.interp(group.time_s[rows] * table.speed_m_s, reached, each) for each in corners.T])
            axes.plot(*places[:2], "o", color=own.colour, ms=4)
            reaches = 1.3 * np.linalg.norm(places[:2].T - array, axis=1)
            for reach, angle in zip(reaches, np.radians(group.path_azimuth_deg[rows, user, 0]), strict=True):
                line = array + np.outer([0, reach], [np.cos(angle), np.sin(angle)])
                axes.plot(*line.T, color=own.colour, lw=0.6, zorder=1)[0].set_clip_path(walls)
    axes.plot(*array, "s", color=GREY, ms=5, label="array")
    axes.set(title="Routes, and bearings to the dots", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set(xlim=(-0.02 * length, 1.02 * length), ylim=(-0.02 * breadth, 1.02 * breadth))
    legend_below(figure)
    return figure
