"""Full-size scans, memory budgets and the image domain, for docs/speed.md and docs/quality.md.

    python benchmarks/large.py [fdk] [default] [dry] [cores] [beamline] [bricks] [dense] [dense_quality]
                               [--figure FOLDER]

The scanners' folders are a dozen pictures under many names, so they take little disk; the outputs take 0.5 GB.
Each run from a file is a process of its own. It needs Linux, an idle machine, and about 40 minutes.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter
from speed import median_seconds, show

import ctl0

DISTANCE = 2.84  # from the source to the axis, in widths of the field: a half angle of 10°
# Height, radius and attenuation, in widths of the field.
BALLS = [(0, 0.33, 1), (0.1, 0.1, 1), (-0.15, 0.05, -0.8), (-0.03, 0.02, 0.3), (0.41, 0.075, 2), (-0.4, 0.04, 2)]
FIGURES = []


def cone(size, views, rows=None):
    lengths = {"source_to_axis": DISTANCE * size, "source_to_detector": 2 * DISTANCE * size, "bin_size": 2}
    return ctl0.ConeBeam(angles_deg=np.arange(views) * 360 / views, bins=size, rows=rows or size, **lengths)


def link_pictures(folder, paths, views):
    random = np.random.default_rng(0)
    for view in range(views):
        name = folder / f"scan_{view + 1:04}.tif"
        if view < 12:
            tifffile.imwrite(name, random.poisson(5000 * np.exp(-1.5 * paths)).astype(np.uint16))
        else:
            name.hardlink_to(folder / f"scan_{random.integers(12) + 1:04}.tif")


def scanners_folder(folder, size, views):
    """Balls on the axis look the same in every view."""
    if (folder := folder / f"scan-{size}").exists():
        return folder
    folder.mkdir()
    down, aside = ((index - (size - 1) / 2) / size for index in np.ogrid[:size, :size])
    paths = 0
    for height, radius, value in BALLS:
        squared = DISTANCE**2 + height**2 - (DISTANCE**2 + down * height) ** 2 / (DISTANCE**2 + down**2 + aside**2)
        paths += 2 * value * np.sqrt(np.maximum(radius**2 - squared, 0))
    link_pictures(folder, paths, views)
    keys = {"Name": "scan", "SrcToObject": DISTANCE * size, "SrcToDetector": 2 * DISTANCE * size}
    keys |= {"Projections": views, "InitialAngle": 0, "AngularStep": 360 / views, "WhiteLevel": 5000}
    keys |= {"DetectorPixelsX": size, "DetectorPixelsY": size, "DetectorPixelSizeX": 2, "DetectorPixelSizeY": 2}
    (folder / "scan.xtekct").write_text(
        "\n".join(["[XTekCT]", *(f"{key}={value}" for key, value in keys.items())])
    )
    return folder


JOB = """
import json, re, sys, time, ctl0
from ctl0.pipeline.files.reporting import Progress
began, begin = {}, Progress.begin
Progress.begin = lambda self, step, *rest: began.setdefault(step, time.perf_counter()) and begin(self, step, *rest)
scan, output, options = json.loads(sys.argv[1])
rows = slice(*options.pop("rows")) if "rows" in options else None
done = ctl0.reconstruct_file(scan, output, overwrite=True, rows=rows, **options)
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
facts = {name: getattr(done, name) for name in ("seconds", "estimate", "settings")}
solving = began.get("finishing the output", 0) - began.get("reconstructing", 0)
print(json.dumps(facts | {"peak": peak / 1e9, "solving": solving}))
"""


def run(scan, output, threads="", **options):
    job = json.dumps([str(scan), str(output), options])
    environment = os.environ | {"CTL0_NUM_THREADS": threads}
    return json.loads(subprocess.check_output([sys.executable, "-c", JOB, job], env=environment).splitlines()[-1])


def draw(name, volume):
    from ctl0.plots.summary import three_cuts

    for folder in FIGURES:
        three_cuts(volume, name).savefig(folder / f"{name}.png", dpi=170)


FORECAST = "estimate, s", "reconstructing, s", "whole call, s", "estimate, GB", "peak, GB"


def beside_its_forecast(done):
    """A small job gives none."""
    estimate = done["estimate"] or {"seconds": math.nan, "memory_gb": math.nan}
    figures = estimate["seconds"], done["solving"], done["seconds"], estimate["memory_gb"], done["peak"]
    return list(map(format, figures, [".0f", ".0f", ".0f", ".2f", ".2f"]))


def fdk(folder):
    geometry, output = cone(512, 720), folder / "out.npy"
    ctl0.reconstruct(np.zeros((8, 32, 32), np.float32), cone(32, 8), method="fbp")  # loads the kernels
    zeros, started = np.zeros((720, 512, 512), np.float32), time.perf_counter()
    ctl0.reconstruct(zeros, geometry, method="fbp")
    in_memory = time.perf_counter() - started
    whole = run(scanners_folder(folder, 512, 720), output, method="fbp", memory_gb=1.5, progress=True)
    draw("fdk", np.load(output))
    outer = run(scanners_folder(folder, 1000, 1000), output, method="fbp", memory_gb=3, rows=[900, 904])
    rows = [
        ["512² × 720", 1.5, *beside_its_forecast(whole), f"{whole['seconds'] / in_memory:.2f}"],
        ["four outer slices of 1000² × 1000", 3, *beside_its_forecast(outer), ""],
    ]
    show(rows, "FDK from TIFFs", "budget, GB", *FORECAST, "× the same in memory")


def default(folder):
    """Slices far from the plane of the source, and the forecast for all slices with the settings that they got."""
    scan, output, rows = scanners_folder(folder, 1000, 1000), folder / "out.npy", []
    for every, first, end in (1, 780, 880), (10, 850, 882):
        done = run(scan, output, memory_gb=8, rows=[first, end], every=every, progress=True)
        draw(f"every-{every}", np.load(output))
        whole = run(scan, output, memory_gb=8, every=every, dry_run=True, **done["settings"])["estimate"]
        figures = f"{whole['seconds'] / 60:.0f}", f"{whole['memory_gb']:.1f}"
        rows.append([1000 // every, end - first, *beside_its_forecast(done), *figures])
    show(rows, "views of 1000² in 8 GB", "slices", *FORECAST, "all slices: estimate, min", "GB")


def dry_row(name, budget, done):
    figures = done["seconds"], done["estimate"]["seconds"] / 3600, done["estimate"]["memory_gb"], done["peak"]
    row = [name, budget, *map(format, figures, [".0f", ".1f", ".1f", ".1f"])]
    show([row], "a dry run of the default", "budget, GB", "seconds", "estimate, h", "estimate, GB", "peak, GB")


def dry(folder):
    scan = scanners_folder(folder, 2000, 3142)
    dry_row("2000² × 3142", 16, run(scan, folder / "out.npy", memory_gb=16, dry_run=True))


def beamline(folder):
    """Parallel rays: 2048 rows of 2560 bins, from 1800 views."""
    (scan := folder / "beamline").mkdir()
    down, aside = np.ogrid[-1023.5:1024, -1279.5:1280]
    squares = (
        (radius**2 - (down / 2048 - height) ** 2 - (aside / 2048) ** 2, value) for height, radius, value in BALLS
    )
    link_pictures(scan, sum(2 * value * np.sqrt(np.maximum(each, 0)) for each, value in squares), 1800)
    options = {"arc_deg": 180, "memory_gb": 6, "progress": True}
    whole = run(scan, folder / "out.npy", dry_run=True, **options)
    dry_row("2048 × 2560 × 1800", 6, whole)
    done = run(scan, folder / "out.npy", rows=[1224, 1232], **options | whole["settings"])
    draw("beamline", np.load(folder / "out.npy"))
    show([[8, *beside_its_forecast(done)]], "rows of it", *FORECAST)


def pebble_file(folder, size, views):
    """The path, and the options that read it as it is."""
    geometry = cone(size, views)
    clean = ctl0.phantom_sinogram("pebble", geometry, supersample=2).astype(np.float32)
    np.save(scan := folder / "pebble.npy", ctl0.add_gaussian_noise(clean, 0.01))
    reading = {"beam": "cone", "arc_deg": 360, "center": (size - 1) / 2, "tilt_deg": 0, "kind": "line-integrals"}
    return scan, reading | _distances(geometry) | {"bin_size": 2}


def cores(folder):
    (scan, reading), output = pebble_file(folder, 192, 60), folder / "out.npy"
    settings = run(scan, output, dry_run=True, **reading)["settings"]
    one, two = (run(scan, output, threads, **reading | settings)["seconds"] for threads in "12")
    show([[f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}"]], "192³ from 60 views: one core, s", "two", "ratio")


def bricks(folder):
    (scan, reading), output = pebble_file(folder, 256, 90), folder / "out.npy"
    truth = ctl0.phantom("pebble", 256, supersample=2, slices=256)
    whole = run(scan, output, **reading)
    rows = [["none", whole["peak"], whole["seconds"], ctl0.psnr(np.load(output), truth)]]
    half = run(scan, output, memory_gb=whole["peak"] / 2, **reading | whole["settings"])
    rows.append([f"{whole['peak'] / 2:.2f}", half["peak"], half["seconds"], ctl0.psnr(np.load(output), truth)])
    draw("bricks", np.load(output) - truth)
    rows = [[budget, f"{peak:.2f}", f"{seconds:.0f}", f"{psnr:.2f}"] for budget, peak, seconds, psnr in rows]
    show(rows, "256³ from 90 views: budget, GB", "peak, GB", "seconds", "PSNR")


def dense(_):
    parallel = ctl0.ParallelBeam(angles_deg=np.arange(1024) * 180 / 1024, bins=1024)
    one = ctl0.phantom_sinogram("shepp-logan", parallel).astype(np.float32)
    many = np.repeat(one[:, None], 48, axis=1)
    rows = []
    for name, clean, geometry in (
        ("slice", one, parallel),
        ("48 rows", many, parallel),
        ("cone, 48 rows", many, None),
    ):
        if geometry is None:
            geometry = cone(1024, 1024, 48)
            fan = ctl0.FanBeam(angles_deg=geometry.angles_deg, bins=1024, bin_size=2, **_distances(geometry))
            clean = np.repeat(ctl0.phantom_sinogram("shepp-logan", fan).astype(np.float32)[:, None], 48, axis=1)
        scan = ctl0.Scan(ctl0.add_gaussian_noise(clean, 0.01), geometry)
        choices = {"method": "fbp"}, ctl0.reconstruct(scan).settings, {}
        jobs = (lambda scan=scan, each=each: ctl0.reconstruct(scan, **each) for each in choices)
        fbp, known, searched = median_seconds(*jobs, rounds=3 if name == "slice" else 1)
        rows.append([name, f"{fbp:.2f}", f"{known / fbp:.1f}", f"{searched / fbp:.1f}"])
    show(rows, "1024² from 1024 views", "FBP, s", "the default in FBPs, settings known", "with the search")


def _distances(geometry):
    return {"source_to_axis": geometry.source_to_axis, "source_to_detector": geometry.source_to_detector}


def dense_cases():
    """The name, the scan and the truth."""
    size = 384
    parallel = ctl0.ParallelBeam(angles_deg=np.arange(size) * 180 / size, bins=size)
    fan = ctl0.FanBeam(angles_deg=np.arange(480) * 0.75, bins=size, bin_size=2, **_distances(cone(size, 3)))
    for name, geometry, noise in (
        ("shepp-logan", parallel, 0.01),
        ("shaded", parallel, 0.03),
        ("shaded", fan, 0.02),
    ):
        noisy = ctl0.add_gaussian_noise(ctl0.phantom_sinogram(name, geometry, supersample=3), noise)
        label = f"{name}, {type(geometry).__name__}, {noise:.0%}"
        yield label, ctl0.Scan(noisy, geometry), ctl0.phantom(name, size, supersample=4)

    y, x = np.ogrid[-size:size, -size:size]
    foam = (gaussian_filter(np.random.default_rng(1).normal(size=(2 * size,) * 2), 9) > 0) & (
        np.hypot(x, y) < 0.9 * size
    )
    clean = ctl0.Projector(parallel.replace(image_size=2 * size, pixel_size=0.5)).forward(foam.astype(np.float32))
    truth = foam.reshape(size, 2, size, 2).mean(axis=(1, 3))
    yield "foam, 2%", ctl0.Scan(ctl0.add_gaussian_noise(clean, 0.02), parallel), truth
    noisy = ctl0.add_photon_noise(clean, 1e4, scale=(scale := 3 / clean.max()))
    yield "foam, photons, 5% transmitted", ctl0.Scan(noisy, parallel, ray_weights=np.exp(-scale * noisy)), truth

    # Its bins are each the mean of two rays, as a detector's are.
    small = ctl0.ParallelBeam(angles_deg=np.arange(256) * 180 / 256, bins=256)
    finer = ctl0.Projector(small.replace(image_size=512, pixel_size=0.5, bins=512, bin_size=0.5, center=255.5))
    (y, x), cells = (
        np.ogrid[-255.5:256, -255.5:256],
        gaussian_filter(np.random.default_rng(0).normal(size=(512, 512)), 8),
    )
    for label, flatness, depth, photons in (
        ("finer foam, 10,000 photons, 5% transmitted", 1, 3, 1e4),
        ("the same with 1,000 photons", 1, 3, 1e3),
        ("a flat piece of it, 3,000 photons, 2% transmitted", 3, 4, 3e3),
    ):
        foam = ((cells > 0) & (np.hypot(x, flatness * y) < 0.9 * 256)).astype(np.float32)
        clean = finer.forward(foam).reshape(256, 256, 2).mean(axis=2)
        noisy = ctl0.add_photon_noise(clean, photons, scale=(scale := depth / clean.max()))
        scan = ctl0.Scan(noisy, small, ray_weights=np.exp(-scale * noisy))
        yield label, scan, foam.reshape(256, 2, 256, 2).mean(axis=(1, 3))

    stack = ctl0.ParallelBeam(angles_deg=np.arange(256) * 180 / 256, bins=256)
    for label, geometry, slices in (
        ("stack", stack, 24),
        ("cone", cone(160, 256, 48), 48),
        ("cone", cone(160, 256), 160),
    ):
        clean = ctl0.phantom_sinogram("pebble", geometry, supersample=2, rows=slices if label == "stack" else None)
        truth = ctl0.phantom("pebble", geometry.image_size, supersample=2, slices=slices)
        yield (
            f"pebble, {label} of {slices} rows, 2%",
            ctl0.Scan(ctl0.add_gaussian_noise(clean, 0.02), geometry),
            truth,
        )


def dense_quality(_):
    rows = []
    for name, scan, truth in dense_cases():
        usual, image = (ctl0.reconstruct(scan, image_domain=each) for each in (False, True))
        inner = np.s_[len(truth) // 10 : -len(truth) // 10] if truth.ndim == 3 else np.s_[:]
        gains = (
            ctl0.psnr(image.image[part], truth[part]) - ctl0.psnr(usual.image[part], truth[part])
            for part in (np.s_[:], inner)
        )
        rows.append([name, f"{ctl0.psnr(usual.image, truth):.2f}", *(f"{gain:+.2f}" for gain in gains)])
    show(rows, "case", "on the sinogram, dB", "in the image", "without a tenth of the slices at each end")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fdk, default, dry, cores, beamline, bricks, dense, dense_quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--figure", type=Path, action="append", default=FIGURES, help="a folder for pictures")
    arguments = parser.parse_args()
    FIGURES[:] = arguments.figure
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.parts:
            parts[part](Path(temporary))
