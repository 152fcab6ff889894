"""The live page in Chromium, beside a run that stalls, fails, ends, or is steered by hand."""

import logging
import signal
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from selenium.common.exceptions import NoSuchWindowException
from selenium.webdriver import ActionChains

import testbed
from drivers import RadioError
from testbed.stream.link import LocalLink
from tests.support import as_options, wait_until
from tests.testbed.live.test_page import address_of, chromium

pytestmark = [pytest.mark.browser, pytest.mark.slow]
STANDING = {"group.0.speed_m_s": 0, "tracker.duration_s": float("inf"), "array.elements": 16}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture
def page(browser, caplog, monkeypatch):
    """`with page(settings) as run` has the run in a thread, and its page in the browser."""
    monkeypatch.setattr(logging.getLogger("testbed"), "propagate", True)
    monkeypatch.setattr("testbed.live.console.FAREWELL_S", 4)
    caplog.set_level(logging.INFO, "testbed")
    run = SimpleNamespace(flowing=threading.Event(), saving=threading.Event(), failure=None)
    receive, save = LocalLink.receive, testbed.Result.save

    def held_up(link):
        run.flowing.wait()
        if run.failure:
            raise run.failure
        return receive(link)

    def work(settings):
        with suppress(testbed.RunFailed):
            testbed.run("hall", STANDING | settings, live=True, out="run")

    @contextmanager
    def start(settings=None, opened=True):
        run.flowing.set()
        run.saving.set()
        (thread := threading.Thread(target=work, args=[settings or {}], daemon=True)).start()
        run.url = wait_until(lambda: [each for each in caplog.messages if "http://" in each])[0].split()[-1]
        if opened:
            browser.get(run.url)
        try:
            yield run
        finally:
            run.failure = RadioError("The test is over.")
            run.flowing.set()
            run.saving.set()
            # A paused run asks for no frame, and so would never meet the failure.
            with suppress(NoSuchWindowException):
                browser.execute_script(
                    "const it = document.getElementById('pause'); if (it?.innerText == 'Resume') it.click()"
                )
            thread.join(60)

    monkeypatch.setattr(LocalLink, "receive", held_up)
    monkeypatch.setattr(
        testbed.Result, "save", lambda *a, report=True: (report and run.saving.wait(), save(*a, report))
    )
    run.part = lambda name: browser.find_element("id", name)
    run.shows = lambda state: wait_until(lambda: run.part("state").text == state)
    return start


def notes():
    return [each["value"] for each in testbed.Result.load("run").summary["events"] if each["kind"] == "note"]


def test_note_is_stored_during_a_stall_and_stays_in_the_box_during_saving(page):
    with page() as run:
        run.shows("found")
        run.flowing.clear()
        run.shows("no data")
        run.part("note").send_keys("cable moved\n")
        wait_until(lambda: "cable moved" in run.part("events").text and not run.part("note").get_property("value"))
        run.saving.clear()
        run.failure = RadioError("The radio fell off the table.")
        run.flowing.set()
        run.shows("saving")
        run.part("note").send_keys("too late\n")
        wait_until(lambda: "not stored" in run.part("refusal").text)
        run.saving.set()
        run.shows("failed")
        assert "fell off the table" in run.part("ending").text and run.part("note").get_property("value") == "too late"
    assert notes() == ["cable moved"]


def test_note_during_a_pause_is_on_disk_at_once_and_nobody_is_lost_before_being_found(page):
    with page({"link.snr_db": -60}) as run:
        run.shows("searching")
        run.part("pause").click()
        run.shows("paused")
        run.part("note").send_keys("lunch\n")
        wait_until(lambda: notes() == ["lunch"])


def test_bad_angle_is_refused_and_time_by_hand_is_not_scored(page, browser):
    with page() as run:
        run.shows("found")
        for angle in ("", "120"):
            run.part("azimuth").clear()
            run.part("azimuth").send_keys(angle)
            run.part("by-hand").click()
            assert "Give an angle" in run.part("refusal").text and not run.part("by-hand").is_selected()
        run.part("azimuth").clear()
        run.part("azimuth").send_keys("45")
        run.part("by-hand").click()
        run.shows("by hand")
        browser.refresh()
        wait_until(lambda: run.part("azimuth").get_property("value") == "45" and run.part("by-hand").is_selected())
        first = run.part("frames").text
        wait_until(lambda: run.part("frames").text != first)
        run.part("by-hand").click()
        run.shows("found")
        run.part("stop").click()
        run.shows("ended")
    result = testbed.Result.load("run")
    steered, returned, stopped = result.summary["events"]
    assert not result.summary["warnings"] and not result.summary["times_lost"]
    assert not ((result.time_s > steered["time_s"] + 0.005) & (result.time_s < returned["time_s"])).any()
    assert result.summary["nmse_db"] < -18 and "by hand" in [
        each.get_text() for each in result.figures()["error"].legends[0].get_texts()
    ]
    assert 0 <= result.summary["duration_s"] - stopped["time_s"] < 0.04  # a frame of 32 ms may be on its way


def test_page_outlives_failed_polls_and_every_tab_gets_the_report(page, browser):
    with page() as run:
        run.shows("found")
        browser.execute_script("window.real = fetch; window.fetch = () => Promise.reject()")
        run.shows("no contact")
        browser.execute_script("window.fetch = real")
        run.shows("found")
        assert not run.part("ending").is_displayed()
        first = browser.current_window_handle
        browser.switch_to.new_window("tab")
        browser.get(run.url)
        run.part("stop").click()
        wait_until(lambda: run.part("report").is_displayed())
        browser.refresh()
        wait_until(lambda: run.part("report").is_displayed())
        browser.close()
    browser.switch_to.window(first)
    assert run.part("report").is_displayed()


def test_run_that_ends_before_its_page_is_opened_waits(page, browser, caplog):
    with page({"tracker.duration_s": 0.002}, opened=False) as run:
        wait_until(lambda: "stays for" in caplog.text)
        browser.get(run.url)
        wait_until(lambda: run.part("report").is_displayed())


@pytest.mark.parametrize("width", [390, 1280])
def test_page_and_report_fit_their_window_and_the_controls_stay_put(page, browser, width):
    def overflow():
        return browser.execute_script("return document.documentElement.scrollWidth") - width

    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    with page() as run:
        run.shows("found")
        place = run.part("pause").rect
        run.part("pause").click()
        run.shows("paused")
        assert run.part("pause").rect == place
        run.part("note").send_keys("x" * 300 + "\n")
        wait_until(lambda: "xxx" in run.part("events").text)
        assert overflow() <= 0
    browser.get(Path("run/report.html").absolute().as_uri())
    assert overflow() <= 0
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


TWO = {"group.0.users": 2, "group.0.route_m": [[[12.0, 4.0, 1.5]], [[9.0, 11.0, 1.5]]], "link.snr_db": 20}
ROWS = "return Array.from(document.querySelectorAll('#users tbody tr'), (row) => row.innerText.split('\\t'))"


def test_two_users_rows_show_their_snrs_and_the_true_state_and_fit_a_phone(page, browser):
    def rows_show(state):
        wait_until(lambda: [row[4] for row in browser.execute_script(ROWS)] == [state] * 2)
        return browser.execute_script(ROWS)

    metrics = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    with page(TWO) as run:
        run.part("azimuth").clear()
        run.part("azimuth").send_keys(rows_show("found")[0][1].strip("°"))
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390
        run.part("by-hand").click()
        run.shows("by hand")
        wait_until(lambda: "dB" in rows_show("by hand")[0][2])
        aimed, other = (float(row[2].split()[0]) for row in rows_show("by hand"))
        assert aimed > other + 8
        run.flowing.clear()
        assert rows_show("no data")[0][1:4] == ["–"] * 3
    rows_show("failed")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_double_click_acts_once_and_bad_notes_and_an_empty_recording_are_named(page, browser):
    with page() as run:
        run.shows("found")
        ActionChains(browser).click(run.part("pause")).pause(0.35).click().perform()
        run.shows("paused")
        ActionChains(browser).double_click(run.part("record")).perform()
        wait_until(lambda: run.part("record").text == "Stop recording")
        time.sleep(0.6)  # or the next click is a third one
        run.part("record").click()
        wait_until(lambda: "holds nothing" in run.part("warnings").text)
        for text, cause in ((" ", "needs some text"), ("x" * 2001, "over 2000")):
            browser.execute_script("arguments[0].value = arguments[1]", run.part("note"), text)
            run.part("add-note").click()
            wait_until(lambda cause=cause: cause in run.part("refusal").text)
        browser.execute_script("arguments[0].value = arguments[1]", run.part("note"), "long " * 400)
        ActionChains(browser).pause(0.6).double_click(run.part("add-note")).perform()
        wait_until(lambda: "long" in run.part("events").text)
        assert run.part("events").rect["height"] < 120
    summary = testbed.Result.load("run").summary
    assert [each["kind"] for each in summary["events"]][:4] == ["pause", "start recording", "stop recording", "note"]
    assert len(notes()) == 1 and any("holds nothing" in each for each in summary["warnings"])


@pytest.mark.posix
@pytest.mark.parametrize("scene", ["hall", pytest.param("phaser-room", marks=pytest.mark.libiio)])
def test_suspended_run_shows_no_contact_and_goes_on(processes, browser, scene):
    endless = as_options({"group.0.speed_m_s": 0, "tracker.duration_s": "inf"})
    process = processes.testbed("run", scene, *endless, "--live", "--out", "run")
    browser.get(address_of(process))

    def shows(state):
        wait_until(lambda: browser.find_element("id", "state").text == state)

    shows("found")
    process.send_signal(signal.SIGSTOP)
    shows("no contact")
    time.sleep(6)  # until the node has given the controller up, and the controller's own patience has run out
    process.send_signal(signal.SIGCONT)
    for _ in range(3):
        shows("found")
        before = browser.find_element("id", "frames").text
        wait_until(lambda before=before: browser.find_element("id", "frames").text != before)
    browser.find_element("id", "stop").click()
    assert process.wait(60) == 0
