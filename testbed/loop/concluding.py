"""One group's result, once its run has ended."""

from typing import Any

import numpy as np

from drivers.frontend import Capabilities
from drivers.support.numerics import decibels
from testbed.assembly.estimators import TrackedGroup
from testbed.estimation.bearing_checks import check_ambiguity, check_plane_wave
from testbed.estimation.estimator import user_names
from testbed.loop.history import steady_mean
from testbed.loop.payload_scoring import PayloadScorer
from testbed.loop.scores import SCORES, by_row, first_within_3_db, squared_error, steady_scores
from testbed.loop.scoring import Scorer
from testbed.loop.step import UserStep
from testbed.report.outcome import GroupResult

_WILD_NIS = 10.0


def _in_db(value: float | None) -> float | None:
    return None if value is None or np.isnan(value) else float(decibels(value))


def _scores(scorer: Scorer, capabilities: Capabilities, fields: dict[str, Any], start: int) -> dict[str, float | None]:
    """Return the field's scores. A tracker that does not say when it found its users is judged by the truth."""
    scores: dict[str, float | None] = dict.fromkeys(SCORES)
    acquired_at, rate_hz = fields.get("acquired_at"), capabilities.symbol_rate_hz
    if scorer.truths:
        (symbols, estimates), truths = scorer.estimates.kept(), scorer.truths.kept()[1]
        if (known := np.isfinite(truths[:, 0, 0, 0])).any():
            own = slice(None) if known.all() else known
            rows = by_row(estimates[own], truths[own], capabilities.pilot_amplitude**2, not capabilities.keeps_phase)
            scores = steady_scores(rows)
            acquired_at = fields.get("acquired_at", first_within_3_db(symbols[own], rows["caught"]))
    return scores | {"acquired_s": (acquired_at - start) / rate_hz if rate_hz and acquired_at is not None else None}


def group_result(
    group: TrackedGroup, scorer: Scorer, payload: PayloadScorer | None, capabilities: Capabilities, start: int, gap: int
) -> tuple[GroupResult, list[str]]:
    """Return it, and its warnings. The run began at symbol `start`, and `gap` is the symbols between two captures."""
    conclusion = group.estimator.conclude(scorer.tracked, gap)
    curves, (symbol, channel) = scorer.curves(conclusion.bound), scorer.estimates.kept()
    predicted = steady_mean(curves.predicted, curves.span)
    summary: dict[str, Any] = {
        "predicted_mse_db": _in_db(conclusion.error),
        "steady_predicted_mse_db": _in_db(predicted),
        "steady_predicted_high_db": _in_db(steady_mean(curves.predicted_high, curves.span)),
        "steady_measured_mse_db": _in_db(steady_mean(curves.measured, curves.span)),
        "steady_bound_db": _in_db(steady_mean(curves.bound, curves.span)),
        "nis": scorer.nis(),
        "innovation_db": scorer.innovation_db(),
        "symbols": scorer.tracked,
    }
    summary |= (
        conclusion.fields
        | (payload.summary() if payload else {})
        | _scores(scorer, capabilities, conclusion.fields, start)
    )
    arrays, rate_hz, geometry = dict(conclusion.learned), capabilities.symbol_rate_hz, capabilities.geometry
    summary["plane_wave_fit"], doubts = (
        check_plane_wave(group.name, geometry, channel[len(channel) // 5 :], predicted or 0) if geometry else (None, [])
    )
    if rate_hz:
        arrays |= {"time_s": symbol / rate_hz, "symbol_rate_hz": np.array(rate_hz)}
    arrays |= {"subcarriers_hz": capabilities.subcarriers_hz, "user_predicted_mse": scorer.user_errors.kept()[1]}
    if scorer.truths:
        arrays["true_channel"] = scorer.truths.kept()[1]
    if scorer.paths:
        arrays |= scorer.paths.arrays()
        summary["direction_error_deg"] = scorer.paths.direction_error_deg()
        azimuths, elevations = arrays["path_azimuth_deg"][..., 0], arrays["path_elevation_deg"][..., 0]
        heard = np.isfinite(arrays["path_power_db"][:, 0, 0])
        for name in ("azimuth_deg", "azimuth_std_deg"):
            last = arrays[f"path_{name}"][heard, 0, 0][-1:]
            summary[name] = float(last[0]) if np.isfinite(last).any() else None
        doubts += check_ambiguity(group.name, geometry, azimuths, elevations) if geometry else []
    if scorer.beam_history:
        arrays |= dict(zip(("earlier_beam_symbol", "earlier_beams"), scorer.beam_history.kept(), strict=True))
    result = GroupResult(
        summary,
        symbol,
        channel,
        curves,
        np.array([time for time, _ in scorer.recent_beams], np.int64),
        np.array([weights for _, weights in scorer.recent_beams], np.complex64),
        np.array(payload.constellation if payload else [], np.complex64),
        **arrays,
    )
    warnings = [*conclusion.warnings, *doubts * bool(scorer.paths)]
    return result, warnings + ([] if conclusion.misfit else _check_nis(group.name, summary["nis"]))


def user_entries(name: str, group: GroupResult, scorer: Scorer, capabilities: Capabilities) -> list[dict[str, Any]]:
    """Return each user's entry of the summary, but for the SINR. The bearing is the last one that was given."""
    entries, users, can_tell = [], group.channel.shape[1], "acquired_at" in group.summary
    newest = scorer.latest().users if scorer.recent_beams else [UserStep(None, None, np.nan)] * users
    for user, own_name in enumerate(user_names(name, users)):
        own, azimuth, nmse_db = slice(user, user + 1), np.zeros(0), None
        if group.path_azimuth_deg is not None and group.path_power_db is not None:
            azimuth = group.path_azimuth_deg[np.isfinite(group.path_power_db[:, user, 0]), user, 0][-1:]
        if group.true_channel is not None and (known := np.isfinite(group.true_channel[:, 0, 0, 0])).any():
            late = np.flatnonzero(known)[known.sum() // 5 :]
            ours, true = group.channel[late, own], group.true_channel[late, own]
            error, power = (
                squared_error(ours, true, not capabilities.keeps_phase).sum(),
                np.sum(abs(true) ** 2, dtype=float),
            )
            nmse_db = float(decibels(error / power)) if power else None
        errors = scorer.user_errors.kept()[1][:, user].astype(float)
        entries.append(
            {
                "name": own_name,
                "group": name,
                "found": bool(newest[user].found) if can_tell else None,
                "ever_found": bool(scorer.ever_found[user]) if can_tell else None,
                "azimuth_deg": float(azimuth[0]) if np.isfinite(azimuth).any() else None,
                "predicted_mse_db": _in_db(steady_mean(errors, np.ones(len(errors)))),
                "nmse_db": nmse_db,
            }
        )
    return entries


def _check_nis(name: str, nis: float | None) -> list[str]:
    """A tracker's own checks need some time. This one does not."""
    if nis is None or nis < _WILD_NIS:
        return []
    return [
        f"The model of {name} did not fit: NIS is {nis:,.0f}, and should be near 1. The channel may have jumped, "
        "or the samples may not be what the experiment describes."
    ]
