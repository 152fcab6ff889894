"""The benchmark's other process: a real node with canned samples, and a bare socket that sends the same frames."""

import json
import threading

import zmq

from drivers.frontend import Capabilities, Frame, Schedule
from testbed.bench.workload import BLOCK, PERIOD, noise_samples
from testbed.stream import child
from testbed.stream import messages as wire
from testbed.stream.node import Node


class CannedFrontEnd:
    def __init__(self, elements: int, chains: int) -> None:
        self.capabilities, self.samples = Capabilities(elements=elements, chains=chains), noise_samples(chains)
        self._time = 1000 * PERIOD  # later than any tracker has settled

    def capture(self, schedule: Schedule) -> Frame:
        self._time += len(self.samples)
        start = self._time - len(self.samples)
        return Frame(sequence=0, start=start, samples=self.samples, weights=schedule.weights, block=schedule.block)

    def close(self) -> None:
        pass


def _send_bare(socket: "zmq.Socket[bytes]", front_end: CannedFrontEnd) -> None:
    parts = wire.encode(wire.FrameHeader(0, 0, 0, BLOCK), samples=front_end.samples)
    while True:
        for _ in range(int(socket.recv())):
            socket.send_multipart(parts, copy=False)


if __name__ == "__main__":
    canned = CannedFrontEnd(**json.loads(child.greeting()))
    bare = zmq.Context().socket(zmq.PAIR)
    port = bare.bind_to_random_port("tcp://127.0.0.1")
    threading.Thread(target=_send_bare, args=(bare, canned), daemon=True).start()
    node = Node(lambda: canned)
    node.serve(child.announce(f"{node.address} tcp://127.0.0.1:{port}"))
