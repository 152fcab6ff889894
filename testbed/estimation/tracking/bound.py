"""Predicted errors need no samples: the bound, and the error of any design."""

import numpy as np

from drivers.support.numerics import IntArray, RealArray, runs
from drivers.waveform.known import KnownSignal
from testbed.estimation.tracking.cycle import covariance_distance
from testbed.estimation.tracking.kalman import Riccati
from testbed.estimation.tracking.model import ChannelModel


def error_bound(
    model: ChannelModel, signal: KnownSignal, block: int, gap: int, symbols: int
) -> tuple[IntArray, RealArray]:
    """Return (symbols used, tr(P) / K) with every element digitised, for blocks that are `gap` symbols apart.

    Once the error has settled, its mean stands for the rest. Until then, after the first thousands of blocks,
    the stretches between two values grow, so that a channel that never settles costs little.
    """
    riccati, projection = Riccati(model), model.project(np.eye(model.elements, dtype=complex))
    uncertainty = earlier = riccati.prior(-1)
    payload = signal.pilots.payload if signal.pilots else None
    lap = payload.slot if payload else min(signal.period or 63, 1024)  # blocks after which the pilots line up
    ends: list[int] = []
    errors: list[float] = []
    used = time = 0
    while used < symbols:
        count = min(block * (1 if gap else max(1, len(ends) // 16 - 128)), symbols - used)
        pilots, known = signal.expected(time, count)
        before, mean = uncertainty, None
        for first, end, is_known in runs(known):
            if is_known:
                steps, uncertainty = riccati.observe(uncertainty, time + first, pilots[first:end], projection)
                mean = riccati.mean_error(before, steps) if known.all() and not gap else None
        errors.append(mean or model.error(riccati.predict(uncertainty, time + count - 1).matrix))
        used, time = used + count, time + count + gap
        ends.append(used)
        if len(ends) % lap == 0 and used < symbols:
            change = covariance_distance(model, earlier.matrix, uncertainty.matrix)
            flat = len(ends) > 10 * lap and abs(np.mean(errors[-lap:]) / np.mean(errors[-2 * lap : -lap]) - 1) < 1e-4
            tail = lap
            if signal.period is None and len(ends) >= 4 * lap:  # such pilots never let it repeat, only level off
                second, _, last = (np.mean(part) for part in np.array_split(errors, 4)[1:])
                flat, tail = bool(second < 1.01 * last) or len(ends) > 4000, len(ends) // lap // 2 * lap
            if change < 1e-4 or flat:
                return np.array([*ends, symbols]), np.array([*errors, np.mean(errors[-tail:])])
            earlier = uncertainty
    return np.array(ends), np.array(errors)
