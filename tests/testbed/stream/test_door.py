from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np
import psutil
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from drivers import RadioError
from testbed import run
from testbed.stream import messages as wire
from testbed.stream.keys import ClientList, generate_keys, key_pair
from tests.support import saved, serving, small

SCENE = small(tracker={"symbols": 100})
KEYS = {"frontend.key": "alice.key_secret", "frontend.node_key": "node.key"}


@pytest.fixture
def locked():
    for name in ("node", "alice", "other"):
        generate_keys(Path(name))
    with serving(SCENE, keys=key_pair(Path("node.key_secret")), clients=ClientList([Path("alice.key")])) as node:
        yield node


def test_keys_from_keygen_open_a_served_node_that_listens_on_loopback_only(cli, processes):
    cli("keygen", "node")
    cli("keygen", "alice")
    assert Path("node.key_secret").stat().st_mode & 0o077 == 0
    assert "never overwritten" in cli("keygen", "node", status=2).err
    process, node = processes.node(saved(SCENE), "--key", "node.key_secret", "--client", "alice.key")
    assert {each.laddr.ip for each in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
    assert run(SCENE, node | KEYS).summary["symbols"] == 100


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "may need keys"),
        (KEYS | {"frontend.key": "other.key_secret"}, "does not list this client's key"),
        (KEYS | {"frontend.node_key": "other.key"}, "node_key is not its key"),
    ],
)
def test_wrong_key_gets_a_message(locked, keys, cause):
    with pytest.raises(RadioError, match=cause):
        run(SCENE, locked | keys)
    assert run(SCENE, locked | KEYS).summary["symbols"] == 100


def test_other_addresses_are_refused_before_anything_is_bound(cli, monkeypatch):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("a socket was bound"))
    assert "--insecure" in cli("serve", "paper", "--bind", "tcp://0.0.0.0:5555", status=2).err
    assert "publish.insecure" in cli("run", "paper", "--set", "publish.address=tcp://0.0.0.0:5560", status=2).err


def test_node_answers_another_version_and_outlives_junk():
    with serving(SCENE) as node, zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger, stranger.rcvtimeo = 0, 10_000
        stranger.connect(node["frontend.address"])
        stranger.send_multipart([b"junk", b"more"])
        stranger.send(msgspec.msgpack.encode({"version": 1}))
        assert "version 1" in wire.decode(stranger.recv_multipart()).body.message
        assert run(SCENE, node).summary["symbols"] == 100


def test_version_2_frame_keeps_its_spelling():
    header = {"type": "FrameHeader", "sequence": 3, "weights_id": 1, "start": 10, "block": 5}
    parts = [msgspec.msgpack.encode({"version": 2, "body": header, "arrays": [["samples", "<c8", [1, 2]]]})]
    message = wire.decode([*parts, np.array([1j, 2], "<c8").tobytes()])
    assert message.body == wire.FrameHeader(3, 1, 10, 5)
    assert message.arrays["samples"].tolist() == [[1j, 2]]


@given(st.dictionaries(st.integers(0, 500), st.integers(0, 255), max_size=4), st.integers(0, 3))
def test_any_damaged_frame_is_malformed_or_fits_its_request(changes, cut):
    header, samples = wire.encode(wire.FrameHeader(0, 1, 0, 5), samples=np.ones((10, 2), np.complex64))
    damaged = bytearray(header)
    for place, value in changes.items():
        damaged[place % len(damaged)] = value
    with suppress(wire.Malformed):
        message = wire.decode([bytes(damaged), samples.tobytes()[cut // 3 :]])
        frame = wire.frame_from(message.body, message.arrays, wire.Request(0, 1, 5, 10), np.ones((1, 4, 2)))
        assert frame.samples.shape == (10, 2)
