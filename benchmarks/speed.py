"""Time ctl0 beside ASTRA, svmbir, SciPy and scikit-image, and print the tables of docs/speed.md.

    python benchmarks/speed.py [operators] [reconstruction] [growth] [start]

It needs Linux, the `benchmark` extra and an idle machine. Kernels are compiled before any clock starts.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from skimage.transform import iradon
from tabulate import tabulate

import ctl0


def median_seconds(*jobs, rounds):
    """The jobs take turns, so that a change in the machine's load falls on all alike. A first round warms up."""
    times = np.empty((rounds + 1, len(jobs)))
    for row in times:
        for index, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            row[index] = time.perf_counter() - started
    return np.median(times[1:], axis=0)


def repeated(job, count):
    return lambda: [job() for _ in range(count)]


def show(rows, *headers):
    print(tabulate(rows, headers, tablefmt="github", disable_numparse=True), end="\n\n", flush=True)


def scan(size, views):
    """Shepp–Logan projected from a grid twice as fine, with 1% noise."""
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=size)
    fine = ctl0.shepp_logan(2 * size).astype(np.float32)
    sinogram = ctl0.Projector(geometry.replace(image_size=2 * size, pixel_size=0.5)).forward(fine)
    return (
        ctl0.add_gaussian_noise(sinogram, 0.01, seed=0),
        geometry,
        fine.reshape(size, 2, size, 2).mean(axis=(1, 3)),
    )


def projection():
    import astra

    angles = np.sort(np.random.default_rng(0).uniform(0, np.pi, 180))
    image, projector = (
        ctl0.shepp_logan(512).astype(np.float32),
        ctl0.Projector(ctl0.ParallelBeam(angles_rad=angles, bins=512)),
    )
    theirs = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 1, 512, angles), astra.create_vol_geom(512, 512)
    )
    peer = astra.OpTomo(theirs)
    np.testing.assert_allclose(projector.forward(image), peer.FP(image), atol=0.5)
    ours = repeated(lambda: projector.adjoint(projector.forward(image)), 10)
    seconds = median_seconds(ours, lambda: peer.BP(peer.FP(image)), rounds=5)
    return "A + Aᵀ, 512², 180 uneven views", seconds[0] / 10, "ASTRA `linear`", seconds[1]


def frame():
    framelet, image = ctl0.Framelet((512, 512), levels=4), ctl0.shepp_logan(512).astype(np.float32)
    x = framelet.forward(image)
    seconds = median_seconds(
        lambda: framelet.adjoint(framelet.forward(image)), lambda: (x.copy(), x.copy()), rounds=21
    )
    return "W + Wᵀ, 512², 4 levels", seconds[0], "two copies of the coefficients", seconds[1]


def iteration():
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(50) * 3.6, bins=185, image_size=128)
    projector, truth = ctl0.Projector(geometry, "siddon"), ctl0.shepp_logan(128)
    sinogram = ctl0.add_gaussian_noise(projector.forward(truth), 0.01, seed=0)
    matrix, vector = projector.matrix().astype(np.float32), truth.astype(np.float32).ravel()
    each = []

    def solve():
        history = ctl0.reconstruct(sinogram, geometry, model="paper", scale=1, tol=1e-6).history
        each.append(history.seconds[-1] / len(history))

    seconds = median_seconds(solve, repeated(lambda: matrix.T @ (matrix @ vector), 100), rounds=5)
    return (
        "one VMEPIHT iteration, the paper's problem",
        np.median(each[1:]),
        "float32 CSR Aᵀ(Av)",
        seconds[1] / 100,
    )


def filtered_back_projection():
    sinogram, geometry, _ = scan(512, 180)
    ours = repeated(lambda: ctl0.reconstruct(sinogram, geometry, method="fbp"), 10)
    seconds = median_seconds(ours, lambda: iradon(sinogram.T, geometry.angles_deg), rounds=5)
    return "FBP, 512², 180 views", seconds[0] / 10, "`iradon`", seconds[1]


def operators():
    rows = [job() for job in (projection, frame, iteration, filtered_back_projection)]
    rows = [
        (work, f"{ours * 1e3:.1f}", peer, f"{theirs * 1e3:.1f}", f"{theirs / ours:.2f}")
        for work, ours, peer, theirs in rows
    ]
    show(rows, "work", "ctl0, ms", "peer", "peer, ms", "peer / ctl0")


def reconstruction():
    import svmbir

    sinogram, geometry, truth = scan(512, 90)
    settings, images = ctl0.reconstruct(sinogram, geometry).settings, {}
    steering = ctl0.reconstruct(sinogram, geometry, method="steered").settings
    with tempfile.TemporaryDirectory() as cache:
        best = {"sharpness": 1, "p": 1, "T": 0.1, "verbose": 0, "svmbir_lib_path": cache}
        jobs = {
            "svmbir, `sharpness=1, p=1, T=0.1`, matrix cached": lambda: svmbir.recon(
                sinogram[:, None], -geometry.angles_rad - np.pi / 2, **best
            )[0],
            "ctl0, settings known": lambda: ctl0.reconstruct(sinogram, geometry, **settings).image,
            "ctl0, with the search": lambda: ctl0.reconstruct(sinogram, geometry).image,
            "steered, settings known": lambda: ctl0.reconstruct(sinogram, geometry, **steering).image,
            "steered, with the search": lambda: ctl0.reconstruct(sinogram, geometry, method="steered").image,
        }
        seconds = median_seconds(
            *(lambda name=name: images.update({name: jobs[name]()}) for name in jobs), rounds=2
        )
    rows = [
        (name, f"{t:.2f}", f"{seconds[0] / t:.1f}", f"{ctl0.psnr(images[name], truth):.2f}")
        for name, t in zip(jobs, seconds, strict=True)
    ]
    show(rows, "512², 90 views, 1% noise", "seconds", "svmbir / this", "PSNR")


KNOWN = {"lam": 1, "edge": 0.03, "window": 1.1, "blur": 0, "supersample": 1, "ray_model": "joseph"}


def one_size(size, views, method):
    """Runs in a process of its own, so that the peak is this job's."""
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=size)
    sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", geometry, supersample=2), 0.01, seed=0)
    ctl0.reconstruct(*scan(64, 24)[:2], method=method, **KNOWN)  # loads the kernels
    result = ctl0.reconstruct(sinogram, geometry, method=method, **KNOWN)
    # Unlike getrusage's peak, this one does not start from the parent's.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print(json.dumps([f"{result.seconds:.2f}", result.iterations, f"{peak / 1e9:.2f}"]))


def growth():
    rows = []
    for size in (128, 256, 512, 1024, 2048):
        row = [f"{size}²", views := size * 400 // 2048]
        for method in ("steered", "vmepiht"):
            code = f"import runpy; runpy.run_path({__file__!r})['one_size']({size}, {views}, {method!r})"
            row += json.loads(subprocess.check_output([sys.executable, "-c", code]))
        rows.append(row)
    show(rows, "image", "views", "steered, s", "iterations", "peak GB", "VMEPIHT, s", "iterations", "peak GB")


def start():
    def python(*arguments, **environment):
        return lambda: subprocess.check_output([sys.executable, *arguments], env=os.environ | environment)

    seconds = median_seconds(python("-c", "import ctl0"), python("-m", "ctl0", "--help"), rounds=5)
    rows = [("`import ctl0`", f"{seconds[0]:.2f}"), ("`ctl0 --help`", f"{seconds[1]:.2f}")]
    for method in ("steered", "vmepiht"):
        code = (
            "import ctl0, ctl0._kernels.jit as jit; g = ctl0.ParallelBeam(angles_deg=range(0, 180, 9), bins=64);"
            f"ctl0.reconstruct(ctl0.phantom_sinogram('shaded', g), g, method={method!r});"
            "print(jit.compile_seconds())"
        )
        with tempfile.TemporaryDirectory() as cache:
            for run in ("first", "second"):
                rows.append(
                    (
                        f"compiling, {run} run of `{method}`",
                        f"{float(python('-c', code, NUMBA_CACHE_DIR=cache)()):.1f}",
                    )
                )
    show(rows, "start-up", "seconds")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (operators, reconstruction, growth, start)}
    for name in sys.argv[1:] or parts:
        parts[name]()
