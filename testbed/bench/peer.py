"""filterpy on the tracker's reduced model. It transposes without conjugating, so it gets the real embedding."""

import time
from typing import Any

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numerics import ComplexArray, RealArray
from testbed.bench.workload import BLOCK, PERIOD, Workload


class FilterpyPeer:
    """One period, with every matrix and observation made beforehand."""

    def __init__(self, workload: Workload) -> None:
        try:
            from filterpy.kalman import KalmanFilter
        except ImportError as error:
            raise InputError(
                "The benchmark needs filterpy. In the project's folder, run: pip install '.[bench]'"
            ) from error
        self._new_filter, self._model = KalmanFilter, workload.model
        model, pilots = workload.model, workload.signal.expected(0, PERIOD)[0]
        projections = [model.project(weights) for weights in workload.weights]
        self._symbols = []
        self._gains: list[RealArray] = []
        for symbol in range(PERIOD):
            projection = projections[symbol // BLOCK]
            rows = (pilots[symbol][:, model.tap_of] * projection.gain[:, None]).reshape(-1, model.size)
            seen = projection.whiten(workload.samples[symbol])
            embedded = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
            self._symbols.append((np.concatenate([seen.real, seen.imag])[:, None], embedded))

    def _filter(self) -> Any:
        size, outputs = self._model.size, len(self._symbols[0][0])
        transition, new = (each[0, 0] for each in self._model.fading.over(1))
        kalman = self._new_filter(2 * size, outputs)
        kalman.F, kalman.Q, kalman.P = (each * np.eye(2 * size) for each in (transition, new / 2, 0.5))
        kalman.R = np.eye(outputs) / 2
        return kalman

    def track(self) -> tuple[float, ComplexArray]:
        """Return symbols a second, and the state after each block."""
        size, kalman, self._gains = self._model.size, self._filter(), []
        states, began = [], time.perf_counter()
        for symbol, (seen, rows) in enumerate(self._symbols, 1):
            kalman.predict()
            kalman.update(seen, H=rows)
            self._gains.append(kalman.K)
            if symbol % BLOCK == 0:
                states.append(kalman.x[:size, 0] + 1j * kalman.x[size:, 0])
        return PERIOD / (time.perf_counter() - began), np.array(states)

    def track_with_stored_gains(self) -> tuple[float, ComplexArray]:
        """The same by filterpy's steady-state calls, with the gains that `track` left."""
        size, kalman = self._model.size, self._filter()
        states, began = [], time.perf_counter()
        for symbol, ((seen, rows), gain) in enumerate(zip(self._symbols, self._gains, strict=True), 1):
            kalman.H, kalman.K = rows, gain
            kalman.predict_steadystate()
            kalman.update_steadystate(seen)
            if symbol % BLOCK == 0:
                states.append(kalman.x[:size, 0] + 1j * kalman.x[size:, 0])
        return PERIOD / (time.perf_counter() - began), np.array(states)
