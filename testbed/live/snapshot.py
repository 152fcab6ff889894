"""What the live page shows, as plain values."""

from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import IntArray, RealArray, adjoint, decibels, whitener
from drivers.waveform.known import KnownSignal
from testbed.estimation.bearing_checks import check_ambiguity, check_plane_wave
from testbed.loop.scoring import Scorer
from testbed.loop.session import Session, once_each
from testbed.report.shapes import beam_directions, beam_patterns, thinned, time_axis
from testbed.stream.link import LinkCounts

_CURVE_POINTS = 200
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")


def _listed(values: Any) -> Any:
    """JSON has no NaN."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array.round(4), np.array(None)).tolist()


def _directions(scorer: Scorer, geometry: Geometry | None, unit: float) -> dict[str, Any]:
    """Return the points of the paths, the beams and any truth."""
    if not (scorer.paths and scorer.beam_history and geometry):
        return {}

    def points(symbols: IntArray, **columns: RealArray) -> dict[str, list[float]]:
        known = np.isfinite(columns["azimuth"]).ravel()
        columns["time"] = unit * symbols.repeat(columns["azimuth"][0].size)
        return {name: _listed(values.ravel()[known]) for name, values in columns.items()}

    symbols, (beam_symbols, beams) = scorer.estimates.kept()[0], scorer.beam_history.kept()
    rows, blocks = (slice(None, None, -(-len(each) // _CURVE_POINTS)) for each in (symbols, beams))
    arrays = scorer.paths.arrays(rows)
    return {
        "paths": points(symbols[rows], azimuth=arrays["path_azimuth_deg"], power=arrays["path_power_db"]),
        "aimed": points(beam_symbols[blocks], azimuth=beam_directions(geometry, beams[blocks])),
        "truth": points(symbols[rows], azimuth=arrays.get("true_azimuth_deg", np.nan * symbols[rows])),
    }


def _snr_db(session: Session) -> float | None:
    """Return a symbol's SINR in the last frame's best block: behind the chains' best combination, or their sum."""
    member, frame = session.members[0], session.last_frame
    if frame is None or not frame.pilot_found:
        return None
    regressors, known = KnownSignal(member.group.pilots, member.group.estimator.shape[1], 1.0).of(frame)
    samples, length, ratios = frame.samples[:, member.group.chains].astype(complex), frame.block, []
    for first in range(0, len(known), length)[-16:]:
        used = first + np.flatnonzero(known[first : first + length])
        heard = samples[used].sum(axis=1, keepdims=True) if frame.by_hand else samples[used]
        if len(used) > 2 * (regressors[0].size + heard.shape[1]):
            sent = regressors[used].reshape(len(used), -1)
            fitted = sent @ np.linalg.lstsq(sent, heard)[0]
            white = whitener(adjoint(heard - fitted) @ (heard - fitted))
            ratios.append(np.sum(abs(fitted @ adjoint(white)) ** 2))
    return float(decibels(max(ratios))) if ratios else None


def _beams(session: Session, by_hand: bool) -> dict[str, Any]:
    """Return the beams' patterns, over the azimuth and from above, and the channel's power by angle and delay."""
    latest, geometry = session.members[0].scorer.latest(), session.capabilities.geometry
    limit = geometry.azimuth_limit_deg if geometry else 0
    axis = np.linspace(-limit, limit, 721) if geometry else np.arange(len(latest.weights), dtype=float)
    patterns = decibels(beam_patterns(geometry, latest.weights[:, :12], axis)).clip(-60)
    channel = (
        latest.channel @ geometry.steering(axis).conj() / np.sqrt(geometry.elements) if geometry else latest.channel
    )
    profile = decibels(np.sum(abs(channel.astype(complex)) ** 2, axis=0)[:12])

    def lines(xs: RealArray, ys: RealArray) -> dict[str, Any]:
        return {"xs": _listed(np.broadcast_to(xs, ys.shape)), "ys": _listed(ys), "color": (2 * _COLOURS)[: len(ys)]}

    sources = {"beams": lines(axis, patterns), "profile": lines(axis, (profile - profile.max()).clip(-40))}
    if geometry:  # broadside is up, and the azimuth grows to the left, as it does seen from above
        radii, angles = (1 + patterns / 30).clip(0), np.radians(axis)
        bearing = np.radians(np.nan if latest.azimuth_deg is None or by_hand else latest.azimuth_deg)
        sources["lobes"] = lines(-radii * np.sin(angles), radii * np.cos(angles))
        sources["needle"] = {"x": _listed([0, -1.05 * np.sin(bearing)]), "y": _listed([0, 1.05 * np.cos(bearing)])}
    return sources


def _doubts(session: Session) -> list[str]:
    """Return the warnings about the present bearing."""
    member, geometry = session.members[0], session.capabilities.geometry
    if not (geometry and member.scorer.paths and member.scorer.newest):
        return []
    name, channels, last = (
        member.group.name,
        member.scorer.estimates.kept()[1],
        member.scorer.paths.arrays(slice(-1, None)),
    )
    recent = channels[len(channels) // 2 :: max(len(channels) // 12, 1)]
    doubts = check_plane_wave(name, geometry, recent, member.scorer.newest.errors[-1])[1] if len(channels) > 20 else []
    return doubts + check_ambiguity(
        name, geometry, last["path_azimuth_deg"][..., 0], last["path_elevation_deg"][..., 0]
    )


def _state_of(scorer: Scorer, found: bool | None, can_tell: bool) -> str:
    if found or (scorer.newest and not can_tell):
        return "found" if found else "tracking"
    return "lost" if scorer.ever_found else "searching"


def snapshot(session: Session, counts: LinkCounts, discarded: int) -> dict[str, Any]:
    """Return the state of the first tracked group. `sources` has the plots' columns, by name."""
    member, frame = session.members[0], session.last_frame
    assert frame is not None
    latest, curves, unit = (
        member.scorer.latest(),
        member.scorer.curves(),
        time_axis(session.capabilities.symbol_rate_hz)[0],
    )
    sources = _beams(session, frame.by_hand) | _directions(member.scorer, session.capabilities.geometry, unit)
    for name in ("predicted", "measured", "nis") if len(curves.symbol) else ():
        symbols, values = thinned(curves.symbol, getattr(curves, name), _CURVE_POINTS)
        known, values = np.isfinite(values), values if name == "nis" else decibels(values)
        sources[name] = {"time": _listed(unit * symbols[known]), "value": _listed(values[known])}
    points = np.array(member.payload.constellation if member.payload else [], complex)[-600:]
    levels = decibels(np.mean(abs(frame.samples[-512:].astype(complex)) ** 2, axis=0)).clip(-60)
    colours = ["red" if frame.clipped else _COLOURS[0]] * len(levels)
    sources["points"] = {"i": _listed(points.real), "q": _listed(points.imag)}
    sources["levels"] = {"chain": list(range(len(levels))), "level": _listed(levels), "color": colours}
    received = session.counts["frames_received"]
    frames = {
        "received": received,
        "lost": max(frame.sequence + 1 - received - discarded, 0),
        "malformed": counts.malformed + session.counts["frames_malformed"],
        "clipped": session.counts["frames_clipped"],
    }
    return {
        "sources": sources,
        "azimuth_deg": None if frame.by_hand else latest.azimuth_deg,
        "snr_db": _snr_db(session),
        "error_db": None if frame.by_hand else _listed(latest.predicted_mse_db),
        "found": latest.found,
        "state": _state_of(member.scorer, latest.found, session.experiment.tracker_name == "follow"),
        "time": f"{session.tracked:,} symbols" if session.air_s is None else f"{session.air_s:.1f} s",
        "frames": ", ".join(f"{count:,} {kind}" for kind, count in frames.items()),
        "warnings": once_each([*session.warnings, *member.group.estimator.warnings, *_doubts(session)]),
    }
