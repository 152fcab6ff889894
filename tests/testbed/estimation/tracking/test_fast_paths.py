import sys
from dataclasses import replace

import numba
import numpy as np
import pytest

from drivers import Schedule
from drivers.support.compiling import compiled
from testbed import open_front_end, run
from testbed.bench.workload import Workload
from testbed.estimation.tracking import batch
from testbed.estimation.tracking.tracker import Tracker
from tests.support import agreement, small


@pytest.fixture(scope="module")
def paper():
    """The paper's frozen schedule, and its simulated frames without the third."""
    workload = Workload()
    with open_front_end("paper") as front_end:
        frames = [front_end.capture(Schedule(workload.weights, 5, count)) for count in (15_750, 3150, 315, 15_750)]
    del frames[2]
    exact = workload.exact_tracker()
    rows = [row for frame in frames for row in exact.process(frame)]
    return workload, frames, np.concatenate([r.symbols for r in rows]), np.concatenate([r.states for r in rows])


@pytest.mark.parametrize("every_block", [False, True])
def test_cycle_gives_the_exact_filters_estimates_also_across_a_lost_frame(paper, every_block):
    workload, frames, symbols, states = paper
    tracker = Tracker(workload.model, workload.signal, every_block=every_block)
    for frame in frames:
        cached_before = tracker.cached_symbols
        for row in tracker.process(frame):
            exact = workload.model.channels(states[np.searchsorted(symbols, row.symbols)])
            assert np.linalg.norm(row.channels - exact) < 1e-4 * np.linalg.norm(exact)
    assert 0 < tracker.cached_symbols - cached_before < 15_750


@pytest.mark.parametrize("chains", [2, 4, 6])
@pytest.mark.slow
def test_cycle_costs_under_a_fifth_of_a_decibel(chains):
    settings = {"tracker.beams": "adaptive", "frontend.chains": chains}
    free = run("paper", settings | {"tracker.symbols": 6300}).summary
    cycled = run("paper", settings | {"tracker.symbols": 100_000, "tracker.cycle": True}).summary
    assert cycled["cached_share"] > 0.5
    assert cycled["steady_predicted_mse_db"] < free["steady_predicted_mse_db"] + 0.2
    assert abs(agreement(cycled)) < 0.5


def test_held_beams_take_the_fast_path_by_themselves():
    assert run(small(tracker={"beams": "geb", "symbols": 100_000})).summary["cached_share"] > 0.8


def test_cycle_that_cannot_repeat_says_so():
    summary = run(small(tracker={"cycle": True}, data={"modulation": "qpsk"})).summary
    assert any("tracker.cycle was not used" in each for each in summary["warnings"])


@pytest.mark.parametrize(("alpha", "allowed"), [(1 - 1e-7, True), (0.999, False)])
def test_long_dwell_is_taken_only_where_it_matches_the_exact_filter(alpha, allowed):
    scene = small(link={"alpha": alpha}, tracker={"beams": "geb", "block": 252, "symbols": 2520})
    short, exact = (run(scene, {"tracker.long_dwell": each}) for each in (True, False))
    distance = np.sum(abs(short.channel - exact.channel) ** 2, axis=(1, 2, 3)) / 2
    assert distance.any() == allowed
    assert (distance < 0.01 * exact.curves.predicted).all()
    assert short.summary["predicted_mse_db"] == pytest.approx(exact.summary["predicted_mse_db"], abs=0.03)


def test_tracker_uses_the_weights_that_the_frame_names(paper):
    workload, frames, _, states = paper
    frame = replace(frames[0], samples=frames[0].samples[:315, ::-1] * -1j, weights=frames[0].weights[:, :, ::-1] * 1j)
    np.testing.assert_allclose(workload.exact_tracker().process(frame)[0].states, states[:63], atol=1e-8)


@pytest.mark.parametrize("beams", ["sequential", "adaptive"])
@pytest.mark.slow
def test_compiled_filter_and_designs_give_the_plain_ones_estimates(monkeypatch, beams):
    scene = small(tracker={"beams": beams, "block": 3, "symbols": 1500})
    plain = run(scene)
    batches, make_batch = [], batch.make_batch
    monkeypatch.setattr(batch, "make_batch", lambda *given: batches.append(make_batch(*given)) or batches[-1])
    monkeypatch.setattr("testbed.estimation.compiling._FEWEST_BLOCKS", 1)
    faster = run(scene)
    assert sum(len(each.errors) for each in batches) >= 450
    np.testing.assert_allclose(faster.curves.predicted, plain.curves.predicted, rtol=1e-6)
    np.testing.assert_allclose(faster.channel, plain.channel, atol=1e-6)


def test_compiled_code_runs_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(lambda value: value)
    assert compiled()(lambda value: value + 1)(2) == 3


@pytest.mark.parametrize("name", ["hall", "paper"])
def test_a_short_run_loads_no_compiler(processes, name):
    program = f"import sys, testbed; testbed.run('{name}', {{'tracker.symbols': 2400}}); print('numba' in sys.modules)"
    assert processes.start(sys.executable, "-c", program).communicate()[0] == "False\n"
