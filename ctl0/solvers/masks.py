"""A user's mask as a line of text, so that it is stored and repeated like any other setting.

The text is ``bits1:HEIGHTxWIDTH:`` and then the slices, with commas between them. A slice is its pixels as
bits, compressed with zlib and written in Base64. A mask of one slice serves every row.
"""

import base64
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import _checks
from .._checks import Array
from .._image_files import is_image, read_image

_PREFIX = "bits1:"  # with the format's version


def pack(name: str, value: object) -> str:
    """Return the text of an array or an image file, or check a text that was stored."""
    if isinstance(value, str) and value.startswith(_PREFIX):
        try:
            unpack(select_slices(value, [0]))
        except (ValueError, zlib.error):
            raise ValueError(f"{name} is a stored mask that is cut off or damaged; pass the array again") from None
        return value
    mask = _checks.real_array(name, _read(name, Path(value)) if isinstance(value, str | os.PathLike) else value)
    if mask.ndim not in (2, 3):
        raise ValueError(f"{name} must have the axes (y, x) or (row, y, x), got shape {mask.shape}")
    if not mask.any():
        raise ValueError(f"{name} is False everywhere; it must be True where the object may be")
    slices = (zlib.compress(np.packbits(part != 0).tobytes()) for part in mask.reshape(-1, *mask.shape[-2:]))
    return _joined(mask.shape[-2:], [base64.b64encode(part).decode() for part in slices])


def _read(name: str, path: Path) -> Array:
    """Read a picture, or a table of text with one line for each line of pixels."""
    if is_image(path) or not path.is_file():
        return read_image(path)
    from ..readers.text_table import read_table

    try:
        return read_table(path).values
    except ValueError as error:
        raise ValueError(f"{name} must be a picture, a .npy file or a table of 0 and 1 in text: {error}") from None


def unpack(text: str) -> Array:
    """Return the mask with the axes (row, y, x)."""
    shape, slices = _split(text)
    packed = [np.frombuffer(zlib.decompress(base64.b64decode(part)), np.uint8) for part in slices]
    return np.unpackbits(packed, axis=1)[:, : shape[0] * shape[1]].reshape(len(slices), *shape).astype(bool)


def select_slices(text: str, rows: Sequence[int]) -> str:
    shape, slices = _split(text)
    return text if len(slices) == 1 else _joined(shape, [slices[row] for row in rows])


def require_shape(text: str, grid_shape: tuple[int, int, int]) -> None:
    (shape, slices), rows, image_shape = _split(text), grid_shape[0], grid_shape[1:]
    if shape != image_shape or len(slices) not in (1, rows):
        allowed = f"{image_shape}" + f" or {(rows, *image_shape)}" * (rows > 1)
        came = shape if len(slices) == 1 else (len(slices), *shape)
        raise ValueError(f"mask must have the image's shape, {allowed}; got {came}")


def _joined(shape: tuple[int, ...], slices: list[str]) -> str:
    return f"{_PREFIX}{shape[0]}x{shape[1]}:{','.join(slices)}"


def _split(text: str) -> tuple[tuple[int, int], list[str]]:
    _, height, width, slices = re.split("[:x]", text, maxsplit=3)
    return (int(height), int(width)), slices.split(",")
