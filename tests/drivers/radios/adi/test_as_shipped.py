"""The kits as their device trees, boot scripts and libraries leave them."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from calibration import Calibration, measure_array
from drivers import InputError, RadioError, Schedule
from drivers.radios.adi import library
from drivers.radios.adi.discovery import Found, place_chips
from testbed import calibrate_statistics, experiment_pilots, open_front_end, run
from tests.support import as_options, db

pytestmark = [pytest.mark.libiio, pytest.mark.slow]
AHEAD = {"group": [{"track": True, "sectors": [[0, 0]]}], "link.snr_db": 20, "link.coherence_time_s": 1e4}
SDR = "frontend.sdr_uri"


def capture(front_end, weights=1):
    able = front_end.capabilities
    return front_end.capture(Schedule(np.ones((1, able.elements, able.chains), complex) * weights, 252, 252))


@pytest.mark.parametrize("labels", ["stock", "absent", "older"])
@pytest.mark.parametrize("name", ["phaser", "xband"])
def test_each_element_is_found_whatever_the_labels(cli, name, labels):
    outcome = cli(
        "doctor",
        name,
        "--set",
        f"impairments.labels={labels}",
        "--json",
        status=3 * ((name, labels) == ("xband", "absent")),
    )
    failed = [each["detail"] for each in outcome.json["checks"] if not each["passed"]]
    assert all("in the order of their bus" in each for each in failed)


def test_chips_are_placed_by_label_before_name_and_by_name_before_id():
    def placed(*chips):
        found, guessed = place_chips(
            [Found(f"iio:device{9 + n}", *each) for n, each in enumerate(chips)], ["BEAM0", "BEAM1"]
        )
        return [each.id[10:] for _, each in sorted(found.items())], guessed

    assert placed(("adar1000_0", "beam1"), ("adar1000_1", "BEAM0")) == (["10", "9"], False)
    assert placed(("adar1000", "csb1_chip2"), ("adar1000", "csb1_chip1")) == (["10", "9"], False)
    assert placed(("adar1000_1", None), ("adar1000_0", None)) == (["10", "9"], False)
    assert placed(("adar1000", None), ("adar1000", None)) == (["9", "10"], True)


@pytest.mark.parametrize("name", ["phaser", "xband"])
def test_closing_puts_every_switch_back(emulated, name):
    def switches():
        return {
            (index, key): value
            for index, device in kit.bench.servers["frontend.uri"].devices.items()
            for key, value in device.values.items()
            if not re.search("hardwaregain|phase|attenuation|load_spi|reg_access|nco|deviation|adi,", key[2])
        }

    kit = emulated(name)
    booted = switches()
    front_end = kit.open()
    assert capture(front_end).pilot_found and switches() != booted
    front_end.close()
    assert switches() == booted


def test_transceivers_that_were_left_asleep_are_woken(emulated):
    kit = emulated("ad9361")
    kit.device("ad9361-phy").add(ensm_mode="alert").add("OUTPUT", "altvoltage0", powerdown=1)
    kit.device("ad9361-phy", "transmitter.uri").add("OUTPUT", "altvoltage1", powerdown=1)
    assert capture(kit.open()).pilot_found


@pytest.mark.libad9361
def test_fmcomms5_calibration_survives_reopening_and_is_refused_after_a_power_cycle(emulated):
    kit, pilots = (
        emulated("fmcomms5", AHEAD | {"impairments.random_chip_phase": True, "impairments.frequency_offset_hz": 0}),
        experiment_pilots("ad9361")[0],
    )
    settings = kit.settings | AHEAD | {"impairments.frequency_offset_hz": 0}
    with open_front_end("fmcomms5", settings) as front_end:
        measure_array(front_end, pilots).save("array.npz")
    assert any(key[2] == "multichip_sync" for key, _ in kit.device("ad9361-phy-B").writes)
    assert abs(np.angle(Calibration.load("array.npz").errors.response[2], deg=True)) > 10
    with open_front_end("fmcomms5", settings | {"array.calibration": "array.npz"}) as front_end:
        samples = front_end.capture(Schedule(np.eye(4, dtype=complex)[None], 2016, 2016)).samples
    assert np.angle(samples[:, 0].conj() @ samples, deg=True) == pytest.approx(0, abs=3)
    kit.device("cf-ad9361-A").scratch = 0
    with pytest.raises(InputError, match=r"array\.calibration is stale: the FMComms5"):
        run("fmcomms5", settings | {"array.calibration": "array.npz"})


@pytest.mark.parametrize(
    ("name", "offset_hz"), [("ad9361", 120e3), ("ad9361", -120e3), ("phaser", -500e3), ("phaser", 420e3)]
)
def test_pilot_is_found_50_ppm_away(emulated, name, offset_hz):
    front_end = emulated(name, AHEAD | {"impairments.frequency_offset_hz": offset_hz}).open()
    assert capture(front_end).pilot_found
    assert front_end.receiver.lock * 750e3 == pytest.approx([offset_hz], abs=100)


@pytest.mark.parametrize(("name", "offsets_hz"), [("ad9361", (120e3, -120e3)), ("phaser", (-500e3, 420e3))])
def test_such_an_offset_costs_under_a_decibel_and_a_half(name, offsets_hz):
    def error(settings):
        return np.mean([run(name, settings | {"seed": seed}).summary["steady_measured_mse_db"] for seed in (1, 2, 3)])

    usual = error({})
    assert [error({"impairments.frequency_offset_hz": each}) for each in offsets_hz] == pytest.approx(
        [usual] * 2, abs=1.5
    )


def test_search_goes_as_far_as_it_is_told_and_says_how_far_that_was(emulated):
    kit = emulated("ad9361", AHEAD | {"impairments.frequency_offset_hz": 350e3})
    with pytest.raises(RadioError, match="within 122 kHz"):
        kit.open()
    assert capture(kit.open({"waveform.search_hz": 400e3})).pilot_found


def test_if_is_lowered_to_keep_the_lo_in_range(emulated):
    kit = emulated("phaser", {"frontend.carrier_hz": 10.525e9})
    assert capture(kit.open()).pilot_found
    assert 4 * kit.device("adf4159").number("OUTPUT", "altvoltage0", "frequency") == pytest.approx(12.7e9)
    with pytest.raises(InputError, match=r"allows 0\.325 to 2\.175 GHz"):
        kit.open({"frontend.if_hz": 2.2e9})
    with pytest.raises(InputError, match=r"reaches 8 to 12\.375 GHz"):
        kit.open({"frontend.carrier_hz": 24e9})


@pytest.mark.parametrize(("buffers", "settling_s", "reads"), [(1, 0, 0), (1, 5e-5, 1), (3, 0, 3)])
def test_reads_are_thrown_away_only_where_needed_and_lie_within_the_dead_time(emulated, buffers, settling_s, reads):
    kit = emulated("phaser", {"impairments.settling_s": settling_s})
    kit.device("cf-ad9361-lpc", SDR).fewest_buffers = buffers
    front_end = kit.open()
    assert front_end.radio.stale_reads == reads
    frames = [capture(front_end, index % 2) for index in range(41)]
    assert db(np.var(frames[-2].samples) / np.var(frames[-1].samples[:20])) > 20
    assert (frames[-1].start - frames[0].start) / 40 / 750e3 == pytest.approx(0.01 + 280 / 750e3, rel=0.01)


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_a_flickering_last_bit_is_not_taken_for_a_stale_read(emulated, seed):
    assert emulated("phaser", {"seed": seed, "impairments.element_phase_deg": 100}).open().radio.stale_reads == 0


def test_report_holds_no_address_and_the_emulator_can_be_made_like_it(cli, emulated, processes):
    kit = emulated("phaser", {"impairments.labels": "older"})
    kit.device("adf4159").label = "synth"
    kit.device("csb1_chip2").add(lna_bias_on=77, serial_number="104473abc")
    cli("doctor", "phaser", *as_options(kit.settings), "--report", "mine.json")
    text = Path("mine.json").read_text()
    assert "127.0.0.1" not in text and "104473abc" not in text
    report = json.loads(text)
    measured = {each["check"]: each["measured"] for each in report["checks"]}
    assert measured["start-up"]["frequency_offsets_hz"] == pytest.approx([7500], abs=100)
    assert 0 < measured["captures"]["between_captures_s"] < 1 and "pyadi-iio" in report["versions"]

    options = processes.testbed("emulate", "--like", "mine.json").stdout.readline().split()
    cli("doctor", "phaser", *options, "--report", "again.json")
    assert json.loads(Path("again.json").read_text())["contexts"] == report["contexts"]
    assert "doctor --report" in cli("emulate", "--like", __file__, status=2).err


def test_trace_that_ends_under_the_emulator_ends_the_run_in_good_order():
    np.save("short.npy", np.ones((3, 2)) * [1, 1j])
    group = [{"track": True, "sectors": [[0, 60]]}]
    summary = run(
        "ad9361", {"channel.trace": "short.npy", "channel.symbols_per_snapshot": 300_000, "group": group}
    ).summary
    assert summary["symbols"] > 0 and any("trace has ended" in each for each in summary["warnings"])


def test_calibration_waits_no_longer_than_it_may_on_the_emulators_clock():
    warnings = calibrate_statistics("ad9361", {"calibration.max_wait_s": 1, "calibration.rounds": 40}).warnings
    assert any("did not move enough" in each for each in warnings)


@pytest.mark.parametrize(("platform", "words"), [("win32", "setup program"), ("darwin", r"\.pkg")])
def test_advice_on_libiio_suits_the_system(monkeypatch, platform, words):
    monkeypatch.setattr("iio.version", (1, 0, "v1"))
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(RadioError, match=words):
        library.load_adi()
