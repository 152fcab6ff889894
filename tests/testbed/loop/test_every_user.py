"""Several groups at once: each user's line, the sum rate, and the prediction ahead."""

import csv
from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.support import db, small

SILENT = {"group.1.track": True, "group.1.name": "silent", "group.1.power_db": -80, "array.elements": 16}


def at(*azimuths_deg, interferer_deg=None, **tables):
    """Standing users with a channel of norm 1, each a group of its own, on 8 elements."""
    places = [[[50 + 40 * np.cos(each), 50 + 40 * np.sin(each), 50.0]] for each in np.radians(azimuths_deg)]
    groups = [{"name": f"g{index}", "track": True, "route_m": place} for index, place in enumerate(places)]
    groups += [] if interferer_deg is None else [{"power_db": 30, "sectors": [[interferer_deg] * 2]}]
    room = {"size_m": [100] * 3, "array_m": [50] * 3, "reflection": 0, "wavefront": "plane"}
    scene = {
        "array": {"elements": 8},
        "frontend": {"chains": 4, "sample_rate_hz": 250e3},
        "room": room,
        "group": groups,
    }
    return scene | {"link": {"snr_db": 15}, "tracker": {"symbols": 12_600}} | tables


def test_orthogonal_users_each_get_the_rate_of_their_snr():
    summary = testbed.run(at(0, 30)).summary  # sin 30° is two DFT beams from broadside
    assert summary["known_sum_rate"] == pytest.approx(2 * np.log2(1 + 10**1.5), abs=1e-3)
    assert summary["known_sum_rate"] - 0.2 < summary["sum_rate"] <= summary["known_sum_rate"]
    assert [each["sinr_db"] for each in summary["users"]] == pytest.approx([15, 15], abs=0.4)
    assert [each["azimuth_deg"] for each in summary["users"]] == pytest.approx([0, 30], abs=0.3)


def test_an_interferer_on_the_user_takes_the_rate_away_and_one_beside_it_does_not():
    on_top, beside = (testbed.run(at(0, interferer_deg=each)).summary for each in (0, 30))
    assert on_top["known_sum_rate"] < 0.01 and on_top["sum_rate"] < 0.01 and on_top["known_spectral_efficiency"] > 5
    assert beside["sum_rate"] == pytest.approx(np.log2(1 + 10**1.5), abs=0.2)


def test_a_walking_interferer_counts_too():
    scene = at(0, 0)
    scene["group"][1] |= {"track": False, "power_db": 10}
    assert testbed.run(scene).summary["known_sum_rate"] == pytest.approx(np.log2(1 + 1 / (10 + 10**-1.5)), abs=1e-3)


def responses(channels, bins):
    return np.fft.fft(channels.astype(complex), bins, axis=1).transpose(1, 2, 0)  # (bins, elements, users)


@pytest.mark.parametrize("limits", [{}, {"subarrays": True, "phase_bits": 3}], ids=["free", "subarrays"])
def test_sum_rate_follows_from_the_stored_results(limits):
    testbed.run(small(frontend=limits), out="run")
    stored, summary = np.load("run/estimates.npz"), testbed.Result.load("run").summary
    snr, rates = stored["pilot_amplitude"] ** 2, []
    for ours, true, beams, others in zip(
        *(stored[f"rate_{each}"] for each in ("channel", "true_channel", "beams", "interference")), strict=True
    ):
        assert not limits or (
            ((beams != 0).sum(axis=1) == 1).all()
            and np.allclose((beams / abs(beams).clip(1e-9)) ** 8 * (beams != 0), beams != 0, atol=1e-4)
        )
        beams = beams.astype(complex)
        noise = beams.conj().T @ (np.eye(12) + others @ others.conj().T) @ beams
        for estimate, truth in zip(
            beams.conj().T @ responses(ours, 8), beams.conj().T @ responses(true, 8), strict=True
        ):
            combiners = np.linalg.solve(snr * estimate @ estimate.conj().T + noise, estimate)
            heard = snr * abs(combiners.conj().T @ truth) ** 2
            rest = heard.sum(axis=1) - heard.diagonal() + (combiners.conj().T @ noise @ combiners).diagonal().real
            rates.append(np.log2(1 + heard.diagonal() / rest).sum())
    rates = np.reshape(rates, (-1, 8))
    assert summary["sum_rate"] == pytest.approx(rates[len(rates) // 5 :].mean(), rel=1e-3)


def test_scores_ahead_follow_from_the_stored_results_and_prediction_beats_holding():
    routes = [[[7.0, 4.0, 1.5], [6.0, 8.0, 1.5]], [[9.0, 9.0, 1.5], [5.0, 8.5, 1.5]]]
    settings = {
        "array.elements": 4,
        "group.0.users": 2,
        "group.0.route_m": routes,
        "group.1.power_db": -50,
        "link.snr_db": 25,
    }
    result = testbed.run("hall", settings | {"tracker.ahead_s": 0.002, "tracker.duration_s": 0.25}, out="run")
    stored, summary = np.load("run/estimates.npz"), result.summary
    spans = np.diff(stored["ahead_symbol"], prepend=2 * stored["ahead_symbol"][0] - stored["ahead_symbol"][1])
    late = np.cumsum(spans) > spans.sum() / 5
    assert spans.max() > 10 * spans.min()
    true = stored["ahead_true_channel"][late, :, 0]
    between = [np.interp(stored["ahead_symbol"][late], result.symbol, each) for each in result.true_channel[:, 0, 0].T]
    assert true[:, 0] == pytest.approx(np.transpose(between), abs=1e-4)
    for kind, rate in (("ahead", "downlink_sum_rate"), ("held", "held_downlink_sum_rate")):
        ours, snr = stored[f"{kind}_channel"][late, :, 0], 10**2.5
        assert summary[f"{kind}_nmse_db"] == pytest.approx(
            db(np.divide(*(spans[late] @ np.sum(abs(each) ** 2, axis=(1, 2)) for each in (ours - true, true)))),
            abs=0.01,
        )
        precoders = np.linalg.solve(
            ours.swapaxes(1, 2) @ ours.conj() + np.eye(4) / snr, ours.swapaxes(1, 2).astype(complex)
        )
        heard = snr * abs(true.conj() @ (precoders / np.linalg.norm(precoders, axis=1, keepdims=True))) ** 2
        own = np.einsum("tkk->tk", heard)
        assert summary[rate] == pytest.approx(
            np.average(np.log2(1 + own / (heard.sum(axis=2) - own + 1)).sum(axis=1), weights=spans[late]), rel=1e-3
        )
    assert summary["ahead_nmse_db"] < summary["held_nmse_db"] - 6
    # What the held estimate misses is mostly each user's common phase, which costs a precoder nothing.
    assert summary["downlink_sum_rate"] == pytest.approx(summary["held_downlink_sum_rate"], rel=0.1)


def test_a_group_that_is_never_found_says_so_in_the_terminal_the_report_and_the_export(cli):
    options = [word for key, value in SILENT.items() for word in ("--set", f"{key}={str(value).lower()}")]
    printed = cli(
        "run", "hall", *options, "--set", "channel.alpha=0.999", "--set", "tracker.symbols=20000", "--out", "run"
    ).out
    walker, silent = testbed.Result.load("run").summary["users"]
    assert (walker["found"], silent["found"], silent["azimuth_deg"]) == (True, False, None)
    for text in (printed, Path("run/report.html").read_text()):
        assert "silent was never found." in text and "The other user was followed to the end." in text
    cli("export", "run", "run.csv")
    assert {row["group"] for row in csv.DictReader(Path("run.csv").read_text().splitlines())} == {"walker", "silent"}


@pytest.mark.parametrize("tracker", ["follow", "omp"])
@pytest.mark.slow
def test_several_groups_are_tracked_on_captures(tracker):
    impairments = {"dead_time_s": 0.005, "frequency_offset_hz": [300, -500, 100]}
    scene = at(-25, 10, 40, impairments=impairments, tracker={"duration_s": 0.5, "model": tracker})
    users = testbed.run(scene, {"frontend.chains": 6, "frontend.sample_rate_hz": 750e3}).summary["users"]
    assert max(each["nmse_db"] for each in users) < -12
    assert tracker != "follow" or [each["azimuth_deg"] for each in users] == pytest.approx([-25, 10, 40], abs=1)


def test_the_papers_tracker_takes_two_groups_on_captures():
    scene = small(
        frontend={"chains": 4},
        impairments={"dead_time_s": 1e-3},
        link={"alpha": 0.999999},
        tracker={"block": 252, "symbols": 25_200},
    )
    scene["group"][1]["track"] = True
    summary = testbed.run(scene).summary
    assert [each["nmse_db"] < -12 for each in summary["users"]] == [True] * 3 and not summary["warnings"]


def test_upper_limit_covers_what_an_interferer_hides():
    """An echo comes from the interferer's own direction, with about an average direction's share of the power."""
    trace = np.exp(1j * np.pi * np.outer(np.sin(np.radians([-10, 40])), np.arange(16))).T @ [0.96, 0.28]
    np.save("trace.npy", np.tile(trace, (60, 1)))
    played = {"room": None, "group.0.route_m": None, "channel.trace": "trace.npy", "array.elements": 16}
    summary = testbed.run("hall", played | {"group.1.power_db": 45}).summary
    assert (
        summary["steady_predicted_mse_db"] + 5 < summary["steady_measured_mse_db"] < summary["steady_predicted_high_db"]
    )
