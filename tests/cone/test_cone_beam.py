"""The cone's geometry, projector and FDK, against closed forms, plain NumPy and two peers."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.geometry.beam import unpacked
from ctl0.operators.ray_transform import RayTransform
from ctl0.scans.scan import measurement_of

SOURCE = {"source_to_axis": 100, "source_to_detector": 200, "bin_size": 2}


def cone(views=8, rows=40, bins=48, **arguments):
    return ctl0.ConeBeam(
        **{"angles_deg": np.arange(views) * 360 / views} | SOURCE | arguments, rows=rows, bins=bins
    )


def error(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


@st.composite
def cones(draw, tilts=(0.0,)):
    size, rows, bins = draw(st.integers(1, 9)), draw(st.integers(1, 70)), draw(st.integers(1, 12))
    pixel = draw(st.sampled_from([1.0, 0.55, 0.2, 1.3, 2.0, 5.0]))
    distance = max(draw(st.sampled_from([1.5, 3, 50])) * (size + 3) * pixel, 50)
    return ctl0.ConeBeam(
        angles_deg=[17.0, draw(st.floats(-400, 400)), draw(st.sampled_from([0.0, 90.0, 180.0]))],
        rows=rows,
        bins=bins,
        source_to_axis=distance,
        source_to_detector=2 * distance,
        bin_size=2,
        center=draw(st.floats(-3, bins + 3)),
        center_row=draw(st.floats(-10, rows + 10)),
        tilt_deg=draw(st.sampled_from(tilts)),
        image_size=size,
        image_center=draw(st.sampled_from([None, (size / 3, size / 2)])),
        pixel_size=pixel,
        slices=(slices := draw(st.integers(1, 70))),
        center_slice=draw(st.floats(-5, slices + 5)),
        shifts=draw(st.sampled_from([None, [0.3, -0.9, 0.0]])),
    )


def knots(g, rise):
    """For each line, the knots before and after it and its share in the latter, as the kernels' docstring says."""
    x, y = g.pixel_positions()
    clearance = (g.source_to_axis - np.hypot(np.abs(x).max(), np.abs(y).max())) / g.pixel_size - 2**0.5
    stride = max(k for k in (1, 2, 3, 4, 8) if k == 1 or (k * rise <= 1 and 4 * k <= clearance))
    lines = np.arange(g.image_size)
    return lines // stride * stride, (lines // stride + 1) * stride, lines % stride / stride


def joseph(volume, g, with_knots=True):
    """March along each ray from line to line, and interpolate the volume there."""
    padded, out = np.pad(volume, 1), np.zeros(g.sinogram_shape)
    for view, angle in enumerate(g.angles_rad):
        cos, sin, shift = np.cos(angle), np.sin(angle), 0 if g.shifts is None else g.shifts[view]
        source = g.source_to_axis * np.array([0, cos, sin]) / g.pixel_size + (g.center_slice, *g.image_center)
        for index in range(g.bins):
            u, v = (index - g.center - shift) * g.bin_size, (np.arange(g.rows) - g.center_row) * g.bin_size
            y, x = -u * sin - g.source_to_detector * cos, u * cos - g.source_to_detector * sin
            ray, axis = np.stack([v, y + 0 * v, x + 0 * v]), 1 if abs(y) >= abs(x) else 2
            step = ray / ray[axis]
            points = source[:, None, None] + step[..., None] * (np.arange(g.image_size) - source[axis])
            before, after, share = knots(g, np.abs(step[0]).max() if with_knots else np.inf)
            sums = 0
            for knot, weight in ((before, 1 - share), (after, share)):
                points[0] = source[0] + step[0, :, None] * (knot - source[axis])
                sums += map_coordinates(padded, points + 1, order=1) @ weight
            out[view, :, index] = sums * np.linalg.norm(step, axis=0) * g.pixel_size
    return out


@settings(max_examples=60)
@given(cones(), st.sampled_from([(np.float32, 3e-5), (np.float64, 1e-10)]))
def test_the_projector_is_josephs(geometry, precision):
    dtype, tolerance = precision
    volume = np.random.default_rng(0).random(geometry.image_shape).astype(dtype)
    got, expected = ctl0.Projector(geometry).forward(volume), joseph(volume.astype(float), geometry)
    assert got.dtype == dtype
    assert np.abs(got - expected).max() <= tolerance * max(expected.max(), geometry.pixel_size)


def test_knots_matter_far_less_than_voxels_do():
    geometry = cone(views=3, rows=50, bins=60)  # three bands of lines, and rays that rise by up to 14°
    volume = ctl0.phantom("pebble", 60, supersample=2, slices=50)
    got = ctl0.Projector(geometry).forward(volume)
    assert error(got, joseph(volume, geometry)) < 1e-10
    plain = joseph(volume, geometry, with_knots=False)
    assert 0 < error(got, plain) < error(plain, ctl0.phantom_sinogram("pebble", geometry)) / 4


@settings(max_examples=80)
@given(
    cones((0.0, 2.0, -25.0)),
    st.sampled_from([1, 2, 3]),
    st.sampled_from([(np.float32, 2e-5), (np.float64, 1e-11)]),
)
def test_the_adjoint_is_the_transpose_also_on_a_second_call(geometry, factor, precision):
    (dtype, tolerance), operator, rng = (
        precision,
        RayTransform(*unpacked(geometry), "joseph", factor),
        np.random.default_rng(0),
    )
    for _ in range(2):
        x, y = (rng.normal(size=shape).astype(dtype) for shape in (operator.input_shape, operator.output_shape))
        forward, adjoint = operator.forward(x), operator.adjoint(y)
        size = np.linalg.norm(forward) * np.linalg.norm(y) + geometry.pixel_size
        assert abs(np.vdot(forward, y.astype(float)) - np.vdot(x.astype(float), adjoint)) <= tolerance * size


@pytest.mark.parametrize(("peer", "tolerance"), [("rtk", 0.004), ("rtk_tilted", 0.02), ("mbirjax", 0.03)])
def test_peers_project_alike(peer, tolerance):
    saved = dict(np.load(Path(__file__).parent / "peers/cone_projections.npz"))
    names = ("angles_deg", "source_to_axis", "source_to_detector", "bin_size", "center", "center_row")
    (_, rows, bins), (slices, size, _) = saved[peer].shape, saved["volume"].shape
    geometry = ctl0.ConeBeam(
        **{name: saved[name] for name in names},
        tilt_deg=saved["tilt_deg"] * (peer == "rtk_tilted"),
        rows=rows,
        bins=bins,
        slices=slices,
        image_size=size,
    )
    assert error(ctl0.Projector(geometry).forward(saved["volume"]), saved[peer].astype(float)) < tolerance


def write_phantom(path, *ellipsoids):
    path.write_text(f"version = 2\nellipsoids = {[list(each) for each in ellipsoids]}")
    return path


@pytest.mark.parametrize("tilt_deg", [0, 7])
def test_a_bead_lands_where_the_formula_says(tmp_path, tilt_deg):
    geometry = cone(5, 60, 70, center=36.2, center_row=27.5, tilt_deg=tilt_deg, image_size=41, slices=41)
    bead = write_phantom(tmp_path / "bead.toml", (1, 0.15, 0.15, 0.15, 0.5, 0.3, -0.6, 0, 0, 2))
    (x, y, z), angles, turn = (10, 6, -12), geometry.angles_rad, np.deg2rad(tilt_deg)
    zoom = 200 / (100 - x * np.sin(angles) + y * np.cos(angles)) / 2
    u, v = zoom * (x * np.cos(angles) + y * np.sin(angles)), zoom * z
    expected = 27.5 + v * np.cos(turn) - u * np.sin(turn), 36.2 + u * np.cos(turn) + v * np.sin(turn)
    projected = ctl0.Projector(geometry).forward(ctl0.phantom(bead, 41, slices=41, supersample=2))
    for sinogram in (projected, ctl0.phantom_sinogram(bead, geometry, supersample=2)):
        middles = [(sinogram * index).sum(axis=(1, 2)) / sinogram.sum(axis=(1, 2)) for index in np.ogrid[:60, :70]]
        np.testing.assert_allclose(middles, expected, atol=0.05)


def test_a_ball_casts_its_chords(tmp_path):
    geometry = cone(2, image_size=41)
    ball = write_phantom(tmp_path / "ball.toml", (3, 0.6, 0.6, 0.6, 0, 0, 0, 20, 40, 0))
    tangent = np.hypot(*np.ogrid[-19.5:20, -23.5:24]) * 2 / 200
    chords = 2 * np.sqrt(np.maximum(12**2 - (100 * np.sin(np.arctan(tangent))) ** 2, 0))
    np.testing.assert_allclose(ctl0.phantom_sinogram(ball, geometry), [3 * chords] * 2, atol=1e-9)


@pytest.mark.parametrize(("name", "factor"), [("pebble", 1), ("pebble", 2), ("shaded", 1)])
def test_the_projector_meets_the_closed_form(name, factor):
    geometry = cone(5, 30, tilt_deg=3, center=25.1, center_row=11.3, slices=50, shifts=[0, 1.5, -2, 0.4, 0])
    volume = ctl0.phantom(name, 48, slices=50, supersample=2).repeat(factor, 1).repeat(factor, 2)
    exact = ctl0.phantom_sinogram(name, geometry, supersample=2)
    assert error(RayTransform(*unpacked(geometry), "joseph", factor).forward(volume), exact) < 0.025


def test_the_middle_row_is_a_fan():
    geometry = cone(rows=9, shifts=np.linspace(-1, 2, 8))
    volume = np.random.default_rng(0).random(geometry.image_shape)
    scan = ctl0.Scan(ctl0.Projector(geometry).forward(volume), geometry)
    assert scan.row(4).geometry == geometry.central_fan()
    for sinogram in (scan.row(4).sinogram, measurement_of(scan).in_plane(4).data[:, 0]):
        np.testing.assert_allclose(sinogram, ctl0.Projector(geometry.central_fan()).forward(volume[4]), atol=1e-9)
    with pytest.warns(ctl0.DataWarning, match="cross 1.8 slices"):
        scan.row(0)


def test_threads_change_no_bit_of_a_cone():
    geometry, rng = cone(30, tilt_deg=1), np.random.default_rng(0)
    projector = pickle.loads(pickle.dumps(ctl0.Projector(geometry)))
    volume, sinogram = (
        rng.random(geometry.image_shape, np.float32),
        rng.random(geometry.sinogram_shape, np.float32),
    )

    def all_three(threads):
        with limit_threads(threads):
            fdk = ctl0.reconstruct(sinogram, geometry, method="fbp").image
            return projector.forward(volume).tobytes(), projector.adjoint(sinogram).tobytes(), fdk.tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(all_three, [1, 2, 3, 7]))) == 1


SCANS = {
    "full turn": cone(90),
    "backwards": cone(angles_deg=-4.0 * np.arange(91)),
    "short scan": cone(angles_deg=np.arange(30, 244, 2)),
    "offset detector": cone(120, bins=32, center=7.4, image_size=48),
    "offset rows": cone(90, center_row=30.2, slices=24, center_slice=22),
    "tilted": cone(90, tilt_deg=-6, center=25),
    "shaken": cone(90, tilt_deg=2, shifts=np.random.default_rng(0).normal(0, 1, 90)),
    "units": cone(90, source_to_axis=10, source_to_detector=40, bin_size=0.4, pixel_size=0.15, image_size=32),
}


@pytest.mark.parametrize("name", SCANS)
def test_fdk_gives_an_ellipsoid_its_value_and_its_place(tmp_path, name):
    geometry = SCANS[name]
    path = write_phantom(tmp_path / "one.toml", (2, 0.55, 0.45, 0.35, 0.2, -0.15, 0.05, 30, 0, 0))
    volume = ctl0.reconstruct(ctl0.phantom_sinogram(path, geometry, supersample=2), geometry, method="fbp").image
    truth = ctl0.phantom(path, geometry.image_size, slices=geometry.slices, supersample=2)
    core = write_phantom(tmp_path / "core.toml", (1, 0.35, 0.25, 0.17, 0.2, -0.15, 0.05, 30, 0, 0))
    inside = ctl0.phantom(core, geometry.image_size, slices=geometry.slices) > 0
    np.testing.assert_allclose(volume[inside], 2, rtol=0.04)
    near = np.hypot(*np.meshgrid(*geometry.pixel_positions())) < 0.42 * geometry.image_size * geometry.pixel_size
    assert error(volume[:, near], truth[:, near]) < 0.15


def test_fdk_is_exact_for_an_endless_cylinder_up_to_the_last_slice(tmp_path):
    (path := tmp_path / "rod.toml").write_text("version = 1\nellipses = [[1, 0.8, 0.8, 0, 0, 0]]")
    geometry = cone(90, source_to_axis=50, source_to_detector=100, bins=56, image_size=48)
    volume = ctl0.reconstruct(ctl0.phantom_sinogram(path, geometry, supersample=2), geometry, method="fbp").image
    np.testing.assert_allclose(volume[:, np.hypot(*np.ogrid[-23.5:24, -23.5:24]) < 15], 1, atol=0.02)


def test_rows_keep_their_place_when_selected():
    geometry = cone(center_row=17.2, tilt_deg=2)
    scan = ctl0.Scan(ctl0.phantom_sinogram("pebble", geometry), geometry).select_rows(25, 33)
    np.testing.assert_allclose(scan.geometry.slice_positions(), geometry.slice_positions()[27:35])
    whole = scan.geometry.replace(slices=40, center_slice=19.5)
    np.testing.assert_allclose(ctl0.phantom_sinogram("pebble", whole), scan.sinogram, atol=1e-9)
    assert geometry.replace(slices=10).center_slice == 4.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cone(rows=0), "rows must be at least 1"),
        (lambda: cone(tilt_deg=90), "tilt_deg must be at most 30"),
        (lambda: cone(center_row=np.nan), "center_row must be finite"),
        (lambda: cone(rows=400), "the cone opens 63°"),
        (lambda: cone(source_to_axis=20, pixel_size=1), "source inside the image"),
        (lambda: ctl0.Projector(cone(), "siddon"), "model must be one of 'joseph'"),
        (lambda: ctl0.Projector(cone()).matrix(), "no matrix"),
        (lambda: ctl0.Scan(np.ones((8, 48)), cone()), "use a FanBeam"),
        (lambda: ctl0.Scan(np.ones((8, 41, 48)), cone()), "rows=41"),
        (lambda: ctl0.Scan(np.ones((40, 8, 48)), cone()), "transposed"),
        (lambda: ctl0.phantom_sinogram("pebble", cone(), rows=3), "its own 40"),
    ],
)
def test_bad_cones_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
