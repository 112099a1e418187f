"""Draw the figure of docs/residual-image.md: a measured lattice from every sixth view, at two weights.

    python benchmarks/lattice.py docs/images/lattice.png

The scan is read from CTL0_SHARED.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ctl0

SCAN = Path(os.environ.get("CTL0_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "data" / "cylinder"
READING = {"beam": "cone", "axes": "view,bin,row", "arc_deg": -360, "rows": slice(68, 72), "bin_size": 0.74052}
READING |= {
    "source_to_axis": 308.7,
    "source_to_detector": 457.7,
    "center": 87.88,
    "tilt_deg": -0.72,
    "align": False,
}


def solved(**options):
    """Return the settings, and the means of the picture's slices and of the residual image's."""
    with tempfile.TemporaryDirectory() as folder:
        paths = f"{folder}/picture.npy", f"{folder}/residual.npy"
        written = ctl0.reconstruct_file(SCAN, paths[0], residual_image=paths[1], **READING, **options)
        print(written.settings.get("lam"), [note for note in written.notes if "residual image" in note])
        return written.settings, *(np.load(path).mean(axis=0)[28:-28, 28:-28] for path in paths)


def main():
    settings, *default = solved(every=6)
    columns = {
        "60 views, lam = 1.5": solved(every=6, **settings | {"lam": 1.5})[1:],
        f"60 views, the default: lam = {settings['lam']:.2f}": default,
        "FDK of all 360 views": solved(method="fbp")[1:2],
    }
    figure = Figure(figsize=(9.6, 6.6), layout="constrained")
    for (above, below), (title, images) in zip(figure.subplots(2, 3).T, columns.items(), strict=True):
        above.imshow(images[0], cmap="gray", vmin=-0.003, vmax=0.025)
        above.set_title(title, fontsize=10)
        for residual in images[1:]:
            below.imshow(residual, cmap="gray", vmin=-0.014, vmax=0.014)
            below.set_title("its residual image", fontsize=10)
        above.set_axis_off()
        below.set_axis_off()
    figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
