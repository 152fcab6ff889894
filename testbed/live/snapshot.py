"""What the live page shows, as plain values."""

from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.frontend import Frame
from drivers.support.numerics import IntArray, RealArray, decibels, whitener
from drivers.waveform.known import KnownSignal
from drivers.waveform.pilot_fit import fit_pilots
from drivers.waveform.subcarriers import Subcarriers, as_response
from testbed.estimation.bearing_checks import check_ambiguity, check_plane_wave
from testbed.estimation.estimator import user_names
from testbed.loop.ledger import Ledger
from testbed.loop.scoreboard import Member
from testbed.loop.scoring import Scorer
from testbed.loop.tally import once_each
from testbed.report.shapes import beam_directions, beam_patterns, power_by_direction_and_delay, thinned, time_axis
from testbed.stream.link import LinkCounts

_CURVE_POINTS = 200
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")


def _colours(count: int) -> list[str]:
    return [_COLOURS[index % len(_COLOURS)] for index in range(count)]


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


def _sounding_snr_db(subcarriers: Subcarriers, frame: Frame) -> float:
    """Most delays hold only noise, and an exponential's median is ln 2 of its mean."""
    heard = frame.samples[: len(subcarriers)].astype(complex).T
    heard = heard.sum(axis=0, keepdims=True) if frame.by_hand else heard
    noise = np.median(abs(subcarriers.by_delay(heard)) ** 2, axis=1) / np.log(2) + 1e-300
    return float(decibels(max(np.sum(np.mean(abs(heard) ** 2, axis=1) / noise - 1), 1e-3)))


def _snr_db(ledger: Ledger) -> float | None:
    """Return a symbol's SINR in the last frame's best block: behind the chains' best combination, or their sum."""
    member, frame = ledger.scores.members[0], ledger.scores.members[0].frame
    if frame is None or not frame.pilot_found:
        return None
    if (offsets_hz := ledger.session.capabilities.subcarriers_hz) is not None:
        return _sounding_snr_db(Subcarriers(offsets_hz, ledger.session.capabilities.delay_span_s), frame)
    regressors, known = KnownSignal(member.group.pilots, member.group.estimator.shape[1], 1.0).of(frame)
    samples, length, ratios = frame.samples.astype(complex), frame.block, []
    for first in range(0, len(known), length)[-16:]:
        used = first + np.flatnonzero(known[first : first + length])
        heard = samples[used].sum(axis=1, keepdims=True) if frame.by_hand else samples[used]
        if len(used) > 2 * (regressors[0].size + heard.shape[1]):
            fit = fit_pilots(regressors[used].reshape(len(used), -1), heard)
            ratios.append(np.sum(abs((heard - fit.rest) @ whitener(fit.residuals).T) ** 2))
    return float(decibels(max(ratios))) if ratios else None


def _beams(ledger: Ledger, bearings: list[float | None]) -> dict[str, Any]:
    """Return the beams' patterns, over the azimuth and from above, and the channel's power by angle and delay."""
    latest, geometry = ledger.scores.members[0].scorer.latest(), ledger.session.capabilities.geometry
    limit = geometry.azimuth_limit_deg if geometry else 0
    axis = np.linspace(-limit, limit, 721) if geometry else np.arange(len(latest.weights), dtype=float)
    assert ledger.session.last_used
    weights = ledger.session.last_used.weights[
        (len(ledger.session.last_used.samples) - 1)
        // ledger.session.last_used.block
        % len(ledger.session.last_used.weights)
    ]
    patterns = decibels(beam_patterns(geometry, weights[:, :12], axis)).clip(-60)
    channel = (
        latest.channel @ geometry.steering(axis).conj() / np.sqrt(geometry.elements) if geometry else latest.channel
    )
    profile = decibels(np.sum(abs(channel.astype(complex)) ** 2, axis=0)[:12])

    def lines(xs: RealArray, ys: RealArray) -> dict[str, Any]:
        return {"xs": _listed(np.broadcast_to(xs, ys.shape)), "ys": _listed(ys), "color": _colours(len(ys))}

    sources = {"beams": lines(axis, patterns)}
    if ledger.session.capabilities.subcarriers_hz is None:
        sources["profile"] = lines(axis, (profile - profile.max()).clip(-40))
    if geometry:  # broadside is up, and the azimuth grows to the left, as it does seen from above
        radii, angles = (1 + patterns / 30).clip(0), np.radians(axis)
        toward, reach = np.radians(np.array(bearings, float))[:, None], np.array([0, 1.05])
        sources["lobes"] = lines(-radii * np.sin(angles), radii * np.cos(angles))
        sources["needle"] = lines(-reach * np.sin(toward), reach * np.cos(toward))
        sources["needle"]["color"] = ["black"] if len(bearings) == 1 else _colours(len(bearings))
    return sources


def _delays(ledger: Ledger) -> dict[str, Any]:
    """Return the first user's power over direction and delay, and its paths there."""
    scorer, capabilities = ledger.scores.members[0].scorer, ledger.session.capabilities
    if capabilities.subcarriers_hz is None or not (capabilities.geometry and scorer.newest):
        return {}
    paths = scorer.paths.arrays(slice(-1, None)) if scorer.paths else {}
    azimuths, delays_s = (
        paths.get(name, np.full((1, 1, 1), np.nan))[0, 0] for name in ("path_azimuth_deg", "path_delay_s")
    )
    response, reference = as_response(scorer.newest.channels[-1, 0]), None if capabilities.coherent else azimuths[0]
    across, up_s, powers = power_by_direction_and_delay(
        capabilities.geometry, capabilities.subcarriers_hz, response, reference, 30
    )
    rows, columns = np.nonzero(powers > -30)
    cells = {"azimuth": across[columns], "delay": 1e9 * up_s[rows], "power": powers[rows, columns]}
    cells |= {
        "width": np.full(len(rows), across[1] - across[0]),
        "height": np.full(len(rows), 1e9 * (up_s[1] - up_s[0])),
    }
    marks = {"azimuth": _listed(azimuths), "delay": _listed(1e9 * delays_s)}
    return {"spread": {name: _listed(values) for name, values in cells.items()}, "marks": marks}


def _doubts(ledger: Ledger, member: Member) -> list[str]:
    """Return the warnings about the present bearing."""
    geometry = ledger.session.capabilities.geometry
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


def _users(ledger: Ledger, by_hand: bool) -> list[dict[str, Any]]:
    users, can_tell = list[dict[str, Any]](), ledger.session.experiment.follows
    for member in ledger.scores.members:
        scorer, latest = member.scorer, member.scorer.latest().users
        for index, (name, user) in enumerate(zip(user_names(member.group.name, len(latest)), latest, strict=True)):
            ever = index in scorer.presence.found_at
            state = "tracking" if scorer.newest and not can_tell else "lost" if ever else "searching"
            readings = {"azimuth_deg": user.azimuth_deg, "error_db": _listed(user.predicted_mse_db)}
            users.append(
                {"name": name, "state": "found" if user.found else state}
                | (dict.fromkeys(readings) if by_hand else readings)
            )
    return [user | {"color": colour} for user, colour in zip(users, _colours(len(users)), strict=True)]


def _state_of(users: list[dict[str, Any]]) -> str:
    states = [user["state"] for user in users]
    if len(set(states)) == 1:
        return states[0]
    return f"{states.count('found')} of {len(states)} found" if "found" in states else "lost"


def snapshot(ledger: Ledger, counts: LinkCounts, discarded: int) -> dict[str, Any]:
    """Return every user's state, and the first group's curves. `sources` has the plots' columns, by name."""
    member, frame = ledger.scores.members[0], ledger.session.last_used
    assert frame is not None
    latest, curves, unit = (
        member.scorer.latest(),
        member.scorer.curves(),
        time_axis(ledger.session.capabilities.symbol_rate_hz)[0],
    )
    users = _users(ledger, frame.by_hand)
    sources = _beams(ledger, [user["azimuth_deg"] for user in users]) | _delays(ledger)
    for each in ledger.scores.members:
        for name, columns in _directions(each.scorer, ledger.session.capabilities.geometry, unit).items():
            sources[name] = {key: sources.get(name, {}).get(key, []) + values for key, values in columns.items()}
    doubts = [
        text
        for each in ledger.scores.members
        for text in (
            *each.scorer.presence.warnings(ended=False),
            *each.group.estimator.warnings,
            *_doubts(ledger, each),
        )
    ]
    for name in ("predicted", "predicted_high", "measured", "nis") if len(curves.symbol) else ():
        symbols, values = thinned(curves.symbol, getattr(curves, name), _CURVE_POINTS)
        known, values = np.isfinite(values), values if name == "nis" else decibels(values)
        sources[name] = {"time": _listed(unit * symbols[known]), "value": _listed(values[known])}
    points = np.array(member.payload.constellation if member.payload else [], complex)[-600:]
    levels = decibels(np.mean(abs(frame.samples[-512:].astype(complex)) ** 2, axis=0)).clip(-60)
    colours = ["red" if frame.clipped else _COLOURS[0]] * len(levels)
    sources["points"] = {"i": _listed(points.real), "q": _listed(points.imag)}
    sources["levels"] = {"chain": list(range(len(levels))), "level": _listed(levels), "color": colours}
    received = ledger.tally.counts["frames_received"]
    frames = {
        "received": received,
        "lost": max(frame.sequence + 1 - received - discarded, 0),
        "malformed": counts.malformed + ledger.tally.counts["frames_malformed"],
        "clipped": ledger.tally.counts["frames_clipped"],
    }
    return {
        "sources": sources,
        "azimuth_deg": None if frame.by_hand else latest.azimuth_deg,
        "snr_db": _snr_db(ledger),
        "error_db": None if frame.by_hand else _listed(latest.predicted_mse_db),
        "high_db": None if frame.by_hand else _listed(latest.predicted_high_db),
        "found": latest.found,
        "state": _state_of(users),
        "users": users,
        "time": f"{ledger.session.tracked:,} symbols"
        if ledger.session.air_s is None
        else f"{ledger.session.air_s:.1f} s",
        "frames": ", ".join(f"{count:,} {kind}" for kind, count in frames.items()),
        "warnings": once_each([*ledger.tally.warnings, *dict.fromkeys(doubts)]),
    }
