import json

import h5py
import numpy as np
import pytest

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.cli import main


@pytest.fixture(autouse=True)
def one_thread():
    """Makes a slab four rows on any machine."""
    with limit_threads(1):
        yield


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Return a function that runs a command line in `tmp_path`, and gives its status and both streams."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        return end.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def read_facts():
    """Return a function that reads an output's facts with the format's own library."""

    def read(path):
        import tifffile
        import zarr

        match path.suffix:
            case ".h5":
                with h5py.File(path) as file:
                    facts = dict(file["image"].attrs)
                is_json = {
                    name for name, fact in facts.items() if isinstance(fact, str) and fact[:1] in ("[", "{")
                }
                return facts | {name: json.loads(facts[name]) for name in is_json}
            case ".zarr":
                return dict(zarr.open(path, mode="r").attrs)
        with tifffile.TiffFile(path if path.is_file() else min(path.iterdir())) as file:
            return file.shaped_metadata[0]

    return read


@pytest.fixture(scope="session")
def make_counts():
    """Return a function that makes counts (view, row, bin) of a phantom whose contrast differs in each row."""

    def make(rows, bins=32, views=24, filled=slice(None), seed=0):
        geometry = ctl0.ParallelBeam(
            angles_deg=np.arange(views) * 180 / views, bins=bins, image_size=bins * 3 // 4
        )
        clean = ctl0.phantom_sinogram("shepp-logan", geometry, supersample=2)
        contrast = np.zeros(rows)
        contrast[filled] = np.linspace(1, 1.5, rows)[filled]
        line_integrals = clean[:, None] / clean.max() * contrast[:, None]
        return np.random.default_rng(seed).poisson(20_000 * np.exp(-line_integrals)).astype(np.uint16)

    return make


@pytest.fixture(scope="session")
def write_scan():
    """Return a function that writes counts as Data Exchange."""

    def write(path, counts, **layout):
        views, rows, bins = counts.shape
        with h5py.File(path, "w") as file:
            file.create_dataset("exchange/data", data=counts, **layout)
            file["exchange/data_white"] = np.full((2, rows, bins), 20_000, np.uint16)
            file["exchange/data_dark"] = np.zeros((2, rows, bins), np.uint16)
            file["exchange/theta"] = np.arange(views) * 180 / views
        return path

    return write


@pytest.fixture(scope="session")
def scan_path(tmp_path_factory, make_counts, write_scan):
    """Ten rows, compressed by projection. Do not change it."""
    path = tmp_path_factory.mktemp("scan") / "scan.h5"
    return write_scan(path, make_counts(10), chunks=(1, 10, 32), compression="gzip")


@pytest.fixture(scope="session")
def narrow_scan(tmp_path_factory, make_counts, write_scan):
    """Ten rows of 15 bins, which are too few for a pilot and so are quick to open. Do not change it."""
    return write_scan(tmp_path_factory.mktemp("narrow") / "scan.h5", make_counts(10, bins=15))


@pytest.fixture(scope="session")
def read_output():
    """Return a function that reads an output with the format's own library."""

    def read(path):
        import mrcfile
        import tifffile
        import zarr

        match path.suffix:
            case ".h5":
                with h5py.File(path) as file:
                    return file["image"][()]
            case ".tif":
                return tifffile.imread(path)
            case ".npy":
                return np.load(path)
            case ".mrc":
                return mrcfile.read(path)
            case ".zarr":
                return zarr.open_array(path / "0" if ".ome" in path.suffixes else path, mode="r")[...]
        return np.stack([tifffile.imread(file) for file in sorted(path.iterdir())])

    return read
