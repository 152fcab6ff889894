"""The simulated array on an unbroken stream of symbols."""

from collections.abc import Callable

import numpy as np

from drivers.array.weights import multiply_by_block
from drivers.frontend import Capabilities, Frame, Schedule
from drivers.radios.simulator.converter import Converter
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray, adjoint, air_times
from drivers.waveform.pilots import delay_line
from drivers.world.fading import Knots, Knotted
from drivers.world.scene import Scatter, World, colouring

_Drawn = tuple[int, int, Callable[[IntArray], ComplexArray]]  # a stretch's start and symbols, and its channel
_STRETCH = 1024  # symbols drawn at once: few enough to stay in the cache and to follow a changing scene


class SimulatedFrontEnd:
    """Works on each tap's few coefficients, never on the elements' samples, so a large array costs little."""

    def __init__(self, world: World, capabilities: Capabilities, converter: Converter) -> None:
        self.capabilities = capabilities
        self._world, self._converter = world, converter
        self.true_directions, self.true_interference = world.directions, world.interference
        self._time = self._sequence = 0
        self._drawn: dict[Scatter, list[_Drawn]] = {}
        self._data_tails = {group: world.data(group.taps - 1, group.users) for group in world.groups}
        self._turns: ComplexArray | None = None  # of the oscillators in the stretch that is being drawn
        self._asked: ComplexArray | None = None
        self._through: dict[object, tuple[ComplexArray, ComplexArray]] = {}

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        start, block = self._time + schedule.idle, schedule.block
        end = start + schedule.symbols
        if self._world.length is not None:
            end = min(end, self._world.length)
            if end <= start:
                raise EndOfStream(self._world.ending)
        if self._asked is None or not np.array_equal(schedule.weights, self._asked):
            self._asked = schedule.weights.copy()
            self._applied = self.capabilities.limits.realise(self._asked)
            self._combiner = self._applied.conj() * self._world.response[:, None]
            self._through.clear()
        self._drawn = {group: [] for group in self._world.tracked}
        step = block * max(1, _STRETCH // block)
        parts = [
            self._receive(time, min(step, end - time), block, (time - start) // block)
            for time in range(start, end, step)
        ]
        samples, clipped = self._converter.digitise(np.concatenate(parts))
        self._time, self._sequence = end, self._sequence + 1
        return Frame(
            sequence=self._sequence - 1,
            start=start,
            samples=samples.astype(np.complex64),
            weights=self._applied,
            block=block,
            clipped=clipped,
        )

    def _receive(self, time: int, count: int, block: int, first_block: int) -> ComplexArray:
        world = self._world
        noise = world.noise(count, self._combiner.shape[2])
        samples = multiply_by_block(noise, self._noise_colouring(world.interference_factor(time)), block, first_block)
        for group in world.groups:
            if group.fading is None:
                continue
            self._turns = None if group.oscillators is None else np.exp(1j * group.oscillators.draw(time, count))
            if isinstance(group.fading, Knotted) and not group.bends_basis:
                samples += self._from_knots(group, group.fading.knots(time, count), time, count, block, first_block)
            else:
                samples += self._from_basis(group, group.fading.draw(time, count), time, block, first_block)
        return samples

    def _sent(self, group: Scatter, time: int, count: int) -> ComplexArray:
        if group.pilots is not None:
            sent = group.pilots.delayed(time, count, group.taps)
            return sent if self._turns is None else sent * self._turns[:, :, None]
        symbols = np.concatenate([self._data_tails[group], self._world.data(count, group.users)])
        self._data_tails[group] = symbols[count:]
        return delay_line(symbols, group.taps)

    def _keep_truth(self, group: Scatter, time: int, count: int, at: Callable[[IntArray], ComplexArray]) -> None:
        """On a stream the transmitter's phase is part of the channel."""
        turns = self._turns

        def turned(symbols: IntArray) -> ComplexArray:
            return at(symbols) if turns is None else at(symbols) * turns[symbols - time, :, None, None]

        if group in self._drawn:
            self._drawn[group].append((time, count, turned))

    def _from_basis(
        self, group: Scatter, coefficients: ComplexArray, time: int, block: int, first_block: int
    ) -> ComplexArray:
        basis, count = group.basis(time), len(coefficients)
        self._keep_truth(group, time, count, lambda symbols: group.channels(basis, coefficients[symbols - time]))
        arriving = np.einsum("tkr,tkr->tr", coefficients, self._sent(group, time, count)[:, :, group.tap_of])
        if group not in self._through or self._through[group][0] is not basis:
            self._through[group] = basis, self._world.amplitude * basis.T @ self._combiner
        return multiply_by_block(arriving, self._through[group][1], block, first_block)

    def _from_knots(
        self, group: Scatter, knots: Knots, time: int, count: int, block: int, first_block: int
    ) -> ComplexArray:
        """Only each block's few knots pass through its beams; the straight lines are drawn behind them."""
        gain, shape = group.gain(time), (group.users, group.taps, self.capabilities.elements)
        self._keep_truth(group, time, count, lambda symbols: gain * knots.at(symbols).reshape(-1, *shape))
        (before, share), blocks = knots.places(air_times(time, count)), np.arange(count) // block
        firsts = before[::block]
        before = before - firsts[blocks]
        used = np.minimum(firsts[:, None] + np.arange(before.max() + 2), len(knots.values) - 1)
        combiners = self._combiner[(first_block + np.arange(len(firsts))) % len(self._combiner)]
        seen = (knots.values[used].reshape(len(used), -1, shape[2]) @ combiners).reshape(
            used.size, -1, combiners.shape[2]
        )
        rows = blocks * used.shape[1] + before
        early, late = seen.take(rows, axis=0), seen.take(rows + 1, axis=0)
        sent = gain * self._world.amplitude * self._sent(group, time, count).reshape(count, -1)
        return np.einsum("tk,tkd->td", sent, early + share[:, None, None] * (late - early))

    def _noise_colouring(self, interference: ComplexArray) -> ComplexArray:
        if "noise" not in self._through or self._through["noise"][0] is not interference:
            beams = self._combiner.conj()
            flat = beams.swapaxes(1, 2).reshape(-1, beams.shape[1])  # one large product is faster than many small
            caught = (flat @ interference.conj()).reshape(len(beams), beams.shape[2], -1).swapaxes(1, 2)
            after = self._converter.noise * np.eye(beams.shape[2])
            self._through["noise"] = interference, colouring(adjoint(beams) @ beams + adjoint(caught) @ caught + after)
        return self._through["noise"][1]

    def true_channels(self, symbols: IntArray) -> list[ComplexArray]:
        """Return each tracked group's channels at air times within the last frame."""
        return [
            np.concatenate([at(symbols[(symbols >= time) & (symbols < time + count)]) for time, count, at in stretches])
            * self._world.response
            for stretches in self._drawn.values()
        ]

    def close(self) -> None:
        self._drawn = {}
