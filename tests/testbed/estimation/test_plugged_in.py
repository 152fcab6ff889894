"""A researcher's own tracker in the loop, and the baselines against cases whose answers are known."""

import numpy as np
import pytest

import testbed
from drivers import Geometry, InputError
from testbed.support.plugins import ESTIMATORS, estimator_named
from tests.support import db, gaussian, ray, small

BRIEF = {"tracker.symbols": 6300}


class Digital:
    """Least squares on as many chains as elements, which notes how it is called."""

    def __init__(self, setup):
        self.setup, self.channel = setup, np.zeros((setup.users, setup.taps, setup.elements), complex)
        Digital.calls = self.calls = []

    def next_weights(self):
        self.calls.append("weights")
        return np.eye(self.setup.elements)

    def update(self, samples, pilots, weights):
        self.calls.append("update")
        self.channel[:, 0] = np.linalg.lstsq(pilots, samples)[0] @ np.linalg.inv(weights.conj())


@pytest.fixture(autouse=True)
def clean_registry(monkeypatch):
    monkeypatch.setattr(ESTIMATORS, "registered", {})


def digital(kind=Digital, **settings):
    testbed.register_estimator("mine", kind)
    scene = {"array.elements": 4, "group.1.power_db": -100, "group.0.speed_m_s": 0, "tracker.model": "mine"}
    return BRIEF | scene | settings


def test_plug_in_gets_alternating_calls_and_the_error_of_least_squares():
    result = testbed.run("hall", digital(**{"tracker.options.Memory": 4}), out="run", record=True)
    assert Digital.calls == ["weights", "update"] * 100
    assert result.summary["nmse_db"] == pytest.approx(db(4 / 630), abs=0.6)
    assert result.summary["steady_predicted_mse_db"] is None
    assert testbed.Result.load("run").experiment.tracker.options == {"Memory": 4}
    assert np.array_equal(testbed.replay("run").channel, result.channel)


def test_plug_ins_error_covariance_is_its_predicted_error():
    class Sure(Digital):
        error_covariance = np.eye(4)[None, None] / 630

    assert testbed.run("hall", digital(Sure)).summary["steady_predicted_mse_db"] == pytest.approx(db(4 / 630))


def test_payloads_are_equalised_with_a_plug_ins_estimate():
    settings = digital(**{"data.modulation": "qpsk", "tracker.block": None, "link.snr_db": 15})
    summary = testbed.run("hall", settings).summary
    assert summary["steady_ber"] == [0] and summary["evm_db"][0] == pytest.approx(-15, abs=1.5)


@pytest.mark.parametrize(
    ("method", "spoil", "cause"),
    [
        ("next_weights", lambda self: np.eye(3), "shape"),
        ("next_weights", lambda self: np.full((4, 4), np.nan), "NaN"),
        ("update", lambda self, *_: 1 / 0, "ZeroDivisionError.*test_plugged_in.py, line"),
    ],
)
def test_failing_plug_in_is_named_and_the_results_so_far_are_kept(method, spoil, cause):
    def failing(self, *arguments):
        return (spoil if len(self.calls) > 20 else getattr(Digital, method))(self, *arguments)

    with pytest.raises(testbed.RunFailed, match=f"'mine' failed in {method}.*{cause}"):
        testbed.run("hall", digital(type("Failing", (Digital,), {method: failing})), out="run")
    assert testbed.Result.load("run").summary["symbols"] >= 630


def test_names_and_options_that_are_not_known_are_refused():
    with pytest.raises(InputError, match=r"tracker\.model.*best-beam"):
        testbed.run("hall", {"tracker.model": "best_beam"})
    with pytest.raises(InputError, match=r"options\.perod.*period"):
        testbed.run("hall", {"tracker.model": "best-beam", "tracker.options.perod": 2})
    with pytest.raises(InputError, match="built-in"):
        testbed.register_estimator("omp", Digital)


def baseline(name, channel, blocks, noise=1e-6, chains=4, **options):
    setup = testbed.TrackerSetup(
        elements=len(channel), chains=chains, geometry=Geometry.line(len(channel)), options=options
    )
    tracker, random, pilots = estimator_named(name)(setup), np.random.default_rng(0), np.ones((63, 1))
    for _ in range(blocks):
        weights = tracker.next_weights()
        tracker.update(
            (pilots * channel + noise * gaussian(random, 63, len(channel))) @ weights.conj(), pilots, weights
        )
    return tracker.channel[0, 0]


def test_one_sweep_gives_any_channel_with_the_error_of_least_squares():
    channel = gaussian(np.random.default_rng(1), 256)
    error = np.sum(abs(baseline("sweep", channel, 64, noise=1, threshold=0) - channel) ** 2)
    assert db(error) == pytest.approx(db(256 / 63), abs=0.7)


@pytest.mark.parametrize("chains", [1, 2, 4])
def test_best_beam_refines_to_a_path_between_two_dft_beams(chains):
    channel = ray(32, np.degrees(np.arcsin(2 * 5.5 / 32)))  # either DFT beam alone catches 40%
    assert baseline("best-beam", channel, 60, chains=chains) == pytest.approx(channel, abs=0.01)


def test_omp_recovers_three_paths_from_half_as_many_measurements_as_elements():
    channel = sum(gain * ray(64, np.degrees(np.arcsin(line / 32))) for gain, line in ((1, 3), (0.5j, -11), (0.3, 20)))
    assert baseline("omp", channel, 8, oversampling=1) == pytest.approx(channel, abs=1e-3)


@pytest.mark.parametrize("name", ["sweep", "best-beam", "omp"])
def test_baselines_take_users_taps_and_captures(name):
    scene = small(tracker={"model": name, "block": None, "symbols": 12_600}, link={"alpha": 0.999999})
    del scene["group"][1]
    assert testbed.run(scene).summary["beamforming_loss_db"] < 2
    scene["group"][0] |= {"users": 1, "sectors": [[-5, 5]], "profile": None}
    # A sweep meets the two halves of this sector in captures with no common phase, which loses up to half the power.
    most_db = 3 if name == "sweep" else 2
    assert testbed.run(scene, {"impairments.dead_time_s": 1e-4}).summary["beamforming_loss_db"] < most_db


def test_plug_in_that_diverges_gets_a_warning():
    class Growing(Digital):
        def update(self, samples, pilots, weights):
            self.channel = 2 * self.channel + 0.01

    assert any("diverged" in each for each in testbed.run("hall", digital(Growing)).summary["warnings"])
    assert not testbed.run("hall", digital()).summary["warnings"]
