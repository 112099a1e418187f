"""Sinograms and lists of angles in text files."""

from pathlib import Path

import numpy as np

from .._checks import Array
from ..scans.options import Options
from .named import Catalog
from .source import Angles, Frames, Source, angle_unit, names_angles
from .stores import MemoryStore
from .text_table import counts_up, read_table

_MIN_SCALE_STEPS = 3  # labels have more equal steps than this; fewer may be chance
_MIN_SCALE_RANGE = 3  # and span more than this, unlike a gentle slope in line integrals
_STEP_TOLERANCE = 0.02  # steps this close are equal, since labels are often rounded


def _is_scale(values: Array) -> bool:
    """Whether `values` are labels, such as angles: measured values never take equal steps over a wide range."""
    steps = np.diff(values)
    return (
        len(steps) > _MIN_SCALE_STEPS
        and np.ptp(values) > _MIN_SCALE_RANGE
        and bool(np.allclose(steps, steps.mean(), rtol=_STEP_TOLERANCE, atol=0))
    )


def read_angles(path: Path) -> Angles:
    """Read a list of angles: a line, a column, or the column of a table that its title marks."""
    table = read_table(path, one_column=True)
    values, title = table.values, ""
    named = [k for k, text in table.titles.items() if names_angles(text) or angle_unit(text)]
    if len(values) > 1 and values.shape[1] > 1:
        in_order = values.ravel()[: np.flatnonzero(np.isfinite(values.ravel()))[-1] + 1]
        if named:
            values, title = values[:, named[0]], table.titles[named[0]]
        elif abs(np.sign(np.diff(in_order)).sum()) == len(in_order) - 1:  # a list that wraps
            values = in_order
        elif values.shape[1] == 2 and counts_up(values[:, 0]):
            values = values[:, 1]
        else:
            raise ValueError(
                f"{path} has {values.shape[1]} columns; keep one, or give the right one the title 'angle'"
            )
    if not np.isfinite(values).all():
        raise ValueError(f"{path} lacks angle number {np.argmin(np.isfinite(values.ravel())) + 1}; fill it in")
    return Angles(values.ravel(), angle_unit(title) or angle_unit(table.preamble), path.name, (path,))


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    """Read one view a line, perhaps with its angle. A line or column that only numbers the others is dropped."""
    table = read_table(path, may_be_a_list=options.arc_deg is None)
    values, angles, notes = table.values, None, list(table.notes)
    if len(values) > 1 and (counts_up(values[0]) or _is_scale(values[0, 1:])):
        values = values[1:]
        notes.append("the first line labels the bins")
    named = [k for k, title in table.titles.items() if names_angles(title) or angle_unit(title)]
    labels = set(named) if len(named) == 1 else set()
    if values.shape[1] > 2:
        if not labels and _is_scale(values[:, 0]) and not counts_up(values[:, 0]):
            labels = {0}
        for k in labels:
            angles = Angles(values[:, k], angle_unit(table.titles.get(k, "")), f"column {k + 1}")
        if 0 not in labels and counts_up(values[:, 0]):
            labels.add(0)
            notes.append("the first column numbers the views")
        values = np.delete(values, sorted(labels), axis=1)
    source = Source("text", Frames(MemoryStore.of(values, path), path.name, False), angles=angles, notes=notes)
    source.newly_heeded = "separators for thousands" if table.has_thousands else None
    return source
