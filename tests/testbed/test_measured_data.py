"""Channels measured by DRAMCO, KU Leuven, and captures by M. Laakso and R. Wichman, Aalto University."""

import numpy as np
import pytest

from testbed import run
from tests.support import SHARED, db

pytestmark = pytest.mark.shared_data
ROVER, WALK, AALTO = SHARED / "experiments/rover.toml", SHARED / "experiments/walk.toml", SHARED / "data/aalto"


@pytest.mark.slow
def test_rover_is_tracked_through_four_chains(cli):
    adaptive, held = (
        cli("run", ROVER, "--json", "--set", f"tracker.beams={beams}").json["steady_measured_mse_db"]
        for beams in ("adaptive", "geb")
    )
    assert adaptive <= min(-20, held - 12)


@pytest.mark.slow
def test_rovers_fading_is_fitted_and_a_smooth_model_gains_more():
    markov, smooth = (
        run(ROVER, {"link.alpha": None, "link.fading": each}).summary for each in ("gauss-markov", "smooth")
    )
    assert markov["steady_measured_mse_db"] <= -20
    assert 0.5 < markov["nis"] < 1.5
    assert smooth["steady_measured_mse_db"] <= markov["steady_measured_mse_db"] - 1.5


@pytest.mark.slow
def test_walk_is_tracked_with_two_beams_under_a_real_interferer():
    def error_db(beams):
        result = run(WALK, {"tracker.beams": beams})
        truth = np.load(AALTO / "walk-channels.npy")[result.symbol // 8192]
        return db(np.mean(np.sum(abs(result.channel[:, 0, 0] - truth) ** 2, axis=1) / np.sum(abs(truth) ** 2, axis=1)))

    assert error_db("adaptive") <= min(-10.5, error_db("geb") - 4)


@pytest.mark.parametrize(("name", "direction_deg"), [("minus15deg", -20.3), ("0deg", -6.4), ("plus25deg", 22.4)])
def test_inspect_finds_the_direction(cli, name, direction_deg):
    fields = cli("inspect", AALTO / f"{name}.mat", "--json").json
    assert fields["directions_deg"][0] == pytest.approx(direction_deg, abs=2)
    assert (fields["channels"], fields["samples"], any(fields["lags"])) == (9, 81920, False)


def test_inspect_finds_the_channels_that_are_early(cli):
    lags = cli("inspect", AALTO / "misaligned.mat", "--json").json["lags"]
    assert lags == pytest.approx([0, -288, -413, 0, -682, 0, 0, 0, 0], abs=2)


def test_a_channel_that_jumps_under_a_repeating_interferer_is_no_slip(cli):
    assert cli("inspect", SHARED / "data/aalto/walk.sigmf-meta", "--json").json["slips"] == []
