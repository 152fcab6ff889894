"""The two contestants that are fed across ZeroMQ."""

import json
import time
from contextlib import ExitStack

import zmq

from drivers.frontend import Schedule
from drivers.support.errors import RadioError
from drivers.support.sockets import open_socket
from testbed.bench.workload import BLOCK, Workload
from testbed.estimation.tracking.tracker import Tracker
from testbed.loop.controller import LARGE_FRAME_SYMBOLS, REPEATING_FRAMES_AHEAD
from testbed.loop.session import is_finite
from testbed.stream.child import Child
from testbed.stream.client import RemoteFrontEnd


class Streams:
    def __init__(self, workload: Workload, cleanup: ExitStack) -> None:
        source = Child("testbed.bench.source", json.dumps({"elements": workload.elements, "chains": workload.chains}))
        cleanup.callback(source.stop)
        node_address, bare_address = source.address().split()
        self._node = RemoteFrontEnd(node_address)
        cleanup.callback(self._node.close)
        self._bare = cleanup.enter_context(open_socket(zmq.PAIR))
        self._bare.linger, self._bare.rcvtimeo = 0, 10_000
        self._bare.connect(bare_address)
        self._schedule = Schedule(workload.weights, BLOCK, LARGE_FRAME_SYMBOLS)
        self.latencies_s: list[float] = []

    def socket_rate(self, frames: int) -> float:
        began = time.perf_counter()
        self._bare.send(b"%d" % frames)
        for _ in range(frames):
            self._bare.recv_multipart(copy=False)
        return frames * LARGE_FRAME_SYMBOLS / (time.perf_counter() - began)

    def cycle_rate(self, tracker: Tracker, frames: int) -> float:
        """Ask, receive, check and track as the controller does. Leaves each frame's latency in `latencies_s`."""
        self._track(tracker, 4)  # carries the tracker over the gap since its last turn, and is not timed
        began = time.perf_counter()
        self._track(tracker, frames)
        return frames * LARGE_FRAME_SYMBOLS / (time.perf_counter() - began)

    def _track(self, tracker: Tracker, frames: int) -> None:
        self.latencies_s, asked = [], 0
        for received in range(frames):
            while asked < min(received + REPEATING_FRAMES_AHEAD, frames):
                self._node.submit(self._schedule)
                asked += 1
            frame, arrived = self._node.receive().frame, time.perf_counter()
            if frame is None or not is_finite(frame):
                raise RadioError(
                    "A frame was lost on loopback, so the benchmark's figures would be wrong. Run it again."
                )
            tracker.process(frame)
            self.latencies_s.append(time.perf_counter() - arrived)
