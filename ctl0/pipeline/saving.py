"""Write a result that is in memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import _checks
from ..writers.header import Header
from ..writers.output import AnyPath, Output
from ..writers.pixels import robust_range, tell_clipping
from .checking import storable
from .result import Reconstruction


def save(
    result: Reconstruction,
    path: AnyPath,
    *,
    overwrite: bool = False,
    output_type: str | None = None,
    value_range: tuple[float, float] | None = None,
) -> Path:
    """Write a reconstruction, with its pixel size and settings where the format allows.

    The path holds the whole output or is left as it was.

    Parameters
    ----------
    result : Reconstruction
        What `reconstruct` returned.
    path : str or path
        Its ending picks the format: ``.tif``, ``.h5``, ``.mrc``, ``.zarr``, ``.ome.zarr``, ``.npy``, none for a
        folder with a TIFF for each row, or ``.png`` for an 8-bit preview of the middle row.
    overwrite : bool
        Replace an existing output.
    output_type : {"float32", "uint16", "uint8"}, optional
        float32 by default.
    value_range : (float, float), optional
        The values that the lowest and the highest integer stand for. By default they hold nearly all values.

    Returns
    -------
    pathlib.Path
        The absolute path of the output.

    See Also
    --------
    reconstruct_file : From a file to a file, without holding either in memory.
    """
    if not isinstance(result, Reconstruction):
        raise TypeError(f"result must be what ctl0.reconstruct returned, got {type(result).__name__}")
    output = Output(path, overwrite, output_type, value_range)
    images = np.reshape(result.image, (-1, *result.image.shape[-2:]))
    rows = output.kept_rows(range(len(images)))
    notes = result.notes
    if result.stop_reason == "interrupted":
        notes += ("the reconstruction was interrupted, so this image is unfinished",)
        _checks.warn(notes[-1])
    value_range = output.value_range
    if output.needs_range:
        value_range = robust_range((_checks.real_array("the image", image) for image in images), output.pixel)
    header = Header(output.shape_for(result.image.shape), result.geometry, storable(result.settings), notes)
    header = replace(header, misfit=result.misfit, output_type=output.pixel.name, value_range=value_range)
    with output.claimed():
        output.refuse_existing()
        output.begin_afresh()
        output.require_space(len(rows) * images[0].size * output.pixel.itemsize)
        offset = output.create(header)
        clipped = sum(output.write(header, offset, index, images[row : row + 1]) for index, row in enumerate(rows))
        if value_range:
            share = clipped / (len(rows) * images[0].size)
            output.restate(replace(header, clipped=share), offset)
            tell_clipping(output.pixel, value_range, share)
        output.publish()
    return output.path
