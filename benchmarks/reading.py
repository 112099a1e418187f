"""Time the reading of a 30 MB text sinogram beside `np.loadtxt`, and the refusal of one endless line."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import ctl0
from ctl0.readers.gathering import read_source
from ctl0.scans.options import Options

VIEWS, BINS = 1800, 2000


def seconds(function, *arguments, **options):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def main(folder):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(VIEWS) * 180 / VIEWS, bins=BINS, image_size=BINS * 3 // 4)
    sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", geometry) / 200, 0.01, seed=0)
    np.savetxt(plain := folder / "plain.csv", sinogram, "%.6f", ",")
    text, peer = plain.read_text(), seconds(np.loadtxt, plain, delimiter=",")
    print(f"{len(text) / 1e6:.0f} MB; np.loadtxt takes {peer:.2f} s\n")
    print("| file | reading |\n| --- | ---: |")
    for name, spelt in {
        "plain": text,
        "a title, semicolons and decimal commas": "Scan 7, 25 µm\n" + text.replace(",", ";").replace(".", ","),
        "a comma at each line's end": text.replace("\n", ",\n"),
        "an empty cell": text[text.index(",") :],
        "a column of file names": "".join(f"view.tif,{line}\n" for line in text.splitlines()),
    }.items():
        (path := folder / "scan.csv").write_text(spelt, "utf-8")
        print(f"| {name} | {seconds(read_source, path, Options(arc_deg=180)) / peer:.1f}× |")

    path.write_text("0.5," * 30_000_000 + "1\n")
    for options in {"arc_deg": 180}, {}:
        start = time.perf_counter()
        try:
            ctl0.load(path, **options)
        except ValueError:
            print(
                f"\nOne line of 30 million numbers, with {options}: refused in {time.perf_counter() - start:.1f} s"
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, warnings.catch_warnings(action="ignore"):
        main(Path(temporary))
