"""The output format that each ending names."""

from .hdf5_output import Hdf5
from .mrc_output import Mrc
from .npy_output import Npy
from .output_format import Format
from .png_output import Png
from .tiff_output import Tiff, TiffSeries
from .zarr_output import OmeZarr, Zarr

BY_SUFFIX: dict[str, type[Format]] = {
    ".tif": Tiff,
    ".tiff": Tiff,
    ".h5": Hdf5,
    ".hdf5": Hdf5,
    ".hdf": Hdf5,
    ".mrc": Mrc,
    ".zarr": Zarr,
    ".ome.zarr": OmeZarr,
    ".npy": Npy,
    ".png": Png,
    "": TiffSeries,
}
