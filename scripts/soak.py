"""Run the paper's scenario for long, through a relay that spoils frames at random. From the project's folder:

python -m scripts.soak [SYMBOLS]
"""

import sys

import numpy as np
import psutil

import testbed
from tests.fault_proxy import Faults, relay
from tests.support import Processes

FAULT_SHARE = 0.03

symbols, random = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**8, np.random.default_rng()
faults = Faults(lambda _: str(random.choice(Faults.KINDS)) if random.random() < FAULT_SHARE else None)
processes, memory_mb = Processes(), []
try:
    node, settings = processes.node("paper")
    watched = psutil.Process(), psutil.Process(node.pid)
    with relay(settings, faults) as relayed:
        summary = testbed.run(
            "paper",
            relayed | {"tracker.beams": "adaptive", "tracker.cycle": True, "tracker.symbols": symbols},
            progress=lambda *_: memory_mb.append([each.memory_info().rss / 1e6 for each in watched]),
        ).summary
finally:
    processes.kill_all()

early, late = (np.max(part, axis=0) for part in np.array_split(memory_mb, 10)[2::7])
done = faults.done
checks = {
    "memory is flat": (late < 1.1 * early).all(),
    "NIS is near 1": abs(summary["nis"] - 1) < 0.05,
    "the counts add up": summary["frames_sent"] == summary["frames_received"] + summary["frames_lost"],
    "every spoilt frame is counted": summary["frames_malformed"] == done["garble"] + done["cut"] + done["nan"]
    and 0 <= summary["frames_lost"] - summary["frames_malformed"] - done["drop"] <= done["reorder"],
}
print("Faults:", done)
print({name: value for name, value in summary.items() if name.startswith(("frames", "steady", "nis", "symbols"))})
print(f"Megabytes of the controller and the node: {early.round()} in the third tenth, {late.round()} in the last")
print(*summary["warnings"], sep="\n")
for check, holds in checks.items():
    print("ok    " if holds else "FAILED", check)
sys.exit(not all(checks.values()))
