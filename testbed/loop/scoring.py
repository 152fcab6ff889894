"""Scoring one group's estimates. Only here, and for payloads, does the truth enter."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from drivers.frontend import Capabilities, Frame
from drivers.support.numerics import ComplexArray, IntArray, RealArray, decibels
from testbed.estimation.estimates import Estimates
from testbed.estimation.presence import Presence
from testbed.loop.heldout import HeldOut
from testbed.loop.history import Binned, Sampled, Thinned
from testbed.loop.path_scoring import PathScorer
from testbed.loop.scores import by_row, squared_error
from testbed.loop.step import GroupStep, UserStep
from testbed.report.outcome import Curves

_ESTIMATES_BYTES = 1 << 28
_MOST_UNHEARD = 128
_RECENT_BLOCKS = 126
_SHOWN_BLOCKS, _SHOWN_CHAINS = 512, 8


class Scorer:
    def __init__(
        self,
        shape: tuple[int, int, int],
        block: int,
        max_estimates: int,
        capabilities: Capabilities,
        presence: Presence,
    ) -> None:
        self.presence, self.heldout = presence, HeldOut(shape[0], block)
        self._shape, self._block, self._capabilities = shape, block, capabilities
        self.newest: Estimates | None = None
        self._rows = max(min(max_estimates, _ESTIMATES_BYTES // (8 * int(np.prod(shape)))), 2)
        self.estimates = Thinned(self._rows, shape, block)
        self.truths: Thinned | None = None  # beside the estimates, and NaN where the world gave none
        self._newest_truth: ComplexArray | None = None
        self.paths: PathScorer | None = None
        self.beam_history: Thinned | None = None  # a few blocks from all over a run that has paths
        self.recent_beams: deque[tuple[int, ComplexArray]] = deque(maxlen=_RECENT_BLOCKS)
        self.user_errors = Thinned(self._rows, shape[:1], block, np.float32)  # predicted
        # The symbol, the prediction and the truth of some captures in which the tracker heard nothing.
        self._unheard = Sampled[tuple[int, ComplexArray, ComplexArray]](min(self._rows, _MOST_UNHEARD))
        self._sums, self._missed = Binned(8, block), Binned(2, block)
        self.tracked = self._unheard_symbols = 0

    def add(self, estimates: Estimates, truth: tuple[IntArray, ComplexArray] | None, align_phase: bool) -> None:
        tracked = self.tracked + np.cumsum(estimates.spans, dtype=np.int64)
        self.tracked, self.newest = int(tracked[-1]), estimates
        self.presence.note(estimates)
        measured, scored = np.zeros(len(tracked)), np.zeros(len(tracked))
        own = theirs = np.zeros(0, int)
        if truth is not None and truth[1].shape[1:] == estimates.channels.shape[1:]:
            _, own, theirs = np.intersect1d(estimates.symbols, truth[0], assume_unique=True, return_indices=True)
            measured[own], scored[own] = squared_error(estimates.channels[own], truth[1][theirs], align_phase), 1
            if self.truths is None:
                self.truths = self.estimates.blank_copy()
        if self.truths:
            true = np.full(estimates.channels.shape, np.nan, np.complex64)
            true[own] = truth[1][theirs] if truth is not None and len(own) else np.nan
            self.truths.add(tracked, estimates.symbols, true)
            self._newest_truth = true[-1] if scored[-1] else None
        spans = estimates.spans
        columns = (
            spans,
            spans * estimates.errors,
            spans * scored,
            spans * measured,
            estimates.innovation_dimensions,
            estimates.innovation_energy,
            spans,
            spans * estimates.high_error,
        )
        self._sums.add(tracked, estimates.symbols, np.stack(columns, axis=1))
        self.estimates.add(tracked, estimates.symbols, estimates.channels)
        # A tracker that predicts only the users' mean error has that for each.
        each = estimates.errors[:, None] if estimates.user_errors is None else estimates.user_errors
        self.user_errors.add(tracked, estimates.symbols, np.broadcast_to(each, estimates.channels.shape[:2]))
        if estimates.missed[1]:
            self._missed.add(tracked[-1:], estimates.symbols[-1:], np.array([estimates.missed]))

    def add_unheard(self, frame: Frame, both: Callable[[], tuple[ComplexArray, ComplexArray]]) -> None:
        """Note a capture without a signal, where the truth is known. `both` gives the prediction and the truth."""
        self._unheard_symbols += len(frame.samples)
        if self._unheard.wants_next():
            self._unheard.items.append((frame.end - 1, *both()))

    def against_truth(self, users: slice, snr: float, align_phase: bool) -> dict[str, np.ndarray]:
        """Return `by_row`'s figures over all the air time, in order, with each row's symbol and weight."""
        parts = []
        if self.truths and (known := np.isfinite((truths := self.truths.kept()[1])[:, 0, 0, 0])).any():
            (symbols, estimates), own = self.estimates.kept(), slice(None) if known.all() else known
            parts.append((symbols[own], estimates[own], truths[own], self.tracked))
        if parts and self._unheard.items:
            symbols, estimates, truths = map(np.array, zip(*self._unheard.items, strict=True))
            parts.append((symbols, estimates, truths, self._unheard_symbols))
        rows = [
            by_row(ours[:, users], true[:, users], snr, align_phase)
            | {"symbol": times, "weight": np.full(len(times), span / len(times))}
            for times, ours, true, span in parts
        ]
        joined = {name: np.concatenate([each[name] for each in rows]) for name in (rows[0] if rows else ())}
        return {name: values[np.argsort(joined["symbol"], kind="stable")] for name, values in joined.items()}

    def add_paths(self, estimates: Estimates, truth: tuple[IntArray, RealArray] | None) -> None:
        """Call it after `add`."""
        if estimates.paths is not None:
            self.paths = self.paths or PathScorer(
                self._capabilities, self._rows, self._block, estimates.paths.shape[1:]
            )
            self.paths.add(
                estimates, self.tracked - estimates.spans.sum() + np.cumsum(estimates.spans, dtype=np.int64), truth
            )

    def note_beams(self, frame: Frame) -> None:
        blocks = -(-len(frame.samples) // frame.block)
        weights = frame.weights
        if self.paths and self._capabilities.geometry and frame.pilot_found and not frame.by_hand:
            some = weights[0, :, :_SHOWN_CHAINS]
            self.beam_history = self.beam_history or Thinned(_SHOWN_BLOCKS, some.shape, frame.block)
            self.beam_history.add(np.array([self.tracked], np.int64), np.array([frame.start], np.int64), some[None])
        for index in range(max(blocks - _RECENT_BLOCKS, 0), blocks):
            self.recent_beams.append((frame.start + index * frame.block, weights[index % len(weights)]))

    def latest(self) -> GroupStep:
        weights, newest = self.recent_beams[-1][1].copy(), self.newest
        if newest is None:
            return GroupStep(
                -1,
                np.zeros(self._shape, complex),
                weights,
                np.inf,
                users=(UserStep(None, None, np.inf),) * self._shape[0],
            )
        channel = newest.channels[-1].astype(np.complex64)
        predicted_db = float(decibels(newest.errors[-1]))
        azimuths = self.paths.newest_azimuth_deg.tolist() if self.paths else [np.nan] * self._shape[0]
        errors = self.user_errors.kept()[1][-1].astype(float)
        powers = (np.sum(abs(channel) ** 2, axis=(1, 2), dtype=float) + errors).clip(1e-300, 1e300)
        states: Sequence[bool | None] = self.presence.found.tolist() if newest.users_found else (None,) * len(azimuths)
        users = tuple(
            UserStep(
                found,
                azimuth if found and np.isfinite(azimuth) else None,
                float(decibels(errors[user])),
                self.heldout.recent_db(slice(user, user + 1)),
                float(decibels(errors[user] / powers[user])),
            )
            for user, (found, azimuth) in enumerate(zip(states, azimuths, strict=True))
        )
        return GroupStep(
            int(newest.symbols[-1]),
            channel,
            weights,
            predicted_db,
            true_channel=self._newest_truth,
            found=all(states) if newest.users_found else None,
            azimuth_deg=users[0].azimuth_deg,
            predicted_high_db=float(decibels(newest.high_error)),
            users=users,
            heldout_nmse_db=self.heldout.recent_db(slice(None)),
            predicted_nmse_db=float(decibels(errors.sum() / powers.sum())),
        )

    def innovation_db(self) -> float | None:
        """Return how well the soundings after the first fifth were predicted. The very first never is."""
        sums = self._missed.filled()[1]
        missed, heard = sums[max(len(sums) // 5, 1) :].sum(axis=0)
        return float(decibels(missed / heard)) if heard else None

    def nis(self) -> float | None:
        dimensions, energy = self._sums.filled()[1][:, 4:6].sum(axis=0)
        return float(energy / dimensions) if dimensions else None

    def curves(self, bound: tuple[IntArray, RealArray] | None = None) -> Curves:
        symbols, sums = self._sums.filled()
        means = np.divide(sums[:, 1::2], sums[:, ::2], out=np.full((len(sums), 4), np.nan), where=sums[:, ::2] > 0)
        spans, bounds = sums[:, 0].astype(np.int64), np.full(len(sums), np.nan)
        if bound is not None:
            ends = np.append(0, bound[0])
            integral = np.append(0, np.cumsum(bound[1] * np.diff(ends)))
            bounds = np.diff(np.interp(np.append(0, np.cumsum(spans)), ends, integral)) / spans
        return Curves(symbols, spans, means[:, 0], means[:, 1], means[:, 2], bounds, means[:, 3])
