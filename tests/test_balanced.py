import itertools
import tracemalloc

import numpy as np
import pytest

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.operators.norm import norm_squared_bound
from ctl0.optimize import Run
from ctl0.priors.interface import Bounds
from ctl0.solvers.balanced import SOLVERS, balanced_states


def scan(size, views, bins):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=bins, image_size=size)
    projector, truth = ctl0.Projector(geometry, model="siddon"), ctl0.shepp_logan(size)
    sinogram = ctl0.add_gaussian_noise(projector.forward(truth), 0.01, seed=0)
    return (
        projector,
        sinogram,
        ctl0.reconstruct(sinogram, geometry, method="fbp", filter="hann", dtype=sinogram.dtype).image,
        truth,
    )


@pytest.fixture(scope="module")
def small():
    return scan(18, 9, 27)[:3]


@pytest.fixture(scope="module")
def paper():
    projector, sinogram, start, truth = scan(128, 50, 185)
    return (projector, ctl0.Framelet((128, 128)), sinogram, start, 0.0025), truth


NONNEGATIVE = Bounds(np.ones((128, 128), bool), np.dtype(np.float32), lowest=0.0)
FRAME = ctl0.Framelet((18, 18), 2)
WIDENED = {
    "shrinkage": 0.002,
    "grouped": True,
    "band_weights": np.r_[9, np.linspace(0.5, 1.5, 16)],
    "ray_weights": np.random.default_rng(0).integers(3, size=(9, 27)),
    "nonnegative": True,
    "mask": np.hypot(*np.mgrid[-8.5:9, -8.5:9]) < 9,
    "upper": 0.5,
    "kappa": 0.6,
}


def in_float64(method, projector, sinogram, start, threshold, options):
    options = dict(options)
    lowest, highest = 0 if options.pop("nonnegative", False) else -np.inf, options.pop("upper", np.inf)
    options["bounds"] = Bounds(options.pop("mask", np.ones(start.shape, bool)), start.dtype, lowest, highest)
    return balanced_states(method, projector, FRAME, sinogram, start, threshold, dtype=float, **options)


def objective(projector, sinogram, x, threshold, options):
    """H by its definition."""
    weights, u = options.get("ray_weights", np.ones(sinogram.shape)), FRAME.adjoint(x)
    norm = norm_squared_bound(projector, weights)
    rho = 0.1 * norm if options.keys() & {"nonnegative", "mask", "upper"} else 0
    allowed = (np.maximum(u, 0) if "nonnegative" in options else u) * options.get("mask", 1)
    allowed = np.minimum(allowed, options.get("upper", np.inf))
    smooth = np.sum(weights * (projector.forward(u) - sinogram) ** 2) + rho * np.sum((u - allowed) ** 2)
    smooth += options.get("kappa", 1) * (norm + rho) * np.sum((x - FRAME.forward(u)) ** 2)
    members = 8 if "grouped" in options else 1
    norms = np.linalg.norm(x[1:].reshape(-1, members, 18 * 18), axis=1)
    factors = np.mean(options.get("band_weights", np.ones(17))[1:].reshape(-1, members, 1) ** 2, axis=1) ** 0.5
    penalty = (factors * threshold) ** 2 / 2 * (norms > 0) + factors * options.get("shrinkage", 0) * norms
    return smooth / 2 + (norm + rho) * penalty.sum(), allowed


@pytest.mark.parametrize("names", [[], *([name] for name in WIDENED), list(WIDENED)], ids="+".join)
def test_vmepiht_descends_on_the_stated_objective_to_a_stationary_point(small, names):
    projector, sinogram, start = small
    options = {name: WIDENED[name] for name in names}
    states, to_image = in_float64("vmepiht", projector, sinogram, start, 0.04, options)
    result = Run(states).until(tol=1e-7)
    value, image = objective(projector, sinogram, result.x, 0.04, options)
    assert result.stop_reason == "converged"
    assert result.objective == pytest.approx(value, rel=1e-10)
    assert np.diff(result.history.objective).max() <= 1e-12 * value
    np.testing.assert_allclose(to_image(result), image, atol=1e-14)
    along = 1e-5 * np.random.default_rng(0).normal(size=result.x.shape) * (result.x != 0)
    for moved in (result.x + along, result.x - along):
        assert objective(projector, sinogram, moved, 0.04, options)[0] > value


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("options", [{}, WIDENED], ids=["paper", "widened"])
def test_every_solver_reports_the_stated_objective(small, method, options):
    projector, sinogram, start = small
    states, _ = in_float64(method, projector, sinogram, start, 0.04, options)
    result = Run(states).until(tol=0, max_iterations=25)
    assert result.objective == pytest.approx(objective(projector, sinogram, result.x, 0.04, options)[0], rel=1e-10)
    assert result.objective < 0.8 * result.history.objective[0]


def test_solvers_agree_where_the_model_is_convex(small):
    projector, sinogram, start = small
    results = [
        Run(in_float64(method, projector, sinogram, start, 0, WIDENED)[0]).until(tol=1e-6)
        for method in ("vmepiht", "nmapg")
    ]
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-6)
    assert results[0].iterations < results[1].iterations


def test_a_ray_of_weight_zero_has_no_effect(small):
    projector, sinogram, start = small
    weights, images = WIDENED["ray_weights"], []
    for data in (sinogram, np.where(weights, sinogram, 1e3)):
        states, to_image = balanced_states("vmepiht", projector, FRAME, data, start, 0.04, ray_weights=weights)
        images.append(to_image(Run(states).until(max_iterations=10)))
    np.testing.assert_array_equal(*images)


def test_wavelets_serve_as_the_frame(small):
    projector, sinogram, start = small
    frame = ctl0.Wavelet((18, 18), "haar", levels=2)
    states, to_image = balanced_states("vmepiht", projector, frame, sinogram, start, 0.05, grouped=True)
    result = Run(states).until()
    assert np.diff(result.history.objective).max() < 1e-6 * result.objective
    assert 25 < np.count_nonzero(result.x) < 300
    misfits = [np.linalg.norm(projector.forward(image) - sinogram) for image in (to_image(result), start)]
    assert misfits[0] < misfits[1] / 2


@pytest.mark.parametrize("method", SOLVERS)
def test_an_empty_scan_gives_an_empty_image(small, method):
    projector, sinogram, start = small
    states, to_image = in_float64(method, projector, 0 * sinogram, 0 * start, 0.04, WIDENED)
    assert not to_image(Run(states).until(tol=0, max_iterations=3)).any()


def test_vmepiht_reaches_the_papers_psnr_and_needs_the_fewest_iterations(paper):
    problem, truth = paper
    states, to_image = balanced_states("vmepiht", *problem)
    result = Run(states).until(tol=1e-6, max_iterations=250)
    assert (result.stop_reason, result.x.dtype) == ("converged", np.float32)
    assert ctl0.psnr(to_image(result), truth) >= 32.18
    assert np.diff(result.history.objective).max() < 5e-7 * result.objective
    # niAPG is the closest rival, and the loosest tolerance the closest row.
    budget = int(np.argmax(result.history.change < 5e-5)) + 1
    rival = Run(balanced_states("niapg", *problem)[0]).until(tol=5e-5, max_iterations=budget)
    assert rival.stop_reason == "max_iterations"


@pytest.mark.parametrize("options", [{}, {"grouped": True, "shrinkage": 2e-4, "bounds": NONNEGATIVE}], ids=len)
def test_result_is_the_same_for_any_number_of_threads(paper, options):
    results = []
    for threads in (1, 3):
        with limit_threads(threads):
            results.append(Run(balanced_states("vmepiht", *paper[0], **options)[0]).until(max_iterations=6))
    np.testing.assert_array_equal(results[0].x, results[1].x)
    np.testing.assert_array_equal(results[0].history.objective, results[1].history.objective)


def test_vmepiht_holds_few_vectors_and_allocates_none_in_its_loop(paper):
    size = next(balanced_states("vmepiht", *paper[0])[0]).x.nbytes
    Run(balanced_states("vmepiht", *paper[0])[0]).until(max_iterations=2)  # compile first
    tracemalloc.start()
    try:
        states, _ = balanced_states("vmepiht", *paper[0])
        sum(1 for _ in itertools.islice(states, 6))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        sum(1 for _ in itertools.islice(states, 6))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert held < 8 * size
    assert peak - held < size / 2


@pytest.mark.parametrize(
    "mistake",
    [
        {"method": "admm"},
        {"frame": ctl0.Framelet((8, 8))},
        {"sinogram": np.ones((27, 9))},
        {"start_image": np.full((18, 18), np.nan)},
        {"threshold": -1},
        {"threshold": [1, 2]},
        {"shrinkage": np.inf},
        {"ray_weights": -np.ones((9, 27))},
        {"kappa": 0},
        {"dtype": int},
    ],
    ids=lambda mistake: next(iter(mistake)),
)
def test_mistakes_are_named(small, mistake):
    arguments = dict(zip(("projector", "sinogram", "start_image"), small, strict=True))
    with pytest.raises(ValueError, match=next(iter(mistake))):
        balanced_states(**arguments | {"method": "piht", "frame": FRAME, "threshold": 0.1} | mistake)
