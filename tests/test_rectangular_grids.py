"""Images whose height and width differ. The square grid that holds them is the reference."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter

import ctl0

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

BEAMS = ["parallel", "fan", "cone"]
WIDE, TALL = (20, 36), (36, 20)
GIVEN = {"lam": 0.5, "supersample": 1, "ray_model": "joseph", "scale": 1.0, "noise": 0.1, "outliers": False}
STEERING = {"edge": 0.03, "window": 1.1, "blur": 0.0}
METHODS = {
    "sirt": {"method": "sirt", "max_iterations": 40, "scale": 1.0, "outliers": False},
    "tv": GIVEN | {"method": "tv"},
    "steered": GIVEN | STEERING | {"method": "steered"},
    "finer": GIVEN | STEERING | {"method": "steered", "supersample": 2},
    "grouped": GIVEN | {"model": "grouped", "max_iterations": 30},
    "paper": GIVEN | {"model": "paper", "lam": 10, "levels": 2, "max_iterations": 30},
    "tethered": GIVEN | STEERING | {"model": "tethered", "l0": 1.0},
    "denoiser": GIVEN | {"prior": lambda image, strength: gaussian_filter(image, 0.4), "max_iterations": 10},
}


def beam_of(kind, **arguments):
    arguments = {"angles_deg": np.arange(24) * (7.5 if kind == "parallel" else 15) + 2, "bins": 44} | arguments
    if kind == "parallel":
        return ctl0.ParallelBeam(**arguments)
    arguments |= {"source_to_axis": 120, "source_to_detector": 180, "bin_size": 1.5}
    return ctl0.FanBeam(**arguments) if kind == "fan" else ctl0.ConeBeam(rows=4, **arguments)


def middle(image, size):
    top, left = np.subtract(image.shape[-2:], size) // 2
    return image[..., top : top + size[0], left : left + size[1]]


@pytest.fixture(scope="module")
def scan_of(tmp_path_factory):
    """Return a function that gives the exact data, the beam and the truth of a board that fills its grid."""
    path = tmp_path_factory.mktemp("board") / "board.toml"

    def scan_of(kind, size):
        shapes = [(1, 0.9, 0.42, 0, 0), (-0.6, 0.2, 0.15, 0.55, 0.1), (0.5, 0.12, 0.12, -0.6, -0.12)]
        rows = [[v, a, b, x, y, 0] if size == WIDE else [v, b, a, y, x, 0] for v, a, b, x, y in shapes]
        path.write_text(f"version = 1\nellipses = {rows}")
        square = beam_of(kind, image_size=36)
        data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram(path, square, supersample=2), 0.003)
        truth = ctl0.phantom(path, 36, supersample=4, slices=4 if kind == "cone" else None)
        return data, square.replace(image_size=size), middle(truth, size)

    return scan_of


@st.composite
def rectangles(draw, kind):
    """A beam with a grid anywhere near the axis, and a model of its rays."""
    size = draw(st.integers(1, 24)), draw(st.integers(1, 24))
    center = draw(st.none() | st.tuples(st.floats(-5, 28), st.floats(-5, 28)))
    angles = [17.0, 100.0, draw(st.floats(0, 360))]
    pixel = draw(st.sampled_from([1.0, 0.6, 1.7]))
    model = "joseph" if kind == "cone" else draw(st.sampled_from(["joseph", "siddon"]))
    return beam_of(kind, angles_deg=angles, image_size=size, image_center=center, pixel_size=pixel), model


@pytest.mark.parametrize("kind", BEAMS)
@settings(max_examples=10)
@given(data=st.data())
def test_it_projects_as_the_square_padded_with_zeros(kind, data):
    geometry, model = data.draw(rectangles(kind))
    image = np.random.default_rng(0).random(geometry.image_shape)
    (height, width), (y, x) = image.shape[-2:], geometry.image_center
    padded = np.zeros((*image.shape[:-2], 28, 28))
    padded[..., 1 : 1 + height, 3 : 3 + width] = image
    square = geometry.replace(image_size=28, image_center=(y + 1, x + 3))
    expected = ctl0.Projector(square, model).forward(padded)
    # A cone's rays take their height from knots on every few lines, and padding moves those.
    atol = 0.02 * max(expected.max(), 1) if kind == "cone" else 1e-6
    np.testing.assert_allclose(ctl0.Projector(geometry, model).forward(image), expected, atol=atol)


@pytest.mark.parametrize("kind", BEAMS)
@settings(max_examples=10)
@given(data=st.data())
def test_the_adjoint_is_the_transpose(kind, data):
    geometry, model = data.draw(rectangles(kind))
    projector, rng = ctl0.Projector(geometry, model), np.random.default_rng(0)
    image, sinogram = rng.random(geometry.image_shape), rng.random(geometry.sinogram_shape)
    back = projector.adjoint(sinogram)
    assert back.shape == image.shape
    assert np.vdot(projector.forward(image), sinogram) == pytest.approx(np.vdot(image, back), rel=1e-9)


@pytest.mark.parametrize("kind", BEAMS)
@pytest.mark.parametrize("size", [WIDE, TALL])
def test_it_projects_as_the_closed_form(scan_of, kind, size):
    data, geometry, truth = scan_of(kind, size)
    error = (ctl0.Projector(geometry).forward(truth) - data)[:, 1:-1]  # a cone's outer rows leave its slices
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(data)


@pytest.mark.parametrize("kind", BEAMS)
@pytest.mark.parametrize("size", [WIDE, TALL])
def test_a_phantom_has_the_size_of_the_shorter_side(kind, size):
    expected = ctl0.phantom_sinogram("shaded", beam_of(kind, image_size=20))
    np.testing.assert_allclose(ctl0.phantom_sinogram("shaded", beam_of(kind, image_size=size)), expected)


@pytest.mark.parametrize("kind", BEAMS)
@settings(max_examples=10)
@given(top=st.integers(0, 15), left=st.integers(0, 15), size=st.tuples(st.integers(1, 21), st.integers(1, 21)))
def test_fbp_is_close_to_the_crop_of_the_square(kind, top, left, size):
    square = beam_of(kind, image_size=36)
    data = ctl0.phantom_sinogram("shaded", square)
    part = square.replace(image_size=size, image_center=(17.5 - top, 17.5 - left))
    whole, image = (ctl0.reconstruct(data, each, method="fbp").image for each in (square, part))
    # Parallel views are resampled at quarter pixels, counted from the grid's corner.
    atol = 0.02 if kind == "parallel" else 0.003
    np.testing.assert_allclose(image, whole[..., top : top + size[0], left : left + size[1]], atol=atol)


@pytest.mark.parametrize(("kind", "size"), [("parallel", WIDE), ("fan", TALL), ("cone", WIDE)])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_does_as_well_as_on_the_square(scan_of, method, kind, size):
    data, geometry, truth = scan_of(kind, size)
    options = METHODS[method] | {"coupling": 1.0 if method in ("tv", "steered", "finer", "tethered") else 0.0}
    result = ctl0.reconstruct(data, geometry, **options)
    square = ctl0.reconstruct(data, geometry.replace(image_size=36), **options)
    assert result.geometry == geometry
    assert not any("reaches past" in note for note in result.notes)
    assert ctl0.psnr(result.image, truth) > max(ctl0.psnr(middle(square.image, size), truth) - 0.5, 25)


@pytest.mark.parametrize("method", METHODS)
def test_height_and_width_play_the_same_part(scan_of, method):
    (data, wide, _), options = scan_of("parallel", WIDE), METHODS[method]
    tall = wide.replace(image_size=TALL, angles_deg=-90 - wide.angles_deg)  # sees the transposed object
    image, transposed = (ctl0.reconstruct(data, each, **options).image for each in (wide, tall))
    np.testing.assert_allclose(transposed.T, image, atol=0.01)


def test_the_search_does_as_well_as_on_the_square(scan_of):
    data, geometry, truth = scan_of("parallel", WIDE)
    result, square = (ctl0.reconstruct(data, geometry.replace(image_size=size)) for size in (WIDE, 36))
    assert ctl0.psnr(result.image, truth) > ctl0.psnr(middle(square.image, WIDE), truth) - 0.5
    np.testing.assert_array_equal(ctl0.reconstruct(data, geometry, **result.settings).image, result.image)


@pytest.mark.parametrize("kind", BEAMS)
def test_an_off_centre_strip_through_the_object_is_the_crop_of_the_whole(scan_of, kind):
    data, geometry, truth = scan_of(kind, WIDE)
    strip, crop = geometry.replace(image_size=(7, 22), image_center=(7.5, 5.5)), np.s_[..., 2:9, 12:34]
    whole, result = (ctl0.reconstruct(data, each, **METHODS["tv"], coupling=1.0) for each in (geometry, strip))
    assert any("reaches past" in note for note in result.notes)
    assert ctl0.psnr(result.image, truth[crop]) > ctl0.psnr(whole.image[crop], truth[crop]) - 0.5


@pytest.mark.parametrize(("size", "supersample"), [(WIDE, 1), (TALL, 2)])
def test_a_mask_has_the_shape_of_the_image(scan_of, size, supersample):
    data, geometry, truth = scan_of("parallel", size)
    mask, options = truth > 0, METHODS["tv"] | {"supersample": supersample}
    masked, plain = (ctl0.reconstruct(data, geometry, mask=each, **options).image for each in (mask, None))
    assert plain[~mask].any()
    assert not masked[~mask].any()
    assert ctl0.psnr(masked, truth) > ctl0.psnr(plain, truth) - 0.1
    with pytest.raises(ValueError, match=rf"mask must have the image's shape, \({size[0]}, {size[1]}\)"):
        ctl0.reconstruct(data, geometry, mask=mask.T, **options)


@pytest.mark.parametrize("method", ["tv", "tethered"])
def test_a_stack(scan_of, method):
    data, geometry, truth = scan_of("parallel", WIDE)
    levels, options = np.array([1.0, 1.05, 1.1]), METHODS[method]
    stack, truths = data[:, None] * levels[:, None], truth * levels[:, None, None]
    independent = ctl0.reconstruct(stack, geometry, coupling=0, **options).image
    np.testing.assert_allclose(independent[2], ctl0.reconstruct(stack[:, 2], geometry, **options).image, atol=1e-4)
    coupled, square = (
        ctl0.reconstruct(stack, geometry.replace(image_size=size), coupling=1, **options) for size in (WIDE, 36)
    )
    assert ctl0.psnr(coupled.image, truths) > ctl0.psnr(middle(square.image, WIDE), truths) - 0.5


def test_the_tuner(scan_of, monkeypatch):
    monkeypatch.setattr("ctl0.tuner.panels.Curves.show", lambda *_: None)  # slower than the solves
    data, geometry, truth = scan_of("parallel", WIDE)
    tuner = ctl0.tune(data, geometry, reference=truth, **METHODS["tv"])
    tuner.controls["lam"].value = 2.0
    expected = ctl0.reconstruct(data, geometry, **METHODS["tv"] | {"lam": 2.0})
    np.testing.assert_array_equal(tuner.result.image, expected.image)
    assert tuner.controls["profile"].max == 19
    shown = Image.open(io.BytesIO(tuner._display.image.image.value))
    assert shown.height * 36 == shown.width * 20
    tuner.close()
    with pytest.raises(ValueError, match="reference"):
        ctl0.tune(data, geometry, reference=truth.T, **METHODS["tv"])


def test_plots_show_the_whole_image_with_square_pixels(scan_of):
    data, geometry, truth = scan_of("parallel", WIDE)
    result = ctl0.reconstruct(data, geometry, method="fbp")
    axes = ctl0.plot_images({"FBP": result}, reference=truth, zoom=(10, 4, 10)).axes[1]
    np.testing.assert_array_equal(axes.images[0].get_array(), result.image)
    assert axes.get_aspect() == 1
    assert "image: 20 × 36" in result._repr_html_()


@pytest.mark.parametrize("kind", BEAMS)
def test_any_pair_serves_and_equal_sides_are_a_square(kind):
    assert beam_of(kind, image_size=[20, 36]) == beam_of(kind, image_size=np.array(WIDE))
    assert beam_of(kind, image_size=(20, 20)) == beam_of(kind, image_size=20)
    x, y = beam_of(kind, image_size=(2, 3), image_center=(0, 2)).pixel_positions()
    assert (x.tolist(), y.tolist()) == ([-2, -1, 0], [0, -1])


@pytest.mark.parametrize("kind", BEAMS)
@pytest.mark.parametrize("size", [(), (8,), (4, 8, 8), (0, 8), (8, -1), (8, 7.5), (8, None), (8, 10**6), "8x9"])
def test_a_bad_size_is_refused_by_name(kind, size):
    with pytest.raises((TypeError, ValueError), match="image_size must be"):
        beam_of(kind, image_size=size)


def test_a_transposed_image_is_refused():
    with pytest.raises(ValueError, match=r"\(20, 36\)"):
        ctl0.Projector(beam_of("parallel", image_size=WIDE)).forward(np.ones(TALL))


def test_zoom_reaches_all_of_a_wide_image():
    figure = ctl0.plot_images({"a": np.eye(20, 36)}, zoom=(10, 26, 10))
    assert figure.axes[1].get_xlim() == (25.5, 35.5)


def test_three_cuts_keep_the_shape_of_a_slice():
    from ctl0.plots.summary import three_cuts

    figure = three_cuts(np.random.default_rng(0).random((8, 32, 128)), "a")
    figure.draw_without_rendering()
    width, height = figure.axes[0].get_window_extent().size
    assert width / height == pytest.approx(128 / 32)
