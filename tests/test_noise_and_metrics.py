import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio

import ctl0


def test_gaussian_noise_is_relative_to_the_largest_value():
    clean = np.linspace(-50, 10, 100_000)
    noise = ctl0.add_gaussian_noise(clean, 0.01) - clean
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.5), abs=0.005)


def test_photon_noise_has_the_variance_of_its_counts():
    noisy = ctl0.add_photon_noise(np.full(100_000, 20.0), 1e4, scale=0.1)
    assert noisy.mean() == pytest.approx(20, abs=0.01)
    assert noisy.std() == pytest.approx(10 / np.sqrt(1e4 * np.exp(-2)), rel=0.01)


def test_starved_rays_stay_finite_and_warn():
    with pytest.warns(ctl0.DataWarning, match="no photon"):
        assert np.isfinite(ctl0.add_photon_noise(np.full(10, 50.0), 100)).all()


@pytest.mark.parametrize(("add_noise", "amount"), [(ctl0.add_gaussian_noise, 0.1), (ctl0.add_photon_noise, 100)])
def test_noise_follows_its_seed_and_leaves_the_input(add_noise, amount):
    clean = np.ones((4, 5), np.float32)
    first, again, other = (add_noise(clean, amount, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any() and (clean == 1).all()
    assert first.dtype == np.float32
    with pytest.raises(ValueError, match="must be"):
        add_noise(clean, -1)


@given(unit=st.sampled_from([1e-200, 1e-12, 1, 1e6]), seed=st.integers(0, 99))
def test_scores_do_not_depend_on_the_unit(unit, seed):
    truth = ctl0.shepp_logan(16) + 0.5
    image = ctl0.add_gaussian_noise(truth, 0.05, seed=seed)
    expected = peak_signal_noise_ratio(truth, image, data_range=1)
    assert ctl0.psnr(unit * image, unit * truth) == pytest.approx(expected)
    assert ctl0.ssim(unit * image, unit * truth) == pytest.approx(ctl0.ssim(image, truth))


def test_scores_in_closed_form():
    flat = np.ones((2, 12, 12), np.uint8)
    assert ctl0.psnr(0 * flat, flat, peak=10) == pytest.approx(20)
    assert ctl0.psnr(flat, flat, peak=1) == np.inf
    assert ctl0.ssim(2 * flat, flat, peak=10) == pytest.approx((4 + 0.1**2) / (5 + 0.1**2))


@pytest.mark.parametrize("score", [ctl0.psnr, ctl0.ssim])
def test_scores_refuse_what_they_cannot_compare(score):
    truth = ctl0.shepp_logan(16)
    for image, reference, message in [
        (truth[0], truth, "shape"),
        (truth * np.nan, truth, "finite"),
        (truth, 0 * truth, "peak"),
    ]:
        with pytest.raises(ValueError, match=message):
            score(image, reference)
