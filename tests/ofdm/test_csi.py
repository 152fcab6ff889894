"""Files of channel estimates."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import testbed
from drivers import InputError, Schedule
from tests.ofdm.signals import mismatch_db, response
from tests.support import SHARED, db, gaussian

CSI, OFFSETS_HZ = SHARED / "data/ofdm/csi", 120e3 * np.arange(-24, 24)
PATHS = [(1, -15, 50e-9), (0.5, 35, 400e-9)]


def estimates(count=40, coherent=False, offsets_hz=OFFSETS_HZ, elements=8, noise=0.1):
    """Return (time, subcarrier, antenna), and the same without noise."""
    random = np.random.default_rng(0)
    clean = np.tile(response(PATHS, offsets_hz, elements), (count, 1, 1))
    gains, phases, delays = random.uniform([[0.5], [0], [-2e-7]], [[2], [1], [2e-7]], (3, count))[..., None]
    own = 1 if coherent else (gains * np.exp(2j * np.pi * (phases - delays * offsets_hz)))[..., None]
    return own * (clean + noise * gaussian(random, *clean.shape)), own * clean


def scene(path, elements=8, users=1, **frontend):
    ofdm = {"subcarrier_spacing_hz": 120e3} if elements == 8 else {}
    frontend = {"driver": "csi", "path": str(path)} | frontend
    return {
        "array": {"elements": elements},
        "frontend": frontend,
        "ofdm": ofdm,
        "group": [{"track": True, "users": users}],
    }


def saved(values, axes="time,subcarrier,antenna", **frontend):
    np.save("csi.npy", values)
    return scene("csi.npy", axes=axes, **frontend)


@pytest.mark.parametrize("chains", [8, 3])
def test_response_is_given_with_each_packets_own_gain_phase_and_timing(chains):
    noisy, clean = estimates(60)
    result = testbed.run(saved(noisy, chains=chains))
    errors = abs(result.frequency_response()[30:, 0] - clean[30:]) ** 2
    assert db(errors.mean() / np.mean(abs(clean[30:]) ** 2)) < -26 and not result.summary["warnings"]
    assert result.path_azimuth_deg[-1, 0] == pytest.approx([-15, 35], abs=0.3)
    assert result.path_delay_s[-1, 0] == pytest.approx([0, 350e-9], abs=3e-9)


def test_three_antennas_tell_two_paths_apart():
    result = testbed.run(saved(estimates(60, elements=3)[0]) | {"array": {"elements": 3}})
    assert result.path_azimuth_deg[-1, 0] == pytest.approx([-15, 35], abs=1)


def test_three_antennas_of_unequal_gain_are_not_explained_by_two_paths_at_one_delay():
    clean = response(PATHS[:1], OFFSETS_HZ, 3) * [1, 0.3, 1.6j]
    noisy = clean + 0.1 * gaussian(np.random.default_rng(0), 60, *clean.shape)
    result = testbed.run(saved(noisy) | {"array": {"elements": 3}})
    assert result.summary["paths"] == 1
    assert mismatch_db(result.frequency_response()[-1, 0], clean, OFFSETS_HZ) < -26


def test_coherent_file_gives_true_delays_and_doppler_shifts_at_its_own_times_and_frequencies():
    times_s = np.cumsum(np.random.default_rng(1).exponential(2e-3, 120))
    values = estimates(120, coherent=True)[0] * np.exp(2j * np.pi * 20 * times_s)[:, None, None]
    savemat("csi.mat", {"H": values.transpose(2, 1, 0), "time_s": times_s, "freq": 3.5e9 + OFFSETS_HZ, "fc": 3.5e9})
    result = testbed.run(scene("csi.mat", coherent=True) | {"ofdm": {}})
    assert result.subcarriers_hz == pytest.approx(OFFSETS_HZ) and result.summary["carrier_hz"] == 3.5e9
    assert np.diff(result.time_s) == pytest.approx(np.diff(times_s), abs=1e-6)
    assert result.path_delay_s[-1, 0, :2] == pytest.approx([50e-9, 400e-9], abs=3e-9)
    assert result.path_doppler_hz[-1, 0, :2] == pytest.approx([20, 20], abs=3)


def test_guard_bands_streams_and_an_axis_of_i_and_q_are_read_from_hdf5():
    values = np.pad(estimates(12)[0], ((0, 0), (8, 8), (0, 0)))
    streams = np.stack([values, values[..., ::-1]])
    with h5py.File("csi.h5", "w") as file:
        file["run/csi"] = np.stack([streams.real, streams.imag], axis=-1)
    result = testbed.run(scene("csi.h5", users=2, axes="tx, packet, subcarrier, rx, iq"))
    assert result.subcarriers_hz == pytest.approx(OFFSETS_HZ)
    assert [each["azimuth_deg"] for each in result.summary["users"]] == pytest.approx([-15, 15], abs=0.5)


def test_estimates_without_noise_and_at_any_scale_are_followed():
    for scale in (1e-9, 1e6):
        result = testbed.run(saved(scale * estimates(10, noise=0)[0]))
        true = response(PATHS, OFFSETS_HZ, 8)
        assert mismatch_db(result.frequency_response()[-1, 0].astype(complex), true, OFFSETS_HZ) < -40
        assert result.summary["azimuth_deg"] == pytest.approx(-15, abs=0.1) and not result.summary["warnings"]


def test_packets_of_nan_are_left_out_and_named():
    values = estimates(12)[0]
    values[5, 3, 1] = np.nan
    summary = testbed.run(saved(values)).summary
    assert summary["frames_without_pilot"] == 1 and any("NaN" in each for each in summary["warnings"])


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (None, {"frontend.axes": None}, "does not show what each axis is"),
        (None, {"frontend.axes": "time,antenna"}, "Name each axis once"),
        (None, {"frontend.axes": "time,carrier,antenna"}, "frontend.axes has carrier"),
        (None, {"frontend.axes": "time,antenna,subcarrier"}, "has 8 elements, but the source has 48"),
        (None, {"ofdm.subcarrier_spacing_hz": None}, "does not say where its 48 subcarriers are"),
        (None, {"ofdm.subcarriers": [1, 2, 3]}, "lists 3"),
        (None, {"group.0.users": 2}, "has 1 transmit streams"),
        (None, {"frontend.driver": "recording", "ofdm": None, "frontend.axes": None}, "channel estimates"),
        (abs, {}, "holds real numbers"),
        (np.zeros_like, {}, "every packet was zero"),
    ],
)
def test_what_is_unclear_is_asked_for(change, settings, words):
    with pytest.raises(InputError, match=words):
        testbed.run(saved((change or np.array)(estimates(12)[0])), settings)


def test_inspect_writes_an_experiment_that_runs(cli):
    np.save("csi.npy", estimates(40, offsets_hz=312.5e3 * np.r_[-28:0, 1:29], elements=4)[0])
    fields = cli("inspect", "csi.npy", "--experiment", "csi.toml", "--picture", "csi.png", "--json").json
    assert (fields["packets"], fields["subcarriers"], fields["channels"]) == (40, 56, 4)
    assert fields["directions_deg"][0] == pytest.approx(-15, abs=2) and Path("csi.png").exists()
    assert cli("run", "csi.toml", "--json").json["azimuth_deg"] == pytest.approx(-15, abs=0.5)


def intel_log(packets):
    """Write (time, 30, 3) as the Linux 802.11n CSI Tool does: 3 bits before each subcarrier's 8-bit pairs."""
    log = b""
    for index, packet in enumerate(packets):
        parts = np.round(np.stack([packet.real, packet.imag], axis=-1)).astype(np.int8).reshape(30, -1)
        bits = np.pad(np.unpackbits(parts.view(np.uint8), axis=1, bitorder="little"), ((0, 0), (3, 0)))
        payload = np.packbits(bits.ravel(), bitorder="little").tobytes()
        header = struct.pack(
            "<IH2xBB5BBHH", (1000 * index - 3000) % 2**32, index, 3, 1, *[30] * 5, 0b100100, 192, 0x101
        )
        log += struct.pack(">HB", 1 + len(header) + len(payload), 0xBB) + header + payload
    return log


def test_intel_log_is_read_across_a_wrap_of_its_clock_and_quarter_turns_of_an_antenna():
    offsets_hz = 312.5e3 * np.r_[-28:0:2, -1:28:2, 28]
    values = 30 * estimates(30, offsets_hz=offsets_hz, elements=3, noise=0.03)[0]
    values[1:, :, 2] *= 1j ** np.random.default_rng(0).integers(4, size=(29, 1))
    Path("log.dat").write_bytes(intel_log(values))
    result = testbed.run(scene("log.dat", 3))
    assert np.diff(result.time_s) == pytest.approx(np.full(29, 1e-3))
    assert mismatch_db(result.frequency_response()[-1, 0], response(PATHS, offsets_hz, 3), offsets_hz) < -28
    with pytest.raises(InputError, match=r'frontend\.driver = "csi"'):
        testbed.run(scene("log.dat", 3, driver="recording", channels=3) | {"ofdm": None})


@pytest.mark.shared_data
@pytest.mark.slow
def test_measured_intel_log_is_predicted_better_than_by_holding_a_packet():
    log = scene(CSI / "intel5300.dat", 3)
    held = testbed.run(log, {"tracker.model": "sweep"}).summary
    # A log has no seed. Rounding alone can change which paths are born, as these thresholds do.
    ours = [testbed.run(log, {"tracker.options.birth_snr": each}).summary for each in (13.5, 15, 16.5, 18, 19.5)]
    assert np.median([each["innovation_db"] for each in ours]) < held["innovation_db"] < -19
    assert not any(each["times_lost"] for each in ours)


@pytest.mark.shared_data
@pytest.mark.parametrize(
    ("name", "shape", "carrier_hz"),
    [
        ("intel5300.dat", (2998, 1, 30, 3), None),
        ("atheros.dat", (401, 2, 56, 3), 2437e6),
        ("nexmon.pcap", (1, 2, 233, 2), 5775e6),
    ],
)
def test_cards_log_is_recognised_and_runs(cli, name, shape, carrier_hz):
    fields = cli("inspect", CSI / name, "--experiment", "card.toml", "--json").json
    assert tuple(fields[each] for each in ("packets", "streams", "subcarriers", "channels")) == shape
    assert fields["carrier_hz"] == carrier_hz
    result = testbed.run("card.toml", {"tracker.symbols": min(shape[0], 30) * shape[1] * shape[2]})
    assert result.frequency_response().shape[1:] == shape[1:] and result.summary["frames_without_pilot"] == 0


@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["intel5300.dat", "atheros.dat"])
def test_cut_or_damaged_log_is_used_as_far_as_it_goes(name):
    whole, random = (CSI / name).read_bytes()[:20_000], np.random.default_rng(0)
    for data in (whole, whole[:9000] + random.bytes(30_000)):
        Path(name).write_bytes(data)
        with testbed.open_front_end(scene(name, 3)) as radio:
            assert any("cut or damaged after byte" in each for each in radio.capabilities.warnings)
            rows = radio.capabilities.shortest_dwell
            assert radio.capabilities.length >= 4 * rows
            assert radio.capture(Schedule(np.eye(3)[None], rows, rows)).samples.any()
