"""Steer a beam across the room and print the power that it catches: a start for a measurement of your own.

python scripts/scan_azimuth.py phaser
"""

import sys

import numpy as np

import testbed
from drivers import Schedule

SYMBOLS = 1008
azimuths_deg, powers_db = np.arange(-60, 61, 5), []

with testbed.open_front_end(sys.argv[1]) as front_end:
    able = front_end.capabilities
    for azimuth_deg in azimuths_deg:
        weights = able.geometry.steering(azimuth_deg).repeat(able.chains, axis=1)  # (elements, chains)
        frame = front_end.capture(Schedule(weights[None], block=SYMBOLS, symbols=SYMBOLS))
        powers_db.append(10 * np.log10(np.mean(abs(frame.samples) ** 2)))
        print(f"{azimuth_deg:4d}°  {powers_db[-1]:5.1f} dB", "clipped" if frame.clipped else "")

print("Strongest:", azimuths_deg[np.argmax(powers_db)])
