"""What a night brings: idleness, a restarted node, and large counts."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import zmq

import testbed
from drivers import Schedule
from testbed.stream import child, messages
from tests.support import db, free_address, saved, serving, small


def test_idle_controller_is_sent_nothing_and_can_capture_afterward():
    with serving(small()) as node, zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(node["frontend.address"])
        socket.send_multipart(messages.encode(messages.Hello("idle")))
        while not isinstance(messages.decode(socket.recv_multipart()).body, messages.Welcome):
            pass
        assert not socket.poll(2500)  # longer than the grace of a controller that is gone
        socket.send_multipart(messages.encode(messages.Request(0, 1, 5, 5), weights=np.ones((1, 12, 3), complex)))
        assert messages.decode(socket.recv_multipart()).arrays["samples"].shape == (5, 3)


SCENES = {
    "stream": small(tracker={"symbols": 12_000}),
    "payload": small(tracker={"symbols": 6000}, data={"modulation": "qpsk"}),
    "captures": small(tracker={"symbols": 50_000, "block": 252}, waveform={}, link={"alpha": 0.999999}),
    "follow": small(tracker={"symbols": 100_000, "block": 63, "model": "follow"}, link={"alpha": 0.99999}),
}


def late_error_db(result):
    """The median over the second half. A follower's brief lapses come with or without a restart, and sway a mean."""
    return db(np.median(np.array_split(result.curves.measured, 2)[1]))


def cost_of_a_restart_db(processes, scene):
    address, restarts, out = free_address(), [], f"run-{scene['seed']}"
    node, settings = processes.node(saved(scene), bind=address)

    def strike(symbols, total):
        if symbols > total / 3 and not restarts:
            node.kill()
            node.wait()
            restarts.append(threading.Timer(0.5, processes.node, [saved(scene)], {"bind": address}))
            restarts[0].start()

    result = testbed.run(scene, settings | {"frontend.reconnect_s": 30}, progress=strike, out=out, record=True)
    summary, unbroken = result.summary, testbed.run(scene)
    assert (summary["reconnections"], summary["gaps"], summary["symbols"]) == (1, 1, unbroken.summary["symbols"])
    assert summary["frames_sent"] == summary["frames_received"] + summary["frames_lost"]
    assert (np.diff(result.symbol) > 0).all()
    assert testbed.replay(out).channel == pytest.approx(result.channel, abs=1e-4)
    return late_error_db(result) - late_error_db(unbroken)


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.slow
def test_run_outlasts_a_restart_of_its_node(processes, name):
    seeds = range(1, 6) if name == "follow" else [1]
    costs = [cost_of_a_restart_db(processes, SCENES[name] | {"seed": seed}) for seed in seeds]
    assert abs(np.median(costs)) < 2.5


@pytest.mark.slow
def test_waiting_for_a_node_has_an_end(processes):
    node, settings = processes.node(saved(small()))
    with pytest.raises(testbed.RunFailed, match="No node came back in 1 s"):
        testbed.run(
            small(), settings | {"frontend.reconnect_s": 1, "tracker.symbols": 10**6}, progress=lambda *_: node.kill()
        )


@pytest.mark.parametrize("name", SCENES)
def test_air_time_passes_32_bits_where_numpy_counts_in_32(monkeypatch, name):
    def arange(*arguments, **options):
        values = wide(*arguments, **options)
        return values.astype(np.int32) if values.dtype == np.int64 and "dtype" not in options else values

    class Late:
        def __init__(self, inner):
            self.capabilities, self.close, self.true_channels = inner.capabilities, inner.close, inner.true_channels
            self.capture = inner.capture
            inner.capture(Schedule(np.ones((1, 12, 3), complex), 252, 252, idle=1 << 33))

    scene = SCENES[name] | {"tracker": SCENES[name]["tracker"] | {"symbols": 5040}}
    testbed.run(scene)  # whatever must be compiled sees the real NumPy
    wide = np.arange
    monkeypatch.setattr(np, "arange", arange)
    with testbed.open_front_end(scene) as front_end:
        testbed.register_driver("late", lambda _: Late(front_end))
        result = testbed.run(scene, {"frontend.driver": "late"})
    assert result.symbol.min() > 1 << 33 and result.summary["steady_measured_mse_db"] < -8


def test_on_windows_a_child_gets_its_own_group_and_time_to_mute(monkeypatch):
    assert child.detached("win32") == {"creationflags": 0x200}
    script = "import sys, time; sys.stdin.read(); time.sleep(1.5); open('muted', 'w')"
    slow = child.Child.__new__(child.Child)
    process = subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    monkeypatch.setattr(slow, "_process", process, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    began = time.monotonic()
    slow.stop()
    assert process.returncode == 0, f"it was ended after {time.monotonic() - began:.1f} s"
