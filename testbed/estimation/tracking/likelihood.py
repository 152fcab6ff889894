"""Fitting the fading model to a run's own innovations."""

from collections.abc import Iterable

from calibration.fading import Fading, GaussMarkovFading, SmoothFading, fit_fading
from testbed.estimation.tracking.kalman import KalmanFilter
from testbed.estimation.tracking.model import ChannelModel
from testbed.estimation.tracking.tracker import Observation, Tracker


def first_guess(smooth: bool, coherence_symbols: float = 1e4) -> Fading:
    return (
        SmoothFading(min(2 / coherence_symbols, 0.05))
        if smooth
        else GaussMarkovFading(1 - 1 / max(coherence_symbols, 2))
    )


def likeliest_fading(model: ChannelModel, observations: Iterable[Observation]) -> Fading:
    prepared = []
    for seen in observations:
        projection = model.project(seen.weights)
        prepared.append((seen.start, seen.pilots, projection, projection.whiten(seen.samples)))

    def log_likelihood(fading: Fading) -> float:
        kalman, total = KalmanFilter(model.with_fading(fading)), 0.0
        for arguments in prepared:
            energy, steps = kalman.update(*arguments)
            total -= energy + sum(step.log_determinant for step in steps)
        return total

    return fit_fading(log_likelihood, model.fading)


class FadingFitter:
    """Refits three times as a run goes on, each time on more of the past; then the model stands."""

    def __init__(self, block: int) -> None:
        scale = 1 if block < 32 else 8  # long blocks cost more and tell more
        self._due_blocks = [blocks // scale for blocks in (120, 800, 3200)]
        self.remembered = 2400 // scale
        self._blocks = 0

    @property
    def guessing(self) -> bool:
        return len(self._due_blocks) == 3

    @property
    def done(self) -> bool:
        return not self._due_blocks

    def after_frame(self, tracker: Tracker, blocks: int) -> None:
        self._blocks += blocks
        if self._due_blocks and self._blocks >= self._due_blocks[0]:
            self._due_blocks = [due for due in self._due_blocks if due > self._blocks]
            tracker.adopt(tracker.model.with_fading(likeliest_fading(tracker.model, tracker.observations)))
