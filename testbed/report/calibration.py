"""A calibration in numbers, in figures and as a report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.statistics import Statistics
from calibration.store import Calibration, fading_fields
from drivers.array.errors import ArrayErrors
from drivers.array.geometry import Geometry
from drivers.support.numerics import decibels
from testbed.report.account import Account
from testbed.report.page import BLUE, GREY, RED, html_page, new_figure
from testbed.report.summary import field_rows


def calibration_fields(calibration: Calibration) -> dict[str, Any]:
    fields: dict[str, Any] = {"elements": calibration.elements, "settings": calibration.settings}
    if errors := calibration.errors:
        fields |= {
            "element_gain_db": [float(decibels(abs(each) ** 2)) if each else None for each in errors.response],
            "element_phase_deg": np.degrees(np.angle(errors.response)).round(9).tolist(),
            "dead_elements": errors.dead.tolist(),
            "chain_delays": errors.chain_delays.tolist(),
        }
    if statistics := calibration.statistics:
        fields |= {
            "tap_powers": [group.tap_powers.tolist() for group in statistics.groups],
            "noise_floor": statistics.noise_floor,
            "interference_to_noise_db": float(
                decibels(statistics.interference.diagonal().real.mean() / statistics.noise_floor)
            ),
            "fading": statistics.fading and fading_fields(statistics.fading),
        }
    return fields | {"warnings": list(calibration.warnings)}


def _statistics(statistics: Statistics, geometry: Geometry | None) -> Figure:
    figure, (angles, eigenvalues) = new_figure(2, height=6.5)
    scale, several = statistics.pilot_amplitude**2 / statistics.noise_floor, len(statistics.groups) > 1
    curves = {
        f"group {index + 1}, tap {tap}" if several else f"tap {tap}": scale * covariance
        for index, group in enumerate(statistics.groups)
        for tap, covariance in enumerate(group.taps)
    } | {"interference and noise": statistics.interference / statistics.noise_floor}
    azimuths = np.linspace(-90, 90, 1441)
    for label, covariance in curves.items():
        style: dict[str, Any] = {"label": label, "lw": 1.2} | (
            {"color": GREY} if label.startswith("interference") else {}
        )
        if geometry:
            angles.plot(azimuths, decibels(geometry.power_by_azimuth(covariance, azimuths)), **style)
        else:
            angles.plot(decibels(covariance.diagonal().real), **style)
        values = np.linalg.eigvalsh(covariance)[::-1]
        eigenvalues.plot(np.arange(len(values)) + 1, decibels(values), ".-", **style)
    angles.set(
        title="Power against angle", xlabel="azimuth (degrees)" if geometry else "element", ylabel="dB above the noise"
    )
    eigenvalues.set(title="Eigenvalues", xlabel="rank", ylabel="dB above the noise")
    for axes, lowest in ((angles, -20), (eigenvalues, -30)):
        axes.set_ylim(lowest, decibels(max(covariance.trace().real for covariance in curves.values())) + 3)
    eigenvalues.legend(frameon=False, fontsize="small", ncols=2 if several else 1)
    return figure


def _elements(errors: ArrayErrors) -> Figure:
    figure, (gain, phase) = new_figure(2, height=5, sharex=True)
    alive = np.flatnonzero(errors.response)
    gain.bar(alive, decibels(abs(errors.response[alive]) ** 2), color=BLUE)
    gain.plot(errors.dead, 0 * errors.dead, "x", color=RED, ms=10)
    phase.bar(alive, np.degrees(np.angle(errors.response[alive])), color=BLUE)
    gain.set(title="Element errors; a cross marks a dead element", ylabel="gain (dB)")
    phase.set(xlabel="element, from 0", ylabel="phase (degrees)")
    return figure


def calibration_figures(calibration: Calibration) -> dict[str, Figure]:
    figures = (
        {"statistics": _statistics(calibration.statistics, calibration.geometry)} if calibration.statistics else {}
    )
    return figures | ({"element errors": _elements(calibration.errors)} if calibration.errors else {})


def calibration_report(calibration: Calibration, title: str) -> str:
    account = Account(notes=list(calibration.warnings), details=field_rows(calibration_fields(calibration)))
    return html_page(title, account, calibration_figures(calibration))
