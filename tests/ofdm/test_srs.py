"""5G's sounding reference signal: its sequences, and finding it in recordings."""

import numpy as np
import pytest

import testbed
from drivers import InputError
from drivers.waveform.ofdm.options import OfdmTable
from drivers.waveform.ofdm.sequences import low_papr_sequence
from drivers.waveform.ofdm.srs import Srs
from tests.ofdm.signals import SHIFTS, experiment, mismatch_db, received, response, run, srs_slots, through
from tests.support import SHARED, db, gaussian

SRS, RATE_HZ, PLAIN = SHARED / "data/ofdm/srs", 15.36e6, {"resource_blocks": 24}
THREE_PATHS = [(1, -20, 0.0), (0.6j, 15, 120e-9), (-0.4, 42, 310e-9)]


def recording(paths=THREE_PATHS, slots=12, offset_hz=800, snr_db=20, seed=0, ofdm=PLAIN, elements=8):
    random = np.random.default_rng(seed)
    samples = through(srs_slots(random, ofdm, 512, slots), paths, RATE_HZ, elements)
    return received(random, np.pad(samples, ((0, 100), (0, 0))), RATE_HZ, offset_hz, snr_db)[3001:]


@pytest.mark.shared_data
@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 60, 72, 120, 192])
def test_sequence_is_matlabs(length):
    stored = np.load(SRS / "matlab-sequences.npz")
    u, v, alpha = stored[f"u_v_alpha_{length}"]
    assert low_papr_sequence(length, int(u), int(v), alpha) == pytest.approx(stored[f"sequence_{length}"], abs=1e-9)


@pytest.mark.parametrize(("length", "most_db"), [(6, 3.8), (12, 2.9), (18, 2.9), (24, 2.9)])
def test_every_tabled_sequence_has_a_low_peak(length, most_db):
    """The standard's tables were searched for this, and nearly any wrong entry spoils it."""
    powers = abs(np.fft.ifft([low_papr_sequence(length, u) for u in range(30)], 16 * length)) ** 2
    assert db(powers.max() / powers.mean()) < most_db


@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["30k-24prb", "30k-4prb", "120k-48prb"])
def test_slot_from_another_modulator_is_reproduced_and_received(name):
    slot = {key: value if value.ndim else value.item() for key, value in np.load(SRS / f"{name}.npz").items()}
    names = {"resource_blocks": "m_srs", "grid_blocks": "n_size_grid", "first_block": "n_shift", "comb": "k_tc"}
    names |= {"comb_offset": "comb_offset", "cyclic_shift": "n_cs", "sequence_id": "n_id"}
    ofdm = {ours: slot[theirs] for ours, theirs in names.items()} | {"subcarrier_spacing_hz": 1e3 * slot["scs_khz"]}
    srs, rate_hz = Srs(OfdmTable(**ofdm), 1, None), slot["sample_rate_hz"]
    assert list(srs.places[0]) == list(slot["subcarriers"]) == list(np.flatnonzero(slot["grid"][:, slot["symbol"]]))
    assert srs.sequences[0] == pytest.approx(slot["grid"][slot["subcarriers"], slot["symbol"]])
    ours, end = srs.symbol(rate_hz)[0], np.sum(slot["cp_lengths"][: slot["symbol"] + 1] + slot["nfft"])
    theirs = slot["waveform"][end - len(ours) : end]
    assert theirs == pytest.approx(ours * np.linalg.norm(theirs) / np.linalg.norm(ours), abs=1e-6)
    result = run(np.outer(np.tile(slot["waveform"], 4), [1, 1j]), rate_hz, "srs", ofdm)
    flat = np.outer(np.ones(len(srs.places[0])), [1, 1j])
    assert (
        len(result.symbol) == 4 and mismatch_db(result.frequency_response()[-1, 0], flat, result.subcarriers_hz) < -40
    )
    assert result.summary["azimuth_deg"] == pytest.approx(30, abs=0.1) and not result.summary["warnings"]


def test_three_paths_are_reported_from_a_start_in_mid_slot_800_hz_off():
    result = run(recording(), RATE_HZ, "srs", PLAIN)
    assert result.path_azimuth_deg[-1, 0] == pytest.approx([-20, 15, 42], abs=0.5)
    assert result.path_delay_s[-1, 0] == pytest.approx([0, 120e-9, 310e-9], abs=5e-9)
    assert np.diff(result.time_s) == pytest.approx(np.full(11, 0.5e-3), abs=1e-6)
    assert result.summary["innovation_db"] < -18 and not result.summary["warnings"]


def drawn(seed):
    """Return a recording of one to three users, its experiment's [ofdm], its rate, and each user's paths."""
    random = np.random.default_rng([27, seed])
    comb, blocks, users = (
        int(random.choice([2, 4, 8])),
        int(random.choice([4, 12, 24, 48])),
        random.choice([1, 1, 2, 3]),
    )
    users, spacing_hz = int(users if 12 * blocks // comb >= 72 else 1), 15e3 * 2 ** random.integers(4)
    first, shifts = (
        int(random.integers(4)),
        (random.integers(6) + np.arange(users) * SHIFTS[comb] // users) % SHIFTS[comb],
    )
    ofdm = {
        "resource_blocks": blocks,
        "first_block": first,
        "grid_blocks": blocks + 4,
        "comb": comb,
        "cyclic_shift": shifts.tolist(),
    }
    ofdm |= {"comb_offset": int(random.integers(comb)), "sequence_id": int(random.integers(1024))}
    size, elements = 1024 if blocks > 24 else 512, int(random.choice([2, 4, 8]))
    paths, samples = [], 0
    for user in range(users):
        delays = np.append(0, random.uniform(0, 0.012, 2)) / spacing_hz
        gains = random.uniform(0.5, 1) * np.append(1, 0.3 * gaussian(random, 2))
        paths.append(list(zip(gains, random.uniform(-60, 60, 3), delays, strict=True)))
        sent = np.pad(srs_slots(random, ofdm, size, 8, user, random.choice([0, 1, 3])), (0, size))
        samples = samples + through(sent, paths[-1], size * spacing_hz, elements)
    samples = received(random, samples, size * spacing_hz, random.choice([0, 1, 10]) * random.uniform(-4e3, 4e3), 25)
    leakage = random.choice([0, 0.1]) * gaussian(random, elements)
    return (
        samples[random.integers(12 * size) :] + leakage,
        ofdm | {"subcarrier_spacing_hz": spacing_hz},
        size * spacing_hz,
        paths,
    )


def errors_db(seed):
    samples, ofdm, rate_hz, paths = drawn(seed)
    result = run(samples, rate_hz, "srs", ofdm, len(paths))
    true = (response(own, result.subcarriers_hz, samples.shape[1]) for own in paths)
    pairs = zip(result.frequency_response()[-1], true, strict=True)
    return len(result.symbol), max(mismatch_db(ours, theirs, result.subcarriers_hz) for ours, theirs in pairs)


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 60), marks=pytest.mark.slow)], ids=["few", "many"])
def test_drawn_recording_gives_every_sounding_and_each_users_response(seeds):
    counts, errors = np.transpose([errors_db(seed) for seed in seeds])
    assert (counts == 8).all() and np.median(errors) < -30 and errors.max() < -15


def test_users_on_other_combs_are_given_at_the_first_users_subcarriers():
    random, ofdm = np.random.default_rng(0), PLAIN | {"comb_offset": [0, 1], "sequence_id": [3, 17]}
    paths = [(1, 10, 0), (0.7, -40, 600e-9)], [(1, -25, 0), (0.7, 30, 900e-9)]
    samples = sum(through(srs_slots(random, ofdm, 512, 6, user), paths[user], RATE_HZ, 4) for user in range(2))
    result = run(received(random, samples, RATE_HZ, 0, 40), RATE_HZ, "srs", ofdm, users=2)
    for ours, own in zip(result.frequency_response()[-1], paths, strict=True):
        assert mismatch_db(ours, response(own, result.subcarriers_hz, 4), result.subcarriers_hz) < -30


def test_drifting_frequency_and_clock_are_followed_with_or_without_a_period():
    from scipy.signal import resample

    samples = recording(slots=40, elements=2, offset_hz=0)
    samples = resample(samples, len(samples) - 12)  # 40 ppm
    times_s = np.arange(len(samples))[:, None] / RATE_HZ
    samples = samples * np.exp(1j * np.pi * 4e5 * times_s**2)  # 8 kHz by the end
    for ofdm, count in ((PLAIN, 40), (PLAIN | {"period_s": 1e-3}, 20)):
        result = run(samples, RATE_HZ, "srs", ofdm)
        true = response(THREE_PATHS, result.subcarriers_hz, 2)
        assert len(result.symbol) == count
        assert mismatch_db(result.frequency_response()[-1, 0], true, result.subcarriers_hz) < -22


@pytest.mark.parametrize("cut", [0.3, 0.6])
def test_symbols_that_the_files_ends_cut_are_left_out(cut):
    samples = recording(slots=5, elements=2)
    result = run(samples[7680 - 3001 - round(cut * 548) : -100 - round(cut * 548)], RATE_HZ, "srs", PLAIN)
    assert len(result.symbol) == 3


@pytest.mark.parametrize("wrong", [{"sequence_id": 5}, {"subcarrier_spacing_hz": 15e3}, "noise"])
def test_no_sounding_is_made_of_another_signal(wrong):
    samples = gaussian(np.random.default_rng(0), 40_000, 4) if wrong == "noise" else recording(slots=5, elements=4)
    with pytest.raises(InputError, match="no SRS was found"):
        run(samples, RATE_HZ, "srs", PLAIN | ({} if wrong == "noise" else wrong))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ofdm.frequency_hopping": True}, "frequency_hopping is not supported"),
        ({"ofdm.ports": 2}, "ports is not supported"),
        ({"ofdm.comb": 3}, "ofdm.comb"),
        ({"ofdm.resource_blocks": 25}, "multiple of 4"),
        ({"ofdm.resource_blocks": 48}, "needs 17.28 MS/s"),
        ({"ofdm.cyclic_shift": 8}, "from 0 to 7"),
        ({"ofdm.subcarrier_spacing_hz": 20e3}, "5G has"),
        ({"group.0.users": 9}, "too few for 9 users"),
        ({"group.0.users": 2, "ofdm.cyclic_shift": [1, 1]}, "Two users have the same"),
        ({"link.pilots": "kasami"}, r"\[ofdm\] is for"),
        ({"tracker.model": "statistics"}, "single-carrier"),
    ],
)
def test_what_cannot_be_is_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        testbed.run(experiment(np.ones((9000, 2), complex), RATE_HZ, "srs", PLAIN), settings)


def test_recording_calibrates_the_array():
    errors = np.exp(2j * np.pi * np.random.default_rng(1).random(8))
    scene = experiment(recording([(1, 10, 0)], slots=20) * errors, RATE_HZ, "srs", PLAIN)
    testbed.calibrate_array(scene, {"calibration.azimuth_deg": 10}).save("array.npz")
    np.save("capture.npy", recording([(1, -35, 0)], slots=4) * errors)
    assert testbed.run(scene, {"array.calibration": "array.npz"}).summary["azimuth_deg"] == pytest.approx(-35, abs=0.3)


@pytest.mark.libiio
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))])
@pytest.mark.slow
def test_emulated_phaser_follows_its_own_srs(seed):
    result = testbed.run("phaser-room", {"link.pilots": "srs", "seed": seed, "tracker.duration_s": 4})
    late = result.time_s > 1
    assert np.sqrt(np.mean((result.path_azimuth_deg[late, 0, 0] - result.true_azimuth_deg[late, 0]) ** 2)) < 2
    assert result.summary["nmse_db"] < -8 and not result.summary["warnings"]


@pytest.mark.libiio
@pytest.mark.slow
@pytest.mark.parametrize("kit", ["xband", "fmcomms5", "ad9361"])
def test_other_emulated_kits_follow_the_srs_of_their_transmitter(kit):
    settings = {"link.pilots": "srs", "tracker.symbols": None, "tracker.duration_s": 1, "link.snr_db": 25}
    summary = testbed.run(kit, settings | {"impairments.frequency_offset_hz": 12e3}).summary
    assert summary["nmse_db"] < -5 and summary["frames_without_pilot"] < 0.1 * summary["frames_received"]
