"""Run experiments: design beams, apply them, and track the users' channels."""

from drivers.registry import register_driver
from testbed.calibrating import calibrate_array, calibrate_groups, calibrate_statistics, statistics_from_run
from testbed.campaign.sweep import sweep
from testbed.estimation.channel_tracker import ChannelTracker
from testbed.estimation.outlook import Outlook
from testbed.experiment.loading import load_experiment
from testbed.loop.loop import Loop, RunFailed
from testbed.loop.step import Step
from testbed.plugins import register_beams
from testbed.replaying import replay
from testbed.results import Result
from testbed.running import experiment_pilots, open_front_end, run, start

__all__ = [
    "ChannelTracker",
    "Loop",
    "Outlook",
    "Result",
    "RunFailed",
    "Step",
    "calibrate_array",
    "calibrate_groups",
    "calibrate_statistics",
    "experiment_pilots",
    "load_experiment",
    "open_front_end",
    "register_beams",
    "register_driver",
    "replay",
    "run",
    "start",
    "statistics_from_run",
    "sweep",
]
