"""Opening a recording, a GNU Radio flowgraph or a KrakenSDR as a digital front end."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.array.geometry import Geometry
from drivers.frontend import Capabilities, FrontEnd
from drivers.iq.capturing import CapturingFrontEnd
from drivers.iq.digital import Chunk, DigitalFrontEnd, Realigned, Reblocker, Source, StreamRadio
from drivers.iq.lags import channel_lags, describe_lags
from drivers.radios.gnuradio import GnuRadioSource
from drivers.radios.kraken import KrakenSource
from drivers.radios.recording.formats import Hints, open_recording
from drivers.radios.recording.recording import RecordingSource
from drivers.support.errors import EndOfStream, require
from testbed.assembly import scene
from testbed.experiment.schema import Experiment

_LAG_SAMPLES = 16384


class _Rewound:
    """A source whose first chunks were looked at, and are given again."""

    def __init__(self, source: Source, samples: int) -> None:
        self._source, self.channels, self.close = source, source.channels, source.close
        self.chunks: list[Chunk] = []
        try:
            while sum(len(chunk.samples) for chunk in self.chunks) < samples:
                self.chunks.append(source.next_chunk())
        except EndOfStream:
            pass

    def next_chunk(self) -> Chunk:
        return self.chunks.pop(0) if self.chunks else self._source.next_chunk()


def open_recorded(experiment: Experiment, paths: Path | list[Path]) -> FrontEnd:
    frontend = experiment.frontend
    paths = paths if isinstance(paths, list) else [paths]
    recording = open_recording(paths, Hints(frontend.variable, frontend.layout, frontend.channels))
    require(
        recording.channels > 1,
        f"{paths[0]} has one channel, and an array needs at least two. "
        "Give a multi-channel capture, or one file for each channel.",
    )
    about = Capabilities(
        elements=recording.channels, chains=1, length=recording.samples, warnings=tuple(recording.warnings)
    )
    if recording.positions_m is not None and recording.carrier_hz:
        about = replace(about, geometry=Geometry(recording.positions_m, recording.carrier_hz))
    return _front_end(experiment, RecordingSource(recording), about, recording.carrier_hz, recording.sample_rate_hz)


def open_stream(experiment: Experiment) -> FrontEnd:
    frontend = experiment.frontend
    if frontend.driver == "recording":
        return open_recorded(experiment, frontend.path or [])
    assert frontend.address
    about = Capabilities(elements=1, chains=1, real_time=True)
    if frontend.driver == "kraken":
        kraken = KrakenSource(frontend.address, frontend.timeout_s)
        return _front_end(experiment, kraken, about, kraken.first.carrier_hz, kraken.first.sample_rate_hz)
    require(frontend.channels, "the gnuradio driver needs frontend.channels, the sink's vector length.")
    source = GnuRadioSource(
        frontend.address, frontend.channels or 1, frontend.socket, frontend.tags, frontend.timeout_s
    )
    front_end = _front_end(experiment, source, about, None, None)
    if not source.counts_loss:
        front_end.capabilities = replace(
            front_end.capabilities,
            warnings=(
                *front_end.capabilities.warnings,
                "The stream carries no tags, so lost samples go unnoticed. Set Pass Tags in the sink.",
            ),
        )
    return front_end


def _front_end(
    experiment: Experiment, source: Source, about: Capabilities, carrier_hz: float | None, rate_hz: float | None
) -> DigitalFrontEnd | CapturingFrontEnd:
    """Close the source if anything about it is wrong."""
    try:
        return _assemble(experiment, source, about, carrier_hz, rate_hz)
    except BaseException:
        source.close()
        raise


def _assemble(
    experiment: Experiment, source: Source, about: Capabilities, carrier_hz: float | None, rate_hz: float | None
) -> DigitalFrontEnd | CapturingFrontEnd:
    frontend = experiment.frontend
    reference = experiment.link.reference_channel if experiment.link.pilots == "reference" else None
    require(
        reference is None or reference < source.channels,
        f"link.reference_channel is {reference}, but the channels are 0 to {source.channels - 1}.",
    )
    elements = source.channels - (reference is not None)
    chains = elements if experiment.tracker.beams == "full" else frontend.chains or elements
    require(
        1 <= chains <= elements,
        f"frontend.chains is {chains}, but there are {elements} elements. Set it to {elements} or fewer.",
    )
    own = about.geometry if about.geometry and about.geometry.elements == source.channels else None
    if own and reference is not None:
        own = Geometry(np.delete(own.positions_m, reference, axis=0), own.carrier_hz)

    source = rewound = _Rewound(source, _LAG_SAMPLES)
    head = np.concatenate([chunk.samples for chunk in rewound.chunks])[:_LAG_SAMPLES]
    lags, warnings = channel_lags(head), list(about.warnings)
    if lags.any():
        done = "They were realigned." if frontend.realign else "Set frontend.realign = true to mend that."
        warnings.append(f"{describe_lags(lags)} {done}")
        source = Realigned(source, lags) if frontend.realign else source

    symbol_rate = scene.symbol_rate_hz(experiment, rate_hz)
    settings = {"carrier_hz": frontend.carrier_hz or carrier_hz, "sample_rate_hz": frontend.sample_rate_hz or rate_hz}
    capabilities = replace(
        about,
        elements=elements,
        chains=chains,
        digital=True,
        geometry=scene.geometry_of(experiment, elements, carrier_hz) or own,
        length=about.length and about.length - (int(np.ptp(lags)) if frontend.realign else 0),
        pilot_amplitude=scene.pilot_amplitude(experiment)
        if reference is None
        else float(np.sqrt(np.nanmean(abs(head[:, reference]) ** 2))),
        symbol_rate_hz=symbol_rate,
        settings={key: float(value) for key, value in settings.items() if value},
        warnings=tuple(warnings),
    )
    require(
        capabilities.pilot_amplitude > 0,
        f"link.reference_channel {reference} is silent. Name the channel that carries the known signal.",
    )
    if not experiment.takes_captures:
        return DigitalFrontEnd(Reblocker(source), capabilities, reference)
    require(symbol_rate, "[waveform] needs the sample rate. Give frontend.sample_rate_hz.")
    receiver = scene.receiver_of(experiment, scene.pilots_of(experiment)[0], symbol_rate or 1)
    per_symbol = receiver.waveform.samples_per_symbol
    capabilities = replace(
        capabilities,
        contiguous=False,
        shortest_dwell=scene.shortest_capture(receiver),
        rolloff=receiver.waveform.rolloff,
        length=capabilities.length and capabilities.length // per_symbol,
    )
    return CapturingFrontEnd(StreamRadio(Reblocker(source), per_symbol), receiver, capabilities)
