"""What the live page shows, as plain values."""

from dataclasses import replace
from typing import Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import IntArray, RealArray, decibels
from drivers.waveform.subcarriers import as_response
from testbed.estimation.bearing_checks import check_ambiguity, check_plane_wave
from testbed.estimation.estimator import user_names
from testbed.loop.ledger import Ledger
from testbed.loop.scoreboard import Member
from testbed.loop.scoring import Scorer
from testbed.loop.tally import once_each
from testbed.report.shapes import (
    are_beams,
    beam_directions,
    beam_patterns,
    broken,
    colour_of,
    outages,
    power_by_direction_and_delay,
    probed_curve,
    relative_errors,
    thinned,
    time_axis,
)
from testbed.stream.link import LinkCounts

_CURVE_POINTS = 200
_SNR_BLOCKS = 8


def _colours(count: int) -> list[str]:
    return list(map(colour_of, range(count)))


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
        "aimed": points(
            beam_symbols[blocks], azimuth=beam_directions(geometry, beams[blocks]) + (0 if are_beams(beams) else np.nan)
        ),
        "truth": points(symbols[rows], azimuth=arrays.get("true_azimuth_deg", np.nan * symbols[rows])),
    }


def _snrs_db(ledger: Ledger, index: int) -> RealArray:
    """Return each user's SINR in the last frame's best block: behind the chains' best combination, or their sum."""
    member = ledger.scores.members[index]
    frame, best = member.frame, np.full(member.group.estimator.shape[0], np.nan)
    for first in range(0, len(frame.samples), frame.block)[-_SNR_BLOCKS:] if frame and frame.pilot_found else ():
        assert frame
        block = replace(
            frame,
            start=frame.start + first,
            samples=frame.samples[first:],
            weights=frame.weights[None, first // frame.block % len(frame.weights)],
            reference=None if frame.reference is None else frame.reference[first:],
        )
        if heard := member.group.sounder.measure(block, ledger.scores.prediction_for(index, block)):
            best = np.fmax(best, (heard.through(np.ones((len(heard.noise), 1))) if frame.by_hand else heard).snrs())
    return np.asarray(decibels(best.clip(1e-3)))


def _error_curves(ledger: Ledger, unit: float) -> dict[str, Any]:
    """Return a line for each user: the held-out error, or else the true one, and the predicted one."""
    lines: dict[str, list[tuple[RealArray, RealArray]]] = {"measured": [], "predicted": []}
    for scorer in (member.scorer for member in ledger.scores.members if member.scorer.newest):
        (symbols, channels), probed = scorer.estimates.kept(), scorer.heldout.arrays()
        truths, free = scorer.truths.kept()[1] if scorer.truths else None, not ledger.session.capabilities.keeps_phase
        rows = slice(None, None, -(-len(symbols) // (2 * _CURVE_POINTS)))
        times, true, predicted = relative_errors(
            symbols[rows],
            channels[rows],
            scorer.user_errors.kept()[1][rows],
            truths if truths is None else truths[rows],
            free,
        )
        gaps = outages(symbols)
        sums = probed.get("heldout_symbol"), probed.get("heldout_error"), probed.get("heldout_power")
        for user in range(len(true)):
            measured = probed_curve(*sums, slice(user, user + 1)) if probed else (times, true[user])
            lines["measured"].append(broken(measured[0], measured[1], gaps))
            lines["predicted"].append(broken(times, predicted[user], gaps))
    return {
        name: {
            "xs": [_listed(unit * times) for times, _ in own],
            "ys": [_listed(decibels(values)) for _, values in own],
            "color": _colours(len(own)),
        }
        for name, own in lines.items()
        if any(np.isfinite(values).any() for _, values in own)
    }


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

    patterns = patterns if are_beams(weights) else patterns[:0]
    sources = {"beams": lines(axis, patterns)}
    if ledger.session.capabilities.subcarriers_hz is None:
        sources["profile"] = lines(axis, (profile - profile.max()).clip(-40))
    if geometry:  # broadside is up, and the azimuth grows to the left, as it does seen from above
        radii, angles = (1 + patterns / 30).clip(0), np.radians(axis)
        toward, reach = np.radians(np.array(bearings, float))[:, None], np.array([0, 1.05])
        sources["lobes"] = lines(-radii * np.sin(angles), radii * np.cos(angles))
        sources["needle"] = lines(-reach * np.sin(toward), reach * np.cos(toward))
        sources["lobes"]["color"] = ["#888888"] * len(patterns)  # the colours are the users'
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
    for number, member in enumerate(ledger.scores.members):
        scorer, latest, snrs_db = member.scorer, member.scorer.latest().users, _snrs_db(ledger, number)
        for index, (name, user) in enumerate(zip(user_names(member.group.name, len(latest)), latest, strict=True)):
            ever = index in scorer.presence.found_at
            state = "tracking" if scorer.newest and not can_tell else "lost" if ever else "searching"
            readings = {
                "azimuth_deg": user.azimuth_deg,
                "heldout_db": _listed(user.heldout_nmse_db),
                "predicted_db": _listed(user.predicted_nmse_db),
            }
            users.append(
                {
                    "name": name,
                    "state": "by hand" if by_hand else "found" if user.found else state,
                    "snr_db": _listed(snrs_db[index]),
                }
                | (dict.fromkeys(readings) if by_hand or user.found is False else readings)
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
    curves, unit = member.scorer.curves(), time_axis(ledger.session.capabilities.symbol_rate_hz)[0]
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
    sources |= _error_curves(ledger, unit)
    if np.isfinite(curves.nis).any():
        symbols, values = broken(*thinned(curves.symbol, curves.nis, _CURVE_POINTS), outages(curves.symbol))
        sources["nis"] = {"time": _listed(unit * symbols), "value": _listed(values)}
    points = np.array(member.payload.constellation if member.payload else [], complex)[-600:]
    levels = decibels(np.mean(abs(frame.samples[-512:].astype(complex)) ** 2, axis=0)).clip(-60)
    colours = ["red" if frame.clipped else colour_of(0)] * len(levels)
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
        "uncalibrated": ledger.session.capabilities.uncalibrated,
        "state": "by hand" if frame.by_hand else _state_of(users),
        "users": users,
        "time": f"{ledger.session.tracked:,} symbols"
        if ledger.session.air_s is None
        else f"{ledger.session.air_s:.1f} s",
        "frames": ", ".join(f"{count:,} {kind}" for kind, count in frames.items()),
        "warnings": once_each([*ledger.tally.warnings, *dict.fromkeys(doubts)]),
    }
