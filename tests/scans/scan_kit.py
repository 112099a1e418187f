"""Exact sinograms of ellipses, and files as instruments write them."""

import h5py
import numpy as np

import ctl0

# Value, half axes, position and turn, in units of the object's radius.
OBJECTS = {
    "body": [
        (0.5, 0.9, 0.75, 0.03, -0.05, 0.4),
        (0.8, 0.12, 0.2, 0.4, 0.2, 1.0),
        (-0.4, 0.25, 0.1, -0.3, -0.3, 2.0),
        (1.0, 0.07, 0.07, -0.2, 0.4, 0.0),
        (0.6, 0.1, 0.06, 0.15, -0.15, 0.5),
    ],
    "cylinder": [(1, 1, 1, 0, 0, 0)],
    "pipe": [(1, 1, 1, 0, 0, 0), (-1, 0.94, 0.94, 0, 0, 0)],
    "wire": [(0.1, 1, 1, 0, 0, 0), (5, 0.03, 0.03, 0, 0, 0)],
}


def project(geometry, radius, name="body"):
    """Line integrals that peak at 2."""
    total = 0
    for shift in (-0.25, 0.25):
        tilt, offset = geometry.replace(center=geometry.center + shift).rays()
        theta = geometry.angles_rad[:, None] - tilt
        for value, a, b, x, y, turn in OBJECTS[name]:
            distance = offset / radius - x * np.cos(theta) - y * np.sin(theta)
            reach = (a * np.cos(theta - turn)) ** 2 + (b * np.sin(theta - turn)) ** 2
            total = total + value * a * b * np.sqrt(np.maximum(reach - distance**2, 0)) / reach
    return 2 * total / total.max()


ANGLES = np.arange(36) * 5.0
CENTER = 25.2
SINOGRAM = project(ctl0.ParallelBeam(angles_deg=ANGLES, bins=48, center=CENTER), 18)
STACK = SINOGRAM[:, None] * np.array([1, 0.9, 0.7, 0.6, 0.5])[:, None]
DARK = np.random.default_rng(0).integers(90, 110, STACK.shape[1:]).astype(np.uint16)
FLAT = (np.random.default_rng(1).integers(40_000, 50_000, STACK.shape[1:]) + DARK).astype(np.uint16)
COUNTS = np.rint(DARK + (FLAT - DARK) * np.exp(-STACK)).astype(np.uint16)


def write_exchange(path, counts=COUNTS, flat=FLAT, dark=DARK, angles=ANGLES, units="deg", **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=counts, **storage)
        file["exchange/data_white"], file["exchange/data_dark"] = [flat] * 3, [dark] * 2
        if angles is not None:
            file["exchange/theta"] = angles
            if units:
                file["exchange/theta"].attrs["units"] = units
    return path


def assert_is_the_scan(scan, expected=STACK):
    np.testing.assert_allclose(scan.sinogram, expected, atol=3e-4)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES, atol=1e-4)
    assert abs(scan.geometry.center - CENTER) < 0.1
