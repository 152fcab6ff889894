"""A bearing is right, or says that it is not. The captures are made here, from the geometry alone."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import testbed
from drivers import InputError
from tests.support import gaussian, kasami

RATE_HZ, CARRIER_HZ, LIGHT_SPEED = 1e6, 1e9, 299_792_458


def places_of(kind, elements, spacing):
    """Return x + jy, in wavelengths."""
    if kind == "ring":
        return np.exp(2j * np.pi * np.arange(elements) / elements) * spacing / (2 * np.sin(np.pi / elements))
    return 1j * spacing * np.arange(elements)


def waves(places, degrees, scale=1):
    return np.exp(2j * np.pi * scale * np.multiply.outer(np.exp(-1j * np.radians(degrees)), places).real)


def sent(kind, count, random, cycles=0.17):
    tone = np.exp(2j * np.pi * cycles * np.arange(count))
    return {"tone": tone, "unknown": gaussian(random, count), "kasami": np.resize(kasami()[:, -1], count)}[kind]


def noise_in(low, high, count, random):
    frequencies = np.fft.fftfreq(count)
    signal = np.fft.ifft(gaussian(random, count) * ((frequencies > low) & (frequencies < high)))
    return signal / signal.std()


def experiment(samples, places, pilots="unknown", carrier_hz=CARRIER_HZ, **link):
    np.save("capture.npy", samples.astype(np.complex64))
    np.savetxt("places.csv", np.c_[places.real, places.imag, 0 * places.real] * LIGHT_SPEED / carrier_hz, delimiter=",")
    return {
        "frontend": {"driver": "recording", "path": "capture.npy", "sample_rate_hz": RATE_HZ, "carrier_hz": carrier_hz},
        "array": {"positions": "places.csv"},
        "link": {"pilots": pilots} | link,
        "group": [{"track": True}],
    }


def apart(first, second):
    return abs((first - second + 180) % 360 - 180)


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(
    kind=st.sampled_from(["line", "ring"]),
    elements=st.integers(2, 9),
    spacing=st.floats(0.3, 0.5),
    signal=st.sampled_from(["tone", "unknown", "kasami"]),
    noise=st.sampled_from([0, 0.03, 0.3, 1]),
    move=st.sampled_from(["none", "jump", "pause", "turn"]),
    angles=st.tuples(st.floats(-1, 1), st.floats(-1, 1)),
    seed=st.integers(0, 1000),
)
def test_last_bearing_is_the_sources(kind, elements, spacing, signal, noise, move, angles, seed):
    random, part, ring = np.random.default_rng(seed), np.linspace(0, 1, 50_000), kind == "ring"
    places = places_of(kind, max(elements, 4), 0.35) if ring else places_of(kind, elements, spacing)
    first, last = np.multiply(angles, 180 if ring else 72)
    done = {"none": np.ones_like(part), "turn": np.minimum(part / 0.4, 1)}.get(move, part > 0.3)
    on = (move != "pause") | (abs(part - 0.3) > 0.06)
    samples = (sent(signal, len(part), random) * on)[:, None] * waves(places, first + (last - first) * done)
    summary = testbed.run(experiment(samples + noise * gaussian(random, *samples.shape), places, signal)).summary
    off, deviation = apart(summary["azimuth_deg"], last), summary["azimuth_std_deg"]
    assert deviation > 0 and off < 4 * deviation + 0.05
    assert off < (1 + 2 * noise) / (1 if ring else np.cos(np.radians(last)))
    assert move != "none" or summary["warnings"] == []


def clean(degrees, elements=4, count=40_000, noise=0.3, signal=None):
    random, places = np.random.default_rng(0), places_of("line", elements, 0.5)
    signal = gaussian(random, count) if signal is None else signal
    return signal[:, None] * waves(places, degrees) + noise * gaussian(random, count, elements), places


def test_signal_that_was_synthesised_from_seed_zero_keeps_its_level():
    signal = np.random.default_rng(0).standard_normal((50_000, 2)) @ [1, 1j] / np.sqrt(2)
    noise, places = gaussian(np.random.default_rng(1), 50_000, 4), places_of("line", 4, 0.5)
    result = testbed.run(experiment(signal[:, None] * waves(places, 25) + 0.3 * noise, places))
    assert np.linalg.norm(result.channel[:, 0, 0], axis=1) == pytest.approx(2, rel=0.1)


def test_at_endfire_both_ends_are_named_and_neither_is_given():
    summary = testbed.run(experiment(*clean(89.5))).summary
    (warning,) = summary["warnings"]
    given = sorted(float(word[:-1]) for word in warning.split() if word.endswith("°"))
    assert summary["azimuth_deg"] is None and given == pytest.approx([-90, 90], abs=6)


@pytest.mark.parametrize("pilots", ["tone", "unknown"])
def test_array_is_steered_at_the_signals_own_frequency(cli, pilots):
    random, places = np.random.default_rng(0), places_of("line", 4, 0.4)
    signal = sent("tone", 30_000, random, 0.4) if pilots == "tone" else noise_in(0.38, 0.42, 30_000, random)
    samples = signal[:, None] * waves(places, 55, scale=10.4 / 10) + 0.1 * gaussian(random, 30_000, 4)
    summary = testbed.run(experiment(samples, places, pilots, carrier_hz=10e6)).summary
    assert summary["azimuth_deg"] == pytest.approx(55, abs=0.3) and summary["warnings"] == []
    assert summary["spacing_wavelengths"] == pytest.approx(0.416, abs=0.001)


def test_a_tone_that_leaves_the_frequency_that_is_steered_at_is_named():
    random, places = np.random.default_rng(0), places_of("line", 4, 0.4)
    signal = np.concatenate([sent("tone", 30_000, random, 0.4), sent("tone", 10_000, random, -0.4)])
    scene = experiment(signal[:, None] * waves(places, 55) + 0.1 * gaussian(random, 40_000, 4), places, "tone", 10e6)
    assert any("link.band_hz" in each for each in testbed.run(scene).summary["warnings"])


@pytest.mark.parametrize("pilots", ["tone", "unknown"])
def test_a_band_picks_the_weaker_emitter_and_inspect_lists_both(cli, pilots):
    random, count = np.random.default_rng(1), 60_000
    weak, strong = (
        sent("tone", count, random, at) if pilots == "tone" else noise_in(at - 0.005, at + 0.005, count, random)
        for at in (0.12, -0.3)
    )
    (samples, places), (other, _) = clean(20, count=count, signal=weak), clean(-35, 4, count, 0, 5 * strong)
    scene = experiment(samples + other, places, pilots, band_hz=[115e3, 125e3])
    summary = testbed.run(scene).summary
    assert summary["azimuth_deg"] == pytest.approx(20, abs=0.5) and summary["warnings"] == []
    bands = cli("inspect", "capture.npy", "--json").json["bands"]
    assert [each["azimuth_deg"] for each in bands] == pytest.approx([-35, 20], abs=0.5)
    assert [np.mean(each["band_cycles"]) for each in bands] == pytest.approx([-0.3, 0.12], abs=0.002)
    with pytest.raises(InputError, match=r"none of \d+ captures .* within link.band_hz"):
        testbed.run(scene, {"link.band_hz": [400e3, 410e3]})


@pytest.mark.parametrize(
    "link", [{"band_hz": [2, 1]}, {"band_hz": [2e6, 3e6]}, {"band_hz": [1, 2], "pilots": "kasami"}]
)
def test_a_band_that_cannot_be_is_refused(link):
    with pytest.raises(InputError, match="band_hz"):
        testbed.run(experiment(*clean(0, count=3000), **link))


@pytest.mark.parametrize(("elements", "other"), [(4, 30), (8, 19), (6, -50)])
def test_two_sources_in_one_band_are_both_named_and_one_is_followed(elements, other):
    samples, places = clean(10, elements)
    samples = samples + gaussian(np.random.default_rng(5), len(samples), 1) * waves(places, other)
    summary = testbed.run(experiment(samples, places)).summary
    (warning,) = (each for each in summary["warnings"] if "two sources" in each)
    given = [float(word.strip("°,")) for word in warning.split() if "°" in word]
    assert sorted(given) == pytest.approx(sorted([10, other]), abs=0.7)
    assert summary["azimuth_deg"] == pytest.approx(given[0], abs=0.7)


@pytest.mark.parametrize(("period", "length"), [(9000, 3000), (5000, 700), (20_000, 11_000)])
def test_bursts_of_an_unknown_signal_raise_no_alarm_and_have_clean_edges(period, length):
    signal = gaussian(np.random.default_rng(3), 100_000) * (np.arange(100_000) % period < length)
    result = testbed.run(experiment(*clean(20, count=100_000, noise=0.1, signal=signal)))
    assert result.summary["warnings"] == []
    assert result.path_azimuth_deg[:, 0, 0] == pytest.approx(20, abs=1)
    assert np.linalg.norm(result.channel[3:, 0, 0], axis=1) == pytest.approx(2, rel=0.15)


def test_inspect_says_that_the_bearing_changes_after_a_stale_start(cli):
    samples, places = clean(20, count=60_000)
    samples[:9000] = clean(0, count=9000, signal=4 * np.exp(0.6j * np.arange(9000)))[0]
    experiment(samples, places)
    fields = cli("inspect", "capture.npy", "--json").json
    assert fields["directions_deg"] == pytest.approx([20], abs=0.5)
    assert "bearing changes from 0.0° to 20.0°" in fields["warnings"][0].replace("-0.0", "0.0")


def test_a_short_file_is_one_capture_and_one_too_short_says_so():
    assert testbed.run(experiment(*clean(20, count=2000))).summary["azimuth_deg"] == pytest.approx(20, abs=0.5)
    with pytest.raises(InputError, match=r"too short.* 128 symbols.* 100"):
        testbed.run(experiment(*clean(20, count=100)))


@pytest.mark.parametrize(
    ("pilots", "cause"), [("tone", "held a tone"), ("unknown", "a signal that the channels share")]
)
def test_noise_alone_is_not_blamed_on_a_pilot(pilots, cause):
    with pytest.raises(InputError, match=cause) as refused:
        testbed.run(experiment(*clean(0, signal=np.zeros(40_000)), pilots))
    assert "pilot" not in str(refused.value)


def test_a_wild_nis_warns_however_short_the_run():
    samples, places = clean(20, count=6 * 2048, noise=0.03)
    samples[4 * 2048 :] = samples[4 * 2048 :, ::-1]
    summary = testbed.run(experiment(samples, places)).summary
    assert summary["nis"] > 10 and any("did not fit" in each for each in summary["warnings"])


@pytest.mark.parametrize("pilots", ["unknown", "kasami"])
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN or infinity on channel 2"), (0, "channel 2 seems dead")])
def test_a_channel_that_fails_midway_is_named_and_has_not_slipped(pilots, value, cause):
    samples, places = clean(20, count=80_000, signal=sent(pilots, 80_000, np.random.default_rng(4)))
    samples[41_000:, 2] = value
    said = " ".join(testbed.run(experiment(samples, places, pilots)).summary["warnings"])
    assert cause in said and "slip" not in said


def test_an_input_that_hears_the_source_weakly_is_not_called_dead():
    samples, places = clean(20, noise=0)
    samples = samples * [1, 1, 1, 0.02] + 0.3 * gaussian(np.random.default_rng(1), *samples.shape)
    assert "dead" not in " ".join(testbed.run(experiment(samples, places)).summary["warnings"])


def test_positions_in_another_unit_are_doubted_and_a_header_gives_wavelengths():
    samples, places = clean(20)
    scene = experiment(samples, places)
    np.savetxt("places.csv", np.c_[0 * places.imag, places.imag * 29.98, 0 * places.imag], delimiter=",")
    assert any("50 wavelengths apart" in each and "(cm)" in each for each in testbed.run(scene).summary["warnings"])
    np.savetxt("places.csv", places.imag, header="y (wavelengths)", comments="")
    assert testbed.run(scene).summary["azimuth_deg"] == pytest.approx(20, abs=0.5)


def test_a_ring_in_a_room_hears_a_walker_behind_it():
    places = places_of("ring", 8, 0.4) * LIGHT_SPEED / 28e9
    np.savetxt("ring.csv", np.c_[places.real, places.imag, np.zeros(8)], delimiter=",")
    room = {"room.array_m": [6, 7, 1.5], "group.0.route_m": [[4, 5, 1.5]], "room.reflection": 0.2}
    array = {"array.elements": None, "array.positions": "ring.csv", "group.1.power_db": -50, "tracker.symbols": 20_000}
    assert testbed.run("hall", room | array).summary["azimuth_deg"] == pytest.approx(-135, abs=2)


@pytest.mark.libiio
@pytest.mark.parametrize("pilots", ["kasami", "tone"])
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7))])
def test_two_subarrays_give_no_bearing_until_they_have_the_right_one(pilots, seed):
    result = testbed.run("phaser-room", {"link.pilots": pilots, "seed": seed, "tracker.duration_s": 1.0})
    place = np.array([1.8, -0.8, -0.1]) + np.outer(0.15 * result.time_s, np.array([0.4, 2.2, 0]) / np.sqrt(5))
    off = abs(result.path_azimuth_deg[:, 0, 0] - np.degrees(np.arcsin(place[:, 1] / np.linalg.norm(place, axis=1))))
    assert not (off > 10).any() and (off[len(off) // 2 :] < 5).all() and result.summary["warnings"] == []
