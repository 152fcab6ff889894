"""Run experiments: design beams, apply them, and track the users' channels."""

from drivers.registry import register_driver
from testbed.calibrating import calibrate_array, calibrate_groups, calibrate_statistics
from testbed.campaign.sweep import sweep
from testbed.estimation.beams.designs import Outlook
from testbed.experiment.loading import load_experiment
from testbed.plugins import register_beams
from testbed.record.replay import replay
from testbed.results import Result
from testbed.running import RunFailed, experiment_pilots, open_front_end, run

__all__ = [
    "Outlook",
    "Result",
    "RunFailed",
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
    "sweep",
]
