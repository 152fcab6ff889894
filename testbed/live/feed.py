"""The controller's side of the live page: a few snapshots a second, on a socket that keeps only the newest."""

import json
import time
from importlib.util import find_spec
from typing import Any

import msgspec
import numpy as np
import zmq

from drivers.array.geometry import Geometry
from drivers.support.errors import InputError
from drivers.support.numerics import IntArray, RealArray, decibels
from drivers.support.sockets import open_socket
from testbed.loop.scoring import Scorer
from testbed.loop.session import Session
from testbed.report.shapes import beam_directions, beam_patterns, thinned, time_axis
from testbed.stream.child import Child
from testbed.stream.link import LinkCounts

_INTERVAL_S = 0.5
_CURVE_POINTS = 200
_AZIMUTHS = np.arange(-90, 90.1, 0.5)


class LiveFeed:
    def __init__(self, title: str) -> None:
        if find_spec("bokeh") is None:
            raise InputError("The live page needs Bokeh. In the project's folder, run: pip install '.[live]'")
        self._socket = open_socket(zmq.PUB)
        self._socket.conflate, self._socket.linger = True, 0
        port = self._socket.bind_to_random_port("tcp://127.0.0.1")
        self._page = Child("testbed.live.page", json.dumps({"feed": f"tcp://127.0.0.1:{port}", "title": title}))
        self._due = 0.0

    def url(self) -> str:
        return self._page.address()

    def offer(self, session: Session, counts: LinkCounts, last: bool = False) -> None:
        if session.tracked and (last or time.monotonic() >= self._due):
            self._due = time.monotonic() + _INTERVAL_S
            self._socket.send(msgspec.msgpack.encode(snapshot(session, counts)), zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.close()
        self._page.stop()


def _directions(scorer: Scorer, geometry: Geometry | None, unit: float) -> dict[str, dict[str, list[float]]] | None:
    """Return the points of the paths, the beams and any truth."""
    if not (scorer.paths and scorer.beam_history and geometry):
        return None

    def points(symbols: IntArray, **columns: RealArray) -> dict[str, list[float]]:
        known = np.isfinite(columns["azimuth"]).ravel()
        columns["time"] = unit * symbols.repeat(columns["azimuth"][0].size)
        return {name: values.ravel()[known].tolist() for name, values in columns.items()}

    symbols, (beam_symbols, beams) = scorer.estimates.kept()[0], scorer.beam_history.kept()
    rows, blocks = (slice(None, None, -(-len(each) // _CURVE_POINTS)) for each in (symbols, beams))
    arrays = scorer.paths.arrays(rows)
    return {
        "paths": points(symbols[rows], azimuth=arrays["path_azimuth_deg"], power=arrays["path_power_db"]),
        "aimed": points(beam_symbols[blocks], azimuth=beam_directions(geometry, beams[blocks])),
        "truth": points(symbols[rows], azimuth=arrays.get("true_azimuth_deg", np.nan * symbols[rows])),
    }


def snapshot(session: Session, counts: LinkCounts) -> dict[str, Any]:
    """Return what the page shows, for the first tracked group."""
    member, frame, geometry = session.members[0], session.last_frame, session.capabilities.geometry
    assert frame is not None
    latest, curves = member.scorer.latest(), member.scorer.curves()
    channel, axis = latest.channel, _AZIMUTHS if geometry else np.arange(len(latest.weights), dtype=float)
    if geometry:
        channel = channel @ geometry.steering(axis).conj() / np.sqrt(geometry.elements)
    symbol, predicted = thinned(curves.symbol, curves.predicted, _CURVE_POINTS)
    measured, nis = (thinned(curves.symbol, each, _CURVE_POINTS)[1] for each in (curves.measured, curves.nis))

    points = np.array(member.payload.constellation if member.payload else [], complex)[-600:]
    unit, time_label = time_axis(session.capabilities.symbol_rate_hz)
    arrays = {
        "axis": axis,
        "patterns": decibels(beam_patterns(geometry, latest.weights[:, :12], axis)).clip(-60),
        "profile": decibels(np.sum(abs(channel) ** 2, axis=0)).clip(-60),
        "symbol": unit * symbol,
        "predicted": decibels(predicted),
        "measured": decibels(measured),
        "nis": nis,
        "levels": decibels(np.mean(abs(frame.samples[-512:]) ** 2, axis=0)).clip(-60),
        "i": points.real,
        "q": points.imag,
    }
    return {name: values.tolist() for name, values in arrays.items()} | {
        "axis_label": "azimuth (degrees)" if geometry else "element",
        "time_label": time_label,
        "directions": _directions(member.scorer, geometry, unit),
        "sectors": [
            [*sector[:2], group.track]
            for group in session.experiment.group
            for sector in set(map(tuple, group.sectors or []))
        ],
        "name": member.group.name,
        "symbols": session.tracked,
        "total": session.experiment.tracker.symbols,
        "received": session.counts["frames_received"],
        "lost": frame.sequence + 1 - session.counts["frames_received"],
        "malformed": counts.malformed + session.counts["frames_malformed"],
        "clipped": session.counts["frames_clipped"],
        "clipping": bool(frame.clipped),
        "warnings": [*session.warnings, *member.group.estimator.warnings],
    }
