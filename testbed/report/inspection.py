"""The picture of a recording."""

import numpy as np
from matplotlib.figure import Figure

from drivers.support.numerics import decibels
from testbed.inspection.inspecting import Inspection
from testbed.report.page import BLUE, RED, new_figure


def inspection_figure(inspection: Inspection) -> Figure:
    figure, (levels, lags, eigenvalues, angles) = new_figure(2, 2, height=6)
    fields, channels = inspection.fields, np.arange(inspection.fields["channels"])
    levels.plot(channels, np.maximum(fields["levels_db"], max(fields["levels_db"]) - 60), "o", color=BLUE)
    levels.set(title="Levels", xlabel="channel", ylabel="dB")
    lags.bar(channels, fields.get("lags", 0), color=RED)
    lags.set(title="Lag behind channel 0", xlabel="channel", ylabel="samples")
    eigenvalues.plot(
        channels + 1, np.maximum(fields["eigenvalues_db"], fields["eigenvalues_db"][0] - 80), "o-", color=BLUE
    )
    eigenvalues.set(title="Eigenvalues", xlabel="rank", ylabel="dB")
    if inspection.spectrum is not None:
        angles.plot(inspection.azimuths_deg, decibels(inspection.spectrum), color=BLUE)
    for direction in fields["directions_deg"]:
        angles.axvline(direction, color=RED, ls="--", lw=1)
    angles.set(title="Power against angle", xlabel="azimuth (degrees)", ylabel="dB")
    return figure
