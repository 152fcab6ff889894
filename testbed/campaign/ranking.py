"""Who won, by how much, and whether that is certain. Differences are paired: by seed, or by stretch of one walk."""

from typing import Any

import numpy as np

from drivers.support.numerics import decibels
from testbed.campaign.table import intervals, mean_and_reach
from testbed.loop.heldout import ERROR, POWER

Row = dict[str, Any]
SCORES = {"nmse_db": "true error", "heldout_nmse_db": "held-out error"}  # the first that a contest has decides it
Runs = dict[int, Row]  # summaries, by trial


def score_of(rows: list[Row]) -> str | None:
    return next((name for name in SCORES if any(row.get(name) is not None for row in rows)), None)


def _by_stretches(own: Row, best: Row) -> tuple[float, float] | None:
    """The probes are the same, so their noise all but cancels in the difference of two errors."""
    ours, theirs = (np.array(each.get("curves", {}).get("stretches", [])) for each in (own, best))
    if len(ours) < 2 or ours.shape != theirs.shape:
        return None
    more, power = ours[:, ERROR] - theirs[:, ERROR], theirs[:, POWER]
    share = more.sum() / power.sum()
    error, least = (10 ** (each["heldout_nmse_db"] / 10) for each in (own, best))
    reach = (mean_and_reach(((more - share * power) / power.mean()).tolist())[1] or 0) / least
    ratio, paired = error / least, 1 + share / least
    return float(decibels(np.clip(paired - reach, 1e-3, ratio))), float(decibels(max(paired + reach, ratio)))


def _rank(contest: list[tuple[Row, Runs]]) -> None:
    """Give each row how far it is behind the best, with the 95% interval of that. A row that failed is not ranked."""
    score = score_of([row for row, _ in contest])
    ranked = [(row, runs) for row, runs in contest if score and row.get(score) is not None and not row["failed"]]
    for row, _ in contest:
        row |= {"ranked_by": score} | dict.fromkeys(("behind_db", "behind_db_low", "behind_db_high"))
    if not (score and ranked):
        return
    best, theirs = min(ranked, key=lambda each: each[0][score])
    for row, ours in ranked:
        shared = [
            trial for trial in ours if ours[trial].get(score) is not None and theirs[trial].get(score) is not None
        ]
        if not shared:
            continue
        row["behind_db"], reach = mean_and_reach([ours[trial][score] - theirs[trial][score] for trial in shared])
        ends = reach is not None and (row["behind_db"] - reach, row["behind_db"] + reach)
        if len(shared) == 1 and score == "heldout_nmse_db":
            ends = _by_stretches(ours[shared[0]], theirs[shared[0]]) or False
        if ends and row is not best:
            row["behind_db_low"], row["behind_db_high"] = ends


def ranked_table(runs: list[Row], summaries: list[Row], keys: list[str]) -> list[Row]:
    """Return a row for each combination of the keys, ranked within its scene. `runs` are the summaries' flat rows."""
    table = intervals(runs, keys)

    trials: dict[str, Runs] = {}
    for run, summary in zip(runs, summaries, strict=True):
        trials.setdefault(repr([run[key] for key in keys]), {})[run["trial"]] = summary
    for scene in dict.fromkeys(row.get("scene") for row in table):
        _rank([(row, trials[repr([row[key] for key in keys])]) for row in table if row.get("scene") == scene])
    return table


def verdict(contest: dict[str, Row]) -> str:
    """Return it in a sentence or two, for rows by their names."""
    ranked = sorted((row["behind_db"], name) for name, row in contest.items() if row["behind_db"] is not None)
    left_out = [name for name, row in contest.items() if row["behind_db"] is None]
    if not ranked:
        return "Nothing can be ranked: no run that ended well has a true or a held-out error."
    best = contest[winner := ranked[0][1]]
    text = f"{winner} has the lowest {SCORES[best['ranked_by']]}, {best[best['ranked_by']]:.1f} dB"
    if len(ranked) > 1:
        behind, name = ranked[1]
        text += f", which is {behind:.1f} dB better than {name}"
        if (low := contest[name]["behind_db_low"]) is None:
            text += ". One trial cannot tell whether that is certain"
        else:
            text += f" (95%: {low:.1f} to {contest[name]['behind_db_high']:.1f}). "
            close = ", ".join(name for _, name in ranked[1:] if (contest[name]["behind_db_low"] or 0) <= 0)
            doubt = f"Its lead over {close} is not certain: take more trials, or a longer walk"
            text += doubt if close else "Its lead is certain"
    return text + "." + f" Not ranked: {', '.join(left_out)}." * bool(left_out)
