"""Each kind of fault, put into the scans of random_scans.py. benchmarks/faults.py and the tests use them.

A fault takes a simulation, a path without a suffix and a strength near 1. It writes the faulty scan, and
returns the file's path and the options for `load`.
"""

import h5py
import numpy as np
from scipy import ndimage


def written(scan, path, counts=None, flats=None, **options):
    path = path.with_suffix(".h5")
    return path, scan.write(path, counts, flats) | options


def _array(scan, path, values, **options):
    _, usual = written(scan, path)
    np.save(path := path.with_suffix(".npy"), values)
    return path, usual | {"rows": None, "angles_deg": scan.geometry.angles_deg} | options


def _with_angles(scan, path, angles, counts=None):
    path, options = written(scan, path, counts)
    with h5py.File(path, "r+") as file:
        file["exchange/theta"][:] = angles
    return path, options


def none(scan, path, strength):
    return written(scan, path)


def zingers(scan, path, strength):
    counts = scan.counts()
    hit = scan.rng.random(counts.shape) < 0.004 * strength
    return written(scan, path, counts + hit * scan.rng.uniform(0.2, 0.7, counts.shape) * scan.photons)


def spots(scan, path, strength):
    counts = scan.counts()
    hit = ndimage.maximum_filter1d(scan.rng.random(counts.shape) < 0.002 * strength, 3)
    return written(scan, path, counts + hit * scan.photons * strength)


def flat_zingers(scan, path, strength):
    flats = scan.rng.poisson(scan.photons, (5, 1, scan.geometry.bins))
    flats[scan.rng.integers(5, size=3), 0, scan.rng.integers(scan.geometry.bins, size=3)] *= round(
        2 + 2 * strength
    )
    return written(scan, path, flats=flats)


def bad_views(scan, path, strength):
    counts = scan.counts()
    for view in scan.rng.choice(len(counts), 1 + round(strength), replace=False):
        dimmed, empty = counts[view] * 0.3, scan.counts(np.zeros(counts.shape[1]))
        counts[view] = (dimmed, empty, np.roll(counts[view], counts.shape[1] // 4))[scan.rng.integers(3)]
    return written(scan, path, counts)


def offset(scan, path, strength):
    measured = -np.log(np.maximum(scan.counts(), 1) / scan.photons)
    return _array(scan, path, measured + scan.rng.choice([-20, -0.3, 0.1, 0.3]) * strength)


def changing_flats(scan, path, strength):
    views, bins = scan.geometry.sinogram_shape
    change = 0.08 * strength * np.sin(np.arange(bins) / bins * scan.rng.uniform(8, 20) + scan.rng.uniform(0, 6))
    counts = scan.counts(scan.line_integrals() - np.log1p(np.linspace(0, 1, views)[:, None] * change))
    flats = scan.counts(-np.log1p(np.repeat([0, 1], 10)[:, None, None] * change))
    return written(scan, path, counts, flats)


def _moved(scan, path, shifts):
    # Only shifts that leave the object where it is, so that the picture can be held against the truth.
    angles = scan.geometry.angles_rad
    sines = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    shifts = shifts - sines @ np.linalg.lstsq(sines, shifts)[0]
    return written(scan, path, scan.counts(scan.line_integrals(shifts=shifts)))


def jitter(scan, path, strength):
    return _moved(scan, path, scan.rng.normal(0, strength, scan.geometry.views))


def drift(scan, path, strength):
    walk = ndimage.gaussian_filter1d(scan.rng.normal(size=scan.geometry.views), scan.geometry.views / 16)
    return _moved(scan, path, 1.5 * strength * walk / walk.std())


def hardened(line_integrals, strength):
    """What a tube's spectrum measures (Kramers' law, 25 to 100 keV), where thin paths measure their true value."""
    energy = np.linspace(25, 95, 15)
    photons = (100 - energy) / energy
    absorption = 1 + 2 * strength * (25 / energy) ** 3 / line_integrals.max()
    absorption /= np.average(absorption, weights=photons)
    return -np.log(np.average(np.exp(-line_integrals[..., None] * absorption), axis=-1, weights=photons))


def hardening(scan, path, strength):
    return written(scan, path, scan.counts(hardened(scan.line_integrals(), 2 * strength)))


def scatter(scan, path, strength):
    light = np.exp(-scan.line_integrals())
    halo = ndimage.gaussian_filter1d(light, light.shape[1] / 3, mode="nearest")
    return written(scan, path, scan.counts(-np.log(light + 0.1 * strength * (halo - light))))


def uneven_beam(scan, path, strength):
    across = np.linspace(-1, 1, scan.geometry.bins)
    beam = (1 + 0.06 * strength * across) / (1 + 0.15 * strength * across**2) ** 0.5
    return _array(scan, path, scan.counts(scan.line_integrals() - np.log(beam)))


def dropped_frames(scan, path, strength):
    angles, lost = scan.geometry.angles_deg, round(2 * strength)
    taken = np.arange(len(angles) + lost) * angles[1] * len(angles) / (len(angles) + lost)
    taken = np.delete(taken, scan.rng.integers(len(angles) // 4, 3 * len(angles) // 4) + np.arange(lost))
    return written(scan, path, scan.counts(scan.line_integrals(angles_deg=taken)))


def uneven_speed(scan, path, strength):
    angles = scan.geometry.angles_deg
    ahead = 3 * strength * np.sin(np.deg2rad(angles) * scan.rng.choice([3, 5]) + scan.rng.uniform(0, 6))
    return written(scan, path, scan.counts(scan.line_integrals(angles_deg=angles + ahead)))


def wrong_pitch(scan, path, strength):
    """Half the pixel size, with all lengths doubled so that the picture keeps its unit."""
    return written(
        scan, path, **{name: 2 * getattr(scan.geometry, name) for name in ("source_to_axis", "source_to_detector")}
    )


def saturation(scan, path, strength):
    top = scan.photons / (1 + 0.4 * strength)
    flats = np.minimum(scan.counts(np.zeros((20, 1, scan.geometry.bins))), top)
    return written(scan, path, np.minimum(scan.counts(), top), flats)


def wrong_arc(scan, path, strength):
    angles = scan.geometry.angles_deg
    return _with_angles(scan, path, angles / 2 if angles.max() > 200 else angles * 2)


def end_view(scan, path, strength):
    angles = scan.geometry.angles_deg
    taken = scan.line_integrals(angles_deg=angles * len(angles) / (len(angles) - 1))
    return _with_angles(scan, path, angles, scan.counts(taken))


def reversed_stage(scan, path, strength):
    return _with_angles(scan, path, -scan.geometry.angles_deg)


def radians(scan, path, strength):
    angles = np.arange(scan.geometry.views) * np.pi * (3 - 5**0.5)
    return _with_angles(scan, path, angles, scan.counts(scan.line_integrals(angles_rad=angles)))


def sorted_by_name(scan, path, strength):
    by_name = np.argsort(np.arange(scan.geometry.views).astype(str))
    return written(scan, path, scan.counts()[by_name])


def shuffled(scan, path, strength):
    runs = np.array_split(np.arange(scan.geometry.views), round(8 * strength))
    return written(scan, path, scan.counts()[np.concatenate([runs[k] for k in scan.rng.permutation(len(runs))])])


# What a note or a warning must say of each.
FAULTS = {
    zingers: "outlier",
    spots: "outlier|far above air",
    flat_zingers: "zinger",
    bad_views: "bad view",
    offset: "offset",
    changing_flats: "interpolated the flats",
    jitter: "moved",
    drift: "moved",
    hardening: "hardening",
    scatter: "scatter",
    uneven_beam: "evened out the beam",
    dropped_frames: "dropped frames",
    uneven_speed: "uneven speed",
    wrong_pitch: "pixel size",
    saturation: "saturated",
    wrong_arc: "(full|half) turn",
    end_view: "endpoint",
    reversed_stage: "other way",
    radians: "radians",
    sorted_by_name: "order",
    shuffled: "order",
}
