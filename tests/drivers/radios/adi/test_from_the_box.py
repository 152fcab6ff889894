"""An emulated Phaser whose elements have random phases, from the box to a bearing."""

import numpy as np
import pytest

import testbed
from drivers import RadioError
from tests.support import as_options

pytestmark = pytest.mark.libiio
UNBOXED = {"impairments.element_phase_deg": 180, "impairments.element_gain_db": 1}
HB100 = {
    "transmitter": "none",
    "link.pilots": "tone",
    "frontend.search_carrier": "true",
    "impairments.frequency_offset_hz": 137e6,
    "impairments.frequency_drift_hz_s": 3e3,
}


@pytest.mark.slow
@pytest.mark.parametrize("source", [{}, HB100], ids=["own transmitter", "HB100"])
def test_calibrate_and_run_give_the_bearing_within_2_degrees(cli, source):
    options = as_options(UNBOXED | source)
    assert cli("doctor", "phaser-room", "--json", *options).json["passed"]
    cli("calibrate", "array", "phaser-room", "--out", "array.npz", *options)
    ran = cli("run", "phaser-room", "--set", "array.calibration=array.npz", "--out", "run", "--json", *options)
    result = testbed.Result.load("run")
    errors = (result.path_azimuth_deg[:, 0, 0] - result.true_azimuth_deg[:, 0])[result.time_s > result.time_s[0] + 1]
    assert np.sqrt(np.mean(errors**2)) < 2 and len(errors) > 300
    assert not any("plane wave" in each or "ambiguous" in each for each in ran.json["warnings"])
    assert ran.json["carrier_hz"] == pytest.approx(10.28e9 + source.get("impairments.frequency_offset_hz", 0), abs=3e5)


def test_calibration_stands_a_walker_still():
    response = testbed.calibrate_array("phaser-room").errors.response
    assert abs(np.angle(response, deg=True)).max() < 3


@pytest.mark.slow
def test_search_that_finds_no_tone_names_its_range():
    silent = {"transmitter": None, "link.pilots": "tone", "frontend.search_carrier": True, "link.snr_db": -80}
    with pytest.raises(RadioError, match="No tone was found between"):
        testbed.run("phaser-room", silent)


@pytest.mark.parametrize("tone_hz", [10.002e9, 10.43e9, 10.698e9])
def test_search_takes_at_most_twice_the_vendors_70_steps_and_shows_progress(emulated, caplog, tone_hz):
    offset = {"impairments.frequency_offset_hz": tone_hz - 10.25e9, "frontend.carrier_hz": 10.25e9}
    started = emulated("phaser-room", HB100 | {"transmitter": None, "frontend.search_carrier": True} | offset)
    with caplog.at_level("INFO", "testbed"):
        settings = started.open().capabilities.settings
    assert settings["carrier_hz"] == pytest.approx(tone_hz, abs=5e3)
    assert started.device("ad9361-phy", "frontend.sdr_uri").sample_rate_hz == settings["sample_rate_hz"]
    assert 20 < sum(key[2] == "frequency" for key, _ in started.device("adf4159").writes) <= 140
    assert "step 20 of" in caplog.text


def test_starting_up_does_not_use_up_a_walk():
    short = {"group.0.route_m": [[3, 1.98, 1], [3, 2.02, 1]], "group.0.speed_m_s": 0.2}
    result = testbed.run("phaser-room", short)
    assert result.time_s[0] < 0.05 and result.time_s[-1] > 0.15
    assert result.summary["acquired_s"] < result.summary["duration_s"]


def test_doctor_finds_every_element_however_short_the_walk(cli):
    short = {"group.0.route_m": "[[3, 1.98, 1], [3, 2.02, 1]]", "group.0.speed_m_s": 0.2}
    assert cli("doctor", "phaser-room", "--json", *as_options(short)).json["passed"]
