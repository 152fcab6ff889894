"""What real rigs do to soundings: other senders, faulty chains, empty rows, odd units and the cards' own formats."""

import struct
from pathlib import Path

import numpy as np
import pytest

import testbed
from drivers import InputError
from tests.ofdm.signals import mismatch_db, received, response, run, srs_slots, through, wifi_packet
from tests.ofdm.test_csi import CSI, scene
from tests.support import gaussian

PATHS, OTHERS = [(1, 20, 0), (0.4, -35, 150e-9)], [(1, -50, 50e-9)]
HT20_HZ, VHT80 = 312.5e3 * np.r_[-28:0, 1:29], np.r_[-122:-1, 2:123]
COUNT = 60
TIMES_S, SPELLS = 0.005 * np.arange(COUNT), np.arange(COUNT) // 4 % 4 == 2


def packets(offsets_hz=HT20_HZ, paths=PATHS, antennas=4):
    """Return (time, subcarrier, antenna), each packet with its own phase and timing."""
    random = np.random.default_rng(0)
    phases, delays_s = random.uniform(0, [[1], [50e-9]], (2, COUNT))[..., None]
    own = np.exp(2j * np.pi * (phases - delays_s * offsets_hz))[..., None]
    return own * response(paths, offsets_hz, antennas) + 0.05 * gaussian(random, COUNT, len(offsets_hz), antennas)


def follow(values, **lists):
    np.savez("csi.npz", csi=values, **({"time_s": TIMES_S, "frequency_hz": HT20_HZ} | lists))
    return testbed.run(scene("csi.npz", 4, axes="time,subcarrier,antenna"))


def assert_right(result, *words):
    hz, warnings = result.subcarriers_hz, result.summary["warnings"]
    last = result.frequency_response()[-1, 0].astype(complex)
    assert mismatch_db(last, response(PATHS, hz, last.shape[1]), hz) < -24
    assert result.summary["azimuth_deg"] == pytest.approx(20, abs=1.5)
    assert len(warnings) == len(words) and all(map(str.__contains__, warnings, words)), warnings


@pytest.mark.parametrize(
    "factor", [-1, 1j, 1.6, np.exp(-2j * np.pi * 50e-9 * HT20_HZ)], ids=["180", "90", "gain", "delay"]
)
def test_chain_that_jumps_and_comes_back_is_held_in_its_commonest_state(factor):
    values = packets()
    values[SPELLS, :, 1] *= factor
    assert_right(result := follow(values), "commonest state")
    assert result.summary["innovation_db"] < -22


def test_sender_that_is_moved_once_is_followed_to_its_new_place():
    values = np.concatenate([packets(paths=[(1, -10, 0)])[:25], packets(paths=[(1, 30, 0)])[25:]])
    summary = follow(values).summary
    assert summary["azimuth_deg"] == pytest.approx(30, abs=1.5)
    assert any("Unless the sender was moved" in each for each in summary["warnings"])


def test_late_chain_is_realigned():
    values = packets()
    values[..., 2:] *= np.exp(-2j * np.pi * 150e-9 * HT20_HZ)[:, None]
    assert_right(follow(values), "channel 2 by +1")


def test_copied_antenna_is_named():
    assert "Channel 3 is a copy of channel 0" in follow(packets()[..., [0, 1, 2, 0]]).summary["warnings"][0]


def test_packets_with_all_antennas_are_preferred_and_an_antenna_of_nan_spoils_nothing():
    values = packets()
    values[np.arange(COUNT) % 3 < 2, :, 2:] = np.nan
    assert_right(follow(values), "lack an antenna")
    values = packets(paths=PATHS[:1])
    values[..., 3] = np.nan
    summary = follow(values).summary
    assert summary["azimuth_deg"] == pytest.approx(20, abs=1) and "Channel 3 holds only" in summary["warnings"][0]


@pytest.mark.parametrize("junk", ["constant", "noise", "loud"])
def test_rows_that_hold_no_channel_are_left_out(junk):
    offsets_hz = 312.5e3 * np.arange(-32, 32)
    values, unused = packets(offsets_hz), ~np.isin(offsets_hz, HT20_HZ)
    noise = gaussian(np.random.default_rng(1), *values[:, unused].shape)
    values[:, unused] = {"constant": 12, "noise": 0.05 * noise, "loud": 20 * noise}[junk]
    assert_right(result := follow(values, frequency_hz=offsets_hz))
    assert result.subcarriers_hz == pytest.approx(HT20_HZ)


def test_narrow_frames_are_left_out():
    values = packets(312.5e3 * VHT80)
    values[SPELLS, 60:] = 0.05 * gaussian(np.random.default_rng(1), *values[SPELLS, 60:].shape)
    assert_right(result := follow(values, frequency_hz=312.5e3 * VHT80), "part of the band")
    assert len(result.channel) == np.sum(~SPELLS)


@pytest.mark.parametrize(
    ("lists", "words"),
    [
        ({"time_ms": 1e3 * TIMES_S}, []),
        ({"timestamp": 1_700_000_000 * 10**9 + 5_000_000 * np.arange(COUNT)}, []),
        ({"timestamp": (5000 * np.arange(COUNT) - 90_000).astype("u4")}, ["taken for microseconds"]),
        ({"time_s": TIMES_S + 1.7e9 * (TIMES_S > 0.1)}, ["was set"]),
        ({"time_s": TIMES_S - 9 * (TIMES_S > 0.1)}, ["was set"]),
        ({"time_s": np.arange(COUNT) // 4 * 0.02}, []),
        ({"time_s": TIMES_S, "freq": 5.18 + HT20_HZ / 1e9}, []),
        ({"time_s": TIMES_S, "freq": HT20_HZ / 1e6}, []),
        ({"time_s": TIMES_S, "frequency_mhz": 5180 + HT20_HZ / 1e6}, []),
    ],
)
def test_times_and_frequencies_in_any_unit_give_the_same_result(lists, words):
    np.savez("csi.npz", csi=packets(), **lists)
    result = testbed.run(scene("csi.npz", 4))
    assert np.diff(result.time_s) == pytest.approx(np.diff(TIMES_S), rel=0.06)
    assert result.subcarriers_hz == pytest.approx(HT20_HZ, abs=1)
    assert_right(result, *words)


def test_clock_that_stands_is_named():
    assert_right(follow(packets(), time_s=0 * TIMES_S), "same time")


@pytest.mark.parametrize(
    ("lists", "words"),
    [
        ({"time_s": TIMES_S[1:]}, "60 packets, but its list time_s has 59"),
        ({"frequency_hz": HT20_HZ[1:]}, "56 subcarriers, but its list frequency_hz has 55"),
        ({"frequency_hz": np.append(HT20_HZ[1:], np.inf)}, "NaN or infinity"),
        ({"freq": np.arange(56)}, "unit of the frequencies"),
        ({"csi": 1e200 * packets()}, "values above"),
    ],
)
def test_wrong_lists_and_values_are_errors(cli, lists, words):
    np.savez("csi.npz", **({"csi": packets()} | lists))
    assert words in cli("inspect", "csi.npz", status=2).err


def nexmon_log(values, senders):
    """Write (time, 242, cores) as a bcm4366c0 does: a sign and 11 bits for each part, and 6 bits of exponent."""
    bins = np.zeros((len(values), 256, values.shape[2]), complex)
    bins[:, VHT80], bins[:, 2] = values / 64, 50  # status words
    exponents = np.ceil(np.log2(np.maximum(abs(bins), 1e-3) / 2047)).astype(int)
    real, imaginary = (
        np.round(abs(each) / 2.0**exponents).astype(int) + 2048 * (each < 0) for each in (bins.real, bins.imag)
    )
    words, log = (real * 2**18 + imaginary * 2**6 + exponents % 64).astype("<u4"), b"\xd4\xc3\xb2\xa1" + bytes(20)
    for index, sender in enumerate(senders):
        for core in range(values.shape[2]):
            header = struct.pack(
                "<4s6sHHHH", b"\x11" * 4, bytes([2, 0, 0, 0, 0, sender]), index, core << 8, 0xE02A, 0x6A
            )
            frame = bytes(42) + header + words[index, :, core].tobytes()
            log += struct.pack("<4I", 0, 5000 * index, len(frame), len(frame)) + frame
    Path("log.pcap").write_bytes(log)


@pytest.mark.parametrize("turn", [1, -1])
def test_routers_floats_are_decoded_with_and_without_the_turn_of_80_mhz(turn):
    nexmon_log(packets(312.5e3 * VHT80) * np.where(VHT80 < -64, 1, turn)[:, None], [1] * COUNT)
    assert_right(testbed.run(scene("log.pcap", 4)))


def test_busiest_sender_of_a_log_is_followed_unless_another_is_named():
    values = packets(312.5e3 * VHT80)
    values[SPELLS] = packets(312.5e3 * VHT80, OTHERS)[SPELLS]
    nexmon_log(values, 1 + 9 * SPELLS)
    assert_right(testbed.run(scene("log.pcap", 4)), "02:00:00:00:00:0a (27%)")
    summary = testbed.run(scene("log.pcap", 4, sender="02-00-00-00-00-0A")).summary
    assert summary["azimuth_deg"] == pytest.approx(-50, abs=1)
    with pytest.raises(InputError, match="holds 02:00:00:00:00:01"):
        testbed.run(scene("log.pcap", 4, sender="02:00:00:00:00:07"))


def test_atheros_log_has_the_antenna_fastest_and_each_chains_level_in_its_rssi():
    streams, log = np.stack([packets(antennas=3), packets(paths=OTHERS, antennas=3)], axis=2), b""
    for index, packet in enumerate(streams):
        rssi = np.round(40 + 10 * np.log10(np.mean(abs(packet) ** 2, axis=(0, 1)))).astype(int)
        packet = 100 * packet * [1, 2.5, 1 + index % 2]
        parts = np.round(np.stack([packet.imag, packet.real], axis=-1)).astype(int).reshape(-1, 1)
        body = np.packbits((parts >> np.arange(10)) % 2, bitorder="little").tobytes()
        log += struct.pack("<HQHH4x7BH", 25 + len(body), 5000 * index, len(body), 2437, 56, 3, 2, 45, *rssi, 0) + body
    Path("log.dat").write_bytes(log)
    assert_right(result := testbed.run(scene("log.dat", 3, users=2)))
    assert result.summary["users"][1]["azimuth_deg"] == pytest.approx(-50, abs=1)


@pytest.mark.shared_data
def test_measured_atheros_log_is_predicted():
    assert testbed.run(scene(CSI / "atheros.dat", 3, users=2)).summary["innovation_db"] <= -13


@pytest.mark.parametrize(
    ("data", "tool"),
    [
        (b"boot\nCSI_DATA,AP,02:00:00:00:00:01,-55,[1 2 3 4]\n" * 40, "ESP32"),
        (struct.pack("<II", 900, 0x20150315) + bytes(896), "PicoScenes"),
        (struct.pack("<I42xBB4xI", 448, 2, 1, 56) + bytes(216 + 448), "FeitCSI"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_other_tools_files_are_refused_by_name(cli, data, tool):
    Path("log.dat").write_bytes(data)
    message = cli("inspect", "log.dat", status=2).err
    assert tool in message and ".npz" in message


def test_one_clean_path_between_two_taps_is_a_plane_wave():
    values = packets(paths=[(1, 20, 0)]) * np.exp(-2j * np.pi * 30e-9 * HT20_HZ)[:, None]
    assert follow(values).summary["plane_wave_fit"] > 0.99


def wifi_samples(others, lag=0):
    random, parts = np.random.default_rng(0), []
    for is_other in others:
        sent = through(np.pad(wifi_packet(random), 400), OTHERS if is_other else PATHS, 20e6, 4)
        parts.append(received(random, sent, 20e6, -45e3 if is_other else 20e3, 25))
    samples = np.concatenate(parts)
    samples[:, 2:] = np.roll(samples[:, 2:], lag, axis=0)
    return samples


def test_packet_with_another_crystal_and_channel_is_not_the_users():
    assert_right(result := run(wifi_samples(np.arange(31) % 3 == 0), 20e6, "wifi"), "Another sender")
    assert len(result.channel) == 20


@pytest.mark.parametrize("lag", [3, 50])
def test_late_board_is_realigned_by_default(lag):
    assert_right(run(wifi_samples([False] * 20, lag), 20e6, "wifi"), "realigned")


RATE_HZ, SLOT, SRS = 512 * 30e3, 7680, {"resource_blocks": 24, "period_s": 5e-4}


def phone(ofdm, paths, user=0, elements=4, slots=24):
    return through(srs_slots(np.random.default_rng(0), ofdm, 512, slots, user, data=0), paths, RATE_HZ, elements)


def heard(samples, ofdm, offset_hz=300, users=1):
    return run(received(np.random.default_rng(1), samples, RATE_HZ, offset_hz, 20), RATE_HZ, "srs", ofdm, users)


@pytest.mark.parametrize("comb", [2, 4])
@pytest.mark.parametrize(("gain", "offset_hz"), [(0.5, -8e3), (1.4, 300), (3, 5e3)])
def test_srs_stays_on_its_own_comb_offset(comb, gain, offset_hz):
    ofdm = SRS | {"comb": comb}
    samples = phone(ofdm, PATHS) + gain * phone(ofdm | {"comb_offset": 1}, OTHERS)
    assert_right(heard(samples, ofdm, offset_hz), "another comb offset")


def test_srs_stays_in_its_own_slot_when_it_misses_one():
    own, other = (phone(SRS, paths, slots=48).reshape(48, SLOT, 4) for paths in (PATHS, OTHERS))
    own[1::2], own[16], other[::2] = 0, 0, 0
    result = heard((own + 1.4 * other).reshape(-1, 4), SRS | {"period_s": 1e-3})
    assert_right(result, "another slot")
    assert len(result.channel) == 23


def four_users(echo):
    ofdm = SRS | {"comb": 4, "cyclic_shift": [0, 3, 6, 9]}
    each = [
        phone(ofdm, [(1, azimuth, 0)] + echo * (user == 0), user, 8) for user, azimuth in enumerate([-45, -15, 20, 55])
    ]
    return heard(sum(each), ofdm, users=4).summary


def test_users_who_share_a_symbol_give_no_false_lag():
    summary = four_users([])
    assert [each["azimuth_deg"] for each in summary["users"]] == pytest.approx([-45, -15, 20, 55], abs=0.5)
    assert not summary["warnings"]


def test_echo_at_the_edge_of_a_users_share_gives_the_next_user_no_bearing():
    summary = four_users([(1.2, 5, 2e-6)])
    assert summary["users"][3]["azimuth_deg"] is None and "cannot be told apart" in summary["warnings"][0]
    assert summary["users"][2]["azimuth_deg"] == pytest.approx(20, abs=0.5)
