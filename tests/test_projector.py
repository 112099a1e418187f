import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat
from scipy.sparse.linalg import aslinearoperator, lsqr, svds

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.geometry.beam import unpacked
from ctl0.operators.norm import norm_squared_bound
from ctl0.operators.ray_transform import RayTransform

MODELS = ["joseph", "siddon"]
ANGLES = st.one_of(
    st.floats(-400, 400), st.sampled_from([0.0, 45.0, 90.0, 135.0, 180.0, 270.0, 1e-7, 26.56505117707799])
)


@st.composite
def geometries(draw):
    size, bins = draw(st.integers(1, 40)), draw(st.integers(1, 50))
    common = {
        "angles_deg": [17.0, *draw(st.lists(ANGLES, max_size=2))],
        "bins": bins,
        "image_size": size,
        "center": draw(st.one_of(st.none(), st.floats(-20, bins + 20))),
        "image_center": draw(st.one_of(st.none(), st.tuples(st.floats(-5, size + 5), st.floats(-5, size + 5)))),
        "bin_size": draw(st.sampled_from([1.0, 0.2, 3.0])),
    }
    common["pixel_size"] = common["bin_size"] * draw(st.sampled_from([1.0, 0.5, 0.13, 1.7, 4.0]))
    detector = draw(st.sampled_from([None, None, "flat", "curved"]))
    if detector is None:
        return ctl0.ParallelBeam(**common)
    distance = 100 * max(common["pixel_size"], common["bin_size"])
    return ctl0.FanBeam(**common, source_to_axis=distance, source_to_detector=1.5 * distance, detector=detector)


def random_pair(operator, dtype=np.float64):
    rng = np.random.default_rng(0)
    return rng.random(operator.input_shape).astype(dtype), rng.random(operator.output_shape).astype(dtype)


@settings(max_examples=200)
@given(geometries(), st.sampled_from(MODELS), st.sampled_from([(np.float32, 3e-5), (np.float64, 1e-10)]))
def test_kernels_agree_with_the_matrix_in_both_directions(geometry, model, precision):
    dtype, tolerance = precision
    projector = ctl0.Projector(geometry, model)
    matrix, (image, sinogram) = projector.matrix(), random_pair(projector, dtype)
    forward, adjoint = projector.forward(image), projector.adjoint(sinogram)
    assert forward.dtype == adjoint.dtype == dtype
    for got, expected in ((forward, matrix @ image.ravel()), (adjoint, matrix.T @ sinogram.ravel())):
        assert np.abs(got.ravel() - expected).max() <= tolerance * max(expected.max(), geometry.pixel_size)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("size", "bins"), [(32, 47), (33, 48), (64, 20), (601, 640)])
def test_adjoint_on_odd_even_truncated_and_banded_geometries(size, bins, model):
    geometry = ctl0.ParallelBeam(
        angles_deg=[0, 20, 45, 90, 101, 250], bins=bins, image_size=size, center=bins / 2.2
    )
    for operator in (
        ctl0.Projector(geometry, model),
        *(RayTransform(*unpacked(geometry), model, fine) for fine in (2, 3)),
    ):
        image, sinogram = random_pair(operator)
        left, right = np.vdot(operator.forward(image), sinogram), np.vdot(image, operator.adjoint(sinogram))
        assert left == pytest.approx(right, rel=1e-11)


def chord_through_box(normal, offset, x, y, side):
    """Clip the line against the two slabs of a square, as Siddon does."""
    enter, leave = -np.inf, np.inf
    for point, direction, middle in (
        (offset * np.cos(normal), -np.sin(normal), x),
        (offset * np.sin(normal), np.cos(normal), y),
    ):
        a, b = (middle - side / 2 - point) / direction, (middle + side / 2 - point) / direction
        enter, leave = np.maximum(enter, np.minimum(a, b)), np.minimum(leave, np.maximum(a, b))
    return np.maximum(leave - enter, 0)


def test_siddon_is_the_length_of_the_ray_in_each_pixel():
    geometry = ctl0.ParallelBeam(
        angles_deg=[3, 44, 77, 130, 200], bins=15, image_size=8, center=6.7, pixel_size=1.3
    )
    position = (np.arange(8) - 3.5) * 1.3
    normal, offset = geometry.angles_rad[:, None, None, None], (np.arange(15) - 6.7)[:, None, None]
    expected = chord_through_box(normal, offset, position, -position[:, None], 1.3).reshape(75, 64)
    np.testing.assert_allclose(ctl0.Projector(geometry, "siddon").matrix().toarray(), expected, atol=1e-12)


def test_joseph_interpolates_along_each_row():
    geometry = ctl0.ParallelBeam(angles_deg=[25], bins=21, image_size=12, center=10.3)
    image, angle = np.random.default_rng(1).random((12, 12)), np.deg2rad(25)
    expected = sum(
        np.interp(
            (np.arange(21) - 10.3 - (5.5 - y) * np.sin(angle)) / np.cos(angle) + 5.5, range(-1, 13), [0, *row, 0]
        )
        for y, row in enumerate(image)
    )
    np.testing.assert_allclose(ctl0.Projector(geometry).forward(image)[0], expected / np.cos(angle), atol=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_one_pixel_lands_where_the_convention_says(model):
    image = np.zeros((9, 9))
    image[1, 6] = 1  # X = 2, Y = 3
    sinogram = ctl0.Projector(
        ctl0.ParallelBeam(angles_deg=[0, 90, 180, 270], bins=15, image_size=9, center=8), model
    ).forward(image)
    np.testing.assert_allclose(sinogram, np.eye(15)[[10, 11, 6, 5]], atol=1e-9)


@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_one_pixel_lands_on_the_line_from_the_fan_source(detector):
    image = np.zeros((41, 41))
    image[5, 36] = 1  # X = 16, Y = 15; at 0° the source is at (0, −60), at 90° at (60, 0)
    geometry = ctl0.FanBeam(
        angles_deg=[0, 90], bins=801, bin_size=0.1, image_size=41, pixel_size=1,
        source_to_axis=60, source_to_detector=90, detector=detector,
    )  # fmt: skip
    sinogram, tangent = ctl0.Projector(geometry).forward(image), np.array([16 / 75, 15 / 44])
    expected = 400 + 900 * (tangent if detector == "flat" else np.arctan(tangent))
    np.testing.assert_allclose(sinogram @ np.arange(801) / sinogram.sum(axis=1), expected, atol=0.1)


def test_matlabs_radon_needs_its_image_centre(public_data):
    saved = loadmat(public_data / "matlab/sinograms.mat")
    expected = saved["m_IC"].reshape(20, 185)
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(-90, 82, 9), bins=185, image_size=128, image_center=63)
    error = ctl0.Projector(geometry).forward(saved["groundtruth"]) - expected
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(expected)


def test_scipy_solvers_take_a_projector():
    projector = ctl0.Projector(ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 5), bins=17, image_size=10))
    image = random_pair(projector)[0]
    found = lsqr(projector, projector.forward(image).ravel(), atol=1e-12, btol=1e-12, iter_lim=2000)[0]
    np.testing.assert_allclose(found, image.ravel(), atol=1e-6)
    assert aslinearoperator(projector).shape == projector.matrix().shape == (36 * 17, 100)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("bins", [9, 40])
def test_norm_bound_is_above_the_norm_and_close(bins, weighted):
    geometry = ctl0.ParallelBeam(angles_deg=[0, 10, 33, 100], bins=bins, image_size=24, bin_size=1e-3)
    projector = ctl0.Projector(geometry, "siddon")
    weights = random_pair(projector)[1] if weighted else np.ones((4, bins))
    exact = svds(projector.matrix() * np.sqrt(weights).reshape(-1, 1), k=1, random_state=0)[1][0] ** 2
    assert exact <= norm_squared_bound(projector, weights if weighted else None) <= 1.01 * exact


@pytest.mark.parametrize("fan", [{}, {"source_to_axis": 900, "source_to_detector": 1200}])
def test_threads_change_no_bit(fan):
    geometry = (ctl0.FanBeam if fan else ctl0.ParallelBeam)(angles_deg=np.arange(0, 180, 3.7), bins=300, **fan)
    projector = ctl0.Projector(geometry)
    image, sinogram = random_pair(projector, np.float32)

    def both(threads):
        with limit_threads(threads):
            return projector.forward(image).tobytes(), projector.adjoint(sinogram).tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(both, [1, 2, 3, 7]))) == 1


def test_projector_survives_pickling():
    projector = ctl0.Projector(ctl0.ParallelBeam(angles_deg=[0, 30], bins=8), "siddon")
    image = random_pair(projector)[0]
    expected = projector.forward(image)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(projector)).forward(image), expected)


@pytest.mark.parametrize(
    ("image", "error", "message"),
    [
        (np.ones((8, 7)), ValueError, r"image must have shape \(8, 8\), got \(8, 7\)"),
        (np.full((8, 8), np.nan), ValueError, "image must be finite"),
        (np.ones((0, 8)), ValueError, "image is empty"),
        (np.ones((8, 8), complex), TypeError, "real numbers"),
        ([[1, 2], [3]], ValueError, "unequal length"),
    ],
)
def test_bad_images_are_refused(image, error, message):
    with pytest.raises(error, match=message):
        ctl0.Projector(ctl0.ParallelBeam(angles_deg=[0], bins=8)).forward(image)


@pytest.mark.parametrize("beam", [{}, {"source_to_axis": 70, "source_to_detector": 100}], ids=["parallel", "fan"])
def test_shifted_views_are_the_views_about_other_centres(beam):
    shifts, image = np.random.default_rng(0).normal(0, 2, 40), ctl0.phantom("shaded", 32, supersample=4)
    kind = ctl0.FanBeam if beam else ctl0.ParallelBeam
    still = kind(angles_deg=np.arange(40) * 9, bins=48, image_size=32, **beam)
    moved = still.replace(shifts=shifts)
    sinogram = ctl0.Projector(moved).forward(image)
    for view, shift in enumerate(shifts):
        alone = still.select_views([view]).replace(center=still.center + shift)
        np.testing.assert_allclose(sinogram[view], ctl0.Projector(alone).forward(image)[0], atol=1e-9)
    assert moved.select_views(slice(3, 9)).shifts.tolist() == shifts[3:9].tolist() and moved != still
    for method in ("fbp", "tv"):
        scores = [
            ctl0.psnr(ctl0.reconstruct(ctl0.phantom_sinogram("shaded", g), g, method=method).image, image)
            for g in (still, moved)
        ]
        assert scores[1] > scores[0] - 0.5
