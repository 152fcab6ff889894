"""A first look at a recording."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.sources import azimuth_axis, source_directions
from drivers.iq.bands import Band, occupied_bands
from drivers.iq.clipping import clipped_share
from drivers.iq.faults import FaultWatch
from drivers.iq.gain_steps import SteadyGain
from drivers.iq.lags import channel_lags, describe_lags
from drivers.iq.mirroring import describe_mirrored, mirrored_channels
from drivers.iq.slips import InStep
from drivers.radios.recording.recording import Recording, RecordingSource, checked_rows, overview
from drivers.support.errors import EndOfStream
from drivers.support.numerics import ComplexArray, IntArray, RealArray, decibels

_STRETCH = 1 << 15
_MOST_VALUES = 1 << 24  # of a longer recording, stretches spread over it are read
_MOST_WATCHED = 1 << 27
_MOST_BANDS = 8
_AT_REST = 100  # by which a jump exceeds the changes beside it; steady motion gives 4


@dataclass(frozen=True, eq=False)
class Inspection:
    fields: dict[str, Any]
    spectrum: RealArray | None  # power at `azimuths_deg`
    azimuths_deg: RealArray


def inspect_recording(recording: Recording, array_at: Callable[[float], Geometry]) -> Inspection:
    """`array_at` gives the geometry for a signal so many hertz from the tuned frequency."""
    geometry = array_at(0)
    channels, warnings = recording.channels, [*recording.warnings, *geometry.doubts()]
    stretch = min(_STRETCH, recording.samples)
    lags = channel_lags(checked_rows(recording, 0, stretch)) if channels > 1 else np.zeros(1, int)
    count = min(-(-recording.samples // stretch), max(_MOST_VALUES // (stretch * channels), 1))
    covariance, rows, invalid = np.zeros((channels, channels), complex), 0, 0
    power, clipped = np.zeros(channels), np.zeros(channels)
    for first in np.linspace(0, recording.samples - stretch, count).astype(np.int64):
        samples = checked_rows(recording, int(first), int(first) + stretch).astype(complex)
        invalid += int((~np.isfinite(samples)).sum())
        samples[~np.isfinite(samples)] = 0
        clipped += clipped_share(samples, recording.full_scale) / count
        centred = samples - samples.mean(axis=0)
        power += np.mean(abs(centred) ** 2, axis=0) / count
        length = stretch - np.ptp(lags)
        aligned = np.stack([centred[lag - lags.min() :, channel][:length] for channel, lag in enumerate(lags)], axis=1)
        covariance, rows = covariance + aligned.T @ aligned.conj(), rows + length
    dead = np.flatnonzero(power <= 1e-4 * np.median(power[power > 0]) if power.any() else power == 0)
    slips, deaf, changes = _changes(recording, lags, geometry)
    mirrored = mirrored_channels(checked_rows(recording, 0, stretch))
    notes = {
        "It has one channel, and an array needs at least two.": channels == 1,
        f"{describe_lags(lags)} A run realigns them.": lags.any(),
        f"Dead channels: {', '.join(map(str, dead))}.": {*dead} - {*deaf},
        f"Clipping on channels {', '.join(map(str, np.flatnonzero(clipped > 1e-4)))}.": (clipped > 1e-4).any(),
        describe_mirrored(mirrored, False, channels) if len(mirrored) else "": len(mirrored),
        f"{invalid} of the values read are NaN or infinite.": invalid,
        f"It has {len(recording.gaps)} gaps where samples were lost.": recording.gaps and not recording.packets,
    }
    values, azimuths = np.linalg.eigvalsh(covariance / max(rows, 1)), azimuth_axis(geometry)
    bands, over_time, directions, spectrum = list[dict[str, Any]](), list[float | None](), list[float](), None
    if channels > 1 and power.any():
        firsts, stretches = overview(recording, lags)
        occupied = occupied_bands(stretches)
        bands = _bands(occupied, recording.sample_rate_hz, array_at)
        geometry = array_at(occupied[0].centre * (recording.sample_rate_hz or 0)) if occupied else geometry
        over_time, longest, jumps = _over_time(firsts, stretches, geometry)
        directions = source_directions(covariance if longest is None else longest, geometry)
        spectrum = geometry.power_by_azimuth(covariance / rows, azimuths)
        changes = changes or jumps  # a fault between the channels moves the bearing too
    fields = {
        "channels": channels,
        "samples": recording.samples,
        "sample_rate_hz": recording.sample_rate_hz,
        "carrier_hz": recording.carrier_hz,
        "levels_db": decibels(power).tolist(),
        "clipped_share": clipped.tolist(),
        "dead_channels": sorted({*dead.tolist(), *deaf}),
        "mirrored_channels": mirrored.tolist(),
        "lags": lags.tolist(),
        "slips": slips,
        "eigenvalues_db": decibels(values[::-1]).tolist(),
        "directions_deg": directions,
        "bands": bands,
        "bearing_over_time_deg": over_time,
        "warnings": warnings + changes + [note for note, applies in notes.items() if applies],
    }
    return Inspection(fields, spectrum, azimuths)


def _changes(
    recording: Recording, lags: IntArray, geometry: Geometry
) -> tuple[list[dict[str, Any]], list[int], list[str]]:
    """Go through it as a run would. Returns where channels slip, which are dead, and all that a run would say."""
    if recording.channels == 1:
        return [], [], []
    in_step = InStep(SteadyGain(RecordingSource(recording)), lags, mend=False)
    watched, notes, rows = FaultWatch(in_step, geometry.wavelengths), list[str](), 0
    with suppress(EndOfStream):
        while rows * recording.channels < _MOST_WATCHED:
            chunk = watched.next_chunk()
            notes, rows = [*notes, *chunk.notes], rows + len(chunk.samples)
        notes.append(f"Slips and steps in the gain were sought in the first {rows} samples only. A run watches all.")
    return [{"sample": int(at), "lags": each.tolist()} for at, each in in_step.slips], watched.dead, notes


def _bands(bands: list[Band], rate_hz: float | None, array_at: Callable[[float], Geometry]) -> list[dict[str, Any]]:
    """Return the strongest occupied bands, each with its bearing. Without a rate they are in cycles a sample."""
    listed = []
    for band in bands[:_MOST_BANDS]:
        edges = [float(f"{edge * (rate_hz or 1):.6g}") for edge in (band.low, band.high)]
        azimuth = source_directions(band.covariance, array_at(band.centre * (rate_hz or 0)))[0]
        where = {"band_hz" if rate_hz else "band_cycles": edges}
        listed.append(where | {"level_db": float(decibels(band.power)), "azimuth_deg": azimuth})
    return listed


def _over_time(
    firsts: IntArray, stretches: ComplexArray, geometry: Geometry
) -> tuple[list[float | None], ComplexArray | None, list[str]]:
    """Return each stretch's bearing. If that jumps, also the covariance of its longest rest, and a warning."""
    centred = np.nan_to_num(stretches).astype(complex)
    centred -= centred.mean(axis=1, keepdims=True)
    covariances = centred.swapaxes(1, 2) @ centred.conj()
    values, vectors = np.linalg.eigh(covariances)
    heard = np.flatnonzero(values[:, -1] > 3 * abs(values[:, -2]))
    bearings = {int(index): source_directions(covariances[index], geometry, 1)[0] for index in heard}
    signatures, edges, notes = vectors[heard, :, -1], [0], list[str]()

    def apart(first: int, second: int) -> float:
        return 1 - abs(np.vdot(signatures[first], signatures[second])) ** 2

    for at in range(2, len(heard) - 2):  # the stretch in which it may jump
        before, after = bearings[heard[at - 1]], bearings[heard[at + 1]]
        at_rest = apart(at - 1, at + 1) > _AT_REST * max(apart(at - 2, at - 1), apart(at + 1, at + 2))
        if at_rest and abs(after - before) > 3 and at > edges[-1] + 1:
            edges.append(at)
            notes.append(
                f"The bearing changes from {before:.1f}° to {after:.1f}° near sample {firsts[heard[at + 1]]}. The "
                "directions given are those of its longest rest."
            )
    first, end = max(pairwise([*edges, len(heard)]), key=lambda span: span[1] - span[0])
    longest = covariances[heard[first + 2 * (first > 0) : end]].sum(axis=0) if notes else None
    return [bearings.get(index) for index in range(len(stretches))], longest, notes[:3]
