"""A file of channel estimates as a radio."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.array.geometry import DEFAULT_CARRIER_HZ
from drivers.array.weights import WeightLimits
from drivers.driver import Driver, Setup, Traits
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.opening import digital_chains
from drivers.iq.soundings import SoundingFrontEnd
from drivers.radios.recording.csi import open_csi
from drivers.radios.recording.driver import RecordingOptions
from drivers.radios.recording.recording import Hints
from drivers.radios.recording.series import USUAL_PERIOD_S, Series, wifi_subcarriers
from drivers.repair.reception import Reception
from drivers.repair.repairing import head_of, live_antennas, repaired
from drivers.repair.rows import channel_rows
from drivers.support.errors import require
from drivers.support.numerics import BoolArray, RealArray
from drivers.waveform.ofdm.options import OfdmTable
from drivers.waveform.ofdm.wifi import SPACING_HZ
from drivers.waveform.subcarriers import Subcarriers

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


def receptions_of(
    series: Series, offsets_hz: RealArray, period_s: float | None = None, realign: bool = True
) -> tuple[Subcarriers, BoolArray, Iterator[Reception]]:
    """Return the subcarriers that hold a channel, which antennas do, and the packets, repaired."""
    times_s = (period_s or USUAL_PERIOD_S) * np.arange(series.shape[0]) if series.times_s is None else series.times_s
    pairs = zip(times_s, series.packets(), strict=True)
    head, every = head_of(Reception(round(time_s * _CLOCK_HZ), packet) for time_s, packet in pairs)
    if not head:
        next(every)  # raises what ended them
    first = np.nan_to_num(np.array([each.response for each in head])[:, 0].astype(complex), posinf=0, neginf=0)
    used = channel_rows(first, offsets_hz)
    subcarriers = Subcarriers(offsets_hz[used])
    cut = (replace(each, response=np.asarray(each.response)[:, used].astype(complex)) for each in every)
    return subcarriers, live_antennas(first[:, None]), repaired(cut, subcarriers, realign)


def _assemble(setup: Setup, series: Series) -> FrontEnd:
    (packets, streams, count, elements), options, users = series.shape, setup.options, setup.users
    offsets_hz, warnings = subcarriers_of(series, setup.ofdm), list(series.warnings)
    require(
        offsets_hz is not None,
        f"{options.path} does not say where its {count} subcarriers are. Give ofdm.subcarrier_spacing_hz, and "
        "ofdm.subcarriers unless they are all there.",
    )
    assert offsets_hz is not None
    require(users <= streams, f"{users} users are tracked, but {options.path} has {streams} transmit streams.")
    if users < streams:
        warnings.append(f"{options.path.name} has {streams} transmit streams, and only the first {users} are tracked.")
    carrier_hz, order = options.carrier_hz or series.carrier_hz, options.element_channels(elements)
    own, live, receptions = receptions_of(series, offsets_hz, setup.ofdm.period_s, options.realign)
    capabilities = Capabilities(
        elements=elements,
        chains=digital_chains(setup, elements),
        digital=True,
        limits=WeightLimits(response=None if live.all() or not live.any() else live[order].astype(complex)),
        geometry=setup.geometry(elements, carrier_hz),
        pilot_amplitude=setup.pilot_amplitude,
        symbol_rate_hz=_CLOCK_HZ,
        length=packets * users * len(own),
        settings={"carrier_hz": float(carrier_hz)} if carrier_hz else {},
        uncalibrated=series.kind != "array",
        warnings=tuple(warnings),
    ).of_soundings(own.offsets_hz, own.span_s, users, bool(options.coherent))
    return SoundingFrontEnd(receptions, capabilities, order, series.close)


def _open(setup: Setup) -> FrontEnd:
    options, described = setup.options, setup.geometry(carrier_hz=DEFAULT_CARRIER_HZ)
    hints, elements = Hints(options.variable, axes=options.axes), described.elements if described else options.channels
    series = open_csi(options.path, hints, setup.ofdm, elements, options.sender)
    try:
        return _assemble(setup, series)
    except BaseException:
        series.close()
        raise


DRIVER = Driver(_open, _traits, check=lambda setup: _open(setup).close())
