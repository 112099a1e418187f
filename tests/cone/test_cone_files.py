"""From a cone beam's file to a volume: calibration, slabs, resuming and refusals."""

import json

import numpy as np
import pytest
import tifffile

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.pipeline import slabs
from ctl0.pipeline.files.jobs import Job

LENGTHS = {"source_to_axis": 120.0, "source_to_detector": 240.0, "bin_size": 2.0}
READING = {"beam": "cone", "arc_deg": 360, **LENGTHS}


def cone(views=30, arc=360, rows=28, bins=48, **arguments):
    angles = np.arange(views) * arc / views
    return ctl0.ConeBeam(angles_deg=angles, rows=rows, bins=bins, **{"image_size": 40} | LENGTHS | arguments)


def counts(geometry, seed=0):
    expected = 50_000 * np.exp(-0.04 * ctl0.phantom_sinogram("pebble", geometry, supersample=2))
    return np.random.default_rng(seed).poisson(expected).astype(np.uint16)


@pytest.fixture(scope="module")
def leaning(tmp_path_factory):
    """Its stage turns backwards, and its axis stands 3 bins off and leans by 1.5°."""
    np.save(
        path := tmp_path_factory.mktemp("cone") / "scan.npy", counts(cone(arc=-360, center=26.5, tilt_deg=1.5))
    )
    return path


KNOWN = READING | {"arc_deg": -360, "center": 26.5, "tilt_deg": 1.5, "image_size": 40, "align": False}
KNOWN["hardening"] = 0


@pytest.fixture(scope="module")
def whole(leaning):
    return ctl0.load(leaning, **KNOWN)


@pytest.mark.parametrize(
    ("views", "arc", "bins", "offset", "tilt_deg"),
    [(36, 220, 64, -3, -1.5), (24, 360, 48, 0, 0)],
)
def test_the_orbit_is_found_from_the_data(tmp_path, views, arc, bins, offset, tilt_deg):
    true = cone(views, arc, bins=bins, center=(bins - 1) / 2 + offset, tilt_deg=tilt_deg, image_size=bins - 8)
    np.save(tmp_path / "scan.npy", counts(true))
    scan = ctl0.load(tmp_path / "scan.npy", **READING | {"arc_deg": abs(arc)})
    assert abs(scan.geometry.center - true.center) < 0.3 and abs(scan.geometry.tilt_deg - tilt_deg) < 0.2
    np.testing.assert_allclose(scan.geometry.angles_deg, true.angles_deg)


def test_a_list_of_angles_is_obeyed_with_a_warning(leaning):
    options = KNOWN | {"arc_deg": None, "angles_deg": np.arange(30) * 12, "tilt_deg": 0.5, "center_row": 12}
    with pytest.warns(ctl0.DataWarning, match="turns the other way") as warned:
        geometry = ctl0.load(leaning, **options).geometry
    assert len(warned) == 1 and geometry.angles_deg[1] == pytest.approx(12)
    assert (geometry.center, geometry.tilt_deg, geometry.center_row, geometry.center_slice) == (26.5, 0.5, 12, 12)


def test_rows_and_binning_keep_their_place(leaning, whole):
    part = ctl0.load(leaning, rows=slice(5, 19), **KNOWN)
    assert part.geometry == whole.geometry.select_rows(5, 19)
    np.testing.assert_array_equal(part.sinogram, whole.sinogram[:, 5:19])
    binned = ctl0.load(leaning, rows=slice(5, 19), binning=2, **KNOWN | {"image_size": 20}).geometry
    np.testing.assert_allclose(
        binned.slice_positions(), part.geometry.slice_positions().reshape(-1, 2).mean(axis=1)
    )


def test_rows_of_a_cone_that_are_taken_for_fans_give_a_warning(leaning):
    options = KNOWN | {"beam": None, "tilt_deg": 0, "hardening": 0}
    with pytest.warns(ctl0.DataWarning, match="--beam cone"):
        assert isinstance(ctl0.load(leaning, **options).geometry, ctl0.FanBeam)
    assert ctl0.load(leaning, rows=slice(12, 16), **options).rows == 4
    assert isinstance(ctl0.load(leaning, **options | {"beam": "fan"}).geometry, ctl0.FanBeam)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_to_axis": None}, "cone beam needs source_to_axis"),
        ({"detector": "curved"}, "must be 'flat'"),
        ({"beam": "helix"}, "'cone'"),
        ({"beam": "fan", "center_row": 3}, "is for a cone"),
        ({"beam": "parallel"}, "has no source_to"),
    ],
)
def test_options_that_do_not_fit_a_cone_are_refused(leaning, options, message):
    with pytest.raises(ValueError, match=message):
        ctl0.load(leaning, **KNOWN | options)


@pytest.mark.parametrize("rows", [slice(1, 4), 25])
def test_a_file_run_reads_the_rows_that_its_slices_need(leaning, whole, tmp_path, rows):
    expected = ctl0.reconstruct(whole, method="fbp").image
    ctl0.reconstruct_file(leaning, tmp_path / "out.npy", rows=rows, method="fbp", **KNOWN)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected[rows], atol=1e-5)


def test_a_run_in_slabs_resumes_bit_for_bit(leaning, tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "cone_slab", lambda *arguments: 10)
    options = KNOWN | {"arc_deg": 360, "method": "tv", "lam": 1, "supersample": 1, "max_iterations": 10}
    options["coupling"] = 1
    solve, read = Job.solve, []
    ctl0.reconstruct_file(leaning, tmp_path / "whole.npy", **options)
    truth = 0.04 * ctl0.phantom("pebble", 40, supersample=4, slices=28)
    assert ctl0.psnr(np.load(tmp_path / "whole.npy"), truth) > 28

    def stop_at_the_second(job, rows, advance):
        read.append(len(slabs.cut_for(job.source.footprint, rows, job.recipe.settings).rows))
        if len(read) == 2:
            raise KeyboardInterrupt
        return solve(job, rows, advance)

    monkeypatch.setattr(Job, "solve", stop_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        ctl0.reconstruct_file(leaning, tmp_path / "cut.npy", **options)
    assert json.loads((tmp_path / "cut.npy.unfinished/state.json").read_text())["findings"]["is_reversed"]
    monkeypatch.setattr(slabs, "cone_slab", lambda *arguments: 5)  # as on a machine with less memory
    with limit_threads(2):
        assert ctl0.reconstruct_file(leaning, tmp_path / "cut.npy", **options).resumed_rows == 10
    assert (tmp_path / "cut.npy").read_bytes() == (tmp_path / "whole.npy").read_bytes()
    assert max(read) < 28


def test_a_job_too_large_is_refused_from_its_header(tmp_path):
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.uint8, (4, 12_000, 12_000))  # a sparse file
    with pytest.raises(ValueError, match=r"smallest piece.*GB.*--binning \d+"):
        ctl0.reconstruct_file(
            tmp_path / "huge.npy", tmp_path / "out.h5", memory_gb=1, **READING | {"bin_size": 0.01}
        )
    assert [path.name for path in tmp_path.iterdir()] == ["huge.npy"]


def test_a_scanners_folder_becomes_a_volume_with_no_options(tmp_path, leaning):
    for view, frame in enumerate(np.load(leaning), 1):
        tifffile.imwrite(tmp_path / f"part_{view:04}.tif", frame)
    keys = {"Name": "part", "SrcToObject": 120, "SrcToDetector": 240, "Projections": 30, "WhiteLevel": 50_000}
    keys |= {"InitialAngle": 0, "AngularStep": -12, "DetectorPixelsX": 48, "DetectorPixelsY": 28}
    keys |= {"DetectorPixelSizeX": 2, "DetectorPixelSizeY": 2}
    (tmp_path / "part.xtekct").write_text(
        "\n".join(["[XTekCT]", *(f"{key}={value}" for key, value in keys.items())])
    )
    scan = ctl0.load(tmp_path)
    assert abs(scan.geometry.center - 26.5) < 0.3 and abs(scan.geometry.tilt_deg - 1.5) < 0.2
    assert any("turns the other way" in note for note in scan.notes)
    image = ctl0.reconstruct(scan, method="tv", lam=1, supersample=1).image[:, 4:-4, 4:-4]
    assert ctl0.psnr(image, 0.04 * ctl0.phantom("pebble", 40, supersample=4, slices=28)) > 28


def test_the_public_bones_are_calibrated(public_data):
    lengths = {"source_to_axis": 580, "source_to_detector": 580}
    geometry = ctl0.load(
        public_data / "bones", beam="cone", arc_deg=240, binning=4, rows=slice(72, 80), **lengths
    ).geometry
    assert (
        abs(4 * geometry.center + 1.5 - 75.05) < 0.3
        and abs(geometry.tilt_deg) < 0.3
        and geometry.angles_deg[1] > 0
    )
