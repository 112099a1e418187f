"""A NumPy file, which holds the pixels alone."""

from pathlib import Path

import numpy as np

from .header import Header
from .output_format import Format


class Npy(Format):
    holds_record = holds_range = False

    def create(self, path: Path, header: Header) -> int:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": self.pixel.str, "fortran_order": False, "shape": header.shape}
            )
            return file.tell()
