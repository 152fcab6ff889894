"""The CDL models, against the standard's own definitions and against channels that Sionna drew."""

from functools import cache

import numpy as np
import pytest
from scipy.signal.windows import hann

import testbed
from drivers import Geometry, InputError, Schedule
from drivers.world.cdl import cdl_rays, element_gain_db
from drivers.world.cdl_tables import CLUSTERS
from drivers.world.walk import Walker
from tests.support import SHARED, db

CARRIER, ROW_S = 28e9, 252e-6
WAVELENGTH = 299_792_458 / CARRIER


def scene(model, elements=64, rate_hz=1 / ROW_S, **group):
    return {
        "array": {"elements": elements},
        "frontend": {"chains": 1, "sample_rate_hz": rate_hz, "carrier_hz": CARRIER},
        "tracker": {"symbols": 4001},
        "group": [{"track": True, "cdl": model} | group],
    }


def truth(experiment, seed=0):
    with testbed.open_front_end(experiment, {"seed": seed}) as front_end:
        front_end.capture(Schedule(np.ones((1, front_end.capabilities.elements, 1), complex), 4001, 4001))
        return front_end.true_channels(np.arange(4001))[0][:, 0]


def by_direction(channel):
    """Return a line's channel in 64 tapered beams."""
    return np.fft.fft(channel * hann(64), axis=-1)


def shares(channel):
    power = np.mean(abs(by_direction(channel)) ** 2, axis=0).reshape(16, 4).sum(axis=1)
    return power / power.sum()


@pytest.mark.parametrize("model", "ABCDE")
def test_tables_have_an_rms_delay_spread_of_one(model):
    delays, powers_db = np.array(CLUSTERS[model])[:, :2].T
    assert np.cov(delays, aweights=10 ** (powers_db / 10), ddof=0) ** 0.5 == pytest.approx(1, abs=0.01)


def test_element_is_65_degrees_wide_and_30_db_down_behind():
    gains_db = element_gain_db(np.array([0, 32.5, 0, 180, 327.5]), np.array([0, 0, -32.5, 0, 0]))
    assert gains_db == pytest.approx([0, -3, -3, -30, -3])


def sionnas(model):
    return np.load(SHARED / f"data/cdl/{model}.npy").astype(complex)


def moments(power, lagged):
    """Return each beam's mean Doppler shift and the rms spread of all, from the correlations of neighbouring rows."""
    spread = np.sqrt(2 * (1 - abs(lagged.sum()) / power.sum()))
    return np.angle(lagged) / (2 * np.pi * ROW_S), spread / (2 * np.pi * ROW_S)


def measured_moments(channel):
    beams = by_direction(channel)
    power = np.sum(abs(beams[1:]) ** 2 + abs(beams[:-1]) ** 2, axis=0) / 2
    return power, *moments(power, np.sum(beams[1:] * beams[:-1].conj(), axis=0))


@cache
def travelling_as_sionnas(model):
    """Return 30 of our draws. Sionna's direction of travel is not on record, so it is fitted to the mean shifts."""
    power, shifts_hz, _ = measured_moments(sionnas(model))

    def miss_hz(velocity):
        rays = cdl_rays(model, 0, velocity, CARRIER, np.random.default_rng(0))
        sines = np.sin(np.radians(rays.azimuth_deg[0])) * np.cos(np.radians(rays.elevation_deg[0]))
        powers = abs(by_direction(rays.gain[0, :, None] * np.exp(1j * np.pi * np.outer(sines, np.arange(64))))) ** 2
        ours_hz = moments(powers.sum(axis=0), np.exp(2j * np.pi * ROW_S * rays.doppler_hz[0]) @ powers)[0]
        return np.average((ours_hz - shifts_hz) ** 2, weights=np.sqrt(power)) ** 0.5

    random = np.random.default_rng(0)
    velocity = min((1.4 * each / np.linalg.norm(each) for each in random.standard_normal((400, 3))), key=miss_hz)
    assert miss_hz(velocity) < 0.1 * 1.4 / WAVELENGTH
    draws = (cdl_rays(model, 0, velocity, CARRIER, random) for _ in range(30))
    line = Geometry.line(64, 0.5, CARRIER)
    return [Walker(rays, line, 1, 1 / ROW_S, 0.35).channel(ROW_S * np.arange(4001)) for rays in draws]


@pytest.mark.slow
@pytest.mark.shared_data
@pytest.mark.parametrize("model", "ACD")
def test_sionnas_channel_passes_for_one_of_ours_in_power_against_angle_and_in_doppler_spread(model):
    """It is one draw of one second, in which a cluster may fade only once."""
    theirs, ours = db(shares(sionnas(model))), db(np.array([shares(each) for each in travelling_as_sionnas(model)]))
    assert abs((theirs - ours.mean(axis=0)) / ours.std(axis=0)).max() < 3.5
    assert np.median(abs(theirs - ours.mean(axis=0))) < 1.5
    spreads_hz = [measured_moments(each)[2] for each in travelling_as_sionnas(model)]
    assert measured_moments(sionnas(model))[2] == pytest.approx(np.mean(spreads_hz), rel=0.2)


def test_no_ray_turns_faster_than_the_user_moves():
    spectrum = np.sum(abs(np.fft.fft(truth(scene("B", 8))[:, 0] * hann(4001)[:, None], axis=0)) ** 2, axis=1)
    shifts = abs(np.fft.fftfreq(4001, ROW_S)) * WAVELENGTH / 1.4
    assert spectrum[shifts > 1.03].sum() < 1e-4 * spectrum.sum() < spectrum[shifts > 0.6].sum()


def test_delays_fall_on_the_taps_from_the_first_cluster_on():
    powers = [
        np.mean(abs(truth(scene("C", 4, taps=6, delay_spread_s=2 * ROW_S), seed)) ** 2, (0, 2)) for seed in range(6)
    ]
    # The strongest clusters lie 0.2 and 0.65 delay spreads late, which is 0.4 and 1.3 symbols.
    shares = np.sum(powers, axis=0) / np.sum(powers)
    assert shares.argmax() == 1 and shares[0] > 0.2 and shares[3:].sum() < 0.1


@pytest.mark.parametrize(("model", "known"), [("cdl-d", True), ("C", False)])
def test_only_a_direct_path_has_a_true_direction(model, known):
    with testbed.open_front_end(scene(model)) as front_end:
        toward = front_end.true_directions(np.arange(1))[0, 0]
    assert toward == pytest.approx([0.989, 0, -0.148] if known else [np.nan] * 3, abs=1e-3, nan_ok=True)


@pytest.mark.libiio
@pytest.mark.slow
def test_emulated_phaser_plays_a_cdl_model():
    settings = {"group.0.route_m": None, "group.0.cdl": "D", "group.0.speed_m_s": 0.01, "tracker.symbols": 25_200}
    assert testbed.run("phaser-room", settings).path_azimuth_deg[-1, 0, 0] == pytest.approx(0, abs=3)


@pytest.mark.parametrize(("group", "words"), [({"cdl": "F"}, "group.0.cdl is F"), ({"route_m": [[1, 1, 1]]}, "both")])
def test_a_wrong_model_is_named(group, words):
    with pytest.raises(InputError, match=words):
        testbed.load_experiment(scene("A", **group))
