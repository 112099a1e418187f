"""The output formats.

A format's library writes the header once, with room for every pixel. Rows then go in as plain bytes,
in any order. So a kill can tear only the rows being written, never the structure of the file, and
memory does not depend on the number of rows.
"""

import dataclasses
import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import __version__
from .._checks import Array
from . import pyramid
from .header import Header, nested
from .pixels import FLOAT32, UINT8, UINT16, Pixel, Range, step_of
from .pyramid import Shape
from .spans import Span

# File browsers leave these in any folder that they show.
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory", re.IGNORECASE)


@contextmanager
def synced(path: Path, mode: str) -> Iterator[IO[bytes]]:
    """Open a file whose bytes have reached the disk when the block ends."""
    with path.open(mode) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def row_bytes(shape: Shape, pixel: Pixel = FLOAT32) -> int:
    return math.prod(shape[-2:]) * pixel.itemsize


def parts_of(folder: Path) -> list[Path]:
    """What a folder holds, without a file browser's litter."""
    return sorted(part for part in folder.iterdir() if not (_LITTER.fullmatch(part.name) and part.is_file()))


def _copy(span: Span, target: IO[bytes], position: int) -> None:
    target.seek(position)
    target.writelines(span.blocks())


class Format:
    """One file with all pixels in a run, unless a subclass says otherwise."""

    is_folder = False
    holds_record = holds_range = True
    pixels: tuple[Pixel, ...] = (FLOAT32, UINT16, UINT8)  # the types that it can hold, the usual one first

    def __init__(self, pixel: Pixel | None = None) -> None:
        self.pixel = self.pixels[0] if pixel is None else pixel

    def _pixels_end(self, shape: Shape, offset: int) -> int:
        return offset + math.prod(shape) * self.pixel.itemsize

    def create(self, path: Path, header: Header) -> int:
        """Write all but the pixels, and return the offset at which they start."""
        raise NotImplementedError

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        """Store `images`, C-ordered ``(row, y, x)`` of type `pixel`, from row `start` on."""
        with synced(path, "r+b") as file:
            file.seek(offset + start * images[0].nbytes)
            file.write(images.data)

    def finish(self, path: Path) -> None:
        """Add what depends on all the pixels. After a kill this is called again."""

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        """Where all that `write` stores for `rows` lies."""
        size = row_bytes(shape, self.pixel)
        return [Span(path, offset + rows.start * size, offset + rows.stop * size)]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        """Where all that `create` stores lies, but for what `finish` writes over."""
        return [Span(path, 0, offset), Span(path, self._pixels_end(shape, offset))]

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        """Whether a row that has a file to itself lacks its end. This needs no checksum."""
        return False

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        """Write the header again and keep `rows`, using the free path `spare`. Return the new offset."""
        new_offset, end = self.create(spare, header), self._pixels_end(header.shape, offset)
        if new_offset == offset:
            with synced(path, "r+b") as file:
                _copy(Span(spare, 0, offset), file, 0)
                file.truncate(end)
                _copy(Span(spare, end), file, end)
            return offset
        # The header has another length, as when its notes name a renamed input. A kill must leave the old draft.
        with synced(spare, "r+b") as file:
            for part in rows:
                (span,) = self.row_spans(path, header.shape, offset, part)
                _copy(span, file, span.start - offset + new_offset)
        spare.replace(path)
        return new_offset

    def restate(self, path: Path, spare: Path, header: Header, offset: int) -> int:
        """Give a sound draft that has all its rows the facts of the whole run. Return the offset."""
        return self.renew_header(path, spare, header, offset, [range(header.rows)])

    def read_facts(self, path: Path) -> dict[str, Any]:
        """The facts of a finished output, if the format `holds_record`."""
        raise NotImplementedError

    def recognises(self, folder: Path) -> bool:
        """Whether `folder` is an output of this format, and so may be replaced with all that it holds."""
        return False


class Npy(Format):
    holds_record = holds_range = False

    def create(self, path: Path, header: Header) -> int:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": self.pixel.str, "fortran_order": False, "shape": header.shape}
            )
            return file.tell()


class Hdf5(Format):
    def create(self, path: Path, header: Header) -> int:
        sketch, offset = self._sketched(header)
        with path.open("wb") as file:
            sketch.store(file)
        return offset

    def restate(self, path: Path, spare: Path, header: Header, offset: int) -> int:
        """No spare is made, since on some disks its holes would take as much room as the pixels."""
        sketch, new_offset = self._sketched(header)
        if new_offset != offset:  # another version of HDF5 began the draft
            return super().restate(path, spare, header, offset)
        with synced(path, "r+b") as file:
            file.truncate(self._pixels_end(header.shape, offset))
            sketch.store(file)
        return offset

    def read_facts(self, path: Path) -> dict[str, Any]:
        import h5py

        with h5py.File(path) as file:
            return nested({name: np.asarray(fact).tolist() for name, fact in file["image"].attrs.items()})

    def _sketched(self, header: Header) -> tuple["_Sketch", int]:
        import h5py

        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        # HDF5 cannot close a file cleanly after a failed write, so it writes to memory.
        sketch = _Sketch()
        with h5py.File(sketch, "w") as file:
            image = file.create_dataset("image", header.shape, self.pixel, dcpl=layout, track_times=False)
            image.attrs.update(header.flat_facts())
            if header.metres:  # Fiji and ilastik look for this, with three sides also for a slice
                sides = header.row_spacing, header.geometry.pixel_size, header.geometry.pixel_size
                image.attrs["element_size_um"] = np.multiply(sides, 1e6 * header.metres)
            for dimension, name in zip(image.dims, header.axes, strict=True):
                dimension.label = name
            offset = image.id.get_offset()
        return sketch, offset


class _Sketch:
    """A write-only file in memory, whose holes take no room."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def tell(self) -> int:
        return self.position

    def read(self, count: int = -1) -> bytes:
        raise OSError("a sketch cannot be read")

    def write(self, piece: bytes) -> None:
        self.pieces.append((self.position, bytes(piece)))
        self.position += len(piece)
        self.size = max(self.size, self.position)

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        pass

    def store(self, file: IO[bytes]) -> None:
        for position, piece in self.pieces:
            file.seek(position)
            file.write(piece)
        file.truncate(self.size)


_LARGEST_PLAIN_TIFF = 2**32 - 2**25  # bytes of pixels that leave room for the pages' tags; beyond, BigTIFF


class Tiff(Format):
    """TIFF has no tag for a voxel's depth, so there are two descriptions: the facts, and one for ImageJ.

    ImageJ reads the last of them, and other programs the first.
    """

    def create(self, path: Path, header: Header) -> int:
        import tifffile

        centimetres = 100 * header.metres if header.metres else 1
        for_imagej = f"ImageJ=1.11a\nimages={header.rows}\nslices={header.rows}\n"
        scale: dict[str, Any] = {}
        resolution = 1 / (header.geometry.pixel_size * centimetres)
        if 1e-9 < resolution < 4e9:  # the tag is a ratio of 32-bit integers
            scale = {"resolution": (resolution,) * 2, "resolutionunit": "CENTIMETER" if header.metres else "NONE"}
            for_imagej += f"spacing={header.row_spacing * centimetres:.12g}\n" + "unit=cm\n" * bool(header.metres)
        if header.value_range:  # a straight line from the integers to the values
            step = step_of(self.pixel, header.value_range)
            for_imagej += f"cf=0\nc0={header.value_range[0]!r}\nc1={step!r}\nvunit=attenuation\n"
        is_big = self._pixels_end(header.shape, 0) > _LARGEST_PLAIN_TIFF
        with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<") as file:
            offset, _ = file.write(  # type: ignore[misc]
                shape=header.shape,
                dtype=self.pixel,
                photometric="minisblack",
                software=f"ctl0 {__version__}",
                description=self._description(header),
                returnoffset=True,
                **scale,
            )
            file.overwrite_description(for_imagej)  # tifffile has put its own after ours
        return offset

    def _description(self, header: Header) -> str:
        return json.dumps({"shape": header.shape, "axes": "ZYX"[-len(header.shape) :]} | header.facts())

    def restate(self, path: Path, spare: Path, header: Header, offset: int) -> int:
        """A longer description goes to the file's end, so the pixels stay where they are."""
        import tifffile

        with synced(path, "r+b") as stream, tifffile.TiffFile(stream) as file:
            file.pages.first.tags["ImageDescription"].overwrite(self._description(header))
        return offset

    def read_facts(self, path: Path) -> dict[str, Any]:
        import tifffile

        with tifffile.TiffFile(path) as file:
            return dict(json.loads(file.pages.first.description))


class TiffSeries(Format):
    is_folder = True

    def create(self, path: Path, header: Header) -> int:
        path.mkdir()
        return 0

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        for row, image in enumerate(images, start):
            name = _slice_file(path, header.shape, row)
            # The same two steps as for one file: NumPy's own writer would not say why a write failed.
            slice_header = dataclasses.replace(header, shape=image.shape)
            tiff = Tiff(self.pixel)
            tiff.write(name, slice_header, tiff.create(name, slice_header), 0, image[None])

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        return [Span(_slice_file(path, shape, row)) for row in rows]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        return []

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        import tifffile

        try:
            with tifffile.TiffFile(_slice_file(path, shape, row)) as file:
                page = file.pages.first
                return page.asarray().shape != shape[-2:] or not page.description1  # which may come last
        except Exception:  # a damaged file can raise nearly anything
            return True

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        return 0

    def read_facts(self, path: Path) -> dict[str, Any]:
        return Tiff().read_facts(min(path.glob("slice_*.tif")))

    def recognises(self, folder: Path) -> bool:
        return all(re.fullmatch(r"slice_\d+\.tif", file.name) for file in parts_of(folder))


def _slice_file(folder: Path, shape: Shape, row: int) -> Path:
    digits = max(5, len(str(math.prod(shape[:-2]) - 1)))
    return folder / f"slice_{row:0{digits}}.tif"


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


class Zarr(Format):
    is_folder = True

    def create(self, path: Path, header: Header) -> int:
        _create_zarr_array(path, header.shape, self.pixel, header.axes, header.facts())
        return 0

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        for row, image in enumerate(images, start):
            with synced(self._chunk(path, header.shape, row), "wb") as file:
                file.write(image.data)

    def _chunk(self, path: Path, shape: Shape, row: int) -> Path:
        return _zarr_chunk(path, len(shape), row)

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        return [Span(self._chunk(path, shape, row)) for row in rows]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        return [Span(file) for file in [path / "zarr.json", *sorted(path.glob("*/zarr.json"))]]

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        return self._chunk(path, shape, row).stat().st_size != row_bytes(shape, self.pixel)

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        self.create(spare, header)
        for file in sorted(spare.rglob("zarr.json")):
            target = path / file.relative_to(spare)
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
        return 0

    def read_facts(self, path: Path) -> dict[str, Any]:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])

    def recognises(self, folder: Path) -> bool:
        return all(re.fullmatch(r"zarr\.json|c(\.\d+)+", file.name) for file in parts_of(folder))


def _create_zarr_array(path: Path, shape: Shape, pixel: Pixel, axes: Sequence[str], facts: dict[str, Any]) -> None:
    import zarr.codecs

    zarr.create_array(
        path,
        shape=shape,
        dtype=pixel,
        chunks=(1, *shape[-2:])[-len(shape) :],
        serializer=zarr.codecs.BytesCodec(endian="little"),
        compressors=None,
        fill_value=np.nan if pixel == FLOAT32 else 0,
        dimension_names=axes,
        attributes=facts,
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )


def _zarr_chunk(array: Path, dimensions: int, row: int) -> Path:
    return array / (f"c.{row}.0.0" if dimensions == 3 else "c.0.0")


_OME_UNITS = {1.0: "meter", 1e-2: "centimeter", 1e-3: "millimeter", 1e-6: "micrometer", 1e-9: "nanometer"}


class OmeZarr(Zarr):
    """OME-Zarr 0.5: a group whose array ``0`` is the volume, and whose further arrays each halve the one before.

    Release 0.1.0 wrote a plain array under this ending. Such a draft has no ``0``, and is finished as it began.
    """

    def create(self, path: Path, header: Header) -> int:
        import zarr

        names, unit = "zyx"[-len(header.shape) :], _OME_UNITS.get(header.metres or 0)
        shapes = pyramid.shapes(header.shape)
        levels = [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": (pooled * header.spacings).tolist()},
                    # A coarse voxel lies in the middle of those that it pools.
                    {"type": "translation", "translation": ((pooled - 1) / 2 * header.spacings).tolist()},
                ],
            }
            for level, pooled in enumerate(pyramid.pooled_voxels(shapes))
        ]
        axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in names]
        image = {"name": "image", "axes": axes, "datasets": levels, "type": "mean"}
        attributes = {"ome": {"version": "0.5", "multiscales": [image]}} | header.facts()
        zarr.create_group(path, attributes=attributes, zarr_format=3)
        for level, shape in enumerate(shapes):
            _create_zarr_array(path / str(level), shape, self.pixel, tuple(names), {})
        return 0

    def _is_plain(self, path: Path) -> bool:
        return not ((path / "0").is_dir() or (path / "1").is_dir())

    def _chunk(self, path: Path, shape: Shape, row: int) -> Path:
        return super()._chunk(path if self._is_plain(path) else path / "0", shape, row)

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        if rows and self._is_plain(path):
            return Zarr().renew_header(path, spare, header, offset, rows)
        return super().renew_header(path, spare, header, offset, rows)

    def finish(self, path: Path) -> None:
        import zarr

        levels = itertools.takewhile(Path.is_dir, (path / str(level) for level in itertools.count()))
        for fine_path, coarse_path in itertools.pairwise(levels):
            fine = zarr.open_array(fine_path, mode="r")
            for row, image in enumerate(pyramid.halved_rows(fine)):
                with synced(_zarr_chunk(coarse_path, fine.ndim, row), "wb") as file:
                    file.write((image if self.pixel == FLOAT32 else np.rint(image)).astype(self.pixel).data)

    def recognises(self, folder: Path) -> bool:
        plain = Zarr().recognises
        return plain(folder) or all(
            part.name == "zarr.json" or (part.name.isdecimal() and part.is_dir() and plain(part))
            for part in parts_of(folder)
        )


class Png(Format):
    """An 8-bit preview of one slice. Without a range it takes the values themselves, and finds its own."""

    pixels = (UINT8,)

    def create(self, path: Path, header: Header) -> int:
        path.touch()
        return 0

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        from PIL import Image, PngImagePlugin

        grey, (black, white) = (images[0], header.value_range) if header.value_range else _stretched(images[0])
        text = PngImagePlugin.PngInfo()
        for name, fact in (header.flat_facts() | {"black": black, "white": white}).items():
            text.add_text(name, str(fact))
        with synced(path, "wb") as file:
            Image.fromarray(grey).save(file, "PNG", pnginfo=text)

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        return [Span(path)]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        return []

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        return not path.read_bytes().endswith(b"IEND\xaeB`\x82")  # the last chunk of every PNG

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        return 0

    def read_facts(self, path: Path) -> dict[str, Any]:
        from PIL import Image

        with Image.open(path) as picture:
            return nested({str(name): text for name, text in picture.info.items()})


def _stretched(image: Array) -> tuple[Array, Range]:
    image = image.astype(np.float64)
    black, white = np.percentile(image, [0.1, 99.9]).tolist()
    if black == white:  # the object covers under a thousandth of the image
        black, white = float(image.min()), float(image.max())
    return np.rint(255 * np.clip((image - black) / (white - black or 1), 0, 1)).astype(UINT8), (black, white)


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
