"""Writing an experiment for a capture, from what can be found in it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy import fft

from drivers.radios.recording.recording import Hints, Recording, checked_rows
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, adjoint, oscillator
from drivers.waveform.code_phase import code_phase
from drivers.waveform.ofdm.wifi import WifiReceiver
from drivers.waveform.pilotless import strongest_tone
from drivers.waveform.pilots import Pilots, kasami_codes
from drivers.waveform.pulse import Waveform
from drivers.waveform.sync import Receiver

_PERIOD = 63
_LOOKED_AT = 1 << 17  # samples
_ASSUMED_RATE_HZ = 1e6


@dataclass(frozen=True)
class FoundPilot:
    samples_per_symbol: float
    centre: float  # in cycles a symbol


def _period(signal: ComplexArray) -> float | None:
    """Return the samples after which a signal first repeats, to a fraction of one."""
    count = len(signal)
    match = abs(fft.ifft(abs(fft.fft(signal, 2 * count)) ** 2))[: count // 2] / (count - np.arange(count // 2))
    if len(match) < 2 * _PERIOD:
        return None
    later = match[_PERIOD - 1 :]
    first = _PERIOD - 1 + int(np.argmax(later > 0.7 * later.max()))
    period, periods = float(first + match[first : first + first // 30 + 1].argmax()), 1
    while (place := round(2 * periods * period)) + 3 < len(match):
        periods *= 2
        period = (place - 2 + int(match[place - 2 : place + 3].argmax())) / periods
    return period if later.max() > 3 * np.median(later) else None


def _pilot_in(samples: ComplexArray) -> FoundPilot | None:
    """Try each of the strongest sources for the Kasami pilot, at the ratio that its period gives."""
    samples = np.nan_to_num(samples).astype(complex)
    samples -= samples.mean(axis=0)
    for direction in np.linalg.eigh(adjoint(samples) @ samples)[1].T[::-1][:3]:
        signal = samples @ direction
        if not (period := _period(signal)):
            continue
        ratio = period / _PERIOD
        ratio = next(
            (tidy for digits in range(4) if abs((tidy := round(ratio, digits)) / ratio - 1) < 1e-4), round(ratio, 5)
        )
        if ratio == 1 and code_phase(Pilots(kasami_codes(1)), 1, samples):
            return FoundPilot(1, 0.0)
        if ratio < 1.4:
            continue
        centre = float(np.angle(np.vdot(signal[:-1], signal[1:]))) / (2 * np.pi) * ratio
        receiver = Receiver(Pilots(kasami_codes(1)), 1, Waveform(ratio, 0.35, centre), 0.25)
        count = min(1008, int(len(samples) / ratio / 1.2) - 30)
        if count >= _PERIOD and (found := receiver.receive(samples[: receiver.samples_needed(count)].T, count)).found:
            assert found.frequencies is not None
            return FoundPilot(ratio, centre + float(found.frequencies[0]))
    return None


def find_pilot(recording: Recording) -> FoundPilot | None:
    """Look in the middle first, since a recording is often begun before the transmitter."""
    count = min(
        recording.samples // 3 if recording.samples > 30_000 else recording.samples,
        _LOOKED_AT,
        (1 << 22) // recording.channels,
    )
    for first in dict.fromkeys(((recording.samples - count) // 2, 0, recording.samples - count)):
        if found := _pilot_in(checked_rows(recording, first, first + count)):
            return found
    return None


def wifi_bandwidth_hz(recording: Recording) -> float | None:
    """Return the width of any Wi-Fi packet near the start. An unknown sample rate is taken to be that width."""
    head = np.nan_to_num(
        checked_rows(recording, 0, min(recording.samples, _LOOKED_AT, (1 << 20) // recording.channels))
    )
    for width_hz in (each for each in (80e6, 40e6, 20e6) if each <= (recording.sample_rate_hz or each)):
        receiver = WifiReceiver(width_hz, recording.sample_rate_hz or width_hz)
        if receiver.find(
            np.pad(head, ((receiver.lead, receiver.tail), (0, 0))), receiver.lead, receiver.lead + len(head)
        ):
            return width_hz
    return None


def _is_tone(recording: Recording) -> bool:
    """Whether one line holds most of what the strongest source adds to the noise, in the middle of the recording."""
    first = max(recording.samples // 2 - 1024, 0)
    samples = np.nan_to_num(checked_rows(recording, first, min(first + 2048, recording.samples))).astype(complex)
    samples -= samples.mean(axis=0)
    if (frequency := strongest_tone(samples)) is None:
        return False
    powers = np.linalg.eigvalsh(adjoint(samples) @ samples)
    line = np.sum(abs(oscillator(-frequency, len(samples)) @ samples) ** 2) / len(samples)
    return bool(line > 0.85 * (powers[-1] - np.median(powers[:-1])))


def line(key: str, value: Any, comment: str = "", found: bool = True) -> str:
    text = " ".join(tomli_w.dumps({key: value}).split("\n")).strip().replace("[     ", "[").replace(", ]", "]")
    text = text if found else f"# {text}"
    return f"{text:<29} # {comment}" if comment else text


def relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.absolute(), folder.absolute())).as_posix()
    except ValueError:  # on another drive
        return path.absolute().as_posix()


def array_lines(array: dict[str, Any], elements: int, folder: Path, has_own: bool = False) -> list[str]:
    """`array` holds what the user said of it: spacing, positions, pattern and carrier_hz."""
    if pattern := array.get("pattern"):
        return [
            *array_lines(array | {"pattern": None}, elements, folder, has_own),
            line("pattern", relative(pattern, folder)),
        ]
    if array["positions"]:
        return ["\n[array]", line("positions", relative(array["positions"], folder))]
    if has_own and not array["spacing"]:
        return ["\n[array]", "# The recording gives its own geometry."]
    return [
        "\n[array]",
        line("elements", elements, "taken to be a line; without this, no directions are given"),
        line("spacing", array["spacing"] or 0.5, "in wavelengths", bool(array["spacing"])),
    ]


def draft_experiment(
    recording: Recording,
    files: list[Path],
    hints: Hints,
    array: dict[str, Any],
    folder: Path,
    bands: list[dict[str, Any]],
) -> str:
    wifi_hz, paths = wifi_bandwidth_hz(recording), [relative(file, folder) for file in files]
    pilot = None if wifi_hz else find_pilot(recording)
    require(recording.channels > 1 or wifi_hz, f"{files[0]} has one channel, and an experiment needs an array.")
    rate_hz, carrier_hz = recording.sample_rate_hz or wifi_hz, array["carrier_hz"] or recording.carrier_hz
    oversampled = pilot is not None and pilot.samples_per_symbol > 1
    lines = [
        "# Written by `testbed inspect`. What it could not find out is left as comments.",
        "[frontend]",
        line("driver", "recording"),
        line("path", paths if len(paths) > 1 else paths[0]),
        *(line(key, value) for key, value in vars(hints).items() if value is not None),
        line(
            "sample_rate_hz",
            rate_hz or _ASSUMED_RATE_HZ,
            "" if rate_hz else "a guess, which only scales times and frequencies",
            bool(rate_hz or oversampled),
        ),
        line("carrier_hz", carrier_hz or 2.4e9, "" if carrier_hz else "the file does not say", bool(carrier_hz)),
        line("swap_iq", True, "if directions come out mirrored", False),
        line("chains", 2, "to see what fewer receiver chains would give", False),
        *array_lines(array, recording.channels, folder, recording.positions_m is not None and bool(carrier_hz)),
    ]
    if pilot and oversampled:
        symbol_rate_hz = (rate_hz or _ASSUMED_RATE_HZ) / pilot.samples_per_symbol
        room = max(pilot.samples_per_symbol / 2 - 0.675 - 1 / _PERIOD, 0)
        centre = float(np.clip(pilot.centre, -room, room))
        lines += [
            "\n[waveform]",
            line("samples_per_symbol", pilot.samples_per_symbol),
            line("offset_hz", round(centre * symbol_rate_hz, 1), "where the pilot was found"),
            line("search_hz", round((0.1 + abs(pilot.centre - centre)) * symbol_rate_hz, 1)),
            line("rolloff", 0.35, "", False),
        ]
    lines.append("\n[link]")
    if pilot:
        lines.append(line("pilots", "kasami", "found"))
    elif wifi_hz:
        lines += [line("pilots", "wifi", "found"), "\n[ofdm]", line("bandwidth_hz", wifi_hz)]
    elif _is_tone(recording):
        lines.append(line("pilots", "tone", "found"))
    else:
        lines.append(line("pilots", "unknown", 'the strongest source; or name a file of your pilots, or "reference"'))
        lines.append(line("reference_channel", 0, 'for "reference": the channel that carries the signal', False))
    if not (pilot or wifi_hz) and rate_hz and len(bands) > 1:
        lines += [line("band_hz", each["band_hz"], f"the emitter at {each['azimuth_deg']:g}°", False) for each in bands]
    return "\n".join(
        [*lines, "\n[[group]]", "track = true", line("users", 1, "", False), line("taps", 1, "", False), ""]
    )
