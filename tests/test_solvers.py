"""`ctl0.optimize` as a user meets it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import ctl0
from ctl0.optimize import Function, LeastSquares, Logistic, iterate, minimize
from ctl0.optimize.minimizing import SOLVERS

rng = np.random.default_rng(0)
MATRIX = rng.normal(size=(60, 150))
TRUTH = np.r_[5, -3, 2, 1, -1.5, np.zeros(145)]
DATA = MATRIX @ TRUTH + 0.05 * rng.normal(size=60)
FIT = np.r_[np.linalg.lstsq(MATRIX[:, :5], DATA)[0], np.zeros(145)]
F = LeastSquares(MATRIX, DATA)


def distance_to(target, **options):
    return Function(lambda x: np.sum((x - target) ** 2) / 2, lambda x: x - target, shape=target.shape, **options)


@pytest.mark.parametrize(
    "form", [np.array, np.float32, np.ndarray.tolist, scipy.sparse.csc_matrix, aslinearoperator]
)
def test_default_call_recovers_a_sparse_vector(form):
    result = minimize(LeastSquares(form(MATRIX), DATA), 0.5, tol=1e-7)
    assert result.x.dtype == (np.float32 if form is np.float32 else np.float64)
    np.testing.assert_allclose(result.x, FIT, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_of_the_data_do_not_matter(scale):
    result = minimize(LeastSquares(scale * MATRIX, scale * DATA), 0.5 * scale**2, tol=1e-8)
    np.testing.assert_allclose(result.x, FIT, rtol=1e-5)


@pytest.mark.parametrize("step_rule", ["exact", "dong"])
def test_sparse_logistic_regression(step_rule):
    rng = np.random.default_rng(1)
    features = np.c_[rng.normal(size=(500, 30)), np.ones(500)]
    signs = np.where(rng.logistic(size=500) < features[:, :3] @ [2, -2, 1.5] + 0.2, 1, -1)
    lam = np.r_[np.full(30, 5.0), 0]
    result = minimize(Logistic(features, signs > 0), lam, np.zeros(31), step_rule=step_rule, tol=1e-8)
    assert np.flatnonzero(result.x).tolist() == [0, 1, 2, 30]
    kept = signs[:, None] * features[:, [0, 1, 2, 30]]
    peer = scipy.optimize.minimize(lambda x: np.logaddexp(0, -kept @ x).sum(), np.zeros(4))
    np.testing.assert_allclose(result.x[result.x != 0], peer.x, atol=1e-4)
    assert result.objective == pytest.approx(peer.fun + 15)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_users_function_of_any_shape_with_lam_for_each_coefficient(method):
    target, lam = np.array([[3, 0.5], [-0.5, -2]]), [[1, 1], [0.01, 9]]
    result = minimize(distance_to(target, lipschitz=1), lam, method=method, tol=1e-9)
    np.testing.assert_allclose(result.x, [[3, 0], [-0.5, 0]], atol=1e-7)


def test_a_users_function_may_overwrite_its_argument_and_reuse_its_result():
    kept = np.empty(150)

    def gradient(x):
        kept[:], x[:] = MATRIX.T @ (MATRIX @ x - DATA), np.nan
        return kept

    f = Function(lambda x: np.sum((MATRIX @ x - DATA) ** 2) / 2, gradient, shape=150, lipschitz=F.lipschitz)
    np.testing.assert_allclose(minimize(f, 0.5, tol=1e-8).x, FIT, rtol=1e-5)


@given(st.floats(-3, 3), st.floats(-2, 2), st.floats(0, 2), st.floats(0, 2))
def test_box_step_equals_a_search_over_a_grid(target, lower, width, lam):
    f = distance_to(np.array([target]), lipschitz=1)
    result = minimize(f, lam, [0.0], method="npiht", lower=lower, upper=lower + width, mu=1e-12)
    grid = np.r_[np.linspace(lower, lower + width, 2001), np.clip(0, lower, lower + width)]
    assert lower <= result.x[0] <= lower + width
    assert result.objective == pytest.approx(np.min((grid - target) ** 2 / 2 + lam * (grid != 0)), abs=1e-5)


@pytest.mark.parametrize("method", [method for method in SOLVERS if method != "vmepiht"])
def test_bounded_fit_equals_scipys(method):
    matrix = MATRIX[:, :8]
    result = minimize(LeastSquares(matrix, DATA), 0, method=method, lower=0, upper=2, tol=1e-9)
    np.testing.assert_allclose(result.x, scipy.optimize.lsq_linear(matrix, DATA, (0, 2), "bvls").x, atol=1e-6)


def test_diagonal_metric_copes_with_columns_of_unequal_scale():
    scales = np.geomspace(1, 1e-3, 5)
    f = LeastSquares(MATRIX[:, :5] * scales, DATA)
    assert np.linalg.eigvalsh(np.diag(f.diagonal_bound()) - f.matrix.T @ f.matrix).min() >= 0
    for options in ({}, {"relaxation": 0.7}, {"metric": 200 * scales**2}):
        result = minimize(f, 0, method="vmfb", tol=1e-9, max_iterations=80, **options)
        np.testing.assert_allclose(result.x * scales, FIT[:5], rtol=1e-4)


@given(st.integers(1, 80), st.integers(1, 80), st.integers(0, 99), st.sampled_from([np.array, aslinearoperator]))
def test_lipschitz_is_a_tight_upper_bound(rows, columns, seed, form):
    matrix = np.random.default_rng(seed).normal(size=(rows, columns))
    assert 1 <= LeastSquares(form(matrix), np.ones(rows)).lipschitz / np.linalg.norm(matrix, 2) ** 2 < 1.06


def test_lipschitz_holds_where_a_power_iteration_falls_short():
    matrix = scipy.sparse.diags_array(np.r_[np.linspace(0, 0.97, 20_000), 1] ** 0.5)
    assert 1 <= LeastSquares(matrix, np.ones(20_001)).lipschitz < 1.06


@pytest.mark.parametrize("method", SOLVERS)
def test_degenerate_problems_give_zero(method):
    for f, lam in [(LeastSquares(0 * MATRIX, DATA), 1), (LeastSquares(MATRIX, 0 * DATA), 0), (F, 1e12)]:
        result = minimize(f, lam, method=method, tol=0, max_iterations=3)
        assert not result.x.any()


def test_one_problem_serves_several_threads_and_arguments_stay_as_they_were():
    start = MATRIX.T @ DATA / 60
    kept, methods = start.copy(), [*SOLVERS] * 2

    def solve(method):
        return minimize(F, 2.0, start, method=method, max_iterations=20).x

    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_array_equal(list(threads.map(solve, methods)), list(map(solve, methods)))
    np.testing.assert_array_equal(start, kept)
    with pytest.raises(ValueError, match="read-only"):
        next(iterate(F, 2.0, start)).x[0] = 1


def test_too_small_a_lipschitz_bound_does_not_pass_unnoticed():
    f = LeastSquares(MATRIX, DATA, lipschitz=F.lipschitz / 10)
    with pytest.warns(ctl0.DataWarning, match="upper bound"):
        minimize(f, 0.5, np.zeros(150), method="piht", max_iterations=5)
    with pytest.raises(FloatingPointError, match="Lipschitz"):
        minimize(f, 0.5, np.zeros(150), method="piht")


@pytest.mark.parametrize("method", SOLVERS)
def test_a_nan_gradient_is_not_thresholded_to_zero(method):
    f = Function(lambda x: 0.0, lambda x: x * np.nan, shape=3, lipschitz=1)
    with pytest.raises(FloatingPointError):
        minimize(f, 1, method=method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: minimize(F, -1), "lam must be at least 0"),
        (lambda: minimize(F, np.nan), "lam must be finite"),
        (lambda: minimize(F, [1, 2]), "lam must have shape"),
        (lambda: minimize(F, 1, np.ones(3)), "start must have shape"),
        (lambda: minimize(F, 1, method="fista"), "method must be one of"),
        (lambda: minimize(F, 1, lower=0), "npiht"),
        (lambda: minimize(F, 1, method="piht", lower=1, upper=0), "lower ≤ upper"),
        (lambda: minimize(F, 1, method="piht", memory=3), "piht has no parameter 'memory'"),
        (lambda: minimize(F, 1, memory=0), "memory"),
        (lambda: minimize(F, 1, mu=0), "mu"),
        (lambda: minimize(F, 1, step_rule="armijo"), "step_rule"),
        (lambda: minimize(F, 1, method="ifb", beta=0.5), "beta must be less than 0.5"),
        (lambda: minimize(F, 1, method="vmfb", metric=np.zeros(150)), "metric must be positive"),
        (lambda: minimize(F, 1, method="vmfb", relaxation=2), "relaxation"),
        (lambda: minimize(np.sum, 1), "f must be"),
        (lambda: LeastSquares(MATRIX, DATA[1:]), "data must have shape"),
        (lambda: LeastSquares(MATRIX, DATA * np.inf), "data must be finite"),
        (lambda: LeastSquares(scipy.sparse.csr_array([[np.nan]]), [1]), "matrix must be finite"),
        (lambda: LeastSquares(MATRIX * 1j, DATA), "real"),
        (lambda: LeastSquares([[]], []), "empty"),
        (lambda: LeastSquares(DATA, DATA), "rows and columns"),
        (lambda: Logistic(MATRIX, DATA), "labels must be"),
        (lambda: distance_to(DATA, lipschitz=0), "lipschitz"),
        (lambda: minimize(Function(np.sum, np.sum, shape=3, lipschitz=1), 1), r"gradient\(x\) must have shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
