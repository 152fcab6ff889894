"""A file of channel estimates as a radio."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from drivers.array.geometry import DEFAULT_CARRIER_HZ
from drivers.driver import Driver, Setup, Traits
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.opening import digital_chains
from drivers.iq.soundings import Sounding, SoundingFrontEnd
from drivers.radios.recording.csi import open_csi
from drivers.radios.recording.driver import RecordingOptions
from drivers.radios.recording.recording import Hints
from drivers.radios.recording.series import USUAL_PERIOD_S, Series, wifi_subcarriers
from drivers.support.errors import require
from drivers.support.numerics import BoolArray, RealArray
from drivers.waveform.ofdm.options import OfdmTable
from drivers.waveform.ofdm.wifi import SPACING_HZ
from drivers.waveform.subcarriers import Subcarriers

_LOOKED_AT = 64  # packets
_LARGEST = 1e15
_CLOCK_HZ = 1e9  # so fast that a sounding's rows are over before the next comes


def _traits(options: RecordingOptions, *_: object) -> Traits:
    require(isinstance(options.path, Path), "the csi driver needs frontend.path. Name one file.")
    require(not options.swap_iq, "frontend.swap_iq is for samples, not for channel estimates. Remove it.")
    return Traits(takes_captures=True, repeatable=True)


def subcarriers_of(series: Series, table: OfdmTable) -> RealArray | None:
    """Return the offsets from the carrier: the experiment's, the file's, or those of Wi-Fi if there are as many."""
    count, spacing_hz = series.shape[2], table.subcarrier_spacing_hz
    if table.subcarriers:
        require(
            len(table.subcarriers) == count,
            f"ofdm.subcarriers lists {len(table.subcarriers)}, but the file has {count}.",
        )
        return np.array(table.subcarriers) * (spacing_hz or SPACING_HZ)
    if series.subcarriers_hz is not None:
        return series.subcarriers_hz
    if spacing_hz in (None, SPACING_HZ) and (numbers := wifi_subcarriers(count)) is not None:
        return numbers * SPACING_HZ
    return (np.arange(count) - count // 2) * spacing_hz if spacing_hz else None


def occupied(series: Series) -> BoolArray:
    """Return which subcarriers hold anything. Guard bands are often stored as zeros or NaN."""
    heard = np.any([np.nan_to_num(each).any(axis=(0, 2)) for each in islice(series.packets(), _LOOKED_AT)], axis=0)
    return heard if heard.any() else ~heard


def _soundings(series: Series, setup: Setup, used: BoolArray) -> Iterator[Sounding]:
    order, period_s = setup.options.element_channels(series.shape[3]), setup.ofdm.period_s or USUAL_PERIOD_S
    users, said = setup.users, False
    for index, packet in enumerate(series.packets()):
        start = round((index * period_s if series.times_s is None else series.times_s[index]) * _CLOCK_HZ)
        response = packet[:users, used][..., order]
        if not (abs(response) < _LARGEST).all():
            notes, said = (f"Packets that hold NaN were left out, from packet {index} on.",) * (not said), True
            yield Sounding(start, None, notes=notes)
        else:
            yield Sounding(start, response if response.any() else None)


def _assemble(setup: Setup, series: Series) -> FrontEnd:
    (packets, streams, count, elements), options, users = series.shape, setup.options, setup.users
    offsets_hz, used, warnings = subcarriers_of(series, setup.ofdm), occupied(series), list(series.warnings)
    require(
        offsets_hz is not None,
        f"{options.path} does not say where its {count} subcarriers are. Give ofdm.subcarrier_spacing_hz, and "
        "ofdm.subcarriers unless they are all there.",
    )
    assert offsets_hz is not None
    require(users <= streams, f"{users} users are tracked, but {options.path} has {streams} transmit streams.")
    if users < streams:
        warnings.append(f"{options.path.name} has {streams} transmit streams, and only the first {users} are tracked.")
    carrier_hz, own = options.carrier_hz or series.carrier_hz, Subcarriers(offsets_hz[used])
    capabilities = Capabilities(
        elements=elements,
        chains=digital_chains(setup, elements),
        digital=True,
        geometry=setup.geometry(elements, carrier_hz),
        pilot_amplitude=setup.pilot_amplitude,
        symbol_rate_hz=_CLOCK_HZ,
        length=packets * users * len(own),
        settings={"carrier_hz": float(carrier_hz)} if carrier_hz else {},
        warnings=tuple(warnings),
    ).of_soundings(own.offsets_hz, own.span_s, users, bool(options.coherent))
    return SoundingFrontEnd(_soundings(series, setup, used), capabilities, series.close)


def _open(setup: Setup) -> FrontEnd:
    options, described = setup.options, setup.geometry(carrier_hz=DEFAULT_CARRIER_HZ)
    hints, listed = Hints(options.variable, axes=options.axes), len(setup.ofdm.subcarriers or ())
    series = open_csi(options.path, hints, described.elements if described else options.channels, listed)
    try:
        return _assemble(setup, series)
    except BaseException:
        series.close()
        raise


DRIVER = Driver(_open, _traits, check=lambda setup: _open(setup).close())
