import re

import numpy as np
import pytest

from testbed import load_experiment, run
from testbed.experiment.loading import as_document
from tests.support import agreement, small

NEWCOMER = {"users": 3, "sectors": [[-8.5, -7]] * 3}


def paper(symbols, wanted=(), newcomer=None):
    scene = as_document(load_experiment("paper", {"tracker.beams": "adaptive", "tracker.symbols": symbols}))
    scene["group"][0].update(wanted)
    scene["group"] += [newcomer] if newcomer else []
    return scene


@pytest.mark.slow
def test_refresh_follows_a_user_and_an_interferer_and_without_it_the_run_warns():
    told = run(paper(5000, {"sectors": [[1, 3], [1, 3], [7, 9]]}, NEWCOMER)).summary["steady_predicted_mse_db"]
    scene = paper(70_000, {"drift_deg": 2, "drift_at": 5000, "drift_symbols": 5000}, NEWCOMER | {"appears_at": 10_000})
    refreshed, stale = run(scene, {"statistics.refresh": True}).summary, run(scene, {"tracker.symbols": 25_000}).summary
    assert refreshed["steady_measured_mse_db"] < told + 3
    assert stale["steady_measured_mse_db"] > told + 10
    assert 5000 < int(re.search(r"no longer fit at symbol (\d+)", stale["warnings"][0])[1]) < 25_000


@pytest.mark.slow
def test_a_million_symbols_of_an_unchanged_scene_raise_no_warning():
    assert run(paper(1_000_000), {"tracker.cycle": True}).summary["warnings"] == []


def test_looking_around_an_unchanged_scene_takes_a_small_share_and_finds_nothing():
    summary = run(paper(15_000), {"statistics.refresh": True}).summary
    assert (summary["refits"], summary["warnings"]) == (0, [])
    assert summary["look_share"] == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("alpha", [0.995, 0.9999])
@pytest.mark.slow
def test_alpha_is_fitted_where_the_experiment_gives_none(alpha):
    summary = run(small(link={"alpha": None}, channel={"alpha": alpha}, tracker={"symbols": 17_000})).summary
    assert np.log(summary["fading"]["alpha"]) / np.log(alpha) == pytest.approx(1, abs=0.15)
    assert abs(agreement(summary)) < 1


@pytest.mark.slow
def test_smooth_model_beats_gauss_markov_in_a_jakes_world():
    scene = small(link={"alpha": None}, channel={"fading": "jakes", "doppler": 5e-4}, tracker={"symbols": 10_000})
    markov, smooth = (run(scene, {"link.fading": each}).summary for each in ("gauss-markov", "smooth"))
    assert smooth["steady_measured_mse_db"] < markov["steady_measured_mse_db"] - 1.5
    assert smooth["nis"] == pytest.approx(1, abs=0.1)
