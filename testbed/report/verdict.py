"""How a run went, in plain words and a few figures, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from testbed.report.account import Account
from testbed.report.summary import counted, event_row, in_db, summary_rows

Figure = tuple[str, str, str]
_POOR_DB = -3.0  # an error of half the channel's power
_NO_LOWER_LIMIT_DB = -99
_LOWER = "over the channel's power. Lower is better: -10 dB is fair, and -20 dB is good."
_ERRORS = {  # the best evidence first
    "heldout_nmse_db": ("Held-out error", f"The prediction's error on probes that the tracker never saw, {_LOWER}"),
    "nmse_db": ("True error", f"The estimate's error against the simulator's truth, {_LOWER}"),
    "predicted_nmse_db": (
        "Predicted error",
        "What the tracker itself expects. It is not measured, and can be far off.",
    ),
}


def _error(entry: Mapping[str, Any], key: str) -> str:
    if entry.get(key) is None or key != "heldout_nmse_db":
        return "" if entry.get(key) is None else in_db(entry[key])
    low, high = entry["heldout_interval_db"]
    if low <= _NO_LOWER_LIMIT_DB:
        return f"{in_db(entry[key])} (95%: under {high:.1f})"
    return f"{in_db(entry[key])} (95%: {low:.1f} to {high:.1f})"


def _bearing(entry: Mapping[str, Any], uncalibrated: bool) -> str:
    if entry.get("azimuth_deg") is None:
        return ""
    deviation = f" ± {entry['azimuth_std_deg']:.2g}°" if entry.get("azimuth_std_deg") else ""
    return f"{entry['azimuth_deg']:z.1f}°" + (" (uncalibrated)" if uncalibrated else deviation)


def _state(user: Mapping[str, Any]) -> str:
    if user["found"] is None:
        return ""
    if not user["ever_found"]:
        return "never found"
    losses = user.get("times_lost") or 0
    if not losses:
        return "followed to the end"
    often = "once" if losses == 1 else f"{losses} times"
    ending = "found again" if user["found"] else "not found again"
    return f"lost {often} and {ending}, and held for {min(user['tracked_share'], 0.99):.0%} of the air time"


def _users(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The first releases stored a group's figures alone."""
    groups = summary["groups"]
    return summary.get("users") or [each | {"name": name, "found": None} for name, each in groups.items()]


def _what_happened(summary: dict[str, Any], users: list[dict[str, Any]]) -> tuple[list[str], bool]:
    """Return the sentences, and whether a user was missed."""
    if users[0]["found"] is None:
        return [f"{summary['symbols']:,} symbols of {counted(len(users), 'user')} were tracked."], False
    missed = [each for each in users if not each["ever_found"] or each.get("times_lost")]
    if missed:
        others = len(users) - len(missed)
        rest = f"The other {'user was' if others == 1 else f'{others} users were'} followed to the end."
        return [f"{each['name']} was {_state(each)}." for each in missed] + [rest] * bool(others), True
    times = [each.get("acquired_s") for each in summary["groups"].values()]
    when = "" if None in times else f" within {max(*times, 0.001):.2g} s"
    who = f"{users[0]['name']} was" if len(users) == 1 else "Both users were" if len(users) == 2 else None
    return [f"{who or f'All {len(users)} users were'} found{when} and followed to the end."], False


def _poor(users: list[dict[str, Any]]) -> list[str]:
    """A held-out error counts only as far as it is certain."""
    sentences = []
    for user in users:
        error_db = user.get("nmse_db") or (user.get("heldout_interval_db") or [None])[0]
        if error_db is not None and error_db > _POOR_DB and user.get("ever_found") is not False:
            sentences.append(
                f"The estimate of {user['name']} was poor: its error was over half of the channel's power."
            )
    return sentences


def _key_figures(summary: dict[str, Any], alone: bool) -> list[Figure]:
    figures = []
    if alone:
        figures = [(name, _error(summary, key), meaning) for key, (name, meaning) in _ERRORS.items()]
        uncalibrated = bool(summary.get("uncalibrated"))
        meaning = "Of the strongest path at the end. Positive is to the array's left."
        meaning += " It can be many degrees off until `testbed calibrate array` is used." * uncalibrated
        figures.append(("Bearing", _bearing(summary, uncalibrated), meaning))
        if (achieved_db := summary.get("achieved_snr_db")) is not None:
            meaning = "Measured behind the beams that the tracker gives to data. Higher is better."
            figures.append(("Data SNR", in_db(achieved_db), meaning))
    if summary.get("sum_rate") is not None:
        meaning = (
            f"What the users could send. Higher is better; perfect estimates give {summary['known_sum_rate']:.2f}."
        )
        figures.append(("Sum rate", f"{summary['sum_rate']:.2f} bits a symbol", meaning))
    if rates := [rate for group in summary["groups"].values() for rate in group.get("ber") or []]:
        meaning = "The share of each user's data bits that were wrong. Lower is better."
        figures.append(("Bit error rate", ", ".join(f"{rate:.2e}" for rate in rates), meaning))
    return [each for each in figures if each[1]]


def _user_table(users: list[dict[str, Any]], uncalibrated: bool) -> list[list[str]]:
    rows = [["User", "State", "Bearing", *(name for name, _ in _ERRORS.values()), "Data SNR"]]
    for user in users:
        achieved = _error(user, "achieved_snr_db")
        errors = (_error(user, key) for key in _ERRORS)
        rows.append([user["name"], _state(user).partition(",")[0], _bearing(user, uncalibrated), *errors, achieved])
    return [list(row) for row in zip(*(each for each in zip(*rows, strict=True) if any(each[1:])), strict=True)]


def run_account(summary: dict[str, Any]) -> Account:
    users = _users(summary)
    (sentences, missed), poor, error = _what_happened(summary, users), _poor(users), summary["error"]
    if error:
        ending = "The run was interrupted." if error == "Interrupted." else f"The run failed. {error}"
        sentences = [ending, *(each.replace("to the end", "until then") for each in sentences)]
    return Account(
        [*sentences, *poor],
        missed or bool(poor) or error not in (None, "Interrupted."),
        _key_figures(summary, len(users) == 1),
        _user_table(users, bool(summary.get("uncalibrated"))) if len(users) > 1 else [],
        f"Errors are {_LOWER} A predicted one is only what the tracker expects.",
        summary["warnings"]
        + [", ".join(event_row(each)) for each in summary.get("events", []) if each["kind"] == "note"],
        summary_rows(summary),
    )


def status_line(
    users: list[tuple[str, bool | None, float | None]], heldout_db: float, predicted_db: float, uncalibrated: bool
) -> str:
    """Return the present state for the terminal, from each user's name, whether it is found, and its bearing."""
    states = [
        {True: "found", False: "searching", None: "tracking"}[found]
        + ("" if azimuth is None else f", bearing {azimuth:+.1f}°" + " (uncalibrated)" * uncalibrated)
        for _, found, azimuth in users
    ]
    if len(users) > 1:
        return "\n".join(f"{name}: {state}" for (name, *_), state in zip(users, states, strict=True))
    kind, error_db = ("held-out", heldout_db) if math.isfinite(heldout_db) else ("predicted", predicted_db)
    return states[0].capitalize() + (f", {kind} error {error_db:.0f} dB" if math.isfinite(error_db) else "")
