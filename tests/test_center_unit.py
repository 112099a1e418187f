"""A warning counts the centre in the file's own bins, so that it can be passed to `load`."""

import re

import numpy as np
import pytest

import ctl0


@pytest.mark.parametrize("from_file_to_file", [False, True])
def test_a_poor_fit_names_the_centre_before_binning(tmp_path, from_file_to_file):
    beam = ctl0.ParallelBeam(angles_deg=np.arange(60) * 3, bins=128, image_size=96, center=63.5)
    np.save(path := tmp_path / "scan.npy", ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", beam), 0.002))
    reading = {"arc_deg": 180, "binning": 2, "center": 70, "stripes": False, "align": False}
    solving = {"method": "tv", "lam": 1, "supersample": 1}
    with pytest.warns(ctl0.DataWarning) as warned:
        if from_file_to_file:
            ctl0.reconstruct_file(path, tmp_path / "image.npy", **reading, **solving)
        else:
            ctl0.reconstruct(ctl0.load(path, **reading), **solving)
    found = re.search(r"the data put at bin ([\d.]+), not 70\b", " ".join(str(each.message) for each in warned))
    assert float(found[1]) == pytest.approx(63.5, abs=0.3)
