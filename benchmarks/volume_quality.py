"""Score each stage on stacks and cones, given no settings, beside TV tuned against the truth.

    python benchmarks/volume_quality.py [--figure PATH]

It makes its own scans, from volumes twice as fine as the reconstruction.
"""

import argparse
import sys

import numpy as np
from rivals import tuned_tv
from scipy.ndimage import gaussian_filter
from tabulate import tabulate

import ctl0

SIZE, ROWS, FINE = 96, 12, 2
STAGES = {
    "2-D steering": {"method": "steered", "coupling": 0},
    "3-D TV": {"method": "tv"},
    "3-D steering": {"method": "steered"},
    "default": {},
}


def field(seed, width, rows=ROWS):
    """Smooth noise of unit deviation on the fine grid. `width` counts the reconstruction's pixels."""
    white = np.random.default_rng(seed).normal(size=(FINE * rows, FINE * SIZE, FINE * SIZE))
    smooth = gaussian_filter(white, FINE * width)
    return smooth / smooth.std()


def in_cylinder(volume):
    """With the slight blur that any detector adds."""
    x = np.linspace(-1, 1, volume.shape[-1])
    return gaussian_filter(volume * (np.hypot(x, x[:, None]) < 0.92), 0.5 * FINE)


def rock(seed, rows=ROWS):
    grains, texture = field(seed, 3, rows), field(seed + 1, 1, rows)
    return in_cylinder((grains > -0.7) * (0.6 + 0.05 * texture) + 0.4 * (grains > 1.2))


def foam(seed):
    """Thin curved walls."""
    return in_cylinder(1.0 * (np.abs(field(seed, 4)) < 0.25))


def fibres(seed):
    """Straight rods in all directions, in a weak matrix."""
    rng, volume = np.random.default_rng(seed), np.full((FINE * ROWS, FINE * SIZE, FINE * SIZE), 0.2)
    points = np.moveaxis(np.indices(volume.shape, np.float32), 0, -1)
    for _ in range(40):
        offsets, direction = points - rng.uniform(0, volume.shape).astype(np.float32), rng.normal(size=3)
        along = offsets @ (direction / np.linalg.norm(direction))
        volume[(offsets**2).sum(axis=-1) - along**2 < (FINE * rng.uniform(1, 2.5)) ** 2] = 1
    return in_cylinder(volume)


def cloud(seed):
    """Texture on all scales, and no edge but the rim."""
    return in_cylinder(np.maximum(4 + field(seed, 4) + 0.6 * field(seed + 1, 2) + 0.3 * field(seed + 2, 1), 0))


def parallel(views, arc=180):
    return ctl0.ParallelBeam(angles_deg=np.arange(views) * arc / views, bins=SIZE)


def scanned(fine, geometry):
    """Return the line integrals, each the mean over a bin's width and height, and the volume on SIZE² pixels."""
    layers = fine.reshape(-1, FINE, *fine.shape[1:]).mean(axis=1)
    finer = geometry.replace(
        bins=FINE * geometry.bins,
        bin_size=geometry.bin_size / FINE,
        center=(FINE * geometry.bins - 1) / 2,
        image_size=FINE * SIZE,
        pixel_size=geometry.pixel_size / FINE,
    )
    rays = np.stack([ctl0.Projector(finer).forward(layer) for layer in layers], axis=1)
    truth = layers.reshape(-1, SIZE, FINE, SIZE, FINE).mean(axis=(2, 4))
    return rays.reshape(*rays.shape[:2], -1, FINE).mean(axis=3), geometry, truth


def every_third_row(stack, geometry, truth):
    return stack[:, ::3], geometry, truth[::3]


def cases():
    """Yield name, noise, and what `scanned` gives."""
    geometry = parallel(30)
    exact = ctl0.phantom_sinogram("pebble", geometry, supersample=4, rows=ROWS)
    yield "pebble, exact", 0.015, (exact, geometry, ctl0.phantom("pebble", SIZE, supersample=4, slices=ROWS))
    yield "rock", 0.01, scanned(rock(1), parallel(36))
    yield "rock, noisy", 0.04, scanned(rock(3), parallel(80))
    yield "rock, 120° arc", 0.01, scanned(rock(5), parallel(48, 120))
    yield "foam", 0.02, scanned(foam(7), parallel(24))
    yield "fibres", 0.02, scanned(fibres(8), parallel(20))
    yield "cloud, all texture", 0.005, scanned(cloud(9), parallel(40))
    fan = ctl0.FanBeam(
        angles_deg=np.arange(41) * 360 / 41, bins=SIZE, bin_size=2.0, source_to_axis=250, source_to_detector=500
    )
    yield "foam, fan beam", 0.02, scanned(foam(12), fan)
    lengths = {"bin_size": 2.0, "source_to_axis": 120, "source_to_detector": 240}
    for arc, name in ((360, "pebble, cone"), (220, "pebble, cone, 220° arc")):
        cone = ctl0.ConeBeam(angles_deg=np.arange(25) * arc / 25, rows=48, bins=64, **lengths)
        truth = ctl0.phantom("pebble", 64, supersample=3, slices=48)
        yield name, 0.015, (ctl0.phantom_sinogram("pebble", cone, supersample=3), cone, truth)
    yield "rock, rows 3 pixels apart", 0.01, every_third_row(*scanned(rock(13, 3 * ROWS), parallel(36)))
    unrelated = np.concatenate([rock(seed, rows=1) for seed in range(20, 20 + 2 * ROWS, 2)])
    yield "rock, unrelated slices", 0.01, scanned(unrelated, parallel(36))


def draw_stages(pictures, path):
    """The middle slice, and under it a cut across the rows."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.8 * len(pictures)), layout="constrained")
    for row, (name, volumes) in zip(figure.subplots(len(pictures), 5), pictures.items(), strict=True):
        truth = volumes["truth"]
        for axes, (label, volume) in zip(row, volumes.items(), strict=True):
            cuts = np.vstack([volume[ROWS // 2], np.full((2, SIZE), np.nan), volume[:, SIZE // 2]])
            axes.imshow(cuts, cmap="gray", vmin=0, vmax=truth.max())
            axes.set_title(name if volume is truth else f"{label}, {ctl0.psnr(volume, truth):.1f} dB", fontsize=10)
            axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="where to save a picture of the stages")
    figure = parser.parse_args().figure
    labels, scores, pictures = [], [], {}
    for name, noise, (clean, geometry, truth) in cases():
        stack = ctl0.add_gaussian_noise(clean, noise, seed=geometry.views)
        results = {label: ctl0.reconstruct(stack, geometry, **options) for label, options in STAGES.items()}
        ours = [ctl0.psnr(result.image, truth) for result in results.values()]
        chosen = results["default"].settings
        rival = tuned_tv(stack, geometry, truth, sorted({1, chosen["coupling"]}), tol=5e-4)
        labels.append(
            [name, f"{geometry.views}, {noise:.1%}", f"{chosen['coupling']:g}", chosen.get("model", "steering")]
        )
        scores.append([*ours, rival, ours[-1] - rival])
        print(labels[-1], np.round(scores[-1], 2), file=sys.stderr)
        if name in ("rock", "foam", "fibres"):
            pictures[name] = {"truth": truth} | {label: results[label].image for label in STAGES}
    labels, scores = [*labels, ["median", "", "", ""]], [*scores, np.median(scores, axis=0)]
    rows = [[*label, *(f"{x:.2f}" for x in row)] for label, row in zip(labels, scores, strict=True)]
    header = ["case", "views, noise", "coupling", "ends in", *STAGES, "tuned TV", "margin"]
    print(tabulate(rows, header, tablefmt="github", disable_numparse=True))
    if figure:
        draw_stages(pictures, figure)


if __name__ == "__main__":
    main()
