"""The soapy driver against the real SoapySDR library, with known_channel.cpp as the device."""

from pathlib import Path

import numpy as np
import pytest

import testbed
from drivers import InputError, RadioError, Schedule
from tests.stand_ins import soapy_scene
from tests.support import ray, wait_until

pytestmark = [pytest.mark.soapy, pytest.mark.usefixtures("soapy_module")]


RADIOS = {  # the test module's name, further keys, and the number of inputs
    "B210": ("known_uhd", "", 2),
    "two X310s": ("known_x310", "addr0=first,addr1=second", 4),
    "LimeSDR": ("known_lms", "", 2),
    "bladeRF": ("known_blade", "", 2),
}


def calls():
    return [each for each in Path("calls.txt").read_text().splitlines() if not each.startswith("read")]


def run_on(radio, settings=None, keys="", own_pilot=False):
    module, usual, inputs = RADIOS[radio]
    scene = soapy_scene(f"{usual},{keys}", own_pilot)
    device = testbed.load_experiment(scene).frontend.device.replace("driver=known", f"driver={module}")
    given = {"frontend.device": device, "array.elements": inputs, "tracker.symbols": 40_000}
    return testbed.run(scene, given | (settings or {}))


def test_user_is_followed_after_a_timed_retune_and_start():
    result = testbed.run(soapy_scene(), {"tracker.symbols": 20_000})
    assert result.path_azimuth_deg[-1, 0, 0] == pytest.approx(20, abs=0.3) and not result.summary["warnings"]
    assert calls() == ["tuned at 5100000000"] * 4 + ["started at 5100000000", "closed"]


def test_overflow_is_a_gap_of_the_right_length():
    result = testbed.run(soapy_scene("lose_at=20000,lose=1234"), {"tracker.symbols": 30_000})
    assert (result.summary["gaps"], result.summary["symbols_missed"]) == (1, 1234)
    assert result.channel[-1, 0, 0] == pytest.approx(0.1 * ray(4, 20), abs=0.003)


def test_radio_without_a_clock_says_what_it_cannot_do():
    summary = testbed.run(soapy_scene("untimed=1,lose_at=20000,lose=63"), {"tracker.symbols": 30_000}).summary
    assert summary["gaps"] == 1
    assert all(any(words in each for each in summary["warnings"]) for words in ("set time", "stamps no times"))


def test_own_pilot_is_sent_and_is_muted_on_request_and_at_the_end():
    scene = soapy_scene(own_pilot=True)
    assert testbed.run(scene, {"tracker.symbols": 10_000}).path_azimuth_deg[-1, 0, 0] == pytest.approx(20, abs=0.3)
    assert [each for each in calls() if "output" in each] == [
        *(f"output gain {each}" for each in (0, 50, 0)),
        "output stopped",
    ]
    with testbed.open_front_end(scene) as front_end:
        found = [
            front_end.capture(Schedule(np.eye(4)[None], 8064, 8064, muted=muted)).pilot_found
            for muted in (0, 1, 1, 0, 0)
        ]
    assert found[::2] == [True, False, True]


def test_call_that_hangs_ends_the_run_with_its_results_and_a_muted_transmitter():
    with pytest.raises(testbed.RunFailed, match="did not answer readStream") as failed:
        testbed.run(soapy_scene("hang_at=40000", own_pilot=True), {"frontend.timeout_s": 1})
    assert failed.value.result.summary["symbols"] > 5000 and calls()[-2:] == ["output gain 0", "output stopped"]


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"frontend.device": None}, InputError, "frontend.device"),
        ({"frontend.device": "serial=1"}, InputError, "module's name"),
        ({"frontend.device": "driver=absent"}, RadioError, "module is installed"),
        ({"frontend.sample_rate_hz": 1_000_400}, InputError, "makes 1000000"),
        ({"frontend.carrier_hz": 7e9}, RadioError, "out of range"),
        ({"frontend.channels": 5}, InputError, "has 4"),
    ],
)
def test_what_the_radio_cannot_do_is_named(settings, error, words):
    with pytest.raises(error, match=words):
        testbed.run(soapy_scene(), settings)


@pytest.mark.parametrize("own_pilot", [False, True], ids=["listening", "own pilot"])
@pytest.mark.parametrize("radio", RADIOS)
def test_each_makers_radio_works_as_it_comes(radio, own_pilot):
    result = run_on(radio, own_pilot=own_pilot)
    assert result.path_azimuth_deg[-1, 0, 0] == pytest.approx(20, abs=0.5)
    assert not result.summary["warnings"] and not result.summary["gaps"]


def test_bladerf_counts_what_it_loses_or_says_that_it_cannot():
    assert run_on("bladeRF", keys="lose_at=20000,lose=1234").summary["symbols_missed"] == 1234
    warnings = run_on("bladeRF", {"frontend.stream_args": "meta=normal"}).summary["warnings"]
    assert any("one time" in each for each in warnings)


@pytest.mark.parametrize(
    ("radio", "settings", "keys"),
    [
        ("B210", {"frontend.antenna": "TX/RX"}, "cable=TX/RX"),
        ("LimeSDR", {"frontend.antenna": ["LNAW", "LNAH"], "frontend.stream_args": {"alignPhase": True}}, ""),
        ("LimeSDR", {"frontend.carrier_hz": 900e6}, ""),
        ("two X310s", {"frontend.clock_source": "gpsdo", "frontend.time_source": "gpsdo"}, ""),
        ("B210", {}, "datagram=178"),
    ],
)
def test_other_ports_bands_and_references(radio, settings, keys):
    assert run_on(radio, settings, keys).path_azimuth_deg[-1, 0, 0] == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize(
    ("settings", "keys", "words"),
    [
        ({"frontend.antenna": "LNAH"}, "", "has TX/RX, RX2"),
        ({"frontend.antenna": ["RX2"] * 3}, "", "3 names for 4 channels"),
        ({"transmitter.antenna": "RX2"}, "", "transmitter.antenna"),
        ({"frontend.clock_source": "atomic"}, "", "has internal, external"),
        ({}, "no_pps=1", "one PPS signal"),
    ],
)
def test_a_port_or_reference_that_is_not_there_is_named(settings, keys, words):
    with pytest.raises((InputError, RadioError), match=words):
        run_on("two X310s", settings, keys, own_pilot=True)


def test_samples_are_read_while_nobody_asks_for_them():
    with testbed.open_front_end(soapy_scene()):
        wait_until(lambda: "read 100000" in Path("calls.txt").read_text())
