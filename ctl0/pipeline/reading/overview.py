"""What a careful person looks at before a long run, gathered from one row of a file."""

import numpy as np

from ...calibration.diagnosis.pilot import Sinogram, affordable_pilot
from ...operators.ray_transform import fbp
from ...plots.inspection import Overview
from ...scans.scan import measurement_of
from .scan_file import ScanFile


def overview(file: ScanFile) -> Overview:
    row, footprint = file.object_rows[0], file.footprint
    if not footprint.rays.has_planes:
        raise ValueError("--figure shows the row of one slice, which a VectorBeam has not; leave it out")
    rows = footprint.rows_seeing(footprint.slices_at_axis(range(row, row + 1)))
    scan = file.read(rows.start, rows.stop)
    plane = measurement_of(scan).in_plane(min(max(row, rows[0]), rows[-1]) - rows.start)
    data = Sinogram.of(plane.data[:, 0], np.asarray(plane.weights)[:, 0], plane.rays)
    if not data.weights.any():
        raise ValueError(f"row {row} of {file.path} holds no usable value, so there is nothing to draw")
    pilot = affordable_pilot(data)
    weights = pilot.data.weights
    return Overview(
        projection=file.read_raw(0, file.raw_rows, slice(0, 1))[0],
        row=row,
        sinogram=data.values,
        masked=data.weights == 0,
        center=data.rays.center,
        shifts=scan.shifts,
        image=fbp(plane.data, plane.rays, plane.grid, "hann")[0],
        residual=pilot.residual * np.sqrt(weights / weights[weights > 0].mean()) / (pilot.noise or 1),
    )
