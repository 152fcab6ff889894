"""Opening a file of channel estimates: a card's log, or an array in a NumPy, MATLAB or HDF5 file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.radios.recording.arrays import Stored, chosen, rate_and_carrier, read_arranged
from drivers.radios.recording.axes import guessed, places_of
from drivers.radios.recording.card_series import open_card
from drivers.radios.recording.cards import card_of
from drivers.radios.recording.containers import Container, container_of
from drivers.radios.recording.formats import damage_named
from drivers.radios.recording.recording import Hints
from drivers.radios.recording.series import Series, wifi_subcarriers
from drivers.radios.recording.units import HERTZ, SECONDS, frequencies_hz, packet_times_s
from drivers.support.errors import InputError, require
from drivers.support.files import require_file
from drivers.support.limits import MAX_ELEMENTS, MAX_SUBCARRIERS
from drivers.support.numerics import ComplexArray
from drivers.waveform.ofdm.options import OfdmTable

_TIMES = re.compile(r"(?:t|time|timestamp)s?(?:_(s|ms|us|ns)|_low)?")
_FREQUENCIES = re.compile(r"(?:f|freqs?|frequency|frequencies|subcarriers(?=_))(?:_([kmg]?hz))?")
_WIFI_ANTENNAS = 4  # the most that a card has
_LARGEST = 1e15
_CHUNK_VALUES = 1 << 19
_ORDER = ("packet", "user", "subcarrier", "antenna", "iq")


class BadList(InputError):
    """A file holds channel estimates, and its times or frequencies are wrong."""


def open_csi(
    path: Path, hints: Hints, ofdm: OfdmTable, elements: int | None = None, sender: str | None = None
) -> Series:
    """The numbers of elements and subcarriers, where they are known, help to tell an array's axes."""
    require(require_file(path), f"{path} is empty.")
    with damage_named(path):
        if card := card_of(path):
            return open_card(path, card, sender, ofdm.period_s)
        container = container_of(path)
        if container is None:
            raise InputError(
                f"{path} is not the log of an Intel 5300, an Atheros card or Nexmon, nor a NumPy, MATLAB or HDF5 file."
            )
        try:
            require(not sender, f"frontend.sender is for a card's log, and {path} holds no addresses. Remove it.")
            return _series(path, container, hints, elements, ofdm)
        except BaseException:
            container.close()
            raise


class _List(NamedTuple):
    name: str
    values: np.ndarray
    unit: str  # as its name ends

    def require_length(self, path: Path, count: int, what: str) -> None:
        require(
            len(self.values) == count,
            f"{path} has {count} {what}, but its list {self.name} has {len(self.values)} entries. Give one for each, "
            "or check frontend.axes.",
        )


def _listed(arrays: dict[str, Stored], pattern: re.Pattern[str]) -> _List | None:
    """Return the one list of real numbers that has such a name."""
    lists = [
        _List(key, each.read((slice(None),) * len(each.shape)).ravel(), match[1] or "")
        for key, each in arrays.items()
        if each.is_real and sum(size > 1 for size in each.shape) == 1
        if (match := pattern.fullmatch(key.rpartition("/")[2].lower()))
    ]
    lists = [each for each in lists if each.unit] or lists
    return lists[0] if len(lists) == 1 else None


def _series(path: Path, container: Container, hints: Hints, elements: int | None, ofdm: OfdmTable) -> Series:
    arrays = {name: each for name, each in container.arrays.items() if each.is_numeric}
    array, *others = chosen(path, arrays, hints.variable if container.named else None)
    require(not others, f"frontend.variable names several arrays of {path}, and estimates must be in one.")
    shape, times, frequencies = array.shape, _listed(arrays, _TIMES), _listed(arrays, _FREQUENCIES)
    count = len(ofdm.subcarriers or ()) or (
        frequencies and len(frequencies.values) in shape and len(frequencies.values)
    )
    likely = [
        axis for axis, size in enumerate(shape) if (size == count if count else wifi_subcarriers(size) is not None)
    ]
    axes = hints.axes or (guessed(shape, {"subcarrier": likely[0]}, elements, "time") if len(likely) == 1 else None)
    if axes is None and len(likely) == 1 and wifi_subcarriers(shape[likely[0]]) is not None:
        few = [size for size in shape if 1 < size <= _WIFI_ANTENNAS]
        axes = guessed(shape, {"subcarrier": likely[0]}, few[0], "time") if len(few) == 1 and not elements else None
    if axes is None:
        raise InputError(
            f"{path} is shaped {shape}, which does not show what each axis is. Set frontend.axes or --axes, as in "
            '"time,subcarrier,antenna". A transmit stream is a "user", and real and imaginary parts are "iq".'
        )
    places = places_of(path, shape, axes, _ORDER, time="packet")
    packets, users, count, antennas = (1 if place is None else shape[place] for place in places[:4])
    require(
        not array.is_real or places[4] is not None,
        f'{path} holds real numbers, and a channel has phases too. If an axis holds I and Q, call it "iq".',
    )
    require(
        min(shape) and count <= MAX_SUBCARRIERS and antennas <= MAX_ELEMENTS,
        f"{path} would have {count} subcarriers and {antennas} antennas, and the limits are {MAX_SUBCARRIERS} and "
        f"{MAX_ELEMENTS}. Check frontend.axes.",
    )

    def read() -> Iterator[ComplexArray]:
        step = max(_CHUNK_VALUES // (users * count * antennas), 1)
        for first in range(0, packets, step):
            with damage_named(path):
                part = read_arranged(array, places, (slice(first, first + step),))
            require(
                not (abs(part[np.isfinite(part)]) > _LARGEST).any(),
                f"{path} holds values above {_LARGEST:g}, which cannot be a channel's. Scale them, or check its type.",
            )
            yield from part

    series = Series(shape=(packets, users, count, antennas), packets=read, axes=axes, close=container.close)
    series.carrier_hz = rate_and_carrier(arrays)[1]
    while series.carrier_hz and series.carrier_hz < 3e5:  # it is in megahertz or gigahertz
        series.carrier_hz *= 1e3 if series.carrier_hz < 300 else 1e6
    try:
        _place(series, path, times, None if ofdm.subcarriers else frequencies, ofdm.period_s)
    except InputError as error:
        raise BadList(str(error)) from None
    return series


def _place(series: Series, path: Path, times: _List | None, frequencies: _List | None, period_s: float | None) -> None:
    packets, _, count, _ = series.shape
    if frequencies:
        frequencies.require_length(path, count, "subcarriers")
        offsets_hz = frequencies_hz(frequencies.values.astype(float), HERTZ.get(frequencies.unit), path.name)
        if offsets_hz.min() > np.ptp(offsets_hz):  # they are not offsets
            series.carrier_hz = series.carrier_hz or float(offsets_hz.max() + offsets_hz.min()) / 2
            offsets_hz = offsets_hz - series.carrier_hz
        series.subcarriers_hz = offsets_hz
    if times:
        times.require_length(path, packets, "packets")
        series.times_s, series.warnings = packet_times_s(times.values, SECONDS.get(times.unit), path.name, period_s)
