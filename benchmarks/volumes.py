"""Measure `ctl0.reconstruct_file` on volumes, and print the tables of docs/speed.md.

    python benchmarks/volumes.py [speed] [growth] [limit] [large] [--small]

It makes its own scans in a temporary folder (1 GB), and takes about a quarter of an hour on two cores.
`speed` needs svmbir, from the `benchmark` extra.
Each run of ctl0 is a process of its own, which reconstructs one row before the clock starts. Linux only.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import ctl0
from ctl0.geometry.beam import unpacked
from ctl0.pipeline import slabs

CORES = sorted(os.sched_getaffinity(0))[:2]
RUNS = 3  # beside a peer, each of the two gets the median of so many


def geometry_of(size, views):
    return ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=size)


def row_scales(rows):
    """Rows differ a little in contrast, and each has its own noise."""
    return 1 + 0.1 * np.sin(np.arange(rows) * np.pi / 16)


def write_line_integrals(path, size, views, rows):
    """Write exact Shepp–Logan line integrals with 1% noise; return the options that read them as they are."""
    clean = ctl0.phantom_sinogram("shepp-logan", geometry_of(size, views), supersample=4)
    with h5py.File(path, "w") as file:
        stack = file.create_dataset("exchange/data", (views, rows, size), np.float32)
        for row, scale in enumerate(row_scales(rows)):
            stack[:, row] = ctl0.add_gaussian_noise(scale * clean, 0.01, seed=row)
    return {"arc_deg": 180, "center": (size - 1) / 2, "kind": "line-integrals", "stripes": False}


def write_counts(path, size, views, rows):
    """16-bit counts with flats and darks, one chunk for each projection, as a beamline writes them."""
    clean = ctl0.phantom_sinogram("shepp-logan", geometry_of(size, views))
    expected = (20_000 * np.exp(-2 * clean / clean.max())).astype(np.float32)
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        stack = file.create_dataset("exchange/data", (views, rows, size), np.uint16, chunks=(1, rows, size))
        for view, line in enumerate(expected):
            noise = random.standard_normal((rows, size), np.float32)
            stack[view] = (line + np.sqrt(line) * noise).astype(np.uint16)
        file["exchange/data_white"] = np.full((2, rows, size), 20_000, np.uint16)
        file["exchange/data_dark"] = np.zeros((2, rows, size), np.uint16)
        file["exchange/theta"] = geometry_of(size, views).angles_deg


def measure(scan, output, options, cores=CORES, memory_limit=None, runs=1):
    """Return the median seconds, peak resident bytes and settings of some runs in one process."""
    job = {"scan": str(scan), "output": str(output), "options": options, "limit": memory_limit, "runs": runs}
    finished = subprocess.run(
        [sys.executable, __file__, "--job", json.dumps(job)],
        check=True,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    return json.loads(finished.stdout)


def run_job(scan, output, options, limit, runs):
    if limit:
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    # Loads the libraries and the compiled kernels.
    warm_up = Path(scan).with_name("warm-up.h5")
    solver = {name: options[name] for name in ("method", "supersample") if name in options} | {"lam": 1}
    reading = write_line_integrals(warm_up, 64, 24, 2)
    ctl0.reconstruct_file(
        warm_up, warm_up.with_name("warm" + Path(output).suffix), overwrite=True, **reading, **solver
    )
    written = [ctl0.reconstruct_file(scan, output, overwrite=True, **options) for _ in range(runs)]
    seconds, settings = np.median([each.seconds for each in written]), written[0].settings
    # Unlike ru_maxrss, this peak does not start from that of the parent process.
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(json.dumps({"seconds": seconds, "peak": int(peak.split()[1]) * 1024, "settings": settings}))


def known_settings(scan, options):
    """What the default chooses for the stack's first rows."""
    return ctl0.reconstruct(ctl0.load(scan, rows=slice(0, 8), **options)).settings


def mean_psnr(volume):
    truth = ctl0.phantom("shepp-logan", volume.shape[-1], supersample=4)
    return np.mean(
        [ctl0.psnr(image, scale * truth) for image, scale in zip(volume, row_scales(len(volume)), strict=True)]
    )


def table(title, header, lines):
    print(f"\n{title}\n")
    for cells in (header, ["---"] * len(header), *lines):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def speed(folder, small):
    import svmbir

    size, views, rows = (64, 30, 8) if small else (256, 60, 32)
    scan, output = folder / "speed.h5", folder / "speed.npy"
    options = write_line_integrals(scan, size, views, rows)
    options |= known_settings(scan, options)
    one, two = (measure(scan, output, options, cores, runs=RUNS)["seconds"] for cores in (CORES[:1], CORES))
    ours = mean_psnr(np.load(output))

    with h5py.File(scan) as file:
        stack = file["exchange/data"][()]
    angles = -geometry_of(size, views).angles_rad - np.pi / 2
    where = {"svmbir_lib_path": str(folder), "num_threads": len(CORES), "verbose": 0}
    svmbir.recon(stack[:, :1], angles, max_iterations=1, **where)  # builds and caches its matrices
    times = []
    for _ in range(RUNS):
        start = time.perf_counter()
        volume = svmbir.recon(stack, angles, **where)
        times.append(time.perf_counter() - start)
    peer = np.median(times)

    runs = [
        (f"svmbir {svmbir.__version__}, default, matrix cached", len(CORES), peer, mean_psnr(volume)),
        ("ctl0, file to file", 1, one, ours),
        ("ctl0, file to file", len(CORES), two, ours),
    ]
    table(
        f"{rows} rows of {size}², {views} views, 1% noise, settings known:",
        ["", "cores", "seconds", "slices a second", "× svmbir", "PSNR, dB"],
        [[name, n, f"{s:.1f}", f"{rows / s:.1f}", f"{peer / s:.1f}", f"{db:.1f}"] for name, n, s, db in runs],
    )
    print(f"\n{len(CORES)} cores give {one / two:.2f}× one.")


def growth(folder, small):
    size, views, rows = (64, 30, 8) if small else (256, 60, 16)
    scans = [folder / "short.h5", folder / "long.h5"]
    for scan, count in zip(scans, (rows, 10 * rows), strict=True):
        options = write_line_integrals(scan, size, views, count)
    cases = [("default", ".h5", known_settings(scans[0], options))]
    # FBP is quick and needs little memory, so it hides nothing that a writer holds.
    cases += [("FBP", suffix, {"method": "fbp"}) for suffix in (".tif", ".zarr", "")]
    lines = []
    for method, suffix, settings in cases:
        short, long = (measure(scan, folder / f"grown{suffix}", options | settings) for scan in scans)
        lines.append(
            [
                f"{method} to {suffix or 'a TIFF series'}",
                f"{short['seconds']:.2f} → {long['seconds']:.2f}",
                f"{long['seconds'] / short['seconds']:.1f}×",
                f"{short['peak'] / 1e6:.0f} → {long['peak'] / 1e6:.0f}",
                f"{long['peak'] / short['peak'] - 1:+.1%}",
            ]
        )
    table(f"From {rows} to {10 * rows} rows of {size}²:", ["", "seconds", "ratio", "peak MB", "change"], lines)


def limit(folder, small):
    size, views, rows = (256, 60, 64) if small else (1024, 480, 768)
    write_counts(scan := folder / "counts.h5", size, views, rows)
    lines = []
    for name, options, allowed in (("default", {}, 700_000_000), ("coupling=0", {"coupling": 0}, 600_000_000)):
        run = measure(scan, folder / "limit.zarr", {"binning": 8, "every": 8} | options, memory_limit=allowed)
        lines.append([name, *(f"{count / 1e6:,.0f}" for count in (scan.stat().st_size, allowed, run["peak"]))])
    table(
        f"{views} projections of {rows} × {size} counts, chunked by projection, with `--binning 8 --every 8`:",
        ["", "file, MB", "allowed (RLIMIT_DATA), MB", "peak resident, MB"],
        lines,
    )


def large(folder, small):
    size, views, rows = (256, 50, 14) if small else (2048, 400, 14)  # one slab, with its halo
    scan, output = folder / "large.h5", folder / "large.npy"
    options = write_line_integrals(scan, size, views, rows)
    # Settings carry from one scan to another; a small one keeps the search out of this benchmark's time.
    reduced = folder / "reduced.h5"
    settings = known_settings(reduced, write_line_integrals(reduced, size // 4, views // 4, 8))
    levels = ctl0.reconstruct(ctl0.load(scan, rows=0, **options), method="tv", lam=1, max_iterations=1).settings
    settings |= {name: levels[name] for name in ("scale", "noise")}
    run = measure(scan, output, options | settings)
    halo = slabs.halo(settings)
    thickness = min(slabs.stack_slab(unpacked(geometry_of(size, views), size), settings), rows - 2 * halo)
    core_seconds = run["seconds"] * len(CORES) / thickness
    table(
        f"{rows} rows of {size}², {views} views, 1% noise, {len(CORES)} cores, with {settings}:",
        ["seconds", "rows a slab", "core-seconds a row of a long stack", "peak MB", "PSNR, dB"],
        [
            [
                f"{run['seconds']:.0f}",
                f"{thickness} + 2 × {halo}",
                f"{core_seconds:.0f}",
                f"{run['peak'] / 1e6:,.0f}",
                f"{mean_psnr(np.load(output)):.1f}",
            ]
        ],
    )
    counts = (2, 16, 64, 256)
    table(
        f"At that rate, {size} such rows:",
        ["cores", *counts],
        [["hours", *(f"{size * core_seconds / count / 3600:.2f}" for count in counts)]],
    )


def main():
    parts = {part.__name__: part for part in (speed, growth, limit, large)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        return run_job(**arguments.job)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments.small)


if __name__ == "__main__":
    main()
