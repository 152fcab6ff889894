import numpy as np
import pytest
from scipy.special import erfc

from testbed import run
from tests.support import small


def closed_form_ber(points, snr):
    """Cho and Yoon's exact bit error rate of Gray-coded square QAM."""
    side, total = round(np.sqrt(points)), 0.0
    bits = round(np.log2(side))
    for k in range(1, bits + 1):
        for i in range(side - side // 2**k):
            weight = (-1) ** (i * 2 ** (k - 1) // side) * (2 ** (k - 1) - np.floor(i * 2 ** (k - 1) / side + 0.5))
            total += weight * erfc((2 * i + 1) * np.sqrt(1.5 * snr / (points - 1))) / side
    return total / bits


@pytest.mark.parametrize(("modulation", "points", "snr_db"), [("qpsk", 4, 5), ("16-QAM", 16, 12), ("64qam", 64, 17)])
def test_known_channel_on_one_path_matches_the_closed_form(modulation, points, snr_db):
    np.save("still.npy", np.ones((2, 4)))
    scene = {
        "array": {"elements": 4},
        "frontend": {"chains": 1},
        "channel": {"trace": "still.npy", "symbols_per_snapshot": 40_000},
        "link": {"snr_db": snr_db, "alpha": 0.999999},
        "tracker": {"beams": "geb", "block": 100},
        "data": {"modulation": modulation},
        "group": [{"track": True, "sectors": [[0, 0]]}],
    }
    summary, snr = run(scene).summary, 10 ** (snr_db / 10)
    expected = closed_form_ber(points, snr)
    assert summary["known_ber"][0] == pytest.approx(expected, abs=3.5 * np.sqrt(expected / summary["bits"]))
    assert summary["known_evm_db"][0] == pytest.approx(-10 * np.log10(1 + snr), abs=0.1)
    low, high = summary["ber_interval"][0]
    assert 0.85 * expected < low < summary["ber"][0] < high < 1.15 * expected


@pytest.mark.slow
def test_on_the_papers_scenario_tracking_costs_under_one_and_a_half_decibels():
    settings = {"tracker.beams": "adaptive", "data.modulation": "qpsk", "tracker.symbols": 10_000}
    known, tracked = (run("paper", settings | {"link.snr_db": snr_db}).summary for snr_db in (8.5, 10))
    assert 2e-3 < np.mean(known["known_ber"]) < 5e-2
    assert np.mean(tracked["ber"]) < np.mean(known["known_ber"])


def test_sure_decisions_make_up_for_scarce_pilots():
    scene = small(link={"alpha": 0.99999}, frontend={"chains": 5}, tracker={"symbols": 4000}, data={"training": 6})
    plain, directed = (run(scene, {"data.decision_directed": each}).summary for each in (False, True))
    assert directed["steady_measured_mse_db"] < plain["steady_measured_mse_db"] - 2
    assert np.mean(directed["evm_db"]) < np.mean(plain["evm_db"])
