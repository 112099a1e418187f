"""Seeded cone scans of random ellipsoids, traced in closed form from any source to any detector."""

from dataclasses import dataclass

import h5py
import numpy as np

_PARTS = np.array([-1, 1]) / 4  # a pixel is the mean of 2 × 2 rays, and a voxel of 2 × 2 × 2 points


@dataclass
class ConeScan:
    """Lengths are in voxels, which are the pixels at the axis."""

    label: str
    ellipsoids: list  # (value, middle, matrix that takes it to a unit ball)
    angles_deg: np.ndarray
    rows: int
    bins: int
    distance: float
    center: float
    photons: float
    rng: np.random.Generator

    @property
    def truth(self):
        z, y, x = ((np.arange(n)[:, None] - (n - 1) / 2 + _PARTS).ravel() for n in (self.rows, *2 * [self.bins]))
        points = np.stack(np.broadcast_arrays(x, -y[:, None], z[:, None, None]), axis=-1)
        fine = sum(
            value * (np.square((points - at) @ to_ball.T).sum(-1) < 1) for value, at, to_ball in self.ellipsoids
        )
        return fine.reshape(self.rows, 2, self.bins, 2, self.bins, 2).mean(axis=(1, 3, 5))

    def line_integrals(self, slant_deg=0.0, source_row=0.0, rise=0.0):
        """The source lies `source_row` rows off the middle, and the sample has risen by `rise` in each view."""
        up = (np.arange(self.rows)[:, None] - (self.rows - 1) / 2 + _PARTS).reshape(-1, 1, 1)
        across = (np.arange(self.bins)[:, None] - self.center + _PARTS).reshape(-1, 1)
        views = []
        for angle, risen in np.broadcast(np.deg2rad(self.angles_deg), rise):
            swung = angle + np.deg2rad(slant_deg)
            source = np.array([self.distance * np.sin(angle), -self.distance * np.cos(angle), source_row])
            rays = across * [np.cos(swung), np.sin(swung), 0] + up * [0, 0, 1] - source
            rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
            total = 0
            for value, at, to_ball in self.ellipsoids:
                start, along = to_ball @ (source - at - [0, 0, risen]), rays @ to_ball.T
                a, b = np.square(along).sum(-1), along @ start
                total = total + value * 2 * np.sqrt(np.maximum(b**2 - a * (start @ start - 1), 0)) / a
            views.append(total.reshape(self.rows, 2, self.bins, 2).mean(axis=(1, 3)))
        return np.array(views)

    def counts(self, line_integrals=None, beam=1.0):
        clean = self.line_integrals() if line_integrals is None else line_integrals
        return self.rng.poisson(self.photons * beam * np.exp(-clean)).astype(np.uint32)

    def write(self, path, counts=None, has_flats=True):
        """Write a Data Exchange file, and return the options that `load` needs for it."""
        with h5py.File(path, "w") as file:
            file["exchange/data"] = self.counts() if counts is None else counts
            file["exchange/theta"] = self.angles_deg
            if has_flats:
                file["exchange/data_white"] = self.counts(np.zeros((20, self.rows, self.bins)))
        lengths = {"source_to_axis": self.distance, "source_to_detector": 2 * self.distance, "bin_size": 2.0}
        return {"beam": "cone", "image_size": self.bins} | lengths


def simulate_cone(seed, rows=24, bins=40, views=40, arc=360, photons=2e4, half_angle=14, offset=0.4, length=0.4):
    """The body's half height is `length` times the detector's height."""
    rng = np.random.default_rng(seed)

    def ellipsoid(value, at, radii):
        cos, sin = np.cos(turn := rng.uniform(0, 3)), np.sin(turn)
        return value, np.array(at), np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) / np.array(radii)[:, None]

    level, size = rng.uniform(1.2, 3) / bins, np.array([bins, bins, rows])
    parts = [ellipsoid(level, rng.uniform(-0.02, 0.02, 3) * size, [*rng.uniform(0.28, 0.38, 2), length] * size)]
    for _ in range(6):
        value = level * rng.choice([-0.5, 0.6, 1.2])
        parts.append(
            ellipsoid(value, rng.uniform(-0.14, 0.14, 3) * size * [1, 1, 1.5], rng.uniform(0.04, 0.1, 3) * bins)
        )
    label = (
        f"{seed}: cone {rows} × {bins}, {views} views over {arc}°, {photons:.0e} photons, half angle {half_angle}°"
    )
    distance = bins / 2 / np.tan(np.deg2rad(half_angle))
    angles = np.arange(views) * arc / views
    return ConeScan(label, parts, angles, rows, bins, distance, (bins - 1) / 2 + offset, photons, rng)


def sound_cone(seed):
    rng = np.random.default_rng([seed, 3])
    return simulate_cone(
        seed,
        rows=int(rng.choice([12, 20, 32])),
        bins=int(rng.choice([32, 40, 48, 64])),
        views=int(rng.choice([20, 36, 60, 90])),
        arc=int(rng.choice([360, 360, -360, 220, 200])),
        photons=float(rng.choice([1e3, 5e3, 2e4, 1e6])),
        half_angle=int(rng.choice([4, 8, 14])),
        offset=float(rng.choice([0, rng.uniform(-2.5, 2.5)])),
        length=float(rng.choice([0.3, 0.4, 3])),
    )
