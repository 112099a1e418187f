"""The public scans from file to picture. A short run of TV stands in for the slower default method."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.transform import iradon, warp_polar

import ctl0
from ctl0.pipeline.reading.loading import open_scan

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")
QUICK = {"method": "tv", "lam": 3, "max_iterations": 12, "supersample": 1, "ray_model": "joseph"}


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_tooth(public_data):
    scan = ctl0.load(public_data / "tooth/tooth.h5", every=4, rows=0, image_size=401)
    assert scan.geometry.center == pytest.approx(295.9, abs=0.5)
    with h5py.File(public_data / "tooth/tooth.h5") as file:
        data, flat, dark = (file[f"exchange/data{name}"][:, 0] for name in ("", "_white", "_dark"))
        theta = file["exchange/theta"][:]
    sinogram = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    reference = iradon(ndimage.shift(sinogram, (0, 320 - 295.9)).T, theta, output_size=401)
    image = ctl0.reconstruct(scan, **QUICK).image
    assert correlation(image, reference) > 0.97
    assert image.sum() == pytest.approx(289, rel=0.05)


def test_the_tooths_cracks_are_no_zingers(public_data):
    scan = ctl0.load(public_data / "tooth/tooth.h5")
    assert np.count_nonzero(scan.ray_weights == 0) < 20  # the cracks' tracks hold over a hundred spikes
    assert "faint stripes" in " ".join(scan.notes) and "from 1280 detector" not in " ".join(scan.notes)


@pytest.mark.parametrize("options", [{"binning": 2}, {"arc_deg": 152, "endpoint": True}])
def test_the_needles_horizontal_axis_is_named_however_it_is_read(public_data, options):
    with pytest.warns(ctl0.DataWarning, match="horizontal"):
        open_scan(public_data / "needle/HAADF.mrc", **options)


def test_neutron_sinogram_leaves_no_rings(public_data):
    def rings(**options):
        path = public_data / "neutron360/sinogram_360_neutron_image.tif"
        with pytest.warns(ctl0.DataWarning, match="masked 214 of"):
            scan = ctl0.load(path, arc_deg=360, endpoint=True, hardening=0, **options)
        assert scan.geometry.center == pytest.approx(244.8, abs=0.5)
        polar = warp_polar(ctl0.reconstruct(scan, method="fbp").image, radius=140)
        ridges = np.abs(polar - ndimage.median_filter(polar, (1, 9))).mean(axis=0)
        return [ridges[radius - 1 : radius + 2].max() / np.median(ridges[60:]) for radius in (69, 101)]

    assert min(rings(stripes=False, outliers=False)) > 2.5
    assert max(rings()) < 1.5


def test_pin_is_the_same_from_tiff_and_mrc(public_data):
    angles = np.loadtxt(public_data / "pin/angles.txt")[10:101]
    volumes = []
    for name in "tiffs", "projections.mrc":
        scan = ctl0.load(public_data / "pin" / name, angles_deg=angles, rows=slice(66, 82))
        assert scan.geometry.center == pytest.approx(85.6, abs=0.5)
        assert abs(scan.sinogram[..., 135:150].mean()) < 0.02
        volumes.append(ctl0.reconstruct(scan, method="fbp").image)
    noise = np.diff(volumes[0][-2:], axis=0).std() / 2**0.5
    assert (volumes[0] - volumes[1]).std() < noise
    with pytest.raises(ValueError, match=r"111 angles.*91 views.*without 10 at each end"):
        ctl0.load(public_data / "pin/tiffs", angles_file=public_data / "pin/angles.txt")


def test_helsinki_disc_matches_the_organisers_mask(public_data):
    with pytest.warns(ctl0.DataWarning, match="beam hardening"):
        scan = ctl0.load(public_data / "htc2022/htc2022_ta_full.mat", every=24, image_size=512)
    mask = scipy.io.loadmat(public_data / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
    image = ctl0.reconstruct(scan, **QUICK).image
    assert correlation(image > threshold_otsu(image), mask) > 0.99  # of two masks, this is Matthews'
    assert np.median(image[mask]) == pytest.approx(0.033, abs=0.002)


def test_nexus_file_with_dangling_links(public_data):
    scan = ctl0.load(public_data / "diad/k11-18014.nxs", outliers=False, align=False, center=12.5)
    assert scan.sinogram.shape == (3001, 22, 26)
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(90, 270, 3001), atol=0.02)


def test_the_cylinders_correlated_noise_counts_in_full(public_data):
    lengths = {"source_to_axis": 308.7, "source_to_detector": 457.7, "bin_size": 0.37026}
    scan = ctl0.load(public_data / "cylinder_row/sinogram.tif", arc_deg=-360, outliers=False, **lengths)
    # Distant bins of air differ by far more than neighbours do, and struts pass both ends of the detector.
    for views in (scan, scan.select_views(slice(None, None, 24))):
        assert 0.06 < ctl0.reconstruct(views, **QUICK | {"max_iterations": 1}).settings["noise"] < 0.13


def test_the_sticks_are_solid(public_data):
    with pytest.warns(ctl0.DataWarning, match="masked"):
        scan = ctl0.load(public_data / "sticks", dataset="ct5s_*.tif", arc_deg=360, endpoint=True, rows=4, every=3)
    image = ctl0.reconstruct(scan, **QUICK | {"lam": 1}).image
    inside = ndimage.binary_erosion(ndimage.gaussian_filter(image, 4) > 0.003, iterations=5)
    assert inside.sum() > 18_000 and (image[inside] < 0.002).mean() < 0.01
