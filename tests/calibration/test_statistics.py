import tomllib
from pathlib import Path

import numpy as np
import pytest

from calibration import covariances_from_snapshots, group_users
from calibration.sweep import Sweeper
from drivers import InputError, RadioError
from testbed import calibrate_groups, calibrate_statistics, load_experiment, run
from testbed.experiment.loading import as_document
from tests.support import as_options, gaussian, saved, sector, serving, small

BLIND = {"link": {"pilots": "kasami"}, "tracker": {"block": 5}, "group": [{"track": True, "users": 2, "taps": 3}]}
QUICK = {"calibration.rounds": 100}


def drawn(random, covariance, count):
    values, vectors = np.linalg.eigh(covariance)
    return gaussian(random, count, len(values)) @ (vectors * np.sqrt(values.clip(0))).T


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.slow
def test_blind_controller_learns_the_papers_scene_through_a_node(cli):
    node_scene = load_experiment("paper", {"frontend.chains": 4, "tracker.beams": "adaptive"})
    long_run = {"tracker.symbols": 100_000, "tracker.cycle": True}
    with serving(node_scene) as node:
        fields = cli("calibrate", "statistics", saved(BLIND), *as_options(node), "--out", "air.npz", "--json").json
        learned = run(BLIND, node | long_run | {"statistics.file": "air.npz"}).summary
    assert learned["steady_measured_mse_db"] < run(node_scene, long_run).summary["steady_measured_mse_db"] + 1
    assert fields["tap_powers"][0] == pytest.approx([1 / 3] * 3, rel=0.2)
    assert fields["noise_floor"] == pytest.approx(1, rel=0.1)
    assert 1 - fields["fading"]["alpha"] == pytest.approx(1e-4, rel=0.25)
    assert learned["warnings"] == []
    assert "data:image/png" in Path("air.npz.html").read_text()


@pytest.mark.parametrize(
    "settings",
    [{"frontend.chains": 12}, QUICK, QUICK | {"calibration.method": "entries"}, QUICK | {"frontend.subarrays": True}],
    ids=["digital", "angles", "entries", "subarrays"],
)
@pytest.mark.slow
def test_measured_covariances_are_the_scenes(settings):
    statistics = calibrate_statistics(small(), settings).statistics
    first, second = statistics.groups[0].taps
    assert distance(first, 0.7 * sector(12, -5, 5)) < 0.25
    assert distance(second, 0.3 * sector(12, 15, 25)) < 0.25
    assert distance(statistics.interference, np.eye(12) + 1000 * sector(12, -42, -38)) < 0.1
    assert statistics.noise_floor == pytest.approx(1, rel=0.2)


def test_tap_that_is_always_empty_does_not_smear_the_other_across_captures():
    scene = small(impairments={"dead_time_s": 0.001}, link={"alpha": 1 - 1e-6}, frontend={"chains": 12})
    scene["group"][0] |= {"profile": [1, 0], "users": 1}
    calibration = calibrate_statistics(scene, QUICK | {"tracker.block": 252})
    assert calibration.statistics.groups[0].tap_powers == pytest.approx([1, 0], abs=0.25)
    assert calibration.statistics.groups[0].tap_powers[1] < 0.01


@pytest.mark.parametrize(
    ("settings", "error", "cause"),
    [
        ({"link.snr_db": -35}, RadioError, "Too little signal"),
        ({"impairments.adc_full_scale": 3}, RadioError, "Clipping"),
        ({"calibration.rounds": 3}, InputError, "Too few snapshots"),
    ],
)
def test_bad_conditions_are_named(settings, error, cause):
    with pytest.raises(error, match=cause):
        calibrate_statistics(small(), QUICK | settings)


def test_frozen_channel_is_warned_of():
    assert "did not move enough" in calibrate_statistics(small(link={"alpha": 1}), QUICK).warnings[0]


def test_uncalibrated_array_is_not_fitted_silently():
    warnings = calibrate_statistics(small(impairments={"element_phase_deg": 90}), QUICK).warnings
    assert any("calibrate array" in each for each in warnings)


def test_shrinkage_follows_how_far_the_user_moves_on():
    random = np.random.default_rng(0)
    staying = drawn(random, sector(16, 0, 10), 400)
    moving = np.concatenate([drawn(random, sector(16, low, low + 5), 10) for low in range(-60, 60, 3)])
    (taps, little), (_, much) = (covariances_from_snapshots(each[:, None, None]) for each in (staying, moving))
    assert little < 1e-3 < 0.02 < much
    assert distance(taps[0], sector(16, 0, 10)) < 0.15


def test_rows_with_nan_are_left_out_and_counted():
    rows = drawn(np.random.default_rng(0), sector(12, 0, 10), 60)
    np.save("clean.npy", np.delete(rows, [3, 7], axis=0))
    rows[3, 1] = rows[7] = np.nan
    np.save("holes.npy", rows)
    scene = small(group=[{"track": True, "sectors": [[0, 10]]}])
    clean, holes = (run(scene, {"statistics.learn_from": each}) for each in ("clean.npy", "holes.npy"))
    assert holes.summary["warnings"] == ["holes.npy: 2 of 60 rows hold NaN and were left out."]
    np.testing.assert_array_equal(holes.channel, clean.channel)


def test_papers_eight_groups_are_recovered_from_its_23_users():
    random, groups = np.random.default_rng(0), load_experiment("paper").group
    shapes = {edges: sector(100, *edges) / 3 for group in groups for edges in map(tuple, group.sectors)}
    homes = random.permutation([index for index, group in enumerate(groups) for _ in range(group.users)])
    estimated = []
    for home in homes:
        taps = [
            drawn(random, shapes[tuple(edges)], 30) + 0.01 * gaussian(random, 30, 100) for edges in groups[home].sectors
        ]
        estimated.append(np.array([rows.T @ rows.conj() / 30 for rows in taps]))
    assert sorted(group_users(estimated)) == sorted(np.flatnonzero(homes == home).tolist() for home in range(8))


def test_users_measured_over_the_air_become_group_tables_that_run():
    scene = small(frontend={"chains": 4})
    scene["group"][1] |= {"track": True, "users": 2, "power_db": 0}
    groups, tables = calibrate_groups(scene)
    proposed = as_document(load_experiment(scene | tomllib.loads(tables)))
    assert groups == [[0, 1], [2, 3]]
    assert np.mean(proposed["group"][1]["sectors"]) == pytest.approx(-40, abs=2)
    assert run(proposed).summary["nis"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.libiio
def test_xband_is_learned_from_a_share_of_its_sets_in_each_round(monkeypatch):
    looks, look = [], Sweeper.look
    monkeypatch.setattr(Sweeper, "look", lambda *given: looks.append(given[1]) or look(*given))
    calibration = calibrate_statistics("xband")
    calibration.save("xband.npz")
    assert len(looks) < 1600 and len(set(looks)) == 192 and not calibration.warnings
    learned, told = (run("xband", {"statistics.file": each}).summary for each in ("xband.npz", None))
    assert learned["steady_measured_mse_db"] < told["steady_measured_mse_db"] + 1.5
