"""What has gone wrong for other people with these radios. Each test names the public report that it answers."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from calibration import Calibration, measure_array
from drivers import RadioError, Schedule
from drivers.radios.adi.library import load_adi
from testbed import RunFailed, experiment_pilots, run
from tests.support import SIGKILL, as_options, gone, wait_until

pytestmark = pytest.mark.libiio
SDR = "frontend.sdr_uri"
AHEAD = {"group": [{"track": True, "sectors": [[0, 0]]}], "link.snr_db": 20}


def capture(front_end, symbols=252):
    able = front_end.capabilities
    return front_end.capture(Schedule(np.ones((1, able.elements, able.chains), complex), symbols, symbols))


def test_mismatched_library_gets_the_mending_command_and_simulation_still_works():
    """pyadi-iio issue 486."""
    script = """import ctypes.util, sys
ctypes.util.find_library = lambda name: None
import testbed
assert testbed.run("paper", {"tracker.symbols": 5}).summary["symbols"] == 5 and "adi" not in sys.modules
testbed.run("phaser")"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    assert "RadioError" in error
    assert "pylibiio 0." in error
    assert "apt-get install libiio0" in error


def test_libiio_0_is_found_beside_1():
    script = """import ctypes.util
find = ctypes.util.find_library
ctypes.util.find_library = lambda name: "libiio.so.1" if name == "iio" else find(name)
from drivers.radios.adi.library import library_versions
print(library_versions())"""
    assert "libiio 0." in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout


def test_libiio_1_is_refused_with_both_versions(monkeypatch):
    """pyadi-iio issue 491."""
    monkeypatch.setattr("iio.version", (1, 0, "v1"))
    with pytest.raises(RadioError, match=r"libiio 1\.0 with pylibiio 0\..*pip install"):
        load_adi()


def test_queue_is_one_buffer_and_a_new_size_takes_effect(emulated):
    """libiio issue 983, and pyadi-iio issue 466."""
    kit = emulated("ad9361")
    front_end, core = kit.open(), kit.device("cf-ad9361-lpc")
    sizes = [(len(capture(front_end, symbols).samples), core.samples) for symbols in (232, 1000)]
    assert sizes == [(232, 1024), (1000, 4096)]
    assert core.queue_depth == 1


def test_buffer_that_is_still_busy_is_waited_for(emulated):
    """scopy pull request 1362."""
    kit = emulated("ad9361")
    core = kit.device("cf-ad9361-lpc")
    core.open(16, 0xF, False)
    accept, refusals = kit.device("ad9361-phy").accept, []

    def close_soon(key, value):  # the gains are the last thing set before the buffer count
        if key == ("INPUT", "voltage1", "hardwaregain") and not refusals:
            refusals.append(threading.Timer(0.15, core.close))
            refusals[0].start()
        return accept(key, value)

    kit.device("ad9361-phy").accept = close_soon
    assert capture(kit.open()).pilot_found
    assert refusals


def test_overflow_means_loss_within_a_capture_and_not_the_pause_before_it(emulated):
    """libiio issue 478."""
    kit = emulated("ad9361")
    front_end, core = kit.open(), kit.device("cf-ad9361-lpc")
    core.status, quiet = 4, capture(front_end)
    core.overflows = 1
    assert [frame.overflow for frame in (quiet, capture(front_end), capture(front_end))] == [False, True, False]


@pytest.mark.parametrize("fault", ["late", "dropped"])
def test_after_a_stall_the_driver_reconnects_sets_everything_again_and_leaves_a_gap(emulated, fault):
    """libiio issue 1359, and sdroxide issue 377."""
    kit = emulated("phaser", {"frontend.timeout_s": 4})
    front_end, phy, server = kit.open(), kit.device("ad9361-phy", SDR), kit.bench.servers[SDR]
    before = capture(front_end)
    phy.add("INPUT", "voltage0", gain_control_mode="slow_attack").add("OUTPUT", "altvoltage0", frequency=10**9)
    kit.device("BEAM0").add("INPUT", "voltage0", hardwaregain=0)
    server.late_replies_s.append(1.5) if fault == "late" else server.drop_connections()
    after = capture(front_end)
    assert after.pilot_found
    assert after.start > before.end
    assert phy.values["INPUT", "voltage0", "gain_control_mode"] == "manual"
    assert abs(kit.device("BEAM0").multipliers()) == pytest.approx(1)


def test_radio_that_is_gone_ends_the_run_soon_with_its_results(emulated):
    """libiio issue 1359."""
    kit, pulled = emulated("ad9361"), []

    def pull_the_cable(symbols, _):
        if symbols > 2000 and not pulled:
            kit.bench.servers["frontend.uri"].close()
            pulled.append(time.monotonic())

    with pytest.raises(RunFailed, match=r"Lost the two-channel AD9361 .* 3 reconnections failed") as failed:
        run("ad9361", kit.settings, progress=pull_the_cable)
    assert time.monotonic() - pulled[0] < 10
    assert failed.value.result.summary["symbols"] > 2000
    assert not kit.bench.radiating


@pytest.mark.parametrize("way_out", ["end", "error"])
def test_transmitter_is_muted_when_a_run_ends(emulated, way_out):
    """pyadi-iio issue 151."""
    kit, seen = emulated("phaser"), []

    def watch(*_):
        seen.append(kit.bench.radiating)
        if way_out == "error":
            raise ZeroDivisionError

    try:
        run("phaser", kit.settings | {"tracker.symbols": 504}, progress=watch)
    except ZeroDivisionError:
        assert way_out == "error"
    assert seen[0]
    assert not kit.bench.radiating


@pytest.mark.parametrize(
    ("command", "number"),
    [("transmit", signal.SIGINT), ("transmit", signal.SIGTERM), ("run", signal.SIGTERM), ("run", SIGKILL)],
)
@pytest.mark.posix
def test_transmitter_is_muted_on_a_signal_and_no_process_stays(emulated, processes, command, number):
    """pyadi-iio issue 151."""
    kit = emulated("ad9361")
    process = processes.testbed(command, "ad9361", *as_options(kit.settings | {"tracker.symbols": 10**9}))
    wait_until(lambda: kit.device("cf-ad9361-dds-core-lpc", "transmitter.uri").playing and kit.bench.radiating)
    children = psutil.Process(process.pid).children()
    process.send_signal(number)
    assert process.wait(30) == (-9 if number == SIGKILL else 130)
    wait_until(lambda: all(map(gone, children)), 10)
    assert not kit.bench.radiating


def test_phase_between_fmcomms5_chips_is_measured_and_kept_by_not_retuning(emulated):
    """TransceiverToolbox issue 180."""
    kit = emulated("fmcomms5", AHEAD | {"impairments.random_chip_phase": True, "impairments.frequency_offset_hz": 0})
    pilots, phases = experiment_pilots("ad9361")[0], []
    for changes in ({}, {}, {"frontend.carrier_hz": 2.4e9 + 1000}):
        front_end = kit.open(changes)
        phases.append(np.angle(measure_array(front_end, pilots).errors.response, deg=True))
        front_end.close()
    assert phases[0][1] == pytest.approx(0, abs=2)
    assert phases[1] == pytest.approx(phases[0], abs=2)
    assert abs(phases[2][2] - phases[0][2]) > 10


def test_calibration_is_called_stale_under_other_radio_settings(emulated):
    """EngineerZone thread 543540."""
    kit = emulated("ad9361")
    first = kit.open()
    calibration = Calibration.measured_on(first.capabilities)
    first.close()
    (warning,) = calibration.check(kit.open({"frontend.gain_db": 20}).capabilities)
    assert "gain_db = 30.0, but now it is 20.0" in warning


def test_phase_between_the_two_receivers_is_measured_despite_lo_leakage(emulated):
    """EngineerZone threads 99352 and 89748."""
    front_end = emulated("ad9361", AHEAD | {"impairments.element_phase_deg": [0, 172], "frontend.gain_db": 15}).open()
    response = measure_array(front_end, experiment_pilots("ad9361")[0]).errors.response
    assert np.angle(response[1], deg=True) == pytest.approx(172, abs=2)


def test_beam_memory_and_sequencer_stay_off(emulated):
    """EngineerZone thread 535072."""
    kit = emulated("phaser")
    capture(kit.open())
    assert [kit.device("BEAM0").number("", "", name) for name in ("beam_mem_enable", "sequencer_enable")] == [0, 0]


def test_weights_that_never_go_live_are_caught_at_start_up(emulated):
    """EngineerZone thread 582962."""
    kit = emulated("phaser")
    kit.device("BEAM0").multipliers = lambda: np.ones(4)
    with pytest.raises(RadioError, match="did not turn its chain"):
        kit.open()


def test_missing_chip_lists_what_was_expected_and_found(emulated):
    """pyadi-iio issue 122."""
    kit = emulated("phaser")
    del kit.bench.servers["frontend.uri"].devices["iio:device0"]
    with pytest.raises(RadioError, match=r"lacks BEAM0; it has BEAM1 .adar1000_1., .* power"):
        kit.open()
