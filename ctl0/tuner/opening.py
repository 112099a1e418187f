"""`tune`, which can be imported without the ``notebook`` extra."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .. import _checks
from ..geometry.beam import Geometry, unpacked
from ..pipeline.checking import check_settings, with_method
from ..pipeline.memory import memory_for_a_slice
from ..pipeline.methods import SETTINGS
from ..pipeline.result import as_scan
from ..scans.scan import Scan
from ..solvers.initial_image import require_grid
from .notebook_events import is_in_notebook
from .python_line import PythonLine
from .session import Session

if TYPE_CHECKING:
    from .widget import Tuner


def tune(
    sinogram: ArrayLike | Scan,
    geometry: Geometry | None = None,
    *,
    reference: ArrayLike | None = None,
    row: int | None = None,
    **settings: Any,
) -> "Tuner":
    """Move λ, tol and the other settings by hand in a notebook, and watch the picture.

    The tuner opens on what `reconstruct` would give, and solves in the background. What it ends on
    depends on where the controls stand, not on how they got there. It stops when its cell is run again, when it
    is no longer shown, and on Interrupt.

    Parameters
    ----------
    sinogram : Scan or array_like, (view, bin) or (view, row, bin)
    geometry : ParallelBeam, FanBeam or ConeBeam, optional
        Needed with an array.
    reference : array_like, (y, x) or (row, y, x), optional
        The truth. With it the tuner shows the error and PSNR; without it, the data residual.
    row : int, optional
        The slice to open on; the middle one by default. Where slices are coupled, a slab about it is solved.
    **settings
        As in `reconstruct`. Those that have a control set where it starts, and the others stay fixed.

    Returns
    -------
    Tuner
        A widget. Its ``result`` is the reconstruction that it shows, and its ``code`` the line of Python
        that gives the same.
    """
    if importlib.util.find_spec("ipywidgets") is None:
        raise ModuleNotFoundError(
            'ctl0.tune needs ipywidgets; run pip install ".[notebook]" in a clone of ctl0', name="ipywidgets"
        )
    from .widget import Tuner

    given = {name: value for name, value in settings.items() if value is not None}
    checked = check_settings(**given)
    scan = as_scan(sinogram, geometry)
    if "roi" in checked:
        raise ValueError(f"the tuner shows whole slices, and takes no roi; got {checked['roi']}")
    footprint = unpacked(scan.geometry, scan.rows)
    if not footprint.rays.has_planes:
        raise ValueError(
            "the tuner takes no VectorBeam; try settings with ctl0.reconstruct and a roi of some slices"
        )
    if "initial" in checked:
        require_grid(checked["initial"], footprint.grid)
    slices = footprint.grid.slices
    row = slices // 2 if row is None else _checks.integer("row", row, at_least=0, at_most=slices - 1)
    _checks.require_memory(
        "tuning this scan", memory_for_a_slice(footprint, with_method(checked)), "use a smaller image_size"
    )
    if reference is not None:
        shape = (slices,) * (scan.sinogram.ndim == 3) + scan.geometry.image_shape[-2:]
        reference = _checks.real_array("reference", reference, shape=shape).reshape(-1, *shape[-2:]).copy()
    # The search may begin only after this call, when the caller could have changed a mask.
    session = Session(scan, {name: SETTINGS[name].check(value) for name, value in given.items()})
    if not is_in_notebook():  # nobody could watch, and errors and warnings belong to this call
        session.open(lambda task, step=0: None)
    line = PythonLine(given | {"sinogram": sinogram, "geometry": geometry}, sys._getframe(1), is_in_notebook())
    return Tuner(session, reference, row, line)
