"""A comparison on any scan: other beams, photon noise, measured data, and a user's images."""

import io
import json

import nibabel
import numpy as np
import pandas as pd
import pydicom
import pytest
from typer.testing import CliRunner

import ctl0
from ctl0._image_files import read_image
from ctl0.cli import app

DISTANCES = {"source_to_axis": 90, "source_to_detector": 180}
FAN = ctl0.FanBeam(angles_deg=np.arange(20) * 6, bins=48, image_size=(24, 33), **DISTANCES)
CONE = ctl0.ConeBeam(angles_deg=np.arange(12) * 30, bins=32, rows=10, image_size=24, slices=16, **DISTANCES)
PARALLEL = ctl0.ParallelBeam(angles_deg=np.arange(24) * 7.5, bins=36, image_size=24, bin_size=0.5)
HEAD = ctl0.shepp_logan(24)


def seen_by_a_method(**options):
    """The sinogram, geometry and weights of each run, and the first case's truth."""
    seen = []

    def spy(sinogram, geometry, ray_weights):
        seen.append((sinogram, geometry, ray_weights))
        return ctl0.reconstruct(sinogram, geometry, method="fbp")

    table = ctl0.compare(spy, **options)
    return seen, table._entries[0].case.truth


def distance(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


@pytest.mark.filterwarnings("ignore:no ray crosses")  # the volume is tall, so that it holds all that they do cross
@pytest.mark.parametrize("geometry", [FAN, CONE], ids=["fan", "cone"])
def test_each_kind_of_data_is_a_scan_of_its_truth(geometry):
    for data in ("matrix", "exact", "fine"):
        seen, truth = seen_by_a_method(phantoms="shaded", geometry=geometry, noise=0, data=data)
        assert seen[0][1] == geometry and distance(seen[0][0], ctl0.Projector(geometry) @ truth) < 0.04


def test_geometries_have_names_and_keep_even_subsets():
    table = ctl0.compare(
        ["fbp", "skimage-fbp"],
        geometry={"a": PARALLEL, "b": PARALLEL.replace(bin_size=1, pixel_size=1)},
        views=[8, 24],
        data="exact",
    )
    frame = table.to_frame().set_index(["geometry", "views", "method"]).psnr.unstack()
    np.testing.assert_allclose(frame["skimage-fbp"], frame["FBP"], atol=1.5)
    np.testing.assert_allclose(frame.loc["a"], frame.loc["b"], atol=1e-3)
    assert table.plot_images(geometry="b", views=8).axes[1].get_title().endswith(f"{frame['FBP']['b', 8]:.2f} dB")
    assert "Fan beam over 120°, 20 views" in ctl0.compare("fbp", geometry=FAN).to_markdown()


def test_photons_are_counted_and_weigh_the_rays():
    clean = ctl0.phantom_sinogram("shaded", FAN, supersample=4)
    options = {"phantoms": "shaded", "geometry": FAN, "photons": 500, "data": "exact"}
    ((sinogram, _, weights), *_), truth = seen_by_a_method(**options)
    counts, expected = 500 * weights, 500 * np.exp(-2 * clean / clean.max())
    np.testing.assert_allclose(counts, counts.round(), atol=1e-6)
    assert np.mean((counts - expected) ** 2 / expected) == pytest.approx(1, abs=0.15)

    settings = {"lam": 1, "supersample": 1, "ray_model": "joseph"}
    table = ctl0.compare(["tv", "fbp"], **options, **settings)
    image = ctl0.reconstruct(sinogram, FAN, ray_weights=weights, method="tv", outliers=False, **settings).image
    assert table.to_frame().psnr[0] == pytest.approx(ctl0.psnr(image, truth))
    assert "500 photons" in str(table) and "Without the rays' weights: FBP." in str(table)


def test_fine_data_hold_what_the_solvers_grid_cannot():
    fine = np.pad(ctl0.shepp_logan(48), ((0, 1), (0, 0)))
    ((sinogram, geometry, _), *_), truth = seen_by_a_method(phantoms=fine, views=9, noise=0, data="fine")
    np.testing.assert_allclose(truth, fine[:48].reshape(24, 2, 24, 2).mean(axis=(1, 3)))
    twice = geometry.replace(image_size=48, pixel_size=0.5, bins=2 * geometry.bins, bin_size=0.5, center=None)
    expected = (ctl0.Projector(twice, "siddon") @ fine[:48]).reshape(9, -1, 2).mean(axis=2)
    np.testing.assert_allclose(sinogram, expected, atol=1e-6)
    assert distance(sinogram, ctl0.Projector(geometry, "siddon") @ truth) > 0.02


def test_measured_scans_keep_views_evenly_in_angle():
    shuffled = PARALLEL.select_views(np.random.default_rng(0).permutation(24))
    scan = ctl0.Scan(ctl0.phantom_sinogram("shepp-logan", shuffled), shuffled)
    seen, _ = seen_by_a_method(scans={"head": (scan, HEAD)}, views=[6, 24])
    np.testing.assert_allclose(np.sort(seen[0][1].angles_deg), np.arange(6) * 30)
    np.testing.assert_allclose(seen[0][0], ctl0.phantom_sinogram("shepp-logan", seen[0][1]))
    reference = ctl0.reconstruct(scan, method="sirt", max_iterations=20)
    table = ctl0.compare("fbp", scans={"head": (scan, reference)})
    assert table.to_frame().psnr[0] == ctl0.psnr(ctl0.reconstruct(scan, method="fbp").image, reference.image)
    assert "24 views. Data are measured" in str(table)


def test_hounsfield_units_are_converted_and_other_negative_images_questioned():
    with pytest.warns(ctl0.DataWarning, match="taken as Hounsfield units"):
        table = ctl0.compare("sirt", phantoms=1000 * HEAD - 1000, max_iterations=20)
    expected = ctl0.compare("sirt", phantoms=HEAD, max_iterations=20)
    assert table.to_frame().psnr[0] == pytest.approx(expected.to_frame().psnr[0], abs=0.01)
    assert "Converted from Hounsfield units" in str(table)
    with pytest.warns(ctl0.DataWarning, match="no nonnegative method can pass"):
        ctl0.compare("fbp", phantoms=200 * HEAD - 100)


def write_dicom(path, hounsfield, height):
    part = pydicom.Dataset()
    part.SOPClassUID, part.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    part.ImageOrientationPatient, part.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, height]
    part.RescaleSlope, part.RescaleIntercept = 2, -1000
    part.set_pixel_data(((hounsfield + 1000) / 2).astype(np.uint16), "MONOCHROME2", 16)
    part.save_as(path, enforce_file_format=True)


@pytest.mark.filterwarnings("ignore:.*Hounsfield")
def test_dicom_and_nifti_give_the_same_volume(tmp_path):
    volume = np.stack([2 * np.round(level * HEAD[:, 2:]) - 1000 for level in (500, 600, 700)])
    (tmp_path / "series").mkdir()
    for name, index in zip("cab", range(3), strict=True):
        write_dicom(tmp_path / "series" / name, volume[index], 2.5 * index)
    # DICOM's x and y run the other way from NIfTI's.
    nibabel.save(nibabel.Nifti1Image(volume.T, np.diag([-1, -1, 2.5, 1])), tmp_path / "head.nii.gz")
    for name, expected in (("series", volume), ("head.nii.gz", volume), ("series/a", volume[1])):
        np.testing.assert_array_equal(read_image(tmp_path / name), expected)
    frame = ctl0.compare("fbp", phantoms=[tmp_path / "series", tmp_path / "head.nii.gz"], views=9).to_frame()
    assert frame.phantom.tolist() == ["series", "head"] and frame.psnr[0] == frame.psnr[1]
    (tmp_path / "series/a").write_bytes((tmp_path / "series/a").read_bytes()[:-99])
    with pytest.raises(ValueError, match=r"cannot read .* as DICOM"):
        read_image(tmp_path / "series")


SCAN = ctl0.Scan(ctl0.Projector(PARALLEL) @ HEAD, PARALLEL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"geometry": FAN, "size": 128}, "size has no meaning beside geometry="),
        ({"geometry": FAN, "views": 50}, "views, which keeps .* at most 20"),
        ({"geometry": FAN, "phantoms": HEAD}, r"must have the shape \(24, 33\)"),
        ({"geometry": "fan"}, "geometry must be a ParallelBeam"),
        ({"geometry": CONE, "slices": 3}, "slices must be left out"),
        ({"geometry": FAN, "methods": "skimage-fbp"}, "needs parallel views"),
        ({"photons": 100, "noise": 0.01}, "noise has no meaning beside photons="),
        ({"scans": {"a": (SCAN, HEAD)}, "seeds": 0}, "seeds has no meaning beside scans="),
        ({"scans": {"a": SCAN}}, r"must be a pair \(scan, reference\)"),
        ({"scans": {"a": (SCAN, HEAD[1:])}}, r"reference of 'a' must have its image's shape, \(24, 24\)"),
    ],
)
def test_what_does_not_fit_together_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ctl0.compare(**{"methods": "fbp"} | options)


def frame_of(*arguments):
    outcome = CliRunner().invoke(app, ["compare", "--format", "csv", *map(str, arguments)])
    assert outcome.exit_code == 0, outcome.stderr
    return pd.read_csv(io.StringIO(outcome.stdout))


@pytest.mark.filterwarnings("ignore:the best")
def test_each_option_has_its_flag(tmp_path):
    beam = json.dumps({"beam": "fan", "views": 20, "arc_deg": 120, "bins": 48, "image_size": [24, 33]} | DISTANCES)
    flags = "--methods fbp,$c$=cgls --tune fbp.filter=hann,cosine --phantoms shaded,fine-detail --photons 1e3"
    flags += " --data fine --against fbp --formulas --max-iterations 4 --no-support"
    frame = frame_of(*flags.split(), "--geometry", beam, "--cache", tmp_path)
    methods = {"FBP": {"method": "fbp", "tune": {"filter": ["hann", "cosine"]}}, "$c$": "cgls"}
    options = {"photons": 1e3, "data": "fine", "max_iterations": 4, "support": False}
    table = ctl0.compare(methods, phantoms=["shaded", "fine-detail"], geometry=FAN, **options)
    np.testing.assert_allclose(frame.psnr_gain, table.mean(against="FBP").to_frame().psnr_gain)
    assert list(tmp_path.glob("v1/*.npz"))

    np.savez(tmp_path / "scan.npz", sinogram=SCAN.sinogram, angles_deg=PARALLEL.angles_deg)
    np.save(tmp_path / "truth.npy", ctl0.reconstruct(ctl0.load(tmp_path / "scan.npz"), method="fbp").image)
    scan = ["--scan", tmp_path / "scan.npz", "--reference", tmp_path / "truth.npy"]
    few, every = frame_of("--methods", "fbp", "--views", "6,24", *scan).psnr
    assert few < 30 and every > 100
