import json

import numpy as np
import pytest
from scipy.optimize import minimize
from skimage.transform import iradon

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.noise import noise_level
from ctl0.pipeline.methods import METHODS
from ctl0.pipeline.planner import plan
from ctl0.pipeline.runner import Runner
from ctl0.priors.interface import Bounds
from ctl0.priors.steering import SteeredVariation
from ctl0.scans.scan import measurement_of

SIZE = 48
TRUTH = ctl0.phantom("shaded", SIZE, supersample=4)


def parallel(views, arc=180, **options):
    return ctl0.ParallelBeam(angles_deg=np.arange(views) * arc / views, **{"bins": SIZE} | options)


def measure(geometry, noise=0.01, name="shaded"):
    return ctl0.add_gaussian_noise(ctl0.phantom_sinogram(name, geometry, supersample=3), noise, seed=0)


def fbp(sinogram, geometry):
    return ctl0.reconstruct(sinogram, geometry, method="fbp").image


GEOMETRY = parallel(24)
SINOGRAM = measure(GEOMETRY)


@pytest.fixture(scope="module")
def default():
    return ctl0.reconstruct(SINOGRAM, GEOMETRY)


def test_the_default_beats_total_variation_tuned_against_the_truth(default):
    settings = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="tv").settings
    images = [
        ctl0.reconstruct(SINOGRAM, GEOMETRY, **settings | {"lam": lam}).image for lam in np.geomspace(0.1, 3, 9)
    ]
    scores = [ctl0.psnr(image, TRUTH) for image in images]
    assert 0 < np.argmax(scores) < 8
    assert ctl0.psnr(default.image, TRUTH) > max(scores) + 0.25
    assert (default.stop_reason, default.image.dtype, len(default.history)) == (
        "converged",
        np.float32,
        default.iterations,
    )


def test_public_cases_beat_the_tuned_peers(quality_cases):
    peers, margins = json.loads((quality_cases / "peers.json").read_text()), []
    for name in "disc", "head_noisy":
        case = np.load(quality_cases / f"{name}.npz")
        sinogram, truth, size = case["sinogram"], case["truth"], len(case["truth"])
        geometry = ctl0.ParallelBeam(
            angles_deg=case["angles_deg"], bins=sinogram.shape[1], center=float(case["center"]), image_size=size
        )
        inside = np.hypot(*np.indices(truth.shape) - (size - 1) / 2) <= size / 2 - 1
        error = (ctl0.reconstruct(sinogram, geometry).image - truth)[inside]
        score = 10 * np.log10(np.ptp(truth[inside]) ** 2 / np.mean(error**2))
        margins.append(score - max(peers[name]["tv_tuned"], peers[name]["svmbir_tuned"]))
    assert np.mean(margins) >= 1.7
    assert min(margins) >= 0.5


def test_the_papers_problem_needs_no_tuning():
    truth, geometry = ctl0.shepp_logan(128), parallel(50, bins=185, image_size=128)
    sinogram = ctl0.add_gaussian_noise(ctl0.Projector(geometry, "siddon").forward(truth), 0.01, seed=3)
    assert ctl0.psnr(ctl0.reconstruct(sinogram, geometry).image, truth) > 39


@pytest.mark.parametrize("method", [name for name in METHODS if name != "denoiser"])
def test_every_method_beats_fbp_and_repeats_from_its_settings(method):
    result = ctl0.reconstruct(SINOGRAM, GEOMETRY, method=method)
    again = ctl0.reconstruct(SINOGRAM, GEOMETRY, **json.loads(json.dumps(result.settings)))
    np.testing.assert_array_equal(again.image, result.image)
    if method != "fbp":
        lead = {"sirt": 2, "cgls": 1}.get(method, 3)  # these two have no prior
        assert ctl0.psnr(result.image, TRUTH) > ctl0.psnr(fbp(SINOGRAM, GEOMETRY), TRUTH) + lead
        assert result.image.min() >= 0


@pytest.mark.parametrize("method", ["steered", "vmepiht", "sirt"])
@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_fan_beams(method, detector):
    geometry = ctl0.FanBeam(
        angles_deg=np.arange(0, 360, 12),
        bins=56,
        image_size=SIZE,
        source_to_axis=90,
        source_to_detector=150,
        detector=detector,
    )
    sinogram = measure(geometry)
    image = ctl0.reconstruct(sinogram, geometry, method=method, supersample=1, ray_model="joseph").image
    assert ctl0.psnr(image, TRUTH) > ctl0.psnr(fbp(sinogram, geometry), TRUTH) + (1 if method == "sirt" else 4)


def test_the_chosen_lam_alone_gives_the_same_image_and_a_larger_one_is_obeyed(default):
    lam = default.settings["lam"]
    np.testing.assert_array_equal(ctl0.reconstruct(SINOGRAM, GEOMETRY, lam=lam).image, default.image)
    smoother = ctl0.reconstruct(SINOGRAM, GEOMETRY, **default.settings | {"lam": 30 * lam}).image
    assert np.abs(np.diff(smoother)).sum() < 0.8 * np.abs(np.diff(default.image)).sum()


@pytest.mark.parametrize(("factor", "bin_size"), [(1e-12, 1), (1e6, 1), (1, 0.02)])
def test_units_change_nothing(default, factor, bin_size):
    result = ctl0.reconstruct(SINOGRAM * factor, parallel(24, bin_size=bin_size))
    assert result.settings["lam"] == pytest.approx(default.settings["lam"], rel=0.01)
    np.testing.assert_allclose(result.image * bin_size / factor, default.image, atol=3e-3)


def test_the_order_of_views_changes_nothing(default):
    order = np.random.default_rng(0).permutation(24)
    result = ctl0.reconstruct(SINOGRAM[order], GEOMETRY.select_views(order))
    assert result.settings == default.settings
    np.testing.assert_array_equal(result.image, default.image)


def test_threads_change_no_bit():
    geometry = parallel(40, bins=260)
    sinogram, results = measure(geometry), []
    for threads in (1, 3):
        with limit_threads(threads):
            results.append(
                ctl0.reconstruct(sinogram, geometry, lam=1, window=1, supersample=1, ray_model="joseph")
            )
    np.testing.assert_array_equal(results[0].image, results[1].image)


@pytest.mark.parametrize(
    ("geometry", "noise"),
    [
        (parallel(40), 0),
        (parallel(8), 0.01),
        (parallel(2), 0.01),
        (parallel(1000), 0.01),
        (parallel(30, arc=60), 0.01),
        (parallel(60, arc=360, bins=32, center=6.3, image_size=SIZE), 0.01),
        (parallel(24, bins=2 * SIZE, bin_size=0.5, pixel_size=1, image_size=SIZE), 0.01),
    ],
    ids=["noise-free", "8 views", "2 views", "1000 views", "60 degrees", "offset axis", "coarse pixels"],
)
def test_hard_scans_are_never_worse_than_fbp(geometry, noise):
    sinogram = measure(geometry, noise)
    assert (
        ctl0.psnr(ctl0.reconstruct(sinogram, geometry).image, TRUTH)
        > ctl0.psnr(fbp(sinogram, geometry), TRUTH) + 1
    )


@pytest.mark.parametrize(("cut", "share_left"), [(6, 0.15), (12, 0.4)])
def test_an_object_wider_than_the_detector_gets_no_rim(cut, share_left):
    sinogram, geometry, truth = SINOGRAM[:, cut:-cut], parallel(24, bins=SIZE - 2 * cut), TRUTH[cut:-cut, cut:-cut]
    image = ctl0.reconstruct(sinogram, geometry).image
    x, y = geometry.pixel_positions()
    rim = np.abs(np.hypot(x, y[:, None]) - x[-1]) < 2
    unpadded = iradon(sinogram.T, geometry.angles_deg, output_size=len(truth), circle=False)
    assert (image - truth)[rim].mean() < share_left * (unpadded - truth)[rim].mean()
    assert ctl0.psnr(image, truth) > ctl0.psnr(fbp(sinogram, geometry), truth)


def test_a_small_image_is_a_crop_of_the_large_one(default):
    image = ctl0.reconstruct(SINOGRAM, GEOMETRY.replace(image_size=24), **default.settings).image
    np.testing.assert_allclose(image, default.image[12:-12, 12:-12], atol=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["steered", "vmepiht", "tv", "sirt", "fbp"])
def test_no_data_give_no_image(method):
    assert not ctl0.reconstruct(np.zeros((24, SIZE)), GEOMETRY, method=method).image.any()


def test_a_weight_of_zero_masks_a_ray(default):
    weights = (np.random.default_rng(0).random(SINOGRAM.shape) > 0.1).astype(float)
    weights[5] = 0
    image = ctl0.reconstruct(np.where(weights > 0, SINOGRAM, 1e3), GEOMETRY, ray_weights=weights).image
    assert ctl0.psnr(image, TRUTH) > ctl0.psnr(default.image, TRUTH) - 2


@pytest.mark.filterwarnings("ignore:the ray weights span")
def test_weights_discount_noisy_views():
    deviation = np.where(np.arange(24) % 2, 1.5, 0.05)[:, None] * np.ones(SIZE)
    sinogram = measure(GEOMETRY, 0) + deviation * np.random.default_rng(0).normal(size=deviation.shape)
    plain, weighted = (ctl0.reconstruct(sinogram, GEOMETRY, ray_weights=w).image for w in (None, deviation**-2))
    assert ctl0.psnr(weighted, TRUTH) > ctl0.psnr(plain, TRUTH) + 2


def test_negative_objects_need_nonnegativity_off():
    assert ctl0.psnr(ctl0.reconstruct(-SINOGRAM, GEOMETRY, nonnegative=False).image, -TRUTH) > 28
    with pytest.warns(ctl0.DataWarning, match="nonnegative=False"):
        ctl0.reconstruct(-SINOGRAM, GEOMETRY)


def test_a_stack_shares_one_search_and_its_rows_stand_alone():
    air = np.random.default_rng(1).normal(0, 0.2, SINOGRAM.shape)
    stack = np.stack([air, SINOGRAM, 0.7 * SINOGRAM], axis=1)
    result = ctl0.reconstruct(stack, GEOMETRY)
    assert result.image.shape == (3, SIZE, SIZE)
    assert result.image[0].mean() < 0.005
    for row, image in enumerate(result.image):
        np.testing.assert_array_equal(image, ctl0.reconstruct(stack[:, row], GEOMETRY, **result.settings).image)


@pytest.mark.parametrize("method", ["steered", "vmepiht"])
def test_a_tighter_tol_continues_the_run(method):
    scan = ctl0.Scan(SINOGRAM, GEOMETRY)
    fresh = ctl0.reconstruct(scan, method=method, tol=2e-5)
    run = Runner(measurement_of(scan), plan(measurement_of(scan), fresh.settings))
    assert len(run.until(1e-2).history) < fresh.iterations
    np.testing.assert_array_equal(run.until(2e-5).volume[0], fresh.image)


def test_a_callback_and_ctrl_c_give_the_last_iterate(default):
    def interrupt(iteration, iterate):
        if iteration == 3:
            raise KeyboardInterrupt

    budget = ctl0.reconstruct(SINOGRAM, GEOMETRY, **default.settings | {"max_iterations": 3})
    assert budget.stop_reason == "max_iterations"
    for callback, reason in ((interrupt, "interrupted"), (lambda iteration, _: iteration == 3, "callback")):
        result = ctl0.reconstruct(SINOGRAM, GEOMETRY, callback=callback, **default.settings)
        assert result.stop_reason == reason
        np.testing.assert_array_equal(result.image, budget.image)


@pytest.mark.parametrize("method", ["steered", "vmepiht"])
def test_float64_agrees_with_float32(method):
    single = ctl0.reconstruct(SINOGRAM, GEOMETRY, method=method)
    double = ctl0.reconstruct(SINOGRAM, GEOMETRY, **single.settings | {"dtype": np.float64})
    assert double.image.dtype == np.float64
    assert ctl0.psnr(double.image, single.image) > 50


def test_total_variation_reaches_the_minimum_that_scipy_finds():
    geometry = parallel(9, bins=13, image_size=8)
    sinogram, matrix = measure(geometry, 0.03), ctl0.Projector(geometry).matrix()
    weight = 0.85 * 0.2 * np.sqrt(9)

    def objective(flat, rounding):
        padded = np.pad(flat.reshape(8, 8).astype(float), 1)
        a, b, c, d = padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]
        corners = ((a + b - c - d) ** 2 + (a - b + c - d) ** 2 + (a - b - c + d) ** 2) / 4
        return np.sum((matrix @ flat - sinogram.ravel()) ** 2) / 2 + weight * np.sqrt(corners + rounding).sum()

    found = minimize(objective, np.zeros(64), args=1e-7, bounds=[(0, None)] * 64, options={"maxfun": 10**5}).x
    options = {"lam": 1, "noise": 0.2, "scale": 1, "support": False, "supersample": 1, "ray_model": "joseph"}
    result = ctl0.reconstruct(sinogram, geometry, method="tv", tol=1e-6, **options)
    assert result.history.objective[-1] == pytest.approx(objective(result.image.ravel(), 0), rel=1e-5)
    assert result.history.objective[-1] <= objective(found, 0)
    np.testing.assert_allclose(result.image.ravel(), found, atol=0.01)


def test_steering_makes_a_straight_edge_cheap_and_keeps_ripples_along_it_dear():
    step = np.zeros((24, 24), np.float32)
    step[4:20, 4:20] = 1
    rippled = step.copy()
    rippled[8:16, 4] += 0.2 * np.sin(np.arange(8) * np.pi / 2)

    def penalty(image, steer):
        variation = SteeredVariation(Bounds(np.ones((1, 24, 24), bool), image.dtype, 0.0), 0.03, 1.1)
        if steer:
            variation.adapt(step[None], 0)
        variation.prox(image[None].copy(), 0)
        return variation.value()

    assert penalty(step, False) == pytest.approx(60 + 4 * 0.75**0.5, rel=1e-5)
    assert penalty(step, True) < 0.2 * penalty(step, False)
    assert penalty(rippled, True) / penalty(step, True) - 1 > 3 * (
        penalty(rippled, False) / penalty(step, False) - 1
    )


def test_noise_is_measured():
    geometry = parallel(60, bins=200)
    clean = measure(geometry, 0)
    assert noise_level(measure(geometry, 0.02)) == pytest.approx(0.02 * clean.max(), rel=0.05)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lam": -1}, ValueError, "lam must be at least 0, got -1"),
        ({"lam": "big"}, TypeError, "lam must be a real number"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"method": "art"}, ValueError, "method must be one of 'steered'.*got 'art'"),
        ({"max_iterations": 0}, ValueError, "max_iterations must be at least 1"),
        ({"frame": "curvelet"}, ValueError, "frame must be"),
        ({"dtype": int}, ValueError, "float32 or float64"),
        ({"nonnegative": "yes"}, TypeError, "True or False"),
        ({"callback": 3}, TypeError, "callback must be a function"),
        ({"ray_weights": np.ones(3)}, ValueError, "ray_weights must have shape"),
        ({"geometry": parallel(24, bin_size=1e60)}, ValueError, "dtype='float64'"),
        ({"geometry": None}, TypeError, "geometry is missing"),
        ({"geometry": GEOMETRY.replace(center=500)}, ValueError, "no ray crosses the image"),
        ({"geometry": GEOMETRY.replace(image_size=16384), "supersample": 4}, ValueError, "needs about .* GB"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ctl0.reconstruct(SINOGRAM, **{"geometry": GEOMETRY} | options)
