"""An MRC file, for the viewers of electron tomography."""

import math
from pathlib import Path

import numpy as np

from .header import Header
from .output_format import Format, row_bytes, synced
from .pixels import FLOAT32, UINT16
from .pyramid import Shape
from .spans import Span

# There is room for ten, of 80 characters each.
_MRC_LABELS = ("software", "format_version", "pixel_size", "row_spacing", "length_unit", "range", "clipped")


class Mrc(Format):
    """MRC2014. Its lengths are in ångström, or as they are where the unit is not known."""

    holds_record = False
    pixels = (FLOAT32, UINT16)  # its bytes are signed

    def create(self, path: Path, header: Header) -> int:
        import mrcfile

        angstroms = 1e10 * header.metres if header.metres else 1
        with mrcfile.new(path, np.zeros((1,) * len(header.shape), self.pixel)) as file:
            fields = file.header
            fields.nz, fields.ny, fields.nx = fields.mz, fields.my, fields.mx = header.rows, *header.shape[-2:]
            side = header.geometry.pixel_size * angstroms
            file.voxel_size = side, side, header.row_spacing * angstroms
            facts = header.facts()
            labels = [f"{name}: {facts[name]}" for name in _MRC_LABELS if name in facts]
            fields.label[: len(labels)], fields.nlabl = labels, len(labels)
            return fields.nbytes

    def finish(self, path: Path) -> None:
        """Viewers set their contrast from the range, mean and deviation in the header."""
        from mrcfile.dtypes import HEADER_DTYPE

        with synced(path, "r+b") as file:
            fields = np.frombuffer(bytearray(file.read(HEADER_DTYPE.itemsize)), HEADER_DTYPE.newbyteorder("<"))
            count = row_bytes((int(fields["ny"][0]), int(fields["nx"][0])), self.pixel)
            rows = (np.frombuffer(file.read(count), self.pixel) for _ in range(fields["nz"][0]))
            lows, highs, means, variances = np.transpose(
                [(row.min(), row.max(), row.mean(dtype=float), row.var(dtype=float)) for row in rows]
            )
            fields["dmin"], fields["dmax"], fields["dmean"] = lows.min(), highs.max(), means.mean()
            fields["rms"] = math.sqrt(variances.mean() + means.var())
            file.seek(0)
            file.write(fields.tobytes())

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        # `finish` writes dmin, dmax and dmean at bytes 76 to 88, and rms at 216 to 220.
        return [
            Span(path, 0, 76),
            Span(path, 88, 216),
            Span(path, 220, offset),
            Span(path, self._pixels_end(shape, offset)),
        ]
