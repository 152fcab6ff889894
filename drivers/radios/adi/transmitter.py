"""The pilot transmitter: a cyclic buffer on an AD9361, muted on every way out."""

import atexit
from dataclasses import dataclass, replace

import numpy as np

from drivers.radios.adi.connection import Connection, retry_while_busy
from drivers.radios.adi.gates import Gates
from drivers.radios.adi.switches import Switches
from drivers.radios.adi.transceiver import open_ad9361, set_if_changed, silence
from drivers.support.errors import RadioError, TestbedError
from drivers.support.numerics import ComplexArray

DAC_RMS = 4096  # 18 dB below full scale, which no shaped pilot reaches
_SHORTEST_BUFFER = 1024


@dataclass(frozen=True, eq=False, kw_only=True)
class TransmitSettings:
    uri: str
    channels: tuple[int, ...]  # one for each user
    lo_hz: float
    sample_rate_hz: float
    gain_db: float
    mirrored: bool  # the mixer behind the radio turns the spectrum over
    period: ComplexArray  # (users, samples), at a power of 1
    patience_s: float = 6.0


class _TransmitBoard:
    def __init__(self, settings: TransmitSettings, switches: Switches) -> None:
        self.abandoned, self._switches, self._uri = False, switches, settings.uri
        self._radio = open_ad9361(settings.uri, two_channels=1 in settings.channels)

    def start(self, settings: TransmitSettings) -> None:
        self.mute()
        self._switches.switch_on(self._uri, self._radio._ctx, transmits=True)
        radio, rate = self._radio, round(settings.sample_rate_hz)
        set_if_changed(radio, sample_rate=rate, tx_lo=round(settings.lo_hz), tx_rf_bandwidth=min(rate, 40_000_000))
        radio.tx_enabled_channels, radio.tx_cyclic_buffer = list(settings.channels), True
        period = settings.period.conj() if settings.mirrored else settings.period
        counts = np.round(DAC_RMS * np.tile(period, 4 * -(-_SHORTEST_BUFFER // (4 * period.shape[1]))))
        counts = np.clip(counts.real, -32767, 32767) + 1j * np.clip(counts.imag, -32767, 32767)  # tx() would wrap
        retry_while_busy(lambda: radio.tx(counts[0] if len(counts) == 1 else list(counts)))
        for channel in settings.channels:
            if not self.abandoned:
                setattr(radio, f"tx_hardwaregain_chan{channel}", float(settings.gain_db))

    def mute(self) -> None:
        silence(self._radio)
        self._radio.tx_destroy_buffer()

    def finish(self) -> None:
        self.mute()
        self._switches.put_back(self._uri, self._radio._ctx)

    def release(self) -> None:
        self._radio.tx_destroy_buffer()


class PilotTransmitter:
    """Silent until `start`."""

    def __init__(self, settings: TransmitSettings) -> None:
        self._settings, switches = settings, Switches(Gates())
        self._connection = Connection(
            f"the transmitter at {settings.uri}", lambda: _TransmitBoard(settings, switches), settings.patience_s
        )
        self.started = self.muted = False
        atexit.register(self.close)

    def start(self, flip: bool = False) -> None:
        """Send the pilot, or send it afresh. `flip` turns its spectrum over from now on."""
        settings = self._settings = replace(self._settings, mirrored=self._settings.mirrored != flip)
        self.started = True
        self._connection.call(lambda board: board.start(settings), takes_s=1.0)

    def mute(self, muted: bool) -> None:
        """Fall silent for a while, or send again."""
        if muted != self.muted:
            self._connection.call(_TransmitBoard.mute) if muted else self.start()
            self.muted = muted

    @property
    def period(self) -> int:
        """The samples after which it repeats."""
        return int(self._settings.period.shape[1])

    def keep_alive(self) -> None:
        """Check the link. A buffer dies with its link, so after a reconnection the pilot is sent again."""
        before = self._connection.reconnections
        self._connection.call(lambda board: board._radio.tx_lo)
        if self._connection.reconnections != before and not self.muted:
            self.start()

    def close(self) -> None:
        try:
            if self.started:
                self._connection.call(_TransmitBoard.finish, patience_s=2.0)
            atexit.unregister(self.close)
        except TestbedError as error:
            atexit.unregister(self.close)
            raise RadioError(f"The transmitter could not be muted, so switch it off by hand. {error}") from None
        finally:
            self._connection.close()
        self.started = False
