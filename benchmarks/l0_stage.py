"""Time the nonlocal l0 stage beside the steering before it, on 512² with known settings.

    python benchmarks/l0_stage.py

It needs an idle machine. Each time is the least of five runs.
"""

import time

import numpy as np
from tabulate import tabulate

import ctl0

SIZE = 512


def timed(data, geometry, settings):
    """Return the wall seconds, the CPU's, and the result."""
    runs = []
    for _ in range(5):
        started = np.array([time.perf_counter(), time.process_time()])
        result = ctl0.reconstruct(data, geometry, **settings)
        runs.append([time.perf_counter(), time.process_time()] - started)
    return *np.min(runs, axis=0), result


def main():
    rows = []
    for name, views, noise in (("shepp-logan", 90, 0.01), ("shaded", 180, 0.02), ("shepp-logan", 45, 0.005)):
        geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=SIZE)
        data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram(name, geometry, supersample=2), noise)
        settings = ctl0.reconstruct(data, geometry, model="nonlocal", supersample=1).settings | {"outliers": False}
        steering = settings | {"method": "steered", "tol": 1e-3, "max_iterations": 200}
        (wall, cpu, _), (both_wall, both_cpu, result) = (
            timed(data, geometry, each) for each in (steering, settings)
        )
        ratios = both_wall / wall - 1, both_cpu / cpu - 1
        rows.append([f"{name}, {views} views", wall, both_wall - wall, result.iterations, *ratios])
    header = ["case", "steering, s", "the stage, s", "its iterations", "stage / steering", "in CPU time"]
    print(tabulate(rows, header, tablefmt="github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
