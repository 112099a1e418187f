"""CGLS and l1 against independent solvers, and the settings that let the paper's own parameters be studied."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse.linalg import lsqr

import ctl0
from ctl0.cli import main
from ctl0.pipeline.checking import storable

GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(20) * 9, bins=40)
TRUTH = ctl0.phantom("shaded", 40, supersample=4)
SINOGRAM = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", GEOMETRY, supersample=3), 0.01)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, SINOGRAM.shape)
PLAIN = {"nonnegative": False, "support": False, "outliers": False, "dtype": "float64", "ray_model": "joseph"}
GIVEN = {"lam": 1, "supersample": 1, "ray_model": "joseph", "outliers": False}


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["even", "weighted"])
@pytest.mark.parametrize("initial", [None, 0.5 * TRUTH], ids=["zero", "initial"])
def test_cgls_is_lsqr_iterate_for_iterate(weights, initial):
    images = []
    options = PLAIN | {"ray_weights": weights, "initial": initial, "max_iterations": 8}
    ctl0.reconstruct(SINOGRAM, GEOMETRY, method="cgls", callback=lambda _, it: images.append(it.image), **options)
    root = np.ones(SINOGRAM.size) if weights is None else np.sqrt(weights).ravel()
    A, b = ctl0.Projector(GEOMETRY).matrix() * root[:, None], root * SINOGRAM.ravel()
    assert len(images) == 8
    for count, image in enumerate(images, 1):
        theirs = lsqr(A, b, atol=0, btol=0, iter_lim=count, x0=None if initial is None else initial.ravel())[0]
        np.testing.assert_allclose(image.ravel(), theirs, atol=1e-6)


def test_cgls_stops_before_it_fits_the_noise():
    chosen = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="cgls")
    scores = []
    longer = chosen.settings | {"max_iterations": 80}
    ctl0.reconstruct(
        SINOGRAM, GEOMETRY, callback=lambda _, it: scores.append(ctl0.psnr(it.image, TRUTH)), **longer
    )
    assert scores[-1] + 2 < ctl0.psnr(chosen.image, TRUTH) > max(scores) - 1


def test_l1_reaches_the_objective_of_lbfgsb_on_the_split_problem():
    side, lam, noise, kappa = 8, 0.5, 0.1, 30.0
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(6) * 30, bins=12, image_size=side)
    b = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", geometry), 0.02)
    options = PLAIN | {"lam": lam, "scale": 1, "noise": noise, "kappa": kappa, "supersample": 1}
    result = ctl0.reconstruct(b, geometry, method="l1", **options)

    frame, A = ctl0.Framelet((side, side), 1), ctl0.Projector(geometry).matrix().toarray()
    W = np.stack([frame.forward(unit.reshape(side, side)).ravel() for unit in np.eye(side**2)], axis=1)
    # The weight, as docs/models.md gives it.
    disc = (side / 3 + 0.5 - np.hypot(*np.mgrid[:side, :side] - side / 2)).clip(0, 1)
    edge_cost = np.abs(frame.forward(disc)[1:]).sum() / (2 * np.pi * side / 3)
    nu = np.repeat([0] + 8 * [1.5 * lam * 0.85 * noise * np.sqrt(6) / edge_cost], side**2)

    def objective(parts):
        plus, minus = parts.reshape(2, -1)
        x = plus - minus
        residual, balance = A @ (W.T @ x) - b.ravel(), x - W @ (W.T @ x)
        gradient = W @ (A.T @ residual) + kappa * balance
        value = (residual @ residual + kappa * balance @ balance) / 2 + nu @ (plus + minus)
        return value, np.concatenate([nu + gradient, nu - gradient])

    start, tight = np.zeros(2 * len(W)), {"ftol": 1e-13, "gtol": 1e-9}
    theirs = minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(start), options=tight
    )
    assert result.stop_reason == "converged"
    assert result.history.objective[-1] == pytest.approx(theirs.fun, rel=1e-5)
    np.testing.assert_allclose(result.image.ravel(), W.T @ np.subtract(*theirs.x.reshape(2, -1)), atol=3e-3)


@pytest.mark.parametrize(("frame", "levels", "least"), [("haar", 1, 30), ("cubic", 1, 31.5), ("db4", 4, 23)])
def test_each_frame_has_a_default_lam_that_suits_the_papers_scan(frame, levels, least):
    """At lam=1 they reach 24.7, 30.6 and 18.3 dB."""
    table = ctl0.compare("vmepiht", frame=frame, levels=levels, tol=5e-5, max_iterations=150)
    assert table.to_frame().psnr[0] > least


def test_the_papers_model_without_its_penalty_says_so():
    with pytest.warns(ctl0.DataWarning, match="no penalty at all.*method='l1'"):
        ctl0.reconstruct(SINOGRAM, GEOMETRY, model="paper", l0=0, max_iterations=2)


@pytest.mark.parametrize(("kappa", "memory"), [(200.0, 2), (3000.0, 6)])
def test_kappa_memory_and_initial_are_those_of_the_public_model(kappa, memory):
    A, W = ctl0.Projector(GEOMETRY), ctl0.Framelet((40, 40), 1)
    options = PLAIN | {"model": "paper", "levels": 1, "scale": 1, "max_iterations": 12}
    result = ctl0.reconstruct(SINOGRAM, GEOMETRY, initial=TRUTH, kappa=kappa, memory=memory, **options)
    lam = np.zeros(W.output_shape)
    lam[1:] = ctl0.BalancedModel(A, W, SINOGRAM).lipschitz * 0.0034**2 / 2  # whatever κ is
    f = ctl0.BalancedModel(A, W, SINOGRAM, kappa)
    expected = ctl0.optimize.minimize(f, lam, W.forward(TRUTH), memory=memory, max_iterations=12)
    np.testing.assert_allclose(result.history.objective, expected.history.objective, rtol=1e-6)


@pytest.mark.parametrize("method", ["steered", "tv", "vmepiht", "l1", "sirt", "cgls"])
def test_every_method_starts_from_the_initial_image(method):
    options = GIVEN | {"method": method, "max_iterations": 1, "edge": 0.03, "window": 1, "blur": 0}
    wrong, started = (ctl0.reconstruct(SINOGRAM, GEOMETRY, initial=each, **options) for each in (TRUTH.T, TRUTH))
    assert ctl0.psnr(started.image, TRUTH) > ctl0.psnr(wrong.image, TRUTH) + 1
    np.testing.assert_array_equal(ctl0.reconstruct(SINOGRAM, GEOMETRY, **started.settings).image, started.image)


@pytest.mark.filterwarnings("ignore:the image fits the data")
def test_the_initial_image_keeps_its_place_on_a_wider_grid_in_a_region_and_in_a_stack():
    stack, small = np.stack([SINOGRAM] * 3, axis=1), GEOMETRY.replace(image_size=20)
    initial = np.random.default_rng(0).uniform(0, 1, (3, 20, 20))
    # With so large a κ, a step is too short to move the image.
    options = GIVEN | {"method": "l1", "kappa": 1e12, "max_iterations": 1, "roi": np.s_[1:, 3:9, 5:]}
    result = ctl0.reconstruct(stack, small, initial=initial, **options)
    np.testing.assert_allclose(result.image, initial[1:, 3:9, 5:], atol=1e-4)


def test_the_search_does_not_see_the_initial_image():
    plain, started = (ctl0.reconstruct(SINOGRAM, GEOMETRY, method="cgls", initial=each) for each in (None, TRUTH))
    assert started.settings["max_iterations"] == plain.settings["max_iterations"]


def test_mistakes_in_the_initial_image_are_named():
    stored = json.dumps(storable(ctl0.reconstruct(SINOGRAM, GEOMETRY, method="cgls", initial=TRUTH).settings))
    for initial, message in [
        (TRUTH[1:], r"initial must have the whole image's shape, \(40, 40\); got \(39, 40\)"),
        (TRUTH * np.nan, "initial must be finite"),
        (json.loads(stored)["initial"], "pass it again"),
    ]:
        with pytest.raises(ValueError, match=message):
            ctl0.reconstruct(SINOGRAM, GEOMETRY, initial=initial)


def test_the_command_line_takes_all_three(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", SINOGRAM)
    np.save("truth.npy", TRUTH)
    flags = "--arc 180 --center 19.5 --model paper --initial truth.npy --kappa 200 --memory 6 --max-iterations 5"
    with pytest.raises(SystemExit, match="0"):
        main(["reconstruct", "scan.npy", "-o", "a.npy", *flags.split()])
    options = {"model": "paper", "initial": TRUTH, "kappa": 200, "memory": 6, "max_iterations": 5}
    expected = ctl0.reconstruct(ctl0.load("scan.npy", arc_deg=180, center=19.5), **options)
    np.testing.assert_allclose(np.load("a.npy"), expected.image, atol=1e-5)
