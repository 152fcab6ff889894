"""The tracker's model of how a channel moves, and fitting it by likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from drivers.support.errors import InputError
from drivers.support.numerics import RealArray


@dataclass(frozen=True)
class GaussMarkovFading:
    """h(t) = α h(t − 1) + √(1 − α²) b(t): the paper's model."""

    alpha: float
    order = 1

    def __post_init__(self) -> None:
        if not 0 < self.alpha <= 1:
            raise InputError(f"alpha must be in (0, 1], not {self.alpha}.")

    @property
    def coherence_symbols(self) -> float:
        return -1 / math.log(self.alpha) if self.alpha < 1 else math.inf

    def over(self, symbols: int) -> tuple[RealArray, RealArray]:
        """Return the transition and the covariance of what is new after `symbols`, for a state of covariance I."""
        exponent = symbols * math.log(self.alpha)
        return np.array([[math.exp(exponent)]]), np.array([[-math.expm1(2 * exponent)]])


@dataclass(frozen=True)
class SmoothFading:
    """h″ + 2ζω h′ + ω² h = white noise, with ω = 2π · doppler (cycles a symbol) and ζ = damping.

    The state is (h, h′/ω), whose covariance is the identity.
    """

    doppler: float
    damping: float = 0.5
    order = 2

    def __post_init__(self) -> None:
        if not (0 < self.doppler <= 0.5 and 0 < self.damping <= 100):
            raise InputError(
                f"doppler must be in (0, 0.5] and damping in (0, 100], not {self.doppler}, {self.damping}."
            )

    @property
    def coherence_symbols(self) -> float:
        return max(2.0, 2 * self.damping) / (2 * np.pi * self.doppler)

    def over(self, symbols: int) -> tuple[RealArray, RealArray]:
        """Return the transition and the covariance of what is new after `symbols`."""
        angle = 2 * np.pi * self.doppler * symbols
        drift = np.array([[0, 1], [-1, -2 * self.damping]]) * angle
        transition = expm(drift)
        if angle * max(1, self.damping) > 0.5:
            return transition, np.eye(2) - transition @ transition.T
        # I − F Fᵀ cancels to nothing over short times; Van Loan's integral does not.
        joint = expm(np.block([[-drift, np.diag([0, 4 * self.damping * angle])], [np.zeros((2, 2)), drift.T]]))
        new = transition @ joint[:2, 2:]
        return transition, (new + new.T) / 2


Fading = GaussMarkovFading | SmoothFading


def fit_fading(log_likelihood: Callable[[Fading], float], start: Fading) -> Fading:
    """Return the model of `start`'s kind under which the filter's innovations are likeliest.

    The correlation at lag one will not do: real channels are smooth, and it makes them look nearly frozen.
    """

    # Where the samples cannot tell slow from frozen, lean to the faster: a filter that trusts too much never recovers.
    def leaning(model: Callable[[float], Fading]) -> Callable[[float], float]:
        return lambda decades: log_likelihood(model(decades)) + decades * math.log(10)

    if isinstance(start, GaussMarkovFading):

        def markov(decades: float) -> Fading:
            return GaussMarkovFading(math.exp(-(10**decades)))

        guess = -math.log10(min(start.coherence_symbols, 1e9))
        return markov(_climb(leaning(markov), guess, 0.4, -11, 0))

    doppler = 10 ** _climb(
        leaning(lambda decades: SmoothFading(10**decades, start.damping)), math.log10(start.doppler), 0.2, -10, -1
    )

    # The samples mostly tell the driving noise, 4ζω³, so the damping is searched along that ridge.
    def along_ridge(decades: float) -> Fading:
        return SmoothFading(min(doppler * (start.damping / 10**decades) ** (1 / 3), 0.5), 10**decades)

    return along_ridge(
        _climb(lambda decades: log_likelihood(along_ridge(decades)), math.log10(start.damping), 0.6, -2, 1)
    )


def _climb(score: Callable[[float], float], start: float, step: float, low: float, high: float) -> float:
    """Walk uphill in even steps and refine by a parabola: few evaluations, since each one runs the filter."""
    scores: dict[int, float] = {}

    def at(index: int) -> float:
        if index not in scores:
            place = start + index * step
            scores[index] = score(place) if low <= place <= high else -math.inf
        return scores[index]

    start, best = min(max(start, low), high), 0
    while (better := max((best, best - 1, best + 1), key=at)) != best:
        best = better
    left, middle, right = at(best - 1), at(best), at(best + 1)
    curvature = left - 2 * middle + right
    return start + step * (best + ((left - right) / (2 * curvature) if -math.inf < curvature < 0 else 0))
