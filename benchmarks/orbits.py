"""Helical scans, laminography and a perturbed orbit, for docs/orbits.md.

python benchmarks/orbits.py [accuracy] [speed] [quality] [peer] [calibration] [memory]
        [--size N] [--seed K] [--picture FILE.png]

`peer` needs mbirjax, from the `benchmark-cone` extra. If JAX's devices wait for each other, pin it to one core.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from volumes import table

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.geometry.beam import packed, unpacked
from ctl0.geometry.vector_rays import VectorRays
from ctl0.pipeline.layout import lay_out
from ctl0.pipeline.reading.loading import open_scan

FOLDER = tempfile.TemporaryDirectory()


def lengths(size):
    return {"bins": size, "source_to_axis": 3 * size, "source_to_detector": 6 * size, "bin_size": 2}


def perturbed(cone, seed=0):
    """The source strays by a sixth of the field, the detector by a twentieth, and its steps turn by about 3°."""
    spread = np.repeat([cone.bins / 6, cone.bins / 20, 0.1, 0.1], 3)
    beam = cone.vectors()
    return beam.replace(vectors=beam.vectors + spread * np.random.default_rng(seed).normal(size=(cone.views, 12)))


def beams(size, views):
    shared = lengths(size) | {"rows": size, "slices": size}
    angles = (np.arange(views) + 0.1) * 360 / views
    cone = ctl0.ConeBeam(angles_deg=angles, **shared)
    return {
        "`ConeBeam`": cone,
        "its `vectors()`": cone.vectors(),
        "helix": ctl0.VectorBeam.helical(pitch=size / 2, angles_deg=2 * angles, **shared),
        "laminography, 30°": ctl0.VectorBeam.laminography(angle_deg=30, angles_deg=angles, **shared),
        "laminography, 60°": ctl0.VectorBeam.laminography(angle_deg=60, angles_deg=angles, **shared),
        "perturbed circle": perturbed(cone),
    }


def written(name, ellipsoids):
    path = Path(FOLDER.name) / f"{name}.toml"
    path.write_text(f"version = 2\nellipsoids = {np.array(ellipsoids, float).tolist()}")
    return path


def accuracy(_):
    bodies = [(1, 0.8, 0.6, 0.7, 0.05, 0, 0, 20, 30, 0), (-0.4, 0.3, 0.2, 0.25, 0.2, 0.1, 0.2, 50, 10, 0)]
    path = written("ellipsoids", [*bodies, (0.5, 0.15, 0.2, 0.1, -0.3, -0.1, -0.2, 0, 40, 0)])
    volume, rows = ctl0.phantom(path, 128, slices=128, supersample=3), []
    for name, beam in beams(128, 24).items():
        exact = ctl0.phantom_sinogram(path, beam, supersample=2)
        rows.append([name, f"{np.linalg.norm(ctl0.Projector(beam) @ volume - exact) / np.linalg.norm(exact):.2%}"])
    table("Three ellipsoids in 128³ voxels, against their closed form:", ["beam", "RMS error"], rows)


def speed(_):
    """Only voxels that a view sees count, or a long helix would seem quick."""
    size, views, costs = 192, 36, {}
    volume, every = np.ones(3 * [size], np.float32), beams(size, views)
    projectors = {name: ctl0.Projector(beam) for name, beam in every.items()}
    seconds = {name: [] for name in every}
    with limit_threads(1):
        for _ in range(6):
            for name, projector in projectors.items():
                start = time.process_time()
                projector.T @ np.minimum(projector @ volume, 1)
                seconds[name].append(time.process_time() - start)
    for name, beam in every.items():
        ones = np.ones((1, size, size), np.float32)
        seen = [(ctl0.Projector(beam.select_views([view])).T @ ones > 0).sum() for view in range(0, views, 5)]
        costs[name] = min(seconds[name]) / views / np.mean(seen)
    rows = [[name, f"{cost * 1e9:.2f}", f"{cost / costs['`ConeBeam`']:.2f}"] for name, cost in costs.items()]
    table("A + Aᵀ on 192³, one thread:", ["beam", "ns a voxel and view", "× cone"], rows)


def grains(random, count, reach, sizes):
    """Pores and dense grains at random, which do not touch."""
    found = []
    while len(found) < count:
        place, axes = random.uniform(-1, 1, 3) * reach, random.uniform(*sizes, 3)
        is_apart = all(np.linalg.norm(place - other[4:7]) > axes.max() + max(other[1:4]) for other in found)
        if np.hypot(*place[:2]) < reach[0] and is_apart:
            found.append([random.choice([-0.4, 0.25, 0.6]), *axes, *place, *random.uniform(0, 90, 2), 0])
    return found


def cases(size, seed):
    """A long core on a helix, and a plate with inclusions. Both are shaded, and have data in closed form."""
    random, shared = np.random.default_rng(seed), lengths(size) | {"image_size": size}
    core = [(0.4, 0.9, 0.82, 6, 0, 0, 0, 30, 0, 0), (0.15, 0.9, 0.82, 6, 0, 0, 0, 30, 0, 1)]
    plate = [(0.4, 0.92, 0.85, 0.3, 0, 0, 0, 30, 0, 0), (0.15, 0.92, 0.85, 0.3, 0, 0, 0, 30, 0, 1)]
    helix = {"pitch": size / 3, "angles_deg": np.arange(96) * 17.0, "rows": size // 3, "slices": size}
    lamino = {"angle_deg": 30, "angles_deg": np.arange(30) * 12.0, "rows": size, "slices": size // 3}
    return {
        "core": (
            written("core", core + grains(random, 90, (0.62, 0.62, 1.3), (0.05, 0.17))),
            ctl0.VectorBeam.helical(**helix | shared),
        ),
        "pebble": ("pebble", ctl0.VectorBeam.helical(**helix | shared)),
        "plate": (
            written("plate", plate + grains(random, 36, (0.6, 0.6, 0.1), (0.04, 0.11))),
            ctl0.VectorBeam.laminography(**lamino | shared),
        ),
    }


def tuned_tv(data, beam, truth, found):
    """The best against the truth, over both grids, its weight and a blur. It gets all that the default found."""
    from scipy.ndimage import gaussian_filter

    shared = {"method": "tv", "coupling": 1.0, "max_iterations": 150} | {
        name: found[name] for name in ("scale", "noise")
    }
    best = -np.inf, None
    for supersample in 1, 2:
        tried = {}

        def score(power, tried=tried, supersample=supersample):
            if power not in tried:
                image = ctl0.reconstruct(data, beam, lam=2 ** (power / 2), supersample=supersample, **shared).image
                blurred = [gaussian_filter(image, width) for width in (0, 0.35, 0.45, 0.55)]
                tried[power] = max(((ctl0.psnr(each, truth), each) for each in blurred), key=lambda pair: pair[0])
            return tried[power][0]

        power = -2
        for step in -1, 1:
            while score(power + step) > score(power):
                power += step
        best = max(best, tried[power], key=lambda pair: pair[0])
    return best[1]


def quality(arguments):
    rows, pictures = [], {}
    for name, (phantom, beam) in cases(arguments.size, arguments.seed).items():
        truth = ctl0.phantom(phantom, beam.image_size, slices=beam.slices, supersample=3)
        clean = ctl0.phantom_sinogram(phantom, beam, supersample=2)
        data = ctl0.add_gaussian_noise(clean, 0.01, seed=arguments.seed).astype(np.float32)
        start = time.process_time()
        result = ctl0.reconstruct(data, beam)
        seconds = time.process_time() - start
        images = {
            "FBP": ctl0.reconstruct(data, beam, method="fbp", filter="hann").image,
            "tuned TV": tuned_tv(data, beam, truth, result.settings),
            "default": result.image,
        }
        rows.append([name, *(f"{ctl0.psnr(image, truth):.2f}" for image in images.values()), f"{seconds:.0f}"])
        print(rows[-1], result.settings, flush=True)
        pictures[name] = {"truth": truth} | images
    table("PSNR in dB, from few views with 1% noise:", ["object", *images, "CPU seconds"], rows)
    if arguments.picture:
        draw(pictures, arguments.picture)


def peer(arguments):
    import mbirjax

    rows = []
    for name, (phantom, beam) in list(cases(arguments.size, arguments.seed).items())[:2]:
        truth = ctl0.phantom(phantom, beam.image_size, slices=beam.slices, supersample=3)
        data = ctl0.add_gaussian_noise(
            ctl0.phantom_sinogram(phantom, beam, supersample=2), 0.01, seed=arguments.seed
        )
        angles, heights = (each.astype(np.float32) for each in (beam.angles_rad, beam.vectors[:, 2]))
        model = mbirjax.ConeBeamModel(data.shape, angles, 6 * beam.bins, 3 * beam.bins, helical_z_shifts=heights)
        spare = beam.rows  # slices, for all that the rays cross
        model.set_params(delta_det_channel=2.0, delta_det_row=2.0, verbose=0)
        model.set_params(delta_voxel=1.0, recon_shape=(*truth.shape[1:], len(truth) + 2 * spare))
        scores = []
        for sharpness in 1, 0, -1:
            model.set_params(sharpness=sharpness)
            volume = np.asarray(model.recon(data.astype(np.float32))[0]).transpose(2, 0, 1)
            scores.append(f"{ctl0.psnr(volume[spare:-spare], truth):.2f}")
            print(name, scores, flush=True)
        rows.append([name, *scores])
    table("mbirjax on the helix, PSNR in dB:", ["object", "its default", "sharpness 0", "sharpness −1"], rows)


def draw(pictures, path):
    from matplotlib.figure import Figure

    cuts = {
        "helix, along the axis": {
            name: volume[:, volume.shape[1] // 2] for name, volume in pictures["core"].items()
        },
        "laminography, a slice": {name: volume[len(volume) // 2] for name, volume in pictures["plate"].items()},
        "its depth": {name: volume[:, volume.shape[1] // 2] for name, volume in pictures["plate"].items()},
    }
    figure = Figure((8, 5), layout="constrained")
    for line, (label, images) in zip(figure.subplots(3, 4, height_ratios=(3, 3, 1)), cuts.items(), strict=True):
        for axes, (name, image) in zip(line, images.items(), strict=True):
            axes.imshow(image, "gray", vmin=0, vmax=1.1)
            axes.set(xticks=[], yticks=[], title=name if label.startswith("helix") else "")
        line[0].set_ylabel(label)
    figure.savefig(path, dpi=100)


def calibration(_):
    size, turn, rows = 96, np.arange(0, 360, 9.0), []
    shapes, shared = cases(size, 1), lengths(size) | {"center": 44.1, "image_size": 84}
    helix = ctl0.ConeBeam(angles_deg=np.arange(0, 1500, 11.0), rows=32, **shared)
    flat, circle = (ctl0.ConeBeam(angles_deg=turn, rows=count, slices=32, **shared) for count in (size, 64))
    for name, phantom, cone, truth, given in (
        ("helix", shapes["core"][0], helix, {"pitch": 30}, {"pitch": 30}),
        (
            "laminography at 32°",
            shapes["plate"][0],
            flat,
            {"lean_deg": 32},
            {"laminography_deg": 30, "slices": 32},
        ),
        ("a slant of 6°", "pebble", circle, {"slant_deg": 6}, {"slant_deg": 0}),
        ("a nod of 1.5°", "pebble", circle, {"lean_deg": 1.5}, {"laminography_deg": 0}),
    ):
        rays, grid = unpacked(cone)
        data = ctl0.phantom_sinogram(phantom, packed(VectorRays.of_cone(rays, **truth), grid))
        np.save(path := Path(FOLDER.name) / "scan.npy", ctl0.add_gaussian_noise(data, 0.01, seed=0).astype("f4"))
        distances = {key: value for key, value in lengths(size).items() if key != "bins"}
        found = open_scan(path, angles_deg=cone.angles_deg, **distances, **given).findings.orbit
        rows.append([name, str(given), f"{found['center']:.2f}", f"{found[next(iter(given))]:.2f}"])
    table("96 bins, the centre at 44.1, 1% noise:", ["scan", "given", "centre", "found"], rows)


def memory(_):
    rows = []
    for turns in 10, 40, 160:
        beam = ctl0.VectorBeam.helical(pitch=64, angles_deg=np.arange(60 * turns) * 6, rows=64, **lengths(256))
        layout = lay_out(unpacked(beam), {"method": "steered", "coupling": 1.0}, 8e9)
        rows.append([str(turns), str(beam.slices), str(layout.slices), f"{layout.bytes / 1e9:.2f}"])
    table("A helix of 256² pixels a slice:", ["turns", "slices", "in a slab", "planned GB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, speed, quality, peer, calibration, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)
