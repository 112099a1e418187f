"""Time the way from a file to line integrals.

    python benchmarks/reading.py [text] [large]

`text` reads a 30 MB text sinogram beside `np.loadtxt`, and refuses one endless line. `large` opens full-size scans
and reads some rows with all default corrections.
"""

import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import tifffile

import ctl0
from ctl0._kernels.threads import limit_threads
from ctl0.pipeline.reading.loading import open_scan
from ctl0.readers.gathering import read_source
from ctl0.scans.options import Options

VIEWS, BINS = 1800, 2000
REPEATS = 3


def seconds(function, *arguments, **options):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def cpu_seconds(function, *arguments, **options):
    return min(
        timeit.repeat(lambda: function(*arguments, **options), timer=time.process_time, repeat=REPEATS, number=1)
    )


def text_files(folder):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(VIEWS) * 180 / VIEWS, bins=BINS, image_size=BINS * 3 // 4)
    sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", geometry) / 200, 0.01, seed=0)
    np.savetxt(plain := folder / "plain.csv", sinogram, "%.6f", ",")
    text, peer = plain.read_text(), cpu_seconds(np.loadtxt, plain, delimiter=",")
    print(f"{len(text) / 1e6:.0f} MB; np.loadtxt takes {peer:.2f} s\n")
    print("| file | reading |\n| --- | ---: |")
    for name, spelt in {
        "plain": text,
        "a title, semicolons and decimal commas": "Scan 7, 25 µm\n" + text.replace(",", ";").replace(".", ","),
        "a comma at each line's end": text.replace("\n", ",\n"),
        "an empty cell": text[text.index(",") :],
        "a column of file names": "".join(f"view.tif,{line}\n" for line in text.splitlines()),
        "every cell in quotes": '"' + text.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
        "NA in each line": text.replace("\n", ",NA\n"),
        "a comment on each line": text.replace("\n", " # 25 µm\n"),
    }.items():
        (path := folder / "scan.csv").write_text(spelt, "utf-8")
        print(f"| {name} | {cpu_seconds(read_source, path, Options(arc_deg=180)) / peer:.1f}× |")

    path.write_text("0.5," * 30_000_000 + "1\n")
    for options in {"arc_deg": 180}, {}:
        start = time.perf_counter()
        try:
            ctl0.load(path, **options)
        except ValueError:
            print(
                f"\nOne line of 30 million numbers, with {options}: refused in {time.perf_counter() - start:.1f} s"
            )


def folder_of_balls(folder, views, rows, bins):
    """Balls on the axis look the same in every view, so a dozen noisy pictures are linked under all names."""
    rng = np.random.default_rng(0)
    y, x = np.ogrid[-rows / 2 : rows / 2, -bins / 2 : bins / 2]
    balls = sum(
        np.sqrt(np.maximum((r * bins) ** 2 - x**2 - (y - z * bins) ** 2, 0)) for z, r in ((0, 0.33), (0.1, 0.1))
    )
    flat = 2e4 * rng.normal(1, 0.05, (rows, bins))
    counts = flat * rng.normal(1, 0.005, flat.shape) * np.exp(-4 * balls / bins)
    folder.mkdir()
    for name, mean, count in ("flat", flat, 4), ("dark", 0 * flat, 2), ("view", counts, 12):
        for index in range(count):
            tifffile.imwrite(folder / f"{name}_{index:04}.tif", rng.poisson(mean + 100).astype(np.uint16))
    for index in range(12, views):
        (folder / f"view_{index:04}.tif").hardlink_to(folder / f"view_{rng.integers(12):04}.tif")
    return folder


def large(folder, run=32):
    print("| scan | opening, CPU | a ray, CPU | two threads | peak memory, in results |\n| --- |" + " ---: |" * 4)
    cone = {"arc_deg": 360, "beam": "cone", "source_to_axis": 3000, "source_to_detector": 6000}
    for views, rows, bins, options in (
        (720, 512, 512, cone),
        (1000, 1000, 1000, cone),
        (1800, 64, 2560, {"arc_deg": 180}),
    ):
        path = folder_of_balls(folder / str(bins), views, rows, bins)
        with limit_threads(1):
            start = time.process_time()
            file = open_scan(path, **options)
            opening, first = time.process_time() - start, rows // 3
            tracemalloc.start()
            sinogram = file.read(first, first + run).sinogram
            peak = tracemalloc.get_traced_memory()[1] / sinogram.nbytes
            tracemalloc.stop()
            start = time.process_time()
            one = seconds(file.read, first, first + run)
            ray_ns = (time.process_time() - start) / REPEATS / sinogram.size * 1e9
        with limit_threads(2):
            two = seconds(file.read, first, first + run)
        name = f"{options.get('beam', 'parallel')}, {views} × {rows} × {bins}"
        print(f"| {name} | {opening:.1f} s | {ray_ns:.0f} ns | {one / two:.2f}× | {peak:.2f} |")


if __name__ == "__main__":
    parts = {"text": text_files, "large": large}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary, warnings.catch_warnings(action="ignore"):
            parts[part](Path(temporary))
