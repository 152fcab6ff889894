"""One socket to a node, which says why it failed where ZeroMQ would stay silent."""

import time
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from drivers.support.errors import RadioError
from drivers.support.sockets import open_socket
from testbed.stream.keys import KeyPair
from testbed.stream.node import configure

_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH


class Disconnected(RadioError):
    pass


class NodeConnection:
    def __init__(self, address: str, keys: KeyPair | None, node_key: bytes | None) -> None:
        self._address, self._keyed = address, keys is not None
        self._socket = open_socket(zmq.DEALER)
        configure(self._socket)
        if keys and node_key:
            self._socket.curve_publickey, self._socket.curve_secretkey = keys.public, keys.secret
            self._socket.curve_serverkey = node_key
        self._events = self._socket.get_monitor_socket(_REFUSED | zmq.EVENT_DISCONNECTED)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._events, zmq.POLLIN)
        self._socket.connect(address)

    def send(self, parts: list[Any]) -> None:
        try:
            self._socket.send_multipart(parts, zmq.NOBLOCK, copy=False)
        except zmq.Again:
            time.sleep(0.01)  # not connected, or the node is not reading: the next ping finds what is missing

    def receive(self, seconds: float) -> list[Any] | None:
        ready = dict(self._poller.poll(max(int(1000 * seconds), 0)))
        if self._socket in ready:
            return [part.buffer for part in self._socket.recv_multipart(copy=False)]
        if self._events not in ready:
            return None
        event = recv_monitor_message(self._events)["event"]
        if event == zmq.EVENT_DISCONNECTED:
            raise Disconnected(
                f"The connection to the node at {self._address} broke: it was stopped, frozen or cut off."
            )
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RadioError(
                f"The node at {self._address} does not list this client's key. Give it the .key file with --client."
            )
        raise RadioError(self.handshake_problem())

    def handshake_problem(self) -> str:
        cause = (
            "frontend.node_key is not its key, or it runs without keys"
            if self._keyed
            else "it may need keys: set frontend.key and frontend.node_key"
        )
        return f"The node at {self._address} broke off the handshake; {cause}."

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(linger=0)
        self._socket.close(linger=0)
