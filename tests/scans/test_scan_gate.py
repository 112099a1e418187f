import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_kit import ANGLES, OBJECTS, SINOGRAM, STACK, project

import ctl0

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")
GEOMETRY = ctl0.ParallelBeam(angles_deg=ANGLES, bins=48)


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i8", "f2", ">f4", "f8", np.longdouble])
def test_any_number_type_and_layout(tmp_path, dtype):
    values = np.rint(100 * SINOGRAM).astype(dtype)
    np.save(tmp_path / "values.npy", values)
    for given_values in values, np.asfortranarray(values), values.tolist(), np.load(tmp_path / "values.npy", "r"):
        assert np.array_equal(ctl0.Scan(given_values, GEOMETRY).sinogram, values)


@pytest.mark.parametrize("scale", [1e-12, 1e6, -1, 0])
def test_scale_and_precision_are_kept(tmp_path, scale):
    np.save(tmp_path / "scan.npy", scale * SINOGRAM)
    for scan in ctl0.Scan(scale * SINOGRAM, GEOMETRY), ctl0.load(tmp_path / "scan.npy", arc_deg=180, center=25.2):
        assert scan.sinogram.dtype == np.float64
        assert np.array_equal(scan.sinogram, scale * SINOGRAM)


def test_a_scan_shares_nothing_that_can_change():
    values = STACK.copy()
    scan = ctl0.Scan(values, GEOMETRY, ray_weights=values + 1)
    values[...] = 0
    for copy in scan, pickle.loads(pickle.dumps(scan)):
        assert np.array_equal(copy.sinogram, STACK)
        assert not copy.sinogram.flags.writeable
        assert not copy.ray_weights.flags.writeable
    assert np.array_equal(scan.select_views([4, 1]).row(2).sinogram, STACK[[4, 1], 2])


def test_an_array_inside_another_object_stays_writeable():
    class Wrapper:
        values = SINOGRAM.copy()

        def __array__(self, dtype=None, copy=None):
            return self.values

    assert not np.shares_memory(ctl0.Scan(Wrapper(), GEOMETRY).sinogram, Wrapper.values)
    assert Wrapper.values.flags.writeable


def test_bad_values_are_masked_counted_and_interpolated():
    values = SINOGRAM.copy()
    values[3, 20:22], values[5, 0], values[9] = np.nan, -np.inf, np.inf
    with pytest.warns(ctl0.DataWarning, match="masked 51 of"):
        scan = ctl0.Scan(values, GEOMETRY)
    assert np.array_equal(scan.ray_weights, np.isfinite(values))
    np.testing.assert_allclose(scan.sinogram[3, 20:22], np.interp([20, 21], [19, 22], SINOGRAM[3, [19, 22]]))
    np.testing.assert_allclose(scan.sinogram[9], (SINOGRAM[8] + SINOGRAM[10]) / 2)
    assert np.isnan(values[3, 20])
    garbage = np.where(np.isfinite(values), values, 1e9)
    assert np.array_equal(ctl0.Scan(garbage, GEOMETRY, ray_weights=scan.ray_weights).sinogram, scan.sinogram)


@pytest.mark.parametrize(
    ("values", "weights", "message"),
    [
        (SINOGRAM.T, None, r"transposed. Pass sinogram\.T"),
        (STACK.swapaxes(0, 1), None, r"transpose\(1, 0, 2\)"),
        (SINOGRAM[1:], None, "36 angles.*35 views"),
        (SINOGRAM[:, 1:], None, "bins=47"),
        (SINOGRAM[0], None, "axes"),
        (SINOGRAM * np.nan, None, "only NaN"),
        ([], None, "empty"),
        (SINOGRAM, -SINOGRAM, "at least 0"),
        (SINOGRAM, 0 * SINOGRAM, "every ray"),
    ],
)
def test_mistakes_are_refused(values, weights, message):
    with pytest.raises(ValueError, match=message):
        ctl0.Scan(values, GEOMETRY, ray_weights=weights)


def test_mistakes_that_only_the_values_show():
    square = ctl0.ParallelBeam(angles_deg=np.arange(48) * 3.75, bins=48)
    with pytest.warns(ctl0.DataWarning, match="transposed"):
        ctl0.Scan(project(square, 20).T, square)
    for air in 1, 0.7, 30_000:
        with pytest.warns(ctl0.DataWarning, match=r"transmission.*np\.log"):
            ctl0.Scan(air * np.exp(-SINOGRAM), GEOMETRY)


@given(st.sampled_from(list(OBJECTS)), st.floats(10, 70), st.sampled_from([0, 0.01, 0.1, 50]), st.floats(5, 42))
def test_no_false_alarms(name, radius, noise, center):
    values = project(GEOMETRY.replace(center=center), radius, name)
    values += np.random.default_rng(0).normal(0, noise, values.shape)
    assert ctl0.Scan(values, GEOMETRY).notes == ()
