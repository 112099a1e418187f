import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from skimage.transform import iradon, radon

import ctl0

SAVED = dict(np.load(Path(__file__).with_name("peers") / "projections.npz"))
CASES = json.loads(str(SAVED["cases"]))


def misfit(scan, image):
    """How far our projection of the tool's image is from the tool's own."""
    assert scan.geometry.image_shape == image.shape
    theirs = scan.row(0).sinogram
    return np.linalg.norm(ctl0.Projector(scan.geometry).forward(image) - theirs) / np.linalg.norm(theirs)


@pytest.mark.parametrize("index", range(len(CASES)))
def test_astra_and_svmbir(index):
    tool, size, arguments = CASES[index]
    scan = getattr(ctl0.Scan, f"from_{tool}")(SAVED[str(index)], **arguments)
    # ASTRA has only its coarse line model for fan vectors. A slip of half a pixel gives 10%.
    assert misfit(scan, SAVED[f"image{size}"]) < (0.02 if "fanflat_vec" in str(arguments) else 0.005)


@pytest.mark.parametrize("size", [40, 41])
@pytest.mark.parametrize("circle", [True, False])
def test_skimage(size, circle):
    image, theta = SAVED[f"image{size}"], np.arange(-40, 140, 13.0)
    image = np.where(image > 0.002, image, 0)
    sinogram = radon(image, theta, circle=circle)
    assert misfit(ctl0.Scan.from_skimage(sinogram, theta, image_size=size), image) < 0.01
    assert (
        ctl0.Scan.from_skimage(sinogram, circle=circle).geometry.image_shape
        == iradon(sinogram, circle=circle).shape
    )
    with pytest.raises(ValueError, match="transposed"):
        ctl0.Scan.from_skimage(sinogram.T, theta)


def test_matlab(public_data):
    saved = scipy.io.loadmat(public_data / "matlab/sinograms.mat")
    sinogram, theta, image = saved["m_IC"].reshape(20, 185).T, np.arange(-90, 82, 9), saved["groundtruth"]
    assert misfit(ctl0.Scan.from_matlab(sinogram, theta, image_size=128), image) < 0.01
    # A row and a column of zeros before the image leave radon's centre pixel, and so its output, as they were.
    assert misfit(ctl0.Scan.from_matlab(sinogram, theta, image_size=129), np.pad(image, (1, 0))) < 0.01
    stepped = ctl0.Scan.from_matlab(sinogram, 9).geometry
    assert (stepped.image_size, round(stepped.angles_deg[-1])) == (130, 171)


def test_tomopy(public_data):
    tomo, theta, image = (np.load(public_data / f"tomopy/{name}.npy") for name in ("proj", "angle", "obj"))
    assert misfit(ctl0.Scan.from_tomopy(tomo, theta, image_size=32), image[0]) < 0.01
    cropped = ctl0.Scan.from_tomopy(
        tomo.swapaxes(0, 1)[..., 1:], theta, [23] * 8, sinogram_order=True, image_size=32
    )
    assert misfit(cropped, image[0]) < 0.01


@pytest.mark.parametrize("index", [index for index, (_, size, _) in enumerate(CASES) if size == 40])
def test_grids_need_not_be_square(index):
    """Rows of zeros about the tool's image, on a grid that much taller, leave its projections as they were."""
    tool, size, arguments = CASES[index]
    if tool == "astra":
        above, below, volume = 7, 2, arguments["vol_geom"]
        low, high = (volume["option"][name] for name in ("WindowMinY", "WindowMaxY"))
        pixel = (high - low) / size
        window = volume["option"] | {"WindowMinY": low - below * pixel, "WindowMaxY": high + above * pixel}
        taller = {"vol_geom": volume | {"GridRowCount": size + above + below, "option": window}}
    else:
        above, below, taller = 5, 5, {"num_rows": size + 10}
    scan = getattr(ctl0.Scan, f"from_{tool}")(SAVED[str(index)], **arguments | taller)
    image = np.pad(SAVED[f"image{size}"], ((above, below), (0, 0)))
    assert misfit(scan, image) < (0.02 if "fanflat_vec" in str(arguments) else 0.005)


def test_grids_that_ctl0_lacks_are_refused():
    _, _, arguments = CASES[0]
    with pytest.raises(ValueError, match="square pixels"):  # fewer rows over the same window
        ctl0.Scan.from_astra(SAVED["0"], arguments["proj_geom"], arguments["vol_geom"] | {"GridRowCount": 30})
    with pytest.raises(ValueError, match="fanflat"):
        ctl0.Scan.from_astra(SAVED["0"], {"type": "parallel3d"})
    with pytest.raises(ValueError, match="give one or the other"):
        ctl0.Scan.from_svmbir(SAVED["5"], np.arange(7), num_rows=30, num_cols=40, image_size=40)
