"""A run's bearings against a log of where its user really was."""

import json
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from drivers.array.aperture import Aperture
from drivers.support.errors import require
from drivers.support.files import load_npz
from drivers.support.numerics import RealArray
from drivers.support.writing import check_free, make_folder, replacing, write_text
from testbed.campaign.position_log import PositionLog, read_log
from testbed.campaign.table import write_table
from testbed.estimation.estimator import user_names
from testbed.loop.results import Result

_LONGEST_GAP = 5  # of a log's usual steps, across which it is joined by a line
_OFFSETS, _FITTED_ROWS = 2001, 400
_LEAST_SWAY = 2.0  # of the bearings' spread over their misfit, for an offset to be told


def _wrapped(degrees: RealArray) -> RealArray:
    return (degrees + 180) % 360 - 180


def _at(times_s: RealArray, logged_s: RealArray, values: RealArray) -> RealArray:
    """Return logged values at other times, and NaN outside the log and in its gaps."""
    steps = np.diff(logged_s)
    gaps = steps[(np.searchsorted(logged_s, times_s) - 1).clip(0, len(steps) - 1)]
    joined = gaps <= max(_LONGEST_GAP * np.median(steps), 1)
    return np.where(joined, np.interp(times_s, logged_s, values, np.nan, np.nan), np.nan)


def _azimuths(
    log: PositionLog, result: Result, array_m: Sequence[float] | None, heading_deg: float, y_up: bool
) -> RealArray:
    """Return the log's directions as the array names them. A line of elements gives the angle from its broadside."""
    if log.places_m is None:
        assert log.azimuths_deg is not None
        return np.unwrap(log.azimuths_deg - heading_deg, period=360)
    room, aperture = result.experiment.room, Aperture.of(result.geometry)
    place = list(array_m or (room.array_m if room else ()))
    require(len(place) in (2, 3), "A log of places needs the array's place in the same axes. Give --array X,Y,Z.")
    assert aperture
    if len(place) == 2:  # on the floor's plan, and at the user's height
        place.insert(1 if y_up else 2, np.nan)
    x, y, z = np.nan_to_num(log.places_m - place).T
    level = (x - 1j * z if y_up else x + 1j * y) * np.exp(-1j * np.radians(heading_deg))
    toward = np.column_stack([level.real, level.imag, y if y_up else z])
    toward /= np.linalg.norm(toward, axis=1, keepdims=True).clip(1e-9)
    return np.unwrap(aperture.angles_deg(toward @ aperture.axes.T)[0], period=360)


def _fitted_offset(times_s: RealArray, bearings: RealArray, logged_s: RealArray, azimuths: RealArray) -> float:
    """Return what to add to the log's times. The two must overlap for half of the shorter one."""
    known = np.flatnonzero(np.isfinite(bearings))
    times_s, bearings = (each[known[:: -(-len(known) // _FITTED_ROWS)]] for each in (times_s, bearings))
    least = min(np.ptp(logged_s) / max(np.ptp(times_s), 1e-9), 1) / 2

    def misfit(offset_s: float) -> float:
        errors = _wrapped(bearings - _at(times_s, logged_s + offset_s, azimuths))
        errors = errors[np.isfinite(errors)]
        # A wrong heading must not pass for a wrong clock, and a few wild bearings must not count.
        return (
            float(np.mean(abs(errors - np.median(errors)).clip(0, 10)))
            if len(errors) > least * len(times_s)
            else np.inf
        )

    low, high = times_s[0] - logged_s[-1], times_s[-1] - logged_s[0]
    count = int(np.clip(50 * (high - low) / max(np.ptp(times_s), 1e-9), _OFFSETS, 50_000))
    for offsets in (count, 101):
        step, best = (high - low) / (offsets - 1), float(min(np.linspace(low, high, offsets), key=misfit))
        low, high = best - step, best + step
    require(
        np.mean(abs(_wrapped(bearings - np.median(bearings)))) > _LEAST_SWAY * misfit(best),
        "The clocks' offset cannot be found: the user moved too little, or the log is of another walk. Check --array "
        "and --heading, or leave --fit-offset out.",
    )
    return best


def score(
    run: str | Path,
    positions: str | Path,
    *,
    array_m: Sequence[float] | None = None,
    heading_deg: float = 0.0,
    up: str | None = None,
    fit_offset: bool = False,
    user: int = 1,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Hold the bearings of a run's `user`, counted from 1, against a log, and return the errors in degrees.

    The array stands at `array_m` in the log's axes, and faces `heading_deg` to the left of its x axis. `up` is "y" or
    "z". With `out`, that folder gets the figures as JSON, the bearings as CSV, and a picture.
    """
    result = Result.load(run)
    users = [
        (name, group, index)
        for title, group in result.groups.items()
        for index, name in enumerate(user_names(title, group.channel.shape[1]))
    ]
    require(1 <= user <= len(users), f"--user is {user}, but the run has {len(users)}, counted from 1.")
    require(up in (None, "y", "z"), f"--up is {up}. Give y or z.")
    (name, group, index), started = users[user - 1], result.summary.get("started_utc")
    require(group.time_s is not None, f"{run} has no times in seconds. Run it with frontend.sample_rate_hz.")
    has_bearings = group.path_azimuth_deg is not None and np.isfinite(group.path_azimuth_deg[:, index, 0]).any()
    require(has_bearings, f"{run} has no bearing of {name}. It needs the array's geometry, and a user who was found.")
    assert group.time_s is not None and group.path_azimuth_deg is not None and group.path_azimuth_std_deg is not None
    times_s, bearings, log = group.time_s, group.path_azimuth_deg[:, index, 0], read_log(Path(positions), started)
    require(started or fit_offset or not log.is_clock, f"{run} has no clock time. Give --fit-offset.")
    logged_s = log.times_s - (datetime.fromisoformat(started).timestamp() if started and log.is_clock else 0)
    azimuths = _azimuths(log, result, array_m, heading_deg, log.y_is_up if up is None else up == "y")
    offset_s = _fitted_offset(times_s, bearings, logged_s, azimuths) if fit_offset else 0.0
    logged_s = logged_s + offset_s
    true = _wrapped(_at(times_s, logged_s, azimuths))
    errors = _wrapped(bearings - true)
    require(
        (both := np.isfinite(errors)).any(),
        f"{positions} covers {logged_s[0]:.1f} to {logged_s[-1]:.1f} s of the run's clock, and the bearings "
        f"{times_s[0]:.1f} to {times_s[-1]:.1f} s. Check its time zone, or give --fit-offset.",
    )
    deviations = group.path_azimuth_std_deg[both, index, 0]
    fields = {
        "user": name,
        "rms_deg": float(np.sqrt(np.mean(errors[both] ** 2))),
        "median_deg": float(np.median(abs(errors[both]))),
        "bias_deg": float(np.median(errors[both])),
        "within_3_deviations": float(np.mean(abs(errors[both]) <= 3 * deviations))
        if np.isfinite(deviations).all()
        else None,
        "compared": int(both.sum()),
        "estimates": len(times_s),
        "offset_s": offset_s,
        "started_utc": started,
        "warnings": log.warnings + ["The array was uncalibrated."] * bool(result.summary.get("uncalibrated")),
    }
    if out is not None:
        from testbed.report.page import save_figure  # matplotlib is slow to import
        from testbed.report.places import logged_figure

        for file in ("score.json", "bearings.csv", "bearings.png", "log.npz"):
            check_free(Path(out) / file, overwrite, [Path(positions)])
        make_folder(folder := Path(out))
        write_text(folder / "score.json", json.dumps(fields, indent=2) + "\n")
        rows = np.column_stack([times_s, bearings, true]).tolist()
        names = "time_s", "azimuth_deg", "logged_azimuth_deg"
        cells = ([None if np.isnan(each) else each for each in row] for row in rows)
        write_table(folder / "bearings.csv", [dict(zip(names, row, strict=True)) for row in cells])
        save_figure(logged_figure(name, times_s, bearings, true), folder / "bearings.png")
        places: dict[str, Any] = {} if log.places_m is None else {"position_m": log.places_m}
        with replacing(folder / "log.npz") as written:
            np.savez(written, started_utc=started or "", time_s=logged_s, azimuth_deg=azimuths, **places)
    return fields


def logged_places(folder: Path, started_utc: str | None, times_s: RealArray) -> dict[str, RealArray]:
    """Return where the log that was last scored in a run's folder puts the user at some times."""
    for file in sorted(folder.glob("score*/log.npz"), key=lambda each: -each.stat().st_mtime_ns):
        if str((log := load_npz(file))["started_utc"]) == (started_utc or ""):
            places = {"logged_azimuth_deg": _wrapped(_at(times_s, log["time_s"], log["azimuth_deg"]))}
            if "position_m" in log:
                places["position_m"] = np.column_stack(
                    [_at(times_s, log["time_s"], each) for each in log["position_m"].T]
                )
            return places
    return {}
