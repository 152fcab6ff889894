"""Calibrate the array, then the scene, and track with both.

python scripts/calibrate_and_track.py phaser
"""

import sys

import numpy as np

import testbed

experiment = sys.argv[1]
real = not testbed.load_experiment(experiment).simulated

if real:
    input("Put the source straight ahead of the array, in plain sight, and press Enter.")
array = testbed.calibrate_array(experiment, {"calibration.azimuth_deg": 0})
array.save("array.npz")
print("Element phases in degrees:", np.angle(array.errors.response, deg=True).round(1), *array.warnings)

if real:
    input("Put the users where they will be, keep them moving, and press Enter.")
scene = testbed.calibrate_statistics(experiment, {"array.calibration": "array.npz"})
scene.save("statistics.npz")
print("Tap powers:", scene.statistics.groups[0].tap_powers.round(3), *scene.warnings)

result = testbed.run(experiment, {"array.calibration": "array.npz", "statistics.file": "statistics.npz"})
print(f"Predicted error {result.summary['steady_predicted_mse_db']:.1f} dB, NIS {result.summary['nis']:.2f}")
