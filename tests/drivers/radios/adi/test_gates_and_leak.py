"""Kits whose FPGA holds the samples back, and a Phaser that hears itself."""

import numpy as np
import pytest

import testbed
from drivers import InputError, RadioError, Schedule
from drivers.radios.adi.gates import Gates
from drivers.radios.adi.library import load_adi
from tests.support import db

pytestmark = [pytest.mark.libiio, pytest.mark.slow]
TDD = "iio-axi-tdd-0"
STATES = [
    ("xband", "current", "none"),
    ("xband", "older", "none"),
    *(
        ("phaser-room", firmware, lab)
        for firmware in ("current", "older")
        for lab in ("none", "range-doppler", "chirp-sync")
    ),
]


def state_of(firmware, leftover):
    return {"impairments.firmware": firmware, "impairments.leftover": leftover}


def cores(bench):
    devices = (each for server in bench.servers.values() for each in server.devices.values())
    return [
        (dict(each.values), list(getattr(each, "levels", []))) for each in devices if each.label in (TDD, "xud_control")
    ]


def hears_pilot(front_end):
    able = front_end.capabilities
    weights = able.limits.connections(able.elements, able.chains).astype(complex)[None]
    return any(front_end.capture(Schedule(weights, 252, 252)).pilot_found for _ in range(3))


@pytest.mark.parametrize(("kit", "firmware", "leftover"), STATES)
def test_kit_is_heard_from_any_state_and_a_pluto_is_left_open(emulated, kit, firmware, leftover):
    started = emulated(kit, state_of(firmware, leftover))
    before = cores(started.bench)
    front_end = started.open()
    assert hears_pilot(front_end)
    front_end.close()
    assert cores(started.bench)[:-1] == before[:-1]  # the last is the Pluto's
    assert cores(started.bench)[-1][1] == [0, 1, int(firmware == "current")]


@pytest.mark.parametrize("firmware", ["current", "older"])
@pytest.mark.parametrize("source", [{}, {"transmitter": None, "link.pilots": "tone"}], ids=["own pilot", "no pilot"])
def test_the_next_program_can_receive_and_transmit_on_a_fresh_pluto(emulated, firmware, source):
    started = emulated("phaser-room", state_of(firmware, "none") | source)
    core = started.device(TDD, "frontend.sdr_uri")
    booted_with = list(core.levels)
    assert core.polarities == [0, 0, 0] != booted_with
    started.open().close()
    assert core.levels == booted_with
    pluto = load_adi().ad9361(started.settings["frontend.sdr_uri"])
    samples = pluto.rx()
    pluto.rx_destroy_buffer()
    assert np.shape(samples) == (2, 1024)


@pytest.mark.parametrize(("kit", "firmware", "leftover"), STATES)
def test_kit_tracks_from_any_state(kit, firmware, leftover):
    summary = testbed.run(kit, state_of(firmware, leftover) | {"tracker.symbols": 30_000}).summary
    assert summary["steady_measured_mse_db"] < -14


@pytest.mark.parametrize(
    ("kit", "leftover", "words"),
    [("xband", "none", "timed out"), ("phaser", "range-doppler", "timed out"), ("phaser", "chirp-sync", "No pilot")],
)
def test_a_driver_that_left_the_gates_alone_would_fail(emulated, monkeypatch, kit, leftover, words):
    monkeypatch.setattr(Gates, "open", lambda *_: None)
    with pytest.raises(RadioError, match=words):
        emulated(kit, {"impairments.leftover": leftover}).open()


def test_no_tr_line_moves_even_if_a_program_left_its_pulses_set_up(emulated):
    started = emulated("xband")
    core = started.device(TDD)
    core.add(sync_internal=1).add("OUTPUT", "channel4", enable=1)
    started.open().close()
    assert core.ever_high == {1}
    assert {key[1] for key, _ in started.device("xud_control").writes} == {"voltage0"}


@pytest.mark.parametrize("values", [(("", ""), {"enable": 1}), (("OUTPUT", "channel2"), {"polarity": 1})])
def test_a_core_that_drives_the_tr_lines_is_left_alone(emulated, values):
    started = emulated("xband")
    core = started.device(TDD).add(*values[0], **values[1])
    with pytest.raises(InputError, match="T/R"):
        started.open()
    assert not core.writes


def test_a_pluto_whose_core_runs_is_stopped_and_started_again(emulated):
    started = emulated("phaser")
    started.device(TDD, "frontend.sdr_uri").add(enable=1, sync_internal=1).add("OUTPUT", "channel1", enable=1).latch()
    before, front_end = cores(started.bench), started.open()
    assert hears_pilot(front_end)
    front_end.close()
    assert cores(started.bench) == before


def checks(cli, kit, *settings):
    report = cli("doctor", kit, *(word for each in settings for word in ("--set", each)), "--json").json
    return {each["check"]: each for each in report["checks"]}


@pytest.mark.parametrize(
    ("kit", "leftover", "closed"),
    [("xband", "none", ["receive"]), ("phaser", "range-doppler", ["receive", "transmit"]), ("phaser", "none", [])],
)
def test_doctor_names_a_closed_gate(cli, kit, leftover, closed):
    found = checks(cli, kit, f"impairments.leftover={leftover}".replace("=none", '="none"'))["gates"]
    assert found["measured"]["closed"] == closed and all(each in found["detail"] for each in closed)


def test_xband_has_its_high_gain_and_takes_no_more_than_it_can_store(emulated):
    started = emulated("xband")
    front_end = started.open()
    assert started.device("xud_control").values["OUTPUT", "voltage0", "raw"] == "1"
    longest, weights = front_end.capabilities.longest_dwell, np.ones((1, 32, 4), complex)
    assert 1500 < len(front_end.capture(Schedule(weights, longest, longest)).samples) < 65_536 / 40
    with pytest.raises(InputError, match=f"at most {longest}"):
        front_end.capture(Schedule(weights, 2016, 2016))


def test_xband_is_found_among_sixteen_chips_and_the_others_are_left_alone(emulated):
    started = emulated("xband", {"impairments.labels": "sixteen"})
    assert hears_pilot(started.open()) and not started.device("csb3_chip1").writes


@pytest.mark.parametrize(("kit", "advised"), [("xband", False), ("phaser", True)])
def test_only_a_kit_with_a_gain_is_told_to_change_it(emulated, monkeypatch, kit, advised):
    started = emulated(kit)
    monkeypatch.setattr(started.bench, "_counts_per_unit", lambda _: 0)
    with pytest.raises(RadioError, match="only zeros") as failure:
        started.open()
    assert ("gain_db" in str(failure.value)) == advised


def test_doctor_measures_the_leak_with_the_elements_off(cli):
    still = "group.0.speed_m_s=0", "room.reflection=0"
    measured = checks(cli, "phaser-room", *still, "impairments.transmit_leak_db=-6")["leak"]["measured"]
    assert measured["transmit_leak_db"] == pytest.approx(-6, abs=0.5)
    assert "not heard" in checks(cli, "phaser-room", *still)["leak"]["detail"]


def test_the_leak_is_taken_out_of_every_capture(emulated):
    front_end = emulated("phaser-room", {"link.snr_db": 30, "impairments.transmit_leak_db": 3}).open()
    weights = np.zeros((1, 8, 2), complex)
    weights[0, 0, 1] = 1  # the other chain has every element off

    def power():
        return np.mean([abs(front_end.capture(Schedule(weights, 252, 252)).samples[:, 0]) ** 2 for _ in range(10)])

    cleaned, front_end.radio.leak = power(), None
    assert db(power()) == pytest.approx(30 - db(8) + 3, abs=1) and db(cleaned) < -10


def test_a_leak_stronger_than_an_element_costs_the_follower_little():
    def error_db(leak_db):
        runs = (
            testbed.run("phaser-room", {"link.snr_db": 30, "impairments.transmit_leak_db": leak_db, "seed": seed})
            for seed in (1, 2)
        )
        return db(np.mean([np.mean(each.curves.measured[100:]) for each in runs]))

    assert error_db(3) < error_db(None) + 2
