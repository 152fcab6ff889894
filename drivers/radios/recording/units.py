"""The times and frequencies in a file of channel estimates, whatever their unit."""

import numpy as np

from drivers.support.errors import InputError, require
from drivers.support.numerics import RealArray

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_WORDS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_LONGEST_PAUSE_S = 3600  # a longer one is the clock being set


def packet_times_s(
    ticks: np.ndarray, unit_s: float | None, name: str, period_s: float | None = None
) -> tuple[RealArray | None, list[str]]:
    """Return the times from the first packet's, or None if the clock stands; and warnings."""
    require(np.isfinite(ticks.astype(float)).all(), f"The times in {name} hold NaN or infinity. Mend or remove them.")
    gaps = np.diff(ticks.astype(np.int64 if ticks.dtype.kind in "iu" else float)).astype(float)
    gaps[(gaps < -(2**31)) & (gaps > -(2**32)) & (ticks[:-1] < 2**32)] += 2**32  # a counter of 32 bits wraps round
    if not gaps.any():
        stands = f"All packets in {name} have the same time. Times and Doppler shifts are scaled by ofdm.period_s."
        return None, [stands] * bool(len(gaps) and not period_s)
    require(
        np.mean(gaps < 0) <= 0.25,
        f"The times in {name} do not rise. Sort the packets, or remove the times and give ofdm.period_s.",
    )
    usual, warnings = float(np.median(gaps[gaps > 0]) * np.mean(gaps != 0)), []
    if unit_s is None or usual * unit_s > 100:
        unit_s, is_sure = _time_unit(float(ticks[0]), usual, period_s)
        warnings += [
            f"The unit of the times in {name} is not known, and they were taken for {_WORDS[unit_s]}. Name the list "
            "time_s, time_ms, time_us or time_ns, or give ofdm.period_s."
        ] * (not is_sure)
    if (was_set := (gaps < 0) | (gaps * unit_s > _LONGEST_PAUSE_S)).any():
        gaps[was_set] = usual
        warnings += [f"The clock in {name} was set at packet {was_set.argmax() + 1}. The usual gap was taken there."]
    # Packets that share a tick of a coarse or stuck clock are spread up to the next one.
    times, ticked = np.append(0, np.cumsum(gaps)), np.flatnonzero(np.append(True, gaps > 0))
    packets = np.arange(len(times))
    return unit_s * (np.interp(packets, ticked, times[ticked]) + usual * np.maximum(packets - ticked[-1], 0)), warnings


def _time_unit(first: float, gap: float, period_s: float | None) -> tuple[float, bool]:
    """Return the likeliest unit, and whether it is sure."""
    if period_s:
        return min(_WORDS, key=lambda unit: abs(np.log(gap * unit / period_s))), True
    for unit in _WORDS:
        if 1e9 < first * unit < 2.2e9 and 1e-5 < gap * unit < 100 and (unit < 1 or gap < 1):  # it counts from 1970
            return unit, True
    return next((unit for unit in _WORDS if gap * unit < 0.5), 1e-9), gap < 0.1


def frequencies_hz(values: RealArray, unit_hz: float | None, name: str) -> RealArray:
    """Without a unit, the carrier must lie from 300 MHz to 300 GHz, or else the spacing from 7.5 to 7,500 kHz."""
    require(np.isfinite(values).all(), f"The frequencies in {name} hold NaN or infinity. Mend or remove them.")
    spacing = float(np.median(np.diff(np.sort(values))))
    require(spacing > 0, f"Subcarriers in {name} have the same frequency. List each once.")
    if spacing * (unit_hz or 1) >= (10 if unit_hz else 1e3):
        return values * (unit_hz or 1)
    absolute = values.min() > np.ptp(values)
    for unit in HERTZ.values():
        if 7.5e3 <= spacing * unit < 7.5e6 and not absolute and spacing not in (1, 2, 4):
            return values * unit
        if absolute and 3e8 <= values.min() * unit < 3e11 and 1e3 <= spacing * unit < 3e7:
            return values * unit
    raise InputError(
        f"The unit of the frequencies in {name} cannot be known: they are {spacing:g} apart. Name the list "
        "frequency_hz, frequency_khz, frequency_mhz or frequency_ghz, or give ofdm.subcarriers and their spacing."
    )
