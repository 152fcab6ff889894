"""The follower's own speed in a closed loop: its planning and filtering, without the world and the scoring."""

import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from testbed.api.running import link_to, start_ledger
from testbed.assembly.frontends import open_local
from testbed.bench.timing import medians
from testbed.estimation.estimator import Estimator
from testbed.experiment.loading import load_experiment
from testbed.loop.controller import Controller, Seat

ELEMENTS, PATHS = (64, 256, 1024), (1, 4, 12)
SYMBOLS = 126_000
_MOST_REPEATS = 3  # each is a whole run


@dataclass(eq=False)
class _Stopwatch:
    """Stands in for an estimator, and adds up the time that its methods take."""

    estimator: Estimator
    seconds: float = 0.0

    def __getattr__(self, name: str) -> Any:
        if not callable(found := getattr(self.estimator, name)):
            return found

        def timed(*arguments: Any) -> Any:
            began = time.perf_counter()
            answer = found(*arguments)
            self.seconds += time.perf_counter() - began
            return answer

        return timed


def _contestant(settings: dict[str, Any], row: dict[str, float]) -> Callable[[], float]:
    """Each call runs `hall`, returns symbols a second, and notes in `row` how many paths were followed."""
    experiment = load_experiment("hall", settings | {"tracker.symbols": SYMBOLS, "tracker.score": False})

    def rate() -> float:
        with closing(link_to(open_local(experiment))) as link:
            session = start_ledger(experiment, link.capabilities, None).session
            watch = _Stopwatch(session.groups[0].estimator)
            session.groups[0] = replace(session.groups[0], estimator=cast(Estimator, watch))
            for _ in Controller([Seat(session, [])], link).frames(lambda: False):
                pass
        row["paths_followed"] = watch.estimator.conclude(session.tracked, 0).fields["paths"]
        return session.tracked / watch.seconds

    return rate


def _equal_paths(count: int, folder: Path) -> dict[str, Any]:
    """Return the settings of a user whose paths are equally strong and well apart, and clear of the interferer."""
    file, time_s = folder / f"{count}.npz", np.array([[0.0], [1.0]])
    doppler_hz, zeros = np.tile(np.linspace(-100, 100, count).round(), (2, 1)), np.zeros((2, count))
    np.savez(
        file,
        carrier_hz=28e9,
        time_s=time_s[:, 0],
        gain=np.exp(2j * np.pi * doppler_hz * time_s),
        delay_s=zeros,
        azimuth_deg=np.linspace(-50, 25, count) + zeros,
        elevation_deg=zeros,
        doppler_hz=doppler_hz,
    )
    return {"room": None, "group.0.route_m": None, "group.0.speed_m_s": None, "group.0.rays": str(file)}


def follower_figures(repeats: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        by_elements: list[dict[str, float]] = [{"elements": count} for count in ELEMENTS]
        by_paths: list[dict[str, float]] = [{"paths": count} for count in PATHS]
        settings = [{"array.elements": count} for count in ELEMENTS]
        settings += [_equal_paths(count, Path(folder)) for count in PATHS]
        rows = [*by_elements, *by_paths]
        contestants = dict(enumerate(map(_contestant, settings, rows)))
        for index, rate in medians(contestants, min(repeats, _MOST_REPEATS)).items():
            rows[index]["follow_symbols_per_s"] = rate
    return {
        "follow_symbols_per_s": by_elements[0]["follow_symbols_per_s"],
        "follow_scaling": {"elements": by_elements, "paths": by_paths},
    }
