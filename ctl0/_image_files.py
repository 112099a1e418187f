"""Read a picture that a user saved: a truth to compare with, or a mask."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from ._checks import Array

_NIFTI = (".nii", ".nii.gz")
_SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".zarr", *_NIFTI)
_DICOM = (".dcm", ".ima")


def is_image(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES + _DICOM) or bool(_dicom_files(path))


def read_image(path: Path) -> Array:
    """Colour becomes grey; the values keep their unit."""
    import tifffile
    from PIL import Image

    if files := _dicom_files(path):
        return _read_dicom(path, files)
    if not (path.is_file() or (path.suffix.lower() == ".zarr" and path.is_dir())):
        raise FileNotFoundError(f"there is no image {path}")
    nibabel = _medical_library("nibabel") if path.name.lower().endswith(_NIFTI) else None
    try:
        if nibabel is not None:
            # From x to the right, y to the front and z up, to slices as a radiologist sees them.
            volume = nibabel.as_closest_canonical(nibabel.load(path)).get_fdata()
            return np.squeeze(volume[::-1, ::-1].T)
        if path.is_dir():
            return _read_zarr(path)
        if path.suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if path.suffix.lower() in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as tiff:
                if tiff.series[0].axes != "YXS":
                    return tiff.asarray()
        with Image.open(path) as picture:
            return np.asarray(picture if picture.mode.startswith("I") else picture.convert("F"))
    except Exception as error:  # each decoder has errors of its own
        raise ValueError(f"cannot read {path} as an image of numbers; it may be cut off or misnamed") from error


def _read_zarr(path: Path) -> Array:
    """Of an OME-Zarr image, the finest level."""
    import zarr

    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        attributes: Any = node.attrs.get("ome", node.attrs)
        node = node[attributes["multiscales"][0]["datasets"][0]["path"]]
    values = np.asarray(node[...])
    return values.squeeze() if values.ndim > 3 else values


def _medical_library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ModuleNotFoundError(f"DICOM and NIfTI images need {name}: pip install 'ctl0[medical]'") from None


def _dicom_files(path: Path) -> list[Path]:
    """A file, or those of a folder. They often have no suffix, but say what they are after 128 bytes."""

    def is_dicom(file: Path) -> bool:
        with file.open("rb") as stream:
            return file.name != "DICOMDIR" and stream.read(132)[128:] == b"DICM"

    return [
        file for file in (sorted(path.iterdir()) if path.is_dir() else [path]) if file.is_file() and is_dicom(file)
    ]


def _read_dicom(path: Path, files: list[Path]) -> Array:
    """In the unit that the files declare, which for CT is Hounsfield's. A series is sorted along its axis."""
    pydicom = _medical_library("pydicom")

    def height(part: Any) -> float:
        return float(np.cross(*np.reshape(part.ImageOrientationPatient, (2, 3))) @ part.ImagePositionPatient)

    try:
        parts = [pydicom.dcmread(file) for file in files]
        if (series := len({part.get("SeriesInstanceUID") for part in parts})) > 1:
            raise ValueError(f"it holds {series} series, and must hold one")
        parts = sorted(parts, key=height) if len(parts) > 1 else parts
        return np.squeeze([pydicom.pixels.apply_modality_lut(part.pixel_array, part) for part in parts])
    except Exception as error:  # pydicom's own words name a decoder that is missing
        raise ValueError(f"cannot read {path} as DICOM: {error}") from error
