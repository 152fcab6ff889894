"""Opening a file of channel estimates: a card's log, or an array in a NumPy, MATLAB or HDF5 file."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drivers.radios.recording.arrays import Stored, chosen, rate_and_carrier, read_arranged
from drivers.radios.recording.axes import guessed, places_of
from drivers.radios.recording.cards import card_of, open_card
from drivers.radios.recording.containers import Container, container_of
from drivers.radios.recording.formats import damage_named
from drivers.radios.recording.recording import Hints
from drivers.radios.recording.series import Series, wifi_subcarriers
from drivers.support.errors import InputError, require
from drivers.support.files import require_file
from drivers.support.limits import MAX_ELEMENTS, MAX_SUBCARRIERS
from drivers.support.numerics import ComplexArray, RealArray

_TIMES = re.compile(r"t|(time|timestamp)s?(_s)?")
_FREQUENCIES = re.compile(r"f|(freqs?|frequency|frequencies)(_hz)?|subcarriers_hz")
_CHUNK_VALUES = 1 << 19
_ORDER = ("packet", "user", "subcarrier", "antenna", "iq")


class UnknownAxes(InputError):
    pass


def open_csi(path: Path, hints: Hints, elements: int | None = None, subcarriers: int | None = None) -> Series:
    """The numbers of elements and subcarriers, where they are known, help to tell an array's axes."""
    require(require_file(path), f"{path} is empty.")
    with damage_named(path):
        if card := card_of(path):
            return open_card(path, card)
        container = container_of(path)
        if container is None:
            raise InputError(
                f"{path} is not the log of an Intel 5300, an Atheros card or Nexmon, nor a NumPy, MATLAB or HDF5 file."
            )
        try:
            return _series(path, container, hints, elements, subcarriers)
        except BaseException:
            container.close()
            raise


def _listed(arrays: dict[str, Stored], name: re.Pattern[str]) -> RealArray | None:
    """Return the one list of real numbers that has such a name."""
    lists = [each for key, each in arrays.items() if each.is_real and name.fullmatch(key.rpartition("/")[2].lower())]
    lists = [each for each in lists if sum(size > 1 for size in each.shape) == 1]
    return lists[0].read((slice(None),) * len(lists[0].shape)).ravel().astype(float) if len(lists) == 1 else None


def _series(path: Path, container: Container, hints: Hints, elements: int | None, subcarriers: int | None) -> Series:
    arrays = {name: each for name, each in container.arrays.items() if each.is_numeric}
    array, *others = chosen(path, arrays, hints.variable if container.named else None)
    require(not others, f"frontend.variable names several arrays of {path}, and estimates must be in one.")
    shape, times_s, offsets_hz = array.shape, _listed(arrays, _TIMES), _listed(arrays, _FREQUENCIES)
    count = subcarriers or (offsets_hz is not None and len(offsets_hz))
    likely = [
        axis for axis, size in enumerate(shape) if (size == count if count else wifi_subcarriers(size) is not None)
    ]
    axes = hints.axes or (guessed(shape, {"subcarrier": likely[0]}, elements, "time") if len(likely) == 1 else None)
    if axes is None:
        raise UnknownAxes(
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
            yield from part

    series = Series(
        kind="array", shape=(packets, users, count, antennas), packets=read, axes=axes, close=container.close
    )
    series.carrier_hz = rate_and_carrier(arrays)[1]
    if offsets_hz is not None and len(offsets_hz) == count:
        if offsets_hz.min() > np.ptp(offsets_hz):  # they are not offsets
            series.carrier_hz = series.carrier_hz or float(offsets_hz.max() + offsets_hz.min()) / 2
            offsets_hz = offsets_hz - series.carrier_hz
        series.subcarriers_hz = offsets_hz
    if times_s is not None and len(times_s) == packets:
        require(
            np.isfinite(times_s).all() and (np.diff(times_s) >= 0).all(),
            f"The times in {path} do not rise. Sort the packets, or remove the times and give ofdm.period_s.",
        )
        series.times_s = times_s - times_s[0]
    return series
