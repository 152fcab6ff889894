"""Trackers and beam designs, built in or a researcher's own, found by name."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from drivers.support.errors import InputError
from drivers.support.plugins import Registry

STATISTICAL_DESIGNS = ("dft", "geb", "fixed", "sequential", "optimal")
BEAM_DESIGNS = Registry(
    "beamspace_testbed.beams", dict.fromkeys(("adaptive", "full", "random", "scan", *STATISTICAL_DESIGNS))
)
# The built-in trackers are given as entry points are, so that only the one in use is imported.
ESTIMATORS = Registry(
    "beamspace_testbed.estimators",
    {
        "follow": "testbed.estimation.following.estimator:FollowingEstimator",
        "statistics": "testbed.estimation.paper:PaperEstimator",
        "sweep": "testbed.estimation.baselines.sweep:Sweep",
        "best-beam": "testbed.estimation.baselines.best_beam:BestBeam",
        "omp": "testbed.estimation.baselines.omp:OrthogonalMatchingPursuit",
        "ekf": "testbed.estimation.baselines.ekf:AngleTracker",
    },
)


def register_beams(name: str, design: Callable[..., Any]) -> None:
    """Offer `design(outlook) -> weights (elements, chains)` as `tracker.beams = name`."""
    BEAM_DESIGNS.register(name, design)


def register_estimator(name: str, tracker: Callable[..., Any]) -> None:
    """Offer a class as `tracker.model = name`.

    It is made from a `TrackerSetup`, and has `next_weights()`, `update(samples, pilots, weights)` and `channel`, as
    `ChannelTracker` has. `skip(symbols)` and `error_covariance` are used if they are there, and so are
    `predict(ahead_s)`, `update_response` and a `grid` of options: see docs/comparing.md.
    """
    ESTIMATORS.register(name, tracker)


def estimator_named(name: str) -> Any:
    if name in ESTIMATORS.built_in:
        return resolve_name(ESTIMATORS[name])
    try:
        return ESTIMATORS[name]
    except Exception as error:
        raise InputError(f"The tracker {name!r} could not be loaded: {error!r}. Check that it is installed.") from error
