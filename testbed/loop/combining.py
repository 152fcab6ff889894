"""Each tracked user's signal, beamformed with its estimated channel."""

from collections.abc import Callable

import numpy as np

from drivers.frontend import Capabilities, Frame
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, adjoint
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilot_fit import fit_pilots
from testbed.loop.scoreboard import Member
from testbed.loop.watching import Used, Watcher

_MEMORY = 8192  # symbols over which digitised elements' interference is averaged


class _GroupCombiner:
    """w ∝ R⁻¹ĥ with ‖w‖ = 1, for the user's strongest tap. R is all that the user's own pilot leaves unexplained."""

    def __init__(self, member: Member) -> None:
        self._member, (users, taps, elements) = member, member.group.estimator.shape
        self._signal = KnownSignal(member.group.pilots, taps, 1.0)
        self._channels = np.zeros((users, elements), complex)
        self._residuals: ComplexArray | float = 0.0

    def _channels_at(self, symbol: int, continuous: bool) -> ComplexArray:
        if newest := self._member.scorer.newest:
            rows = newest.channels[min(int(np.searchsorted(newest.symbols, symbol)), len(newest.symbols) - 1)]
            rows = rows[np.arange(len(rows)), np.sum(abs(rows) ** 2, axis=2).argmax(axis=1)]
            # A capture's estimate has a phase of its own, which must not put steps into the signal.
            turns = 1 if continuous else np.exp(1j * np.angle(np.vecdot(rows, self._channels)))[:, None]
            self._channels = rows * turns
        return self._channels

    def combine(self, frame: Frame) -> ComplexArray:
        """Return (samples, users)."""
        chains, digital = self._member.group.chains, frame.elements is not None
        samples = (frame.samples[:, chains] if frame.elements is None else frame.elements).astype(complex)
        regressors, known = self._signal.of(self._member.frame or frame)
        outputs = []
        for index, first in enumerate(range(0, len(samples), frame.block)):
            own = slice(first, first + frame.block)
            channels = self._channels_at(frame.start + first, frame.continuous)
            if not digital:
                channels = channels @ frame.weights[index % len(frame.weights)][:, chains].conj()
            heard, sent = samples[own][known[own]], regressors[own][known[own]]
            kept = np.exp(-len(heard) / _MEMORY) if digital else 0
            residuals = self._residuals = kept * self._residuals + fit_pilots(sent.swapaxes(0, 1), heard).residuals
            loading = 1e-6 * np.einsum("kii->k", residuals).real[:, None, None] + 1e-30
            weights = np.linalg.solve(residuals + loading * np.eye(heard.shape[1]), channels[..., None])[..., 0]
            weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300
            outputs.append((samples[own] if frame.raw is None else frame.raw) @ adjoint(weights))
        return np.concatenate(outputs)


class Combiner(Watcher):
    """Gives its sinks each frame and the users' signals in it, (samples, users of all groups)."""

    def __init__(self, members: list[Member], capabilities: Capabilities) -> None:
        require(not members[0].group.sounder.gives_responses, "Soundings hold no signal to combine. Leave that out.")
        self._groups = [_GroupCombiner(member) for member in members]
        self.sinks: list[Callable[[Frame, ComplexArray], None]] = []
        self.samples_per_symbol = capabilities.samples_per_symbol if capabilities.digital else 1.0

    def used(self, used: Used) -> None:
        signals = np.concatenate([group.combine(used.frame) for group in self._groups], axis=1).astype(np.complex64)
        for sink in self.sinks:
            sink(used.frame, signals)
