"""Write a result that is in memory."""

from pathlib import Path

import numpy as np

from .. import _checks
from ..writers.formats import PIXEL, Header
from ..writers.output import AnyPath, Output
from .checking import storable
from .result import Reconstruction


def save(result: Reconstruction, path: AnyPath, *, overwrite: bool = False) -> Path:
    """Write a reconstruction as float32, with its pixel size and settings where the format allows.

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
    output = Output(path, overwrite)
    images = np.reshape(result.image, (-1, *result.image.shape[-2:]))
    rows = output.kept_rows(range(len(images)))
    notes = result.notes
    if result.stop_reason == "interrupted":
        notes += ("the reconstruction was interrupted, so this image is unfinished",)
        _checks.warn(notes[-1])
    header = Header(output.shape_for(result.image.shape), result.geometry, storable(result.settings), notes)
    with output.claimed():
        output.refuse_existing()
        if output.state.exists() and not overwrite:
            raise FileExistsError(
                f"{output.folder} holds an unfinished run for this output; "
                "choose another path, or discard that run with overwrite=True"
            )
        output.discard()
        output.require_space(len(rows) * images[0].size * PIXEL.itemsize)
        offset = output.create(header)
        for index, row in enumerate(rows):
            output.write(header, offset, index, images[row : row + 1])
        output.publish()
    return output.path
