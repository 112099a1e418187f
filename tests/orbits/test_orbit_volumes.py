"""Iterative methods on any orbit: whole, in pieces, and from files."""

import h5py
import numpy as np
import pytest

import ctl0
from ctl0 import VectorBeam
from ctl0.cli import main
from ctl0.geometry.beam import packed, rays_of, unpacked
from ctl0.geometry.vector_rays import VectorRays
from ctl0.pipeline import layout, volume
from ctl0.pipeline.files import steps
from ctl0.scans.scan import measurement_of
from ctl0.selection.holdout import Fold
from ctl0.solvers.scan_problem import pose

LENGTHS = {"source_to_axis": 72, "source_to_detector": 144, "bin_size": 2}
TV = {"method": "tv", "lam": 0.5, "coupling": 1.0, "supersample": 1}
TURN = np.arange(0, 360, 17.0)


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    """A long core, a lump and a wide plate, each with grains in it."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("shapes")
    bodies = {"core": (0.8, 0.7, 9), "lump": (0.8, 0.7, 0.3), "plate": (3, 3, 0.3)}
    for name, axes in bodies.items():
        places = random.uniform(-1, 1, (30, 3)) * (0.5, 0.5, 3 if name == "core" else 0.1)
        rows = [[0.5, *axes, *6 * [0]], *([0.4, 0.15, 0.12, 0.14, *place, 0, 0, 0] for place in places.tolist())]
        (folder / f"{name}.toml").write_text(f"version = 2\nellipsoids = {rows[: 31 if name == 'core' else 7]}")
    return {name: folder / f"{name}.toml" for name in bodies}


def helix(turns=3, **changes):
    angles = np.arange(0, 360 * turns, 19.0)
    return VectorBeam.helical(**{"pitch": 9, "angles_deg": angles, "rows": 10, "bins": 24} | LENGTHS | changes)


def laminography(**changes):
    shape = {"angle_deg": 30, "angles_deg": TURN, "rows": 24, "bins": 24, "slices": 10}
    return VectorBeam.laminography(**shape | LENGTHS | changes)


def scanned(path, geometry):
    data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram(path, geometry, supersample=2), 0.005, seed=0)
    return data.astype(np.float32), ctl0.phantom(path, geometry.image_size, slices=geometry.slices, supersample=2)


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def test_the_default_beats_fbp_on_a_helix_and_repeats(shapes):
    data, truth = scanned(shapes["core"], geometry := helix(2, bins=20))
    result = ctl0.reconstruct(data, geometry, supersample=1)
    assert error(result.image, truth) < min(
        0.1, 0.6 * error(ctl0.reconstruct(data, geometry, method="fbp").image, truth)
    )
    np.testing.assert_array_equal(ctl0.reconstruct(data, geometry, **result.settings).image, result.image)
    assert np.abs(result.residual_image(data)).mean() < 0.05
    assert any("outliers are not looked for" in note for note in result.notes)


@pytest.mark.parametrize("method", ["tv", "sirt", "cgls"])
def test_an_orbit_about_another_axis(shapes, method):
    circle = laminography(angle_deg=0, slices=24)
    geometry = circle.replace(
        vectors=circle.vectors.reshape(-1, 4, 3)[:, [0, 1, 3, 2]][..., [2, 0, 1]].reshape(-1, 12)
    )
    data, truth = scanned(shapes["lump"], geometry)
    image = ctl0.reconstruct(data, geometry, **TV if method == "tv" else {"method": method}).image
    assert error(image, truth) < (0.09 if method == "tv" else 0.2)


def test_a_plate_that_is_wider_than_the_grid_leaves_no_bright_rim(shapes):
    data, truth = scanned(shapes["plate"], geometry := laminography(slices=8))
    result = ctl0.reconstruct(data, geometry, **TV, max_iterations=60)
    assert any("reaches past the image" in note for note in result.notes)
    assert error(result.image.sum(axis=0)[2:-2, 2:-2], truth.sum(axis=0)[2:-2, 2:-2]) < 0.06


def test_a_wrong_geometry_and_the_image_domain_are_named(shapes):
    data, _ = scanned(shapes["core"], helix())
    with pytest.warns(ctl0.DataWarning, match="does not fit its data.*sign of the pitch"):
        ctl0.reconstruct(data, helix(center=8), **TV, max_iterations=20, scale=0.6, noise=0.15)
    with pytest.raises(ValueError, match="image_domain is for circular scans"):
        ctl0.reconstruct(data, helix(), image_domain=True)
    with pytest.raises(ValueError, match="VectorBeam"):
        ctl0.find_center(data, helix())


@pytest.mark.parametrize(
    ("settings", "limit"), [({"method": "fbp"}, 1e-4), (TV | {"scale": 0.6, "noise": 0.2}, 0.02)]
)
def test_a_helix_in_slabs_is_the_whole_one(shapes, settings, limit, monkeypatch):
    data, _ = scanned(shapes["core"], geometry := helix(6))
    whole = ctl0.reconstruct(data, geometry, **settings).image
    monkeypatch.setattr(volume, "lay_out", lambda *_: layout.Layout(14, 0))
    assert error(ctl0.reconstruct(data, geometry, **settings).image, whole) < limit
    part = ctl0.reconstruct(data, geometry, **settings, roi="20:30,3:20,5:18")
    assert error(part.image, whole[20:30, 3:20, 5:18]) < limit
    np.testing.assert_allclose(part.geometry.slice_positions(), geometry.slice_positions()[20:30])


def test_laminography_in_bricks_is_as_near_the_truth(shapes, monkeypatch):
    data, truth = scanned(shapes["lump"], geometry := laminography())
    whole = ctl0.reconstruct(data, geometry, **TV, max_iterations=40).image
    monkeypatch.setattr(volume, "lay_out", lambda *_: layout.Layout(10, 0, piece=(10, 12, 12)))
    bricks = ctl0.reconstruct(data, geometry, **TV, max_iterations=40)
    assert "bricks" in bricks.notes[-1] and error(bricks.image, truth) < 1.3 * error(whole, truth)


def test_a_slab_does_not_grow_with_the_helix():
    def planned(turns):
        geometry = helix(turns, bins=256, rows=64, pitch=64, source_to_axis=800, source_to_detector=1600)
        return layout.lay_out(unpacked(geometry), {"method": "tv", "coupling": 1.0}, 2e9).bytes

    assert max(short := planned(15), long := planned(50)) < 2e9 and long < 1.4 * short


def saved(folder, data):
    np.save(path := folder / "scan.npy", data)
    return path


@pytest.mark.parametrize(
    ("shape", "truth", "given"),
    [
        ("core", {"pitch": 12.0}, {"pitch": 12.0}),
        ("lump", {"lean_deg": 34.0}, {"laminography_deg": 30, "slices": 14}),
        ("core", {"slant_deg": 12.0}, {"slant_deg": 0}),
    ],
)
def test_load_finds_the_centre_and_the_angle(shapes, shape, truth, given, tmp_path):
    angles = np.arange(0, 360 * (2 if "pitch" in truth else 1), 13.0)
    cone = ctl0.ConeBeam(
        angles_deg=angles, rows=24 if shape == "lump" else 14, bins=24, center=12.8, image_size=22, **LENGTHS
    )
    geometry = packed(VectorRays.of_cone(rays_of(cone), **truth), unpacked(cone).grid)
    path = saved(tmp_path, scanned(shapes[shape], geometry)[0])
    found = ctl0.load(path, angles_deg=angles, tilt_deg=0, **LENGTHS, **given).geometry
    assert rays_of(found).center == pytest.approx(12.8, abs=0.1)
    # Both put the object's rim on the same pixels, which the given numbers alone miss by more than half of one.
    rim = np.array([(9, 0, 0, 1), (0, 9, 0, 1)]).T
    here, there = (
        lands[:, :2] / lands[:, 2:] for lands in (rays_of(each).matrices @ rim for each in (found, geometry))
    )
    assert np.abs(here - there).max() < 0.2


def test_a_thick_object_does_not_move_a_right_laminography_angle(tmp_path):
    path = saved(tmp_path, scanned("pebble", laminography(angle_deg=50, rows=16, bins=20, slices=16))[0])
    scan = ctl0.load(path, angles_deg=TURN, laminography_deg=50, slices=16, tilt_deg=0, **LENGTHS)
    assert "the views do not settle the laminography angle, so it stays 50°" in scan.notes


def test_a_helix_that_is_read_as_a_circle_is_named(tmp_path):
    path = saved(tmp_path, scanned("pebble", geometry := helix(1, pitch=20, rows=24, slices=20))[0])
    with pytest.warns(ctl0.DataWarning, match="if the scan is a helix, give pitch"):
        ctl0.load(path, angles_deg=geometry.angles_deg, beam="cone", **LENGTHS)


def test_a_wrong_sign_of_the_pitch_is_named(shapes, tmp_path):
    path = saved(tmp_path, scanned(shapes["core"], geometry := helix())[0])
    with pytest.warns(ctl0.DataWarning, match="the other sign for pitch"):
        ctl0.load(path, angles_deg=geometry.angles_deg, pitch=-9, **LENGTHS)


def test_options_give_the_builders_geometry(tmp_path):
    path, given = saved(tmp_path, np.ones((22, 24, 24), np.float32)), {"kind": "line-integrals", "air": 0}
    shared = LENGTHS | {"angles_deg": TURN, "center": 12.2, "row_size": 3, "slices": 9}
    loaded = ctl0.load(path, laminography_deg=-25, **shared, **given).geometry
    np.testing.assert_allclose(
        loaded.vectors, (built := laminography(angle_deg=-25, **shared)).vectors, atol=1e-12
    )
    np.savetxt(tmp_path / "vectors.txt", built.vectors)
    binned = ctl0.load(path, vectors=tmp_path / "vectors.txt", binning=2, every=2, **given).geometry
    np.testing.assert_allclose(binned.vectors, built.vectors[::2] * np.repeat([1, 2], 6), atol=1e-12)
    assert binned.pixel_size == pytest.approx(2, rel=1e-3)
    for options, message in (
        ({"vectors": built.vectors[1:]}, "has 21 views"),
        ({"vectors": built.vectors, "center": 3}, "whole geometry; leave center"),
        ({"pitch": 3, "arc_deg": 720, "rows": slice(2, 5)}, "leave rows"),
        ({"pitch": 3, "arc_deg": 720, "align": True}, "align.* cannot be fitted"),
        ({"slices": 3, "arc_deg": 360}, "is for a helix"),
    ):
        with pytest.raises(ValueError, match=message):
            ctl0.load(path, **options)


def test_a_helix_from_counts_to_a_file_resumes_and_repeats(shapes, tmp_path, monkeypatch, capsys):
    data, truth = scanned(shapes["core"], geometry := helix(5))
    with h5py.File(scan := tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = 1e4 * np.exp(-0.1 * data), geometry.angles_deg
        file["exchange/data_white"] = np.full((2, *data.shape[1:]), 1e4, np.float32)
    monkeypatch.setattr(steps, "file_layout", lambda *_: layout.Layout(16, 10**6))
    write, options = steps.CheckedDraft.add, LENGTHS | TV | {"pitch": 9, "center": 11.5}

    def fail_after_one(self, header, rows, outcome):
        if rows.start:
            raise OSError("the disk is full")
        write(self, header, rows, outcome)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(steps.CheckedDraft, "add", fail_after_one)
        ctl0.reconstruct_file(scan, tmp_path / "out.h5", **options)
    assert ctl0.reconstruct_file(scan, tmp_path / "out.h5", **options).resumed_rows == 16
    again = ["reconstruct", "--recipe", str(tmp_path / "out.h5"), "-o", str(tmp_path / "again.npy")]
    for arguments in again, [*again[:-1], str(tmp_path / "small.npy"), "--dry-run"]:
        with pytest.raises(SystemExit) as end:
            main(arguments)
        assert end.value.code == 0
    assert "--pitch 9" in capsys.readouterr().out
    assert error(10 * np.load(tmp_path / "again.npy"), truth) < 0.1


def test_no_view_at_the_ends_of_a_helix_is_held_out():
    geometry = helix(3)
    data = measurement_of(ctl0.Scan(ctl0.phantom_sinogram("pebble", geometry), geometry))
    problem = pose(data, {"scale": 1.0, "noise": 1.0, "dtype": "float32", "support": True, "nonnegative": True})
    for phase in range(7):
        training = Fold(problem, phase).training.rays.angles_rad
        held_out = np.rad2deg(np.setdiff1d(problem.rays.angles_rad, training))
        assert held_out.min() >= 180 and held_out.max() <= geometry.angles_deg.max() - 180


def test_every_beam_draws_its_source_where_its_formula_says():
    fan = ctl0.FanBeam(angles_deg=[0, 90], bins=8, detector="curved", **LENGTHS)
    cone = ctl0.ConeBeam(angles_deg=[0, 90], bins=8, rows=4, **LENGTHS)
    for geometry, panels in (fan, 1), (cone, 3), (helix(angles_deg=[0, 90]), 3):
        figure = geometry.plot(1)
        lines = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
        np.testing.assert_allclose(lines["source"], [(0, -72), (72, 0)], atol=1e-9)
        np.testing.assert_allclose(lines["detector"][:, 0], -72, atol=0.5)
        assert len(figure.axes) == panels and lines["detector"][0, 1] < 0
    assert ctl0.ParallelBeam(angles_deg=[0], bins=4).plot()._repr_png_().startswith(b"\x89PNG")


def test_a_stripe_goes_and_an_outline_at_the_detectors_end_stays(shapes, tmp_path):
    data = scanned(shapes["core"], geometry := helix(bins=32, center=16.7, image_size=36))[0]
    striped = data + 0.1 * data.max() * (np.arange(32) == 13)
    loaded = ctl0.load(saved(tmp_path, striped), vectors=geometry.vectors, air=0).sinogram
    assert np.abs(loaded - data).max() < 0.04 * data.max()


def test_angles_that_start_again_do_not_lower_the_source(tmp_path):
    geometry = helix()
    path, angles = saved(tmp_path, np.ones(geometry.sinogram_shape, np.float32)), geometry.angles_deg % 360
    given = {"angles_deg": angles, "pitch": 9, "center": 11.5, "kind": "line-integrals", "air": 0}
    np.testing.assert_allclose(ctl0.load(path, **given, **LENGTHS).geometry.vectors, geometry.vectors, atol=1e-9)
    with pytest.warns(ctl0.DataWarning, match="go back by 360"):
        helix(angles_deg=angles)
    with pytest.raises(ValueError, match=r"no filtered back-projection.*the detector rises"):
        ctl0.reconstruct(ctl0.load(path, **given), method="fbp")  # a helix of parallel rays
