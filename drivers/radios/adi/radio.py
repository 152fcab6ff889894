"""A kit as a radio that takes captures."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from drivers.iq.capturing import Capture
from drivers.iq.dc import DcBlocker
from drivers.radios.adi.boards import KitSettings, ReceiveBoard
from drivers.radios.adi.connection import Connection
from drivers.radios.adi.gates import Gates
from drivers.radios.adi.leak import Leak
from drivers.radios.adi.switches import Switches
from drivers.radios.adi.transmitter import PilotTransmitter, TransmitSettings
from drivers.support.clock import Clock
from drivers.support.errors import InputError, TestbedError
from drivers.support.numerics import ComplexArray


class KitRadio:
    def __init__(
        self,
        settings: KitSettings,
        symbol_rate_hz: float,
        clock: Clock,
        transmit: TransmitSettings | None,
        pause: Callable[[float], None] | None = None,
    ) -> None:
        """`pause` stands for an emulated host's slowness. It is told how long the reads that are thrown away take."""
        self._pause, self._switches, self._dc = pause, Switches(Gates(settings.driver == "xband")), DcBlocker()
        self.settings, self._symbol_rate_hz, self._clock = settings, symbol_rate_hz, clock
        # The start-up check measures these.
        self.mirrored, self.counts_per_unit, self.stale_reads, self.watches_overflow = False, 1.0, 1, True
        self.leak: Leak | None = None
        self._origin_s = 0.0
        name = f"the {settings.kit.name} at {settings.uri}"
        self._connection = Connection(name, lambda: ReceiveBoard(self.settings, self._switches), settings.patience_s)
        self.chips_guessed, self.chip_sync = self._connection.call(lambda board: (board.chips_guessed, board.chip_sync))
        try:
            self.transmitter: PilotTransmitter | None = PilotTransmitter(transmit) if transmit else None
        except BaseException:
            self._let_go()
            raise

    def wait(self, seconds: float) -> None:
        self._clock.sleep(seconds)

    def restart_clock(self) -> None:
        """Count the captures' times from now."""
        self._origin_s = self._clock.now_s()

    def retune(self, carrier_hz: float, rate_hz: float, keep_if: bool) -> None:
        """Raises InputError where the kit does not reach."""
        kit = replace(self.settings.kit, carrier_hz=carrier_hz).tuned(if_is_given=keep_if)
        self.settings = replace(self.settings, kit=kit, carrier_hz=carrier_hz, sample_rate_hz=rate_hz)
        self._connection.call(lambda board: board.retune(self.settings), takes_s=1.0)

    def acquire(self, weights: ComplexArray, samples: int, idle: int = 0, at_once: bool = False) -> Capture:
        """`at_once` leaves out an emulated host's dead time, which would use up a walk."""
        self.wait(idle / self._symbol_rate_hz)
        duration_s = samples / self.settings.sample_rate_hz

        def take(board: ReceiveBoard) -> tuple[float, ComplexArray, bool]:
            if board.beamformer:
                board.beamformer.write(weights)
            board.drop_stale(samples, self.stale_reads)
            if board.chip_sync != self.chip_sync:
                raise InputError("The FMComms5 was restarted or retuned, which moved the phase between its chips.")
            # The radios stamp nothing. With one buffer, a capture begins when it is asked for.
            return self._clock.now_s(), *board.read(samples, self.watches_overflow)

        if self._pause and not at_once:
            self._pause(self.stale_reads * duration_s)
        reconnections = self._connection.reconnections
        takes_s = (1 + self.stale_reads) * (
            duration_s + 1e-6 * samples
        )  # the link carries a few million samples a second at best
        time_s, counts, overflow = self._connection.call(take, takes_s)
        sender = self.transmitter
        if self._connection.reconnections != reconnections and sender and sender.started and not sender.muted:
            sender.start()
            time_s, counts, overflow = self._connection.call(take, takes_s)
        clipped = bool(abs(counts.view(float)).max() >= self.settings.kit.full_scale - 1)
        counts = self._dc.remove(counts.T).T[self.settings.channel_order or slice(None)]
        counts = self.leak.removed(counts) if self.leak else counts
        scaled = (counts.conj() if self.mirrored else counts) / self.counts_per_unit
        return Capture(scaled, max(time_s - self._origin_s, 0) * self._symbol_rate_hz, clipped, overflow)

    def measure_leak(self, all_off: ComplexArray, samples: int) -> None:
        """From here on, take the kit's own transmitter out of every capture."""
        if self.transmitter and self.settings.transmit_output:
            self.leak = None
            quiet = self.acquire(all_off, samples).samples * self.counts_per_unit
            self.leak = Leak.measured(quiet.conj() if self.mirrored else quiet, self.transmitter.period)

    def close(self) -> None:
        try:
            if self.transmitter:
                self.transmitter.close()
        finally:
            self._let_go()

    def _let_go(self) -> None:
        if self._connection.connected:
            with suppress(TestbedError):
                self._connection.call(ReceiveBoard.put_back, takes_s=1.0, patience_s=0.5)
        self._connection.close()
