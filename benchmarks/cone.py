"""The cone beam beside its peers, for docs/speed.md and docs/cone.md.

    python benchmarks/cone.py [operators] [fdk] [search] [memory] [calibration] [--case FILE.npz]

`fdk` needs itk-rtk and `search` mbirjax, from the `benchmark-cone` extra. `search` makes its own scan, unless
`--case` gives one: the arrays `sinogram`, `truth` and `angles_deg`, and both distances and `bin_size` in voxels.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from volumes import table

import ctl0


def cone(size, views, **arguments):
    """The source stands three widths from the axis, so the cone opens by 19°."""
    shape = {"rows": size, "bins": size, "angles_deg": np.arange(views) * 360 / views}
    lengths = {"source_to_axis": 3 * size, "source_to_detector": 6 * size, "bin_size": 2}
    return ctl0.ConeBeam(**shape | lengths | arguments)


def in_turns(jobs, rounds=5):
    """The median seconds of each job. They take turns, so that a busy spell of the machine hits them alike."""
    seconds = [[] for _ in jobs]
    for _ in range(rounds + 1):
        for job, own in zip(jobs, seconds, strict=True):
            start = time.perf_counter()
            job()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in seconds]


def scanned(geometry, noise=0.01):
    """A scan of the pebble. It is drawn from voxels, since its closed form is slow at these sizes."""
    truth = ctl0.phantom("pebble", geometry.image_size, slices=geometry.slices).astype(np.float32)
    return ctl0.add_gaussian_noise(ctl0.Projector(geometry).forward(truth), noise, seed=0).astype(np.float32)


def operators(_):
    beams = {
        "parallel, 512²": ctl0.ParallelBeam(angles_deg=np.arange(180), bins=512),
        "fan, 512²": cone(512, 180, rows=1).central_fan(),
        "cone, 192³": cone(192, 180),
    }

    def there_and_back(geometry):
        projector, image = ctl0.Projector(geometry), np.ones(geometry.image_shape, np.float32)
        return lambda: projector.adjoint(projector.forward(image))

    seconds = in_turns([there_and_back(geometry) for geometry in beams.values()], rounds=9)
    costs = [each / 180 / np.prod(beam.image_shape) for each, beam in zip(seconds, beams.values(), strict=True)]
    table(
        "A + Aᵀ, 180 views:",
        ["beam", "ms", "ns a voxel and view", "× parallel"],
        [
            [name, f"{each * 1e3:,.0f}", f"{cost * 1e9:.2f}", f"{cost / costs[0]:.1f}"]
            for name, each, cost in zip(beams, seconds, costs, strict=True)
        ],
    )


def fdk(_):
    import itk
    from itk import RTK

    geometry = cone(192, 180)
    data, orbit = scanned(geometry), RTK.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles_deg:
        orbit.AddProjection(geometry.source_to_axis, geometry.source_to_detector, angle)

    def as_itk(array, spacing, origin):
        image = itk.image_from_array(array)
        image.SetSpacing(spacing)
        image.SetOrigin(origin)
        return image

    def by_rtk():
        volume = as_itk(np.zeros(geometry.image_shape, np.float32), [1, 1, 1], [-95.5] * 3)
        method = RTK.FDKConeBeamReconstructionFilter[type(volume)].New()
        method.SetInput(0, volume)
        method.SetInput(1, as_itk(data, [2, 2, 1], [-191, -191, 0]))
        method.SetGeometry(orbit)
        method.Update()
        images["RTK"] = itk.array_from_image(method.GetOutput()).swapaxes(0, 1)

    def by_ctl0():
        images["ctl0"] = ctl0.reconstruct(data, geometry, method="fbp").image

    images = {}
    theirs, ours = in_turns([by_rtk, by_ctl0], rounds=3)
    middle = (slice(40, -40),) * 3
    apart = np.linalg.norm((images["ctl0"] - images["RTK"])[middle]) / np.linalg.norm(images["RTK"][middle])
    table(
        "FDK, 192³ from 180 views:",
        ["RTK, s", "ctl0, s", "RTK / ctl0", "difference in the middle"],
        [[f"{theirs:.1f}", f"{ours:.2f}", f"{theirs / ours:.1f}", f"{apart:.2%}"]],
    )


def search(path):
    import mbirjax

    if path is None:
        geometry = cone(96, 25)
        truth = ctl0.phantom("pebble", 96, supersample=3, slices=96)
        data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("pebble", geometry, supersample=2), 0.01, seed=0)
    else:
        case = np.load(path)
        data, truth = case["sinogram"], case["truth"].astype(float)
        stated = {
            name: case[name][()] for name in ("angles_deg", "source_to_axis", "source_to_detector", "bin_size")
        }
        sizes = {"rows": data.shape[1], "bins": data.shape[2], "slices": len(truth), "image_size": truth.shape[1]}
        geometry = ctl0.ConeBeam(**stated, **sizes, pixel_size=1)
    _, ours = (ctl0.reconstruct(data, geometry) for _ in range(2))  # the first call loads the kernels

    distances = {"source_detector_dist": geometry.source_to_detector, "source_iso_dist": geometry.source_to_axis}
    model = mbirjax.ConeBeamModel(data.shape, geometry.angles_rad.astype(np.float32), **distances)
    model.set_params(delta_det_channel=geometry.bin_size, delta_det_row=geometry.bin_size, verbose=0)
    model.set_params(delta_voxel=1.0, recon_shape=(*truth.shape[1:], len(truth)))
    for _ in range(2):  # the first call compiles for these shapes
        start = time.perf_counter()
        volume = np.asarray(model.recon(data.astype(np.float32))[0]).transpose(2, 0, 1)
        theirs = time.perf_counter() - start
    table(
        f"{' × '.join(map(str, truth.shape))} from {geometry.views} views, with no settings:",
        ["", "seconds", "mbirjax / this", "PSNR, dB"],
        [
            [name, f"{seconds:.0f}", f"{theirs / seconds:.1f}", f"{ctl0.psnr(image, truth):.1f}"]
            for name, seconds, image in (("mbirjax", theirs, volume), ("ctl0", ours.seconds, ours.image))
        ],
    )


def peak_of_the_default(path):
    result = ctl0.reconstruct(np.load(path), cone(256, 90))
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024, result.seconds, result.settings


def memory(_):
    with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
        np.save(path := Path(folder) / "scan.npy", scanned(cone(256, 90)))
        peak, seconds, settings = pool.apply(peak_of_the_default, [path])
    table(
        f"The default at 256³ from 90 views, which chose {settings}:",
        ["seconds", "the process's peak, GB", "bytes a voxel"],
        [[f"{seconds:.0f}", f"{peak / 1e9:.2f}", f"{peak / 256**3:.0f}"]],
    )


def calibration(_):
    lines = []
    for name, views, arc, bins, size in (
        ("full turn", 60, 360, 96, 84),
        ("backwards, 20 views", 20, -360, 96, 84),
        ("short scan", 60, 220, 96, 84),
        ("wider than the detector", 60, 360, 72, 100),
    ):
        angles = np.arange(views) * arc / views
        true = cone(bins, views, angles_deg=angles, center=(bins - 1) / 2 + 3, tilt_deg=1.5, image_size=size)
        counts = np.random.default_rng(0).poisson(5000 * np.exp(-2 / size * ctl0.phantom_sinogram("pebble", true)))
        lengths = {name: getattr(true, name) for name in ("source_to_axis", "source_to_detector", "bin_size")}
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
            np.save(path := Path(folder) / "scan.npy", counts.astype(np.uint16))
            start = time.perf_counter()
            found = ctl0.load(path, beam="cone", arc_deg=abs(arc), air=5000, **lengths).geometry
        errors = f"{found.center - true.center:+.2f}", f"{found.tilt_deg - true.tilt_deg:+.2f}"
        direction = "right" if np.allclose(found.angles_deg, angles) else "wrong"
        lines.append([name, *errors, direction, len(caught), f"{time.perf_counter() - start:.0f}"])
    header = ["scan", "centre's error, bins", "tilt's error, °", "direction", "warnings", "seconds to load"]
    table("An axis 3 bins off that leans by 1.5°, with 5,000 photons a ray:", header, lines)


def main():
    parts = {part.__name__: part for part in (operators, fdk, search, memory, calibration)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument("--case", help="a scan for `search`")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.case)


if __name__ == "__main__":
    main()
