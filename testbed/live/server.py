"""Serving the live page on loopback. Only a request with the token, from no other origin, gets or changes anything."""

import json
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, urlsplit

LONGEST_NOTE = 2000
_PLAIN_COMMANDS = ("stop", "pause", "resume", "start recording", "stop recording", "track")
_POLL_S = 0.3


class Refusal(Exception):
    """A command that cannot be carried out, with the HTTP status and the reason."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def _command_in(body: bytes) -> tuple[str, Any] | None:
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        command = json.loads(body)
        kind, value = command["kind"], command.get("value")
        if kind in _PLAIN_COMMANDS:
            return kind, None
        if kind == "steer" and type(value) in (int, float) and abs(value) <= 180:
            return kind, float(value)
        if kind == "note" and isinstance(value, str):
            note = "".join(each if each.isprintable() else " " for each in value)  # a terminal may show it
            if not note.strip() or len(note) > LONGEST_NOTE:
                raise Refusal(400, f"A note needs some text, and at most {LONGEST_NOTE} characters.")
            return kind, note
    return None


class _Handler(BaseHTTPRequestHandler):
    server: "PageServer"
    timeout = 10

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _answer(self, status: int, body: bytes, kind: str = "text/plain") -> None:
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Frame-Options", "DENY")
            self.end_headers()
            self.wfile.write(body)

    def _admitted(self) -> bool:
        hosts = [f"{name}:{self.server.server_port}" for name in ("127.0.0.1", "localhost")]
        host, token = self.headers["Host"], parse_qs(urlsplit(self.path).query).get("token", [""])[0]
        ours = host in hosts and self.headers["Origin"] in (None, f"http://{host}")
        if ours and secrets.compare_digest(token.encode(), self.server.token.encode()):
            return True
        self._answer(403, b"Open the whole address that the run printed, with its token.")
        return False

    def do_GET(self) -> None:
        server, path = self.server, urlsplit(self.path).path
        if path == "/bokeh.js":
            self._answer(200, (files("bokeh") / "server/static/js/bokeh.min.js").read_bytes(), "text/javascript")
        elif not self._admitted():
            return
        elif path == "/":
            server.opened_at = server.opened_at or time.monotonic()
            self._answer(200, server.page, "text/html")
        elif path == "/state":
            server.polled_at = time.monotonic()
            # The waiting is done here, since a browser slows the timers of a tab that is not in front.
            time.sleep(_POLL_S * ("wait" in parse_qs(urlsplit(self.path).query)))
            self._answer(200, json.dumps(server.state()).encode(), "application/json")
        elif path == "/report":
            self._answer(200 if server.report else 404, server.report, "text/html")
        else:
            self._answer(404, b"There is no such page.")

    def do_POST(self) -> None:
        length = self.headers["Content-Length"] or ""
        body = self.rfile.read(int(length)) if length.isdecimal() and int(length[:9]) < 16 * LONGEST_NOTE else b""
        if not self._admitted():
            return
        try:
            if urlsplit(self.path).path != "/control" or not (command := _command_in(body)):
                raise Refusal(400, "That is no command.")
            self.server.obey(*command)
        except Refusal as refusal:
            self._answer(refusal.status, str(refusal).encode())
        else:
            self._answer(202, b"")


class PageServer(ThreadingHTTPServer):
    """It calls `state` and `obey` from threads of its own, so no browser can hold the run up."""

    block_on_close = False

    def __init__(self, page: str, state: Callable[[], dict[str, Any]], obey: Callable[[str, Any], None]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.page, self.report, self.token = page.encode(), b"", secrets.token_urlsafe(16)
        self.state, self.obey, self.polled_at, self.opened_at = state, obey, -float("inf"), 0.0
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/?token={self.token}"

    @property
    def watched(self) -> bool:
        return time.monotonic() - self.polled_at < 3

    def close(self) -> None:
        self.shutdown()
        self.server_close()
