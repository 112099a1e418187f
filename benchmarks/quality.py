"""Score ctl0's methods, given no settings, beside peers tuned against the truth. Prints docs/quality.md's tables.

    python benchmarks/quality.py [--figure PATH] [--svmbir] [--only NAME ...]

It makes its own scans, from images three times as fine as the reconstruction. The measured ones are read
from CTL0_SHARED, where that folder exists. svmbir comes with the `benchmark` extra.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.cbook import get_sample_data
from rivals import tuned_svmbir, tuned_tv
from scipy.ndimage import gaussian_filter
from skimage import data, draw
from skimage.transform import resize
from tabulate import tabulate

import ctl0

FINE, CANVAS = 3, 768
METHODS = {"FBP": "fbp", "SIRT": "sirt", "TV": "tv", "TV + VMEPIHT": "vmepiht", "TV + steering": "steered"}
METHODS["default"] = None
DRAWN = "FBP", "TV", "TV + steering", "default"


def in_circle(image):
    x = np.linspace(-1, 1, len(image))
    return image * (np.hypot(x, x[:, None]) < 0.92)


def foam(seed):
    rng, image = np.random.default_rng(seed), np.ones((CANVAS, CANVAS))
    for _ in range(45):
        image[draw.disk(rng.uniform(120, CANVAS - 120, 2), rng.uniform(8, 45))] = rng.choice([0, 0, 0.6, 1.5])
    return in_circle(image)


def rock(seed):
    grains, texture = (
        gaussian_filter(np.random.default_rng(seed + k).normal(size=(CANVAS, CANVAS)), k) for k in (18, 5)
    )
    grains, texture = grains / grains.std(), texture / texture.std()
    return gaussian_filter(in_circle((grains > -0.7) * (0.6 + 0.05 * texture) + 0.4 * (grains > 1.2)), 2)


def head():
    """Matplotlib's sample MRI slice stands in for soft tissue."""
    with get_sample_data("s1045.ima.gz") as file:
        return np.frombuffer(file.read(), ">u2").reshape(256, 256).T


def lines(distance, width):
    return (np.abs(distance) < width / 2).astype(float)


def thin_objects():
    """Yield name, the object, the same without its thin parts, size, views and noise."""
    y, x = np.indices((CANVAS, CANVAS)) - (CANVAS - 1) / 2
    radius, rng = np.hypot(x, y), np.random.default_rng(26)

    def across(angle):
        return x * np.cos(angle) + y * np.sin(angle)

    tube = lines(radius - 300, 24)
    walls = np.maximum(*(lines(across(angle) % 64 - 32, 8) for angle in (0.6, 0.6 + np.pi / 2)))
    yield "thin walls", tube + 0.35 * walls * (radius < 288), tube, 144, 45, 0.06

    stone, cracks = in_circle(0.6 + 0.4 * rock(27)), np.zeros_like(x)
    for angle, offset, phase in rng.uniform((0, -200, 0), (np.pi, 200, 6), (5, 3)):
        along = across(angle + np.pi / 2)
        crack = lines(across(angle) - offset - 8 * np.sin(along / 50 + phase), 6) * (np.abs(along) < 200)
        cracks = np.maximum(cracks, crack)
    yield "cracks", stone * (1 - 0.6 * cracks), stone, 160, 40, 0.01

    resin, fibres = in_circle(np.full_like(x, 0.5)), np.zeros_like(x)
    for angle, offset, bend in rng.normal((1, 0, 0), (0.25, 170, 3e-4), (24, 3)):
        fibres = np.maximum(fibres, lines(across(angle) - offset - bend * across(angle + np.pi / 2) ** 2, 7))
    yield "fibres", resin * (1 + 0.6 * fibres), resin, 144, 48, 0.02


def contrast_kept(image, truth, plain):
    """The share of the thin parts, `truth` − `plain`, that is in the image. Smooth parts do not count."""
    found, known = (each - plain - gaussian_filter(each - plain, 3) for each in (image, truth))
    return np.vdot(found, known) / np.vdot(known, known)


def thin_scans():
    for name, image, plain, size, views, noise in thin_objects():
        without = simulate(plain, size, views, 180, noise)[2] * plain.max() / image.max()
        yield name, f"{size}², {views}, {noise:.1%}", simulate(image, size, views, 180, noise), without


def cases():
    """Yield name, image, size, views, arc in degrees, noise."""
    yield "Shepp–Logan", ctl0.shepp_logan(CANVAS), 144, 36, 180, 0.015
    yield "Shepp–Logan, 8 views", ctl0.shepp_logan(CANVAS), 112, 8, 180, 0.005
    yield "Shepp–Logan, large", ctl0.shepp_logan(CANVAS), 256, 72, 180, 0.01
    yield "shaded, noisy", ctl0.phantom("shaded", CANVAS), 160, 100, 180, 0.04
    yield "fine detail, clean", ctl0.phantom("fine-detail", CANVAS), 144, 40, 180, 0
    yield "foam", foam(21), 176, 24, 180, 0.007
    yield "foam, 60° arc", foam(22), 112, 40, 60, 0.005
    yield "rock", rock(23), 224, 50, 180, 0.01
    yield "rock, 120° arc", rock(24), 112, 60, 120, 0.01
    yield "soft tissue", head(), 160, 48, 180, 0.007
    yield "soft tissue, noisy", head(), 112, 90, 180, 0.05
    yield "grass, all texture", in_circle(data.grass()), 128, 60, 180, 0.003
    yield "gravel, all texture", in_circle(data.gravel()), 128, 48, 180, 0.005
    yield "foam, large", foam(25), 512, 90, 180, 0.01


def simulate(image, size, views, arc, noise):
    fine = resize(image / image.max(), (FINE * size, FINE * size))
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * arc / views, bins=size)
    rays = ctl0.Projector(
        ctl0.ParallelBeam(angles_rad=geometry.angles_rad, bins=FINE * size, bin_size=1 / FINE)
    ).forward(fine)
    sinogram = ctl0.add_gaussian_noise(rays.reshape(views, size, FINE).mean(axis=2), noise, seed=size + views)
    return sinogram, geometry, fine.reshape(size, FINE, size, FINE).mean(axis=(1, 3))


def measured():
    """Few views of public scans. Their truth is a reconstruction from all views, so it is not exact."""
    folder = Path(os.environ.get("CTL0_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "quality"
    for name in ("tooth", "neutron", "disc") if folder.is_dir() else ():
        case = np.load(folder / f"{name}.npz")
        sinogram, truth = case["sinogram"], case["truth"].astype(float)
        geometry = ctl0.ParallelBeam(
            angles_deg=case["angles_deg"],
            bins=sinogram.shape[1],
            center=float(case["center"]),
            image_size=len(truth),
        )
        yield f"{name}, measured", f"{len(truth)}², {len(sinogram)}", (sinogram, geometry, truth)


def scans():
    for name, image, size, views, arc, noise in cases():
        yield name, f"{size}², {views}, {noise:.1%}", simulate(image, size, views, arc, noise)
    yield from measured()


def draw_stages(pictures, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.35 * len(pictures)), layout="constrained")
    for row, (name, images) in zip(figure.subplots(len(pictures), 5), pictures.items(), strict=True):
        truth = images["truth"]
        for axes, (label, image) in zip(row, images.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=min(truth.max(), 2.5 * np.median(truth[truth > 0.02])))
            axes.set_title(name if image is truth else f"{label}, {ctl0.psnr(image, truth):.1f} dB", fontsize=10)
            axes.set_axis_off()
    figure.savefig(path, dpi=100)


def thin_table(only, peers):
    rows, methods = [], {label: METHODS[label] for label in ("FBP", "TV", "TV + steering", "default")}
    for name, facts, (sinogram, geometry, truth), plain in thin_scans():
        if name.startswith(only):
            images = [ctl0.reconstruct(sinogram, geometry, method=method).image for method in methods.values()]
            ours = [f"{ctl0.psnr(image, truth):.2f}, {contrast_kept(image, truth, plain):.0%}" for image in images]
            rows.append([name, facts, *ours, *(peer(sinogram, geometry, truth) for peer in peers.values())])
    return tabulate(rows, ["case", "size, views, noise", *methods, *peers], tablefmt="github", floatfmt=".2f")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="where to save a picture of the stages")
    parser.add_argument("--svmbir", action="store_true", help="tune svmbir too, which takes minutes for each case")
    parser.add_argument("--only", nargs="+", default=[""], help="the cases whose names begin so")
    arguments = parser.parse_args()
    peers = {"tuned TV": tuned_tv} | ({"tuned svmbir": tuned_svmbir} if arguments.svmbir else {})
    labels, scores, pictures = [], [], {}
    for name, facts, (sinogram, geometry, truth) in scans():
        if not name.startswith(tuple(arguments.only)):
            continue
        images = {
            label: ctl0.reconstruct(sinogram, geometry, method=method).image for label, method in METHODS.items()
        }
        ours = [ctl0.psnr(image, truth) for image in images.values()]
        theirs = [peer(sinogram, geometry, truth) for peer in peers.values()]
        labels.append([name, facts])
        scores.append([*ours, *theirs, ours[-1] - max(theirs)])
        print(name, np.round(scores[-1], 2), file=sys.stderr)
        if name in ("Shepp–Logan", "foam", "soft tissue"):
            pictures[name] = {"truth": truth} | {label: images[label] for label in DRAWN}
    if scores:
        labels, scores = [*labels, ["median", ""]], [*scores, np.median(scores, axis=0)]
        rows = [[*label, *row] for label, row in zip(labels, scores, strict=True)]
        header = ["case", "size, views, noise", *METHODS, *peers, "margin"]
        print(tabulate(rows, header, tablefmt="github", floatfmt=".2f"), end="\n\n")
    print(thin_table(tuple(arguments.only), peers))
    if arguments.figure:
        draw_stages(pictures, arguments.figure)


if __name__ == "__main__":
    main()
