"""With dense views the default iterates in the image alone. The solver on the sinogram is the reference."""

import dataclasses
import functools
import warnings

import numpy as np
import pytest

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.pipeline import layout, planner
from ctl0.pipeline.image_domain import FilteredImage
from ctl0.scans.scan import measurement_of
from ctl0.selection.samples import has_dense_views

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

SIZE = 64
KNOWN = {"lam": 1, "edge": 0.03, "window": 1.1, "blur": 0, "supersample": 1, "ray_model": "joseph"}
KNOWN |= {"method": "steered", "outliers": False}


@functools.cache
def scan_of(kind, views=96, noise=0.03, arc=None):
    """Return the scan and the truth."""
    arc = arc or (360 if kind in ("fan", "cone") else 180)
    common = {"angles_deg": np.arange(views) * arc / views, "bins": SIZE + 4, "image_size": SIZE}
    fan = common | {"source_to_axis": 300, "source_to_detector": 600, "bin_size": 2}
    if kind == "cone":
        geometry = ctl0.ConeBeam(rows=16, slices=12, **fan)
    else:
        geometry = ctl0.FanBeam(**fan) if kind == "fan" else ctl0.ParallelBeam(**common)
    name, slices = ("pebble", 12) if kind in ("stack", "cone") else ("shaded", None)
    clean = ctl0.phantom_sinogram(name, geometry, supersample=2, rows=slices if kind == "stack" else None)
    truth = ctl0.phantom(name, SIZE, supersample=3, slices=slices)
    return ctl0.Scan(ctl0.add_gaussian_noise(clean, noise).astype(np.float32), geometry), truth


@pytest.mark.parametrize("kind", ["parallel", "fan", "stack", "cone"])
def test_it_is_as_good_as_the_solver_on_the_sinogram(kind):
    scan, truth = scan_of(kind)
    usual, dense = (ctl0.reconstruct(scan, coupling=1, image_domain=each, **KNOWN) for each in (False, True))
    assert ctl0.psnr(dense.image, truth) > ctl0.psnr(usual.image, truth) - 0.3
    assert dense.stop_reason == "converged"
    assert 0.8 < dense.misfit < 1.2


@pytest.mark.parametrize("method", [{"method": "tv"}, {"method": "vmepiht", "model": "tethered"}])
def test_other_models_are_as_good_too(method):
    (scan, truth), settings = scan_of("stack"), KNOWN | method | {"coupling": 1}
    settings |= {"l0": 1} if "model" in method else {}
    usual, dense = (ctl0.reconstruct(scan, image_domain=each, **settings).image for each in (False, True))
    assert ctl0.psnr(dense, truth) > ctl0.psnr(usual, truth) - 0.4


@pytest.mark.parametrize("kind", ["parallel", "cone"])
def test_the_search_finds_a_good_weight_and_its_settings_repeat_the_picture(kind):
    scan, truth = scan_of(kind)
    result = ctl0.reconstruct(scan, image_domain=True)
    np.testing.assert_array_equal(ctl0.reconstruct(scan, **result.settings).image, result.image)
    others = (result.settings | {"lam": factor * result.settings["lam"]} for factor in (0.5, 2))
    best = max(ctl0.psnr(ctl0.reconstruct(scan, **settings).image, truth) for settings in others)
    assert ctl0.psnr(result.image, truth) > best - 0.7 * (kind == "cone")


@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_tiles_leave_no_seam(kind, monkeypatch):
    (scan, truth), settings = scan_of(kind), KNOWN | {"image_domain": True, "coupling": 1}
    whole = ctl0.reconstruct(scan, **settings).image
    monkeypatch.setattr(layout, "_TILES", [(4, 32)])
    tiled = ctl0.reconstruct(scan, **settings).image
    assert 0 < np.abs(tiled - whole).max() < 0.05
    assert ctl0.psnr(tiled, truth) > ctl0.psnr(whole, truth) - 0.05


def wide_cone(rows, **changes):
    """Its half angle is 14°."""
    arguments = {"source_to_axis": 96, "source_to_detector": 192, "bin_size": 2, "bins": 48, "slices": 48}
    return ctl0.ConeBeam(angles_deg=np.arange(75) * 4.8, rows=rows, **arguments | changes)


@pytest.mark.parametrize(
    ("changes", "voxels"),
    [
        ({}, 10**6),
        ({}, 10**4),
        ({"tilt_deg": 2, "center": 24.7}, 10**6),
        ({"bins": 28}, 10**6),
    ],
    ids=["plain", "pooled", "tilted", "cut off"],
)
def test_the_ends_of_a_cone_come_near_fdk_with_a_taller_detector(changes, voxels):
    tall, short = (wide_cone(rows, image_size=48, **changes) for rows in (80, 48))
    z, y, x = np.ogrid[-39.5:40, -23.5:24, -23.5:24]
    egg = np.clip(21 - np.hypot(np.hypot(x, 1.2 * y), 0.7 * z), 0, 1.5) * 0.4
    data = ctl0.Projector(tall.replace(slices=80)).forward(egg.astype(np.float32))
    wanted = ctl0.reconstruct(data, tall, method="fbp").image
    plain = ctl0.reconstruct(data[:, 16:64], short, method="fbp").image
    settings = KNOWN | {"coupling": 1, "scale": 0.6, "noise": 0.2, "dtype": "float32"}
    settings |= {"support": True, "nonnegative": True}
    box = (range(48),) * 3
    source = measurement_of(ctl0.Scan(data[:, 16:64], short))
    corrected = FilteredImage(source, box, settings, 5, end_voxels=voxels).problem(box[0], box).data * 0.6
    inside = np.hypot(*np.ogrid[-23.5:24, -23.5:24]) < 0.45 * short.bins
    for end in np.s_[:6], np.s_[-6:]:
        before, after = (np.linalg.norm((each - wanted)[end][:, inside]) for each in (plain, corrected))
        assert after < 0.6 * before
    np.testing.assert_allclose(corrected[8:-8], plain[8:-8], atol=1e-5)


def test_a_note_names_the_slices_that_some_views_miss():
    """A rod of radius 12 ends at the top. The rays of row 0 enter it at Z = −23.5 · (96 − 12) / 96, in slice 3."""
    geometry, (z, y, x) = wide_cone(48), np.ogrid[-39.5:40, -23.5:24, -23.5:24]
    rod = ((np.hypot(x, y) < 12) & (z < 5)).astype(np.float32)
    data = ctl0.add_gaussian_noise(ctl0.Projector(geometry.replace(slices=80)).forward(rod), 0.01)
    result = ctl0.reconstruct(data, geometry, image_domain=True, coupling=1, **KNOWN)
    (note,) = (note for note in result.notes if "miss" in note)
    assert "first row" in note
    assert "slices 0:5" in note
    assert np.std((result.image - rod[16:64])[0]) < 0.025


def test_the_threads_do_not_decide_the_support():
    """Faint matter at the detector's end, in one row, shows in the mean of two rows and not in that of eight."""
    scan = scan_of("stack")[0]
    data = scan.sinogram.copy()
    data[:, 0, [0, 1, 2, -3, -2, -1]] += 0.3 * data.max()
    images = []
    for threads in 1, 4:
        with limit_threads(threads), warnings.catch_warnings(action="ignore"):
            images.append(ctl0.reconstruct(data, scan.geometry, image_domain=True, coupling=1, **KNOWN).image)
    np.testing.assert_array_equal(*images)


def test_a_region_a_mask_and_a_bound_hold():
    (scan, truth), roi = scan_of("stack"), np.s_[3:9, 20:40, 5:30]
    settings = KNOWN | {"image_domain": True, "coupling": 1, "mask": truth > 0, "upper": 0.75}
    whole, region = (ctl0.reconstruct(scan, roi=each, **settings).image for each in (None, roi))
    assert 0.749 < whole.max() <= 0.75
    assert not whole[truth == 0].any()
    np.testing.assert_allclose(region, whole[roi], atol=0.03)


@pytest.mark.parametrize("roi", [None, np.s_[10:30, 10:30]])
def test_a_wrong_centre_still_warns(roi):
    scan = scan_of("parallel", noise=0.003)[0]
    with pytest.warns(ctl0.DataWarning, match="times worse"):
        ctl0.reconstruct(scan.sinogram, scan.geometry.replace(center=38.0), image_domain=True, roi=roi, **KNOWN)


@pytest.mark.parametrize(
    ("scan", "is_dense"),
    [
        (("parallel", 72, 0.001), True),
        (("parallel", 40, 0.03), True),  # the streaks drown in the noise
        (("parallel", 40, 0.001), False),
        (("parallel", 20, 0.03), False),
        (("parallel", 96, 0.03, 120), False),
        (("fan", 120, 0.001), True),
        (("fan", 120, 0.03, 220), False),
    ],
)
def test_which_views_are_dense(scan, is_dense):
    plane = measurement_of(scan_of(*scan)[0])
    assert has_dense_views(plane, scan[2] * plane.data.max()) == is_dense
    coarse = dataclasses.replace(plane, grid=plane.grid.finer(0.5))
    assert not has_dense_views(coarse, scan[2] * plane.data.max())


def test_only_the_default_on_a_large_scan_goes_there_unasked(monkeypatch):
    scan = scan_of("parallel")[0]
    small = ctl0.reconstruct(scan, **KNOWN).settings
    monkeypatch.setattr(planner, "_SLOW", 0)
    monkeypatch.setattr(planner, "is_small", lambda *_: False)
    assert ctl0.reconstruct(scan).settings["image_domain"]
    for settings in small, KNOWN | {"method": "tv"}, KNOWN | {"ray_model": "siddon"}:
        assert "image_domain" not in ctl0.reconstruct(scan, **settings).settings


@pytest.mark.parametrize(
    "other", [{"supersample": 2}, {"ray_model": "siddon"}, {"model": "paper"}, {"initial": np.ones((SIZE, SIZE))}]
)
def test_what_does_not_fit_it_is_refused(other):
    with pytest.raises(ValueError, match=f"with image_domain, {next(iter(other))} must be"):
        ctl0.reconstruct(scan_of("parallel")[0], image_domain=True, **other)
