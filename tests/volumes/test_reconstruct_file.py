import shutil
import tracemalloc
import warnings

import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.pipeline.files import file_to_file, jobs, staging
from ctl0.pipeline.reading.scan_file import ScanFile

FBP = {"method": "fbp", "center": 15.5}
QUICK = {"lam": 1, "max_iterations": 10, "supersample": 1}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_default_volume_equals_the_one_in_memory_for_any_threads(tmp_path, scan_path):
    first = ctl0.reconstruct_file(scan_path, tmp_path / "a.npy", max_iterations=5, supersample=1)
    with limit_threads(2):
        second = ctl0.reconstruct_file(scan_path, tmp_path / "b.npy", max_iterations=5, supersample=1)
    expected = ctl0.reconstruct(ctl0.load(scan_path), **first.settings).image
    np.testing.assert_array_equal(np.load(first.path), expected, strict=True)
    assert second.path.read_bytes() == first.path.read_bytes()
    assert (first.shape, first.resumed_rows) == ((10, 32, 32), 0)
    assert names(tmp_path) == ["a.npy", "b.npy"]


@pytest.mark.parametrize("options", [{"outliers": False}, {"rows": slice(3, 21), "binning": 2, "every": 3}])
@pytest.mark.parametrize("layout", ["plain", "projections", "blocks", "sinograms", "tiffs", "mrc"])
def test_every_layout_gives_the_same_volume(tmp_path, monkeypatch, make_counts, write_scan, layout, options):
    monkeypatch.setattr(staging, "_TILE_BYTES", 5000)
    counts, path = make_counts(22), tmp_path / "scan.h5"
    if layout == "tiffs":
        (path := tmp_path / "scan").mkdir()
        for view, frame in enumerate(counts):
            tifffile.imwrite(path / f"view{view}.tif", frame, compression="zlib")
    elif layout == "mrc":
        mrcfile.write(path := tmp_path / "scan.mrc", counts)
    else:
        chunks = {"plain": None, "projections": (1, 22, 32), "blocks": (5, 12, 8), "sinograms": (24, 1, 32)}
        write_scan(path, counts.astype(">u2"), chunks=chunks[layout])
    reading = options | {"arc_deg": 180, "center": 15.5}
    written = ctl0.reconstruct_file(path, tmp_path / "a.npy", method="fbp", **reading)
    expected = ctl0.reconstruct(ctl0.load(path, **reading), method="fbp").image
    np.testing.assert_array_equal(np.load(written.path), expected, strict=True)


def test_a_compressed_projection_is_decoded_once(tmp_path, monkeypatch, scan_path):
    decoded, read_raw = [], ScanFile.read_raw

    def counting(source, start, stop, views=slice(None)):
        decoded.extend(range(source.raw_shape[0])[views])
        return read_raw(source, start, stop, views)

    monkeypatch.setattr(ScanFile, "read_raw", counting)
    ctl0.reconstruct_file(scan_path, tmp_path / "a.npy", **FBP)
    assert decoded == list(range(24 + 2 + 2))


@pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a"])
def test_memory_does_not_grow_with_rows(tmp_path, scan_path, make_counts, write_scan, name):
    ctl0.reconstruct_file(scan_path, tmp_path / name, rows=0, **FBP)  # imports

    def peak(rows):
        path = write_scan(tmp_path / "scan.h5", make_counts(rows, views=8))
        tracemalloc.start()
        try:
            ctl0.reconstruct_file(path, tmp_path / name, overwrite=True, image_size=1024, stripes=False, **FBP)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(9) < peak(3) + 2 * 4 * 1024**2  # two slices, of the six more


def test_a_slab_is_sized_by_what_is_read_and_not_only_by_what_is_kept(tmp_path, monkeypatch, make_counts):
    np.save(tmp_path / "scan.npy", make_counts(16, bins=128))
    source = file_to_file.open_scan(tmp_path / "scan.npy", arc_deg=180, center=63.5, binning=8, every=2)
    stored_row_bytes = 24 * 8 * 128 * 2
    monkeypatch.setattr(jobs, "_BYTES_PER_THREAD", 2.5 * stored_row_bytes)
    assert jobs.slab_rows(source, threads=3) == 3 * 2


def test_weights_come_from_the_few_rows_that_hold_the_object(tmp_path, make_counts, write_scan):
    counts = make_counts(30, filled=slice(4, 6))
    counts[:, 20] = 0  # a dead detector row
    path = write_scan(tmp_path / "scan.h5", counts)
    with pytest.warns(ctl0.DataWarning, match="rows 20:24: masked"):
        whole = ctl0.reconstruct_file(path, tmp_path / "a.npy", coupling=0, **QUICK)
    part = ctl0.reconstruct_file(path, tmp_path / "b.npy", rows=slice(4, 6), coupling=0, **QUICK)
    for name in ("scale", "noise"):
        assert whole.settings[name] == pytest.approx(part.settings[name], rel=0.2)
    volume = np.load(whole.path)
    assert np.abs(np.delete(volume, [4, 5], axis=0)).max() < 0.05 * volume.max()


def test_a_fault_in_every_slab_warns_once(tmp_path, make_counts, write_scan):
    counts = make_counts(12)
    counts[3, :, 7] = counts[4, 5, 9] = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        written = ctl0.reconstruct_file(write_scan(tmp_path / "scan.h5", counts), tmp_path / "a.npy", **FBP)
    assert [str(warning.message)[:21] for warning in caught] == ["rows 0:4: masked 4 of"]
    assert f"{caught[0].message}; likewise in other rows" in written.notes


@pytest.mark.parametrize(("rows", "shape"), [(3, (32, 32)), (slice(3, 4), (1, 32, 32))])
def test_one_row_has_the_shape_that_load_gives(tmp_path, scan_path, rows, shape):
    written = ctl0.reconstruct_file(scan_path, tmp_path / "a.tif", rows=rows, **FBP)
    assert tifffile.imread(written.path).shape == written.shape == shape


def test_a_preview_is_the_middle_row(tmp_path, scan_path):
    written = ctl0.reconstruct_file(scan_path, tmp_path / "a.png", **FBP)
    saved = ctl0.save(ctl0.reconstruct(ctl0.load(scan_path, center=15.5), method="fbp"), tmp_path / "b.png")
    with Image.open(written.path) as preview, Image.open(saved) as expected:
        np.testing.assert_array_equal(preview, expected)
    assert "the preview is row 5 of 10" in written.notes


def test_millimetres_reach_the_tiff_tags(tmp_path, scan_path):
    written = ctl0.reconstruct_file(scan_path, tmp_path / "a.tif", bin_size=0.2, **FBP)
    with tifffile.TiffFile(written.path) as file:
        assert file.pages[0].get_resolution(unit=tifffile.RESUNIT.MILLIMETER) == pytest.approx((5, 5))


def test_no_input_is_ever_replaced(tmp_path, make_counts):
    scan, angles, folder = tmp_path / "scan.npy", tmp_path / "angles.npy", tmp_path / "views"
    np.save(scan, make_counts(2))
    np.save(angles, np.arange(24) * 7.5)
    (tmp_path / "soft.npy").symlink_to(scan)
    (tmp_path / "hard.npy").hardlink_to(scan)
    folder.mkdir()
    for view, frame in enumerate(make_counts(2)):
        tifffile.imwrite(folder / f"slice_{view}.tif", frame)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    cases = [(scan, path) for path in (scan, angles, tmp_path / "soft.npy", tmp_path / "hard.npy")]
    for source, output in [*cases, (folder, folder), (folder, folder / "volume.tif")]:
        with pytest.raises(ValueError, match="the input"):
            ctl0.reconstruct_file(source, output, overwrite=True, angles_file=angles, **FBP)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("name", "options", "error", "words"),
    [
        ("a.h5", {"lamda": 1}, TypeError, "'lamda'.* center, .* lam, "),
        ("a.h5", {"callback": print}, TypeError, "callback"),
        ("a.h5", {"lam": -1}, ValueError, "lam"),
        ("a.h5", {"method": "art"}, ValueError, "'fbp'"),
        ("a.h5", {"every": 0}, ValueError, "every"),
        ("a.h5", {"scheduler": 8786}, TypeError, "Client"),
        ("a.h5", {"scheduler": "localhost"}, ValueError, "address"),
        ("a.jpg", {}, ValueError, "format"),
        ("no/a.h5", {}, FileNotFoundError, "no folder"),
        ("taken.h5", {}, FileExistsError, "overwrite"),
        ("taken.h5/a.h5", {}, FileNotFoundError, "no folder"),
    ],
)
def test_mistakes_are_refused_before_the_scan_is_opened(
    tmp_path, monkeypatch, scan_path, name, options, error, words
):
    monkeypatch.setattr(file_to_file, "open_scan", lambda *_, **__: pytest.fail("the scan was opened"))
    (tmp_path / "taken.h5").touch()
    with pytest.raises(error, match=words):
        ctl0.reconstruct_file(scan_path, tmp_path / name, **options)
    assert names(tmp_path) == ["taken.h5"]


def test_a_job_too_large_for_disk_or_memory_is_refused(tmp_path, monkeypatch, scan_path):
    disk = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk._replace(free=10**7))
    with pytest.raises(OSError, match=r"0\.040 GB of disk"):
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", image_size=1000, **FBP)
    monkeypatch.setattr(ctl0._checks, "free_memory", lambda: 10**8)
    with pytest.raises(ValueError, match="GB of memory"):
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", image_size=8000, **FBP)
    assert not names(tmp_path)
