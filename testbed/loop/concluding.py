"""One group's result, once its run has ended."""

from typing import Any

import numpy as np

from drivers.support.numerics import RealArray, decibels
from testbed.assembly.estimators import TrackedGroup
from testbed.estimation.bearing_checks import check_ambiguity, check_plane_wave
from testbed.estimation.estimator import user_names
from testbed.loop.heldout import HEARD, TAKEN, heldout_fields, were_heard
from testbed.loop.history import steady_mean, steady_part
from testbed.loop.payload_scoring import PayloadScorer
from testbed.loop.scores import SCORES, first_within_3_db, mean_scores
from testbed.loop.scoring import Scorer
from testbed.loop.session import Session
from testbed.report.outcome import GroupResult

_WILD_NIS = 10.0


def _in_db(value: float | None) -> float | None:
    return None if value is None or np.isnan(value) else float(decibels(value))


def _against_truth(scorer: Scorer, session: Session, users: slice) -> tuple[dict[str, float | None], int | None]:
    """Return the field's scores, and when the truth says that the users were found."""
    capabilities = session.capabilities
    if not (rows := scorer.against_truth(users, capabilities.pilot_amplitude**2, not capabilities.keeps_phase)):
        return dict.fromkeys(SCORES), None
    steady = steady_part(rows["weight"], session.is_settled(rows["symbol"]))
    return mean_scores(rows, rows["weight"] * steady), first_within_3_db(rows["symbol"], rows["caught"])


def _predicted_nmse_db(scorer: Scorer, session: Session, users: slice) -> float | None:
    """A channel's power is its estimate's and its error's together."""
    (symbols, channels), errors = scorer.estimates.kept(), scorer.user_errors.kept()[1][:, users].astype(float)
    steady = steady_part(np.ones(len(symbols)), session.is_settled(symbols)) & np.isfinite(errors).all(axis=1)
    powers = np.array([np.vdot(each, each).real for each in channels[:, users]], float)
    error = errors[steady].sum()
    return float(decibels(error / (error + powers[steady].sum()))) if error > 0 else None


def _presence(scorer: Scorer, session: Session, by_truth: int | None) -> dict[str, Any]:
    """A tracker that does not say when it found its users is judged by the truth."""
    presence, start, rate_hz = scorer.presence, session.first_start, session.capabilities.symbol_rate_hz
    fields: dict[str, Any] = {"tracked_share": None}
    if session.experiment.follows:
        shares = presence.shares(start, session.last_frame.end if session.last_frame else start)
        fields = {"acquired_at": presence.acquired_at, "times_lost": int(presence.losses.sum())}
        fields["tracked_share"] = float(np.mean(shares))
    found_at = fields.get("acquired_at", by_truth)
    return fields | {"acquired_s": (found_at - start) / rate_hz if rate_hz and found_at is not None else None}


def group_result(
    group: TrackedGroup, scorer: Scorer, payload: PayloadScorer | None, session: Session
) -> tuple[GroupResult, list[str]]:
    """Return it, and its warnings."""
    capabilities, conclusion = session.capabilities, group.estimator.conclude(scorer.tracked, session.mean_gap)
    curves, (symbol, channel) = scorer.curves(conclusion.bound), scorer.estimates.kept()
    spans = curves.span * session.is_settled(curves.symbol)
    predicted, stretches = steady_mean(curves.predicted, spans), scorer.heldout.steady(session.is_settled)
    summary: dict[str, Any] = {
        "predicted_mse_db": _in_db(conclusion.error),
        "steady_predicted_mse_db": _in_db(predicted),
        "steady_predicted_high_db": _in_db(steady_mean(curves.predicted_high, spans)),
        "steady_measured_mse_db": _in_db(steady_mean(curves.measured, spans)),
        "steady_bound_db": _in_db(steady_mean(curves.bound, spans)),
        "predicted_nmse_db": _predicted_nmse_db(scorer, session, slice(None)),
        "nis": scorer.nis(),
        "innovation_db": scorer.innovation_db(),
        "symbols": scorer.tracked + session.probed,
    }
    scores, found_by_truth = _against_truth(scorer, session, slice(None))
    summary |= conclusion.fields | (payload.summary() if payload else {}) | scores
    summary |= heldout_fields(stretches, session.experiment.pauses) | _presence(scorer, session, found_by_truth)
    arrays, rate_hz, geometry = dict(conclusion.learned), capabilities.symbol_rate_hz, capabilities.geometry
    summary["plane_wave_fit"], doubts = (
        check_plane_wave(group.name, geometry, channel[len(channel) // 5 :], predicted or 0) if geometry else (None, [])
    )
    if rate_hz:
        arrays |= {"time_s": symbol / rate_hz, "symbol_rate_hz": np.array(rate_hz)}
    arrays |= {"subcarriers_hz": capabilities.subcarriers_hz, "user_predicted_mse": scorer.user_errors.kept()[1]}
    arrays |= scorer.heldout.arrays()
    if len(stretches):
        arrays["heldout_stretches"] = stretches.sum(axis=1)
    if scorer.presence.losses.any() and session.last_frame:
        arrays["lost_spans"] = scorer.presence.lost_spans(session.last_frame.end)
    if scorer.truths:
        arrays["true_channel"] = scorer.truths.kept()[1]
    if scorer.paths:
        arrays |= scorer.paths.arrays()
        summary["direction_error_deg"] = scorer.paths.direction_error_deg()
        azimuths, elevations = arrays["path_azimuth_deg"][..., 0], arrays["path_elevation_deg"][..., 0]
        for name in ("azimuth_deg", "azimuth_std_deg"):
            summary[name] = _last(arrays[f"path_{name}"], scorer, 0)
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
    warnings = scorer.presence.warnings(ended=True) * session.experiment.follows + conclusion.warnings
    warnings += doubts * bool(scorer.paths) + _check_probes(group.name, stretches, session.experiment.pauses)
    return result, warnings + ([] if conclusion.misfit else _check_nis(group.name, summary["nis"]))


def _last(paths: RealArray | None, scorer: Scorer, user: int) -> float | None:
    """Return a figure of a user's strongest path at the end. A user who is not held then has none."""
    last = paths[-1, user, 0] if paths is not None and scorer.presence.found[user] else np.nan
    return float(last) if np.isfinite(last) else None


def user_entries(name: str, group: GroupResult, scorer: Scorer, session: Session) -> list[dict[str, Any]]:
    """Return each user's entry of the summary, but for the SINR."""
    entries, users, can_tell, presence = [], group.channel.shape[1], session.experiment.follows, scorer.presence
    shares = presence.shares(session.first_start, session.last_frame.end if session.last_frame else 0)
    stretches, (symbols, errors) = scorer.heldout.steady(session.is_settled), scorer.user_errors.kept()
    for user, own_name in enumerate(user_names(name, users)):
        own = slice(user, user + 1)
        entry = {
            "name": own_name,
            "group": name,
            "found": bool(presence.found[user]) if can_tell else None,
            "ever_found": user in presence.found_at if can_tell else None,
            "times_lost": int(presence.losses[user]) if can_tell else None,
            "tracked_share": shares[user] if can_tell else None,
            "azimuth_deg": _last(group.path_azimuth_deg, scorer, user),
            "predicted_mse_db": _in_db(steady_mean(errors[:, user].astype(float), 1 * session.is_settled(symbols))),
            "predicted_nmse_db": _predicted_nmse_db(scorer, session, own),
            "nmse_db": (_against_truth(scorer, session, own)[0] if users > 1 else group.summary)["nmse_db"],
        }
        entries.append(entry | heldout_fields(stretches[:, own], session.experiment.pauses))
    return entries


def _check_probes(name: str, stretches: RealArray, pauses: bool) -> list[str]:
    if pauses or were_heard(stretches):
        return []
    heard, taken = stretches[:, 0, [HEARD, TAKEN]].sum(axis=0)
    return [
        f"Only {heard:.0f} of {taken:.0f} probes heard {name}, so its error is not measured. It was silent, or too "
        "weak without a beam on it, which a longer tracker.block helps."
    ]


def _check_nis(name: str, nis: float | None) -> list[str]:
    """A tracker's own checks need some time. This one does not."""
    if nis is None or nis < _WILD_NIS:
        return []
    return [
        f"The model of {name} did not fit: NIS is {nis:,.0f}, and should be near 1. The channel may have jumped, "
        "or the samples may not be what the experiment describes."
    ]
