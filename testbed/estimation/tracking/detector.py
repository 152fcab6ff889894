"""Detecting payloads with the tracked channel, and learning from the sure decisions."""

from functools import partial

import numpy as np

from drivers.support.numerics import ComplexArray, adjoint, runs
from drivers.waveform.pilots import Pilots, delay_line
from testbed.estimation.equaliser import DataPiece, Detection
from testbed.estimation.payload import Stretches
from testbed.estimation.tracking.kalman import KalmanFilter

_SURE = 7.0  # log-odds of a decision against its nearest rival


class Detector:
    def __init__(self, pilots: Pilots, decision_directed: bool) -> None:
        assert pilots.payload is not None
        self._constellation = pilots.payload.constellation
        self.stretches = Stretches(pilots, self._learn) if decision_directed else Stretches(pilots)

    def add(self, piece: DataPiece, shift: int, kalman: KalmanFilter) -> None:
        self._kalman = kalman
        self.stretches.add(piece, shift, partial(self._describe, piece))

    def _describe(self, piece: DataPiece) -> tuple[ComplexArray, ComplexArray]:
        kalman, model, gain = self._kalman, self._kalman.model, piece.projection.gain
        time = max(piece.start + len(piece.samples) // 2, kalman.uncertainty.time)
        coefficients = kalman.forecast(time)[: model.size].reshape(model.users, model.rank)
        error = model.summed_over_users(kalman.riccati.predict(kalman.uncertainty, time).matrix)
        channel = ((gain[:, None] * coefficients) @ np.eye(model.taps)[model.tap_of])[None]
        return channel, np.eye(len(gain)) + abs(piece.turns[0, 0]) ** 2 * gain @ error @ adjoint(gain)

    def _learn(self, detection: Detection) -> None:
        kalman = self._kalman
        constellation, taps, is_data = self._constellation, kalman.model.taps, detection.variances > 0
        decided = np.where(is_data, constellation.points(constellation.nearest(detection.symbols)), detection.symbols)
        # The odds are judged from the variance alone: picking symbols by their own noise would bias the channel.
        sure = constellation.spacing**2 / 4 > _SURE / 2 * detection.variances
        regressors, usable = delay_line(decided, taps), np.asarray(delay_line(sure, taps).all(axis=(1, 2)))
        for piece in detection.pieces:
            rows = slice(
                piece.start - detection.pieces[0].start, piece.start - detection.pieces[0].start + len(piece.samples)
            )
            turned = regressors[rows] * piece.turns[:, :, None]
            for first, end, use in runs(usable[rows]):
                if use:
                    kalman.update(piece.start + first, turned[first:end], piece.projection, piece.samples[first:end])
