"""A kit as a radio that takes captures."""

from drivers.iq.capturing import Capture
from drivers.radios.adi.boards import KitSettings, ReceiveBoard
from drivers.radios.adi.connection import Connection
from drivers.radios.adi.transmitter import PilotTransmitter, TransmitSettings
from drivers.support.clock import Clock
from drivers.support.numerics import ComplexArray


class KitRadio:
    def __init__(
        self, settings: KitSettings, symbol_rate_hz: float, clock: Clock, transmit: TransmitSettings | None
    ) -> None:
        self.settings, self._symbol_rate_hz, self._clock = settings, symbol_rate_hz, clock
        self.mirrored = False  # both are measured by the start-up check
        self.counts_per_unit = 1.0
        name = f"the {settings.kit.name} at {settings.uri}"
        self._connection = Connection(name, lambda: ReceiveBoard(settings), settings.patience_s)
        try:
            self.transmitter = transmit and PilotTransmitter(transmit)
        except BaseException:
            self._connection.close()
            raise

    def wait(self, seconds: float) -> None:
        self._clock.sleep(seconds)

    def acquire(self, weights: ComplexArray, samples: int, idle: int = 0) -> Capture:
        self.wait(idle / self._symbol_rate_hz)
        duration_s = samples / self.settings.sample_rate_hz

        def take(board: ReceiveBoard) -> tuple[float, ComplexArray, bool]:
            if board.beamformer:
                board.beamformer.write(weights)
            board.drop_stale(samples)
            # The radios stamp nothing. The buffer is refilled as the stale one leaves, so that is the time.
            return self._clock.now_s() - duration_s, *board.read(samples)

        reconnections = self._connection.reconnections
        takes_s = 2 * duration_s + 2e-6 * samples  # the link carries a few million samples a second at best
        time_s, counts, overflow = self._connection.call(take, takes_s)
        if self._connection.reconnections != reconnections and self.transmitter and self.transmitter.started:
            self.transmitter.start()
            time_s, counts, overflow = self._connection.call(take, takes_s)
        clipped = bool(abs(counts.view(float)).max() >= self.settings.kit.full_scale - 1)
        scaled = (counts.conj() if self.mirrored else counts) / self.counts_per_unit
        return Capture(scaled, max(time_s, 0) * self._symbol_rate_hz, clipped, overflow)

    def close(self) -> None:
        try:
            if self.transmitter:
                self.transmitter.close()
        finally:
            self._connection.close()
