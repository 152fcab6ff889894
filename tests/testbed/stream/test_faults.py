import json
import signal
import time
from itertools import count
from pathlib import Path

import msgspec
import numpy as np
import psutil
import pytest

from drivers import RadioError
from testbed import Result, RunFailed, open_front_end, run
from testbed.assembly.frontends import open_local
from tests.fault_proxy import Faults, relay
from tests.support import agreement, as_options, free_address, gone, saved, serving, small, wait_until

pytestmark = pytest.mark.slow
SCENE = small(tracker={"lookahead": 8, "symbols": 600})  # 30 frames of 20 symbols


def spoilt(choose, scene=SCENE):
    with serving(scene) as node, relay(node, Faults(choose)) as settings:
        return run(scene, settings)


def counts(summary, *kinds):
    assert summary["frames_sent"] == summary["frames_received"] + summary["frames_lost"]
    return [summary[f"frames_{kind}"] for kind in kinds]


@pytest.mark.parametrize("kind", ["drop", "garble", "cut", "nan"])
def test_spoilt_frames_are_counted_and_predicted_across_even_the_last(kind):
    result = spoilt(lambda sequence: kind if sequence in (0, 11, 28, 29) else None)
    assert counts(result.summary, "sent", "lost", "malformed") == [30, 4, 0 if kind == "drop" else 4]
    assert result.summary["symbols"] == 520
    assert not set(result.symbol) & set(range(220, 240))
    assert result.summary["nis"] == pytest.approx(1, abs=0.1)
    assert any("4 frames were lost" in each for each in result.summary["warnings"])


@pytest.mark.parametrize(("kind", "counted"), [("repeat", "repeated"), ("reorder", "reordered")])
def test_repeated_or_reordered_frames_are_counted_and_change_nothing(kind, counted, monkeypatch):
    monkeypatch.setattr("testbed.stream.client._PING_S", 5)  # an early ping would give the held frame up
    result = spoilt(lambda sequence: kind if sequence in (3, 17) else None)
    assert counts(result.summary, "lost", counted) == [0, 2]
    np.testing.assert_array_equal(result.channel, run(SCENE).channel)


def test_oversized_frame_breaks_the_link_which_then_resumes(monkeypatch):
    monkeypatch.setattr("testbed.stream.node.MAX_MESSAGE_BYTES", 1 << 20)
    summary = spoilt(lambda sequence: "oversize" if sequence == 9 else None).summary
    assert summary["reconnections"] == 1
    assert counts(summary, "sent", "lost") in ([30, 1], [30, 2])  # the frame behind it may go with the connection


def test_with_a_tenth_of_the_frames_lost_the_error_is_still_as_predicted():
    random, scene = np.random.default_rng(0), small(tracker={"lookahead": 16, "symbols": 20_000})
    summary = spoilt(lambda _: "drop" if random.random() < 0.1 else None, scene).summary
    assert counts(summary, "lost")[0] == pytest.approx(50, abs=20)
    assert abs(agreement(summary)) < 1


@pytest.mark.parametrize("copies", [0, 2])
def test_requests_are_safe_to_lose_or_repeat(copies):
    requests = count()

    def spoil(parts):
        is_request = msgspec.msgpack.decode(parts[0])["body"]["type"] == "Request"
        return [parts] * (copies if is_request and next(requests) in (4, 15) else 1)

    with serving(SCENE) as node, relay(node, to_node=spoil) as settings:
        np.testing.assert_array_equal(run(SCENE, settings).channel, run(SCENE).channel)


def test_slow_controller_loses_nothing_since_the_node_sends_only_what_is_asked_for():
    with serving(SCENE) as node:
        result = run(SCENE, node, progress=lambda symbols, _: time.sleep(4 * (symbols == 100)))
    assert counts(result.summary, "sent", "lost") == [30, 0]


def test_second_controller_is_told_that_the_node_is_busy_and_is_served_later():
    with serving(SCENE) as node:
        with open_front_end(SCENE, node), pytest.raises(RadioError, match="busy with another controller"):
            run(SCENE, node)
        assert run(SCENE, node).summary["symbols"] == 600


def test_missing_node_is_status_3(cli):
    settings = {"frontend.driver": "remote", "frontend.address": free_address(), "frontend.timeout_s": 0.1}
    assert "No node answers" in cli("run", "paper", *as_options(settings), status=3).err


@pytest.mark.posix
@pytest.mark.parametrize("fate", ["killed", "frozen", "restarted"])
def test_node_that_fails_ends_the_run_within_ten_seconds_with_its_results(processes, fate):
    file, address, failed_at = saved(SCENE), free_address(), []
    node, settings = processes.node(file, bind=address)

    def strike(symbols, _):
        if symbols == 200:
            node.send_signal(signal.SIGSTOP if fate == "frozen" else signal.SIGKILL)
            if fate == "restarted":
                processes.node(file, bind=address)
            failed_at.append(time.monotonic())

    with pytest.raises(RunFailed, match="restarted" if fate == "restarted" else "stopped, frozen or cut off"):
        run(SCENE, settings | {"tracker.symbols": 10**6}, out="run", progress=strike)
    assert time.monotonic() - failed_at[0] < 10
    kept = Result.load("run")
    assert kept.summary["symbols"] >= 200
    assert counts(kept.summary, "received")[0] >= 10


def test_own_node_killed_is_status_3_with_the_cause_and_the_results(processes):
    process = processes.testbed(
        "run", saved(SCENE), "--set", "tracker.symbols=99999999", "--out", "run", "--record", "--json"
    )
    wait_until(Path("run/recording.sigmf-meta").exists)
    (node,) = psutil.Process(process.pid).children()
    node.kill()
    out, err = process.communicate(timeout=30)
    assert process.returncode == 3
    assert json.loads(out)["symbols"] > 0
    assert err.startswith("Error: The connection to the node")
    assert gone(node)


def test_node_lets_its_radio_go_when_the_controller_dies(processes):
    events = []

    def watched(experiment):
        front_end = open_local(experiment)
        front_end.close = lambda: events.append("closed")
        events.append("opened")
        return front_end

    with serving(SCENE, watched) as node:
        controller = processes.testbed("run", saved(SCENE), *as_options(node | {"tracker.symbols": 10**9}))
        wait_until(lambda: events)
        controller.kill()
        wait_until(lambda: events == ["opened", "closed"], 10)
