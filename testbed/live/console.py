"""The run's side of the live page. Commands are carried out as they come, so a stalled radio holds none up."""

import logging
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from drivers.support.errors import require
from testbed.live.server import PageServer, Refusal
from testbed.live.snapshot import snapshot
from testbed.loop.controller import Controller
from testbed.loop.ledger import Ledger
from testbed.loop.results import Result
from testbed.loop.watching import Watcher
from testbed.record.writer import SwitchedRecorder
from testbed.report.summary import event_row
from testbed.stream.link import Link

_INTERVAL_S = 0.3
_NO_DATA_S = 1.5
# After the end, the page is still served: for reloads, or for someone who has not yet opened it.
FAREWELL_S, UNOPENED_S = 8.0, 5.0


def require_bokeh() -> None:
    require(find_spec("bokeh"), "The live page needs Bokeh. In the project's folder, run: pip install '.[live]'")


class Console(Watcher):
    def __init__(self, ledger: Ledger, controller: Controller, link: Link, recorder: SwitchedRecorder | None) -> None:
        from testbed.live.page import page_html  # Bokeh is slow to import

        self._ledger, self._controller, self._link, self._recorder = ledger, controller, link, recorder
        self._session = ledger.session
        self._shown, self._lock = dict[str, Any](), threading.Lock()
        self._pausing = self._stopping = self._saving = False
        self._hand_deg: float | None = None
        self._ending: tuple[str, str] | None = None  # the last state, and what is said of it
        self._due, self._air_began = 0.0, time.monotonic()
        self._server = PageServer(page_html(ledger.session), self._state, self._obey)
        self.url = self._server.url

    def waiting(self) -> None:
        if time.monotonic() >= self._due and (self._server.watched or not self._shown):
            self._take_snapshot()
        self._keep_pace()

    def _take_snapshot(self) -> None:
        if self._session.last_used:
            self._shown = snapshot(self._ledger, self._link.counts, self._controller.discarded)
            self._due = time.monotonic() + _INTERVAL_S

    def _keep_pace(self) -> None:
        """Hold a simulated world to real time while it is watched. One that is slower never has to catch up."""
        session = self._session
        if session.air_s is None or session.capabilities.real_time:
            return
        ahead_s = self._air_began + session.air_s - time.monotonic()
        if self._server.watched and ahead_s > 0:
            time.sleep(min(ahead_s, 1))
        elif not self._server.watched or ahead_s < -0.1:
            self._air_began = time.monotonic() - session.air_s

    def _obey(self, kind: str, value: Any) -> None:
        session = self._session
        with self._lock:
            if self._saving:
                raise Refusal(409, "The run has ended, and its results take nothing more.")
            if kind in self._already_done():  # as by a double click, or from two tabs
                return
            if kind == "stop":
                self._stopping = True
                self._controller.finish()
            elif kind in ("pause", "resume"):
                self._pausing = kind == "pause"
                self._controller.pause(self._pausing)
            elif kind in ("steer", "track"):
                self._steer(value)
            elif kind.endswith("recording"):
                if not self._recorder:
                    raise Refusal(400, "This run has no folder to record to.")
                self._recorder.switch(kind == "start recording")
            when = {"symbol": int(session.last_frame.end) if session.last_frame else 0, "time_s": session.air_s}
            utc = datetime.now(UTC).isoformat(timespec="seconds")
            self._ledger.tally.events.append(when | {"utc": utc, "kind": kind, "value": value})

    def _already_done(self) -> list[str]:
        done = ["pause" if self._pausing else "resume", *["stop"] * self._stopping]
        done += ["track"] * (self._hand_deg is None)
        return done + (["start recording" if self._recorder.on else "stop recording"] if self._recorder else [])

    def _empty_recording(self) -> list[str]:
        recorder = self._recorder
        is_empty = recorder and recorder.is_empty and (self._saving or not recorder.on)
        return ["The recording holds nothing: no frame came while it was on."] if is_empty else []

    def _steer(self, azimuth_deg: float | None) -> None:
        geometry, beam = self._session.capabilities.geometry, None
        if azimuth_deg is not None:
            if not geometry:
                raise Refusal(400, "The array's geometry is not known, so it cannot be steered to an angle.")
            if abs(azimuth_deg) > (limit := geometry.azimuth_limit_deg):
                raise Refusal(400, f"Give an angle from -{limit} to {limit} degrees.")
            beam = geometry.steering(azimuth_deg)[:, 0] / np.sqrt(geometry.elements)
        self._hand_deg = azimuth_deg
        self._controller.steer(beam)

    def _state_in_words(self) -> str:
        if self._ending:
            return self._ending[0]
        if self._stopping or self._saving:
            return "saving"
        if self._controller.paused:
            return "paused, muted" if self._session.capabilities.transmits else "paused"
        if (since := self._controller.waiting_since) and time.monotonic() > since + _NO_DATA_S:
            return "no data"
        return "by hand" if self._hand_deg is not None else self._shown.get("state", "waiting")

    def _state(self) -> dict[str, Any]:
        session, state, users = self._session, self._state_in_words(), self._shown.get("users", [])
        if state not in ("ended", "saving", self._shown.get("state")):  # the trackers' last word no longer holds
            users = [{"name": each["name"], "color": each["color"], "state": state.partition(",")[0]} for each in users]
        return self._shown | {
            "state": state,
            "users": users,
            "warnings": list(dict.fromkeys([*self._shown.get("warnings", []), *self._empty_recording()])),
            "paused": self._pausing,
            "hand_deg": self._hand_deg,
            "recording": bool(self._recorder and self._recorder.on),
            "can_record": self._recorder is not None,
            "can_steer": session.capabilities.geometry is not None,
            "events": [", ".join(event_row(event)) for event in list(self._ledger.tally.events)],
            **({"ending": self._ending[1]} if self._ending else {}),
        }

    def ending(self) -> None:
        """From here on a note would miss the results, so it is refused."""
        with self._lock:
            if not self._saving:
                self._saving = True
                self._ledger.tally.warnings += self._empty_recording()

    def concluded(self, result: Result, folder: Path | None) -> None:
        saved = folder and (folder / "report.html").exists()
        self._server.report = (folder / "report.html").read_bytes() if folder and saved else result.report().encode()
        self._take_snapshot()
        self._shown |= {"warnings": result.summary["warnings"]}
        error = result.summary["error"]
        state = "ended" if not error else "interrupted" if error == "Interrupted." else "failed"
        said = {"ended": "The run has ended.", "interrupted": "The run was interrupted."}
        where = f" The results are in {folder}." if saved else ""
        self._ending = state, said.get(state, f"The run failed. {error}") + where

    def close(self) -> None:
        server, began = self._server, time.monotonic()
        interrupted = not self._ending or self._ending[0] == "interrupted"
        with suppress(KeyboardInterrupt):
            if interrupted:
                time.sleep(3 * _INTERVAL_S * server.watched)
            else:
                logging.getLogger("testbed").info("The live page stays for a few seconds. Ctrl-C ends it now.")
                while time.monotonic() < (
                    max(began, server.opened_at) + FAREWELL_S if server.opened_at else began + UNOPENED_S
                ):
                    time.sleep(0.05)
        server.close()
