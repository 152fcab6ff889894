"""A run's figures and its report."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from drivers.support.numerics import decibels
from testbed.experiment.loading import as_toml, named_paths, with_paths
from testbed.report.outcome import Outcome
from testbed.report.page import (
    GREY,
    PAGE_INCHES,
    azimuth_range,
    html_page,
    legend_below,
    new_figure,
    plain,
    shade_sectors,
)
from testbed.report.places import azimuth_label, delays_figure, directions_figure, room_figure
from testbed.report.shapes import are_beams, beam_patterns, heldout_curve, relative_errors, thinned
from testbed.report.timeline import Timeline, users_of
from testbed.report.verdict import run_account

_POINTS = 400
_MOST_NIS = 8  # that is drawn; the first blocks can give hundreds
_MOST_BEAMS = 12  # of a group


def _draw_errors(axes: Axes, result: Outcome, timeline: Timeline) -> None:
    """Of several users, each has only the best evidence that there is."""
    users = users_of(result)
    for user in users:
        group, own = user.group, slice(user.number, user.number + 1)
        predicted = group.user_predicted_mse
        if predicted is None:  # the first releases stored the users' mean alone
            predicted = np.interp(group.symbol, group.curves.symbol, group.curves.predicted)[:, None]
        truths = None if group.true_channel is None else group.true_channel[:, own]
        predicted = np.broadcast_to(predicted, group.channel.shape[:2])[:, own]
        times, true, expected = relative_errors(
            group.symbol, group.channel[:, own], predicted, truths, result.phase_is_free
        )
        kinds = [
            ("held-out", *heldout_curve(group, own), "o-"),
            ("true", times, true[0], "-"),
            ("predicted", times, expected[0], ":"),
        ]
        kinds = [each for each in kinds if np.isfinite(each[2]).any()]
        for kind, symbols, values, style in kinds if len(users) == 1 else kinds[:1]:
            colour = GREY if kind == "predicted" and len(kinds) > 1 else user.colour
            looks = {"color": colour, "lw": 1.1, "ms": 4, "alpha": 0.5 if kind == "true" != kinds[0][0] else 1}
            timeline.plot(axes, symbols, decibels(values), style, label=f"{user.label}, {kind}", **looks)
    for name, group in result.groups.items():
        power = np.mean(np.sum(abs(group.channel[-_POINTS:]) ** 2, axis=(2, 3), dtype=float)) + 1e-300
        symbols, bound = thinned(group.curves.symbol, group.curves.bound / power, _POINTS)
        label = f"{plain(name)}, with every element digitised"
        timeline.plot(axes, symbols, decibels(bound), "--", color=GREY, lw=1, label=label)


def _errors(result: Outcome, width: float) -> Figure | None:
    timeline, has_nis = Timeline(result), any(np.isfinite(each.curves.nis).any() for each in result.groups.values())
    figure, panels = new_figure(
        1 + has_nis, 1, 1.6 + has_nis + width / 3, width, sharex=True, height_ratios=(3, 1)[: 1 + has_nis]
    )
    _draw_errors(panels[0], result, timeline)
    if not panels[0].lines:
        return None
    panels[0].set(title="Channel error: lower is better", ylabel="over the channel's power (dB)")
    for nis in panels[1:]:
        for user in users_of(result):
            if not user.number:
                curve = thinned(user.group.curves.symbol, user.group.curves.nis, _POINTS)
                colour = user.colour if user.group.channel.shape[1] == 1 else GREY
                timeline.plot(nis, *curve, "-", color=colour, lw=1)
        nis.axhline(1, color=GREY, ls="--", lw=1)
        nis.set(ylabel="NIS (1 fits)", ylim=(0, np.clip(nis.get_ylim()[1], 2, _MOST_NIS)))
    for axes in panels:
        timeline.shade(axes)
    panels[-1].set(xlabel=timeline.label)
    legend_below(figure)
    return figure


def _beams(result: Outcome, width: float) -> Figure | None:
    if not all(are_beams(group.beams) for group in result.groups.values()):
        return None
    figure, (last, used) = new_figure(2, 1, 2.4 + width / 2, width, sharex=True)
    if geometry := result.geometry:
        limit, (low, high) = geometry.azimuth_limit_deg, azimuth_range(result.experiment.group)
        whole = np.ptp(geometry.wavelengths[:, 1]) < 10 or result.experiment.follows
        axis = np.linspace(min(low, -limit) if whole else low, max(high, limit) if whole else high, 900)
        shade_sectors(last, result.experiment.group)
    else:
        axis = np.arange(result.channel.shape[3], dtype=float)
    patterns = [beam_patterns(geometry, group.beams, axis) for group in result.groups.values()]
    for own in patterns:
        last.plot(axis, decibels(own[-1, :_MOST_BEAMS].T), lw=0.8, color="#888888")
    for user in users_of(result) if geometry else ():
        paths = user.group.path_azimuth_deg
        if paths is not None and user.held and np.isfinite(bearing := paths[-1, user.number, 0]):
            last.axvline(bearing, color=user.colour, ls="--", lw=1.6, label=f"{user.label}, {bearing:z.1f}°")
    last.set(title="The last beams, computed from their weights", ylabel="gain (dB)", ylim=(-40, 2))
    strongest = np.max([own.max(axis=1) for own in patterns], axis=0)
    half_step = (axis[1] - axis[0]) / 2
    edges = (axis[0] - half_step, axis[-1] + half_step), (len(strongest), 0)
    mesh = used.pcolorfast(*edges, decibels(strongest), vmin=-20, vmax=0 if geometry else None)
    used.grid(False)
    used.set(ylabel="blocks before the end", xlabel=azimuth_label(result) if geometry else "element")
    figure.colorbar(mesh, ax=used, label="best beam's gain (dB)", ticks=MultipleLocator(10))
    legend_below(figure)
    return figure


def _constellation(result: Outcome, width: float) -> Figure | None:
    users = [each for each in users_of(result) if not each.number and len(each.group.constellation)]
    if not users:
        return None
    figure, (axes,) = new_figure(width=min(width, 4.5), height=min(width, 4.5))
    for user in users:
        points = user.group.constellation
        axes.plot(points.real, points.imag, ".", color=user.colour, ms=3, alpha=0.5, label=user.label)
    axes.set(title="The last data symbols", xlabel="I", ylabel="Q", xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), aspect="equal")
    legend_below(figure)
    return figure


def run_figures(result: Outcome, width: float = PAGE_INCHES) -> dict[str, Figure]:
    """`width` is in inches. A figure with nothing to show is left out."""
    drawn = {
        "directions": directions_figure,
        "error": _errors,
        "delays": delays_figure,
        "room": room_figure,
        "beams": _beams,
        "constellation": _constellation,
    }
    if not all(len(group.symbol) for group in result.groups.values()):
        return {}
    return {name: figure for name, draw in drawn.items() if (figure := draw(result, width))}


def run_report(result: Outcome) -> str:
    summary, experiment = result.summary, result.experiment
    method = f"{experiment.tracker.beams} beams" if not experiment.follows else experiment.tracker_name
    title = f"{Path(experiment.source).stem}: {method} on {experiment.frontend.driver}"
    account = run_account(summary)
    folders = {path.parent for paths in named_paths(experiment).values() for path in paths}
    for folder in sorted({*folders, Path(experiment.source).absolute().parent}, reverse=True):  # they may hold spaces
        verdict, notes = (
            [each.replace(f"{folder}{os.sep}", "") for each in own] for own in (account.verdict, account.notes)
        )
        account = replace(account, verdict=verdict, notes=notes)
    return html_page(
        title,
        account,
        run_figures(result),
        as_toml(with_paths(experiment, lambda path: Path(path.name))),
    )
