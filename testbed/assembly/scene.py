"""What both ends of a link derive from an experiment: geometry, pilots, waveform and rates."""

import math
from pathlib import Path

import numpy as np

from drivers.array.geometry import DEFAULT_CARRIER_HZ, LIGHT_SPEED, Geometry
from drivers.radios.adi.kits import KITS
from drivers.support.errors import blaming, require
from drivers.support.limits import MAX_ELEMENTS
from drivers.support.numerics import ComplexArray
from drivers.waveform.modulation import Constellation
from drivers.waveform.pilots import Payload, Pilots, kasami_codes, read_codes, zadoff_chu_codes
from drivers.waveform.pulse import Waveform
from drivers.waveform.sync import Receiver
from testbed.experiment.schema import Experiment, Group, WaveformTable

_SIMULATED_SNR_DB = 30.0
_SIMULATED_SAMPLE_RATE_HZ = 3e6


def geometry_of(
    experiment: Experiment, elements: int | None = None, carrier_hz: float | None = None
) -> Geometry | None:
    """Return the geometry that [array] describes. `elements` and `carrier_hz` are what a device says of itself."""
    array = experiment.array
    carrier_hz = experiment.frontend.carrier_hz or carrier_hz
    require(
        carrier_hz or not (array.positions or array.spacing_m),
        "positions in metres need frontend.carrier_hz. Give the carrier.",
    )
    carrier_hz = carrier_hz or DEFAULT_CARRIER_HZ
    spacing = array.spacing_m * carrier_hz / LIGHT_SPEED if array.spacing_m else array.spacing
    if array.positions:
        with blaming("array.positions"):
            geometry = Geometry.from_csv(array.positions, carrier_hz)
    elif array.rows and array.columns:
        require(
            array.rows * array.columns <= MAX_ELEMENTS,
            f"array.rows × array.columns is above the limit of {MAX_ELEMENTS} elements.",
        )
        geometry = Geometry.grid(array.rows, array.columns, spacing, carrier_hz)
    elif array.elements:
        geometry = Geometry.line(array.elements, spacing, carrier_hz)
    else:
        return None
    require(
        array.elements in (None, geometry.elements),
        f"array.elements is {array.elements}, but the rest of [array] gives {geometry.elements}. Remove it.",
    )
    require(
        elements in (None, geometry.elements),
        f"[array] has {geometry.elements} elements, but the source has {elements}. Correct array.elements.",
    )
    return geometry


def tap_covariances(group: Group, geometry: Geometry | None) -> ComplexArray:
    """Return the group's power times ρ_l R_l."""
    require(
        group.sectors,
        f"group {group.name!r} has no sectors. Give them, or measured statistics in statistics.file or "
        "statistics.learn_from.",
    )
    require(
        geometry, f"group {group.name!r} has sectors, which need a geometry. Give array.elements or array.positions."
    )
    assert group.sectors and geometry
    profile = np.array(group.profile or [1.0] * len(group.sectors))
    shapes = {sector: geometry.sector_covariance(sector) for sector in set(map(tuple, group.sectors))}
    shares = 10 ** (group.power_db / 10) * profile / profile.sum()
    return np.array([share * shapes[tuple(sector)] for share, sector in zip(shares, group.sectors, strict=True)])


def pilot_amplitude(experiment: Experiment) -> float:
    """√Es wherever an SNR is stated or simulated, so that a kit reads like its emulator; otherwise 1."""
    snr_db = experiment.link.snr_db
    return 10 ** ((snr_db if snr_db is not None else _SIMULATED_SNR_DB if experiment.simulated else 0) / 20)


def pilots_of(
    experiment: Experiment, captures: bool | None = None, recorded: list[ComplexArray] | None = None
) -> list[Pilots]:
    """Return each tracked group's pilots, or nothing for a reference channel."""
    link, tracked = experiment.link, experiment.tracked
    captures = experiment.takes_captures if captures is None else captures
    if link.pilots == "reference":
        return []
    payload = None
    if data := experiment.data:
        # In a capture, short slots spread the pilots out, which pins the frequency down.
        training, symbols = data.training or (21 if captures else 20), data.payload or (42 if captures else 80)
        require(
            training >= max(group.tap_count for group in tracked),
            "data.training must be at least as long as the taps. Raise it.",
        )
        payload = Payload(Constellation(data.modulation), training, symbols, data.seed, cyclic=captures)
    most = max(group.users for group in tracked)
    with blaming("link.pilots"):
        if recorded:
            codes = max(recorded, key=lambda each: each.shape[1])
        elif isinstance(link.pilots, Path):
            codes = read_codes(link.pilots, most)
        else:
            codes = kasami_codes(most) if link.pilots == "kasami" else zadoff_chu_codes(most, link.pilot_length)
    return [
        Pilots(codes[:, most - group.users :], index if len(tracked) > 1 else None, payload)
        for index, group in enumerate(tracked)
    ]


def sample_rate_hz(experiment: Experiment) -> float | None:
    frontend = experiment.frontend
    if frontend.driver in KITS:
        return frontend.sample_rate_hz or KITS[frontend.driver].sample_rate_hz
    return frontend.sample_rate_hz or (
        _SIMULATED_SAMPLE_RATE_HZ if frontend.driver == "sim" and experiment.takes_captures else None
    )


def waveform_table(experiment: Experiment) -> WaveformTable:
    return experiment.waveform or WaveformTable(samples_per_symbol=40 if experiment.frontend.driver == "xband" else 4)


def symbol_rate_hz(experiment: Experiment, device_rate_hz: float | None = None) -> float | None:
    rate = sample_rate_hz(experiment) or device_rate_hz
    return rate and rate / (waveform_table(experiment).samples_per_symbol if experiment.takes_captures else 1)


def stated_alpha(experiment: Experiment, symbol_rate: float | None) -> float | None:
    link = experiment.link
    if link.coherence_time_s is None:
        return link.alpha
    require(
        symbol_rate, "link.coherence_time_s needs a symbol rate. Give frontend.sample_rate_hz, or link.alpha instead."
    )
    return math.exp(-1 / (link.coherence_time_s * (symbol_rate or 1)))


def receiver_of(experiment: Experiment, pilots: Pilots, symbol_rate: float) -> Receiver:
    table, period = waveform_table(experiment), pilots.period or 1
    centre = (
        Waveform.centre_off_dc(table.rolloff, period)
        if table.offset_hz is None
        else round(table.offset_hz / symbol_rate * period) / period
    )
    require(
        abs(centre) + (1 + table.rolloff) / 2 <= table.samples_per_symbol / 2,
        f"waveform.samples_per_symbol is {table.samples_per_symbol}, too few to hold the pilot beside DC. "
        "Raise it to 4.",
    )
    taps = experiment.tracked[0].tap_count
    require(
        period >= 4 * taps + 8,
        f"link.pilots repeats every {period} symbols, too soon to find timing with {taps} taps. Use a longer code.",
    )
    return Receiver(
        pilots,
        taps,
        Waveform(table.samples_per_symbol, table.rolloff, centre),
        min(table.search_hz / symbol_rate, 0.25),
    )


def shortest_capture(receiver: Receiver) -> int:
    return max(receiver.period, 63)
