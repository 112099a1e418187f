import itertools
import math
import time

import numpy as np
import pandas as pd
import pytest

from ctl0.optimize import LeastSquares, Run, State, iterate
from ctl0.optimize.minimizing import SOLVERS


def harmonic(fail_at=None, failure=KeyboardInterrupt):
    """The k-th state is k, in one of two buffers, with a change of 1/k."""
    buffers = np.zeros((2, 1))
    for k in itertools.count(1):
        buffers[k % 2] = k
        if k == fail_at:
            raise failure
        yield State(buffers[k % 2], 1 / k, -k)


def test_stops_at_the_first_change_under_tol():
    result = Run(harmonic()).until(tol=0.25)
    assert (result.iterations, result.stop_reason, result.x[0], result.objective) == (5, "converged", 5, -5)
    table = pd.DataFrame(result.history)
    assert table["iteration"].tolist() == [1, 2, 3, 4, 5]
    assert table["change"].tolist() == [1 / k for k in range(1, 6)]
    assert table["seconds"].is_monotonic_increasing
    assert table["seconds"].iloc[-1] == result.seconds


def test_budget_counts_from_the_start_and_results_keep_their_own_x():
    run = Run(harmonic())
    first, second = run.until(tol=0, max_iterations=3), run.until(tol=0, max_iterations=7)
    assert (first.x[0], second.x[0], len(first.history), second.stop_reason) == (3, 7, 3, "max_iterations")
    assert Run(itertools.islice(harmonic(), 2)).until(tol=0).iterations == 2


@pytest.mark.parametrize("method", SOLVERS)
def test_going_on_equals_a_fresh_run(method):
    rng = np.random.default_rng(0)
    f = LeastSquares(rng.normal(size=(30, 20)), rng.normal(size=30))
    run = Run(iterate(f, 0.05, np.zeros(20), method=method))
    for tol in (1e-2, 0.999e-2, 1e-4, 1e-6):
        resumed, fresh = run.until(tol=tol), Run(iterate(f, 0.05, np.zeros(20), method=method)).until(tol=tol)
        np.testing.assert_array_equal(resumed.x, fresh.x)
        np.testing.assert_array_equal(resumed.history.objective, fresh.history.objective)


def test_only_true_from_a_callback_stops_the_run():
    run = Run(harmonic())
    stopped = run.until(callback=lambda k, state: state.x[0] == 4)
    assert (stopped.iterations, stopped.stop_reason) == (4, "callback")
    assert run.until(tol=0.1, callback=lambda k, state: k).iterations == 11


def test_callbacks_are_off_the_clock(monkeypatch):
    now = [0.0]

    def spend(seconds):
        now[0] += seconds

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    states = (spend(1) or state for state in harmonic())
    assert Run(states).until(max_iterations=3, callback=lambda k, state: spend(100)).seconds == 3


def test_ctrl_c_gives_the_last_whole_iterate():
    run = Run(harmonic(fail_at=4))
    for result in (run.until(), run.until()):
        assert (result.iterations, result.stop_reason, result.x[0]) == (3, "interrupted", 3)
    with pytest.raises(KeyboardInterrupt):
        Run(harmonic(fail_at=1)).until()


def test_a_run_goes_on_after_ctrl_c_in_a_callback():
    def interrupt(k, state):
        raise KeyboardInterrupt

    run = Run(harmonic())
    assert run.until(callback=interrupt).stop_reason == "interrupted"
    assert run.until(tol=0.25).iterations == 5


@pytest.mark.parametrize(
    ("states", "error"),
    [
        (lambda: [State(np.ones(1), 1, 1), State(np.ones(1), 0, math.nan)], FloatingPointError),
        (lambda: [State(np.ones(1), math.inf, 1)], FloatingPointError),
        (lambda: harmonic(3, MemoryError), MemoryError),
        (list, ValueError),
    ],
)
def test_a_failed_run_never_passes_for_a_finished_one(states, error):
    run = Run(states())
    for _ in range(2):
        with pytest.raises(error):
            run.until()


def test_progress_goes_to_standard_error_if_that_is_a_terminal(capsys, monkeypatch):
    Run(harmonic()).until(tol=0.25, progress="row 7")
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    Run(harmonic()).until(tol=0.25, progress="row 7")
    output = capsys.readouterr()
    assert "row 7" in output.err
    assert not output.out


@pytest.mark.parametrize("option", [{"tol": -1}, {"tol": math.nan}, {"max_iterations": 0}, {"callback": 3}])
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        Run(harmonic()).until(**option)
