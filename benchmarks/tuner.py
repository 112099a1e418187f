"""How soon the tuner answers a move of a slider, at 128² with 50 views.

Run with ``python benchmarks/tuner.py``. Times run from the change of a control's value to the change of the
picture's, inside the kernel; the way to the browser is not in them.
"""

import statistics
import time

import numpy as np
from tabulate import tabulate

import ctl0


class Stopwatch:
    """Notes when the tuner publishes its first picture for the newest move, and its final one."""

    def __init__(self, tuner):
        self.tuner = tuner
        self.times, self.started = {}, 0.0
        # The status line is written after the pictures, and has a score only if they are the newest move's.
        tuner._display.status.observe(self.note, "value")

    def note(self, change):
        if "PSNR" in change.new:
            elapsed = time.perf_counter() - self.started
            self.times.setdefault("first", elapsed)
            self.times["final"] = elapsed

    def move(self, name, value):
        with self.tuner._changed:  # so that no picture of the last move is counted
            self.times, self.started = {}, time.perf_counter()
            self.tuner.controls[name].value = value
        _ = self.tuner.result
        return self.times["first"], self.times["final"]


def moves(tuner):
    """Yield the kind and the two times of each move."""
    watch, controls = Stopwatch(tuner), tuner.controls
    lam, tol, center = (controls[name].value for name in ("lam", "tol", "center"))
    for factor in (0.25, 0.5, 0.7, 1.4, 2, 4, 1):
        yield "λ", *watch.move("lam", lam * factor)
    # The pauses span a whole solve, so that some moves arrive while the curves are being drawn.
    for pause in np.linspace(0.02, 0.6, 12):
        controls["lam"].value = lam * 3
        time.sleep(pause)
        yield "λ, during another solve", *watch.move("lam", lam)
    for shift in (-0.5, 0.5, 0):
        yield "centre", *watch.move("center", center + shift)
    for factor in (0.5, 0.2, 0.1):
        yield "tol, tighter", *watch.move("tol", tol * factor)


def main():
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(50) * 3.6, bins=185, image_size=128)
    sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", geometry, supersample=4), 0.01)
    truth = ctl0.phantom("shepp-logan", 128, supersample=8)
    rows = []
    for settings in ({}, {"method": "vmepiht"}):
        tuner = ctl0.tune(sinogram, geometry, reference=truth, **settings)
        method, times = tuner.result.settings["method"], {}
        for kind, *pair in moves(tuner):
            times.setdefault(kind, []).append(pair)
        for kind, pairs in times.items():
            first, final = zip(*pairs, strict=True)
            rows.append([method, kind, statistics.median(first), max(first), statistics.median(final), max(final)])
    header = ["method", "move", "first picture (s), median", "worst", "final picture (s), median", "worst"]
    print(tabulate(rows, header, tablefmt="pipe", floatfmt=".2f"))


if __name__ == "__main__":
    main()
