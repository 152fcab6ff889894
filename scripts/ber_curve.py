"""Draw QPSK's bit error rate on the paper's scenario, with a fifth of the symbols as pilots.

python scripts/ber_curve.py docs/images/ber.png
"""

import sys
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import testbed

SNRS_DB = [4, 6, 8, 10, 12]
COLOURS = {"adaptive": "#0072b2", "dft": "#cc79a7", "random": "#999999", "scan": "#56b4e9"}

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        over = {"tracker.beams": list(COLOURS), "link.snr_db": SNRS_DB}
        rows = testbed.sweep(
            "paper", over, {"data.modulation": "qpsk", "tracker.symbols": 20_000}, trials=6, out=folder
        )
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for beams, colour in COLOURS.items():
        for field, channel, style in (("ber", "tracked", "o-"), ("known_ber", "known", "--")):
            rates = np.reshape([row[field] for row in rows if row["tracker.beams"] == beams], (len(SNRS_DB), -1)).mean(
                1
            )
            axes.semilogy(SNRS_DB, rates, style, color=colour, label=f"{beams}, {channel} channel")
            needed_db = np.interp(2, -np.log10(rates), SNRS_DB, right=np.nan)
            print(f"{beams}, {channel}: 1e-2 at {needed_db:.2f} dB, and {rates[-1]:.2g} at {SNRS_DB[-1]} dB")
    axes.set(xlabel="Es/N0 (dB)", ylabel="bit error rate", title="QPSK through 6 chains")
    axes.grid(alpha=0.25, which="both")
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="lower left")
    figure.savefig(sys.argv[1], dpi=110)
