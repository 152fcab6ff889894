"""What a capture costs on a kit, as far as the emulator can tell."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
from scipy import fft

from drivers.frontend import Schedule
from drivers.radios.adi.driver import KitFrontEnd
from drivers.radios.adi.library import load_adi
from drivers.radios.adi.plan import KitPlan
from drivers.support.errors import RadioError
from drivers.support.numerics import complex_normal, oscillator
from drivers.waveform.matched import MARGIN
from testbed.assembly import scene
from testbed.assembly.frontends import setup_of
from testbed.bench.timing import medians
from testbed.experiment.loading import load_experiment

_CAPTURE_SAMPLES = 1 << 16
_CAPTURES = 20


def round_trips_per_capture() -> float | None:
    """Count what the emulated Phaser's iiod servers are asked for a capture with new beams. None without libiio."""
    try:
        load_adi()
    except RadioError:
        return None
    with closing(KitFrontEnd(setup_of(load_experiment("phaser")))) as kit:
        assert kit.bench
        capabilities, counts = kit.capabilities, []
        for weights in complex_normal(np.random.default_rng(0), 1 + _CAPTURES, capabilities.elements, 2):
            kit.capture(Schedule(capabilities.limits.realise(weights[None]), 252, 252))
            counts.append(sum(server.requests for server in kit.bench.servers.values()))
    return (counts[-1] - counts[0]) / _CAPTURES


def receive_chain_passes(repeats: int) -> float:
    """Return the receive chain's time on a long two-channel capture, in FFT filter passes over the same array."""
    experiment = load_experiment("phaser")
    pilots = scene.pilots_of(experiment)[0]
    receiver = KitPlan(setup_of(experiment)).receiver
    sent = np.resize(receiver.waveform.shape(pilots.symbols(0, receiver.period))[0], _CAPTURE_SAMPLES)
    raw = np.outer([3, 2j], sent * oscillator(0.002, len(sent))) + complex_normal(
        np.random.default_rng(0), 2, len(sent)
    )
    response, symbols = np.hanning(len(sent)), int(len(sent) / receiver.waveform.samples_per_symbol) - 2 * MARGIN - 2

    def seconds(action: Callable[[], object]) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    times = medians(
        {
            "chain": partial(seconds, lambda: receiver.receive(raw, symbols)),
            "pass": partial(seconds, lambda: fft.ifft(fft.fft(raw) * response)),
        },
        5 * repeats,
    )
    return times["chain"] / times["pass"]
