"""The frame, the priors and the l0 solver of a volume, each against plain NumPy."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import ctl0
from ctl0._kernels import threads
from ctl0.operators.cone_plan import transpose_each
from ctl0.operators.frame_support import Support
from ctl0.priors.interface import Bounds
from ctl0.priors.steering import SteeredVariation
from ctl0.priors.variation import TotalVariation
from ctl0.scans.scan import measurement_of
from ctl0.solvers.prior_image import PriorImageModel
from ctl0.solvers.scan_problem import pose

FILTERS = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
SHAPES = st.tuples(st.integers(1, 6), st.integers(1, 7), st.integers(1, 40))
FLOAT = np.dtype(np.float32)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(FLOAT)


def plain_bands(volume, step=1):
    bands = [volume.astype(float)]
    for axis in range(3):
        spread = np.kron(FILTERS, np.eye(1, step))[:, : 2 * step + 1]
        bands = [ndimage.correlate1d(band, taps, axis, mode="reflect") for band in bands for taps in spread]
    return np.array(bands)


@given(shape=SHAPES, levels=st.integers(1, 3), kind=st.sampled_from(["haar", "linear", "cubic"]))
def test_the_framelet_of_any_volume_is_tight(shape, levels, kind):
    frame, volume = ctl0.Framelet(shape, levels, kind=kind), noise(shape).astype(float)
    bands, other = frame.forward(volume), noise(frame.output_shape, 1).astype(float)
    np.testing.assert_allclose(frame.adjoint(bands), volume, atol=1e-13)
    assert np.vdot(bands, other) == pytest.approx(np.vdot(volume, frame.adjoint(other)), abs=1e-10)


def test_its_bands_are_the_products_of_the_filters():
    volume, frame = noise((9, 8, 21)), ctl0.Framelet((9, 8, 21), levels=2)
    fine = plain_bands(volume)
    coarse = plain_bands(fine[0], step=2)
    np.testing.assert_allclose(frame.forward(volume), [coarse[0], *fine[1:], *coarse[1:]], atol=1e-6)
    impulse = np.zeros(frame.input_shape)
    impulse[4, 4, 10] = 1
    np.testing.assert_allclose(np.linalg.norm(frame.forward(impulse).reshape(53, -1), axis=1), frame.band_norms)


@given(shape=SHAPES, seed=st.integers(0, 99), thread_count=st.integers(2, 5))
def test_restricting_is_thresholding_the_stored_bands(shape, seed, thread_count):
    volume, other, frame = noise(shape, seed), noise(shape, seed + 1), ctl0.Framelet(shape, levels=1)
    thresholds = np.random.default_rng(seed).uniform(0.01, 0.2, 27)
    kept = np.abs(plain_bands(volume)) > thresholds[:, None, None, None]
    support, restricted = Support.above(volume, thresholds)
    np.testing.assert_array_equal(support.counts(), kept.sum(axis=(1, 2, 3)))
    np.testing.assert_allclose(restricted, frame.adjoint(kept * plain_bands(volume)), atol=1e-5)
    np.testing.assert_allclose(support.restrict(other), frame.adjoint(kept * plain_bands(other)), atol=1e-5)
    assert support.squared_norm(other) == pytest.approx(np.square(kept * plain_bands(other)).sum(), rel=1e-5)
    with pytest.MonkeyPatch.context() as patch, threads.limit_threads(thread_count):
        patch.setattr(threads, "_MIN_SHARE_NS", 1)
        np.testing.assert_array_equal(Support.above(volume, thresholds)[1], restricted)


def details(volume, coupling):
    """(x, y, z, diagonal) at each corner, with zeros round each slice."""
    padded = np.pad(volume.astype(float), ((0, 0), (1, 1), (1, 1)))
    a, b, c, d = padded[:, :-1, :-1], padded[:, :-1, 1:], padded[:, 1:, :-1], padded[:, 1:, 1:]
    mean = (a + b + c + d) / 4
    between = coupling * np.diff(mean, axis=0, append=mean[-1:])
    return np.stack([(b - a + d - c) / 2, (c - a + d - b) / 2, between, (a + d - b - c) / 2], axis=-1)


def settled_prox(prior, target, strength):
    for _ in range(300):
        image = target.copy()
        prior.prox(image, strength)
    return image


@pytest.mark.parametrize("coupling", [0, 0.4, 2])
def test_the_prox_agrees_with_a_dense_solver_inside_bounds_and_a_region(coupling):
    shape, strength = (3, 4, 5), 0.2
    region, target = noise(shape, 1) > -1, noise(shape) + 0.5
    matrix = np.array([details(unit.reshape(shape), coupling).ravel() for unit in np.eye(target.size)]).T
    dual = np.zeros(len(matrix))
    for _ in range(5000):
        expected = np.clip(target.ravel() - matrix.T @ dual, 0, 0.9) * region.ravel()
        groups = (dual + matrix @ expected / 16).reshape(-1, 4)
        dual = (groups / np.maximum(1, np.linalg.norm(groups, axis=1, keepdims=True) / strength)).ravel()
    prior = TotalVariation(Bounds(region, FLOAT, 0.0, 0.9), coupling)
    image = settled_prox(prior, target, strength)
    np.testing.assert_allclose(image.ravel(), expected, atol=2e-3)
    assert prior.value() == pytest.approx(np.linalg.norm(details(image, coupling), axis=-1).sum(), rel=1e-5)


def test_without_coupling_it_is_the_prior_of_each_slice():
    target, bounds = noise((3, 19, 19)), Bounds(np.ones((3, 19, 19), bool), FLOAT)
    coupled, independent = target.copy(), target.copy()
    TotalVariation(bounds, 1e-9).prox(coupled, 0.3)
    TotalVariation(bounds).prox(independent, 0.3)
    np.testing.assert_allclose(coupled, independent, atol=1e-5)


def test_steering_is_the_power_of_the_structure_tensor():
    shape, coupling, edge, window = (7, 24, 24), 0.8, 0.05, 1.1
    volume = ndimage.gaussian_filter(noise(shape), 1) * np.pad(
        np.ones((7, 10, 10), FLOAT), ((0, 0), (7, 7), (7, 7))
    )

    def blurred(array, width):
        widths = [coupling * width, width, width]
        return ndimage.gaussian_filter(
            array, widths, radius=[int(np.ceil(2.5 * each)) for each in widths], axes=(0, 1, 2)
        )

    gradient = details(blurred(volume, 0.55 * window), coupling)[..., :3]
    values, axes = np.linalg.eigh(blurred(gradient[..., None] * gradient[..., None, :], window) / edge**2)
    values = np.maximum(values, 1e-12)
    weights = (1 + values * (0.2 + 0.8 * (values / values[..., -1:]) ** 4)) ** (-3 / 8)
    probe = noise(shape, 2)
    plain = details(probe, coupling)
    along_axes = weights * np.einsum("...ij,...i->...j", axes, plain[..., :3])
    expected = np.sqrt((along_axes**2).sum(axis=-1) + (weights[..., -1] * plain[..., 3]) ** 2).sum()

    prior = SteeredVariation(Bounds(np.ones(shape, bool), FLOAT), edge, window, coupling)
    prior.adapt(volume, 0)
    prior.prox(probe, 0)
    assert expected < 0.95 * np.linalg.norm(plain, axis=-1).sum()
    assert prior.value() == pytest.approx(expected, rel=1e-4)


def prior_image_model(angles_deg, l0=1.0):
    geometry = ctl0.ParallelBeam(angles_deg=angles_deg, bins=14, image_size=12)
    stack = ctl0.phantom_sinogram("pebble", geometry, rows=3)
    settings = {"scale": 1.0, "noise": 0.4, "dtype": "float32", "support": False, "nonnegative": False}
    start = ctl0.phantom("pebble", 12, slices=3).astype(FLOAT) + 0.1 * noise((3, 12, 12))
    return PriorImageModel(
        pose(measurement_of(ctl0.Scan(stack, geometry)), settings), start, l0, coupling=1.0, blur=0.0
    )


def as_matrix(operator):
    return np.array([operator.matvec(unit) for unit in np.eye(operator.shape[1], dtype=FLOAT)], float).T


@pytest.mark.parametrize("angles_deg", [range(0, 180, 9), [0, 60, 120], [0, 1, 2, 3, 4, 90], range(0, 360, 20)])
def test_the_prior_image_models_step_of_one_is_safe(angles_deg):
    operator = prior_image_model(angles_deg, l0=100).operator
    matrix, residual = as_matrix(operator), noise(operator.output_shape)
    np.testing.assert_allclose(operator.rmatvec(residual), matrix.T @ residual, atol=1e-5)
    assert 0.6 < np.linalg.norm(matrix, 2) ** 2 <= 1


def test_vmepiht_without_bands_takes_the_papers_steps_and_beats_piht():
    model = prior_image_model(range(0, 180, 9))
    matrix, frame, thresholds = as_matrix(model.operator), model.frame, model.thresholds[:, None, None, None]

    def objective(x):
        volume = frame.adjoint(x)
        squares = np.sum((matrix @ volume.ravel() - model.target) ** 2) + np.sum((x - plain_bands(volume)) ** 2)
        return (squares + np.sum(thresholds**2 * (x != 0))) / 2

    start = plain_bands(model.start)
    gradient = plain_bands((matrix.T @ (matrix @ model.start.ravel() - model.target)).reshape(model.start.shape))
    first = np.where(np.abs(start - gradient) > thresholds, start - gradient, 0)
    states = list(islice(model.solve("vmepiht")[0], 40))
    np.testing.assert_allclose(states[0].x, frame.adjoint(first), atol=1e-5)
    assert states[0].objective == pytest.approx(objective(first), rel=1e-4)
    assert states[0].change == pytest.approx(np.linalg.norm(first - start) / np.linalg.norm(start), rel=1e-3)

    # It ends at a local minimiser: a volume that a thresholded gradient step gives back.
    last = states[-1].x
    step = plain_bands(last - (matrix.T @ (matrix @ last.ravel() - model.target)).reshape(last.shape))
    np.testing.assert_allclose(frame.adjoint(np.where(np.abs(step) > thresholds, step, 0)), last, atol=1e-4)
    objectives = np.array([state.objective for state in states])
    assert np.diff(objectives).max() < 1e-5 * objectives[0]
    plain_steps = [state.objective for state in islice(model.solve("piht")[0], 4)]
    assert plain_steps[0] == pytest.approx(objectives[0], rel=1e-4)
    assert objectives[3] < plain_steps[3]


@pytest.mark.parametrize("coupling", [0, 1])
@pytest.mark.parametrize(("shape", "threads"), [((9, 150, 90), 1), ((3, 260, 300), 3), ((1, 40, 900), 2)])
def test_the_wavefront_gives_what_one_pass_after_the_other_gives(shape, threads, coupling, monkeypatch):
    from ctl0._kernels.threads import limit_threads
    from ctl0.priors import variation
    from ctl0.priors.interface import Bounds

    def in_turn(layout, pairs, _):
        blocks = layout.slices * layout.plane // 256
        return [np.array([(step, 0, blocks) for step in range(2 * pairs + 1)])], []

    images = []
    for schedules in variation.schedules, in_turn:
        monkeypatch.setattr(variation, "schedules", schedules)
        images.append(image := np.random.default_rng(0).random(shape, np.float32))
        prior = variation.TotalVariation(Bounds(np.ones(shape, bool), image.dtype, 0.0), coupling)
        with limit_threads(threads):
            prior.prox(image, 0.1)
            prior.prox(image, 0.1)
    np.testing.assert_array_equal(*images)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 2))
def test_planes_are_transposed_without_touching_what_lies_about_them(height, width, step):
    source = np.random.default_rng(0).random((2, width, step * height), np.float32)[:, :, ::step]
    room = np.zeros((2, height + 2, width + 2), np.float32)
    transpose_each(source, room[:, 1:-1, 1:-1])
    np.testing.assert_array_equal(room, np.pad(source.swapaxes(1, 2), ((0, 0), (1, 1), (1, 1))))
