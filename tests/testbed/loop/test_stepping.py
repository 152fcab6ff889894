import numpy as np
import psutil
import pytest

from drivers import InputError
from testbed import Result, run, start
from tests.support import small


def test_stepping_gives_the_estimates_of_a_run():
    whole = run("paper")
    with start("paper") as loop:
        steps = list(loop)
    np.testing.assert_array_equal(loop.result.channel, whole.channel)
    assert [step.symbol for step in steps] == [314, 629]
    np.testing.assert_array_equal([step.channel for step in steps], whole.channel[[62, 125]])
    np.testing.assert_allclose(steps[-1].groups["wanted"].weights, whole.groups["wanted"].beams[-1], atol=1e-6)
    assert steps[-1].predicted_mse_db == pytest.approx(whole.summary["predicted_mse_db"])


def test_leaving_early_closes_the_node_keeps_the_results_and_loses_no_frame():
    before = set(psutil.Process().children())
    with start(small(tracker={"symbols": 10**6}), out="run", process=True) as loop:
        with pytest.raises(InputError, match="no result until"):
            _ = loop.result
        step = next(step for step in loop if step.symbol > 1000)
    kept = Result.load("run")
    np.testing.assert_array_equal(kept.channel[-1], step.channel)
    assert (kept.summary["error"], kept.summary["frames_lost"], kept.summary["warnings"]) == (None, 0, [])
    assert set(psutil.Process().children()) <= before


def test_callers_exception_comes_through_and_the_results_are_kept():
    with pytest.raises(InputError, match=r"^mine$"), start(small(), out="run") as loop:
        next(loop)
        raise InputError("mine")
    assert loop.result.summary["symbols"] == Result.load("run").summary["symbols"] == 315
    assert "mine" in loop.result.summary["error"]
