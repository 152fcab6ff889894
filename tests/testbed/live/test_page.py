import os
import shutil
import signal

import psutil
import pytest
from selenium import webdriver

from testbed import run
from tests.support import gone, saved, small, wait_until

STATUS = "return [...Bokeh.documents[0].all_models].find(model => model.css_classes?.includes('status')).text"
COLUMN = "return Array.from(Bokeh.documents[0].get_model_by_name(arguments[0]).data[arguments[1]]).length"


def chromium(profile):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "window-size=1400,900", f"user-data-dir={profile}"]:
        options.add_argument(f"--{flag}")
    if os.name == "posix" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


@pytest.mark.browser
@pytest.mark.slow
def test_page_follows_a_run_with_nothing_from_elsewhere(processes, tmp_path):
    scene = small(data={"modulation": "qpsk"}, tracker={"symbols": 10**8})
    scene["group"][0]["name"] = "<img src=x>"
    process = processes.testbed("run", saved(scene), "--live")
    url = process.stderr.readline().split()[-1]
    assert url.startswith("http://127.0.0.1:")
    with chromium(tmp_path / "profile") as browser:
        browser.get(url)
        wait_until(lambda: browser.execute_script("return window.Bokeh?.documents?.length"), 120)
        first = wait_until(lambda: "received" in (text := browser.execute_script(STATUS)) and text, 120)
        wait_until(lambda: browser.execute_script(STATUS) != first)
        assert "&lt;img src=x&gt;" in first
        assert "0 lost" in first
        lengths = [
            browser.execute_script(COLUMN, *each)
            for each in (("beams", "ys"), ("levels", "level"), ("sectors", "left"))
        ]
        assert lengths == [3, 3, 3]
        assert min(browser.execute_script(COLUMN, *each) for each in (("curves", "nis"), ("points", "i"))) > 10
        loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
        assert loaded
        assert all(each.startswith(url) for each in loaded)
    children = psutil.Process(process.pid).children()
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    assert all(map(gone, children))


def test_frozen_page_does_not_hold_the_run_up():
    frozen = []

    def freeze(*_):
        if not frozen:
            frozen.extend(each for each in psutil.Process().children() if "testbed.live.page" in each.cmdline())
            frozen[0].suspend()

    assert run(small(tracker={"symbols": 15_000}), live=True, progress=freeze).summary["symbols"] == 15_000
    assert gone(frozen[0])


@pytest.mark.browser
@pytest.mark.slow
def test_page_draws_direction_against_time(processes, tmp_path):
    process = processes.testbed("run", "hall", "--live", "--set", "group.0.speed_m_s=0.01")
    url = next(line for line in process.stderr if "http://" in line).split()[-1]
    with chromium(tmp_path / "profile") as browser:
        browser.get(url)
        wait_until(lambda: browser.execute_script("return window.Bokeh?.documents?.length"), 120)
        for name in ("paths", "aimed", "truth"):
            wait_until(lambda name=name: browser.execute_script(COLUMN, name, "azimuth") > 10, 120)
        azimuths = "return Array.from(Bokeh.documents[0].get_model_by_name('truth').data.azimuth)"
        assert browser.execute_script(azimuths)[0] == pytest.approx(-24.2, abs=0.2)
