"""The paper's lemmas and theorems, and its formulas written out again in plain NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctl0.optimize import LeastSquares, Logistic, Run, iterate, minimize
from ctl0.optimize.minimizing import SOLVERS

seeds = st.integers(0, 10_000)
VARIANTS = [{}, {"memory": 2}, {"memory": None}, {"freeze_after": 3}, {"step_rule": "dong"}]
MONOTONE = [*VARIANTS, *({"method": method} for method in ("piht", "mapg", "npiht", "vmfb"))]


def least_squares(seed, rows=30, columns=50):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, columns)) / rows**0.5
    data = matrix[:, :4] @ [3, -2, 1.5, 2] + 0.05 * rng.normal(size=rows)
    return LeastSquares(matrix, data), matrix.T @ data


def logistic(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(80, 12))
    labels = rng.logistic(size=80) < matrix[:, :3] @ [2, -2, 1]
    return Logistic(matrix, labels, ridge=0.1), rng.normal(size=12)


def first_states(count, *arguments, **options):
    return list(itertools.islice(iterate(*arguments, **options), count))


def gradient(f, x):
    return f.matrix.T @ (f.matrix @ x - f.data)


def objective(f, lam, x):
    return np.sum((f.matrix @ x - f.data) ** 2) / 2 + lam * np.count_nonzero(x)


def hard(z, lam, step):
    return np.where(np.abs(z) > np.sqrt(2 * lam * step), z, 0)


@given(seed=seeds, options=st.sampled_from(MONOTONE), make=st.sampled_from([least_squares, logistic]))
def test_objective_never_rises(seed, options, make):
    f, start = make(seed)
    values = [state.objective for state in first_states(40, f, 0.1, start, **options)]
    assert np.diff(values).max() <= 1e-13 * values[0]
    assert values[-1] < values[0]


@pytest.mark.parametrize("options", [*VARIANTS, *({"method": method} for method in SOLVERS)], ids=str)
def test_support_settles_and_the_limit_is_a_fixed_point(options):
    (f, start), lam = least_squares(1), 0.1
    states = iterate(f, lam, start, **options)
    first, result = next(states), Run(states).until(tol=1e-11)
    assert result.stop_reason == "converged"
    assert np.count_nonzero(first.x) > np.count_nonzero(result.x)
    assert all(np.array_equal(state.x != 0, result.x != 0) for state in itertools.islice(states, 50))
    step = (0.9 if options.get("method") == "ifb" else 1) / (f.lipschitz + 1e-6)
    np.testing.assert_allclose(hard(result.x - step * gradient(f, result.x), lam, step), result.x, atol=1e-9)
    assert result.objective == pytest.approx(objective(f, lam, result.x))


@given(seed=seeds, method=st.sampled_from(list(SOLVERS)))
def test_result_is_one_of_the_local_minimisers_found_by_brute_force(seed, method):
    (f, start), lam = least_squares(seed, rows=20, columns=6), 0.05
    minimisers = np.zeros((2**6, 6))
    for x, support in zip(minimisers, map(np.array, itertools.product([False, True], repeat=6)), strict=True):
        x[support] = np.linalg.lstsq(f.matrix[:, support], f.data)[0]
    result = minimize(f, lam, start, method=method, tol=1e-9)
    assert np.abs(minimisers - result.x).max(axis=1).min() < 1e-6
    nearby = result.x + 1e-3 * np.random.default_rng(seed).normal(size=(20, 6)) * (result.x != 0)
    assert all(objective(f, lam, x) > result.objective for x in [*nearby, *(result.x + 1e-3 * np.eye(6))])
    assert minimize(f, lam).objective == pytest.approx(min(objective(f, lam, x) for x in minimisers))


def errors_on_a_fixed_support(count, **options):
    """‖x_k − x*‖²_Q, with λ = 0 on ten columns and too large a λ on the rest."""
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(25, 15)) * np.geomspace(1, 0.1, 15)
    f, lam = LeastSquares(matrix, rng.normal(size=25)), np.r_[np.zeros(10), np.full(5, 1e3)]
    limit = np.linalg.lstsq(matrix[:, :10], f.data)[0]
    states = first_states(count, f, lam, np.zeros(15), **options)
    errors = np.array([np.sum((matrix[:, :10] @ (state.x[:10] - limit)) ** 2) for state in states])
    return errors[errors > 1e-24], 1 - np.linalg.svd(matrix[:, :10])[1][-1] ** 2 / f.lipschitz


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_convergence_on_a_fixed_support_is_linear_or_better(options):
    errors, contraction = errors_on_a_fixed_support(40, **options)
    assert len(errors) > 5
    assert np.all(errors[1:] / errors[:-1] <= contraction**2)


def test_bfgs_converges_far_faster_than_piht():
    assert len(errors_on_a_fixed_support(300, method="piht")[0]) == 300
    assert len(errors_on_a_fixed_support(60)[0]) < 40
    errors = errors_on_a_fixed_support(60, memory=None)[0]
    assert len(errors) < 20
    assert errors[-1] / errors[-3] < 1e-3 * errors[2] / errors[0]


def bfgs_matrix(pairs):
    size = len(pairs[0][0])
    matrix = np.eye(size) * np.linalg.norm([s for s, _ in pairs]) / np.linalg.norm([y for _, y in pairs])
    for s, y in pairs:
        v = np.eye(size) - np.outer(y, s) / (s @ y)
        matrix = v.T @ matrix @ v + np.outer(s, s) / (s @ y)
    return matrix


@pytest.mark.parametrize(
    "options", [{"memory": 2}, {"memory": 6}, {"memory": 6, "freeze_after": 2}, {"memory": 2, "step_rule": "dong"}]
)
def test_vmepiht_follows_the_papers_formula(options):
    (f, start), lam = least_squares(2), 0.02
    step, y, points, before = 1 / (f.lipschitz + 1e-6), start, [], start
    for k, state in enumerate(first_states(8, f, lam, start, **options), 1):
        x = hard(y - step * gradient(f, y), lam, step)
        np.testing.assert_allclose(state.x, x, atol=1e-6)
        assert state.change == pytest.approx(np.linalg.norm(x - y) / max(1, np.linalg.norm(before)), rel=1e-3)
        if k <= options.get("freeze_after", k):
            points += [y, x]
        pairs = [(s, f.matrix.T @ (f.matrix @ s)) for s in np.diff(points, axis=0)[-options["memory"] :]]
        g = gradient(f, x) * (x != 0)
        d = -bfgs_matrix(pairs) @ g * (x != 0)
        alpha = -(g @ d) / np.sum((f.matrix @ d) ** 2)
        if "step_rule" in options:
            alpha = 2 * (g @ g) / (f.lipschitz * -(g @ d))
            while gradient(f, x + alpha * d) @ d > 1e-4 * (g @ d):
                alpha /= 2
        y, before = x + alpha * d, x


@pytest.mark.parametrize("method", ["piht", "ifb", "mapg", "nmapg", "niapg", "npiht"])
def test_rivals_follow_the_papers_formulas(method):
    (f, start), lam = least_squares(4, rows=40), 0.05
    step, values = 1 / (f.lipschitz + 1e-6), [objective(f, lam, start)]
    x = z = before = start
    t_before, t, q, c = 0, 1, 1, values[0]

    def descend(a):
        return hard(a - step * gradient(f, a), lam, step)

    for k, state in enumerate(first_states(45, f, lam, start, method=method), 1):
        if method == "piht":
            a, new = x, descend(x)
        elif method == "ifb":
            a = x + 0.05 * (x - before)
            new = hard(a - 0.9 * step * gradient(f, x), lam, 0.9 * step)
        elif method == "niapg":
            y = x + (k - 1) / k * (x - before)
            a = y if objective(f, lam, y) <= max(values[-3:]) else x
            new = descend(a)
        elif method == "npiht":
            y = x + np.abs(np.sign(x)) * 0.9999 * (x - before)
            a = x if (y - x) @ gradient(f, y) > 0 else y
            new = descend(a)
        else:
            y = x + t_before / t * (z - x) + (t_before - 1) / t * (x - before)
            z, t_before, t = descend(y), t, (np.sqrt(1 + 4 * t**2) + 1) / 2
            enough = method == "nmapg" and objective(f, lam, z) <= c - 1e-4 * np.sum((z - y) ** 2)
            a = y if enough or objective(f, lam, z) <= objective(f, lam, descend(x)) else x
            new = descend(a)
        np.testing.assert_allclose(state.x, new, atol=1e-9)
        assert state.change == pytest.approx(np.linalg.norm(new - a) / max(1, np.linalg.norm(x)), abs=1e-9)
        before, x = x, new
        values.append(objective(f, lam, x))
        q, c = 0.1 * q + 1, (0.1 * q * c + values[-1]) / (0.1 * q + 1)
        assert state.objective == pytest.approx(values[-1])
