"""A relay on loopback between a controller and a node, which spoils messages on the way."""

import threading
from contextlib import contextmanager

import msgspec
import numpy as np
import zmq


def frame_number(parts):
    body = msgspec.msgpack.decode(parts[0])["body"]
    return body["sequence"] if body["type"] == "FrameHeader" else None


class Faults:
    """Spoils each frame as `choose(sequence)` says: None, or one of KINDS."""

    KINDS = ("drop", "repeat", "reorder", "garble", "cut", "nan")

    def __init__(self, choose):
        self._choose, self._held, self.done = choose, [], dict.fromkeys((*self.KINDS, "oversize"), 0)

    def __call__(self, parts):
        if (sequence := frame_number(parts)) is None:
            return [parts]
        kind, held, self._held = self._choose(sequence), self._held, []
        if kind is None:
            return [parts, *held]
        self.done[kind] += 1
        if kind == "reorder":
            self._held = [parts]
        spoilt = {
            "repeat": lambda: [parts, parts],
            "garble": lambda: [[b"\xc1 not a header", *parts[1:]]],
            "cut": lambda: [[parts[0], parts[1][:-3], *parts[2:]]],
            "nan": lambda: [[parts[0], np.complex64("nan").tobytes() + parts[1][8:], *parts[2:]]],
            "oversize": lambda: [[parts[0], bytes(1 << 21)]],
        }
        return spoilt.get(kind, list)() + held


@contextmanager
def relay(settings, to_controller=lambda parts: [parts], to_node=lambda parts: [parts]):
    """Yield settings that join the node through the relay. Each function maps a message to those sent on."""
    stop, context = threading.Event(), zmq.Context()
    front = context.socket(zmq.ROUTER)
    port = front.bind_to_random_port("tcp://127.0.0.1")

    def forward():
        backs, poller = {}, zmq.Poller()
        poller.register(front, zmq.POLLIN)
        while not stop.is_set():
            ready = dict(poller.poll(20))
            if front in ready:
                peer, *parts = front.recv_multipart()
                if peer not in backs:
                    backs[peer] = context.socket(zmq.DEALER)
                    backs[peer].connect(settings["frontend.address"])
                    poller.register(backs[peer], zmq.POLLIN)
                for message in to_node(parts):
                    backs[peer].send_multipart(message)
            for peer, back in backs.items():
                for message in to_controller(back.recv_multipart()) if back in ready else []:
                    front.send_multipart([peer, *message])

    thread = threading.Thread(target=forward, daemon=True)
    thread.start()
    try:
        yield settings | {"frontend.address": f"tcp://127.0.0.1:{port}"}
    finally:
        stop.set()
        thread.join()
        context.destroy(linger=0)
