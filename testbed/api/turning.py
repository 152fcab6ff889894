"""Measuring the pattern of the array that an experiment describes, one azimuth after another."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack

import numpy as np

from calibration.pattern import MeasuredPattern
from calibration.pattern_fit import require_fine_enough
from drivers.frontend import FrontEnd, Schedule
from drivers.support.errors import RadioError, blaming, require
from testbed.api.calibrating import before_a_source, measuring, source_pilots
from testbed.api.running import Progress, Source, one_blas_thread
from testbed.experiment.loading import Settings, load_experiment


class PatternInterrupted(KeyboardInterrupt):
    """`result` holds the angles that were measured until then."""

    def __init__(self, result: MeasuredPattern) -> None:
        super().__init__()
        self.result = result


def _skip_stale(front_end: FrontEnd, seconds: float) -> None:
    """A stream has kept samples from while the source was on its way."""
    own = front_end.capabilities
    if own.real_time and own.digital and own.symbol_rate_hz:
        block, weights = own.shortest_dwell, np.eye(own.elements, own.chains, dtype=complex)[None]
        front_end.capture(Schedule(weights, block, block, idle=round(seconds * own.symbol_rate_hz)))


def calibrate_pattern(
    experiment: Source,
    settings: Settings = (),
    *,
    azimuths_deg: Iterable[float],
    turn: Callable[[float], object] | None = None,
    progress: Progress | None = None,
    keep: Callable[[MeasuredPattern], object] | None = None,
) -> MeasuredPattern:
    """Measure each element's response at each azimuth. `turn(degrees)` returns once the source is there.

    In a simulated or emulated world the first tracked user is put there. `keep` is given all that has been measured,
    after each angle. An angle that cannot be measured is left out with a warning, and Ctrl-C raises
    KeyboardInterrupt with a `result`.
    """
    experiment, azimuths = load_experiment(experiment, settings, to_run=False), [float(each) for each in azimuths_deg]
    require(azimuths and np.all(np.abs(azimuths) <= 360), "Give the azimuths in degrees, from -360 to 360.")
    require(turn or experiment.simulated, "The source must be moved to each azimuth. Give `turn`.")
    require(not experiment.from_file, "A file holds one position of the source. Give array.pattern a table instead.")
    parts: list[MeasuredPattern] = []
    left_out: list[str] = []
    with one_blas_thread(), blaming(experiment.source), ExitStack() as radio:
        try:
            for done, azimuth_deg in enumerate(azimuths):
                if experiment.simulated or not done:  # a radio stays open, since opening it may turn its chains' phases
                    radio.close()
                    own = before_a_source(experiment, (azimuth_deg + 180) % 360 - 180, 0)
                    front_end = radio.enter_context(measuring(own))
                    if (geometry := front_end.capabilities.geometry) and not done:
                        with blaming("The list of azimuths"):
                            require_fine_enough(np.unique(azimuths), geometry.wavelengths)
                if turn:
                    began = time.monotonic()
                    turn(azimuth_deg)
                    _skip_stale(front_end, time.monotonic() - began)
                try:
                    parts.append(MeasuredPattern.at_one_angle(front_end, source_pilots(own), azimuth_deg))
                except RadioError as error:
                    left_out.append(f"{azimuth_deg:g}° is left out. {error}")
                if keep and parts:
                    keep(MeasuredPattern.joined(parts, left_out))
                if progress:
                    progress(done + 1, len(azimuths))
        except KeyboardInterrupt:
            if parts:
                raise PatternInterrupted(MeasuredPattern.joined(parts, left_out)) from None
            raise
        if not parts:
            raise RadioError(f"No angle could be measured. {left_out[-1].partition('left out. ')[2]}")
    return MeasuredPattern.joined(parts, left_out)
