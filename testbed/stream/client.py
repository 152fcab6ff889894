"""The client of a node. It is a front end itself, and a link that can be asked ahead."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from drivers.array.errors import ArrayErrors
from drivers.frontend import Frame, Schedule
from drivers.support.addresses import zmq_address
from drivers.support.errors import EndOfStream, InputError, RadioError, TestbedError
from drivers.world.truth import Truth
from testbed.stream import messages as wire
from testbed.stream.connection import Disconnected, NodeConnection
from testbed.stream.keys import KeyPair
from testbed.stream.link import Delivery, LinkCounts

_OPENING_S = 180.0  # a kit's start-up check, or a Kraken's calibration
_RESUME_S = 2.0
_PING_S = 0.2
_TRUTH_S = 2.0
_SUSPENDED_S = 2.0  # by which a wait may overrun before this process is taken to have been stopped


class _Released(RadioError):
    """The node closed the radio while this controller was suspended, and will open it again."""


_ERRORS: dict[str, type[TestbedError]] = {"input": InputError, "ended": EndOfStream, "released": _Released}


class RemoteFrontEnd:
    def __init__(
        self,
        address: str,
        errors: ArrayErrors | None = None,
        keys: KeyPair | None = None,
        node_key: bytes | None = None,
        patience_s: float = 7.0,
        reconnect_s: float = 0.0,
        session: str | None = None,
    ) -> None:
        self._address, self._errors, self._patience_s = zmq_address(address, "frontend.address"), errors, patience_s
        self._connect: Callable[[], NodeConnection] = lambda: NodeConnection(self._address, keys, node_key)
        self._session = session or secrets.token_hex(16)
        self.counts = LinkCounts()
        self.on_close: Callable[[], None] = lambda: None
        self._pending: dict[int, tuple[wire.Request, np.ndarray]] = {}
        self._arrived: dict[int, Frame] = {}
        self._truths: dict[int, Truth] = {}
        self._given_up: deque[int] = deque(maxlen=256)
        self._failure: wire.Failure | None = None
        self._requested = self._answered = self._weights_id = self._air_time = 0
        self._weights: np.ndarray | None = None
        self._frames: NodeConnection | None = None
        self._truth: NodeConnection | None = None
        self._truth_from = 0  # the truth of earlier requests may have gone with a broken connection
        self._alive, self._reconnect_s, self._heard_at = False, reconnect_s, time.monotonic()
        # A restarted node counts its frames and its time from 0 again. These are where it began.
        self._first_sequence = self._origin = self._missed = 0
        try:
            self._join(resume=False)
        except BaseException:
            self._disconnect()
            raise

    def _join(self, resume: bool) -> None:
        frames = self._frames = self._connect()
        arrays = vars(self._errors) if self._errors else {}
        deadline, waiting = time.monotonic() + (_RESUME_S if resume else self._patience_s), False
        frames.send(wire.encode(wire.Hello(self._session, resume), **arrays))
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                parts = frames.receive(left_s)
            except Disconnected:
                if waiting or resume:
                    raise
                raise RadioError(frames.handshake_problem()) from None
            message = wire.decode(parts) if parts else None
            if message and isinstance(message.body, wire.Failure):
                raise _error(message.body)
            if message and isinstance(message.body, wire.Welcome):
                self.capabilities, self._alive = wire.capabilities_from(message.body, message.arrays), True
                self._has_truth = message.body.has_truth
                return
            if message and not waiting:
                deadline, waiting = time.monotonic() + _OPENING_S, True
        raise RadioError(
            f"No node answers at {self._address}. Start one with `testbed serve`, or check frontend.address."
        )

    def _open_truth(self) -> None:
        self._truth = self._connect()
        self._truth.send(wire.encode(wire.TruthWanted(self._session)))
        with suppress(Disconnected):
            self._truth.receive(_TRUTH_S)

    def submit(self, schedule: Schedule, truth_stride: int = 0) -> None:
        assert self._frames is not None
        self.capabilities.check(schedule)
        if truth_stride and self._has_truth and self._truth is None:
            self._open_truth()
        is_new = schedule.weights is not self._weights
        self._weights, self._weights_id = schedule.weights, self._weights_id + is_new
        request = wire.Request(
            self._requested,
            self._weights_id,
            int(schedule.block),
            int(schedule.symbols),
            int(schedule.idle),
            schedule.keep_elements,
            int(truth_stride) if self._has_truth else 0,
            bool(schedule.muted),
            bool(schedule.keep_raw),
        )
        self._pending[request.sequence], self._requested = (request, schedule.weights), self._requested + 1
        self._request(request, schedule.weights if is_new else None)

    def _request(self, request: wire.Request, weights: np.ndarray | None) -> None:
        assert self._frames is not None
        self._frames.send(wire.encode(self._shifted(request, -1), weights=weights))

    def _shifted(self, body: Any, sign: int = 1) -> Any:
        """Turn a message's sequence number from the node's count to this run's, or back."""
        shift = sign * self._first_sequence
        return msgspec.structs.replace(body, sequence=body.sequence + shift) if shift else body

    def receive(self) -> Delivery:
        sequence = self._answered
        request = self._pending[sequence][0]
        try:
            self._await(sequence, (request.symbols + request.idle) / (self.capabilities.symbol_rate_hz or np.inf))
        except RadioError:
            self._alive = self._failure is not None
            raise
        except InputError:
            self._pending.clear()
            self._requested, self._failure, self._weights = sequence, None, None
            raise
        del self._pending[sequence]
        self._answered += 1
        frame = self._arrived.pop(sequence, None)
        if frame is not None and frame.start < self._air_time:
            frame, self.counts.malformed = None, self.counts.malformed + 1
        if frame is None:
            self._given_up.append(sequence)
            return Delivery(None)
        self._air_time, self._heard_at = frame.end, time.monotonic()
        frame, self._missed = replace(frame, missed=frame.missed + self._missed) if self._missed else frame, 0
        return Delivery(frame, self._truth_of(sequence) if request.truth_stride else None)

    def _await(self, sequence: int, air_s: float) -> None:
        """Return once the frame has arrived or is known to be lost."""
        patience_s = self._patience_s + (air_s if self.capabilities.real_time else 0)
        began, ping_at, hurried = time.monotonic(), time.monotonic() + _PING_S, False
        while sequence not in self._arrived and self.counts.sent <= sequence:
            assert self._frames is not None
            if time.monotonic() > ping_at + _SUSPENDED_S:  # the time that this process was away is not the node's fault
                began = ping_at = time.monotonic()
            if self._failure and "restarted" in self._failure.message:
                self._resume(Disconnected(self._failure.message))
                began = ping_at = time.monotonic()
                continue
            if self._failure and self._failure.sequence <= sequence:
                raise _error(self._failure)
            if (now := time.monotonic()) > began + patience_s:
                raise RadioError(
                    f"The node at {self._address} sent no frame for {self._patience_s:g} s. It or its radio hangs."
                )
            if now >= ping_at or (self._arrived and not hurried):
                self._frames.send(wire.encode(wire.Ping(self._requested - self._first_sequence)))
                ping_at, hurried = now + max(_PING_S, (now - began) / 2), True  # a busy node's queue must not fill
            try:
                if parts := self._frames.receive(ping_at - now):
                    self._take(wire.decode(parts))
            except wire.Malformed:
                self.counts.malformed, ping_at = self.counts.malformed + 1, now
            except Disconnected as broken:
                self._resume(broken)
                began = ping_at = time.monotonic()

    def _take(self, message: wire.Message) -> None:
        body = message.body
        if isinstance(body, wire.Failure):
            self._failure = self._shifted(body) if body.sequence >= 0 else body
        elif isinstance(body, wire.Status):
            body = wire.Status(body.requested + self._first_sequence, body.sent + self._first_sequence)
            self.counts.sent = max(self.counts.sent, min(body.sent, self._requested))
            for request, weights in self._pending.values():
                if self._frames and not self._failure and body.sent <= request.sequence < body.requested:
                    self._request(request, weights)
        elif isinstance(body, wire.FrameHeader):
            body = self._shifted(body)
            if body.sequence in self._pending and body.sequence not in self._arrived:
                self.counts.reordered += any(later > body.sequence for later in self._arrived)
                frame = wire.frame_from(body, message.arrays, *self._pending[body.sequence])
                self._arrived[body.sequence] = replace(frame, start=frame.start + self._origin, origin=self._origin)
            elif body.sequence in self._given_up:
                self.counts.reordered += 1
            elif 0 <= body.sequence < self._requested:
                self.counts.repeated += 1
            else:
                raise wire.Malformed(f"Frame {body.sequence} was never asked for.")

    def _resume(self, broken: Disconnected) -> None:
        had_truth = self._truth is not None
        broke_at, restarted, cause = time.monotonic(), False, "The node was restarted"
        while True:
            self._disconnect()
            try:
                self._rejoin(cause) if restarted else self._join(resume=True)
                break
            except _Released:
                restarted, cause = True, "The run was suspended or cut off, so the radio was opened again"
            except RadioError as error:
                restarted = "restarted" in str(error)
                if time.monotonic() >= broke_at + self._reconnect_s:
                    waited = f" No node came back in {self._reconnect_s:g} s." if self._reconnect_s else ""
                    raise RadioError(f"{broken} {error}" if restarted else f"{broken}{waited}") from None
                time.sleep(0.0 if restarted else 0.2)
        self.counts.reconnections, self._failure = self.counts.reconnections + 1, None
        if had_truth:
            self._open_truth()
        self._truth_from = self._first_sequence if restarted else self._requested

    def _rejoin(self, cause: str) -> None:
        """Begin again with a restarted node. The next ping shows it what has been asked for."""
        before = self.capabilities
        self._join(resume=False)
        same = ("elements", "chains", "contiguous", "digital", "pilots_digest", "pilot_amplitude", "settings")
        if changed := [name for name in same if getattr(before, name) != getattr(self.capabilities, name)]:
            raise InputError(f"The node came back with other {', '.join(changed)}, so the run cannot go on.")
        self._arrived.clear()
        self._truths.clear()
        rate_hz = (before.symbol_rate_hz or 0) * before.real_time
        self._missed = max(int((time.monotonic() - self._heard_at) * rate_hz), 1)
        self._first_sequence, self._origin = self._answered, self._air_time + self._missed
        self.counts.sent = self._answered
        self.counts.warnings.append(f"{cause} at symbol {self._air_time}, and the users were acquired afresh.")

    def _truth_of(self, sequence: int) -> Truth | None:
        wait_s = _TRUTH_S if sequence >= self._truth_from else 0.05
        with suppress(RadioError):
            while self._truth and max(self._truths, default=-1) < sequence and (parts := self._truth.receive(wait_s)):
                message = wire.decode(parts)
                if isinstance(message.body, wire.TruthHeader) and "symbols" in message.arrays:
                    found = wire.truth_from(message.arrays)
                    self._truths[self._shifted(message.body).sequence] = replace(
                        found, symbols=found.symbols + self._origin
                    )
        truth = self._truths.get(sequence)
        self._truths = {later: each for later, each in self._truths.items() if later > sequence}
        return truth

    def capture(self, schedule: Schedule) -> Frame:
        for _ in range(5):
            self._weights = None  # the caller may have changed the array in place
            self.submit(schedule)
            if frame := self.receive().frame:
                return frame
        raise RadioError(f"Five frames in a row from {self._address} were lost.")

    def close(self) -> None:
        """Say goodbye, which mutes the transmitter and gives the node's own count of frames."""
        self.counts.sent = max(self.counts.sent, self._answered)
        try:
            if self._frames and self._alive:
                self._alive, deadline = False, time.monotonic() + 2.5
                self._frames.send(wire.encode(wire.Goodbye()))
                while parts := self._frames.receive(deadline - time.monotonic()):
                    with suppress(wire.Malformed):
                        body = wire.decode(parts).body
                        if isinstance(body, wire.Failure) and body.sequence < 0:
                            self.counts.warnings.append(body.message)
                        if isinstance(body, wire.Status) and body.requested < 0:
                            self.counts.sent = body.sent + self._first_sequence
                            break
        except RadioError:
            pass
        finally:
            self._disconnect()
            self.on_close()

    def _disconnect(self) -> None:
        for connection in (self._frames, self._truth):
            if connection:
                connection.close()
        self._frames = self._truth = None


def _error(failure: wire.Failure) -> TestbedError:
    return _ERRORS.get(failure.cause, RadioError)(failure.message)
