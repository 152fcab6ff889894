"""The radio node: it owns one front end and serves one controller after another.

A frame is sent only in answer to a request, so none is lost at start-up and no queue can grow. The front end is
open only while a controller is there, so a node left alone transmits nothing.
"""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from drivers.array.errors import ArrayErrors
from drivers.corrected import CorrectedFrontEnd
from drivers.frontend import FrontEnd, Schedule
from drivers.support.addresses import is_loopback, split_address, zmq_address
from drivers.support.errors import EndOfStream, InputError, TestbedError
from drivers.support.limits import MAX_MESSAGE_BYTES
from drivers.world.truth import knows_truth, truth_of
from testbed.stream import messages as wire
from testbed.stream.keys import ClientList, KeyPair

log = logging.getLogger("testbed")
_GRACE_S = 1.5  # for a controller whose connection broke to come back


@dataclass(eq=False)
class _Session:
    name: str
    peer: bytes
    front_end: FrontEnd
    connection: object  # on which the controller last greeted
    heard_at: float
    truth_peer: bytes | None = None
    sent: int = 0
    weights_id: int = -1
    weights: np.ndarray | None = None
    ended: wire.Failure | None = None


def configure(socket: zmq.Socket) -> None:
    """Heartbeats come from ZeroMQ's own thread: they pass while a process is busy, but not while it is frozen."""
    socket.maxmsgsize, socket.linger = MAX_MESSAGE_BYTES, 0
    socket.heartbeat_ivl, socket.heartbeat_timeout = 500, 3000


class Node:
    def __init__(
        self,
        open_front_end: Callable[[], FrontEnd],
        bind: str = "tcp://127.0.0.1:*",
        keys: KeyPair | None = None,
        clients: ClientList | None = None,
        insecure: bool = False,
        only_session: str | None = None,
    ) -> None:
        """With `only_session`, it serves no controller but the one that knows this secret."""
        if not (is_loopback(split_address(bind, "--bind")[0]) or keys or insecure):
            raise InputError(
                f"{bind} is open to other computers, and anyone there could drive the radio. Make keys with `testbed "
                "keygen` and give --key and --client, or give --insecure."
            )
        self._open_front_end, self._only_session = open_front_end, only_session
        self._session: _Session | None = None
        self._given_up: str | None = None  # the last session whose controller fell silent
        self._context, self._authenticator = zmq.Context(), None
        self._socket = self._context.socket(zmq.ROUTER)
        configure(self._socket)
        self._socket.router_mandatory, self._socket.sndhwm, self._socket.rcvhwm = True, 256, 64
        self._events = self._socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._connections: dict[int, object] = {}  # those that are open, by file descriptor
        if keys:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", clients or ClientList([]))
            self._socket.curve_server, self._socket.curve_secretkey = True, keys.secret
        try:
            self._socket.bind(zmq_address(bind, "--bind"))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"Cannot listen on {bind}: {error.strerror}. Choose another port.") from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def serve(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                message = self._socket.recv_multipart(copy=False) if self._socket.poll(20) else None
                self._note_connections()
                if message:
                    # Only the parts that came over the wire know their connection.
                    connection = self._connections.get(message[-1].get(zmq.SRCFD))
                    self._handle(message[0].bytes, connection, [part.buffer for part in message[1:]])
                if self._session:
                    self._check_controller(self._session)
        finally:
            self.close()

    def close(self) -> None:
        if self._socket.closed:
            return
        self._end_session()
        self._socket.disable_monitor()
        self._events.close(linger=0)
        self._socket.close(linger=200)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()

    def _send(self, peer: bytes, parts: list[Any]) -> None:
        """What a peer is too slow to take is dropped, and it finds that out."""
        with suppress(zmq.ZMQError):
            self._socket.send_multipart([peer, *parts], zmq.NOBLOCK, copy=False)

    def _note_connections(self) -> None:
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            self._connections.pop(int(event["value"]), None)
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._connections[int(event["value"])] = object()

    def _check_controller(self, session: _Session) -> None:
        """Nothing is sent to find out: an idle controller reads nothing, and it would pile up there."""
        if session.connection in self._connections.values():
            session.heard_at = time.monotonic()
        elif time.monotonic() - session.heard_at > _GRACE_S and not self._may_wait(session):
            log.warning("The controller is gone, or suspended.")
            self._given_up = session.name
            self._end_session()

    def _may_wait(self, session: _Session) -> bool:
        """A run's own node ends with its parent, so a silent one is only suspended. A radio must not wait for it."""
        capabilities = session.front_end.capabilities
        return bool(self._only_session) and not (capabilities.real_time or capabilities.transmits)

    def _end_session(self) -> str | None:
        session, self._session = self._session, None
        try:
            if session:
                session.front_end.close()
        except TestbedError as error:
            log.error("%s", error)
            return str(error)
        return None

    def _fail(self, peer: bytes, message: str, cause: str = "radio") -> None:
        self._send(peer, wire.encode(wire.Failure(cause, message)))

    def _handle(self, peer: bytes, connection: object, parts: list[Any]) -> None:
        try:
            message = wire.decode(parts)
        except wire.OtherVersion as error:
            return self._fail(peer, str(error))
        except wire.Malformed:
            return None  # the controller's next ping shows what is missing
        body, session = message.body, self._session
        if isinstance(body, wire.Hello):
            return self._greet(peer, connection, body, message.arrays)
        if session and isinstance(body, wire.TruthWanted) and body.session == session.name:
            session.truth_peer = peer
            self._send(peer, wire.encode(wire.Wait()))
        elif session is None or peer != session.peer:
            self._fail(peer, "The node no longer knows this run: it was restarted, or took this controller for gone.")
        elif isinstance(body, wire.Request):
            self._serve(session, body, message.arrays)
            session.heard_at = time.monotonic()
        elif isinstance(body, wire.Ping):
            self._send(peer, wire.encode(wire.Status(body.requested, session.sent)))
            if session.ended:
                self._send(peer, wire.encode(session.ended))
        elif isinstance(body, wire.Goodbye):
            if problem := self._end_session():
                self._fail(peer, problem)
            self._send(peer, wire.encode(wire.Status(-1, session.sent)))
        return None

    def _greet(self, peer: bytes, connection: object, hello: wire.Hello, arrays: dict[str, np.ndarray]) -> None:
        if self._only_session and not secrets.compare_digest(hello.session.encode(), self._only_session.encode()):
            return self._fail(peer, "This node belongs to the run that started it. Start one with `testbed serve`.")
        if self._session and self._session.name != hello.session:
            if self._session.connection in self._connections.values():
                return self._fail(peer, "The node is busy with another controller. Wait for that run to end.")
            self._end_session()
        if self._session is None:
            if hello.resume and hello.session == self._given_up:
                return self._fail(peer, "The node let the radio go while the controller was away.", "released")
            if hello.resume:
                return self._fail(peer, "The node was restarted, so its air clock began anew and the run cannot go on.")
            self._send(peer, wire.encode(wire.Wait()))
            try:
                self._session = _Session(hello.session, peer, self._open(arrays), connection, time.monotonic())
            except Exception as error:  # one controller's failure must not end the node
                self._send(peer, wire.encode(_failure(error, -1)))
                return None
        session = self._session
        session.peer, session.connection, session.heard_at = peer, connection, time.monotonic()
        self._send(peer, wire.encode_welcome(session.front_end.capabilities, knows_truth(session.front_end)))
        return None

    def _open(self, arrays: dict[str, np.ndarray]) -> FrontEnd:
        front_end = self._open_front_end()
        try:
            return (
                CorrectedFrontEnd(front_end, ArrayErrors(arrays["response"], arrays["chain_delays"]))
                if arrays
                else front_end
            )
        except BaseException:
            front_end.close()
            raise

    def _serve(self, session: _Session, request: wire.Request, arrays: dict[str, np.ndarray]) -> None:
        # A request that comes twice or out of turn is ignored, which makes every request safe to repeat.
        if session.ended or request.sequence != session.sent:
            return
        if "weights" in arrays:
            session.weights_id, session.weights = request.weights_id, arrays["weights"].astype(complex, copy=False)
        if session.weights is None or request.weights_id != session.weights_id:
            return
        try:
            schedule = Schedule(
                session.weights,
                request.block,
                request.symbols,
                request.idle,
                request.keep_elements,
                request.muted,
                request.keep_raw,
            )
            frame = session.front_end.capture(schedule)
            truth = truth_of(session.front_end, frame, request.truth_stride) if session.truth_peer else None
            parts = wire.encode_frame(frame, request, session.weights)
        except Exception as error:
            failure = _failure(error, request.sequence)
            session.ended = None if failure.cause == "input" else failure
            self._send(session.peer, wire.encode(failure))
            return
        if truth and session.truth_peer:
            self._send(session.truth_peer, wire.encode_truth(truth, request.sequence))
        self._send(session.peer, parts)
        session.sent += 1


def _failure(error: Exception, sequence: int) -> wire.Failure:
    if not isinstance(error, TestbedError):
        log.error("The front end failed.", exc_info=error)
        return wire.Failure("radio", f"The front end failed: {error!r}", sequence)
    cause = "input" if isinstance(error, InputError) else "ended" if isinstance(error, EndOfStream) else "radio"
    return wire.Failure(cause, str(error), sequence)
