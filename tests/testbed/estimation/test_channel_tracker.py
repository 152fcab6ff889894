"""ChannelTracker, fed by a simulation that shares no code with the package."""

import csv
from functools import cache

import numpy as np
import pytest

from drivers import InputError
from testbed import ChannelTracker
from tests.support import ROOT, db, gaussian, kasami, sector

REFERENCE = list(csv.reader((ROOT / "tests/reference/paper_mse.csv").read_text().split()))[1:]
INTERFERERS = [(-29, -26), (-21, -19), (-12, -9), (-5.5, -3.5), (9.5, 12.5), (15, 17), (24, 27)]


@cache
def paper():
    taps = np.array([sector(100, -1, 1), sector(100, -1, 1), sector(100, 5, 7)]) / 3
    return taps, np.eye(100) + 3000 * sum(sector(100, *edges) for edges in INTERFERERS)


def root(covariances):
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


def simulate(tracker, taps, interference, alpha, blocks):
    """Yield the true channel after each block of five symbols."""
    random, shaping, colouring = np.random.default_rng(0), root(taps), root(interference)

    def drawn():
        return (shaping @ gaussian(random, 2, *taps.shape[:2], 1))[..., 0]

    channel, earlier = drawn(), len(taps) - 1
    for first in range(0, 5 * blocks, 5):
        weights, received = tracker.next_weights(), []
        sent = np.sqrt(1000) * kasami()[np.arange(first - earlier, first + 5) % 63, -2:]
        for now in range(earlier, earlier + 5):
            channel = alpha * channel + np.sqrt(1 - alpha**2) * drawn()
            signal = np.einsum("lk,kln->n", sent[now - np.arange(len(taps))], channel)
            received.append(signal + colouring @ gaussian(random, len(colouring)))
        tracker.update(received @ weights.conj(), sent[earlier:], weights, None if first else sent[:earlier])
        yield channel


def predicted(tracker):
    return np.einsum("klnn->", tracker.error_covariance).real / 2


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row[0]}-{row[1]}")
def test_errors_are_the_independent_models(row):
    tracker = ChannelTracker(*paper(), chains=int(row[1]), users=2, alpha=0.9999, beams=row[0], pilot_energy=1000)
    errors = [db(predicted(tracker)) for n, _ in enumerate(simulate(tracker, *paper(), 0.9999, 126)) if n in (9, 125)]
    if row[0] in ("dft", "geb", "full"):
        assert errors == pytest.approx([float(row[2]), float(row[3])], abs=0.02)
    else:
        assert max(np.subtract(errors, [float(row[2]), float(row[3])])) < 0.3


def test_measured_error_has_the_covariance_that_is_given():
    taps, interference = np.array([sector(6, -20, 10), sector(6, 25, 40)]) / 2, np.eye(6) + 50 * sector(6, -55, -45)
    tracker = ChannelTracker(taps, interference, chains=2, users=2, alpha=0.99, pilot_energy=1000)
    measured = given = 0
    for channel in simulate(tracker, taps, interference, 0.99, 3000):
        error = channel - tracker.channel
        measured, given = measured + error[..., None] * error[..., None, :].conj(), given + tracker.error_covariance
    assert np.linalg.norm(measured - given) < 0.08 * np.linalg.norm(given)


def test_over_a_gap_the_estimate_decays_and_the_error_grows_toward_the_prior():
    tracker = ChannelTracker([np.eye(2)], np.eye(2), chains=2, alpha=0.9)
    tracker.update([[3, 1j]], [[2]], np.eye(2))
    tracker.skip(4)
    np.testing.assert_allclose(tracker.channel[0, 0], 0.9**4 * 0.4 * np.array([3, 1j]))
    np.testing.assert_allclose(tracker.error_covariance[0, 0], (1 - 0.8 * 0.9**8) * np.eye(2), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("taps", np.eye(2), "shaped"),
        ("taps", [[[1, 1], [0, 1]]], "Hermitian"),
        ("interference", np.eye(3), "shaped"),
        ("interference", [[1, 1j], [1j, 1]], "Hermitian"),
        ("interference", np.ones((2, 2)), "positive definite"),
        ("chains", 3, "2 elements"),
        ("alpha", 2, "must be"),
        ("beams", "best", "adaptive"),
        ("samples", [[np.nan]], "NaN"),
        ("pilots", [1], "shaped"),
        ("weights", np.ones((1, 2)), "shaped"),
        ("earlier", [[1]], "shaped"),
    ],
)
def test_bad_argument_is_named(name, value, cause):
    made = {"taps": [np.eye(2)], "interference": np.eye(2), "chains": 1}
    given = {"samples": [[1]], "pilots": [[1]], "weights": np.ones((2, 1)), "earlier": None}
    (given if name in given else made)[name] = value
    with pytest.raises(InputError, match=f"^{name} .*{cause}"):
        ChannelTracker(**made).update(**given)
