"""The live page in Chromium, beside a run that stalls, fails, ends, or is steered by hand."""

import logging
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from selenium.common.exceptions import NoSuchWindowException

import testbed
from drivers import RadioError
from testbed.stream.link import LocalLink
from tests.support import wait_until
from tests.testbed.live.test_page import chromium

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
    assert stopped["time_s"] == pytest.approx(result.summary["duration_s"], abs=0.005)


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
