"""Periodic gains: under a repeating schedule a whole period is ĥ ← A ĥ + B y, one matrix product for many periods."""

import math

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from testbed.estimation.projection import Projection
from testbed.estimation.tracking.kalman import Step, advance
from testbed.estimation.tracking.model import ChannelModel

SETTLED = 1e-6  # change of the covariance over a period, relative to the error
REJOINED = 1e-4  # its distance from the periodic one, after a disturbance
LONGEST_PERIOD = 1 << 15
_LARGEST_FOLD = 1 << 25  # entries of B


def cycle_period(block: int, pilot_period: int | None, least_symbols: int) -> int | None:
    """Return a common multiple of the block and the pilots that is `least_symbols` long if it can be."""
    if pilot_period is None or (common := math.lcm(block, pilot_period)) > LONGEST_PERIOD:
        return None
    return common * min(-(-least_symbols // common), LONGEST_PERIOD // common)


def foldable(model: ChannelModel, period: int, chains: int) -> bool:
    return model.size * model.fading.order * period * chains <= _LARGEST_FOLD


def covariance_distance(model: ChannelModel, first: ComplexArray, second: ComplexArray) -> float:
    """Return the norm of the difference at the elements, relative to the error."""
    scale = np.sqrt(model.powers)
    difference = (first - second)[: model.size, : model.size] * np.outer(scale, scale)
    return float(np.linalg.norm(difference)) / (model.users * model.error(second))


def _single(matrix: ComplexArray) -> ComplexArray:
    # Entries that would make subnormal products are worth nothing, and slow the processor a hundredfold.
    return np.ascontiguousarray(np.where(abs(matrix) > 1e-15 * abs(matrix).max(), matrix, 0), np.complex64)


class PeriodicGains:
    """One settled period, folded. States and samples are rows, in single precision."""

    def __init__(
        self,
        model: ChannelModel,
        blocks: list[tuple[list[Step], Projection]],
        chains: int,
        covariance: ComplexArray,
        errors: RealArray,
    ) -> None:
        self.covariance, self.errors = covariance, errors
        size = len(covariance)
        maps = [
            _compose([_linear_map(step, projection, chains) for step in steps], size) for steps, projection in blocks
        ]
        carry, feed = _compose(maps, size)
        self._blocks = [(_single(each.T), _single(fed.T)) for each, fed in maps]
        self._feed, self._expand = (_single(each.T) for each in _factored(feed, model))
        self._carry, self._carries = carry, [_single(carry.T)]
        self._first_step, self._first_projection = blocks[0][0][0], blocks[0][1]

    def period_ends(self, state: ComplexArray, periods: ComplexArray) -> ComplexArray:
        """Return the state after each of the periods (count, symbols × chains)."""
        states = periods @ self._feed @ self._expand
        states[0] += state.astype(np.complex64) @ self._carries[0]
        # A prefix scan: log₂(count) matrix products in place of a product for each period.
        for level in range((len(states) - 1).bit_length()):
            if level == len(self._carries):
                self._carry = self._carry @ self._carry
                self._carries.append(_single(np.where(abs(self._carry) > 1e-12, self._carry, 0).T))
            states[1 << level :] += states[: -(1 << level)] @ self._carries[level]
        return states

    def block_ends(self, starts: ComplexArray, periods: ComplexArray) -> ComplexArray:
        """Return the state after every block, given the state before each period."""
        states = np.empty((len(periods), len(self._blocks), starts.shape[1]), np.complex64)
        first = 0
        for index, (carry, feed) in enumerate(self._blocks):
            starts = states[:, index] = starts @ carry + periods[:, first : first + len(feed)] @ feed
            first += len(feed)
        return states.reshape(-1, states.shape[2])

    def innovations(self, starts: ComplexArray, periods: ComplexArray) -> tuple[RealArray, int]:
        """Return the innovations' energy in the first step of each period, and its dimensions."""
        step = self._first_step
        observed = self._first_projection.whiten(periods[:, : step.symbols])
        if step.correlator is not None:
            observed = step.correlator @ observed
        white = (observed.reshape(len(starts), -1) - starts @ step.observation.T) @ step.whitening.T
        return np.square(white.view(float)).sum(axis=1), white.shape[1]


def _factored(feed: ComplexArray, model: ChannelModel) -> tuple[ComplexArray, ComplexArray]:
    """Return thin F and E with B ≈ E F, without what would move the channel by less than single precision does."""
    scale = np.tile(np.sqrt(model.powers), model.fading.order)[:, None]
    at_elements = feed * scale
    values, vectors = np.linalg.eigh(at_elements @ adjoint(at_elements))
    kept = vectors[:, values >= 1e-12 * values[-1]]
    return adjoint(kept) @ at_elements, kept / scale


def _linear_map(step: Step, projection: Projection, chains: int) -> tuple[ComplexArray, ComplexArray]:
    size, outputs = step.observation.shape[1], len(projection.gain)
    gain = adjoint(step.gain) @ step.whitening
    feed = gain.reshape(size, -1, outputs)
    if projection.combiner is not None:
        feed = feed @ projection.combiner
    if step.correlator is not None:
        feed = step.correlator.T @ feed
    carry = advance(step.transition, np.eye(size, dtype=complex)) - gain @ step.observation
    return carry, feed.reshape(size, step.symbols * chains)


def _compose(maps: list[tuple[ComplexArray, ComplexArray]], size: int) -> tuple[ComplexArray, ComplexArray]:
    later, feeds = np.eye(size, dtype=complex), []
    for carry, feed in reversed(maps):
        feeds.append(later @ feed)
        later = later @ carry
    return later, np.concatenate(feeds[::-1], axis=1)
