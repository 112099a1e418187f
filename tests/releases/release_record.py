"""Record what a release offers and what it stores, for test_releases.py.

Run it once, on the released commit:  PYTHONPATH=CHECKOUT python release_record.py
It writes the folder that is named after that version.
"""

import dataclasses
import inspect
import json
import os
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import typer.main
from scipy import ndimage

import ctl0
import ctl0.cli

# An unfinished run knows its input by the modification time, which git does not keep.
INPUT_TIME = 1_700_000_000
OUTPUTS = ("volume.h5", "volume.tif", "volume.zarr", "volume.npy", "volume.png", "series")
OUTPUTS_SINCE_0_2 = ("volume.mrc", "volume.ome.zarr")
CONE_FILE = {"beam": "cone", "source_to_axis": 90, "source_to_detector": 135}
# Each unfinished output, with its input and its options.
UNFINISHED = {
    "0.1.0": {"default.h5": ("shaky.h5", {}), "l0.npy": ("shaky.h5", {"method": "vmepiht", "every": 2})},
    "0.2.0": {
        "default.h5": ("tall.h5", {"image_size": 24}),
        "independent.zarr": ("shaky.h5", {"coupling": 0, "every": 2}),
        "cone.npy": ("cone.h5", CONE_FILE),
    },
}
SOLVERS = ("vmepiht", "piht", "ifb", "mapg", "nmapg", "niapg", "npiht", "vmfb")
RUNS = {name: {"method": name} for name in ("steered", "tv", "sirt", "fbp", *SOLVERS)} | {
    "paper": {"model": "paper"},
    "paper-convex": {"model": "paper", "start": "convex"},
}

_PARALLEL = ctl0.ParallelBeam(angles_deg=np.arange(20) * 9, bins=28)
GEOMETRIES = {
    "slice": _PARALLEL,
    "stack": _PARALLEL,
    "fan": ctl0.FanBeam(
        angles_deg=np.arange(24) * 15, bins=34, image_size=28, source_to_axis=60, source_to_detector=90
    ),
    "cut-off": _PARALLEL.replace(bins=20, center=9.5, image_size=20),
    "cone": ctl0.ConeBeam(
        angles_deg=np.arange(24) * 15, rows=10, bins=24, source_to_axis=60, source_to_detector=90, tilt_deg=1
    ),
    "off-centre": _PARALLEL.replace(image_size=12, image_center=(2.5, 9.5)),
}
_ON_VOLUMES = {"default": {}, "tv": {"method": "tv"}, "l0": {"l0": 1}, "sirt": {"method": "sirt"}}
_ROUND = np.hypot(*np.mgrid[-13.5:14, -13.5:14]) < 13
RUNS_BY_SCAN = {
    "slice": RUNS
    | {
        "own": {"prior": "release_record:denoise"},
        "bounded": {"mask": _ROUND, "upper": 0.6},
        "tethered": {"model": "tethered"},
    },
    "stack": _ON_VOLUMES
    | {"tied": {"coupling": 0.5}, "independent": {"coupling": 0}, "niapg": {"method": "niapg", "coupling": 1}},
    "fan": {"default": {}, "fbp": {"method": "fbp"}, "siddon": {"ray_model": "siddon"}},
    "cut-off": {"default": {}, "fbp": {"method": "fbp"}},
    "cone": _ON_VOLUMES | {"fbp": {"method": "fbp"}, "untied": {"coupling": 0}},
    "off-centre": {"default": {}},
}


def denoise(image, strength):
    return ndimage.gaussian_filter(image, 4 * strength)


def parameters(function):
    """[name, kind, default] of each argument."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def _callables(name, thing):
    """The arguments of a function, or of a class and its methods; None for a plain attribute."""
    if not inspect.isclass(thing):
        return {name: parameters(thing) if callable(thing) else None}
    own = [base for base in thing.__mro__ if base.__module__.startswith("ctl0")]
    found = {name: None if issubclass(thing, Warning) else parameters(thing)}
    if dataclasses.is_dataclass(thing):
        found |= {f"{name}.{field.name}": None for field in dataclasses.fields(thing)}
    for member in (member for base in own for member in vars(base) if not member.startswith("_")):
        value = getattr(thing, member)
        found[f"{name}.{member}"] = parameters(value) if callable(value) else None
    return found


def surface():
    """Every public name with its arguments, and every command with its flags."""
    names = {}
    for module in (ctl0, ctl0.optimize):
        for name in module.__all__:
            names |= _callables(f"{module.__name__}.{name}", getattr(module, name))
    top = typer.main.get_command(ctl0.cli.app)
    flags = {
        name: sorted(flag for option in command.params for flag in option.opts + option.secondary_opts)
        for name, command in ({"": top} | top.commands).items()
    }
    return {"names": names, "flags": flags}


def _write_pictures(folder):
    def noisy(geometry, seed):
        return ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", geometry, supersample=3), 0.01, seed=seed)

    arrays = {"slice": noisy(_PARALLEL, 0), "fan": noisy(GEOMETRIES["fan"], 1)}
    arrays["stack"] = np.stack([(1 - 0.1 * row) * noisy(_PARALLEL, row) for row in range(3)], axis=1)
    arrays["cut-off"] = arrays["slice"][:, 4:-4]
    arrays["cone"], arrays["off-centre"] = noisy(GEOMETRIES["cone"], 2).astype(np.float32), arrays["slice"]
    settings = {}
    for scan, runs in RUNS_BY_SCAN.items():
        for run, options in runs.items():
            result = ctl0.reconstruct(arrays[scan], GEOMETRIES[scan], **options)
            named = {"prior": options["prior"]} if "prior" in options else {}
            arrays[f"{scan}/{run}"], settings[f"{scan}/{run}"] = result.image, result.settings | named
    np.savez_compressed(folder / "pictures.npz", **arrays)
    _write_json(folder / "settings.json", settings)


def _write_scan(path, rows, shaky):
    """Counts with flats. A shaky scan has faults that a later release might mend."""
    rng = np.random.default_rng(0)
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(40) * 4.5, bins=40, image_size=28)
    centers = 19.8 + shaky * rng.normal(0, 1, geometry.views)
    views = [geometry.select_views([view]).replace(center=center) for view, center in enumerate(centers)]
    clean = np.concatenate([ctl0.phantom_sinogram("shaded", view, supersample=3) for view in views])
    counts = rng.poisson(20_000 * np.exp(-0.1 * clean[:, None] * np.linspace(1, 1.3, rows)[:, None]))
    flats = rng.poisson(20_000, (4, rows, geometry.bins))
    if shaky:
        counts[rng.random(counts.shape) < 0.01] = 19_000
        flats[1, :, 22] = 60_000
    return _write_counts(path, counts, flats, geometry)


def _write_cone(path):
    rng = np.random.default_rng(0)
    lengths = {name: CONE_FILE[name] for name in ("source_to_axis", "source_to_detector")}
    geometry = ctl0.ConeBeam(angles_deg=np.arange(30) * 12, rows=24, bins=24, **lengths)
    counts = rng.poisson(20_000 * np.exp(-0.15 * ctl0.phantom_sinogram("pebble", geometry, supersample=2)))
    return _write_counts(path, counts, rng.poisson(20_000, (4, 24, 24)), geometry)


def _write_counts(path, counts, flats, geometry):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/data_white"] = counts.astype(np.uint16), flats.astype(np.uint16)
        file["exchange/theta"] = geometry.angles_deg
    os.utime(path, (INPUT_TIME, INPUT_TIME))
    return path


def _write_unfinished(folder):
    """This reaches into the release's own modules, so it changes with them."""
    from ctl0.pipeline import slabs
    from ctl0.writers.output import Output

    _write_scan(folder / "shaky.h5", 6, shaky=True)
    _write_scan(folder / "tall.h5", 24, shaky=False)
    _write_cone(folder / "cone.h5")
    slabs.cone_slab, write = lambda *_: 12, Output.write

    def stop_after_the_first_slab(output, header, offset, start, images):
        if start:
            raise KeyboardInterrupt
        return write(output, header, offset, start, images)

    for name, (scan, options) in UNFINISHED[ctl0.__version__].items():
        ctl0.reconstruct_file(folder / scan, folder / f"whole-{Path(name).stem}.npy", **options)
        Output.write = stop_after_the_first_slab
        try:
            ctl0.reconstruct_file(folder / scan, folder / name, **options)
        except KeyboardInterrupt:
            Output.write = write


def _write_json(path, entries):
    """One line for each entry."""
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    os.environ["CTL0_NUM_THREADS"] = "1"  # makes a slab four rows
    warnings.simplefilter("ignore")
    folder = Path(__file__).parent / ctl0.__version__
    folder.mkdir()
    for part, entries in surface().items():
        _write_json(folder / f"{part}.json", entries)
    _write_pictures(folder)
    scan = _write_scan(folder / "sound.h5", 2, shaky=False)
    for name in OUTPUTS + OUTPUTS_SINCE_0_2:
        ctl0.reconstruct_file(scan, folder / name, bin_size=0.5)
    _write_unfinished(folder)
    phantom = shutil.copy(Path(ctl0.__file__).parents[1] / "phantoms/pebble.toml", folder / "phantom.toml")
    np.savez_compressed(
        folder / "phantom.npz",
        image=ctl0.phantom(phantom, 32),
        sinogram=ctl0.phantom_sinogram(phantom, _PARALLEL),
        volume=ctl0.phantom(phantom, 16, slices=6),
    )


if __name__ == "__main__":
    main()
