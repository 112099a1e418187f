"""The nonlocal frame against plain NumPy, and the stage that uses it."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.operators.patch_groups import PatchGroups


def smooth(shape, seed=0):
    return gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1).astype(np.float32)


def plain_groups(groups, shape):
    """Yield each group's patches as index tuples, and its basis."""
    corners, bases = np.moveaxis(groups._corners, -1, 1), np.moveaxis(groups._bases, -1, 1)
    for members, basis in zip(corners[groups._is_real], bases[groups._is_real], strict=True):
        firsts = np.transpose(np.unravel_index(members, shape))
        yield [tuple(map(slice, first, first + groups._patch)) for first in firsts], basis


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.tuples(st.integers(1, 6), st.integers(1, 40), st.integers(1, 23)), st.integers(2, 3), st.booleans())
def test_the_frame_is_tight_with_any_weights(shape, stride, across):
    groups, volume = PatchGroups(smooth(shape), stride, across), smooth(shape, 1)
    weights = np.random.default_rng(2).uniform(0.1, 1, groups._is_real.shape).astype(np.float32)
    total = groups.thresholded_sum(volume, np.full((16, len(groups.frequencies)), -1), weights)
    np.testing.assert_allclose(total / groups.coverage(weights), volume, atol=1e-5)


@pytest.mark.parametrize(("shape", "across"), [((1, 20, 23), False), ((5, 10, 12), True)])
def test_thresholding_agrees_with_numpy(shape, across):
    guide, volume = smooth(shape), smooth(shape, 1)
    groups, total, counts = PatchGroups(guide, 3, across), np.zeros(shape), []
    for patches, basis in plain_groups(groups, shape):
        of_guide = basis @ np.reshape([guide[patch] for patch in patches], (16, -1))
        gram = (of_guide @ of_guide.T)[1:, 1:]
        assert np.linalg.norm(gram - np.diag(np.diag(gram))) < 0.05 * np.linalg.norm(gram)
        np.testing.assert_allclose(basis[0], 0.25, atol=1e-6)
        cosines = dctn([volume[patch] for patch in patches], axes=(1, 2, 3), norm="ortho")
        coefficients = np.tensordot(basis, cosines, 1)
        counts.append((kept := np.abs(coefficients) > 0.2).sum())
        back = idctn(np.tensordot(basis.T, coefficients * kept, 1), axes=(1, 2, 3), norm="ortho")
        for patch, values in zip(patches, back, strict=True):
            total[patch] += values / counts[-1]
    thresholds = np.full((16, len(groups.frequencies)), 0.2)
    found = groups.counts(volume, thresholds)
    assert found[groups._is_real].tolist() == counts
    np.testing.assert_allclose(groups.thresholded_sum(volume, thresholds, 1 / found), total, atol=1e-5)


def test_a_group_holds_the_nearest_patches():
    guide = 3 * smooth((1, 24, 26))
    for patches, _ in plain_groups(PatchGroups(guide, 3, False), guide.shape):
        y, x = patches[0][1].start, patches[0][2].start
        costs = {
            (v, u): np.square(guide[0, v : v + 6, u : u + 6] - guide[patches[0]]).sum()
            + 2e-3 * ((v - y) ** 2 + (u - x) ** 2)
            for v, u in itertools.product(range(19), range(21))
            if max(abs(v - y), abs(u - x)) <= 8
        }
        assert {(patch[1].start, patch[2].start) for patch in patches} == set(sorted(costs, key=costs.get)[:16])


def test_threads_change_nothing():
    volume, results = smooth((1, 200, 90)), []
    for threads in (1, 5):
        with limit_threads(threads):
            groups, thresholds = PatchGroups(volume, 2, False), np.full((16, 36), 0.1)
            results.append(groups.thresholded_sum(volume, thresholds, groups.counts(volume, thresholds)))
    np.testing.assert_array_equal(*results)


GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(32) * 180 / 32, bins=64)
Y, X = np.indices((64, 64)) - 31.5
RIPPLES = (1 + 0.3 * np.sin(0.9 * np.hypot(X - 25, Y + 9))) * gaussian_filter(1.0 * (np.hypot(X, Y) < 28), 0.7)
DATA = ctl0.add_gaussian_noise(ctl0.Projector(GEOMETRY).forward(RIPPLES), 0.01)


def test_the_default_takes_the_stage_for_texture_and_its_settings_repeat():
    result, steered = (ctl0.reconstruct(DATA, GEOMETRY, method=method) for method in (None, "steered"))
    assert (result.settings["method"], result.settings["model"]) == ("piht", "nonlocal")
    assert result.stop_reason == "converged"
    assert ctl0.psnr(result.image, RIPPLES) > ctl0.psnr(steered.image, RIPPLES) + 0.5
    np.testing.assert_array_equal(ctl0.reconstruct(DATA, GEOMETRY, **result.settings).image, result.image)
    assert ctl0.reconstruct(DATA, GEOMETRY, l0=0).settings == steered.settings


def test_at_zero_strength_the_stage_leaves_steering_as_it_is():
    result = ctl0.reconstruct(DATA, GEOMETRY, model="nonlocal", l0=0, blur=0)
    steering = {name: result.settings[name] for name in ("lam", "edge", "window", "blur", "supersample")}
    steered = ctl0.reconstruct(DATA, GEOMETRY, method="steered", **steering)
    np.testing.assert_allclose(result.image, steered.image, atol=1e-4)


def test_bounds_and_masked_rays_hold():
    weights, spoilt = np.ones(DATA.shape), DATA.copy()
    weights[5, 20:30], spoilt[5, 20:30] = 0, DATA[5, 20:30] * 1.2
    options = {"model": "nonlocal", "upper": 1.25, "mask": X < 28, "ray_weights": weights, "outliers": False}
    result = ctl0.reconstruct(DATA, GEOMETRY, **options)
    assert result.image.min() >= 0
    assert result.image.max() <= 1.25
    assert not result.image[X >= 28].any()
    again = ctl0.reconstruct(spoilt, GEOMETRY, ray_weights=weights, **result.settings)
    assert ctl0.psnr(again.image, result.image) > 40


def test_what_cannot_solve_it_says_so():
    with pytest.raises(ValueError, match="with image_domain, model must"):
        ctl0.reconstruct(DATA, GEOMETRY, model="nonlocal", image_domain=True)
    stored = ctl0.reconstruct(DATA, GEOMETRY, model="nonlocal", supersample=1).settings
    with pytest.warns(ctl0.DataWarning, match="only method 'piht' solves"):
        assert ctl0.reconstruct(DATA, GEOMETRY, **stored | {"method": "vmepiht"}).settings["model"] == "grouped"
