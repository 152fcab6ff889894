"""A measured pattern against theory, in numbers, in figures and as a report."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.pattern import MeasuredPattern
from drivers.array.geometry import Geometry
from drivers.array.pattern import turned_onto_neighbours
from drivers.support.numerics import ComplexArray, RealArray, decibels
from testbed.report.account import Account
from testbed.report.page import BLUE, GREY, html_page, new_figure
from testbed.report.shapes import colour_of

_STEERED_DEG = (-30.0, 0.0, 30.0)
_MOST_NAMED = 16  # elements in a legend


def _lobe(axis_deg: RealArray, gains_db: RealArray, steered_deg: float) -> dict[str, float | None]:
    """A figure is None where the measured angles end before it shows."""
    # The main lobe is the one nearest to the steering angle, though a grating lobe may be higher.
    tops = np.flatnonzero(np.diff(np.sign(np.diff(gains_db, prepend=-np.inf, append=-np.inf))) < 0)
    tops = tops[gains_db[tops] > gains_db.max() - 10]
    peak = int(tops[abs(axis_deg[tops] - steered_deg).argmin()])
    sides = [gains_db[peak::-1] - gains_db[peak], gains_db[peak:] - gains_db[peak]]
    halves = [np.flatnonzero(side < -3)[:1] for side in sides]
    beyond = np.hstack([side[np.argmax(np.append(np.diff(side) > 0, True)) + 1 :] for side in sides])
    width = (halves[0][0] + halves[1][0] - 1) * (axis_deg[1] - axis_deg[0]) if all(map(len, halves)) else None
    return {
        "beamwidth_deg": width and float(width),
        "pointing_error_deg": float(axis_deg[peak] - steered_deg),
        "sidelobe_db": float(beyond.max()) if len(beyond) else None,
    }


class PatternReport:
    """Beams are steered as on a perfect array, after one gain and phase for each element is taken off at broadside."""

    def __init__(self, measured: MeasuredPattern, fitted: Geometry) -> None:
        assert fitted.pattern
        self._measured, self._fitted, self._ideal = measured, fitted, replace(fitted, pattern=None)
        self._axis = np.linspace(fitted.pattern.azimuth_deg[0], fitted.pattern.azimuth_deg[-1], 2401)
        self._angles = (measured.azimuth_deg + 180) % 360 - 180
        self._steered = [each for each in _STEERED_DEG if fitted.pattern.covers(each)] or [float(self._axis[1200])]
        self._broadside = fitted.pattern.at(min(self._steered, key=abs))
        order, levels = np.argsort(self._angles), np.sqrt(np.mean(abs(measured.response) ** 2, axis=1))
        self._scale = levels[abs(self._angles - min(self._steered, key=abs)).argmin()]
        self._levels = np.interp(self._axis, self._angles[order], levels[order]) / self._scale

    def _gains_db(self, steered_deg: float) -> tuple[RealArray, RealArray, RealArray]:
        """Return a beam's gain at the measured angles, between them, and in theory."""
        ideal, sizes = self._ideal.steering(steered_deg)[:, 0] / self._ideal.elements, abs(self._broadside)
        weights = ideal * np.where(sizes > 0.1, self._broadside / sizes.clip(0.1) ** 2, 0)

        def gain_db(beam: ComplexArray, responses: ComplexArray) -> RealArray:
            return np.asarray(decibels(abs(beam.conj() @ responses) ** 2))

        return (
            gain_db(weights, self._measured.response.T / self._scale),
            gain_db(weights, self._fitted.steering(self._axis) * self._levels),
            gain_db(ideal, self._ideal.steering(self._axis)),
        )

    def beams(self) -> list[dict[str, Any]]:
        both = ((each, self._gains_db(each)[1:]) for each in self._steered)
        return [
            {"steered_deg": each, "measured": _lobe(self._axis, ours, each), "theory": _lobe(self._axis, ideal, each)}
            for each, (ours, ideal) in both
        ]

    def account(self) -> Account:
        def cell(beam: dict[str, Any], name: str) -> str:
            ours, ideal = (
                "not seen" if beam[kind][name] is None else f"{beam[kind][name]:z.1f}"
                for kind in ("measured", "theory")
            )
            return f"{ours} ({ideal})"

        headings = {
            "beamwidth_deg": "Beamwidth (°)",
            "pointing_error_deg": "Pointing error (°)",
            "sidelobe_db": "Highest sidelobe (dB)",
        }
        rows = [[f"{beam['steered_deg']:g}°", *(cell(beam, name) for name in headings)] for beam in self.beams()]
        verdict = (
            f"{self._ideal.elements} elements were measured at {len(self._angles)} azimuths, "
            f"from {self._angles.min():g}° to {self._angles.max():g}°."
        )
        legend = "Theory is in brackets: perfect elements that hear all directions alike. " + (self.__doc__ or "")
        return Account(
            [verdict],
            table=[["Steered to", *headings.values()], *rows],
            legend=legend,
            notes=list(self._measured.warnings),
        )

    def figures(self) -> dict[str, Figure]:
        beams, panels = new_figure(len(self._steered), 1, 1 + 2.2 * len(self._steered), sharex=True)
        for axes, steered_deg in zip(panels, self._steered, strict=True):
            points, between, theory = self._gains_db(steered_deg)
            axes.plot(self._axis, theory, "--", color=GREY, lw=1, label="theory")
            axes.plot(self._axis, between, color=BLUE, lw=1, label="fitted")
            axes.plot(self._angles, points, "o", color=BLUE, ms=3.5, label="measured")
            axes.set(title=f"Steered to {steered_deg:g}°", ylabel="gain (dB)", xlim=self._axis[[0, -1]])
            axes.set_ylim(-40, max(points.max(), between.max(), 0) + 3)
        panels[-1].set(xlabel="azimuth (degrees)")
        beams.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        return {"beams": beams, "elements": self._elements()}

    def _elements(self) -> Figure:
        figure, (gain, phase) = new_figure(2, height=6, sharex=True)
        order = np.argsort(self._angles)
        angles = self._angles[order]
        factors = turned_onto_neighbours(self._measured.response[order] / self._ideal.steering(angles).T) / self._scale
        for element, own in enumerate(factors.T):
            style: dict[str, Any] = {"color": colour_of(element), "lw": 1, "marker": ".", "ms": 3}
            gain.plot(angles, decibels(abs(own) ** 2).clip(-40), label=str(element), **style)
            phase.plot(angles, np.degrees(np.unwrap(np.angle(own))), **style)
        gain.set(title="Each element, against a perfect one at its place", ylabel="gain (dB)")
        phase.set(xlabel="azimuth (degrees)", ylabel="phase (degrees)")
        if len(factors.T) <= _MOST_NAMED:
            figure.legend(title="element, from 0", loc="outside lower center", ncols=8, frameon=False)
        return figure

    def page(self, title: str) -> str:
        return html_page(title, self.account(), self.figures())
