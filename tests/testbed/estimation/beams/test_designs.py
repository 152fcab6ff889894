import csv
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import InputError
from testbed import register_beams, run
from tests.support import ROOT, agreement, small

DESIGNS = ["dft", "geb", "fixed", "sequential", "adaptive", "optimal"]
REFERENCE = list(csv.reader((ROOT / "tests/reference/paper_mse.csv").read_text().split()))[1:]


def steady(scene, **tracker):
    return run(scene, {f"tracker.{key}": value for key, value in tracker.items()}).summary["steady_predicted_mse_db"]


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row[0]}-{row[1]}")
def test_predicted_errors_match_the_independent_model(row):
    beams, chains, after_50, after_630, steady_db = row[0], int(row[1]), *map(float, row[2:])
    result = run("paper", {"tracker.beams": beams, "frontend.chains": chains, "tracker.score": False})
    short = run("paper", {"tracker.beams": beams, "frontend.chains": chains, "tracker.symbols": 50})
    found = short.summary["predicted_mse_db"], result.summary["steady_predicted_mse_db"]
    if beams in ("dft", "geb", "full"):
        assert [*found, result.summary["predicted_mse_db"]] == pytest.approx([after_50, steady_db, after_630], abs=0.02)
    else:
        assert max(np.subtract(found, (after_50, steady_db))) < 0.3
    assert result.summary["steady_bound_db"] == pytest.approx(float(REFERENCE[0][4]), abs=0.02)


@pytest.mark.parametrize("beams", ["sequential", "adaptive"])
@pytest.mark.slow
def test_over_100_000_symbols_the_measured_error_is_the_predicted_one(beams):
    summary = run("paper", {"tracker.beams": beams, "tracker.symbols": 100_000}, process=True).summary
    assert abs(agreement(summary)) < 0.5
    assert summary["nis"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("nudge_deg", [1e-6, 0.02, 0.2])
def test_sequential_wastes_no_chain_on_taps_that_nearly_share_a_sector(nudge_deg):
    sectors = [[-1, 1], [-1 + nudge_deg, 1 + nudge_deg], [5, 7]]
    assert run("paper", {"group.0.sectors": sectors, "tracker.symbols": 50}).summary["predicted_mse_db"] < -26.6


@settings(max_examples=10)
@given(st.sampled_from(["dft", "geb", "fixed"]), st.integers(-60, 40), st.integers(0, 30), st.integers(0, 40))
def test_more_chains_of_a_held_design_never_predict_worse(beams, low, width, snr_db):
    scene = small(link={"snr_db": snr_db}, tracker={"beams": beams, "symbols": 40})
    scene["group"][0]["sectors"][1] = [low, low + width]
    errors = [run(scene, {"frontend.chains": chains}).summary["predicted_mse_db"] for chains in (1, 2, 3, 5, 8, 12)]
    assert all(more < fewer + 1e-6 for fewer, more in pairwise(errors))


@pytest.mark.parametrize("beams", DESIGNS)
def test_every_design_keeps_within_the_front_ends_limits_and_knows_its_error(beams):
    frontend = {"subarrays": True, "phase_bits": 4, "phase_only": True}
    scene = small(frontend=frontend, impairments={"chain_noise_db": 6}, link={"alpha": 0.98})
    result = run(scene, {"tracker.beams": beams, "tracker.symbols": 600 if beams == "optimal" else 4000})
    weights = result.groups["wanted"].beams
    np.testing.assert_allclose(abs(weights) - np.eye(3).repeat(4, axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(weights[weights != 0] ** 16, 1, atol=1e-4)
    assert result.summary["nis"] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("frontend", [{"chains": 2}, {"chains": 2, "subarrays": True}])
def test_designs_rank_as_the_method_says(frontend):
    scene = small(frontend=frontend, tracker={"symbols": 500})
    errors = [steady(scene, beams=beams) for beams in ("geb", "adaptive", "full")]
    assert errors == sorted(errors, reverse=True)
    # `optimal` is best for the block ahead, which on a long run need not be best.
    assert steady(scene, beams="optimal", symbols=5) < steady(scene, beams="adaptive", symbols=5)


def test_own_design_of_the_wrong_shape_is_told_the_right_one():
    register_beams("lopsided", lambda outlook: np.ones((3, 12)))
    with pytest.raises(InputError, match=r"'lopsided' must return finite weights shaped \(12, 3\)"):
        run(small(tracker={"beams": "lopsided"}))
