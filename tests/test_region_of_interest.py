"""`roi=`, and grids that hold only a part of the object. The crop of the whole picture is the reference."""

import functools
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctl0

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

BEAMS = ["parallel", "fan", "cone"]
SIZE, ROWS = 104, 6
# With its margin each is under a fifth of the image, so the exterior is modelled coarsely.
INNER, RIM = np.s_[22:42, 14:40], np.s_[0:18, 40:68]
GIVEN = {"lam": 0.5, "supersample": 1, "ray_model": "joseph", "scale": 0.7, "noise": 0.15, "outliers": False}
STEERING = {"edge": 0.03, "window": 1.1, "blur": 0.0}
STEERED = GIVEN | STEERING | {"method": "steered", "coupling": 1.0}


@functools.cache
def scan_of(kind):
    """Return the data, the beam and the truth."""
    common = {"angles_deg": np.arange(32) * (360 if kind in ("fan", "cone") else 180) / 32, "bins": 116}
    common["image_size"] = SIZE
    fan = common | {"source_to_axis": 200, "source_to_detector": 300, "bin_size": 1.5}
    if kind == "cone":
        geometry = ctl0.ConeBeam(rows=ROWS, **fan)
    else:
        geometry = ctl0.FanBeam(**fan) if kind == "fan" else ctl0.ParallelBeam(**common)
    name, rows = ("pebble", ROWS) if kind in ("stack", "cone") else ("shaded", None)
    data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram(name, geometry, supersample=2, rows=rows), 0.005)
    return data, geometry, ctl0.phantom(name, SIZE, supersample=2, slices=rows)


@functools.cache
def whole_picture(kind):
    return ctl0.reconstruct(*scan_of(kind)[:2], **STEERED).image


def loss_db(region, whole, truth, roi):
    crop = (..., *roi)
    return ctl0.psnr(whole[crop], truth[crop], peak=1) - ctl0.psnr(region, truth[crop], peak=1)


def ranges(size):
    """Slices that select something, with open and negative ends too."""
    ends = st.none() | st.integers(-size, size)
    return st.builds(slice, ends, ends).filter(lambda part: len(range(size)[part]))


@pytest.mark.parametrize("kind", [*BEAMS, "stack"])
@settings(max_examples=10)
@given(rows=st.none() | ranges(ROWS), ys=ranges(SIZE), xs=ranges(SIZE))
def test_fbp_is_close_to_the_crop_and_the_geometry_says_where_it_lies(kind, rows, ys, xs):
    data, geometry, _ = scan_of(kind)
    roi = (ys, xs) if rows is None or data.ndim == 2 else (rows, ys, xs)
    whole, result = (ctl0.reconstruct(data, geometry, method="fbp", roi=each) for each in (None, roi))
    # Parallel views are resampled at quarter pixels, counted from the grid's corner.
    atol = 0.04 if kind in ("parallel", "stack") else 0.005
    np.testing.assert_allclose(result.image, whole.image[(..., *roi)], atol=atol, strict=True)
    (x, y), (whole_x, whole_y) = result.geometry.pixel_positions(), geometry.pixel_positions()
    np.testing.assert_allclose(x, whole_x[xs])
    np.testing.assert_allclose(y, whole_y[ys])
    if kind == "cone":
        np.testing.assert_allclose(result.geometry.slice_positions(), geometry.slice_positions()[rows or ...])


@pytest.mark.parametrize(
    "method", [{"method": "sirt"}, GIVEN | {"model": "paper", "levels": 2}, GIVEN | {"prior": "numpy:maximum"}]
)
def test_a_method_that_stops_early_gives_the_very_crop(method):
    scan = scan_of("parallel")[:2]
    whole, region = (ctl0.reconstruct(*scan, roi=roi, max_iterations=5, **method) for roi in (None, INNER))
    np.testing.assert_array_equal(region.image, whole.image[INNER])


@pytest.mark.parametrize("kind", [*BEAMS, "stack"])
@pytest.mark.parametrize("roi", [INNER, np.s_[4:60, 2:]], ids=["small", "large"])
def test_a_region_is_as_good_as_the_crop(kind, roi):
    data, geometry, truth = scan_of(kind)
    region = ctl0.reconstruct(data, geometry, roi=roi, **STEERED).image
    assert loss_db(region, whole_picture(kind), truth, roi) < 0.5


@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_a_third_range_picks_slices(kind):
    (data, geometry, truth), roi = scan_of(kind), (slice(3, 5), *INNER)
    region = ctl0.reconstruct(data, geometry, roi=roi, **STEERED).image
    assert loss_db(region, whole_picture(kind), truth, roi) < 0.5


def test_independent_slices_are_those_of_their_rows():
    (data, geometry, _), options = scan_of("stack"), STEERED | {"coupling": 0}
    region = ctl0.reconstruct(data, geometry, roi=(slice(3, 5), *INNER), **options).image
    expected = [ctl0.reconstruct(data[:, row], geometry, roi=INNER, **options).image for row in (3, 4)]
    np.testing.assert_allclose(region, expected, atol=1e-4)


OTHERS = {
    "tv": GIVEN | {"method": "tv"},
    "finer": STEERED | {"supersample": 2},
    "grouped": GIVEN | {"model": "grouped", "max_iterations": 30},
    "tethered": GIVEN | STEERING | {"model": "tethered", "l0": 1.0},
}


@pytest.mark.parametrize("method", OTHERS)
def test_other_methods_are_as_good_as_their_crop(method):
    data, geometry, truth = scan_of("parallel")
    whole, region = (ctl0.reconstruct(data, geometry, roi=roi, **OTHERS[method]).image for roi in (None, INNER))
    assert loss_db(region, whole, truth, INNER) < 0.5


def test_searched_settings_are_as_good_and_repeat_the_picture():
    data, geometry, truth = scan_of("parallel")
    whole, result = (ctl0.reconstruct(data, geometry, roi=roi) for roi in (None, INNER))
    assert loss_db(result.image, whole.image, truth, INNER) < 0.6
    assert result.settings["roi"] == "22:42,14:40"
    stored = json.loads(json.dumps(result.settings))
    np.testing.assert_array_equal(ctl0.reconstruct(data, geometry, **stored).image, result.image)


def test_a_region_counts_pixels_of_an_off_centre_rectangle():
    data, geometry, truth = scan_of("fan")
    grid = geometry.replace(image_size=(30, 50), image_center=(31.5, 47.5))  # the pixels [20:50, 4:54]
    region = ctl0.reconstruct(data, grid, roi=np.s_[2:22, 10:36], **STEERED).image
    assert loss_db(region, whole_picture("fan"), truth, INNER) < 0.5


def test_a_mask_and_bounds_hold_in_the_region():
    data, geometry, truth = scan_of("parallel")
    mask = truth > 0
    plain = ctl0.reconstruct(data, geometry, roi=RIM, **STEERED).image
    region = ctl0.reconstruct(data, geometry, roi=RIM, mask=mask, **STEERED).image
    assert plain[~mask[RIM]].any()
    assert not region[~mask[RIM]].any()
    assert region[mask[RIM]].mean() == pytest.approx(truth[RIM][mask[RIM]].mean(), rel=0.03)
    with warnings.catch_warnings(action="ignore"):  # the bound is below the object's peak, so the fit is poor
        assert plain.max() > 0.3 >= ctl0.reconstruct(data, geometry, roi=RIM, upper=0.3, **STEERED).image.max()


def test_masked_rays_do_not_reach_the_region():
    data, geometry, truth = scan_of("parallel")
    weights = np.random.default_rng(0).random(data.shape) > 0.05
    whole, region = (
        ctl0.reconstruct(np.where(weights, data, 0), geometry, ray_weights=weights, roi=roi, **STEERED).image
        for roi in (None, INNER)
    )
    assert loss_db(region, whole, truth, INNER) < 0.5


def test_a_callback_sees_the_region():
    seen = []
    result = ctl0.reconstruct(
        *scan_of("parallel")[:2], roi=INNER, callback=lambda _, iterate: seen.append(iterate.image), **STEERED
    )
    assert {image.shape for image in seen} == {(20, 26)}
    np.testing.assert_array_equal(seen[-1], result.image)


@pytest.mark.parametrize(
    "roi", ["22:42,14:", " 22:42, 14: ", "-82:-62,14:104", [slice(22, 42), slice(np.int64(14), None, 1)]]
)
def test_other_spellings(roi):
    data, geometry, _ = scan_of("parallel")
    usual, other = (ctl0.reconstruct(data, geometry, method="fbp", roi=each) for each in (np.s_[22:42, 14:], roi))
    np.testing.assert_array_equal(other.image, usual.image, strict=True)
    assert other.geometry == usual.geometry


@pytest.mark.parametrize(
    ("kind", "roi", "message"),
    [
        *(
            ("parallel", roi, "roi must be two ranges")
            for roi in (np.s_[4:9], np.s_[4, 4:9], np.s_[::2, :], np.s_[:4.5, :], np.s_[:, :, :, :], (4, 9), "", 4)
        ),
        ("parallel", "4-9,4-9", "such as .*40:90,10:200"),
        ("parallel", np.ones((SIZE, SIZE), bool), "roi must be two ranges"),
        ("parallel", np.s_[0:1, 4:9, 4:9], "a single slice takes two ranges"),
        *(("fan", roi, "within 0:104,0:104") for roi in ("4:4,:", "9:4,:", ":,100:105", "-105:,:", "104:,:")),
        *((kind, "4:7,:,:", "within 0:6,0:104,0:104") for kind in ("stack", "cone")),
    ],
)
def test_a_bad_region_is_refused(kind, roi, message):
    with pytest.raises(ValueError, match=message):
        ctl0.reconstruct(*scan_of(kind)[:2], roi=roi)


def test_the_tuner_and_compare_take_no_region():
    with pytest.raises(ValueError, match="takes no roi"):
        ctl0.tune(*scan_of("parallel")[:2], roi=INNER)
    with pytest.raises(ValueError, match="takes no roi"):
        ctl0.compare({"part": {"method": "fbp", "roi": INNER}})


def test_an_off_centre_grid_near_the_source_still_grows_to_hold_the_object():
    """A square that grew alike on all sides would meet the source before it held the object's far side."""
    fan = {"bins": 96, "source_to_axis": 115.2, "source_to_detector": 230.4, "bin_size": 2}
    centred = ctl0.FanBeam(angles_deg=np.arange(40) * 9, image_size=88, **fan)
    off_centre, crop = centred.replace(image_size=24, image_center=(43.5, 11.5)), np.s_[:24, 32:56]
    data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", centred, supersample=2), 0.01)
    truth, options = ctl0.phantom("shepp-logan", 88, supersample=4), GIVEN | STEERING | {"noise": 0.3}
    whole, part = (ctl0.reconstruct(data, each, **options) for each in (centred, off_centre))
    assert part.misfit < 1.1 * whole.misfit
    assert loss_db(part.image, whole.image, truth, crop) < 0.2
