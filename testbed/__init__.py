"""Run experiments: design beams, apply them, and track the users' channels.

The names load on first use, so that the command can prepare for its imports.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from testbed.support.shadowing import refuse_shadowed_packages

if TYPE_CHECKING:
    from drivers.registry import register_driver as register_driver
    from testbed.api.calibrating import calibrate_array as calibrate_array
    from testbed.api.calibrating import calibrate_groups as calibrate_groups
    from testbed.api.calibrating import calibrate_statistics as calibrate_statistics
    from testbed.api.calibrating import statistics_from_run as statistics_from_run
    from testbed.api.replaying import replay as replay
    from testbed.api.running import experiment_pilots as experiment_pilots
    from testbed.api.running import open_front_end as open_front_end
    from testbed.api.running import run as run
    from testbed.api.running import start as start
    from testbed.api.turning import calibrate_pattern as calibrate_pattern
    from testbed.campaign.compare import compare as compare
    from testbed.campaign.export import export as export
    from testbed.campaign.scoring import score as score
    from testbed.campaign.sweep import sweep as sweep
    from testbed.estimation.channel_follower import ChannelFollower as ChannelFollower
    from testbed.estimation.channel_tracker import ChannelTracker as ChannelTracker
    from testbed.estimation.outlook import Outlook as Outlook
    from testbed.estimation.setup import TrackerSetup as TrackerSetup
    from testbed.experiment.loading import load_experiment as load_experiment
    from testbed.loop.loop import Loop as Loop
    from testbed.loop.loop import RunFailed as RunFailed
    from testbed.loop.results import Result as Result
    from testbed.loop.step import Step as Step
    from testbed.support.plugins import register_beams as register_beams
    from testbed.support.plugins import register_estimator as register_estimator

_HOMES = {
    "register_driver": "drivers.registry",
    "calibrate_array": "testbed.api.calibrating",
    "calibrate_groups": "testbed.api.calibrating",
    "calibrate_pattern": "testbed.api.turning",
    "calibrate_statistics": "testbed.api.calibrating",
    "statistics_from_run": "testbed.api.calibrating",
    "compare": "testbed.campaign.compare",
    "export": "testbed.campaign.export",
    "register_estimator": "testbed.support.plugins",
    "TrackerSetup": "testbed.estimation.setup",
    "score": "testbed.campaign.scoring",
    "sweep": "testbed.campaign.sweep",
    "ChannelTracker": "testbed.estimation.channel_tracker",
    "ChannelFollower": "testbed.estimation.channel_follower",
    "Outlook": "testbed.estimation.outlook",
    "load_experiment": "testbed.experiment.loading",
    "Loop": "testbed.loop.loop",
    "RunFailed": "testbed.loop.loop",
    "Step": "testbed.loop.step",
    "register_beams": "testbed.support.plugins",
    "replay": "testbed.api.replaying",
    "Result": "testbed.loop.results",
    "experiment_pilots": "testbed.api.running",
    "open_front_end": "testbed.api.running",
    "run": "testbed.api.running",
    "start": "testbed.api.running",
}
__all__ = list(_HOMES)

refuse_shadowed_packages()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
