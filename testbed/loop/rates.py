"""What the estimates are worth to all tracked users at once, on the uplink and the downlink.

docs/comparing.md gives the formulas. Channels are (users, taps, elements), one for each group.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from drivers.frontend import Capabilities
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint, decibels, whitener
from drivers.world.truth import Truth
from testbed.estimation.data_beams import data_beams
from testbed.estimation.sounders import Sounder
from testbed.loop.history import Sampled, steady_part
from testbed.loop.scores import spectral_efficiency, squared_error

_MOST_MOMENTS, _MOST_BYTES = 64, 1 << 23


def _responses(groups: list[ComplexArray], sounders: list[Sounder]) -> ComplexArray:
    """Return all users' frequency responses, (bins, users, elements)."""
    bins = max(each.shape[1] * each.bins_a_row for each in sounders)
    return np.concatenate([np.fft.fft(each.astype(complex), bins, axis=1) for each in groups]).swapaxes(0, 1)


class _Moment(NamedTuple):
    symbol: int
    channels: list[ComplexArray]
    truths: list[ComplexArray]
    interference: ComplexArray


class _Forecast(NamedTuple):
    symbol: int  # that it is for
    predicted: list[ComplexArray]
    held: list[ComplexArray]
    truths: list[ComplexArray]  # empty until that time has come


def _weights(symbols: list[int], is_settled: Callable[[IntArray], BoolArray]) -> RealArray:
    """Frames differ in length, so each steady moment counts for the time since the one before."""
    spans = np.diff(symbols).clip(1) if len(symbols) > 1 else np.ones(1)
    spans = np.append(spans[0], spans)[: len(symbols)]
    late = spans * steady_part(spans, is_settled(np.array(symbols)))
    return late / late.sum()


class Rates:
    """Keeps some moments from all over a run, and scores them at its end. `capabilities` has all tracked chains."""

    def __init__(
        self, capabilities: Capabilities, sounders: list[Sounder], is_settled: Callable[[IntArray], BoolArray]
    ) -> None:
        self._is_settled = is_settled
        self._sounders, values = sounders, sum(int(np.prod(each.shape)) for each in sounders)
        self._capabilities, self._snr = capabilities, capabilities.pilot_amplitude**2
        cap = int(np.clip(_MOST_BYTES // (16 * values), 8, _MOST_MOMENTS))
        self._moments, self._forecasts = Sampled[_Moment](cap), Sampled[_Forecast](4 * cap)
        self._waiting: deque[_Forecast] = deque()
        self._before: tuple[IntArray, list[ComplexArray]] | None = None

    def note(self, symbol: int, channels: list[ComplexArray], truth: Truth) -> None:
        if truth.interference is not None and truth.symbols[-1] == symbol and self._moments.wants_next():
            kept = [each.astype(np.complex64) for each in channels], [each[-1].copy() for each in truth.channels]
            self._moments.items.append(_Moment(symbol, *kept, truth.interference))

    def wants_forecast(self) -> bool:
        return self._forecasts.wants_next()

    def forecast(self, symbol: int, predicted: list[ComplexArray], held: list[ComplexArray]) -> None:
        first, second = ([each.astype(np.complex64) for each in own] for own in (predicted, held))
        self._waiting.append(_Forecast(symbol, first, second, []))
        self._forecasts.items.append(self._waiting[-1])

    def verify(self, truth: Truth) -> None:
        """Give each forecast whose time has come the truth then, between the two nearest that are known."""
        before, self._before = self._before, (truth.symbols[-1:], [each[-1:] for each in truth.channels])
        while self._waiting and self._waiting[0].symbol <= truth.symbols[-1]:
            forecast, (earlier, channels) = self._waiting.popleft(), before or self._before
            symbols = np.append(earlier, truth.symbols)
            place = float(np.interp(forecast.symbol, symbols, np.arange(len(symbols))))
            row = min(int(place), len(symbols) - 2)
            for pair in (np.concatenate(each)[row : row + 2] for each in zip(channels, truth.channels, strict=True)):
                forecast.truths.append(pair[0] + (place - row) * (pair[1] - pair[0]))

    def _rates(
        self, ours: list[ComplexArray], true: list[ComplexArray], factor: ComplexArray | None
    ) -> tuple[RealArray, ComplexArray]:
        """Return each user's bits a symbol, and the beams. Without interference it is the downlink."""
        capabilities = self._capabilities
        estimate, truth = (_responses(each, self._sounders) for each in (ours, true))
        others = np.zeros((capabilities.elements, 1)) if factor is None else factor.astype(complex)
        beams = data_beams(estimate.swapaxes(0, 1), capabilities, others)
        caught, after = (
            adjoint(beams) @ others,
            capabilities.chain_noise * (factor is not None) * np.eye(beams.shape[1]),
        )
        white = (whitener(adjoint(beams) @ beams + caught @ adjoint(caught) + after) @ adjoint(beams)).T
        seen = ((each @ white)[:, :, None] for each in (estimate, truth))
        return spectral_efficiency(next(seen), next(seen), self._snr, downlink=factor is None).mean(axis=0), beams

    def uplink(self) -> tuple[dict[str, Any], RealArray | None, list[dict[str, Any]]]:
        """Return the summary's fields, each user's SINR, and each group's arrays."""
        if not (moments := self._moments.items):
            return dict.fromkeys(("sinr_db", "sum_rate", "known_sum_rate")), None, []
        ours, beams = zip(
            *(self._rates(each.channels, each.truths, each.interference) for each in moments), strict=True
        )
        known = [self._rates(each.truths, each.truths, each.interference)[0] for each in moments]
        weights = _weights([each.symbol for each in moments], self._is_settled)
        rates, rank = weights @ np.array(ours), max(each.interference.shape[1] for each in moments)
        fields = {
            "sinr_db": decibels(2 ** rates.mean() - 1),
            "sum_rate": rates.sum(),
            "known_sum_rate": np.sum(weights @ np.array(known)),
        }
        arrays = self._by_group(moments, rate_channel="channels", rate_true_channel="truths")
        factors = [np.pad(each.interference, ((0, 0), (0, rank - each.interference.shape[1]))) for each in moments]
        arrays[0] |= {
            "rate_symbol": np.array([each.symbol for each in moments]),
            "rate_interference": np.array(factors),
        }
        arrays[0] |= {"rate_beams": np.array(beams, np.complex64), "pilot_amplitude": np.array(self._snr**0.5)}
        return {name: float(value) for name, value in fields.items()}, decibels(2**rates - 1), arrays

    def downlink(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        names = "ahead_nmse_db", "downlink_sum_rate", "held_nmse_db", "held_downlink_sum_rate"
        if not (forecasts := [each for each in self._forecasts.items if each.truths]):
            return dict.fromkeys(names), []
        weights, values = _weights([each.symbol for each in forecasts], self._is_settled), []
        late, weights = [each for each, weight in zip(forecasts, weights, strict=True) if weight], weights[weights > 0]
        power = weights @ [sum(np.sum(abs(truth) ** 2, dtype=float) for truth in each.truths) for each in late]
        for kind in ("predicted", "held"):
            pairs = [(getattr(each, kind), each.truths) for each in late]
            error = weights @ [sum(map(self._error, self._sounders, *pair)) for pair in pairs]
            values += [
                decibels(error / max(power, 1e-300)),
                weights @ [self._rates(*pair, None)[0].sum() for pair in pairs],
            ]
        arrays = self._by_group(forecasts, ahead_channel="predicted", held_channel="held", ahead_true_channel="truths")
        arrays[0]["ahead_symbol"] = np.array([each.symbol for each in forecasts])
        return dict(zip(names, map(float, values), strict=True)), arrays

    def _error(self, sounder: Sounder, estimate: ComplexArray, truth: ComplexArray) -> float:
        capabilities = self._capabilities
        turned = sounder.turned_onto(estimate[None], truth[None])
        return len(truth) * float(squared_error(estimate[None], turned, not capabilities.keeps_phase)[0])

    @staticmethod
    def _by_group(items: list[Any], **fields: str) -> list[dict[str, Any]]:
        groups = range(len(items[0].truths))
        return [
            {name: np.array([getattr(each, field)[group] for each in items]) for name, field in fields.items()}
            for group in groups
        ]
