"""The [waveform] table, and the receive chain that it describes."""

from typing import Annotated

from pydantic import AfterValidator, Field

from drivers.array.geometry import DEFAULT_CARRIER_HZ
from drivers.support.errors import require
from drivers.support.keys import Table
from drivers.waveform.pilots import Pilots
from drivers.waveform.pulse import Waveform
from drivers.waveform.sync import Receiver

_OSCILLATORS_APART = 51e-6  # two crystals of 25 ppm, and a little


def _whole_if_it_is(ratio: float) -> float:
    return int(ratio) if ratio == int(ratio) else ratio


class WaveformTable(Table):
    samples_per_symbol: Annotated[float, Field(ge=1.1, le=4096), AfterValidator(_whole_if_it_is)] = 4
    rolloff: Annotated[float, Field(ge=0.1, le=1)] = 0.35
    search_hz: Annotated[float, Field(ge=0)] | None = None
    offset_hz: float | None = None


def search_hz_of(table: WaveformTable, carrier_hz: float | None) -> float:
    usual = max(50e3, _OSCILLATORS_APART * (carrier_hz or DEFAULT_CARRIER_HZ))
    return usual if table.search_hz is None else table.search_hz


def receiver_of(
    table: WaveformTable, pilots: Pilots, taps: int, symbol_rate: float, carrier_hz: float | None = None
) -> Receiver:
    period = pilots.period or 1
    centre = (
        Waveform.centre_off_dc(table.rolloff, period)
        if table.offset_hz is None
        else round(table.offset_hz / symbol_rate * period) / period
    )
    require(
        abs(centre) + (1 + table.rolloff) / 2 <= table.samples_per_symbol / 2,
        f"waveform.samples_per_symbol is {table.samples_per_symbol:g}, too few to hold the pilot beside DC. "
        "Raise it to 4.",
    )
    require(
        period >= 4 * taps + 8,
        f"link.pilots repeats every {period} symbols, too soon to find timing with {taps} taps. Use a longer code.",
    )
    search_hz = search_hz_of(table, carrier_hz)
    receiver = Receiver(
        pilots, taps, Waveform(table.samples_per_symbol, table.rolloff, centre), search_hz / symbol_rate
    )
    require(
        not receiver.confuses_delay or (pilots.users * taps == 1 and not pilots.payload),
        "link.pilots is a chirp, as Zadoff-Chu codes are, so a delay cannot be told from a frequency offset. "
        'That matters with several users or taps, and with [data]. Track one user on one tap, or choose "kasami".',
    )
    return receiver
