"""One group's tracker: frames in, estimates out, by the fastest path that is exact enough."""

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from drivers.array.weights import multiply_by_block
from drivers.frontend import Frame
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, air_times, runs
from drivers.waveform.known import KnownSignal
from testbed.estimation.compiling import suits
from testbed.estimation.equaliser import DataPiece
from testbed.estimation.projection import Projection
from testbed.estimation.tracking import cycle
from testbed.estimation.tracking.alignment import join
from testbed.estimation.tracking.detector import Detector
from testbed.estimation.tracking.kalman import KalmanFilter, Step, Uncertainty
from testbed.estimation.tracking.model import ChannelModel

if TYPE_CHECKING:
    from testbed.estimation.tracking.batch import Batch

HELD_PERIOD = 256  # the least symbols in a period of held beams


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """Estimates in the reduced state."""

    model: ChannelModel
    symbols: IntArray  # the last symbol of each row
    spans: IntArray  # the symbols that it stands for
    states: ComplexArray
    errors: RealArray  # tr(P) / K
    innovation_energy: RealArray
    innovation_dimensions: IntArray

    @cached_property
    def channels(self) -> ComplexArray:
        return self.model.channels(self.states)


@dataclass(eq=False)
class Plan:
    """A frame as the planner expects it, with the work that the filter need not repeat."""

    start: int
    symbols: int
    weights: ComplexArray  # (sets, elements, chains)
    projections: list[Projection]
    model: ChannelModel
    before: Uncertainty | None = None
    after: Uncertainty | None = None
    steps: list[list[Step]] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    batch: "Batch | None" = None  # in place of the steps


@dataclass(frozen=True, eq=False)
class Observation:
    """Pilots and samples that the filter used, kept so that another model can be tried on them."""

    start: int
    pilots: ComplexArray
    weights: ComplexArray
    samples: ComplexArray


class Tracker:
    def __init__(
        self,
        model: ChannelModel,
        signal: KnownSignal,
        *,
        long_dwell: bool = True,
        periodic: bool = True,
        every_block: bool = False,
        remembered: int = 0,
        detector: Detector | None = None,
        compiled: bool = False,
    ) -> None:
        self.compiled = None  # the module, where a run is long enough to repay its loading
        if compiled:
            from testbed.estimation.tracking import batch

            batch.load()
            self.compiled = batch
        self.signal, self.detector = signal, detector
        self.periodic, self._every_block, self._long_dwell = periodic, every_block, long_dwell
        self.observations: deque[Observation] = deque(maxlen=remembered)
        self.cached_symbols = 0  # tracked with periodic gains
        self.kalman = KalmanFilter(model, long_dwell)
        self._weights: ComplexArray | None = None
        self._projections: list[Projection] = []
        self._gains: cycle.PeriodicGains | None = None
        self._gains_phase: tuple[int, int] | None = None

    @property
    def model(self) -> ChannelModel:
        return self.kalman.model

    def remember(self, observations: int) -> None:
        self.observations = deque(self.observations, maxlen=observations)

    def adopt(self, model: ChannelModel) -> None:
        """Go on with another model, warmed up on the remembered observations."""
        time = self.kalman.uncertainty.time
        self.kalman = KalmanFilter(model, self._long_dwell)
        for seen in self.observations:
            projection = model.project(seen.weights)
            self.kalman.update(seen.start, seen.pilots, projection, projection.whiten(seen.samples))
        self.kalman.predict(time)
        self._weights = None

    def process(self, frame: Frame, plan: Plan | None = None) -> list[StateEstimates]:
        """Use a frame that holds this group's chains alone, with the weights that it names."""
        if plan is not None and not (plan.model is self.model and _same(plan.weights, frame.weights)):
            plan = None
        if self._weights is None or not _same(self._weights, frame.weights):
            self._weights, self._gains = frame.weights, None
            self._projections = plan.projections if plan else [self.model.project(each) for each in frame.weights]
        if not frame.continuous:
            return [self._capture(frame)]
        as_planned = plan and (plan.start, plan.symbols) == (frame.start, len(frame.samples))
        if plan and as_planned and plan.before is self.kalman.uncertainty:
            if plan.batch:
                return [self._batched(frame, plan.batch, frame.samples)]
            if plan.steps:
                return [self._planned(frame, plan)]
        if period := self.period(len(frame.weights), frame.block, frame.samples.shape[1]):
            return self._periods(frame, period)
        pilots, known = self.signal.of(frame)
        return [self._compiled(frame, pilots, known) or self._exact(frame, 0, pilots, known)[0]]

    def _compiled(self, frame: Frame, pilots: ComplexArray, known: BoolArray) -> StateEstimates | None:
        riccati, chains = self.kalman.riccati, frame.samples.shape[1]
        usual = len(frame.weights) > 1 and known.all() and not self.detector
        if not (self.compiled and usual and suits(self.model.fading.order, len(pilots), frame.block, chains)):
            return None
        own = [self._projections[index % len(frame.weights)] for index in range(len(pilots) // frame.block)]
        if any(len(each.gain) != chains for each in own):
            return None
        gains = np.array([each.gain for each in own])
        made = self.compiled.make_batch(riccati, self.kalman.uncertainty, frame.start, pilots, gains)
        combiners = np.array([np.eye(chains) if each.combiner is None else each.combiner.T for each in own])
        return made and self._batched(frame, made, multiply_by_block(frame.samples, combiners, frame.block))

    def _batched(self, frame: Frame, made: "Batch", white: ComplexArray) -> StateEstimates:
        states, energies = made.apply(self.kalman.forecast(frame.start - 1), white)
        self.kalman.state, self.kalman.uncertainty, block = states[-1], made.after, frame.block
        for index in range(len(states))[-self.observations.maxlen :] if self.observations.maxlen else ():
            weights, samples = frame.weights[index % len(frame.weights)], frame.samples[index * block :][:block]
            self.observations.append(Observation(frame.start + index * block, made.pilots[index], weights, samples))
        ends, spans = air_times(frame.start + block - 1, len(states), block), np.full(len(states), block)
        return StateEstimates(self.model, ends, spans, states, made.errors, energies, spans * made.gains.shape[1])

    def period(self, sets: int, block: int, chains: int) -> int | None:
        """Return the period after which such a schedule's gains repeat, if they can be cached."""
        period = cycle.cycle_period(sets * block, self.signal.period, HELD_PERIOD if sets == 1 else 1)
        return period if self.periodic and period and cycle.foldable(self.model, period, chains) else None

    def _rows(
        self, frame: Frame, first: int, count: int, rows: list[tuple[ComplexArray, float, float, int]]
    ) -> StateEstimates:
        edges = np.append(np.arange(first, first + count, frame.block, dtype=np.int64), first + count)
        states, errors, energy, dimensions = (np.array(column) for column in zip(*rows, strict=True))
        return StateEstimates(
            self.model, frame.start + edges[1:] - 1, np.diff(edges), states, errors, energy, dimensions
        )

    def _planned(self, frame: Frame, plan: Plan) -> StateEstimates:
        assert plan.after is not None
        rows = []
        pilots = self.signal.of(frame)[0] if self.observations.maxlen else None
        for index, (steps, projection, error) in enumerate(zip(plan.steps, plan.projections, plan.errors, strict=True)):
            block = slice(index * frame.block, (index + 1) * frame.block)
            white = projection.whiten(frame.samples[block])
            energy = self.kalman.apply(steps, white)
            rows.append((self.kalman.state, error, energy, white.size))
            if pilots is not None:
                seen = Observation(frame.start + block.start, pilots[block], frame.weights[index], frame.samples[block])
                self.observations.append(seen)
        self.kalman.uncertainty = plan.after
        return self._rows(frame, 0, len(frame.samples), rows)

    def _exact(
        self,
        frame: Frame,
        first: int,
        pilots: ComplexArray,
        known: BoolArray,
        turns: ComplexArray | None = None,
        shift: int = 0,
    ) -> tuple[StateEstimates, list[tuple[list[Step], Projection]]]:
        """Use as many symbols as there are pilots, from symbol `first` of the frame, which begins a block."""
        kalman, rows, blocks, all_known = self.kalman, [], [], bool(known.all())
        data: list[DataPiece] = []
        for offset in range(0, len(pilots), frame.block):
            count = min(frame.block, len(pilots) - offset)
            index = (first + offset) // frame.block % len(frame.weights)
            weights, projection = frame.weights[index], self._projections[index]
            energy, dimensions, error = 0.0, 0, None
            for low, high, is_known in [(0, count, True)] if all_known else runs(known[offset : offset + count]):
                start, part = frame.start + first + offset + low, slice(offset + low, offset + high)
                samples = frame.samples[first:][part]
                white = projection.whiten(samples)
                if not is_known:
                    own = (
                        np.full((high - low, self.model.users), self.signal.amplitude) if turns is None else turns[part]
                    )
                    data.append(DataPiece(start, weights, projection, white, own))
                    continue
                if frame.continuous:
                    self._detect(data, shift, finish=True)
                before = kalman.uncertainty
                gained, steps = kalman.update(start, pilots[part], projection, white)
                energy, dimensions = energy + gained, dimensions + white.size
                blocks.append((steps, projection))
                self.observations.append(Observation(start, pilots[part], weights, samples))
                # With held beams the end of a block is no special moment, so every symbol counts.
                if (
                    len(frame.weights) == 1 < len(frame.samples) / frame.block
                    and all_known
                    and before.time == start - 1
                ):
                    error = kalman.riccati.mean_error(before, steps)
            last = frame.start + first + offset + count - 1
            state = kalman.state if kalman.uncertainty.time == last else kalman.forecast(last)
            error = error or self.model.error(kalman.riccati.predict(kalman.uncertainty, last).matrix)
            rows.append((state, error, energy, dimensions))
        # A capture's data is equalised last, with all of its pilots behind the estimate.
        self._detect(data, shift, finish=not frame.continuous)
        return self._rows(frame, first, len(pilots), rows), blocks

    def _detect(self, data: list[DataPiece], shift: int, finish: bool) -> None:
        if self.detector is not None:
            for piece in data:
                self.detector.add(piece, shift, self.kalman)
            if finish:
                self.detector.stretches.finish()
        data.clear()

    def _capture(self, frame: Frame) -> StateEstimates:
        found = join(self.kalman, self.signal, frame, self._projections[0])
        pilots, known = self.signal.of(frame, found.shift)
        turns = self.signal.turns(frame, found.phases)
        return self._exact(frame, 0, pilots * found.phases[:, None], known, turns, found.shift)[0]

    def _periods(self, frame: Frame, period: int) -> list[StateEstimates]:
        """Go period by period with exact gains until they repeat, then do all the rest at once."""
        phase = (frame.start % (self.signal.period or 1), period)
        if phase != self._gains_phase:
            self._gains, self._gains_phase = None, phase
        results, first, total = [], 0, len(frame.samples)
        while first < total:
            before, count = self.kalman.uncertainty, min(period, total - first)
            unbroken = count == period and before.time == frame.start + first - 1
            if unbroken and self._gains and self._on_cycle(before.matrix, self._gains.covariance):
                count = (total - first) // period * period
                results.append(self._cached(self._gains, frame, first, count, period))
            else:
                estimates, blocks = self._exact(frame, first, *self.signal.expected(frame.start + first, count))
                results.append(estimates)
                after = self.kalman.uncertainty.matrix
                if (
                    unbroken
                    and not self._gains
                    and cycle.covariance_distance(self.model, before.matrix, after) < cycle.SETTLED
                ):
                    self._gains = cycle.PeriodicGains(
                        self.model, blocks, frame.samples.shape[1], after, estimates.errors
                    )
            first += count
        return results

    def _on_cycle(self, covariance: ComplexArray, periodic: ComplexArray) -> bool:
        return covariance is periodic or cycle.covariance_distance(self.model, covariance, periodic) < cycle.REJOINED

    def _cached(self, gains: cycle.PeriodicGains, frame: Frame, first: int, count: int, period: int) -> StateEstimates:
        periods = frame.samples[first : first + count].reshape(count // period, period, -1)
        flat = periods.reshape(len(periods), -1)
        states = gains.period_ends(self.kalman.state, flat)
        starts = np.concatenate([self.kalman.state[None], states[:-1]], dtype=states.dtype)
        energy, dimensions = gains.innovations(starts, periods)
        self.kalman.state = states[-1].astype(complex)
        self.kalman.uncertainty = Uncertainty(gains.covariance, frame.start + first + count - 1)
        self.cached_symbols += count
        self.observations.clear()
        span, errors, sizes = period, np.full(len(states), gains.errors.mean()), np.full(len(states), dimensions)
        if self._every_block:
            span, states, errors = frame.block, gains.block_ends(starts, flat), np.tile(gains.errors, len(periods))
            only_first = np.arange(len(gains.errors)) == 0
            energy, sizes = np.outer(energy, only_first).ravel(), np.outer(sizes, only_first).ravel()
        symbols = frame.start + first - 1 + np.arange(span, count + 1, span, dtype=np.int64)
        return StateEstimates(self.model, symbols, np.full(len(states), span), states, errors, energy, sizes)


def _same(first: ComplexArray, second: ComplexArray) -> bool:
    return first is second or np.array_equal(first, second)
