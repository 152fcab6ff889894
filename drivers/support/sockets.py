"""ZeroMQ sockets on the process's shared context."""

import zmq


def open_socket(kind: int) -> "zmq.Socket[bytes]":
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
    return context.socket(kind)
