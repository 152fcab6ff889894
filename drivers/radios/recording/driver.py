"""A capture on disk as a radio."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from drivers.array.geometry import DEFAULT_CARRIER_HZ
from drivers.driver import Driver, RadioOptions, Setup, Traits
from drivers.frontend import FrontEnd
from drivers.iq.opening import open_iq
from drivers.radios.recording.datatypes import Datatype
from drivers.radios.recording.formats import Hints, open_recording
from drivers.radios.recording.recording import RecordingSource
from drivers.radios.recording.series import USUAL_PERIOD_S
from drivers.support.errors import InputError, require
from drivers.support.keys import AnyCase


class RecordingOptions(RadioOptions):
    path: Path | Annotated[list[Path], Field(min_length=1)] | None = None
    datatype: str | None = None
    variable: str | None = None
    layout: Annotated[Literal["samples-first", "channels-first"], AnyCase] | None = None
    join: Annotated[Literal["channels", "time"], AnyCase] | None = None
    skip_bytes: Annotated[int, Field(ge=0)] | None = None
    axes: str | None = None
    sender: str | None = None


def _traits(options: RecordingOptions, has_waveform: bool, _: object) -> Traits:
    if options.datatype is not None:
        Datatype.named(options.datatype, "frontend.datatype")
    require(options.path, "the recording driver needs frontend.path. Name the capture.")
    require(not options.sender, "frontend.sender is for a card's log, since samples hold no addresses. Remove it.")
    return Traits(takes_captures=has_waveform, raw_iq=True, repeatable=True)


def _open(setup: Setup) -> FrontEnd:
    options: RecordingOptions = setup.options
    paths = options.path if isinstance(options.path, list) else [options.path or Path()]
    hints = Hints(
        options.variable,
        options.layout,
        options.channels,
        options.datatype,
        options.join,
        options.skip_bytes,
        options.axes,
    )
    described = setup.geometry(carrier_hz=DEFAULT_CARRIER_HZ)
    expected = described.elements + (setup.reference_channel is not None) if described else None
    recording = open_recording(paths, hints, expected)
    if recording.packets and (rate_hz := options.sample_rate_hz or recording.sample_rate_hz or setup.ofdm.bandwidth_hz):
        apart = max(round((setup.ofdm.period_s or USUAL_PERIOD_S) * rate_hz), recording.gaps[0][0] + 1)
        recording.gaps = [(row, number * apart) for number, (row, _) in enumerate(recording.gaps, 1)]
    if recording.channels < 2 and not setup.sounding:
        recording.close()
        raise InputError(
            f"{paths[0]} has one channel, and an array needs at least two. "
            "Give a multi-channel capture, or one file for each channel."
        )
    return open_iq(setup, RecordingSource(recording))


DRIVER = Driver(_open, _traits, check=lambda setup: _open(setup).close())
