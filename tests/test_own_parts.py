"""A user's own denoiser, bounds, mask and matrix."""

import functools
import json
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds
from skimage.restoration import denoise_tv_chambolle

import ctl0
from ctl0.cli import main
from ctl0.pipeline.methods import METHODS
from ctl0.solvers import masks

SIZE = 40
GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(20) * 9, bins=SIZE)
TRUTH = ctl0.phantom("shaded", SIZE, supersample=4)
SINOGRAM = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", GEOMETRY, supersample=3), 0.01)
STACK = np.stack([SINOGRAM] * 6, axis=1)
INSIDE = TRUTH > 0
ITERATIVE = [name for name in METHODS if name != "fbp"]


def smooth(image, strength):
    return ndimage.gaussian_filter(image, 4 * strength)


def options_of(method):
    return {"prior": smooth} if method == "denoiser" else {"method": method}


def test_scikit_images_total_variation_comes_near_ours():
    ours = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="tv", supersample=1)
    theirs = ctl0.reconstruct(SINOGRAM, GEOMETRY, prior=denoise_tv_chambolle)
    assert ctl0.psnr(theirs.image, TRUTH) > ctl0.psnr(ours.image, TRUTH) - 1.5
    np.testing.assert_array_equal(ctl0.reconstruct(SINOGRAM, GEOMETRY, **theirs.settings).image, theirs.image)


def test_a_denoiser_works_in_the_images_unit():
    def run(factor):
        calls = []

        def record(image, strength):
            calls.append((image.mean(), strength))
            return image / (1 + strength / factor)

        ctl0.reconstruct(factor * SINOGRAM, GEOMETRY, prior=record, lam=1, max_iterations=3)
        return np.array(calls)

    assert run(1)[0, 0] == pytest.approx(TRUTH.mean(), rel=0.1)
    np.testing.assert_allclose(run(1e-3), 1e-3 * run(1), rtol=1e-3)


def test_a_filter_under_which_the_iterates_drift_is_stopped_in_time():
    image = ctl0.reconstruct(SINOGRAM, GEOMETRY, prior=lambda image, _: ndimage.median_filter(image, 3)).image
    assert ctl0.psnr(image, TRUTH) > ctl0.psnr(ctl0.reconstruct(SINOGRAM, GEOMETRY, method="fbp").image, TRUTH)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": lambda image, strength: 1 / 0}, ValueError, "prior .* raised ZeroDivisionError"),
        ({"prior": lambda image: image}, ValueError, r"called as denoise\(image, strength\)"),
        ({"prior": lambda image, strength: image * np.nan}, ValueError, "prior .* must be finite"),
        ({"prior": lambda image, strength: image[1:]}, ValueError, r"prior .* shape \(40, 40\), got \(39, 40\)"),
        ({"prior": lambda image, strength: None}, TypeError, "prior .* got NoneType"),
        ({"prior": 3}, TypeError, "prior must be a function"),
        ({"prior": "no_such:thing"}, ValueError, "cannot be imported"),
        ({"prior": smooth, "method": "tv"}, ValueError, "no use for prior="),
        ({"method": "denoiser"}, ValueError, "needs prior="),
        ({"upper": 0}, ValueError, "upper must be greater than 0"),
        ({"mask": INSIDE[1:]}, ValueError, r"mask must have the image's shape, \(40, 40\); got \(39, 40\)"),
        ({"mask": 0 * INSIDE}, ValueError, "False everywhere"),
        ({"mask": INSIDE[0]}, ValueError, "axes"),
        ({"mask": masks.pack("mask", INSIDE)[:-9]}, ValueError, "cut off"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ctl0.reconstruct(SINOGRAM, GEOMETRY, **options)


@pytest.mark.parametrize("options", [*map(options_of, ITERATIVE), {"model": "paper"}], ids=[*ITERATIVE, "paper"])
def test_every_iterative_method_keeps_to_the_bound_and_the_mask(options):
    options = options | {"lam": 1, "window": 1, "blur": 0.4, "max_iterations": 30}
    options |= {"supersample": 1, "ray_model": "joseph"}
    free = ctl0.reconstruct(SINOGRAM, GEOMETRY, **options).image
    image = ctl0.reconstruct(SINOGRAM, GEOMETRY, upper=0.6, mask=INSIDE, **options).image
    assert free.max() > 0.7 and free[~INSIDE].any()
    assert 0.55 < float(image.max()) <= 0.6 and not image[~INSIDE].any()


def test_true_bounds_help_from_few_views():
    """Clipping afterwards gains far less, so the bounds act inside the solver."""
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(6) * 15, bins=SIZE)
    truth = (TRUTH > 0.3).astype(float)
    sinogram, hull = ctl0.Projector(geometry).forward(truth), ndimage.binary_dilation(truth)
    free = ctl0.reconstruct(sinogram, geometry, method="tv").image
    bound = ctl0.reconstruct(sinogram, geometry, method="tv", upper=1, mask=hull).image
    assert ctl0.psnr(bound, truth) > ctl0.psnr(np.minimum(free, 1) * hull, truth) + 2


def test_a_mask_of_everything_changes_nothing_where_the_object_reaches_past_the_image():
    small = GEOMETRY.replace(image_size=20)
    plain = ctl0.reconstruct(SINOGRAM, small, method="tv")
    masked = ctl0.reconstruct(SINOGRAM, small, mask=np.ones((20, 20)), **plain.settings)
    np.testing.assert_array_equal(masked.image, plain.image)


@given(arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=9)).filter(np.any))
def test_a_mask_survives_as_text(mask):
    text = masks.pack("mask", mask)
    np.testing.assert_array_equal(masks.unpack(masks.pack("mask", json.loads(json.dumps(text)))), mask)


@given(st.floats(0.05, 0.8))
def test_rounding_never_crosses_the_bound(upper):
    options = {"method": "sirt", "max_iterations": 20, "scale": 0.7}
    assert float(ctl0.reconstruct(SINOGRAM, GEOMETRY, upper=upper, **options).image.max()) <= upper


def test_a_file_run_takes_a_mask_for_each_row_and_a_denoiser_and_stores_both(tmp_path):
    mask = np.stack([INSIDE & (np.arange(SIZE) != 15 + row) for row in range(6)])
    np.save(tmp_path / "scan.npy", STACK)
    reading = {"arc_deg": 180, "center": 19.5}
    ctl0.reconstruct_file(tmp_path / "scan.npy", tmp_path / "a.h5", mask=mask, prior=smooth, **reading)
    with h5py.File(tmp_path / "a.h5") as file:
        volume, settings = file["image"][()], json.loads(file["image"].attrs["settings"])
    assert not volume[~mask].any() and (volume[mask] > 0).mean() > 0.9
    np.testing.assert_array_equal(
        ctl0.reconstruct(ctl0.load(tmp_path / "scan.npy", **reading), **settings).image, volume
    )


def test_the_command_line_takes_all_three(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", sys.path.copy())
    np.save("scan.npy", SINOGRAM)
    Image.fromarray(INSIDE).save("mask.png")
    (tmp_path / "mine.py").write_text("def shrink(image, strength):\n    return image / (1 + strength / 9)\n")
    flags = "--arc 180 --upper 0.5 --mask mask.png --prior mine:shrink --lam 1 --max-iterations 5"
    with pytest.raises(SystemExit, match="0"):
        main(["reconstruct", "scan.npy", "-o", "a.npy", *flags.split()])
    assert 0.49 < np.load("a.npy").max() <= 0.5 and not np.load("a.npy")[~INSIDE].any()


def test_compare_and_tune_take_a_denoiser():
    case = {"size": 24, "views": 12, "lam": 1, "max_iterations": 5}
    assert list(ctl0.compare(["fbp", "tv"], prior=smooth, **case).to_frame().method) == ["FBP", "TV", "smooth"]
    methods = [{"prior": smooth}, {"prior": functools.partial(denoise_tv_chambolle, eps=1e-2)}]
    assert list(ctl0.compare(methods, **case).to_frame().method) == ["smooth", "denoise_tv_chambolle"]

    tuner = ctl0.tune(SINOGRAM, GEOMETRY, prior=smooth, mask=INSIDE, lam=1, max_iterations=5)
    for method in ("denoiser", "tv", "denoiser"):
        tuner.controls["method"].value = method
        names = {"ctl0": ctl0, "sinogram": SINOGRAM, "geometry": GEOMETRY, "smooth": smooth}
        assert tuner.result.settings["method"] == method
        np.testing.assert_array_equal(eval(tuner.code, names).image, tuner.result.image)


PROJECTOR, FRAME = ctl0.Projector(GEOMETRY), ctl0.Framelet((SIZE, SIZE), levels=2)
MATRIX = PROJECTOR.matrix()


@pytest.mark.parametrize(
    "A", [PROJECTOR, MATRIX, MATRIX.toarray(), aslinearoperator(MATRIX)], ids=lambda A: type(A).__name__
)
@pytest.mark.parametrize("kappa", [None, 50.0])
def test_the_balanced_model_is_the_papers_objective(A, kappa):
    f, norm_squared = ctl0.BalancedModel(A, FRAME, SINOGRAM, kappa), svds(MATRIX, 1, random_state=0)[1][0] ** 2
    assert norm_squared <= f.lipschitz < 1.06 * norm_squared
    start, lam = FRAME.forward(ctl0.reconstruct(SINOGRAM, GEOMETRY, method="fbp").image), 0.02
    result = ctl0.optimize.minimize(f, lam, start=start, max_iterations=60)
    image = FRAME.adjoint(result.x)
    smooth_part = np.sum((MATRIX @ image.ravel() - SINOGRAM.ravel()) ** 2)
    smooth_part += (kappa or f.lipschitz) * np.sum((result.x - FRAME.forward(image)) ** 2)
    assert result.objective == pytest.approx(smooth_part / 2 + lam * np.count_nonzero(result.x), rel=1e-9)
    assert result.objective < 0.8 * result.history.objective[0]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"W": np.eye(3)}, TypeError, "W must be a Framelet"),
        ({"W": ctl0.Framelet((8, 8))}, ValueError, "W must be for A's images"),
        ({"sinogram": SINOGRAM.T}, ValueError, "sinogram must have A's shape"),
        ({"A": MATRIX.T}, ValueError, r"A must have shape \(800, 1600\)"),
        ({"A": LinearOperator(MATRIX.shape, MATRIX.dot)}, TypeError, "rmatvec"),
        ({"kappa": 0}, ValueError, "kappa must be greater than 0"),
    ],
)
def test_mistakes_in_the_balanced_model_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        ctl0.BalancedModel(**{"A": PROJECTOR, "W": FRAME, "sinogram": SINOGRAM} | changes)
