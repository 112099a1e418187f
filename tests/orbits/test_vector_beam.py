"""A beam of any orbit: its vectors, its projector and its FBP."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import ctl0
from ctl0 import VectorBeam
from ctl0.geometry.beam import unpacked
from ctl0.operators.ray_transform import RayTransform

LENGTHS = {"source_to_axis": 120, "source_to_detector": 240, "bin_size": 2}
CENTER, AXES = np.array([2.0, -3.0, 1.5]), np.array([14.0, 11.0, 12.0])


def beam(kind, views=7, size=40, **changes):
    angles = (np.arange(views) + 0.2) * 360 / views
    shared = LENGTHS | {"rows": size, "bins": size, "angles_deg": angles, "slices": size} | changes
    if kind == "helix":
        return VectorBeam.helical(**{"pitch": 17} | shared | {"angles_deg": 3 * angles})
    circle = VectorBeam.laminography(angle_deg=0 if kind == "perturbed" else 50, **shared)
    vectors = circle.vectors.copy()
    if kind == "perturbed":
        vectors += np.random.default_rng(0).normal(size=vectors.shape) * np.repeat([20, 3, 0.2, 0.2], 3)
    if kind == "parallel":
        vectors *= np.repeat([-1, 1, 0.5, 0.5], 3)
    return circle.replace(vectors=vectors, parallel=kind == "parallel")


def dome(geometry, axes=AXES):
    """(1 − r²)² in an ellipsoid, on the voxels as the class's docstring places them."""
    z, y, x = (np.arange(size) - (size - 1) / 2 for size in geometry.image_shape)
    points = np.stack(np.meshgrid(z, -y, x, indexing="ij")[::-1], axis=3) * geometry.pixel_size
    return np.maximum(1 - np.square((points - CENTER) / axes).sum(axis=3), 0) ** 2


def dome_integrals(geometry, axes=AXES):
    source, middle, along_bins, along_rows = geometry.vectors.reshape(-1, 1, 1, 4, 3).transpose(3, 0, 1, 2, 4)
    row, index = (np.arange(size) - (size - 1) / 2 for size in geometry.sinogram_shape[1:])
    pixels = middle + row[:, None, None] * along_rows + index[:, None] * along_bins
    direction = source if geometry.parallel else pixels - source
    step, start = direction / np.linalg.norm(direction, axis=3, keepdims=True) / axes, (pixels - CENTER) / axes
    speed = np.linalg.norm(step, axis=3)
    inside = 1 - np.square(start).sum(axis=3) + ((step * start).sum(axis=3) / speed) ** 2
    return 16 / 15 * np.maximum(inside, 0) ** 2.5 / speed


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("kind", ["helix", "laminography", "perturbed", "parallel"])
def test_projections_match_a_closed_form(kind):
    geometry = beam(kind, row_size=2.6, tilt_deg=0 if kind == "helix" else 7)
    assert relative_error(ctl0.Projector(geometry) @ dome(geometry), dome_integrals(geometry)) < 0.01


def test_a_long_helix_and_a_finer_grid_match_it_too():
    for geometry in beam("helix", rows=6, pitch=12).replace(slices=70), beam("laminography"):
        rays, grid = unpacked(geometry)
        fine = dome(geometry).repeat(2, axis=1).repeat(2, axis=2)
        assert (
            relative_error(RayTransform(rays, grid, "joseph", 2).forward(fine), dome_integrals(geometry)) < 0.015
        )


@pytest.mark.parametrize("kind", ["helix", "parallel"])
def test_phantoms_have_the_same_closed_form(kind, tmp_path):
    geometry, path = beam(kind), tmp_path / "dome.toml"
    path.write_text(f"version = 2\nellipsoids = [{[1, *(np.r_[AXES, CENTER] / 19.5).tolist(), 0, 0, 2]}]")
    np.testing.assert_allclose(ctl0.phantom_sinogram(path, geometry), dome_integrals(geometry), atol=1e-8)


@pytest.mark.parametrize("tilt", [0, -9])
def test_a_cones_own_vectors_project_as_it_does(tilt):
    offsets = {"center": 21.3, "center_row": 14, "image_center": (17, 21), "shifts": [1, 0, -2], "tilt_deg": tilt}
    cone = ctl0.ConeBeam(angles_deg=[10, 130, 222], rows=32, bins=40, **LENGTHS, **offsets)
    volume = dome(cone)
    error = relative_error(ctl0.Projector(cone.vectors()) @ volume, ctl0.Projector(cone) @ volume)
    assert error < (0.003 if tilt else 1e-9)


def test_the_usual_orbits_have_astras_layout():
    shared = LENGTHS | {"rows": 4, "bins": 8, "angles_deg": [0, 90, 720]}
    helix, lamino = VectorBeam.helical(pitch=10, **shared), VectorBeam.laminography(angle_deg=30, **shared)
    np.testing.assert_allclose(helix.vectors[1], [120, 0, -7.5, -120, 0, -7.5, 0, 2, 0, 0, 0, 2], atol=1e-12)
    root = np.sqrt(3)
    np.testing.assert_allclose(lamino.vectors[0], [0, -60 * root, -60, 0, 60 * root, 60, 2, 0, 0, 0, -1, root])
    assert helix.image_shape == (20, 8, 8)
    assert pickle.loads(pickle.dumps(helix)) == helix == helix.replace() != lamino
    np.testing.assert_array_equal(helix.select_views([2, 0]).vectors, helix.vectors[[2, 0]])


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    sizes=st.tuples(*5 * [st.integers(1, 19)]),
    kind=st.sampled_from(["upright", "turned", "parallel"]),
    supersample=st.integers(1, 2),
)
def test_the_pair_is_an_exact_adjoint(seed, sizes, kind, supersample):
    random, (rows, bins, slices, *size) = np.random.default_rng(seed), sizes
    view = np.array([(0, -45, 0), (0, 20, 0), (random.uniform(0.3, 2), 0, 0.1), (0, 0, random.uniform(0.3, 2))])
    turns = Rotation.from_rotvec(random.normal(size=(5, 3)) * ((0, 0, 3) if kind == "upright" else 3))
    vectors = view @ turns.as_matrix().swapaxes(1, 2)
    vectors[1:, :2, 2] += random.normal(size=(4, 1)) * 4
    geometry = VectorBeam(
        vectors=vectors.reshape(5, 12),
        rows=rows,
        bins=bins,
        slices=slices,
        image_size=size,
        parallel=kind == "parallel",
    )
    transform = RayTransform(*unpacked(geometry), "joseph", supersample)
    volume, data = random.normal(size=transform.input_shape), random.normal(size=transform.output_shape)
    for _ in range(2):  # the buffers are reused
        assert np.vdot(transform.forward(volume), data) == pytest.approx(
            np.vdot(volume, transform.adjoint(data)), abs=1e-9
        )


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        (np.s_[3, 4], np.nan, "view 3, the detector's middle is NaN"),
        (np.s_[2:4, 6:9], 0, "view 2, as in 1 more, the detector has no area"),
        (np.s_[5, 6:9], (0, 0, 1), "view 5, the detector has no area"),
        (np.s_[1, :3], 1, "view 1, the source lies in the grid"),
        (np.s_[4, :6], 0, "view 4, the source lies in the detector's plane"),
        (np.s_[:, 2:6:3], 900, "no ray of any view meets the grid, which in view 0 lies on row -"),
        (np.s_[6, 9:], (0, 0, 90), "view 6, the cone opens too widely"),
    ],
)
def test_bad_vectors_are_named(index, value, message):
    vectors = beam("helix").vectors.copy()
    vectors[index] = value
    with pytest.raises(ValueError, match=message):
        VectorBeam(vectors=vectors, rows=40, bins=40)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"shape \(view, 12\).*got \(12, 7\)"):
        VectorBeam(vectors=beam("helix").vectors.T, rows=40, bins=40)


def fbp(geometry, data):
    return ctl0.reconstruct(data.astype(np.float32), geometry, method="fbp", outliers=False).image


@pytest.mark.parametrize(("pitch", "mirror"), [(8, 1), (-14, 1), (14, -1)])
def test_fbp_of_a_helix_gives_the_object(pitch, mirror):
    """The source is near, so that the term for the changing weights matters."""
    near = {"source_to_axis": 50, "source_to_detector": 100, "bin_size": 2, "rows": 12, "bins": 40, "slices": 30}
    helix = VectorBeam.helical(pitch=pitch, angles_deg=np.arange(0, 360 * 44 / abs(pitch), 5), **near)
    helix = helix.replace(vectors=helix.vectors * np.repeat([1, 1, mirror, mirror], 3))
    for axes, limit in (AXES, 0.04), ((14, 11, 1e4), 0.01):  # it is exact for a cylinder
        assert np.abs(fbp(helix, dome_integrals(helix, axes)) - dome(helix, axes))[:, 6:-6, 6:-6].max() < limit


@pytest.mark.parametrize(("kind", "slack"), [("parallel", 0.01), ("laminography", 0.04)])
def test_fbp_of_laminography_gives_all_but_the_missing_cone(kind, slack):
    geometry = beam(kind, views=48)
    kz, ky, kx = np.meshgrid(*3 * [np.fft.fftfreq(100)], indexing="ij", sparse=True)
    is_measured = np.abs(kz) * np.tan(np.radians(50)) <= np.hypot(kx, ky)
    expected = np.fft.ifftn(np.fft.fftn(dome(geometry), 3 * [100], (0, 1, 2)) * is_measured).real[:40, :40, :40]
    assert np.abs(fbp(geometry, dome_integrals(geometry)) - expected)[10:30, 10:30, 10:30].max() < 0.015 + slack


def test_fbp_of_a_cones_vectors_is_fdk():
    cone = ctl0.ConeBeam(angles_deg=np.arange(0, 360, 12), rows=40, bins=40, center=20.4, **LENGTHS)
    data = dome_integrals(cone.vectors())
    np.testing.assert_allclose(fbp(cone.vectors(), data), fbp(cone, data), atol=3e-3)


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        (beam("perturbed"), "lies on no one circle or helix"),
        (beam("helix", views=30, rows=8), "its pitch is 17"),
        (beam("laminography", views=30).select_views(slice(15)), "a full turn"),
        (beam("laminography", tilt_deg=20), "the bins do not run along"),
        (beam("helix", center=8), "far from the detector's middle"),
    ],
)
def test_an_orbit_with_no_fbp_is_refused(geometry, cause):
    with pytest.raises(ValueError, match=f"no filtered back-projection .*{cause}"):
        fbp(geometry, dome_integrals(geometry))
