import json
import logging
import os
import shutil
import signal
import socket
import time
import urllib.error
import urllib.request
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from selenium import webdriver

import testbed
from drivers.radios.adi.plan import KitPlan
from drivers.support.clock import AirClock
from testbed.assembly.frontends import setup_of
from tests.support import as_options, gone, saved, small, wait_until

COLUMN = "return Array.from(Bokeh.documents[0].get_model_by_name(arguments[0]).data[arguments[1]])"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def chromium(profile):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "window-size=1400,1100", f"user-data-dir={profile}"]:
        options.add_argument(f"--{flag}")
    if os.name == "posix" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def address_of(process):
    return next(line for line in process.stderr if "http://" in line).split()[-1]


def status_of(url, command=None, **headers):
    try:
        return DIRECT.open(urllib.request.Request(url, command and json.dumps(command).encode(), headers)).status
    except urllib.error.HTTPError as error:
        return error.code


@pytest.fixture
def printed_address(caplog, monkeypatch):
    monkeypatch.setattr("testbed.live.console.UNOPENED_S", 0)
    monkeypatch.setattr("testbed.live.console.FAREWELL_S", 0)
    monkeypatch.setattr(logging.getLogger("testbed"), "propagate", True)
    caplog.set_level(logging.INFO, "testbed")
    return lambda: next(each for each in caplog.messages if "http://" in each).split()[-1]


@pytest.mark.browser
@pytest.mark.libiio
@pytest.mark.slow
def test_every_control_acts_on_the_emulated_phaser_and_is_in_the_results(processes, tmp_path):
    standing = {"group.0.speed_m_s": 0, "tracker.duration_s": float("inf")}
    plan = KitPlan(setup_of(testbed.load_experiment("phaser-room", standing)))
    note = "<img src=x onerror=alert(1)> door opened"
    with closing(plan.emulate(AirClock())) as bench, chromium(tmp_path / "profile") as browser:
        settings = {key: server.uri for key, server in bench.servers.items()} | {"frontend.emulate": "false"}
        process = processes.testbed("run", "phaser-room", "--live", "--out", "run", *as_options(settings | standing))
        browser.get(address_of(process))

        def part(name):
            return browser.find_element("id", name)

        def frames_pass():
            first = int(part("frames").text.split()[4].replace(",", ""))
            wait_until(lambda: int(part("frames").text.split()[4].replace(",", "")) > first + 10)

        wait_until(lambda: part("state").text == "found" and "°" in part("bearing").text)
        assert float(part("bearing").text[:-1]) == pytest.approx(-24, abs=4) and bench.radiating
        part("pause").click()
        wait_until(lambda: part("state").text == "paused, muted")
        assert not bench.radiating
        time.sleep(0.6)  # or the two clicks are a double click
        part("pause").click()
        wait_until(lambda: bench.radiating)
        part("record").click()
        frames_pass()
        part("azimuth").clear()
        part("azimuth").send_keys("-20")
        part("by-hand").click()
        wait_until(lambda: part("state").text == "by hand")
        frames_pass()
        part("record").click()
        part("note").send_keys(note + "\n")
        wait_until(lambda: note in part("events").text)
        assert not browser.find_elements("tag name", "img")
        part("stop").click()
        wait_until(lambda: part("report").is_displayed())
        assert process.wait(60) == 0 and not bench.radiating
        assert "has ended" in part("ending").text
        part("report").click()
        browser.switch_to.window(wait_until(lambda: browser.window_handles[1:])[0])
        wait_until(lambda: note in browser.find_element("tag name", "body").text)
    result = testbed.Result.load("run")
    events = [(each["kind"], each["value"]) for each in result.summary["events"] if each["kind"] != "track"]
    assert [kind for kind, _ in events] == [
        "pause",
        "resume",
        "start recording",
        "steer",
        "stop recording",
        "note",
        "stop",
    ]
    assert ("steer", -20) in events and ("note", note) in events and result.summary["frames_lost"] == 0
    assert 0 < result.summary["events"][0]["time_s"] < result.summary["events"][-1]["time_s"]
    patterns = result.geometry.beam_patterns(result.groups["walker"].beams[-1].sum(axis=1, keepdims=True), [-20])
    assert patterns[0, 0] > 0.98
    assert 10 < testbed.replay("run").summary["frames_received"] < result.summary["frames_received"]


@pytest.mark.browser
@pytest.mark.slow
def test_page_follows_a_run_with_nothing_from_elsewhere(processes, tmp_path):
    scene = small(data={"modulation": "qpsk"}, tracker={"symbols": 10**8})
    scene["group"][0]["name"] = "<img src=x>"
    process = processes.testbed("run", saved(scene), "--live")
    url = address_of(process)
    with chromium(tmp_path / "profile") as browser:
        browser.get(url)
        wait_until(lambda: browser.execute_script("return window.Bokeh?.documents?.length"), 120)
        first = wait_until(lambda: browser.find_element("id", "frames").text, 120)
        wait_until(lambda: browser.find_element("id", "frames").text != first)
        assert "0 lost" in first and "<img src=x>" in browser.find_element("tag name", "h1").text
        assert [len(browser.execute_script(COLUMN, *each)) for each in (("beams", "ys"), ("levels", "level"))] == [3, 3]
        assert min(len(browser.execute_script(COLUMN, *each)) for each in (("nis", "value"), ("points", "i"))) > 10
        assert not browser.find_element("css selector", "[data-sources=paths]").is_displayed()
        loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
        assert loaded and all(each.startswith(url.partition("?")[0]) for each in loaded)
    children = psutil.Process(process.pid).children()
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    assert all(map(gone, children))


@pytest.mark.browser
@pytest.mark.slow
def test_page_draws_direction_against_time(processes, tmp_path):
    url = address_of(processes.testbed("run", "hall", "--live", "--set", "group.0.speed_m_s=0.01"))
    with chromium(tmp_path / "profile") as browser:
        browser.get(url)
        wait_until(lambda: browser.execute_script("return window.Bokeh?.documents?.length"), 120)
        for name in ("paths", "aimed", "truth"):
            wait_until(lambda name=name: len(browser.execute_script(COLUMN, name, "azimuth")) > 10, 120)
        assert browser.execute_script(COLUMN, "truth", "azimuth")[0] == pytest.approx(-24.2, abs=0.2)
        assert not browser.find_element("css selector", "[data-sources=points]").is_displayed()


def test_request_without_the_token_or_from_another_origin_changes_nothing(printed_address):
    with testbed.start(small(tracker={"symbols": 15_000}), live=True, out="run") as loop:
        base, _, query = printed_address().partition("?")
        stop, control = {"kind": "stop"}, f"{base}control?{query}"
        assert status_of(f"{base}control", stop) == status_of(f"{base}control?token=%C3%A9", stop) == 403
        assert (
            status_of(control, stop, Origin="http://example.org") == status_of(control, stop, Host="example.org") == 403
        )
        assert status_of(base) == status_of(f"{base}state") == 403
        assert {status_of(control, each) for each in ({"kind": "steer", "value": "x"}, {"kind": []}, [1])} == {400}
        assert status_of(control, {"kind": "note", "value": "\x1b[2J<b>"}) == 202
        loop.run()
    assert loop.result.summary["symbols"] == 15_000
    assert [(each["kind"], each["value"]) for each in loop.result.summary["events"]] == [("note", " [2J<b>")]
    assert "[2J&lt;b&gt;" in Path("run/report.html").read_text()


def test_browser_that_hangs_does_not_hold_the_run_up(printed_address):
    with testbed.start(small(tracker={"symbols": 15_000}), live=True) as loop, socket.socket() as hung:
        hung.connect(("127.0.0.1", urlsplit(printed_address()).port))
        hung.sendall(b"GET /bokeh.js HTTP/1.1\r\n")
        assert loop.run().summary["symbols"] == 15_000


def test_simulated_world_is_no_faster_than_real_time_while_it_is_watched(printed_address):
    scene = small(frontend={"sample_rate_hz": 2000}, tracker={"duration_s": 1.0, "lookahead": 8})
    with testbed.start(scene, live=True) as loop:
        began = time.monotonic()
        for _ in loop:
            status_of(printed_address().replace("?", "state?"))
            elapsed = time.monotonic() - began
    assert elapsed > 0.9


@pytest.mark.browser
@pytest.mark.slow
def test_each_group_shows_its_own_bearing_and_state(processes, tmp_path):
    room = {"size_m": [100] * 3, "array_m": [50] * 3, "reflection": 0}
    groups = [
        {"name": name, "track": True, "route_m": [[90.0, 50.0 + aside, 50.0]], "power_db": power_db}
        for name, aside, power_db in (("left", 40, 0), ("right", -23.1, 0), ("silent", 0, -80))
    ]
    frontend, tracker = {"chains": 6, "sample_rate_hz": 50e3}, {"duration_s": float("inf")}
    scene = saved({"array": {"elements": 16}, "frontend": frontend, "room": room, "group": groups, "tracker": tracker})
    with chromium(tmp_path / "profile") as browser:
        browser.get(address_of(processes.testbed("run", scene, "--live", "--out", "run")))
        cells = "return Array.from(document.querySelectorAll('#users tbody tr'), (row) => row.innerText.split('\\t'))"
        rows = wait_until(lambda: (rows := browser.execute_script(cells)) and "–" not in rows[0] + rows[1] and rows)
        assert [(row[0], row[4]) for row in rows] == [("left", "found"), ("right", "found"), ("silent", "searching")]
        assert [float(row[1].strip("°")) for row in rows[:2]] == pytest.approx([45, -30], abs=1) and rows[2][1] == "–"
        assert browser.find_element("id", "state").text == "2 of 3 found"
        tips = wait_until(lambda: [each[1] for each in browser.execute_script(COLUMN, "needle", "xs")])
        assert tips[:2] == pytest.approx([-1.05 * 0.707, 1.05 * 0.5], abs=0.03) and len(tips) == 3
