"""The simulated array where it gives soundings. No waveform is made: each subcarrier is worked out by itself."""

import numpy as np

from drivers.frontend import Capabilities, Frame, Schedule
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray, adjoint
from drivers.waveform.ofdm.srs import Srs
from drivers.waveform.subcarriers import as_taps, response_of
from drivers.world.scene import Scatter, World, colouring
from drivers.world.walk import Walk

_TIMING_JITTER = 0.01  # of a user's share of the delays, where soundings are not coherent


class SimulatedSoundings:
    """Noise has a power of 1 on each subcarrier of an element. Users who share an SRS symbol leak as they would."""

    def __init__(self, world: World, capabilities: Capabilities, srs: Srs | None, period: int) -> None:
        assert capabilities.subcarriers_hz is not None and capabilities.symbol_rate_hz
        self.capabilities, self._world, self._srs, self._period = capabilities, world, srs, period
        self.true_directions, self.true_interference = world.directions, world.interference
        self._offsets_hz, self._rate_hz = capabilities.subcarriers_hz, capabilities.symbol_rate_hz
        self._time = self._sequence = 0
        self._truth: list[ComplexArray] = []

    def _responses(self, group: Scatter, time: int) -> ComplexArray:
        assert group.fading is not None
        if isinstance(group.fading, Walk):
            return group.coupled(group.fading.responses(time).swapaxes(1, 2), time).swapaxes(1, 2)
        taps = group.channels(group.basis(time), group.fading.draw(time, 1))[0]
        return response_of(taps, self._offsets_hz / self._rate_hz)

    def _noise(self, combiner: ComplexArray, time: int, users: int) -> ComplexArray:
        world, count, chains = self._world, len(self._offsets_hz), combiner.shape[1]
        caught = adjoint(combiner.conj()) @ np.hstack([np.eye(len(combiner)), world.interference_factor(time)])
        covariance = caught @ adjoint(caught) + self.capabilities.chain_noise * np.eye(chains)
        noise = world.noise(users, count, chains) @ colouring(covariance)
        for group in (each for each in world.groups if each.fading is not None and each.pilots is None):
            arriving = self._responses(group, time) @ combiner * world.data(group.users, count, 1)
            noise += world.amplitude * arriving.sum(axis=0)
        return noise

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        world, start = self._world, self._time + -(-schedule.idle // self._period) * self._period
        if world.length is not None and start + schedule.symbols > world.length:
            raise EndOfStream(world.ending)
        weights = self.capabilities.limits.realise(schedule.weights[:1])
        combiner = weights[0].conj() * world.response[:, None]
        self._truth = [self._responses(group, start) for group in world.tracked]
        heard = np.concatenate(self._truth) @ (world.amplitude * combiner)
        if not self.capabilities.coherent:
            phases, delays = world.random.uniform(-1, 1, (2, len(heard), 1))
            delays_s = delays * _TIMING_JITTER * (self.capabilities.delay_span_s or 0)
            heard = heard * np.exp(2j * np.pi * (phases - delays_s * self._offsets_hz))[..., None]
        noise = self._noise(combiner, start, len(heard))
        heard = self._srs.separated(self._srs.mixed(heard) + noise) if self._srs else heard + noise
        self._time, self._sequence = start + self._period, self._sequence + 1
        return Frame(
            sequence=self._sequence - 1,
            start=start,
            samples=heard.reshape(schedule.symbols, -1).astype(np.complex64),
            weights=weights,
            block=schedule.block,
            continuous=False,
        )

    def true_channels(self, symbols: IntArray) -> list[ComplexArray]:
        return [
            as_taps((each * self._world.response).astype(np.complex64))[None].repeat(len(symbols), axis=0)
            for each in self._truth
        ]

    def close(self) -> None:
        self._truth = []
