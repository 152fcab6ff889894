"""Detecting payloads with the tracked channel, and learning from the sure decisions."""

import numpy as np

from drivers.support.numerics import adjoint, runs
from drivers.waveform.pilots import Pilots, delay_line
from testbed.estimation.equaliser import DataPiece, Detection, equalise
from testbed.estimation.tracking.kalman import KalmanFilter

_SURE = 7.0  # log-odds of a decision against its nearest rival


class Detector:
    """Gathers the pieces of a stretch of data, which may span blocks and frames."""

    def __init__(self, pilots: Pilots, decision_directed: bool) -> None:
        assert pilots.payload is not None
        self._pilots, self._constellation = pilots, pilots.payload.constellation
        self._decision_directed = decision_directed
        self._pieces: list[DataPiece] = []
        self._shift = 0
        self._finished: list[Detection] = []

    def add(self, piece: DataPiece, shift: int, kalman: KalmanFilter) -> None:
        if self._pieces and self._pieces[-1].start + len(self._pieces[-1].samples) != piece.start:
            self.finish(kalman)
        self._pieces.append(piece)
        self._shift = shift

    def finish(self, kalman: KalmanFilter) -> None:
        """Equalise what has been gathered."""
        pieces, self._pieces = self._pieces, []
        if not pieces:
            return
        model, channels, noises = kalman.model, [], []
        for piece in pieces:
            time = max(piece.start + len(piece.samples) // 2, kalman.uncertainty.time)
            gain = piece.projection.gain
            coefficients = kalman.forecast(time)[: model.size].reshape(model.users, model.rank)
            channels.append(((gain[:, None] * coefficients) @ np.eye(model.taps)[model.tap_of])[None])
            error = model.summed_over_users(kalman.riccati.predict(kalman.uncertainty, time).matrix)
            noises.append(np.eye(len(gain)) + abs(piece.turns[0, 0]) ** 2 * gain @ error @ adjoint(gain))
        self._finished.append(equalise(pieces, channels, list(noises), self._pilots, self._shift))
        if self._decision_directed:
            self._learn(self._finished[-1], kalman)

    def take(self) -> list[Detection]:
        finished, self._finished = self._finished, []
        return finished

    def _learn(self, detection: Detection, kalman: KalmanFilter) -> None:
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
