import numpy as np
import pytest

from calibration import measure_array
from drivers import RadioError
from testbed import calibrate_array, calibrate_statistics, experiment_pilots, open_front_end, run
from tests.support import as_options, saved, serving, small


def element_errors(elements, seed=0):
    """Gains down to 0.6 and phases anywhere, as real Phasers have."""
    random = np.random.default_rng(seed)
    gains, phases = random.permutation(np.linspace(0.6, 1, elements)), random.uniform(-180, 180, elements)
    settings = {
        "impairments.element_gain_db": (20 * np.log10(gains)).tolist(),
        "impairments.element_phase_deg": phases.tolist(),
    }
    return settings, gains * np.exp(1j * np.radians(phases))


def assert_recovered(found, true):
    ratios = found / true / np.mean(found / true)
    assert np.angle(ratios, deg=True).std() < 3
    assert (20 * np.log10(abs(ratios))).std() < 0.5


@pytest.mark.slow
@pytest.mark.libiio
def test_phaser_with_real_kits_errors_tracks_like_a_perfect_one_after_both_calibrations():
    errors, response = element_errors(8)
    array = calibrate_array("phaser", errors)
    assert_recovered(array.errors.response, response)
    array.save("array.npz")
    errors["array.calibration"] = "array.npz"
    calibrate_statistics("phaser", errors).save("statistics.npz")
    calibrated = run("phaser", errors | {"statistics.file": "statistics.npz"}).summary
    assert calibrated["steady_measured_mse_db"] < run("phaser").summary["steady_measured_mse_db"] + 1.5


@pytest.mark.parametrize("frontend", [{"chains": 12}, {"chains": 3}, {"subarrays": True, "phase_bits": 7}], ids=str)
def test_errors_and_a_dead_element_are_found_from_a_source_off_broadside(frontend):
    errors, response = element_errors(12)
    settings = errors | {"impairments.dead_elements": [5], "calibration.azimuth_deg": 20}
    found = calibrate_array(small(frontend=frontend, link={"alpha": 0.99999}), settings).errors
    assert found.dead.tolist() == [5]
    assert_recovered(np.delete(found.response, 5), np.delete(response, 5))


def test_delay_between_chains_is_found_and_taken_off():
    scene = small(impairments={"chain_delays": [0, 0.4, -0.25]}, link={"alpha": 1 - 1e-6}, tracker={"block": 252})
    scene["group"] = [{"track": True, "sectors": [[-5, 5], [15, 25]]}]
    calibration = calibrate_array(scene)
    calibration.save("array.npz")
    assert calibration.errors.chain_delays == pytest.approx([0, 0.4, -0.25], abs=0.02)
    raw, mended = (run(scene, {"tracker.symbols": 10_000, "array.calibration": each}) for each in (None, "array.npz"))
    assert mended.summary["nis"] < 1.1 < raw.summary["nis"]


def test_calibration_through_a_node_is_applied_there(cli):
    errors, scene = element_errors(12)[0], small(link={"alpha": 0.9999})
    source = scene | {"group": [{"track": True, "sectors": [[-10, -10]]}]}
    for each in (source, scene):
        each["impairments"] = {key.partition(".")[2]: value for key, value in errors.items()}
    with serving(source) as node:
        cli("calibrate", "array", saved(source), *as_options(node), "--azimuth", "-10", "--out", "array.npz")
    with serving(scene) as node:
        raw, mended = (run(scene, node | {"array.calibration": each}).summary for each in (None, "array.npz"))
    assert mended["steady_measured_mse_db"] < -20 < -5 < raw["steady_measured_mse_db"]
    shown = cli("inspect", "array.npz", "--json").json
    found = 10 ** (np.array(shown["element_gain_db"]) / 20) * np.exp(1j * np.radians(shown["element_phase_deg"]))
    assert_recovered(found, element_errors(12)[1])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"link.snr_db": -50}, "Too little signal"), ({"impairments.adc_full_scale": 2}, "Clipping")],
)
def test_bad_conditions_are_named(settings, cause):
    with pytest.raises(RadioError, match=cause):
        calibrate_array(small(), settings)


def test_scattered_source_is_refused():
    scene = small(frontend={"chains": 12}, link={"alpha": 0.9999}, group=[{"track": True, "sectors": [[-30, 30]]}])
    with open_front_end(scene) as front_end, pytest.raises(RadioError, match="not a single source"):
        measure_array(front_end, experiment_pilots(scene)[0])
