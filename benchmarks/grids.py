"""The default's PSNR from size to size, and a region beside the whole picture, for docs/quality.md.

python benchmarks/grids.py [sizes] [regions]
"""

import sys

import numpy as np
from speed import median_seconds, show

import ctl0

# Every small size, every size over which the finer grid fades out, and pairs of neighbours elsewhere.
PAIRS = [*range(128, 196, 16), *range(280, 601, 40)]
RUNS = [range(64, 128), range(198, 253), *(range(size, size + 2) for size in PAIRS)]


def beam(kind, size, views):
    if kind == "parallel":
        return ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=size)
    fan = {"angles_deg": np.arange(views) * 360 / views, "bins": size, "image_size": size, "pixel_size": 1}
    fan |= {"source_to_axis": 2 * size, "source_to_detector": 4 * size, "bin_size": 2.1}
    return ctl0.FanBeam(**fan) if kind == "fan" else ctl0.ConeBeam(rows=size // 4, slices=size // 4, **fan)


def scanned(name, geometry):
    """The scan with 1% noise, and the truth."""
    slices = geometry.image_shape[0] if len(geometry.image_shape) == 3 else None
    clean = ctl0.phantom_sinogram(name, geometry, supersample=2 if slices else 4)
    truth = ctl0.phantom(name, geometry.image_size, supersample=4, slices=slices)
    return ctl0.Scan(ctl0.add_gaussian_noise(clean, 0.01), geometry), truth


def sizes():
    def default_psnr(name, size):
        scan, truth = scanned(name, beam("parallel", size, 60))
        return ctl0.psnr(ctl0.reconstruct(scan).image, truth)

    rows = []
    for name in ("shaded", "shepp-logan"):
        steps = [np.abs(np.diff([default_psnr(name, size) for size in run])) for run in RUNS]
        for label, part in (("64–127", steps[0]), ("128–601", np.concatenate(steps[1:]))):
            rows.append([name, label, f"{np.median(part):.2f}", f"{part.max():.2f}"])
            rows[-1].append(f"{(part >= 0.7).sum()} of {len(part)}")
    show(rows, "phantom", "sizes", "median step, dB", "largest", "of 0.7 dB or more")


def region(kind, name, size, views):
    """Four regions, each a sixteenth of the area, with the settings that the whole picture chose."""
    scan, truth = scanned(name, beam(kind, size, views))
    whole, side = ctl0.reconstruct(scan), size // 4
    corners = (size * np.array([(0.375, 0.375), (0.2, 0.3), (0.65, 0.37), (0.4, 0.7)])).astype(int).tolist()
    regions = [np.s_[y : y + side, x : x + side] for y, x in corners]

    def solve(roi):
        return ctl0.reconstruct(scan, roi=roi, **whole.settings).image

    losses = [
        ctl0.psnr(whole.image[..., *roi], truth[..., *roi], peak=1)
        - ctl0.psnr(solve(roi), truth[..., *roi], peak=1)
        for roi in regions
    ]
    of_whole, *of_regions = median_seconds(*(lambda roi=roi: solve(roi) for roi in (None, *regions)), rounds=3)
    shape, ratio = " × ".join(map(str, truth.shape)), np.mean(of_regions) / of_whole
    return (
        kind,
        name,
        shape,
        views,
        f"{max(losses):.2f}",
        f"{of_whole:.2f}",
        f"{ratio:.2f}",
    )


def regions():
    cases = [("parallel", "shepp-logan", size, views) for size, views in ((160, 60), (256, 90), (512, 180))]
    cases += [("parallel", "shaded", 1024, 360), ("fan", "shaded", 160, 90), ("fan", "shepp-logan", 384, 120)]
    cases += [("cone", "pebble", 128, 60)]
    rows = [region(*case) for case in cases]
    show(rows, "beam", "phantom", "grid", "views", "worst loss, dB", "whole, s", "region / whole")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sizes, regions)}
    for name in sys.argv[1:] or parts:
        parts[name]()
