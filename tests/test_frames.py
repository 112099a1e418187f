import pickle

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.linalg import lsqr

import ctl0

FILTERS = {
    "haar": np.array([[0, 1, 1], [0, 1, -1]]) / 2,
    "linear": np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4,
    "cubic": np.array(
        [
            np.array([1, 4, 6, 4, 1]) / 16,
            np.array([1, 2, 0, -2, -1]) / 8,
            np.array([-1, 0, 2, 0, -1]) * 6**0.5 / 16,
            np.array([-1, 2, 0, -2, 1]) / 8,
            np.array([1, -4, 6, -4, 1]) / 16,
        ]
    ),
}
shapes = st.tuples(st.integers(1, 40), st.integers(1, 70))
rng = np.random.default_rng(0)


def framelet_by_scipy(image, levels, kind):
    mode, details = "wrap" if kind == "haar" else "reflect", []
    for level in range(levels):
        filters = np.zeros((len(FILTERS[kind]), (FILTERS[kind].shape[1] - 1) * 2**level + 1))
        filters[:, :: 2**level] = FILTERS[kind]
        columns = [ndimage.correlate1d(image, taps, axis=0, mode=mode) for taps in filters]
        image, *bands = (ndimage.correlate1d(c, taps, axis=1, mode=mode) for c in columns for taps in filters)
        details += bands
    return np.array([image, *details])


def assert_tight_with_exact_adjoint(frame, tolerance=1e-12):
    image, coefficients = rng.normal(size=frame.input_shape), rng.normal(size=frame.output_shape)
    np.testing.assert_allclose(frame.adjoint(frame.forward(image)), image, rtol=0, atol=tolerance)
    left, right = np.vdot(frame.forward(image), coefficients), np.vdot(image, frame.adjoint(coefficients))
    assert left == pytest.approx(right, abs=1e-11)
    assert frame.band_sizes.sum() == coefficients.size


@pytest.mark.parametrize("kind", FILTERS)
@given(shape=shapes, levels=st.integers(1, 5))
def test_framelet_is_tight_for_any_shape(kind, shape, levels):
    assert_tight_with_exact_adjoint(ctl0.Framelet(shape, levels, kind=kind))


@pytest.mark.parametrize("kind", FILTERS)
def test_framelet_equals_scipys_filters(kind):
    image = rng.normal(size=(21, 37))
    coefficients = ctl0.Framelet(image.shape, 3, kind=kind).forward(image)
    np.testing.assert_allclose(coefficients, framelet_by_scipy(image, 3, kind), atol=1e-14)


def test_default_is_the_papers_frame_and_keeps_float32():
    image = rng.normal(size=(128, 128))
    frame = ctl0.Framelet((128, 128))
    coefficients = frame.forward(image.astype(np.float32))
    assert (coefficients.shape, coefficients.dtype) == ((33, 128, 128), np.float32)
    np.testing.assert_allclose(coefficients, framelet_by_scipy(image, 4, "linear"), atol=1e-6)
    np.testing.assert_allclose(frame.adjoint(coefficients), image, atol=2e-6)


@pytest.mark.parametrize("kind", FILTERS)
def test_band_norms_are_those_of_the_impulse_response(kind):
    impulse = np.zeros((65, 65))
    impulse[32, 32] = 1
    frame = ctl0.Framelet(impulse.shape, 3, kind=kind)
    np.testing.assert_allclose(frame.band_norms, np.linalg.norm(frame.forward(impulse), axis=(1, 2)))


@pytest.mark.parametrize("frame", [ctl0.Framelet((9, 35), 3), ctl0.Wavelet((9, 35), levels=2)], ids=repr)
def test_fused_addition_equals_the_plain_one(frame):
    image, base = rng.normal(size=frame.input_shape), rng.normal(size=frame.output_shape)
    out, expected = np.full_like(base, np.nan), frame.forward(image) + 0.7 * base
    assert frame._apply_plus(image, out, 0.7, base) == pytest.approx(np.sum(expected**2))
    np.testing.assert_allclose(out, expected, atol=1e-14)


@pytest.mark.parametrize("kind", FILTERS)
@given(shape=shapes, levels=st.integers(1, 4))
def test_framelet_stays_inside_its_arrays(kind, shape, levels):
    """A read of the NaN around an array would spread, and a write there would show."""

    def fenced(shape):
        block = np.full(np.prod(shape) + 400, np.nan)
        return block, block[200:-200].reshape(shape)

    frame = ctl0.Framelet(shape, levels, kind=kind)
    (_, image), (middle, coefficients), (last, back) = map(fenced, (shape, frame.output_shape, shape))
    image[:] = 1
    frame._apply_adjoint(frame._apply(image, coefficients), back)
    np.testing.assert_allclose(back, 1)
    assert np.isnan(middle).sum() == np.isnan(last).sum() == 400


@given(shape=shapes, levels=st.integers(1, 4), name=st.sampled_from(["haar", "db4", "coif2", "sym8"]))
def test_wavelet_is_tight_for_any_shape(shape, levels, name):
    # PyWavelets tabulates symlets to fewer digits.
    assert_tight_with_exact_adjoint(ctl0.Wavelet(shape, name, levels=levels), 1e-9 if name == "sym8" else 1e-12)


def test_wavelet_equals_pywavelets():
    image = rng.normal(size=(32, 48))
    low, coarse, fine = pywt.wavedec2(image, "db2", mode="periodization", level=2)
    expected = np.concatenate([band.ravel() for band in (low, *fine, *coarse)])
    np.testing.assert_allclose(ctl0.Wavelet(image.shape, "db2", levels=2).forward(image), expected)


def test_frames_take_ordinary_input_and_work_in_scipy():
    frame, image = pickle.loads(pickle.dumps(ctl0.Framelet((6, 7), 2))), rng.integers(9, size=(6, 7))
    expected = frame.forward(image.astype(float))
    frozen = image.astype(float)
    frozen.flags.writeable = False
    for variant in (image, image.tolist(), np.asfortranarray(image), image.astype(">f8"), frozen):
        np.testing.assert_array_equal(frame.forward(variant), expected)
    np.testing.assert_allclose(lsqr(frame, expected.ravel())[0], image.ravel(), atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ctl0.Framelet(8), "pair"),
        (lambda: ctl0.Framelet((8, 0)), "at least 1"),
        (lambda: ctl0.Framelet((8, 8), 0), "levels"),
        (lambda: ctl0.Framelet((8, 8), 40), "at most"),
        (lambda: ctl0.Framelet((8, 8), kind="db2"), "kind"),
        (lambda: ctl0.Wavelet((8, 8), "bior2.2"), "orthogonal"),
        (lambda: ctl0.Wavelet((8, 8), "dmey"), "orthogonal"),
        (lambda: ctl0.Framelet((8, 8)).forward(np.ones((8, 9))), "shape"),
        (lambda: ctl0.Framelet((8, 8)).adjoint(np.ones((8, 8))), "shape"),
        (lambda: ctl0.Framelet((8, 8)).forward(np.full((8, 8), np.inf)), "finite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("frame", [ctl0.Framelet((3, 4), 2), ctl0.Wavelet((3, 4), "haar", levels=1)], ids=repr)
def test_adjoint_finds_a_nan_anywhere(frame):
    for index in np.ndindex(frame.output_shape):
        coefficients = np.zeros(frame.output_shape)
        coefficients[index] = np.nan
        with pytest.raises(ValueError, match="coefficients must be finite"):
            frame.adjoint(coefficients)
