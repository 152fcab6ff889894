"""Measure each tracked user's own covariance, and print which users belong together.

python scripts/find_groups.py EXPERIMENT
"""

import sys

import testbed
from calibration import SweepOptions, group_users, measure_users

experiment = testbed.load_experiment(sys.argv[1])
taps = [group.tap_count for group in experiment.tracked]

with testbed.open_front_end(experiment) as front_end:
    pilots = testbed.experiment_pilots(experiment, front_end.capabilities)
    covariances = measure_users(front_end, pilots, taps, SweepOptions(rounds=40))

print("Groups:", group_users(covariances, likeness=0.5))
